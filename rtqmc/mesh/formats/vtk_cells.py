"""Turn VTK's flat lists of cells into blocks. The readers of .vtu, legacy VTK and XDMF files share this."""

from dataclasses import dataclass, field

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.mesh.formats.labels import add_labels
from rtqmc.mesh.formats.text import runs
from rtqmc.mesh.raw import Block, RawMesh, damaged, shape_named, unreadable, unsupported_cells

GHOSTS = "vtkGhostType"
GHOST_LEVELS = "vtkGhostLevels"  # before VTK 6.3
EMPTY, POLY_VERTEX, LINE, POLY_LINE, STRIP, POLYGON, QUAD, HEXAHEDRON = 0, 2, 3, 4, 6, 7, 9, 12
_VERTEX, _TRIANGLE, _PIXEL, _VOXEL = 1, 5, 8, 11
_DUPLICATE_REFINED_OR_HIDDEN_CELL = 1 | 8 | 32
_HIDDEN_POINT = 2
# Each shape's types, with their numbers of nodes. Lagrange and Bézier cells have any number.
_TYPES: dict[str, dict[int, int | None]] = {
    "vertex": {1: 1},
    "line": {3: 2, 21: 3, 35: 4, 68: None, 75: None},
    "triangle": {5: 3, 22: 6, 34: 7, 69: None, 76: None},
    "quad": {8: 4, 9: 4, 23: 8, 28: 9, 30: 6, 70: None, 77: None},
    "tetra": {10: 4, 24: 10, 71: None, 78: None},
    "hexahedron": {11: 8, 12: 8, 25: 20, 29: 27, 33: 24, 72: None, 79: None},
    "wedge": {13: 6, 26: 15, 31: 12, 32: 18, 73: None, 80: None},
    "pyramid": {14: 5, 27: 13, 37: 19, 74: None, 81: None},
}
_SHAPES = {code: shape for shape, codes in _TYPES.items() for code in codes}
_UNSUPPORTED = {7: "polygon", 15: "pentagonal prism", 16: "hexagonal prism", 36: "polygon", 42: "polyhedron"}
_CHAINS = {POLY_VERTEX: (_VERTEX, 1), POLY_LINE: (LINE, 2), STRIP: (_TRIANGLE, 3)}  # a piece's type and nodes
_CORNER_ORDER = {_PIXEL: [0, 1, 3, 2], _VOXEL: [0, 1, 3, 2, 4, 5, 7, 6]}


@dataclass(frozen=True)
class VtkGrid:
    """Cell i has the type `types[i]`, and `sizes[i]` nodes from `connectivity[starts[i]]` on."""

    points: Floats  # (n, 3)
    connectivity: Ints
    starts: Ints
    sizes: Ints
    types: Ints
    cell_arrays: dict[str, np.ndarray] = field(default_factory=dict)
    point_ghosts: np.ndarray | None = None

    def __post_init__(self) -> None:
        if ((self.sizes < 0) | (self.starts < 0) | (self.starts + self.sizes > len(self.connectivity))).any():
            raise damaged("the offsets of its cells do not fit their nodes")


def raw_from_grid(grid: VtkGrid, notes: list[str]) -> RawMesh:
    """Return the cells that VTK would show, in the file's order."""
    ghosts = _ghosts(grid)
    if ghosts.any():
        notes = [*notes, f"Left out {ghosts.sum()} ghost or hidden cell(s)."]
    blocks, parents = blocks_of(grid, np.flatnonzero(~ghosts & (grid.types != EMPTY)))
    labels = {name: values[parents] for name, values in grid.cell_arrays.items()}
    return RawMesh(grid.points.T.astype(float), blocks, (*notes, *add_labels(blocks, labels)))


def blocks_of(grid: VtkGrid, cells: Ints) -> tuple[list[Block], Ints]:
    """Return some cells as blocks, and the cell from which each of their elements comes."""
    parents, starts, sizes, types = _unchained(grid, cells)
    types[(types == POLYGON) & (sizes == 3)] = _TRIANGLE
    types[(types == POLYGON) & (sizes == 4)] = QUAD
    blocks = []
    for run in runs(types, sizes):
        nodes = grid.connectivity[starts[run] + np.arange(sizes[run.start])[:, None]]
        blocks.append(_block(int(types[run.start]), nodes))
    return blocks, parents


def _ghosts(grid: VtkGrid) -> Bools:
    """Return which cells belong to another part of a partitioned mesh, or are blanked."""
    ghosts = np.zeros(len(grid.types), dtype=bool)
    if GHOSTS in grid.cell_arrays:
        ghosts |= (grid.cell_arrays[GHOSTS].astype(int) & _DUPLICATE_REFINED_OR_HIDDEN_CELL) > 0
    if GHOST_LEVELS in grid.cell_arrays:
        ghosts |= grid.cell_arrays[GHOST_LEVELS].astype(int) > 0
    if grid.point_ghosts is not None:
        hidden = np.flatnonzero(grid.point_ghosts.astype(int) & _HIDDEN_POINT)
        hidden_so_far = np.append(0, np.cumsum(np.isin(grid.connectivity, hidden)))
        ghosts |= hidden_so_far[grid.starts + grid.sizes] > hidden_so_far[grid.starts]
    return ghosts


def _unchained(grid: VtkGrid, cells: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Cut strips and polylines into their pieces. Return each element's cell, start, size and type."""
    types, sizes = grid.types[cells], grid.sizes[cells]
    pieces = np.ones(len(cells), dtype=np.int64)
    for chain, (piece_type, piece_size) in _CHAINS.items():
        chosen = types == chain
        pieces[chosen] = np.maximum(sizes[chosen] - piece_size + 1, 0)
        types[chosen] = piece_type
        sizes[chosen] = piece_size
    parents = np.repeat(cells, pieces)
    places = np.arange(len(parents)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    starts = grid.starts[parents] + places

    # A strip turns a corner by repeating a node, which makes triangles that are not meant.
    in_strip = np.flatnonzero(grid.types[parents] == STRIP)
    corners = grid.connectivity[starts[in_strip] + np.arange(3)[:, None]]
    kept = np.delete(np.arange(len(parents)), in_strip[(corners == np.roll(corners, 1, axis=0)).any(axis=0)])
    return parents[kept], starts[kept], np.repeat(sizes, pieces)[kept], np.repeat(types, pieces)[kept]


def _block(code: int, nodes: Ints) -> Block:
    if code not in _SHAPES:
        raise unsupported_cells(repr(_UNSUPPORTED[code]) if code in _UNSUPPORTED else f"{code} (in VTK's numbering)")
    shape = _SHAPES[code]
    if _TYPES[shape][code] not in (None, len(nodes)):
        raise unreadable("VTK", f"a cell of type {code} has {len(nodes)} nodes, not {_TYPES[shape][code]}")
    if code in _CORNER_ORDER:
        nodes = nodes[_CORNER_ORDER[code]]
    return Block(shape_named(shape, len(nodes)), nodes)
