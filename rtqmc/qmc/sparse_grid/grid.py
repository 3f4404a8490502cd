"""A sparse grid of Gauss rules: its indices, its points, and the estimate from those that have been evaluated."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm, roots_legendre

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.base.memory import require_memory

# --- Multi-indices, and the downward closed set of those that have been refined.

# The sorted coordinates, each as often as its level: (0, 0, 7) has level 2 in y₁ and level 1 in y₈.
Index = tuple[int, ...]


def parents(index: Index) -> list[Index]:
    """The indices one level lower in one coordinate."""
    return [_lowered(index, coordinate) for coordinate in dict.fromkeys(index)]


def _lowered(index: Index, coordinate: int) -> Index:
    """The index one level lower in that coordinate."""
    place = index.index(coordinate)
    return index[:place] + index[place + 1 :]


class RefinedSet:
    """The refined indices, starting with the centre. An index may be evaluated once all its parents are in the set."""

    def __init__(self) -> None:
        self._members: set[Index] = {()}
        self._raised_in: dict[Index, list[int]] = defaultdict(list)

    def opened_by(self, index: Index) -> list[Index]:
        """The indices whose last missing parent is `index`."""
        # Only directions in which a parent was refined can qualify, so the dimension does not enter.
        directions = dict.fromkeys([index[-1], *self._raised_in[index[:-1]]])
        children = (tuple(sorted((*index, j))) for j in directions if index.count(j) < _TOP_LEVEL)
        return [
            child for child in children if all(parent == index or parent in self._members for parent in parents(child))
        ]

    def blocking(self, index: Index) -> list[Index]:
        """The indices that must be refined before `index` can rise in the coordinates it has."""
        missing: dict[Index, None] = {}
        layer = [tuple(sorted((*index, j))) for j in set(index) if index.count(j) < _TOP_LEVEL]
        while layer:
            layer = sorted({parent for child in layer for parent in parents(child)} - self._members)
            missing.update(dict.fromkeys(layer))
        return list(missing)

    def add(self, index: Index) -> None:
        """Mark `index` as refined."""
        self._members.add(index)
        for coordinate in dict.fromkeys(index):
            self._raised_in[_lowered(index, coordinate)].append(coordinate)


# --- Gauss rules of odd size, which share their centre and no other node, and their tensor products.

# Growth by half keeps a level's change comparable to its error where convergence is slow.
_NODES = (1, 3, 5, 7, 11, 17, 25, 37, 55, 83, 125, 187, 281, 421)
_TOP_LEVEL = len(_NODES) - 1
_LEAST_WEIGHT = 1e-40  # Hermite nodes beyond |y| ≈ 13 add nothing, and may overflow the integrand


class _Rule(NamedTuple):
    """The nodes and weights off the centre, and the centre's weight."""

    nodes: Floats
    weights: Floats
    centre: float


