"""Data that change in steps over time."""

import reprlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.fields.times import SAME_TIME, checked_times

_TIME_KEYS, _VALUE_KEYS = ("times", "time", "dates", "date"), ("values", "value", "rates", "rate")
SYNONYMS = dict.fromkeys(_TIME_KEYS, "times") | dict.fromkeys(_VALUE_KEYS, "values")
GAP = 1.5  # usual intervals of a record
_FEWEST_EVEN, _NEARLY = 10, 0.11  # months differ by a tenth


@dataclass(frozen=True)
class Signal:
    """A step function, which is 0 until the first of its `times` and takes one of its `levels` after each.

    At the very time of a step it still has the level before, as at the end of a stress period.
    """

    times: tuple[float, ...]
    levels: tuple[float, ...]

    def __call__(self, time: Any) -> Any:
        """At one time or at several."""
        return np.append(0.0, self.levels)[self.steps_before(time)]

    def steps_before(self, time: Any) -> Ints:
        """How many it has taken by then."""
        return np.searchsorted(self.times, np.multiply(time, 1 - SAME_TIME))

    @property
    def jumps(self) -> Floats:
        """The size of each step."""
        return np.diff(self.levels, prepend=0.0)


START = Signal((0.0,), (1.0,))


class Term(NamedTuple):
    """A part of a schedule's change since the start: `factor × data × signal(time)`."""

    factor: float
    data: Any
    signal: Signal


@dataclass(frozen=True)
class Schedule:
    """Data that hold each of their `values` from one of the `times` until the next. A study gives it as a table.

    Args:
        times: When each value starts to hold. The run starts at 0. They may be dates, if the problem has a `start`.
        values: One for each time: a number, an expression or other data.
        before: The value before the first time. By default a pumping rate is 0 then, and all else has its first value.
        scale: Data that multiply all the values, if those are numbers, such as a random factor or a map.

    >>> import rtqmc
    >>> tank = rtqmc.Problem(
    ...     rtqmc.builtin_mesh("interval"),
    ...     rtqmc.Lognormal(quantity="conductivity"),
    ...     dirichlet={},
    ...     source=Schedule([0, 2], [0.5, 0.0]),
    ...     storage=0.1,
    ...     time={"times": [1, 2, 3], "initial": 0.0},
    ... )
    >>> rtqmc.Average("u")(rtqmc.discretize(tank).solve()).round(6).tolist()
    [5.0, 10.0, 10.0]
    """

    times: Sequence[Any]
    values: Sequence[Any]
    before: Any = None
    scale: Any = 1.0

    def __post_init__(self) -> None:
        times, values = checked_times("times", self.times), self.values
        values = list(np.atleast_1d(values)) if hasattr(values, "__array__") else values
        if not isinstance(values, list | tuple) or len(values) != len(times):
            raise InputError(f"values is {reprlib.repr(values)}. Give a list of {len(times)}: one for each time.")
        vars(self).update(times=times, values=tuple(values))

    @property
    def data(self) -> dict[str, Any]:
        """All the data in it, by their keys. Numbers among the values are left out."""
        named = {f"values[{index}]": each for index, each in enumerate(self.values) if not isinstance(each, float)}
        return named | {"scale": self.scale} | ({} if self.before is None else {"before": self.before})

    @property
    def has_only_numbers(self) -> bool:
        """Whether its values are all numbers, once it has been checked."""
        return all(isinstance(value, float | None) for value in (*self.values, self.before))

    def multiplied(self, factor: float) -> "Schedule":
        """One that has only numbers, times another."""
        before = None if self.before is None else factor * self.before
        return replace(self, values=[factor * value for value in self.values], before=before)

    @property
    def start(self) -> tuple[float, Any]:
        """A factor and data, whose product holds until the run starts."""
        return self._split(self._since_start()[1][0])

    def terms(self) -> Iterator[Term]:
        """All numbers among the values make one term, and each other value makes one. Schedules that differ only by a
        factor have equal signals."""
        times, values = self._since_start()
        factors: dict[Any, Floats] = {}
        for index, (factor, data) in enumerate(map(self._split, values)):
            factors.setdefault(data, np.zeros(len(values)))[index] = factor
        for data, own in factors.items():
            if len(steps := np.flatnonzero(np.diff(own))):
                changes = own[steps + 1] - own[0]
                signal = Signal(tuple(times[steps].tolist()), tuple((changes / changes[0]).tolist()))
                yield Term(float(changes[0]), data, signal)

    def extremes(self) -> Iterator[tuple[float, "Schedule"]]:
        """From the start on: its least and its largest number, and each other value. Each comes with the time from
        which it holds, as a schedule that never changes."""
        times, (_, *values) = self._since_start()
        numbers = [value for value in values if isinstance(value, float)]
        others = [value for value in values if not isinstance(value, float)]
        for value in dict.fromkeys([min(numbers), max(numbers), *others] if numbers else others):
            yield float(times[values.index(value)]), Schedule([0.0], [value], scale=self.scale)

    def _since_start(self) -> tuple[Floats, list[Any]]:
        """The times from 0 on, and the values before and after each."""
        past = int(np.searchsorted(self.times, 0.0))
        values = [self.values[0] if self.before is None else self.before, *self.values]
        return np.array(self.times[past:]), values[past:]

    def _split(self, value: Any) -> tuple[float, Any]:
        return (value, self.scale) if isinstance(value, float) else (1.0, value)


def is_schedule_file(data: object) -> bool:
    """Whether `data` is the table of a schedule that names a file."""
    if not isinstance(data, Mapping) or "kind" in data or not isinstance(data.get("file"), str | PathLike):
        return False
    return any(key in data for key in (*_TIME_KEYS, "value", "values"))


def is_schedule_table(data: object) -> bool:
    """Whether `data` is meant as the table of a schedule, as opposed to one by name, which holds no lists."""
    if not isinstance(data, Mapping) or "kind" in data:
        return False
    has_list = any(isinstance(data.get(key), list | tuple) for key in SYNONYMS)
    return has_list or data.keys() >= {"times", "values"} or is_schedule_file(data)


def usual_interval(times: Any, share: float = 0.8) -> float:
    """That of a record, at least this `share` of whose intervals are even; and else 0."""
    if len(intervals := np.diff(times)) < _FEWEST_EVEN:
        return 0.0
    usual = float(np.quantile(intervals, 0.25))
    return usual if np.isclose(intervals, usual, _NEARLY, 0.0).mean() >= share else 0.0
