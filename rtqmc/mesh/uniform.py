"""Bring a file's cells to one first-order kind."""

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.mesh.cells import KINDS, QUADRILATERAL, TRIANGLE, CellKind
from rtqmc.mesh.geometry import invert_maps, signed_measures
from rtqmc.mesh.raw import Block, joined, unsupported_cells

_KINDS = {kind.meshio_name: kind for kind in KINDS}
_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]])  # diagonal, half, corner
_HIGHEST_ORDER = 10


def uniform_cells(blocks: list[Block], points: Floats, repairs: list[str]) -> tuple[CellKind, Block]:
    """The kind of the cells, and all of them as one block of corners."""
    shapes = {block.shape for block in blocks}
    if not shapes <= set(_KINDS) or shapes == {"tetra", "hexahedron"}:
        raise unsupported_cells(" mixed with ".join(sorted(shapes)).replace("wedge", "prism (wedge)"))
    if higher := [block for block in blocks if len(block.nodes) > len(block.corners)]:
        repairs.append(f"Kept only the corners of {sum(block.count for block in higher)} higher-order cell(s).")
        if curved := sum(int(_curved(block, points).sum()) for block in higher):
            repairs.append(f"Straightened {curved} curved cell(s), which changes the shape of the domain.")
    quads = [block for block in blocks if block.shape == "quad"]
    if quads and (len(shapes) > 1 or any(_collapsed(block.corners).any() for block in quads)):
        count = sum(block.count for block in quads)
        repairs.append(f"Cut {count} quadrilateral(s) into triangles, because the two kinds were mixed.")
        blocks = [_halved(block, points) if block.shape == "quad" else block for block in blocks]
    return _KINDS[blocks[0].shape], joined(blocks)


def _curved(block: Block, points: Floats) -> Bools:
    """A straight cell has its extra nodes on a regular grid of the reference cell, in whatever order."""
    kind = _KINDS[block.shape]
    corners = points[:, block.corners[np.argsort(kind.vtk_order)]]
    straight = np.zeros(block.count, dtype=bool)
    with np.errstate(all="ignore"):
        reference = invert_maps(kind, corners, points[:, block.nodes[kind.corner_count :].T])[0]
        for order in range(2, min(_HIGHEST_ORDER, len(block.nodes) - 1) + 1):
            straight |= (np.abs(reference - np.rint(order * reference) / order) < 1e-5).all(axis=(0, 2))
    return ~straight


def _collapsed(quads: Ints) -> Bools:
    """Which are triangles, stored with one corner twice."""
    return (quads == np.roll(quads, 1, axis=0)).sum(axis=0) == 1


def _halved(block: Block, points: Floats) -> Block:
    """Cut along the diagonal whose smaller half is larger, which is the inner one of a dart."""
    quads = block.corners
    sign = np.sign(signed_measures(QUADRILATERAL, points[:, quads]))
    first, second = (
        np.min([sign * signed_measures(TRIANGLE, points[:, quads[half]]) for half in halves], axis=0)
        for halves in _HALVES
    )
    collapsed = _collapsed(quads)
    diagonal = ((second > first + 1e-6 * np.abs(first)) & ~collapsed).astype(int)
    triangles = quads[_HALVES[diagonal], np.arange(block.count)[:, None, None]].reshape(-1, 3).T
    empty = (triangles == np.roll(triangles, 1, axis=0)).any(axis=0) & np.repeat(collapsed, 2)
    numbers = np.cumsum(~empty) - 1
    halves = {name: np.concatenate([2 * old, 2 * old + 1]) for name, old in block.groups.items()}
    groups = {name: numbers[both[~empty[both]]] for name, both in halves.items()}
    arrays = {name: np.repeat(values, 2)[~empty] for name, values in block.arrays.items()}
    return Block("triangle", triangles[:, ~empty], groups, arrays)
