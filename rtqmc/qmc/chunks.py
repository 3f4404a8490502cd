"""Divides a run into chunks of samples. They do not depend on the workers, so neither do the bits of the sums."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import SampleError
from rtqmc.base.threads import one_thread
from rtqmc.qmc.acceleration.transform import Transform
from rtqmc.qmc.integrand import Integrand, Workload
from rtqmc.qmc.moments import OF_POINTS, PARAMETERS, PRODUCTS, WEIGHT, Moments
from rtqmc.qmc.rules import Rule, parameters

_CHUNK_SECONDS = 0.25

Task = Callable[[Integrand, Rule], Any]


class Chunk(NamedTuple):
    """One range of points, taken under each of a range of shifts."""

    shifts: range
    points: range

    @property
    def samples(self) -> int:
        """How many samples it holds."""
        return len(self.shifts) * len(self.points)

    def numbers(self, shifts: int) -> Ints:
        """The samples' numbers in a run of so many shifts. They stay the same if the run is extended."""
        return np.add.outer(self.shifts, shifts * np.array(self.points)).ravel()

    def split(self, size: int) -> list["Chunk"]:
        """Pieces of at most `size` samples: several shifts of a short range, or one shift's part of a long one."""
        length = min(size, len(self.points))
        width = size // length
        return [
            Chunk(self.shifts[shift : shift + width], self.points[point : point + length])
            for shift in range(0, len(self.shifts), width)
            for point in range(0, len(self.points), length)
        ]


class Kept(NamedTuple):
    """What to bring back of each sample: the quantities with these `keys`, and so many of the first `parameters`."""

    keys: tuple[str, ...] = ()
    parameters: int = 0

    def of(self, moments: dict[str, Moments], y: Floats) -> dict[str, Any]:
        """From a batch's moments. An integrand that moves its points y gives its own weights and parameters."""
        own = {WEIGHT: np.ones(len(y)), PARAMETERS: y[:, : self.parameters].T.copy()}
        kept = own | {key: moments[key].values for key in (*self.keys, *own) if key in moments}
        return kept if self.keys or self.parameters else {}


class Summed(NamedTuple):
    """A chunk's `moments`, one row a shift; and what is kept of its `samples`, with their `WEIGHT` and `PARAMETERS`.

    Markov chains also give the `state` from which the next chunk goes on.
    """

    moments: dict[str, Moments]
    samples: dict[str, Floats]
    state: dict[str, Floats] | None = None


def chunk_size(workload: Workload) -> int:
    """Return the number of samples in a chunk: whole batches, and enough to be worth sending their sums."""
    return max(workload.batch, 2 ** int(math.log2(max(1.0, _CHUNK_SECONDS / workload.seconds))))


def absorb(
    sums: dict[str, Moments], groups: int, first: int, held: int, piece: Chunk, moments: dict[str, Moments]
) -> None:
    """Merge the moments of `piece` into `sums`, whose `groups` rows start at the shift `first`."""
    rows = slice(piece.shifts.start - first, piece.shifts.stop - first)
    sums |= {key: part.zeros(groups) for key, part in moments.items() if key not in sums}
    counts = np.array(held), np.array(len(piece.points))
    weights = counts
    if WEIGHT in moments:
        weights = held * sums[WEIGHT].mean[rows], len(piece.points) * moments[WEIGHT].mean
    for key, part in moments.items():
        before, added = counts if key.startswith(OF_POINTS) else weights
        sums[key].absorb(rows, before, part, added)


@dataclass(frozen=True)
class Job:
    """The integrand and its rule. They are sent to each worker once, and every task is then called with them."""

    integrand: Integrand
    rule: Rule

    @one_thread()
    def __call__(self, task: Task) -> Any:
        """Do a task."""
        return task(self.integrand, self.rule)


def sum_chunk(chunk: Chunk, transform: Transform | None, kept: Kept, integrand: Integrand, rule: Rule) -> Summed:
    """Make a chunk's points, and evaluate them batch by batch."""
    sums: dict[str, Moments] = {}
    samples: list[dict[str, Any]] = []
    for batch in chunk.split(integrand.workload.batch):
        points = [rule.points(shift, batch.points.start, batch.points.stop) for shift in batch.shifts]
        y, groups = parameters(np.concatenate(points), integrand.workload.distribution), len(batch.shifts)
        weights, of_points = None, {}
        if transform is not None:
            y, weights, products = transform(y, groups)
            of_points[PRODUCTS] = Moments(products)
        if weights is not None:
            of_points[WEIGHT] = Moments(weights.reshape(groups, -1).mean(axis=1), values=weights)
        try:
            moments = integrand(y, groups, weights) | of_points
        except SampleError as error:
            shift, point = divmod(error.index, len(batch.points))
            if weights is not None:
                error.cause += " Acceleration samples far out; accelerate = false does not."
            raise named_sample(error, f"point {batch.points[point]} of shift {batch.shifts[shift]}", y) from None
        absorb(sums, len(chunk.shifts), chunk.shifts.start, batch.points.start - chunk.points.start, batch, moments)
        samples.append(kept.of(moments, y))
    return Summed(sums, {key: np.concatenate([batch[key] for batch in samples], axis=-1) for key in samples[0]})


def named_sample(error: SampleError, name: str, y: Floats) -> SampleError:
    """`error`, with its sample named and the first of its parameters shown."""
    shown = ", ".join(f"{value:.6g}" for value in y[error.index, :4]) + (", ..." if y.shape[1] > 4 else "")
    return SampleError(error.cause, error.index, f"the sample at {name} (y = {shown})", error.y)