@cache
def _rule(distribution: str, level: int) -> _Rule:
    count = _NODES[level]
    nodes, weights = (roots_legendre if distribution == "uniform" else roots_hermitenorm)(count)
    nodes, weights = nodes / 2 if distribution == "uniform" else nodes, weights / weights.sum()
    kept = (np.arange(count) != count // 2) & (weights > _LEAST_WEIGHT)
    return _Rule(nodes[kept], weights[kept], weights[count // 2])


def block_size(distribution: str, index: Index) -> int:
    """The number of points in the block of `index`."""
    return math.prod(len(_rule(distribution, level).nodes) for level in Counter(index).values())


def block(distribution: str, index: Index) -> tuple[list[int], Floats, Floats]:
    """The points that `index` adds: the coordinates (d,) off the centre, nodes (n, d) and weights (n,)."""
    levels = Counter(index)
    return list(levels), *_tensor_rule(distribution, tuple(levels.values()))


@cache
def _tensor_rule(distribution: str, levels: tuple[int, ...]) -> tuple[Floats, Floats]:
    rules = [_rule(distribution, level) for level in levels]
    nodes = np.array(list(itertools.product(*(rule.nodes for rule in rules))))
    return nodes, np.prod(list(itertools.product(*(rule.weights for rule in rules))), axis=1)


def _difference_terms(distribution: str, index: Index) -> Iterator[tuple[Index, float]]:
    """⊗_j (Q_{k_j} − Q_{k_j − 1}) as a combination of the weighted sums over blocks."""
    choices = []
    for j, level in Counter(index).items():
        centre = _rule(distribution, level).centre - _rule(distribution, level - 1).centre
        coarser = [((j,) * (level - 1), -1.0)] if level > 1 else []
        choices.append([((j,) * level, 1.0), ((), centre), *coarser])
    for choice in itertools.product(*choices):
        yield sum((part for part, _ in choice), ()), math.prod(factor for _, factor in choice)


# --- The caller's function, evaluated in large batches and checked.

_VALUES_PER_CALL = 2**24
_FEWEST_PER_CALL = 256


class CentredFunction:
    """Gives f(y) − f(0), so that differences of rules do not cancel a large constant.

    The first call also evaluates `centre` = f(0).
    """

    def __init__(self, f: Callable[[Floats], Floats], dimension: int, sizes: Callable[[Floats], Floats]) -> None:
        self._f, self._sizes, self.dimension = f, sizes, dimension
        self.centre: Floats = np.empty(0)
        self.evaluations = 0

    def sizes(self, values: Floats) -> Floats:
        """The norm (k,) of each output in `values` (m,)."""
        sizes = np.array(self._sizes(values.copy()), dtype=float)
        if sizes.ndim != 1 or sizes.size == 0 or not ((sizes >= 0) & (sizes < np.inf)).all():
            raise InputError(f"sizes returned {sizes}. Return a flat array with a finite norm for each output.")
        return sizes

    def changes(self, groups: Iterable[tuple[list[int], Floats]]) -> Iterator[Floats]:
        """f − f(0), of shape (n, m), on each group: coordinates (d,) and their values (n, d), the rest 0."""
        waiting: list[tuple[list[int], Floats]] = []
        count = 0
        for group in groups:
            waiting.append(group)
            count += len(group[1])
            if count >= self._batch():
                yield from self._evaluate(waiting)
                waiting, count = [], 0
        if waiting:
            yield from self._evaluate(waiting)

    def _batch(self) -> int:
        if not self.evaluations:  # the number of values is not known yet
            return 4 * _FEWEST_PER_CALL
        return max(_VALUES_PER_CALL // max(self.dimension, len(self.centre)), _FEWEST_PER_CALL)

    def _evaluate(self, groups: list[tuple[list[int], Floats]]) -> list[Floats]:
        is_first = self.evaluations == 0
        bounds = np.cumsum([int(is_first), *(len(nodes) for _, nodes in groups)])
        y = np.zeros((bounds[-1], self.dimension))
        for start, (coordinates, nodes) in zip(bounds, groups, strict=False):
            y[start : start + len(nodes), coordinates] = nodes
        values = np.asarray(self._f(y))
        width = values.shape[-1] if is_first and values.ndim == 2 else len(self.centre)
        if values.shape != (len(y), width) or width == 0 or values.dtype.kind not in "biuf":
            raise InputError(
                f"the integrand returned {values.dtype} values of shape {values.shape} for {len(y)} points. "
                "Return real numbers, in a row of the same length for each point."
            )
        if not (finite := np.isfinite(values).all(axis=1)).all():
            point = y[finite.argmin()]
            moved = np.flatnonzero(point)
            place = ", ".join(f"y_{j + 1} = {point[j]:.6g}" for j in moved[:8]) or "y = 0"
            raise InputError(
                f"the integrand is not finite at {place}{', …' if len(moved) > 8 else ''}. "
                "Make it finite for all parameters."
            )
        if is_first:
            self.centre = values[0].astype(float)
        self.evaluations += len(y)
        return [*np.split(values - self.centre, bounds[:-1])[1:]]


# --- A Monte Carlo cross-check for what a sparse grid has not seen.
#
# The grid's points lie on a few axes and planes, where an integrand such as y₁² y₂² may vanish. Random
# points have no zero coordinate. They come in pairs ±y, which removes the odd part and most of the variance.

_SEED = 0  # fixed, so that a run can be repeated
_FEWEST_PAIRS = 16
_CERTAIN = 5.0  # standard errors
_SUSPICIOUS, _SUSPICIOUS_RATIO = 2.5, 3.0  # standard errors; the check's mean over the grid's
_ONE_SIDED = 0.7  # the size of the check's mean over their mean size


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
        """For each output, how far the grid's mean `change` is from the check's, or 0 if chance explains it.

        Heavy tails inflate the standard error. So a gap also counts if the pairs lie to one side and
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
        """Return by how much the grid may be too low on sums of squares. It needs less evidence than `missed`."""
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


# --- The evaluated part of a sparse grid: its estimate, and what each index contributed.

_LEAST_SCALE = 1e-3  # of the integrand's values, so that a mean of zero does not make round-off matter
_FIRST_TREND = 0.25  # assumed on an axis until two levels show one
_BYTES_PER_INDEX = 1000


class SparseGrid:
    """The evaluated part of the grid. `active` maps each index that is not yet refined to its number of points.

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
        """Add indices whose parents are all evaluated, and more random pairs, in as few calls as fit."""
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
        """The error (k,) that the Monte Carlo check shows."""
        return self.check.missed(self._change, self._seen)

    def shortfalls(self) -> Floats:
        """How much larger (k,) the Monte Carlo check finds the change from the centre, where that is suspicious."""
        return self.check.shortfalls(self._change)

    def _record(self, index: Index) -> None:
        terms = _difference_terms(self._distribution, index)
        difference = np.sum([factor * self._block_sums[part] for part, factor in terms if part], axis=0)
        self._change = self._change + difference
        expected = self._sizes[index] = self._integrand.sizes(difference)
        self._seen = self._seen + expected
        # Two rules can agree by chance, so no contribution is believed to fall faster than the trend.
        if index == (index[0], index[0]):
            expected = np.maximum(expected, _FIRST_TREND * self._sizes[index[:1]])
        for j in set(index):
            if index.count(j) > 2:
                parent = _lowered(index, j)
                last, before = self._sizes[parent], self._sizes[_lowered(parent, j)]
                trend = np.divide(last, before, out=np.ones_like(last), where=before > last)
                expected = np.maximum(expected, last * trend)
        self._expected[index] = expected
        self.active[index] = self._childless[index] = block_size(self._distribution, index)
        for parent in parents(index):
            self._childless.pop(parent, None)
