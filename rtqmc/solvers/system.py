"""The global matrix `Σ_cells Eᵀ W E + Lᵀ diag(conductances) L` of a batch: its pattern, ordering and assembly."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg.cholesky import Analysis, analyse
from rtqmc.linalg.ordering import dissection_stages
from rtqmc.linalg.sparse import Sparse, add_product, ranges, sparse_map
from rtqmc.solvers.local import LocalInverse, LocalSolver

_FEWEST_CELLS_TO_DISSECT = {1: 64, 2: 8000, 3: 1000}  # below these, minimum degree is as good


class Matrices(NamedTuple):
    """What tells the matrices of a batch apart: W, and the conductances (links, B or 1)."""

    inverse: LocalInverse
    conductances: Floats
    samples: int


class GlobalSystem:
    """`dofs` (cells, n) numbers the unknowns, with -1 for fixed values, and `coupling` (cells, rows, n) is E.

    Rows of E beyond the local solver's size count with W = 1. `centres` (dim, cells) guide the ordering.
    `links` (links, unknowns) is L.
    """

    def __init__(self, dofs: Ints, coupling: Floats, local: LocalSolver, centres: Floats, links: Sparse = None) -> None:
        self.dofs, self.coupling, self.local, self.centres = dofs, coupling, local, centres
        self.unknowns = int(dofs.max()) + 1
        self.links = sparse.csr_array((0, self.unknowns)) if links is None else links

    def link_entries(self) -> tuple[Ints, Ints, Ints, Floats]:
        """The upper triangle of `Lᵀ diag(c) L` term by term: the link, the row, the column, and the factor of its c."""
        starts, unknowns, values = self.links.indptr, self.links.indices, self.links.data
        owners = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        later = starts[1:][owners] - np.arange(len(owners))  # each entry pairs with itself and those after it
        first, second = np.repeat(np.arange(len(owners)), later), ranges(np.arange(len(owners)), later)
        return owners[first], unknowns[first], unknowns[second], values[first] * values[second]

    def pattern(self) -> Sparse:
        """The entries of the matrix, each once or with its mirror image."""
        rows, columns = np.triu_indices(self.dofs.shape[1])
        pattern = sparse_map(self.dofs[:, rows], self.dofs[:, columns], 1.0, (self.unknowns,) * 2)
        _, link_rows, link_columns, _ = self.link_entries()
        return pattern + sparse_map(link_rows, link_columns, 1.0, pattern.shape) if len(link_rows) else pattern

    @cached_property
    def analysis(self) -> Analysis:
        """The symbolic factorization."""
        is_large = len(self.dofs) >= _FEWEST_CELLS_TO_DISSECT[len(self.centres)] and self.unknowns
        return analyse(self.pattern(), dissection_stages(self.dofs, self.centres) if is_large else None)


class Assembly:
    """The map from a batch's `Matrices` straight into the storage of a factorization's `layout`."""

    def __init__(self, system: GlobalSystem, layout: Any) -> None:
        self.layout, size = layout, system.local.size
        rows, columns = np.broadcast_arrays(system.dofs[:, :, None], system.dofs[:, None, :])
        # Two of a cell's functions may be one unknown, whose diagonal entry then takes both halves.
        upper = ~np.tri(rows.shape[1], k=-1, dtype=bool)
        wanted = (rows >= 0) & (columns >= 0) & (upper | (rows == columns))
        targets = np.full(rows.shape, -1)
        targets[wanted] = layout.positions(rows[wanted], columns[wanted])

        unweighted = system.coupling[:, size:]
        constant = np.bincount(targets[wanted], (unweighted.mT @ unweighted)[wanted], layout.size)
        self._constant = sparse.csc_array(constant[:, None].astype(float))
        self._assemble = system.local.assembler(system.coupling[:, :size], targets, layout.size)
        links, link_rows, link_columns, factors = system.link_entries()
        places = layout.positions(link_rows, link_columns)
        self._links = sparse_map(places, links, factors, (layout.size, system.links.shape[0])).tocsc()

    def __call__(self, matrices: Matrices, storage: Floats) -> Floats:
        """Fill `storage`, shape (layout.size, B)."""
        self._assemble(matrices.inverse, storage)
        add_product(self._constant, np.ones((1, storage.shape[1])), storage)
        if self._links.nnz:
            conductances = np.broadcast_to(matrices.conductances, (self._links.shape[1], storage.shape[1]))
            add_product(self._links, np.ascontiguousarray(conductances), storage)
        return storage
