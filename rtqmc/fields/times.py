"""Lists of times: as they are given, by numbers, dates or a short form, and as the model counts them."""

import re
from calendar import monthrange
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import count, islice, pairwise, takewhile
from typing import Any

import numpy as np

from rtqmc.base.checks import checked_table, number_above, one_of, whole_number
from rtqmc.base.dates import Calendar, Time, as_times, time_text, unit_named
from rtqmc.base.errors import InputError, located

SAME_TIME = 1e-9  # the relative difference below which two times are one, as 3 × 0.1 and 0.3 are
_MOST_TIMES = 100_000
_STEP = re.compile(r"(\d+(?:\.\d+)?)? ?([a-z]+)")
_MONTHS_IN = {"month": 1, "months": 1, "year": 12}
_SYNONYMS = {"start": "from", "first": "from", "stop": "to", "end": "to", "last": "to", "every": "step", "num": "count"}


def checked_times(what: str, times: Any) -> tuple[Time, ...]:
    """One time, or several that rise. Each is a number or a date."""
    is_list = isinstance(times, Sequence) and not isinstance(times, str)
    listed = list(times) if is_list else list(np.atleast_1d(times)) if hasattr(times, "__array__") else [times]
    if not listed:
        raise InputError(f"{what} is empty. Give at least one time, as in {what} = [1, 10].")
    require_rising(checked := as_times(what, listed), lambda _: f"{what} are out of order")
    return tuple(checked)


def require_rising(times: Sequence[Time], place: Callable[[int], str]) -> None:
    """Refuse a time that is not after the one before it. A number and a date can be compared only with a calendar."""
    pair: Any
    for index, pair in enumerate(pairwise(times), 1):
        earlier, later = pair
        if len({(type(each), getattr(each, "tzinfo", None) is None) for each in pair}) > 1:
            continue
        if later <= earlier or (isinstance(later, float) and later - earlier <= SAME_TIME * abs(later)):
            cause = "is given twice" if later >= earlier else f"follows {time_text(earlier)}"
            raise InputError(f"{place(index)}: {time_text(later)} {cause}. Give each time once, rising.")


@dataclass(frozen=True)
class TimeRange:
    """The short form of many times, up to the `last`: by a `step`, or by their `count` and `spacing`."""

    first: Time | None
    last: Time
    step: float | str | None
    count: int | None
    spacing: str

    @classmethod
    def of(cls, table: Any) -> "TimeRange":
        """From a table such as `{"to": 365, "step": 5}`."""
        keys = checked_table(table, ("from", "to", "step", "count", "spacing"), ["to"], _SYNONYMS)
        if ("step" in keys) == ("count" in keys):
            raise InputError("give exactly one of step and count, as in { to = 365, step = 5 }.")
        spacing = one_of("spacing", keys.get("spacing", "even"), ("even", "log"), {"linear": "even"})
        if spacing == "log" and not keys.keys() >= {"from", "count"}:
            raise InputError('spacing = "log" needs from and count, as in { from = 0.01, to = 10, count = 31 }.')
        first, last = (as_times(key, [keys[key]])[0] if key in keys else None for key in ("from", "to"))
        assert last is not None
        if "count" in keys:
            number = whole_number("count", keys["count"], 1 + ("from" in keys), _MOST_TIMES)
            return cls(first, last, None, number, spacing)
        step = keys["step"] if isinstance(keys["step"], str) else number_above("step", keys["step"])
        return cls(first, last, step, None, spacing)

    def numbers(self, calendar: Calendar) -> list[float]:
        """Without a `first`, they begin one step after the start. The `last` is always among them."""
        first, last = calendar.number(self.first or 0.0), calendar.number(self.last)
        if last <= first:
            earliest = "the start" if self.first is None else "from"
            raise InputError(f"to is {time_text(self.last)}, which is not after {earliest}. Give a later time.")
        skipped = int(self.first is None)
        if self.count is not None:
            if self.spacing == "log" and first <= 0:
                raise InputError('spacing = "log" cannot begin at the start. Give from a later time.')
            spaced = np.geomspace if self.spacing == "log" else np.linspace
            times = spaced(first, last, self.count + skipped)[skipped:-1].tolist()
        else:
            steps = map(self._after_steps(first, calendar), count(skipped))
            times = list(islice(takewhile(lambda time: last - time > SAME_TIME * abs(last), steps), _MOST_TIMES))
            if len(times) == _MOST_TIMES:
                raise InputError(f"this makes more than {_MOST_TIMES:,} times. Give a longer step.")
        return [*(float(f"{time:.15g}") for time in times), last]  # so that 3 × 0.1 reads 0.3

    def describe(self) -> dict[str, Any]:
        """The table that `of` takes."""
        keys = {"from": self.first, "to": self.last, "step": self.step, "count": self.count, "spacing": self.spacing}
        return {key: describe_times(value) for key, value in keys.items() if value is not None}

    def _after_steps(self, first: float, calendar: Calendar) -> Callable[[int], float]:
        """Months and years follow the calendar, if there is one."""
        if isinstance(step := self.step, float):
            return lambda steps: first + steps * step
        match = _STEP.fullmatch(str(step).strip().lower())
        size, unit = (float(match[1] or 1), unit_named(match[2]) or match[2]) if match else (0.0, "")
        if size and size.is_integer() and unit in _MONTHS_IN and calendar.start is not None:
            months = int(size) * _MONTHS_IN[unit]
            return lambda steps: calendar.number(_months_later(calendar.date(first), steps * months))
        if not size or not unit_named(unit):
            raise InputError(
                f'step is {step!r}. Give a number, or words such as "6 hours". Whole months need the date of the start.'
            )
        return lambda steps: first + steps * size * (Calendar(None, unit).length / calendar.length)


def _months_later(date: datetime, months: int) -> datetime:
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    if year > datetime.max.year:
        return datetime.max.replace(tzinfo=date.tzinfo)
    return date.replace(year, month + 1, min(date.day, monthrange(year, month + 1)[1]))


def wanted_times(times: Any) -> tuple[Time, ...] | TimeRange:
    """The key `times` of a run or of an output, checked as far as can be done without a calendar."""
    if isinstance(times, Mapping):
        with located("times"):
            return TimeRange.of(times)
    return times if isinstance(times, TimeRange) else checked_times("times", times)


def model_times(times: Sequence[Time] | TimeRange, calendar: Calendar) -> tuple[float, ...]:
    """Checked times, in the model's unit since its start."""
    with located("times"):
        numbers = times.numbers(calendar) if isinstance(times, TimeRange) else list(map(calendar.number, times))
    require_rising(numbers, lambda _: "times are out of order, counted from the start")
    return tuple(numbers)


def begins_at_start(times: Sequence[Time] | TimeRange) -> bool:
    """Whether, as a span of time, they give only its end."""
    return times.first is None if isinstance(times, TimeRange) else len(times) == 1


def span_in_words(times: Sequence[Time] | TimeRange) -> str:
    """Such as "from time 10 to 30"."""
    first, last = (times.first, times.last) if isinstance(times, TimeRange) else (times[0], times[-1])
    first = 0.0 if first is None or begins_at_start(times) else first
    return f"from {'time ' * isinstance(first, float)}{time_text(first)} to {time_text(last)}"


def describe_times(times: Any) -> Any:
    """Checked times, or one of them, as JSON can hold them."""
    if isinstance(times, tuple):
        return list(map(describe_times, times))
    if isinstance(times, TimeRange):
        return times.describe()
    return time_text(times) if isinstance(times, datetime) else times
