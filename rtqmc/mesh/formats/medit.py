"""Read Medit's text format. Each section is a keyword, a count and that many rows, which end with a reference.

meshio fails if a count shares the line of its keyword, on second-order cells, and on sections such as RequiredEdges. It
does read the binary format, so that is left to it.
"""

import re

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.mesh.formats.labels import add_labels
from rtqmc.mesh.formats.text import Cursor, as_float32, as_integers, uncommented
from rtqmc.mesh.raw import NOT_FACETS, Block, RawMesh, damaged, ignored, shape_named, unreadable, unsupported_cells

_FORMAT = "Medit"
_ELEMENTS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quad", 4),
    "quadrangles": ("quad", 4),
    "quadrilateralsq2": ("quad", 9),
    "tetrahedra": ("tetra", 4),
    "tetrahedrap2": ("tetra", 10),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "hexahedraq2": ("hexahedron", 27),
    "prisms": ("wedge", 6),
    "pentahedra": ("wedge", 6),
    "pyramids": ("pyramid", 5),
}
OTHER_CELLS = r"(?i)(edges|triangles|quadrilaterals|tetrahedra|hexahedra|prisms|pyramids)[pq]\d|polygons|polyhedra"
_TEXT_VALUES = re.compile(rb'(?mi)^[ \t]*(?:Identifier|Geometry|MeshSupportOfVertices)\s+[^\r\n]*|"[^"\r\n]*"')
_KEYWORD = re.compile(rb"(?<=\s)(?![Nn]a[Nn]\b|[Ii]nf\b)(?=[A-Za-z])")
_NOTABLE_ROUNDING = 1e-5  # as a share of the width of the mesh


def parse_medit(contents: bytes) -> RawMesh:
    """Read the elements of a .mesh file, named by their references."""
    notes: list[str] = []
    settings = {"meshversionformatted": 2, "dimension": 0}
    points, blocks, references, skipped = None, [], [], []
    sections = _KEYWORD.split(_TEXT_VALUES.sub(b"", uncommented(contents, b"#")))
    for section in filter(bytes.strip, sections):
        cursor = Cursor(section, _FORMAT)
        word = cursor.word()
        keyword = word.lower()
        if keyword == "end":
            break
        if keyword in settings:
            settings[keyword] = cursor.count()
        elif keyword == "vertices":
            points = _points(cursor, settings["dimension"], is_single=settings["meshversionformatted"] < 2)
        elif keyword in _ELEMENTS:
            shape, width = _ELEMENTS[keyword]
            count = cursor.count()
            stored = cursor.next_width() - 1  # Gmsh writes second-order quadrilaterals under the plain keyword
            if stored > width and (shape, stored) in _ELEMENTS.values() and section.count(b"\n") > count:
                width = stored
            table = as_integers(_rows(cursor, word, count, width + 1), _FORMAT)
            blocks.append(Block(shape_named(shape, width), table[:, :-1].T - 1))
            references.append(table[:, -1])
        elif re.fullmatch(OTHER_CELLS, keyword):
            raise unsupported_cells(repr(word))
        elif section is sections[-1] and not cursor.peek():
            raise damaged("it ends with a keyword")
        else:
            skipped.append(word)
        notes += cursor.notes
    else:
        if points is None or not blocks:
            raise damaged("it ends before any element, and without End")
        notes.append("The file has no End keyword, so a cut between two of its sections would not show.")
    if points is None:
        raise unreadable(_FORMAT, "it has no Vertices")
    notes += ignored("the sections", skipped)
    if blocks:
        notes += add_labels(blocks, {"medit:ref": np.concatenate(references)})
    return RawMesh(points, blocks, tuple(notes))


def _rows(cursor: Cursor, keyword: str, count: int, width: int) -> Floats:
    table = cursor.table(count, width)
    if cursor.peek():
        raise unreadable(_FORMAT, f"the {keyword} section has more than {len(table)} rows of {width} numbers")
    return table


def _points(cursor: Cursor, dim: int, is_single: bool) -> Floats:
    if dim not in (1, 2, 3):
        raise unreadable(_FORMAT, "no Dimension from 1 to 3 comes before its Vertices")
    table = _rows(cursor, "Vertices", cursor.count(), dim + 1)
    if len(np.unique(table[:, dim])) > 1:
        cursor.notes.append(f"Ignored the references of the vertices: {NOT_FACETS}.")
    exact = table[:, :dim].T
    if not is_single or not exact.size or not np.isfinite(exact).all():
        return exact
    points = as_float32(exact).astype(float)
    if (shift := np.abs(points - exact).max()) > _NOTABLE_ROUNDING * np.ptp(exact, axis=1).max():
        cursor.notes.append(
            f"Rounded the coordinates by up to {shift:.2g}, because MeshVersionFormatted 1 means single precision. "
            "Change it to 2 to keep them."
        )
    return points
