"""Read MFEM's conforming meshes with straight cells, for which meshio has no reader.

Attributes, and named sets of attributes, give the names.
"""

import re

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.mesh.formats.text import Cursor, as_integers, decoded, numbers, record_starts, runs, uncommented
from rtqmc.mesh.raw import CORNERS, Block, RawMesh, damaged, grouped, unreadable, unsupported_cells

_FORMAT = "an MFEM mesh"
_REMEDY = "Save it as .vtu with MFEM's Mesh::PrintVTU or its mesh-explorer."
_GEOMETRIES = ("vertex", "line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid")
_NODE_COUNTS = np.array([CORNERS[shape] for shape in _GEOMETRIES])
_KEYWORD = re.compile(rb"(?m)^[ \t]*([a-z_]{4,})\b")


def parse_mfem(contents: bytes) -> RawMesh:
    """Read the mesh of a file in format 1.0, 1.2 or 1.3."""
    header, *parts = _KEYWORD.split(uncommented(contents, b"#"))
    if not re.fullmatch(rb"\s*MFEM mesh v1\.[023]\s*", header):
        title = decoded(header).strip().partition("\n")[0].strip()[:40]
        raise unreadable(_FORMAT, f"only conforming meshes are read, and this is an {title!r}", _REMEDY)
    sections = dict(zip(map(decoded, parts[::2]), parts[1::2], strict=True))
    if "nodes" in sections:
        raise unreadable(_FORMAT, "it is curved or periodic, with its coordinates in a 'nodes' function", _REMEDY)
    for keyword in ("elements", "boundary", "vertices"):
        if keyword not in sections:
            raise damaged(f"there is no {keyword!r} section")
    cursor = Cursor(sections["vertices"], _FORMAT)
    points = cursor.table(cursor.count(), cursor.count()).T
    if "communication_groups" in sections:
        cursor.notes.append("This is one part of a parallel mesh. For the whole, save it with ParMesh::PrintAsOne.")
    cells = _blocks(sections["elements"], _attribute_sets(sections.get("attribute_sets", b"")))
    facets = _blocks(sections["boundary"], _attribute_sets(sections.get("bdr_attribute_sets", b"")))
    return RawMesh(points, cells + facets, tuple(cursor.notes))


def _attribute_sets(body: bytes) -> dict[str, Ints]:
    """Parse the named sets. Each set is a name in quotes, a count and its attributes."""
    sets = re.findall(rb'"([^"]*)"\s+\d+([^"]*)', body)
    return {decoded(name): as_integers(numbers(attributes.split(), _FORMAT), _FORMAT) for name, attributes in sets}


def _blocks(body: bytes, sets: dict[str, Ints]) -> list[Block]:
    """Parse a list of elements. Each element is an attribute, a geometry and its nodes."""
    count = Cursor(body, _FORMAT).count()
    values = as_integers(numbers(body.split()[1:], _FORMAT), _FORMAT)
    lengths = 2 + _NODE_COUNTS.take(np.roll(values, -1), mode="clip")
    bounds = record_starts(lengths, count)
    if bounds[-1] != len(values):
        raise unreadable(_FORMAT, "a section has more numbers than it announces", _REMEDY)
    starts = bounds[:-1]
    blocks = []
    for run in runs(values[starts + 1]):
        geometry = int(values[starts[run.start] + 1])
        if not 0 <= geometry < len(_GEOMETRIES):
            raise unsupported_cells(f"{geometry} (in MFEM's numbering)")
        attributes = values[starts[run]]
        groups = grouped(attributes)
        for name, chosen in sets.items():
            if (members := np.flatnonzero(np.isin(attributes, chosen))).size:
                groups[name] = members
        nodes = values[starts[run] + 2 + np.arange(_NODE_COUNTS[geometry])[:, None]]
        blocks.append(Block(_GEOMETRIES[geometry], nodes, groups))
    return blocks
