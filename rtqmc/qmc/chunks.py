"""The fixed pieces of a run. They do not depend on the workers, so neither do the bits of the sums."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import SampleError
from rtqmc.base.threads import one_thread
from rtqmc.qmc.integrand import Integrand, Workload
from rtqmc.qmc.moments import Moments
from rtqmc.qmc.rules import Rule, parameters

_CHUNK_SECONDS = 0.25


class Chunk(NamedTuple):
    """The same range of points under a range of shifts."""

    shifts: range
    points: range

    @property
    def samples(self) -> int:
        """How many samples it holds."""
        return len(self.shifts) * len(self.points)

    def split(self, size: int) -> list["Chunk"]:
        """Pieces of at most `size` samples: several shifts of a short range, or one shift's part of a long one."""
        length = min(size, len(self.points))
        width = size // length
        return [
            Chunk(self.shifts[shift : shift + width], self.points[point : point + length])
            for shift in range(0, len(self.shifts), width)
            for point in range(0, len(self.points), length)
        ]


def chunk_size(workload: Workload) -> int:
    """Samples a chunk: whole batches, enough to outweigh sending the sums."""
    return max(workload.batch, 2 ** int(math.log2(max(1.0, _CHUNK_SECONDS / workload.seconds))))


def absorb(
    sums: dict[str, Moments], groups: int, first: int, held: int, piece: Chunk, moments: dict[str, Moments]
) -> None:
    """Merge the moments of `piece` into `sums`, whose `groups` rows start at the shift `first`."""
    rows = slice(piece.shifts.start - first, piece.shifts.stop - first)
    for key, part in moments.items():
        if key not in sums:
            sums[key] = part.zeros(groups)
        sums[key].absorb(rows, held, part, len(piece.points))


@dataclass(frozen=True)
class ChunkJob:
    """What a worker does with a chunk: make its points, evaluate them batch by batch, and sum."""

    integrand: Integrand
    rule: Rule

    @one_thread()
    def __call__(self, chunk: Chunk) -> dict[str, Moments]:
        """Each quantity's moments, one row a shift."""
        sums: dict[str, Moments] = {}
        for batch in chunk.split(self.integrand.workload.batch):
            y = self.parameters(batch)
            try:
                moments = self.integrand(y, len(batch.shifts))
            except SampleError as error:
                shift, point = divmod(error.index, len(batch.points))
                name = f"point {batch.points[point]} of shift {batch.shifts[shift]}"
                raise named_sample(error, name, y) from None
            held = batch.points.start - chunk.points.start
            absorb(sums, len(chunk.shifts), chunk.shifts.start, held, batch, moments)
        return sums

    def parameters(self, batch: Chunk) -> Floats:
        """The y of a batch, shift after shift."""
        points = [self.rule.points(shift, batch.points.start, batch.points.stop) for shift in batch.shifts]
        return parameters(np.concatenate(points), self.integrand.workload.distribution)


def named_sample(error: SampleError, name: str, y: Floats) -> SampleError:
    """`error`, with its sample named and the first of its parameters shown."""
    shown = ", ".join(f"{value:.6g}" for value in y[error.index, :4]) + (", ..." if y.shape[1] > 4 else "")
    return SampleError(error.cause, error.index, f"the sample at {name} (y = {shown})")
