"""The faces of cells, as Abaqus numbers them. A face is coded as MOST_FACES × its cell's position + its index."""

import re
import string
from functools import cached_property

import numpy as np

from rtqmc.base.arrays import Bools, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.abaqus.assembly import Assembly
from rtqmc.mesh.raw import FACET_SHAPES
from rtqmc.mesh.topology import distinct_sets

MOST_FACES = 6
# The corners of the faces S1, S2, ..., counted from one as in Abaqus's element library.
_FACES = {
    "line": [[1], [2]],
    "triangle": [[1, 2], [2, 3], [3, 1]],
    "quad": [[1, 2], [2, 3], [3, 4], [4, 1]],
    "tetra": [[1, 2, 3], [1, 4, 2], [2, 4, 3], [3, 4, 1]],
    "hexahedron": [[1, 2, 3, 4], [5, 8, 7, 6], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 8, 4], [4, 8, 5, 1]],
}
# A shell's edges are E1, E2, ...: its S1 and S2 are its two sides.
_PREFIXES = {"solid": ["S"], "plane": ["S", "E"], "shell": ["E"], "truss": ["END"], "beam": ["END"]}
_LABEL = re.compile(r"(?P<prefix>[A-Z]+)(?P<number>[1-6])")


class Faces:
    """The faces of the elements of the highest dimension."""

    def __init__(self, assembly: Assembly) -> None:
        self._counts = np.zeros(assembly.element_count, dtype=int)
        prefixes = {prefix for family in _PREFIXES.values() for prefix in family}
        self._accepts = {prefix: np.zeros(assembly.element_count, dtype=bool) for prefix in prefixes}
        shapes = [(table, table.kind.cell.rstrip(string.digits)) for table in assembly.tables]
        cells = [(table, np.array(_FACES[shape]) - 1) for table, shape in shapes if shape in _FACES]
        width = max((faces.shape[1] for table, faces in cells if table.dim == assembly.dim), default=1)
        self.type = FACET_SHAPES[width]
        self._corners = np.zeros((width, assembly.element_count, MOST_FACES), dtype=int)
        for table, faces in cells:
            if table.dim == assembly.dim and faces.shape[1] == width:
                span = slice(table.start, table.start + table.nodes.shape[1])
                self._counts[span] = len(faces)
                self._corners[:, span, : len(faces)] = table.nodes[faces].transpose(1, 2, 0)
                for prefix in _PREFIXES[table.kind.family]:
                    self._accepts[prefix][span] = True

    def corners(self, codes: Ints) -> Ints:
        """The positions of the faces' nodes, shape (corners, faces)."""
        return self._corners[:, codes // MOST_FACES, codes % MOST_FACES]

    def labelled(self, cells: Ints, label: str) -> Ints:
        """The face of each cell that has this label, such as S2. No label means all their free faces."""
        if not self._counts[cells].all():
            raise InputError("it is on elements that are not cells of the domain")
        if not label:
            codes = self._all_faces(cells)
            return self._with_extent(codes[self._is_free[codes]])
        match = _LABEL.fullmatch(label)
        if match and match["prefix"] in self._accepts:
            number = int(match["number"])
            if self._accepts[match["prefix"]][cells].all() and (number <= self._counts[cells]).all():
                return self._with_extent(MOST_FACES * cells + number - 1)
        raise InputError(f"{label[:20]!r} is not a facet of its cells")

    def _all_faces(self, cells: Ints) -> Ints:
        rows, indices = np.nonzero(np.arange(MOST_FACES) < self._counts[cells, None])
        return MOST_FACES * cells[rows] + indices

    def _with_extent(self, codes: Ints) -> Ints:
        """A triangle that is stored as a quadrilateral has an edge from a node to itself."""
        return codes[np.diff(np.sort(self.corners(codes), axis=0), axis=0).all(axis=0)]

    @cached_property
    def _is_free(self) -> Bools:
        """For each code, whether no other cell has the same face."""
        codes = self._all_faces(np.arange(len(self._counts)))
        places = distinct_sets(self.corners(codes))[1]
        free = np.zeros(MOST_FACES * len(self._counts), dtype=bool)
        free[codes] = np.bincount(places)[places] == 1
        return free
