"""The facets that the side sets of an Exodus file stand for. A side is an element and a local number."""

from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.mesh.raw import FACET_SHAPES, Block, ignored, unreadable

# The corners of sides 1, 2, ... A shell's sides 1 and 2 are its faces, and its edges follow.
_SIDES = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}


class ElementBlock(NamedTuple):
    """A block, the position of its first element in the file, and whether its type is a shell."""

    block: Block
    first: int
    is_shell: bool

    def members(self, elements: Ints) -> Ints:
        """Which of these elements are in the block."""
        return np.flatnonzero((elements >= self.first) & (elements < self.first + self.block.count))


class SideSet(NamedTuple):
    """Elements and their sides, both counted from zero."""

    name: str
    elements: Ints
    sides: Ints


def side_blocks(parts: list[ElementBlock], sets: list[SideSet], space_dim: int, notes: list[str]) -> list[Block]:
    """The sides as blocks of facets, each in the group of its set."""
    dim = max((part.block.dim for part in parts), default=0)
    triangles = [part for part in parts if part.block.shape == "triangle" and not part.is_shell]
    shell_triangles = space_dim == 3 and (dim == 3 or _numbered_as_shells(triangles, parts, sets, notes))
    blocks, on_faces = [], []
    for part in parts:
        if part.block.shape not in _SIDES:  # points have no sides, and prisms and pyramids are refused later
            continue
        table = _side_table(part.block, part.is_shell or (shell_triangles and part.block.shape == "triangle"), dim)
        for name, elements, sides in sets:
            members = part.members(elements)
            for side in np.unique(sides[members]).tolist():
                if not 0 <= side < len(table):
                    raise unreadable("Exodus", f"the side set {name!r} uses side {side + 1} of a {part.block.shape}")
                nodes = part.block.nodes[:, elements[members[sides[members] == side]] - part.first][table[side]]
                facets = Block(FACET_SHAPES[len(nodes)], nodes, {name: np.arange(nodes.shape[1])})
                if facets.dim < dim:
                    blocks.append(facets)
                else:
                    on_faces.append(name)
    notes += ignored("the shell faces in the side sets", on_faces, "the boundaries of a plane mesh are edges")
    return blocks


def _side_table(block: Block, is_shell: bool, mesh_dim: int) -> list[list[int]]:
    itself = list(range(len(block.corners)))
    if block.shape == "line" and mesh_dim > 1:
        return [itself, itself]
    return [itself, itself, *_SIDES[block.shape]] if is_shell and block.dim == 2 else _SIDES[block.shape]


def _numbered_as_shells(
    triangles: list[ElementBlock], parts: list[ElementBlock], sets: list[SideSet], notes: list[str]
) -> bool:
    """Whether the edges of triangles in 3D are sides 3 to 5, as in the standard, or 1 to 3, as in a plane."""
    corners, sides, mixed = [], [], False
    for side_set in sets:
        for part in triangles:
            members = part.members(side_set.elements)
            corners.append(part.block.corners[:, side_set.elements[members] - part.first])
            sides.append(side_set.sides[members])
            mixed |= 2 in sides[-1] and sides[-1].min() < 2  # one set would hardly hold both faces and edges
    side = np.concatenate([np.zeros(0, dtype=int), *sides])
    if not side.size or side.max() > 2 or side.min() < 0:
        return True

    # The numbers fit both. Prefer the numbering that puts the sides on the outline of the mesh.
    nodes, each = np.hstack(corners), np.arange(len(side))
    outline = _outline([part.block for part in parts if part.block.dim == 2])
    as_plane = np.isin(_edge_keys(nodes[side, each], nodes[(side + 1) % 3, each]), outline).mean()
    as_shell = (np.isin(_edge_keys(nodes[0], nodes[1]), outline) & (side == 2)).mean()
    is_shell = not mixed and (as_shell >= as_plane or as_plane < 0.5)
    notes.append(
        f"Took the edges of the triangles to be sides {'3 to 5' if is_shell else '1 to 3'}, which the file "
        "leaves open. Check the boundaries, or save the mesh with two coordinates."
    )
    return bool(is_shell)


def _edge_keys(one: Ints, other: Ints) -> Ints:
    return np.minimum(one, other) * 2**32 + np.maximum(one, other)


def _outline(blocks: list[Block]) -> Ints:
    """The keys of the edges that have one cell."""
    keys = [_edge_keys(block.corners, np.roll(block.corners, 1, axis=0)).ravel() for block in blocks]
    distinct, counts = np.unique(np.concatenate(keys), return_counts=True)
    return distinct[counts == 1]
