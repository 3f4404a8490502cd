"""The flow of a batch over time, and what can be read from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.threads import one_thread
from rtqmc.discrete.discretization import Coefficients, Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.fields.inputs import InputValues
from rtqmc.fields.times import SAME_TIME
from rtqmc.solvers.batch import Batch

EXTREMES = {"max": np.maximum, "min": np.minimum}
OVER_TIME = (*EXTREMES, "mean", "integral")
_FEWEST_INSTANTS, _DECADES = 3, (2.0, 12.0)  # in a period, and the least and the most that they span
_OF_CROSSING = 0.1  # the first instant after a change, over the least time in which that crosses a cell
_AT_ONCE = 1e-6  # the same for a step so short that the heads are still the initial ones


@dataclass(frozen=True, eq=False)
class Reading:
    """A `measure` of the flow, or of the part that is due to some `wells`, at each of the `times`.

    With `over`, it is instead one of `OVER_TIME`, over all the time from the first of them to the last.
    """

    measure: Callable[[Batch], Any]
    times: tuple[float, ...]
    over: str | None = None
    wells: tuple[str, ...] = ()
    is_linear: bool = False  # in the solution and its loads

    def __call__(self, history: History) -> Floats:
        """The values, with a first axis of times unless they are taken `over` time."""
        return np.asarray(history.read([self])[0])

    def instants(self, discretization: Discretization, per_decade: int, most: int) -> Floats:
        """Its times, and with `over` those that resolve the flow between them.

        A flow is quickest just after its data change, so their spacing grows geometrically from each change. An extreme
        may come as soon as the mesh can show one. About the `most` are added in all, but a few to every period.
        """
        times, changes = np.array(self.times), discretization.problem.change_times
        if self.over is None:
            return times
        ends = distinct(np.append(changes[changes < times[-1]], times[-1]))
        ends, found = ends[np.searchsorted(ends, times[0], "right") - 1 :], [times, ends]
        first_lag, allowed = lags(times, changes).min(), max(_FEWEST_INSTANTS, most // len(ends))
        if self.over in EXTREMES or not self.is_linear:
            first_lag = min(first_lag, _OF_CROSSING * discretization.crossing_time)
        for start, stop in pairwise(ends):
            decades = float(np.clip(np.log10((stop - start) / first_lag), *_DECADES))
            count = min(allowed, int(np.ceil(per_decade * decades)))
            # Too few for that many decades are better spent on the last ones.
            found.append(start + (stop - start) * np.logspace(-min(decades, count / 2), 0, count, endpoint=False))
        return (instants := distinct(np.concatenate(found)))[instants >= times[0] * (1 - SAME_TIME)]


def distinct(times: Floats) -> Floats:
    """Sorted, with only the first of those that differ by rounding."""
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > SAME_TIME * times]


def lags(times: Floats, changes: Floats) -> Floats:
    """How long after the last of the `changes` each time is, if it is after any."""
    places = np.searchsorted(changes, times * (1 - SAME_TIME))
    return times[places > 0] - changes[places[places > 0] - 1]


class History(ABC):
    """The flow of the samples y (B, s) from time 0 on. Nothing is solved until it is `read`.

    Each pass through time keeps only what was asked for, so all that is wanted should be read together.
    Its relative `errors` from time, the `solves` that each sample took, and the wells' mean `shortfalls` (wells, B)
    are those of the passes so far. So are the `counts` of any steps, from one time to another. Where `fixed_counts`
    are given, those are taken with no control of the error, which makes the flow a smooth function of y.
    """

    def __init__(self, discretization: Discretization, coefficients: Coefficients) -> None:
        assert discretization.problem.time is not None
        self.discretization, self.coefficients, self.y = discretization, coefficients, coefficients.y
        self.time, self.inputs = discretization.problem.time, discretization.problem.random.at(self.y)
        self.errors, self.solves = np.zeros(len(self.y)), np.zeros(len(self.y), dtype=int)
        self.shortfalls = np.zeros((len(discretization.problem.wells), len(self.y)))
        self.counts: dict[tuple[float, float], int] = {}
        self.fixed_counts: Mapping[tuple[float, float], int] = {}
        self._found: dict[Reading, Any] = {}

    @one_thread()
    def read(self, readings: Sequence[Reading]) -> list[Any]:
        """For each reading, what its measure gives at each time, or one array if it is taken over time."""
        if new := [reading for reading in dict.fromkeys(readings) if reading not in self._found]:
            self._found.update(zip(new, self._pass(new), strict=True))
        return [self._found[reading] for reading in readings]

    @abstractmethod
    def _pass(self, readings: Sequence[Reading]) -> list[Any]:
        """Go through time once."""

    @property
    def rate_at_start(self) -> float:
        """That of the storage, in the problem whose solution is the flow at time 0."""
        return 0.0 if self.time.initial is None else 1 / (_AT_ONCE * self.discretization.crossing_time)

    def loads_at_start(self, inputs: InputValues) -> Loads:
        """That problem's. With given initial heads, no well has started yet."""
        table, wells = self.discretization.load_table, tuple(self.discretization.problem.wells)
        if self.time.initial is None:
            return table.at(inputs)
        return table.with_stored(table.without(wells, table.at(inputs)), table.initial(inputs))

    def _at_the_start(self) -> tuple[Coefficients, Loads]:
        coefficients = self.discretization.with_storage(self.coefficients, self.rate_at_start)
        return coefficients, self.loads_at_start(self.inputs)
