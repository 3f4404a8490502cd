"""The integrand's values at chosen points, as one row of numbers each."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.qmc.acceleration.transform import Transform
from rtqmc.qmc.chunks import Task
from rtqmc.qmc.integrand import Integrand, Workload
from rtqmc.qmc.moments import Moments
from rtqmc.qmc.rules import Rule, fixed_samples

ROUNDING = 1e-9  # of an output's size: a smaller change may be the solver's noise
NOISE_EVALUATIONS = 10
_TINY_STEP, _LEAST_NOISE, _NOISE_MARGIN = 1e-5, 1e-13, 100

Spread = Callable[[Sequence[Task], int], Iterator[dict[str, Moments]]]
"""Has the workers do these tasks, which take so many samples in all, and yields what they return, in order."""


class PilotError(Exception):
    """The integrand has no value at a probe. It may still have one at every sample, as 1 / y does."""


class OutputColumns:
    """Lays the quantities side by side, and knows which columns are one output: a whole field, or else one number."""

    def __init__(self, moments: Mapping[str, Moments], watched: Collection[str]) -> None:
        self.shapes = {key: part.mean.shape[1:] for key, part in moments.items()}
        self.spans, self.count, starts, is_watched = dict[str, slice](), 0, list[int](), list[bool]()
        for key, part in moments.items():
            self.spans[key] = span = slice(self.count, self.count + part.mean[0].size)
            firsts = range(span.start, span.stop)[: 1 if part.squares is None else None]
            starts += firsts
            is_watched += [key in watched] * len(firsts)
            self.count = span.stop
        self.starts, self.is_watched = np.array(starts, dtype=int), np.array(is_watched, dtype=bool)
        self.sizes = np.diff(self.starts, append=self.count)

    @property
    def is_one_number(self) -> bool:
        """Whether just one number is watched."""
        return bool(self.sizes[self.is_watched].sum() == 1)

    def joined(self, quantities: Mapping[str, Floats]) -> Floats:
        """Arrays with the same first axis, as rows."""
        return np.hstack([quantities[key].reshape(len(quantities[key]), -1) for key in self.shapes])

    def split(self, rows: Floats) -> dict[str, Floats]:
        """The inverse of `joined`."""
        return {key: rows[:, span].reshape(len(rows), *self.shapes[key]) for key, span in self.spans.items()}

    def products(self, first: Floats, second: Floats) -> Floats:
        """Each output's inner product, along the last axis."""
        return np.add.reduceat(first * second, self.starts, axis=-1)

    def norms(self, rows: Floats) -> Floats:
        """Each output's norm, along the last axis."""
        return np.sqrt(self.products(rows, rows))


class Pilot:
    """The integrand as a `transform` sees it, less its value at the `centre`. The transform's widths are left aside.

    If the integrand raises a `refusal`, they raise `PilotError`.
    """

    def __init__(
        self,
        spread: Spread,
        workload: Workload,
        watched: Collection[str],
        transform: Transform,
        refusal: type[Exception],
    ) -> None:
        self.workload, self.transform, self.count = workload, transform, 0
        self._spread, self._refusal = spread, refusal
        (moments,) = self._evaluated(np.zeros((1, workload.dimension)))
        self.columns = OutputColumns(moments, watched)
        self.centre = self._rows(moments)[0]

    def __call__(self, points: Floats) -> Floats:
        """The weighted departures from the centre, a row for each of the points (n, s)."""
        rows = np.empty((len(points), self.columns.count))
        for index, moments in enumerate(self._evaluated(points)):
            rows[index * self.workload.batch : (index + 1) * self.workload.batch] = self._rows(moments) - self.centre
        rows *= self.transform.tilt(points)[:, None]
        return rows

    @cached_property
    def nearby(self) -> Floats:
        """The departures at even, tiny steps along a line through the centre. They do not add to the `count`."""
        steps = _TINY_STEP * (np.arange(NOISE_EVALUATIONS) - (NOISE_EVALUATIONS - 1) / 2)
        rows = self(self.points(steps[:, None] * fixed_samples(1, len(self.transform.places), "normal")))
        self.count -= NOISE_EVALUATIONS
        return rows

    @property
    def noise(self) -> Floats:
        """For each output, a size that its rounding stays well below, also if it is a sum of cancelling terms.

        Over tiny steps a third difference is all rounding.
        """
        jitter = self.columns.norms(np.diff(self.nearby, 3, axis=0)).max(axis=0)
        return _LEAST_NOISE * self.columns.norms(self.centre) + _NOISE_MARGIN * jitter

    def points(self, leading: Floats) -> Floats:
        """Points that have these values (n, m) in the first m of the transform's places, and 0 elsewhere."""
        points = np.zeros((len(leading), self.workload.dimension))
        points[:, self.transform.places[: leading.shape[1]]] = leading
        return points

    def parts(self, points: Floats) -> tuple[Floats, Floats]:
        """The odd and the even part of the departures at these points."""
        ahead, behind = np.split(self(np.vstack([points, -points])), 2)
        return (ahead - behind) / 2, (ahead + behind) / 2

    def _rows(self, moments: Mapping[str, Moments]) -> Floats:
        return self.columns.joined({key: part.mean for key, part in moments.items()})

    def _evaluated(self, points: Floats) -> Iterator[dict[str, Moments]]:
        y, size = self.transform.moved(points), self.workload.batch
        self.count += len(y)
        tasks = [partial(_each_sample, y[start : start + size], self._refusal) for start in range(0, len(y), size)]
        for moments in self._spread(tasks, len(y)):
            if not moments:
                raise PilotError
            yield moments


def _each_sample(y: Floats, refusal: type[Exception], integrand: Integrand, _: Rule) -> dict[str, Moments]:
    """The moments of each row of y alone; or nothing, if the integrand refuses one."""
    try:
        with np.errstate(all="ignore"):
            moments = integrand(y, len(y), is_probe=True)
    except MemoryError:
        raise
    except refusal:
        return {}
    # Of the squares, only whether a quantity has them is of use.
    return {key: Moments(part.mean, None if part.squares is None else np.empty(0)) for key, part in moments.items()}
