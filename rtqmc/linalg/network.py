"""Symmetric matrices as networks: each is given by its entries off the diagonal, and its rows sum to zero.

One more node than there are unknowns, the *ground*, is held at 0 and stands for all fixed values. Every symmetric
matrix can be written so. For diffusion it is also the accurate way: a rounded diagonal acts as a leak at every node,
and costs the condition number's digits, while a rounded edge only changes one conductance a little.

>>> chain = Network(2, np.array([0, 1]), np.array([1, 2]))
>>> chain.matrix(np.array([-1.0, -2.0])).toarray().tolist()
[[1.0, -1.0], [-1.0, 3.0]]
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg.sparse import Sparse, add_product, sparse_map

_BLOCK_EDGES = 2048  # at a time, so that their flows stay in the cache


class Network:
    """The edges between the nodes `first` and `second`, each once. The node `unknowns` is the ground."""

    def __init__(self, unknowns: int, first: Ints, second: Ints) -> None:
        self.unknowns = unknowns
        keys = np.sort(self._key(first, second)[first != second])
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        self.first, self.second = np.divmod(self._keys, unknowns + 1)
        self.size = len(self._keys)

    def edges(self, first: Ints, second: Ints) -> Ints:
        """The numbers of the edges between these nodes, or -1 where the two are one."""
        return np.where(first == second, -1, np.searchsorted(self._keys, self._key(first, second)))

    def _key(self, first: Ints, second: Ints) -> Ints:
        return np.minimum(first, second).astype(np.int64) * (self.unknowns + 1) + np.maximum(first, second)

    def pattern(self) -> Sparse:
        """A symmetric array over all nodes, with a 1 for each edge."""
        upper = sparse_map(self.first, self.second, 1.0, (self.unknowns + 1,) * 2)
        return upper + upper.T

    def matrix(self, entries: Floats) -> Sparse:
        """The matrix with these entries (edges,). For (edges, B), one that acts on a raveled x (unknowns, B)."""
        sums, differences = self._sums, self._differences
        if entries.size > self.size:
            sums, differences = (
                sparse.kron(part, sparse.eye_array(entries.shape[1]), "csr") for part in (sums, differences)
            )
        return (sums @ sparse.diags_array(entries.ravel()) @ differences).tocsc()

    def product(self, entries: Floats, x: Floats) -> Floats:
        """Each sample's matrix, from its column of `entries` (edges, B), times its column of x (unknowns, B)."""
        x, image = np.ascontiguousarray(x), np.zeros(x.shape)
        for edges, differences, sums in self._blocks:
            flows = differences @ x
            flows *= entries[edges]
            add_product(sums, flows, image)
        return image

    @cached_property
    def _blocks(self) -> list[tuple[slice, Sparse, Sparse]]:
        runs = (slice(start, start + _BLOCK_EDGES) for start in range(0, self.size, _BLOCK_EDGES))
        return [(edges, self._differences[edges], -self._differences[edges].T) for edges in runs]

    @cached_property
    def _differences(self) -> Sparse:
        ends = np.array([self.first, np.where(self.second < self.unknowns, self.second, -1)])
        return sparse_map(np.arange(self.size), ends, np.array([[1.0], [-1.0]]), (self.size, self.unknowns))

    @cached_property
    def _sums(self) -> Sparse:
        return -self._differences.T.tocsr()
