"""A mesh as a file or a caller gives it, before any check."""

import string
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.limits import MOST_NAMES

CONVERT = "Save it as Gmsh .msh or as .vtu, from the program that made it or from Gmsh or ParaView."
FACET_SHAPES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}  # by the number of corners
NOT_FACETS = "only cells and facets can be named"
_MOST_NAMES_SHOWN = 10
DIMS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "pyramid": 3, "wedge": 3, "hexahedron": 3}
CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}


@dataclass(frozen=True)
class Block:
    """Elements of one meshio type: nodes (per element, n) with the corners first, in VTK's order."""

    type: str
    nodes: Ints
    groups: dict[str, Ints] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # each with one number an element

    def __post_init__(self) -> None:
        if self.shape not in DIMS:
            raise unsupported_cells(repr(self.type))
        if self.nodes.ndim != 2 or len(self.nodes) < CORNERS[self.shape]:
            raise damaged(f"elements of type {self.type} have too few nodes")

    @property
    def shape(self) -> str:
        return self.type.rstrip(string.digits)

    @property
    def dim(self) -> int:
        return DIMS[self.shape]

    @property
    def corners(self) -> Ints:
        return self.nodes[: CORNERS[self.shape]]

    @property
    def count(self) -> int:
        return self.nodes.shape[1]

    def add_to_group(self, name: str, members: Ints) -> None:
        """Add elements to a group. A group is made only once it has a member."""
        if members.size:
            self.groups[name] = np.union1d(self.groups.get(name, members), members)


@dataclass(frozen=True)
class RawMesh:
    """Points (up to 3, n), elements of any dimension, and what the reader has to say."""

    points: Floats
    blocks: list[Block]
    notes: tuple[str, ...] = ()


def joined(blocks: list[Block]) -> Block:
    """Return the corners of blocks of one shape as one block."""
    groups: dict[str, list[Ints]] = {}
    start = 0
    for block in blocks:
        for name, members in block.groups.items():
            groups.setdefault(name, []).append(start + members)
        start += block.count
    corners = np.hstack([block.corners for block in blocks])
    arrays = {
        name: np.concatenate([block.arrays.get(name, np.full(block.count, np.nan)) for block in blocks])
        for name in dict.fromkeys(name for block in blocks for name in block.arrays)
    }
    return Block(blocks[0].shape, corners, {name: np.concatenate(parts) for name, parts in groups.items()}, arrays)


def split_by_block(values: np.ndarray, blocks: list[Block]) -> Iterator[tuple[Block, np.ndarray]]:
    """Pair each block with its part of an array that has one value for every element of all the blocks."""
    return zip(blocks, np.split(values, np.cumsum([block.count for block in blocks], dtype=int))[:-1], strict=True)


def grouped(labels: Ints, names: dict[int, str] | None = None, untagged: int | None = None) -> dict[str, Ints]:
    """Return the positions at which each label occurs, under its name or else its number."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    if len(values) > MOST_NAMES:
        raise InputError(f"there are {len(values):,} groups, and the limit is {MOST_NAMES:,}. Merge some.")
    groups: dict[str, list[Ints]] = {}
    for value, members in zip(values.tolist(), np.split(order, starts)[1:], strict=True):
        if value != untagged:
            groups.setdefault((names or {}).get(value, str(value)), []).append(members)
    return {name: np.concatenate(parts) for name, parts in groups.items()}


class IdIndex:
    """Maps a file's ids of nodes or elements, which may have gaps, to positions that count from `start`.

    A look-up costs only what it returns, since a file may have thousands of blocks or sets.
    """

    def __init__(self, what: str, ids: Ints, start: int = 0) -> None:
        order = np.argsort(ids)
        self._what, self._ids, self._positions = what, ids[order], start + order
        twice = self._ids[1:][np.diff(self._ids) == 0]
        if twice.size:
            raise InputError(f"{what} {twice[0]} is defined twice. Renumber the mesh and save it again.")

    @property
    def count(self) -> int:
        return len(self._ids)

    def positions(self, ids: Ints) -> Ints:
        """Return the positions of these ids, all of which must exist."""
        places = np.searchsorted(self._ids, ids)
        missing = ids[self._ids.take(places, mode="clip") != ids] if self.count else ids.ravel()
        if missing.size:
            raise damaged(f"{self._what} {missing[0]} is used but never defined")
        return self._positions[places]

    def in_range(self, first: int, last: int, step: int) -> Ints:
        """Return the positions of those ids of a range that exist."""
        span = slice(*np.searchsorted(self._ids, [first, last + 1]))
        return self._positions[span][(self._ids[span] - first) % step == 0]


def damaged(detail: str) -> InputError:
    """Return the error for a file that ends early or contradicts itself. Without such evidence, use `unreadable`."""
    return InputError(f"the file is truncated, incomplete or damaged: {detail}. Save or copy it again.")


def unreadable(file_format: str, reason: str, remedy: str = CONVERT) -> InputError:
    """Return the error for a file that may be sound, but holds something that its reader does not know."""
    return InputError(f"the file could not be read as {file_format}: {reason}. {remedy}")


def listed(names: Iterable[str]) -> str:
    """Quote the first few distinct names for a message."""
    distinct = list(dict.fromkeys(names))
    text = ", ".join(repr(name[:80]) for name in distinct[:_MOST_NAMES_SHOWN])
    return f"{text} and {len(distinct) - _MOST_NAMES_SHOWN:,} more" if len(distinct) > _MOST_NAMES_SHOWN else text


def ignored(what: str, names: Iterable[str], reason: str = "") -> list[str]:
    """Return the note on parts of a file that were left out, or no note if there are none."""
    text = listed(names)
    return [f"Ignored {what} {text}{reason and ': '}{reason}."] if text else []


def shape_named(shape: str, node_count: int) -> str:
    """Return meshio's name for elements of a shape with so many nodes, such as `triangle6`."""
    return shape if node_count == CORNERS[shape] else f"{shape}{node_count}"


def unsupported_cells(which: str) -> InputError:
    """Return the error for cells that no scheme works on."""
    return InputError(
        f"cells of type {which} are not supported. Mesh with intervals, triangles, quadrilaterals, "
        "tetrahedra alone or hexahedra alone (in Gmsh, extrude without Recombine)."
    )
