"""Fast component-by-component (CBC) construction of base-2 lattice rules, and their worst-case error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.checks import power_of_two
from rtqmc.base.errors import InputError
from rtqmc.base.memory import require_memory
from rtqmc.qmc.lattice.sums import check_weights, subset_sums
from rtqmc.qmc.lattice.vector import MOST_POINTS, Lattice
from rtqmc.qmc.lattice.weights import UNIFORM, Kernel, UniformKernel, Weights, check_kernel


def build_lattice(
    weights: Weights,
    points: int,
    *,
    embedded_from: int | None = None,
    kernel: Kernel = UNIFORM,
    progress: Callable[[int, int], object] | None = None,
) -> Lattice:
    """A vector for `points` points, or for every power of two from `embedded_from` up to it.

    Each component minimises the worst-case error given those before it. An embedded vector minimises
    the largest ratio of that error to the error of the vector built for each size alone. No component
    equals ± an earlier one, modulo any size in the range that still has an unused component.
    `progress(done, total)` is called as the work advances. The cost is O(s n (log n + orders)).

    Args:
        weights: How much each set of coordinates matters, such as `ProductWeights`.
        points: A power of two.
        embedded_from: The fewest points to serve.
        kernel: `UniformKernel()` for uniform parameters, or a `NormalKernel`.
        progress: A function to call.

    >>> from rtqmc.lattices import ProductWeights
    >>> lattice = build_lattice(ProductWeights([1, 0.5, 0.25]), 64)
    >>> lattice.dimension, lattice.points
    (3, 64)
    """
    top = _checked_level(weights, points, kernel)
    first = points if embedded_from is None else power_of_two("embedded_from", embedded_from, most=points)
    levels = range(min(max(int(first).bit_length() - 1, 3), top), top + 1)  # no choice below 8 points
    alone = levels if len(levels) > 1 else range(0)
    total, done = weights.dimension * (2**top + sum(2**m for m in alone)), 0

    def construct(levels: range, log_references: Floats | None) -> tuple[Ints, Floats]:
        nonlocal done
        level = levels[-1]
        search = Search(weights, kernel, level)
        vector, log_squares = np.empty(weights.dimension, dtype=np.int64), np.empty(weights.dimension)
        for j in range(weights.dimension):
            coarsest_with_room = next((m for m in levels if _class_count(m) > j), level)
            references = None if log_references is None else log_references[j]
            turn = search.best(search.least_used(coarsest_with_room), levels, references)
            search.append(turn)
            vector[j], log_squares[j] = search.rings.components[turn], search.log_squares[level]
            done += 2**level
            if progress is not None:
                progress(done, total)
        return vector, log_squares

    # Largest first, so that a search too large for the memory is refused at once.
    references = [construct(range(m, m + 1), None)[1] for m in reversed(alone)]
    vector, _ = construct(levels, _finite(np.transpose(references[::-1])) if references else None)
    sizes = f"{points}" if first == points else f"{first} to {points}"
    origin = f"Built by rtqmc, component by component, for {sizes} points,\nwith {kernel} and {weights}"
    return Lattice(vector, points, origin)


def extend_lattice(lattice: Lattice, weights: Weights, points: int, kernel: Kernel = UNIFORM) -> Lattice:
    """The first `weights.dimension` components, lifted to serve `points` points.

    Each doubling from n to 2n chooses between z_j and z_j + n, component by component. So all smaller
    rules stay as they are, and the result does not depend on the steps in which it is reached.
    A lattice that already serves `points` is returned as it is, with all its components.

    Args:
        lattice: The vector to lift.
        weights: How much each set of coordinates matters, such as `ProductWeights`.
        points: A power of two.
        kernel: `UniformKernel()` for uniform parameters, or a `NormalKernel`.

    >>> from rtqmc.lattices import ProductWeights
    >>> weights = ProductWeights([1, 0.5])
    >>> extend_lattice(build_lattice(weights, 64), weights, 256).points
    256
    """
    top = _checked_level(weights, points, kernel)
    vector, start = _leading(lattice, weights).copy(), lattice.usable_points
    if points <= start:
        return lattice
    Search(weights, kernel, top)  # refuses a size too large for the memory before the smaller ones run
    for level in range(max(start.bit_length(), 3), top + 1):
        search = Search(weights, kernel, level)
        choices = vector[:, None] + [0, 2 ** (level - 1)]
        for j, turns in enumerate(search.rings.turns(choices)):
            turn = search.best(search.least_used(level, turns), [level])
            search.append(turn)
            vector[j] = choices[j, turns.tolist().index(turn)]
    note = f"Extended by rtqmc from {start} to {points} points, with {kernel} and {weights}"
    return Lattice(vector, points, f"{lattice.origin}\n{note}".strip())


def worst_case_error(lattice: Lattice, weights: Weights, points: int, kernel: Kernel = UNIFORM) -> float:
    """The shift-averaged worst-case error e of the first `weights.dimension` components.

    e² = (1/n) Σ_k Σ_{u≠∅} γ_u Π_{j∈u} θ_j({k z_j / n}). It is inf if it exceeds the largest float.

    Args:
        lattice: The vector z.
        weights: How much each set of coordinates matters, such as `ProductWeights`.
        points: n.
        kernel: `UniformKernel()` for uniform parameters, or a `NormalKernel`.

    >>> from rtqmc.lattices import ProductWeights
    >>> round(worst_case_error(Lattice([1], 64), ProductWeights([1.0]), 64) * 64 * 6**0.5, 9)
    1.0
    """
    level = _checked_level(weights, points, kernel)
    vector = _leading(lattice, weights)
    search = Search(weights, kernel, level)
    for turn in search.rings.turns(vector).tolist():
        search.append(turn)
    with np.errstate(over="ignore"):
        return float(np.exp(search.log_squares[level] / 2))


def _checked_level(weights: Weights, points: int, kernel: Kernel) -> int:
    check_weights(weights)
    check_kernel(kernel, weights.dimension)
    return power_of_two("the number of points", points, most=MOST_POINTS).bit_length() - 1


def _leading(lattice: Lattice, weights: Weights) -> Ints:
    if lattice.dimension < weights.dimension:
        raise InputError(
            f"the lattice has {lattice.dimension} components, and the weights have {weights.dimension}. "
            "Use a longer vector or fewer weights."
        )
    return lattice.vector[: weights.dimension]


def _finite(log_squares: Floats) -> Floats:
    """An error of zero, as before the first order with any weight, gives no ratio: leave it out."""
    return np.where(np.isfinite(log_squares), log_squares, np.inf)


# --- One vector under construction: its error on every level, and the choice of its next component.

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
        count = _class_count(level)
        uses = np.bincount(np.array(self._turns, dtype=int) % count, minlength=count)
        if candidates is None:
            return np.flatnonzero(np.tile(uses == uses.min(), _class_count(self.rings.level) // count))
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


def _log(values: Floats) -> Floats:
    """The logarithm of sums that are not negative except by rounding."""
    return np.log(values, out=np.full(len(values), -np.inf), where=values > 0)


# --- The points of a base-2 rule, ordered so that a search over all components is a convolution.
#
# The odd numbers modulo 2^m are ±5^i, i < 2^(m−2), and kernels do not see the sign. So a coordinate
# takes the values 0, ½ and a ring {5^i / 2^m} for each m ≥ 2, and the component ±5^a turns each ring by
# a places. The rule of 2^m points is the first 2^(m−1) + 1 entries. `a` is called a component's turn.


def _class_count(level: int) -> int:
    """The number of odd components modulo 2^level, with z and −z counted once."""
    return 1 << max(level - 2, 0)


class Rings:
    """The layout for 2^level points. `x` holds its values, and `components[a]` is ±5^a, folded below n/2."""

    def __init__(self, level: int) -> None:
        self.level = level
        points = 1 << max(level, 2)
        powers = np.ones(1, dtype=np.int64)
        while len(powers) < _class_count(level):
            powers = np.concatenate([powers, powers * pow(5, len(powers), points) % points])
        self.components: Ints = np.minimum(powers, points - powers)
        self._rings = [slice(_class_count(m) + 1, 2 * _class_count(m) + 1) for m in range(2, level + 1)]
        rings = [powers[: _class_count(m)] % 2**m / 2**m for m in range(2, level + 1)]
        self.x: Floats = np.concatenate([[0.0, 0.5][: level + 1], *rings])
        self._spectra_of: Floats | None = None

    def turns(self, vector: Ints) -> Ints:
        """The turn of each odd component."""
        points = 1 << max(self.level, 2)
        residues = vector % points
        return np.argsort(self.components)[np.minimum(residues, points - residues) // 2]

    def turned(self, values: Floats, turn: int) -> Floats:
        """f({k z / n}) from f(k / n), for the component z of that turn."""
        return np.concatenate([values[:2], *(np.roll(values[ring], -turn) for ring in self._rings)])

    def means(self, values: Floats) -> Floats:
        """The mean of `values` over the rule of each level 0 … `level`."""
        sums = np.concatenate([values[:2], [2 * values[ring].sum() for ring in self._rings]])
        return np.cumsum(sums) / 2.0 ** np.arange(self.level + 1)

    def ring_means(self, theta: Floats, other: Floats) -> list[Floats]:
        """For each level and every turn, the rings' part of the mean of turned(theta) · other."""
        if theta is not self._spectra_of:
            self._spectra_of, self._spectra = theta, [fft.rfft(theta[ring]) for ring in self._rings]
        means: list[Floats] = [np.zeros(1), np.zeros(1)]
        for level, (ring, spectrum) in enumerate(zip(self._rings, self._spectra, strict=True), 2):
            mean = fft.irfft(spectrum * fft.rfft(other[ring]).conj(), _class_count(level))
            mean *= 2.0 ** (1 - level)
            mean.reshape(-1, len(means[-1]))[:] += means[-1] / 2
            means.append(mean)
        return means[: self.level + 1]
