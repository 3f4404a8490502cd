"""A Monte Carlo cross-check for what a sparse grid has not seen.

The grid's points lie on a few axes and planes, where an integrand such as y₁² y₂² may vanish. Probes
have no zero coordinate. They come in pairs ±y, which removes the odd part and most of the variance.
"""

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.qmc.sparse_grid.integrand import CentredFunction

_SEED = 0  # fixed, so that a run can be repeated
_FEWEST_PAIRS = 16
_CERTAIN = 5.0  # standard errors
_SUSPICIOUS, _SUSPICIOUS_RATIO = 2.5, 3.0  # standard errors; the probes' mean over the grid's
_ONE_SIDED = 0.7  # the size of the probes' mean over their mean size


class MonteCarloCheck:
    """Running sums of (f(y) + f(−y)) / 2 − f(0) over random y."""

    def __init__(self, integrand: CentredFunction, distribution: str) -> None:
        self._integrand, self._distribution = integrand, distribution
        self._random = np.random.default_rng(_SEED)
        self._sum: Floats = np.zeros(1)
        self._root_sum_of_squares: Floats = np.zeros(1)
        self._sum_of_sizes: Floats = np.zeros(1)
        self.pairs = 0

    def draw(self) -> Floats:
        """The next pair, of shape (2, s)."""
        count = self._integrand.dimension
        is_uniform = self._distribution == "uniform"
        y = self._random.uniform(-0.5, 0.5, count) if is_uniform else self._random.standard_normal(count)
        return np.array([y, -y])

    def add(self, changes: Floats) -> None:
        """Take in f − f(0) on one pair."""
        even = changes.mean(axis=0)
        self._sum = self._sum + even
        sizes = self._integrand.sizes(even)
        self._sum_of_sizes = self._sum_of_sizes + sizes
        self._root_sum_of_squares = np.hypot(self._root_sum_of_squares, sizes)
        self.pairs += 1

    def missed(self, change: Floats, seen: Floats) -> Floats:
        """For each output, how far the grid's mean `change` is from the probes', or 0 if chance explains it.

        Heavy tails inflate the standard error. So a gap also counts if the probes lie to one side and
        it dwarfs `seen`, the sum of all the grid's contributions.
        """
        if self.pairs < _FEWEST_PAIRS:
            return np.zeros_like(seen)
        mean = self._sum / self.pairs
        gap, size = self._integrand.sizes(mean - change), self._integrand.sizes(mean)
        is_significant = gap > _CERTAIN * self._standard_error(size)
        is_unseen = (gap > 10 * seen) & (size > _ONE_SIDED * self._sum_of_sizes / self.pairs)
        return np.where(is_significant | is_unseen, gap, 0.0)

    def shortfalls(self, change: Floats) -> Floats:
        """As `missed`, for sums of squares, which a grid can only miss a part of. Here suspicion is enough."""
        found = self._integrand.sizes(change)
        if self.pairs < _FEWEST_PAIRS // 2:
            return np.full_like(found, np.inf)
        size = self._integrand.sizes(self._sum / self.pairs)
        is_suspicious = (size > found + _SUSPICIOUS * self._standard_error(size)) | (size > _SUSPICIOUS_RATIO * found)
        return np.where(is_suspicious, size - found, 0.0)

    def _standard_error(self, size: Floats) -> Floats:
        root_mean_square = self._root_sum_of_squares / np.sqrt(self.pairs)
        spread = np.sqrt(np.maximum(root_mean_square - size, 0)) * np.sqrt(root_mean_square + size)
        return spread / np.sqrt(self.pairs - 1)
