"""Read SU2's text meshes. Markers become boundaries.

meshio replaces the names of markers by numbers, which can merge two of them. It also loses a cell, without an error,
for each blank line among the elements.
"""

import re

import numpy as np

from rtqmc.mesh.formats.text import Cursor, as_integers, check_last_number, decoded, numbers, uncommented
from rtqmc.mesh.names import alias
from rtqmc.mesh.raw import CORNERS, Block, RawMesh, damaged, ignored, unreadable, unsupported_cells

_FORMAT = "SU2"
_KEYWORD = re.compile(rb"(?m)^[ \t]*([A-Z_]+)[ \t]*=")
_SHAPES = {3: "line", 5: "triangle", 9: "quad", 10: "tetra", 12: "hexahedron", 13: "wedge", 14: "pyramid"}


def parse_su2(contents: bytes) -> RawMesh:
    """Read the one zone of a .su2 file. All its cells are in the region "0"."""
    _, *parts = _KEYWORD.split(uncommented(contents, b"%"))
    keywords = [decoded(keyword) for keyword in parts[::2]]
    if not keywords:
        raise unreadable(_FORMAT, "it has no keywords such as NDIME=")
    if keywords.count("NELEM") > 1:
        raise unreadable(_FORMAT, f"it has {keywords.count('NELEM')} zones", "Save the zone you want by itself.")
    if missing := [keyword for keyword in ("NDIME", "NELEM", "NPOIN") if keyword not in keywords]:
        raise damaged(f"there is no {missing[0]} section")
    sections = dict(zip(keywords, parts[1::2], strict=True))
    notes: list[str] = []
    dim = Cursor(sections["NDIME"], _FORMAT).count()
    cursor = Cursor(sections["NPOIN"], _FORMAT)
    count = cursor.count()
    cursor.line()
    points = cursor.table(count, max(dim, cursor.next_width()))[:, :dim].T  # a row may end with its number

    blocks = _blocks(sections["NELEM"], ["0"], notes)
    marker, number = "", 0
    for keyword, body in zip(keywords, parts[1::2], strict=True):
        if keyword == "MARKER_TAG":
            marker = decoded(body).strip()
            number = int(marker) if marker.isdecimal() else number + 1  # as meshio counts them
        elif keyword == "MARKER_ELEMS" and marker == "SEND_RECEIVE":
            raise unreadable(_FORMAT, "it has halo cells of a periodic or partitioned mesh", "Give the plain mesh.")
        elif keyword == "MARKER_ELEMS":
            blocks += _blocks(body, [marker, alias(str(number))], notes)
    if "NMARK" not in sections:
        notes.append("The file has no NMARK section, and so no boundaries.")
    elif keywords.count("MARKER_ELEMS") < Cursor(sections["NMARK"], _FORMAT).count():
        raise damaged("it has fewer markers than it announces")
    notes += ignored("the sections", [keyword for keyword in keywords if keyword in ("NPERIODIC", "FFD_NBOX")])
    return RawMesh(points, blocks, (*cursor.notes, *notes))


def _blocks(body: bytes, groups: list[str], notes: list[str]) -> list[Block]:
    """Parse a list of elements.

    Each row is a type, its nodes and perhaps its number. The elements are sorted by type.
    """
    count = Cursor(body, _FORMAT).count()
    rows = [row for row in map(bytes.split, body.splitlines()) if row][1 : 1 + count]
    if len(rows) < count:
        raise damaged("it has fewer elements than it announces")
    words = [word for row in rows for word in row]
    if words and not body[-1:].isspace():
        notes += check_last_number(words[-1], words[:-1])
    values = as_integers(numbers(words, _FORMAT), _FORMAT)
    lengths = np.fromiter(map(len, rows), dtype=np.int64, count=count)
    starts = np.cumsum(lengths) - lengths
    blocks = []
    for code in np.unique(values[starts]).tolist():
        if code not in _SHAPES:
            raise unsupported_cells(f"{code} (in SU2's numbering)")
        shape, width = _SHAPES[code], CORNERS[_SHAPES[code]]
        chosen = values[starts] == code
        if (lengths[chosen] <= width).any():
            raise damaged(f"an element of type {code} has fewer than {width} nodes")
        nodes = values[starts[chosen] + 1 + np.arange(width)[:, None]]
        blocks.append(Block(shape, nodes, dict.fromkeys(groups, np.arange(nodes.shape[1]))))
    return blocks
