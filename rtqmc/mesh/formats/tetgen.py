"""Read the meshes of Triangle and TetGen: a .node file, an .ele file, and perhaps a file of marked facets.

meshio reads only first-order tetrahedra, and never opens the .face, .edge or .poly file that names the boundaries.
"""

from pathlib import Path

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import located
from rtqmc.base.text import read_bytes
from rtqmc.mesh.formats.labels import add_labels
from rtqmc.mesh.formats.text import Cursor, as_integers, as_utf8, uncommented
from rtqmc.mesh.limits import LARGEST_FILE
from rtqmc.mesh.raw import FACET_SHAPES, NOT_FACETS, Block, IdIndex, RawMesh, grouped, shape_named, unreadable

_FORMAT = "a Triangle or TetGen mesh"
_CELLS = {(2, 3): "triangle", (2, 6): "triangle", (3, 3): "triangle", (3, 4): "tetra", (3, 10): "tetra"}
_FACET_FILES = {"triangle": (".edge", ".poly"), "tetra": (".face",)}


def parse_tetgen(path: Path) -> RawMesh:
    """Read the mesh that `path` is a part of. Attributes name regions, and markers other than 0 name boundaries."""
    nodes, elements = _opened(path, ".node"), _opened(path, ".ele")
    with located(_sibling(path, ".node").name):
        count, dim, attribute_count, has_markers = _header(nodes, 4)
        if not count or dim not in (2, 3):
            raise unreadable(_FORMAT, "it lists no points in 2D or 3D")
        table = _rows(nodes, count, 1 + dim + attribute_count + has_markers)
        node_ids = IdIndex("node", as_integers(table[:, 0], _FORMAT))
    with located(_sibling(path, ".ele").name):
        count, width, attribute_count = _header(elements, 3)
        if (dim, width) not in _CELLS:
            raise unreadable(_FORMAT, f"its cells have {width} nodes in {dim}D")
        rows = _rows(elements, count, 1 + width + attribute_count)
        corners = node_ids.positions(as_integers(rows[:, 1 : 1 + width].T, _FORMAT))
    cells = Block(shape_named(_CELLS[dim, width], width), corners)
    attributes = {f"tetgen:ref{k + 1 if k else ''}": rows[:, 1 + width + k] for k in range(attribute_count)}
    notes = nodes.notes + elements.notes + add_labels([cells], attributes)

    facets = _marked_facets(path, cells, node_ids, notes)
    if has_markers and not facets:
        suffix = _FACET_FILES[cells.shape][0]
        notes.append(f"Ignored the markers of the nodes: {NOT_FACETS}. Put a {suffix} file with markers beside them.")
    return RawMesh(table[:, 1 : 1 + dim].T, [cells, *facets], tuple(notes))


def _sibling(path: Path, suffix: str) -> Path:
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def _opened(path: Path, suffix: str) -> Cursor:
    contents = as_utf8(read_bytes(_sibling(path, suffix), LARGEST_FILE))
    return Cursor(uncommented(contents, b"#").replace(b",", b" "), _FORMAT)


def _header(cursor: Cursor, length: int) -> list[int]:
    """Read the counts on the next line. Those left out are 0."""
    counts = [cursor.count() for _ in range(max(cursor.next_width(), 1))]
    return (counts + [0] * length)[:length]


def _rows(cursor: Cursor, count: int, width: int) -> Floats:
    """Read a table. Rows may have more columns than announced, such as the neighbours of a face."""
    return cursor.table(count, max(width, cursor.next_width()))


def _marked_facets(path: Path, cells: Block, node_ids: IdIndex, notes: list[str]) -> list[Block]:
    for suffix in _FACET_FILES[cells.shape]:
        if not _sibling(path, suffix).is_file():
            continue
        cursor = _opened(path, suffix)
        with located(_sibling(path, suffix).name):
            if suffix == ".poly" and _header(cursor, 1) != [0]:  # with nodes of its own, it is the mesher's input
                continue
            count, has_markers = _header(cursor, 2)
            if not count or not has_markers:
                continue
            table = as_integers(_rows(cursor, count, cells.dim + 2), _FORMAT)
            corners = node_ids.positions(table[:, 1 : 1 + cells.dim].T)
        # Recent versions of TetGen put the midside nodes of a second-order face before its marker.
        marker = 7 if cells.type == "tetra10" and table.shape[1] > 7 else 1 + cells.dim
        if groups := grouped(table[:, marker], untagged=0):
            notes += [*cursor.notes, f"Named the boundaries by the markers in {_sibling(path, suffix).name}."]
            return [Block(FACET_SHAPES[cells.dim], corners, groups)]
    return []
