"""Refines a sparse grid where that gains most, and says which of its variances can be trusted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import one_of, whole_number
from rtqmc.base.errors import InputError
from rtqmc.qmc.moments import Moments
from rtqmc.qmc.sparse_grid.grid import CentredFunction, Index, RefinedSet, SparseGrid, block_size

# --- The refinement loop.

Stop = Literal["tolerance", "budget", "exhausted"]

_GROWTH = 1 / 4  # of the evaluations so far, in one round
_SMALLEST_ROUND = 64
_PRIORITY_RANGE = 1e-3  # indices this much less promising than the best only fill up a small round
_EXPLORING_SHARE = 1 / 8
_RANDOM_SHARE = 1 / 16
_FIRST_RANDOM_POINTS = 256


@dataclass(frozen=True, eq=False)
class SparseGridResult:
    """The `estimate` (m,) and an error indicator (k,) for each output, which is no confidence interval.

    `history` holds (evaluations, indicators) at about doubling counts, and at the end. `stopped` is
    "tolerance", "budget" (the next refinement does not fit) or "exhausted" (no finer Gauss rule is left).
    `shortfalls` (k,) says by how much the random points suggest that an output is too low, on weaker evidence.
    """

    estimate: Floats
    indicators: Floats
    evaluations: int
    history: tuple[tuple[int, Floats], ...]
    stopped: Stop
    shortfalls: Floats


def adaptive_sparse_grid(
    f: Callable[[Floats], Floats],
    dimension: int,
    distribution: str,
    *,
    most_evaluations: int,
    sizes: Callable[[Floats], Floats] = np.abs,
    done: Callable[[Floats, Floats], bool] | None = None,
    steering: int | None = None,
) -> SparseGridResult:
    """The mean of f over "uniform" parameters on [−½, ½] or standard "normal" ones.

    `f` maps points (n, s) to values (n, m), and sees no point twice. `sizes` maps a vector (m,) to the
    norms (k,) of the outputs in it. `done(estimate, indicators)` is asked after each round.
    If only the first few norms are `steering`, the others get indicators but do not change the grid.
    Refinement follows the largest contribution per point, each output relative to its own size.
    An eighth of the points go to the cheapest indices whatever they promise, and a sixteenth to
    a Monte Carlo check. While the check contradicts the grid, their difference is the indicator.
    """
    distribution = one_of("distribution", distribution, ("uniform", "normal"))
    first_level = 2 * whole_number("the dimension", dimension, 1) + 1
    if whole_number("the most evaluations", most_evaluations, 1) < first_level:
        raise InputError(
            f"a sparse grid in {dimension} dimensions needs {first_level} evaluations for its first level, "
            f"and only {most_evaluations} are allowed. Allow at least {first_level}."
        )
    integrand = CentredFunction(f, dimension, sizes)
    grid = SparseGrid(integrand, distribution, steering)
    planner = _Planner(grid, distribution)
    first_random_points = min(_FIRST_RANDOM_POINTS, (most_evaluations - first_level) // 8)
    grid.evaluate([(j,) for j in range(dimension)], first_random_points // 2)
    history: list[tuple[int, Floats]] = []
    while True:
        count, remainder, missed = integrand.evaluations, grid.remainder(), grid.missed()
        indicators = _read_only(np.maximum(remainder, missed))
        if not history or count >= 1.8 * history[-1][0]:
            history.append((count, indicators))
        if done is not None and done(grid.estimate, indicators):
            stopped: Stop = "tolerance"
            break
        room = most_evaluations - count
        pairs = min(max(int(_RANDOM_SHARE * count / 2) - grid.check.pairs, 0), room // 32)
        indices = planner.next_round(count, room - 2 * pairs, is_lost=bool((missed > remainder)[:steering].any()))
        if not indices:
            stopped = "budget" if grid.active else "exhausted"
            break
        grid.evaluate(indices, pairs)
    if history[-1][0] != count:
        history.append((count, indicators))
    return SparseGridResult(
        _read_only(grid.estimate), indicators, int(count), tuple(history), stopped, grid.shortfalls()
    )


class _Planner:
    """Chooses the active indices to refine."""

    def __init__(self, grid: SparseGrid, distribution: str) -> None:
        self._grid, self._distribution = grid, distribution
        self._refined = RefinedSet()
        self._explored = 0

    def next_round(self, count: int, room: int, is_lost: bool) -> list[Index]:
        """New indices with at most `room` points in all, after `count` evaluations."""
        self._opened: list[Index] = []
        self._room = room
        frontier, priorities = self._grid.frontier, self._grid.priorities()
        indices, costs = list(frontier), np.array(list(frontier.values()))
        quota = max(_GROWTH * count, _SMALLEST_ROUND)
        least = _PRIORITY_RANGE * priorities.max(initial=0.0)
        for row in np.argsort(-priorities, kind="stable"):
            is_enough = room - self._room >= (quota if priorities[row] >= least else quota / 4)
            if is_enough or priorities[row] == 0:
                break
            index = indices[row]
            # A refined index with no child waits for neighbours that promise less, or even nothing.
            wanted = [index] if index in self._grid.active else self._refined.blocking(index)
            if not all(self._refine(other) for other in wanted):
                break
        owed = max(_EXPLORING_SHARE * count - self._explored, quota / 4 - (room - self._room))
        allowance, before = quota if is_lost else owed, self._room
        for row in np.lexsort(np.array([-priorities, costs])):
            if before - self._room >= allowance or not self._refine(indices[row]):
                break
        self._explored += before - self._room
        return self._opened

    def _refine(self, index: Index) -> bool:
        """Open the indices after this one. False if they do not fit."""
        if index in self._grid.active:
            children = self._refined.opened_by(index)
            cost = sum(block_size(self._distribution, child) for child in children)
            if cost > self._room:
                return False
            self._room -= cost
            self._opened += children
            self._refined.add(index)
            del self._grid.active[index]
        return True


def _read_only(values: Floats) -> Floats:
    values.setflags(write=False)
    return values


# --- Means and variances as one row of numbers for a sparse grid, and the variances that the grid can vouch for.

_VARIANCE_ACCURACY = 0.1  # the most that its indicator may be of a variance that is reported
_ROUNDING = 1e-12  # of a mean: a smaller standard deviation is as good as none
_MOST_COMPONENTS_JUDGED_SINGLY = 64


class RowLayout:
    """Lays the quantities and their squares out in one row, and says which of its norms get error indicators."""

    def __init__(self, at_zero: Mapping[str, Moments], watched: Sequence[str]) -> None:
        self.shapes = {key: part.mean.shape[1:] for key, part in at_zero.items()}
        self.centres = {key: part.mean[0] for key, part in at_zero.items() if part.squares is not None}
        widths = [part.mean.size for part in at_zero.values()] + [centre.size for centre in self.centres.values()]
        slices = [slice(*ends) for ends in pairwise(np.cumsum([0, *widths]).tolist())]
        self.width, self.watched = sum(widths), watched
        self.means = dict(zip(at_zero, slices, strict=False))
        self.squares = dict(zip(self.centres, slices[len(at_zero) :], strict=True))

    def sizes(self, row: Floats) -> Floats:
        """The norm of each watched quantity; then for each variance, the sizes of its mean and of its squares."""
        norms = [np.linalg.norm(row[self.means[key]]) for key in self.watched]
        parts = [_parts(row[places[key]]) for key in self.centres for places in (self.means, self.squares)]
        return np.concatenate([norms, *parts])

    def variances(self, grid: SparseGridResult) -> dict[str, Floats]:
        """The variances whose indicators are small enough to vouch for them."""
        variances, start = {}, len(self.watched)
        for key, centre in self.centres.items():
            mean = grid.estimate[self.means[key]]
            shift = mean - centre.ravel()
            variance = grid.estimate[self.squares[key]] - shift**2
            count = len(_parts(mean))
            of_mean = grid.indicators[start : start + count]
            of_squares = np.maximum(grid.indicators, grid.shortfalls)[start + count : start + 2 * count]
            start += 2 * count
            largest_shift = np.abs(shift) if count == len(mean) else np.abs(shift).max()
            # Some weights are negative, so a variance can come out below zero, which is an error too.
            doubt = of_squares + (2 * largest_shift + of_mean) * of_mean + _parts(np.minimum(variance, 0.0))
            variance = np.maximum(variance, 0.0)
            if (doubt <= _VARIANCE_ACCURACY * _parts(variance) + (_ROUNDING * np.linalg.norm(mean)) ** 2).all():
                variances[key] = variance.reshape(centre.shape)
        return variances


def _parts(values: Floats) -> Floats:
    """The size of each component of a short vector, or the norm of a long one, such as a field."""
    return np.abs(values) if len(values) <= _MOST_COMPONENTS_JUDGED_SINGLY else np.array([np.linalg.norm(values)])
