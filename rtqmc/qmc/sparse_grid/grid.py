"""The evaluated part of a sparse grid: its estimate, and what each index contributed."""

import itertools

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.memory import require_memory
from rtqmc.qmc.sparse_grid.gauss import block, block_size, difference_terms
from rtqmc.qmc.sparse_grid.indices import Index, lowered, parents
from rtqmc.qmc.sparse_grid.integrand import CentredFunction
from rtqmc.qmc.sparse_grid.probes import MonteCarloCheck

_LEAST_SCALE = 1e-3  # of the integrand's values, so that a mean of zero does not make round-off matter
_FIRST_TREND = 0.25  # assumed on an axis until two levels show one
_BYTES_PER_INDEX = 1000


class SparseGrid:
    """`active` maps each index that is evaluated but not refined to its number of points.

    One weighted sum is kept for each index, and no value of a single point.
    """

    def __init__(self, integrand: CentredFunction, distribution: str, steering: int | None) -> None:
        self._integrand, self._distribution, self._steering = integrand, distribution, steering
        self.check = MonteCarloCheck(integrand, distribution)
        self.active: dict[Index, int] = {}
        self._childless: dict[Index, int] = {}
        self._block_sums: dict[Index, Floats] = {}
        self._sizes: dict[Index, Floats] = {}
        self._expected: dict[Index, Floats] = {}
        self._change: Floats = np.zeros(1)
        self._seen: Floats = np.zeros(1)
        self._largest: Floats = np.zeros(1)

    @property
    def estimate(self) -> Floats:
        """The sum of all contributions, of shape (m,)."""
        return self._integrand.centre + self._change

    def evaluate(self, indices: list[Index], random_pairs: int) -> None:
        """Add indices whose parents are all evaluated, and more probes, in as few calls as fit."""
        require_memory(
            f"a sparse grid of {len(self._sizes) + len(indices):,} indices",
            (len(self._sizes) + len(indices)) * (self._integrand.centre.nbytes + _BYTES_PER_INDEX),
            "Allow fewer evaluations, or ask for fewer or smaller fields.",
        )
        blocks = [block(self._distribution, index) for index in indices]
        everywhere = list(range(self._integrand.dimension))
        pairs = ((everywhere, self.check.draw()) for _ in range(random_pairs))
        changes = self._integrand.changes(itertools.chain((group[:2] for group in blocks), pairs))
        for index, (_, _, weights), values in zip(indices, blocks, changes, strict=False):
            self._block_sums[index] = weights @ values
            if len(index) == 1:
                self._largest = np.maximum(self._largest, self._integrand.sizes(values[0]))
            self._record(index)
        for values in changes:
            self.check.add(values)

    @property
    def frontier(self) -> dict[Index, int]:
        """The active indices and the refined ones that have no child yet, with their numbers of points."""
        return self.active | self._childless

    def priorities(self) -> Floats:
        """For each index of the frontier, its largest contribution to an output, relative and per point."""
        frontier, size = self.frontier, self._integrand.sizes(self.estimate)
        scale = np.max([size, self._seen, _LEAST_SCALE * self._largest], axis=0)
        relative = np.array([self._expected[index] for index in frontier]) / np.where(scale > 0, scale, 1.0)
        return relative[:, : self._steering].max(axis=1) / np.array(list(frontier.values()))

    def remainder(self) -> Floats:
        """The summed contributions (k,) of the frontier, and round-off."""
        rounding = np.finfo(float).eps * (self._integrand.sizes(self._integrand.centre) + self._seen)
        return np.sum([rounding, *(self._expected[index] for index in self.frontier)], axis=0)

    def missed(self) -> Floats:
        """The error (k,) that the probes show."""
        return self.check.missed(self._change, self._seen)

    def shortfalls(self) -> Floats:
        """How much larger (k,) the probes make the change from the centre, where that is suspicious."""
        return self.check.shortfalls(self._change)

    def _record(self, index: Index) -> None:
        terms = difference_terms(self._distribution, index)
        difference = np.sum([factor * self._block_sums[part] for part, factor in terms if part], axis=0)
        self._change = self._change + difference
        expected = self._sizes[index] = self._integrand.sizes(difference)
        self._seen = self._seen + expected
        # Two rules can agree by chance, so no contribution is believed to fall faster than the trend.
        if index == (index[0], index[0]):
            expected = np.maximum(expected, _FIRST_TREND * self._sizes[index[:1]])
        for j in set(index):
            if index.count(j) > 2:
                parent = lowered(index, j)
                last, before = self._sizes[parent], self._sizes[lowered(parent, j)]
                trend = np.divide(last, before, out=np.ones_like(last), where=before > last)
                expected = np.maximum(expected, last * trend)
        self._expected[index] = expected
        self.active[index] = self._childless[index] = block_size(self._distribution, index)
        for parent in parents(index):
            self._childless.pop(parent, None)
