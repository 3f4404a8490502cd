"""The global matrix `Σ_cells Eᵀ W E + Lᵀ diag(conductances) L` of a batch: its pattern, ordering and assembly."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.discrete.discretization import Coefficients
from rtqmc.linalg.cholesky import Analysis, analyse
from rtqmc.linalg.network import Network
from rtqmc.linalg.sparse import Sparse, add_product, ranges, sparse_map
from rtqmc.linalg.symbolic import dissection_stages
from rtqmc.solvers.local import LocalInverse, LocalSolver, above_diagonal
from rtqmc.solvers.local_tensors import local_inverse

_FEWEST_CELLS_TO_DISSECT = {1: 64, 2: 8000, 3: 1000}  # below these, minimum degree is as good
_FEWEST_FUNCTIONS_TO_DISSECT = 10  # unless each cell has so many


class Matrices(NamedTuple):
    """What tells the matrices of a batch apart: W, and the conductances (exchanges, B or 1)."""

    inverse: LocalInverse
    conductances: Floats
    samples: int


class GlobalSystem:
    """`dofs` (cells, n) numbers the unknowns, with -1 for fixed values, and `coupling` (cells, rows, n) is E.

    Each row of E sums to zero, since a constant drives no flow. Rows beyond the local solver's size count with W = 1.
    `centres` (dim, cells) guide the ordering. `exchanges` (exchanges, unknowns) is L.
    """

    def __init__(
        self, dofs: Ints, coupling: Floats, local: LocalSolver, centres: Floats, exchanges: Sparse = None
    ) -> None:
        self.dofs, self.coupling, self.local, self.centres = dofs, coupling, local, centres
        self.unknowns = int(dofs.max()) + 1
        self.exchanges = sparse.csr_array((0, self.unknowns)) if exchanges is None else exchanges

    def matrices(self, coefficients: Coefficients) -> Matrices:
        """Those of a batch."""
        return Matrices(
            local_inverse(self.local, coefficients), coefficients.conductances, coefficients.in_cells.shape[2]
        )

    def cell_edges(self) -> tuple[Ints, Ints]:
        """The nodes (cells, pairs) at the two ends of each entry above the diagonal of a cell's matrix."""
        nodes = np.where(self.dofs < 0, self.unknowns, self.dofs)
        rows, columns = np.triu_indices(nodes.shape[1], 1)
        return nodes[:, rows], nodes[:, columns]

    def exchange_edges(self) -> tuple[Ints, Ints, Ints, Floats]:
        """`Lᵀ diag(c) L` above its diagonal, term by term: the exchange, the two nodes, and the factor of its c."""
        to_ground = sparse.csr_array(-self.exchanges.sum(axis=1)[:, None])
        exchanges = sparse.hstack([self.exchanges, to_ground], format="csr")
        starts, nodes, values = exchanges.indptr, exchanges.indices, exchanges.data
        owners, places = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), np.arange(len(nodes))
        later = starts[1:][owners] - places - 1
        first, second = np.repeat(places, later), ranges(places + 1, later)
        return owners[first], nodes[first], nodes[second], values[first] * values[second]

    @cached_property
    def network(self) -> Network:
        """The pattern of the matrix."""
        (first, second), (_, exchange_first, exchange_second, _) = self.cell_edges(), self.exchange_edges()
        return Network(self.unknowns, np.append(first, exchange_first), np.append(second, exchange_second))

    @cached_property
    def analysis(self) -> Analysis:
        """The symbolic factorization."""
        cells, functions = self.dofs.shape
        is_large = cells >= _FEWEST_CELLS_TO_DISSECT[len(self.centres)] or functions >= _FEWEST_FUNCTIONS_TO_DISSECT
        stages = dissection_stages(self.dofs, self.centres) if is_large and self.unknowns else None
        return analyse(self.network, stages)


class Assembler:
    """The map from a batch's `Matrices` to the entries (edges, B) on the system's network."""

    def __init__(self, system: GlobalSystem) -> None:
        network, size = system.network, system.local.size
        edges = network.edges(*system.cell_edges())
        self._assemble = system.local.assembler(system.coupling[:, :size], edges, network.size)
        unweighted = above_diagonal(system.coupling[:, size:])
        self._constant = np.bincount(edges[edges >= 0], unweighted[edges >= 0], network.size)[:, None]
        self._has_constant = bool(self._constant.any())
        exchanges, first, second, factors = system.exchange_edges()
        shape = network.size, system.exchanges.shape[0]
        self._exchanges = sparse_map(network.edges(first, second), exchanges, factors, shape).tocsc()

    def __call__(self, matrices: Matrices) -> Floats:
        """The entries."""
        entries = self._assemble(matrices.inverse)
        if self._has_constant:
            entries += self._constant
        if self._exchanges.nnz:
            conductances = np.broadcast_to(matrices.conductances, (self._exchanges.shape[1], matrices.samples))
            add_product(self._exchanges, np.ascontiguousarray(conductances), entries)
        return entries
