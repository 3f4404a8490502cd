"""The running sums of one integrand, and the statistics that follow from them."""

from dataclasses import dataclass, field

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.qmc.chunks import Chunk, absorb
from rtqmc.qmc.moments import Moments


@dataclass(frozen=True)
class Statistics:
    """One quantity's mean, the variance of that mean and of a sample, all of one shape, and the error history."""

    mean: Floats
    squared_errors: Floats | None  # a sparse grid has only an indicator
    variance: Floats | None
    history: tuple[tuple[int, float], ...]
    replicates: Floats | None = None  # each shift's own mean, along a first axis

    @property
    def error(self) -> float:
        """The root-mean-square error of the mean, in the Euclidean norm."""
        return self.history[-1][1]

    @property
    def is_constant(self) -> bool:
        """Whether all samples had one value."""
        return self.variance is not None and not self.variance.any()


@dataclass
class Tally:
    """Sums by shift. `points` a shift are complete, and so are `chunks` chunks of the doubling after that."""

    shifts: int
    chunk_size: int
    points: int = 0
    chunks: int = 0
    samples: int = 0
    seconds: float = 0.0
    sums: dict[str, Moments] = field(default_factory=dict)
    errors: dict[str, list[float]] = field(default_factory=dict)  # at 1, 2, 4, ... points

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
            absorb(self.sums, self.shifts, 0, chunk.points.start, chunk, moments)
            self.samples += chunk.samples
            self.chunks += 1
            if self.samples == self.shifts * self.begun:
                self.points, self.chunks = self.begun, 0
                for key, sums in self.sums.items():
                    error = float(np.sqrt(self._squared_errors(key).sum()))
                    if not np.isfinite(error + (0 if sums.squares is None else sums.squares.sum())):
                        raise InputError(f"the sums of {key!r} overflow double precision. Choose larger units.")
                    self.errors.setdefault(key, []).append(error)

    def statistics(self, key: str) -> Statistics:
        """The statistics of one quantity, between doublings."""
        sums, squared_errors = self.sums[key], self._squared_errors(key)
        variance = None
        if sums.squares is not None:
            # The spread about the estimated mean falls short of the variance by just that mean's own variance.
            between_shifts = squared_errors * (self.shifts - 1)
            variance = sums.squares.mean(axis=0) / self.points + between_shifts + squared_errors
        history = tuple((2**index, error) for index, error in enumerate(self.errors[key]))
        return Statistics(sums.mean.mean(axis=0), squared_errors, variance, history, sums.mean)

    def _squared_errors(self, key: str) -> Floats:
        return self.sums[key].mean.var(axis=0, ddof=1) / self.shifts
