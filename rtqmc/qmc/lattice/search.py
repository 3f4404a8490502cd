"""One vector under construction: its error on every level, and the choice of its next component."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.memory import require_memory
from rtqmc.qmc.lattice.circulant import Rings, class_count
from rtqmc.qmc.lattice.kernels import Kernel, UniformKernel
from rtqmc.qmc.lattice.sums import subset_sums
from rtqmc.qmc.lattice.weights import Weights

_ROUNDING = 256 * float(np.finfo(float).eps)
_RATIO_TOLERANCE = 1e-10
_WORK_ARRAYS = 14


class _Costs(NamedTuple):
    """The joint term of the next component on one level: `fixed + varying[turn]`, give or take `noise`."""

    fixed: float
    varying: Floats
    noise: float


class Search:
    """The state after some components, for rules of up to 2^level points.

    `log_squares[m]` is the logarithm of the squared worst-case error with 2^m points.
    """

    def __init__(self, weights: Weights, kernel: Kernel, level: int) -> None:
        peaks = np.array([kernel.values(j, np.zeros(1))[0] for j in range(weights.dimension)])
        self._sums = subset_sums(weights, np.log(peaks))
        require_memory(
            f"a lattice search with {2**level:,} points",
            4.0 * 2**level * (3 * self._sums.orders + _WORK_ARRAYS),
            "Use fewer points, or product weights.",
        )
        self.rings = Rings(level)
        self._sums.start(len(self.rings.x))
        self._kernel, self._dimension = kernel, weights.dimension
        self.log_squares = np.full(level + 1, -np.inf)
        self._log_noise = np.full(level + 1, -np.inf)
        self._turns: list[int] = []
        self._prepare()

    def append(self, turn: int) -> None:
        """Fix the next component."""
        theta = self.rings.turned(self._theta, turn)
        joint = self._terms.log_joint + _log(self.rings.means(theta * self._terms.joint))
        self.log_squares = np.logaddexp(self._log_squares_alone(), joint)
        self._log_noise = np.logaddexp(self._log_noise, self._terms.log_joint + _log(self._noise))
        self._sums.absorb(len(self._turns), theta)
        self._turns.append(turn)
        if len(self._turns) < self._dimension:
            self._prepare()

    def least_used(self, level: int, candidates: Ints | None = None) -> Ints:
        """The turns, of all or of `candidates`, that repeat the fewest components modulo ±2^level."""
        count = class_count(level)
        uses = np.bincount(np.array(self._turns, dtype=int) % count, minlength=count)
        if candidates is None:
            return np.flatnonzero(self._spread(uses == uses.min()))
        uses = uses[candidates % count]
        return candidates[uses == uses.min()]

    def best(self, candidates: Ints, levels: Sequence[int], log_references: Floats | None = None) -> int:
        """The turn with the least error on one level, or the least largest ratio to `log_references`.

        Where the ratio ties, as when a coarse level decides it or the weight is too small to move it,
        the joint terms decide: each relative to its least value, summed over the levels. Then the
        smallest component wins. Values within rounding error of each other are ties.
        """
        varying = self.rings.ring_means(self._theta, self._terms.joint)
        ends = (self._theta[:2] * self._terms.joint[:2]).sum()
        costs = {m: _Costs(ends / 2**m, varying[m], self._noise[m]) for m in levels}
        if log_references is not None:
            candidates = candidates[self._least_ratio(candidates, costs, log_references)]
        score, slack = np.zeros(len(candidates)), 0.0
        for cost in costs.values():
            least = max(cost.fixed + cost.varying.min(), cost.noise, 1e-290)
            score += cost.varying[candidates & (len(cost.varying) - 1)] / least
            slack += cost.noise / least
        tied = candidates[score <= score.min() + slack]
        return int(tied[self.rings.components[tied].argmin()])

    def _least_ratio(self, candidates: Ints, costs: dict[int, _Costs], log_references: Floats) -> Bools:
        """Which candidates may, within rounding error, have the least largest ratio."""
        log_before = self._log_squares_alone()
        lower, upper = np.zeros(1), np.zeros(1)
        for (m, cost), reference in zip(costs.items(), log_references, strict=True):
            scale = np.exp(self._terms.log_joint - reference)
            ratio = np.exp(log_before[m] - reference) + scale * cost.fixed + scale * cost.varying
            slack = _RATIO_TOLERANCE + scale * cost.noise + np.exp(self._log_noise[m] - reference)
            lower = np.maximum(ratio.reshape(-1, len(lower)) - slack, lower).ravel()
            upper = np.maximum(ratio.reshape(-1, len(upper)) + slack, upper).ravel()
        return lower[candidates] <= upper[candidates].min()

    def _prepare(self) -> None:
        j = len(self._turns)
        if j == 0 or not isinstance(self._kernel, UniformKernel):
            self._theta = self._kernel.profile(j, self.rings.x)
            self._log_theta_means = _log(self.rings.means(self._theta))
            self._theta_size = self._ring_size(self._theta)
        self._terms = self._sums.terms(j)
        # Rounding errors in a mean of n terms add up like a random walk.
        root_points = 2.0 ** (np.arange(self.rings.level + 1) / 2)
        self._noise = _ROUNDING * self._theta_size * self._ring_size(self._terms.joint) / root_points

    def _ring_size(self, values: Floats) -> Floats:
        """The root mean square on each level, without the points 0 and ½, which no choice moves."""
        largest = max(np.abs(values[2:]).max(initial=0.0), 1e-290)
        squares = np.zeros_like(values)
        np.square(values[2:] / largest, out=squares[2:])
        return largest * np.sqrt(self.rings.means(squares))

    def _log_squares_alone(self) -> Floats:
        return np.logaddexp(self.log_squares, self._terms.log_alone + self._log_theta_means)

    def _spread(self, flags: Bools) -> Bools:
        return np.tile(flags, class_count(self.rings.level) // len(flags))


def _log(values: Floats) -> Floats:
    """The logarithm of sums that are not negative except by rounding."""
    return np.log(values, out=np.full(len(values), -np.inf), where=values > 0)
