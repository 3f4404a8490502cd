"""The running sums of one integrand, and the statistics that follow from them."""

from dataclasses import dataclass, field

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.qmc.chunks import Chunk, absorb
from rtqmc.qmc.distinct import error_floor, jumps
from rtqmc.qmc.moments import Moments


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


@dataclass
class RunningSums:
    """Sums by shift. `points` a shift are complete, and so are `chunks` chunks of the doubling after that."""

    shifts: int
    chunk_size: int
    points: int = 0
    chunks: int = 0
    samples: int = 0
    seconds: float = 0.0
    moments: dict[str, Moments] = field(default_factory=dict)
    errors: dict[str, list[float]] = field(default_factory=dict)  # from the shifts' scatter, at 1, 2, 4, ... points

    @property
    def begun(self) -> int:
        """The number of points a shift once the doubling under way is complete."""
        return max(1, 2 * self.points) if self.chunks else self.points

    def chunks_until(self, points: int) -> list[Chunk]:
        """What is left to do for `points` a shift, in the order of summation."""
        chunks, start = [], self.points
        while start < points:
            stop = max(1, 2 * start)
            chunks += Chunk(range(self.shifts), range(start, stop)).split(self.chunk_size)
            start = stop
        return chunks[self.chunks :]

    def add(self, chunk: Chunk, moments: dict[str, Moments]) -> None:
        """Merge the next chunk, and note the errors if it completes a doubling."""
        with np.errstate(over="ignore", invalid="ignore"):
            absorb(self.moments, self.shifts, 0, chunk.points.start, chunk, moments)
            self.samples += chunk.samples
            self.chunks += 1
            if self.samples == self.shifts * self.begun:
                self.points, self.chunks = self.begun, 0
                for key, merged in self.moments.items():
                    error = float(np.sqrt(self._squared_errors(key).sum()))
                    if not np.isfinite(error + (0 if merged.squares is None else merged.squares.sum())):
                        raise InputError(f"the sums of {key!r} overflow double precision. Choose larger units.")
                    self.errors.setdefault(key, []).append(error)

    def jumps(self, key: str) -> Floats:
        """The range of each of a quantity's components that takes few values, and 0 for the others."""
        return jumps(self.moments[key].distinct, self.samples)

    def history(self, key: str, least_jumps: Floats | float = 0.0) -> tuple[tuple[int, float], ...]:
        """The points a shift and the error, after each doubling. `least_jumps` are known from elsewhere."""
        errors = np.hypot(self.errors[key], self._floors(key, least_jumps))
        return tuple((2**index, float(error)) for index, error in enumerate(errors))

    def statistics(self, key: str, least_jumps: Floats | float = 0.0) -> Statistics:
        """The statistics of one quantity, between doublings."""
        moments, squared_errors = self.moments[key], self._squared_errors(key)
        variance = None
        if moments.squares is not None:
            # The spread about the estimated mean falls short of the variance by just that mean's own variance.
            between_shifts = squared_errors * (self.shifts - 1)
            variance = moments.squares.mean(axis=0) / self.points + between_shifts + squared_errors
        if (steps := np.maximum(self.jumps(key), least_jumps)).any():
            squared_errors = squared_errors + (self._floors(key, least_jumps)[-1] * steps / np.linalg.norm(steps)) ** 2
        history = self.history(key, least_jumps)
        return Statistics(moments.mean.mean(axis=0), squared_errors, variance, history, moments.mean, moments.distinct)

    def _floors(self, key: str, least_jumps: Floats | float) -> Floats:
        """What the scatter may hide, after each doubling."""
        jump = np.linalg.norm(np.maximum(self.jumps(key), least_jumps))
        scatter = np.array(self.errors[key])
        if not jump:
            return np.zeros_like(scatter)
        points = 2.0 ** np.arange(len(scatter))
        # Many jumps may all fall alike in every shift. But across jumps no error falls faster than 1 / points.
        trend = np.maximum.accumulate(scatter * points) / points
        return np.maximum(error_floor(jump, self.shifts * points), np.sqrt(trend**2 - scatter**2))

    def _squared_errors(self, key: str) -> Floats:
        return self.moments[key].mean.var(axis=0, ddof=min(1, self.shifts - 1)) / self.shifts
