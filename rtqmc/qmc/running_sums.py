"""The running sums of one integrand, and the statistics that follow from them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.qmc.chunks import Chunk, Summed, absorb
from rtqmc.qmc.moments import OF_POINTS, SQUARED_WEIGHT, WEIGHT, Moments, by_group, error_floor, jumps
from rtqmc.qmc.quantiles import QuantileSketch

_ROUNDING = 8 * np.finfo(float).eps
_UNSEEN_TAIL = 8.0  # the weight times the standard deviations of a sample in a tail that no shift has reached


@dataclass(frozen=True)
class Statistics:
    """One quantity's mean, the variance of that mean and of a sample, all of one shape, and the error history."""

    mean: Floats
    squared_errors: Floats | None  # a sparse grid has only an indicator
    variance: Floats | None
    history: tuple[tuple[int, float], ...]
    replicates: Floats | None = None  # each shift's own mean, along a first axis
    distinct: Floats | None = None  # its values, if they are few
    is_error_trusted: bool = True

    @property
    def error(self) -> float:
        """The root-mean-square error of the mean, in the Euclidean norm."""
        return self.history[-1][1]


class Correction(NamedTuple):
    """What a control variate subtracts from each shift's mean, and from the variance."""

    means: Floats
    variance: Floats | None


@dataclass
class RunningSums:
    """The sums of one integrand, kept apart for each shift.

    The number of points doubles from round to round. Each shift has completed `points` of them, and `chunks` chunks of
    the next doubling have been added as well. Markov chains have a `state`. Their shifts advance together, by
    `chunk_size` points at a time.
    """

    shifts: int
    chunk_size: int
    points: int = 0
    chunks: int = 0
    samples: int = 0
    seconds: float = 0.0
    moments: dict[str, Moments] = field(default_factory=dict)
    errors: dict[str, list[float]] = field(default_factory=dict)  # from the shifts' scatter, at 1, 2, 4, ... points
    terms: list[Any] = field(default_factory=list)  # of the control variate, in the groups in which they were added
    corrections: dict[str, Correction] = field(default_factory=dict)  # at `points`
    sketches: dict[str, QuantileSketch] = field(default_factory=dict)  # of the scalars
    state: dict[str, Floats] | None = None

    @property
    def keys(self) -> list[str]:
        """The keys of the integrand's own quantities."""
        return [key for key in self.moments if not key.startswith(OF_POINTS)]

    @property
    def is_doubled(self) -> bool:
        """Whether a doubling has been summed, and waits to be closed."""
        return self.chunks > 0 and self.samples == self.shifts * self.begun

    @property
    def begun(self) -> int:
        """The number of points a shift once the doubling under way is complete."""
        return max(1, 2 * self.points) if self.chunks else self.points

    @property
    def unevenness(self) -> float:
        """The samples over the effective ones by Kish's formula, if the squares of the weights are summed; else 1."""
        if SQUARED_WEIGHT not in self.moments:
            return 1.0
        return float(self.moments[SQUARED_WEIGHT].mean.mean() / self.moments[WEIGHT].mean.mean() ** 2)

    def chunks_until(self, points: int) -> list[Chunk]:
        """What is left to do for `points` a shift, in the order of summation."""
        return self._chunks_between(self.points, points)[self.chunks :]

    def chunks_done(self) -> list[Chunk]:
        """What has been summed, in that order."""
        return self._chunks_between(0, self.points) + self._chunks_between(self.points, self.begun)[: self.chunks]

    def _chunks_between(self, start: int, points: int) -> list[Chunk]:
        chunks = []
        while start < points:
            stop = max(1, 2 * start)
            whole, size = Chunk(range(self.shifts), range(start, stop)), self.chunk_size
            if self.state is None:
                chunks += whole.split(size)
            else:
                chunks += [Chunk(whole.shifts, range(first, min(first + size, stop))) for first in whole.points[::size]]
            start = stop
        return chunks

    def add(self, chunk: Chunk, summed: Summed) -> None:
        """Merge the next chunk."""
        with np.errstate(over="ignore", invalid="ignore"):
            absorb(self.moments, self.shifts, 0, chunk.points.start, chunk, summed.moments)
        for key, sketch in list(self.sketches.items()):
            if (values := summed.samples[key]).ndim == 1:
                numbers = chunk.numbers(self.shifts)
                sketch.add(values, summed.samples[WEIGHT], numbers % self.shifts, numbers)
            else:  # only now is a user's function known to give a vector
                del self.sketches[key]
        self.samples, self.state = self.samples + chunk.samples, summed.state
        self.chunks += 1

    @np.errstate(over="ignore", invalid="ignore")
    def close_doubling(self, terms: Any, corrections: dict[str, Correction]) -> None:
        """Take the control variate's new `terms` and its corrections, and note the errors."""
        self.terms += [terms] if terms else []
        self.points, self.chunks, self.corrections = self.begun, 0, corrections
        for key in self.keys:
            error, squares = float(np.sqrt(self._squared_errors(key).sum())), self.moments[key].squares
            if not np.isfinite(error + (0 if squares is None else squares.sum())):
                raise InputError(f"the sums of {key!r} overflow double precision. Choose larger units.")
            self.errors.setdefault(key, []).append(error)

    def shift_means(self, key: str) -> Floats:
        """Each shift's estimate of the mean, before any correction.

        Weights are normalised over all shifts together, which divides that ratio's bias by their number. A shift
        then stands for what it adds to the ratio, to first order.
        """
        means = self.moments[key].mean
        if WEIGHT not in self.moments:
            return means
        pooled, shares = self._pooled(key)
        return pooled + shares * (means - pooled)

    def shift_variances(self, key: str) -> Floats | None:
        """Return each shift's estimate of the mean squared deviation, or None if the quantity has no variance."""
        moments = self.moments[key]
        if moments.squares is None:
            return None
        pooled, shares = self._pooled(key)
        weight = self.begun * (self.moments[WEIGHT].mean.mean() if WEIGHT in self.moments else 1.0)
        parts = moments.squares / weight + shares * (moments.mean - pooled) ** 2
        return parts + (1 - shares) * parts.mean(axis=0)

    def replicates(self, key: str) -> Floats:
        """Each shift's estimate of the mean."""
        means = self.shift_means(key)
        return means - self.corrections[key].means if key in self.corrections else means

    def mean(self, key: str) -> Floats:
        """The estimate of a quantity's mean."""
        return self.replicates(key).mean(axis=0)

    def jumps(self, key: str) -> Floats:
        """The range of each of a quantity's components that takes few values, and 0 for the others."""
        return jumps(self.moments[key].distinct, self.samples)

    def history(self, key: str, least_jumps: Floats | float = 0.0) -> tuple[tuple[int, float], ...]:
        """The points a shift and the error, after each doubling. `least_jumps` are known from elsewhere."""
        errors = np.hypot(self.errors[key], self._floors(key, least_jumps))
        return tuple((2**index, float(error)) for index, error in enumerate(errors))

    def statistics(self, key: str, least_jumps: Floats | float = 0.0) -> Statistics:
        """The statistics of one quantity, between doublings."""
        squared_errors = self._squared_errors(key)
        if (steps := np.maximum(self.jumps(key), least_jumps)).any():
            squared_errors = squared_errors + (self._floors(key, least_jumps)[-1] * steps / np.linalg.norm(steps)) ** 2
        history, distinct = self.history(key, least_jumps), self.moments[key].distinct
        return Statistics(self.mean(key), squared_errors, self._variance(key), history, self.replicates(key), distinct)

    def _pooled(self, key: str) -> tuple[Floats, Floats]:
        """The weighted mean of all samples, and each shift's weight over the mean one."""
        means = self.moments[key].mean
        weights = self.moments[WEIGHT].mean if WEIGHT in self.moments else np.ones(self.shifts)
        shares = by_group(weights / weights.mean(), means)
        return means[0] + (shares * (means - means[0])).mean(axis=0), shares

    def _variance(self, key: str) -> Floats | None:
        """Estimate the variance: the spread about the estimated mean, plus the variance of that mean."""
        if (squares := self.moments[key].squares) is None:
            return None
        of_mean = scatter(self.shift_means(key))
        if WEIGHT in self.moments:
            variance = np.mean(np.asarray(self.shift_variances(key)), axis=0) + of_mean
        else:
            variance = squares.mean(axis=0) / self.points + of_mean * (self.shifts - 1) + of_mean
        return variance - np.asarray(self.corrections[key].variance) if key in self.corrections else variance

    def _floors(self, key: str, least_jumps: Floats | float) -> Floats:
        """Return, after each doubling, the error that the shifts' scatter may hide if the quantity takes few values."""
        jump = np.linalg.norm(np.maximum(self.jumps(key), least_jumps))
        scatter = np.array(self.errors[key])
        if not jump:
            return np.zeros_like(scatter)
        points = 2.0 ** np.arange(len(scatter))
        # Many jumps may all fall alike in every shift. But across jumps no error falls faster than 1 / points.
        trend = np.maximum.accumulate(scatter * points) / points
        return np.maximum(error_floor(jump, self.shifts * points), np.sqrt(trend**2 - scatter**2))

    def _squared_errors(self, key: str) -> Floats:
        squared_errors, moments = scatter(self.replicates(key)), self.moments[key]
        if WEIGHT not in self.moments and key not in self.corrections:
            return squared_errors
        # Weights or a control variate can leave less scatter than the rounding that all shifts share.
        sizes = np.abs(moments.mean) + (0 if moments.squares is None else np.sqrt(moments.squares / self.points))
        squared_errors += (_ROUNDING * sizes.mean(axis=0) * (np.ptp(moments.mean, axis=0) > 0)) ** 2
        if WEIGHT in self.moments and key in self.corrections:  # or than the ratio's term of second order
            squared_errors += scatter(self.shift_means(key)) * self.moments[WEIGHT].mean.var(ddof=1)
        if SQUARED_WEIGHT in self.moments and (variance := self._variance(key)) is not None:
            # A posterior of few parameters is integrated so well that the error lies in the tails.
            squared_errors += variance * min(_UNSEEN_TAIL**2 / self.samples**2, 1 / self.samples)
        return squared_errors


def scatter(replicates: Floats) -> Floats:
    """The variance of the mean of independent estimates, which lie along the first axis."""
    return replicates.var(axis=0, ddof=min(1, len(replicates) - 1)) / len(replicates)
