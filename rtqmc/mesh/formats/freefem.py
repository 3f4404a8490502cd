"""Read FreeFem's .msh files, for which meshio has no reader.

A file has three counts, and then vertices, cells and boundary facets, each with a label.
"""

from rtqmc.mesh.formats.text import Cursor, as_integers
from rtqmc.mesh.raw import Block, RawMesh, grouped, unreadable

_FORMAT = "FreeFem"
_SHAPES = {2: ("triangle", "line"), 3: ("tetra", "triangle")}


def parse_freefem(contents: bytes) -> RawMesh:
    """Read the mesh that `savemesh` writes, named by its labels."""
    cursor = Cursor(contents, _FORMAT)
    vertex_count, cell_count, facet_count = cursor.count(), cursor.count(), cursor.count()
    dim = cursor.next_width() - 1
    vertices = cursor.table(vertex_count, dim + 1)
    is_surface = dim == 3 and cursor.next_width() == 4  # three corners and a label
    if dim not in _SHAPES or is_surface:
        raise unreadable(_FORMAT, "it is no mesh of triangles in 2D or tetrahedra in 3D", "Save it as a .mesh file.")
    blocks = []
    for shape, count, width in zip(_SHAPES[dim], (cell_count, facet_count), (dim + 1, dim), strict=True):
        table = as_integers(cursor.table(count, width + 1), _FORMAT)
        blocks.append(Block(shape, table[:, :-1].T - 1, grouped(table[:, -1])))
    if cursor.peek():
        raise unreadable(_FORMAT, "it has more numbers than its first line announces")
    return RawMesh(vertices[:, :dim].T, blocks, tuple(cursor.notes))
