"""Dates as people write them, and the calendar that turns them into a model's times."""

import contextlib
import math
import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from typing import Any

import numpy as np

from rtqmc.base.checks import one_of, spelled_as, unknown
from rtqmc.base.errors import InputError

Time = float | datetime
"""A time as it is given: a number in the model's unit since the start, or a date."""

_SECONDS = {"second": 1, "minute": 60, "hour": 3_600, "day": 86_400, "week": 604_800, "year": 31_557_600}
_SHORT = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day", "wk": "week"}
_UNITS = {unit + end: unit for unit in _SECONDS for end in ("", "s")} | _SHORT | dict.fromkeys(("a", "y", "yr"), "year")
_MONTHS = "january february march april may june july august september october november december"
_ORDERS = ("dmy", "mdy", "ymd")
_DATE = re.compile(
    r"(?P<date>(?:\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[-./, ]+(?:\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?){1,2}?)"
    r"(?:(?:t|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>z|utc|[-+]\d\d(?::?\d\d)?)?)?"
)


def unit_named(label: object) -> str | None:
    """The unit of time that a label such as "d" or "hours" plainly names."""
    return _UNITS.get(spelled_as(label, _UNITS) or "")


@dataclass(frozen=True)
class Calendar:
    """The date of a model's time 0 and its unit of time, as far as they are known. A year has 365.25 days."""

    start: datetime | None = None
    unit: str | None = None

    @classmethod
    def of(cls, start: Any, unit: Any) -> "Calendar":
        """From the keys of `[time]`."""
        if unit is not None and unit_named(unit) is None:
            raise unknown("unit", unit, _SECONDS)
        if start is None:
            return cls(None, unit_named(unit))
        if not isinstance(first := as_times("start", [start])[0], datetime):
            raise InputError(f"start is {start!r}. Give the date of time 0, such as 2020-01-31, or leave it out.")
        if unit is None:
            raise InputError('start needs the unit of time that the conductivity and the rates have. Add unit = "day".')
        return cls(first, unit_named(unit))

    def number(self, time: Time) -> float:
        """The model's time."""
        if not isinstance(time, datetime):
            return time
        if self.start is None:
            raise InputError(
                f"{time_text(time)} is a date. Under [time], give the date of time 0 and the unit of time, as in start "
                f'= {time.date()} and unit = "day".'
            )
        if (time.tzinfo is None) != (self.start.tzinfo is None):
            raise InputError(
                f"only one of {time_text(time)} and the start, {time_text(self.start)}, has a time zone. Give both "
                "with one, or neither."
            )
        return (time - self.start) / self.length

    def date(self, time: float) -> datetime:
        """That of a model's time, to the second."""
        assert self.start is not None
        try:
            return self.start + timedelta(seconds=round(time * self.length.total_seconds()))
        except OverflowError:
            raise InputError(f"{time:g} {self.unit}s from the start is off the calendar. Check the unit.") from None

    def label(self, time: float) -> str:
        """A model's time, with its date if it has one."""
        if self.start is not None:
            with contextlib.suppress(InputError):
                return f"{time:.10g} ({time_text(self.date(time))})"
        return f"{time:.10g}"

    @property
    def length(self) -> timedelta:
        """That of the unit."""
        if self.unit is None:
            raise InputError('this needs the model\'s unit of time. Give it under [time], as in unit = "day".')
        return timedelta(seconds=_SECONDS[self.unit])

    def describe(self) -> dict[str, str]:
        """The keys that `of` takes, if there is a start."""
        return {} if self.start is None else {"start": time_text(self.start), "unit": str(self.unit)}


def time_text(time: Time) -> str:
    """A number, or a date in the ISO form, which has no clock time at midnight."""
    if not isinstance(time, datetime):
        return f"{time:.10g}"
    return re.sub(r" 00:00:00$", "", time.isoformat(" "))


def as_times(what: str, given: Sequence[Any]) -> list[Time]:
    """Numbers as floats; and dates of Python, of NumPy or in text as `datetime`."""
    texts = [each for each in given if isinstance(each, str)]
    dates = iter(parse_dates(texts, lambda _: what, None, "Write the year first, as in 2020-01-31."))
    return [next(dates) if isinstance(each, str) else _as_time(what, each) for each in given]


def _as_time(what: str, given: Any) -> Time:
    value = given.astype("datetime64[us]").item() if isinstance(given, np.datetime64) else given
    with contextlib.suppress(OverflowError, ValueError, TypeError):  # as from a missing date of pandas
        if isinstance(value, datetime):
            # With a fixed offset, a difference is the time that has passed, across a change to summer time too.
            zone = None if (offset := value.utcoffset()) is None else timezone(offset)
            return datetime.combine(value.date(), value.time(), zone)
        if isinstance(value, date):
            return datetime(value.year, value.month, value.day)
        if isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64) and math.isfinite(value):
            return float(value)
    raise InputError(f"{what} has {given!r}. Give a finite number, or a date such as 2020-01-31.")


def is_date(text: str) -> bool:
    """Whether a field looks like a date, in any convention."""
    if not (match := _DATE.fullmatch(text.lower())):
        return False
    parts = _parts(match)
    if any(part.isalpha() and not _month(part) for part in parts):
        return False
    if len(parts) == 2:  # a month, and not a decimal number
        return 4 in map(len, parts) and not re.fullmatch(r"\d+[., ]+\d+", match["date"])
    return "," not in match["date"] or not all(map(str.isdigit, parts))


def parse_dates(texts: Sequence[str], place: Callable[[int], str], order: Any, remedy: str) -> list[datetime]:
    """The dates of one column, whose rows `place` names.

    Unless the `order` of day, month and year is given, it is the only one that makes a date of every row.
    """
    orders = _ORDERS if order is None else (one_of("date_order", order, _ORDERS),)
    readings: dict[str, list[datetime]] = {each: [] for each in orders}
    for row, text in enumerate(" ".join(text.split()) for text in texts):
        if not is_date(text) or not (match := _DATE.fullmatch(text.lower())):
            cause = f"{text[:40]!r} is not a date" if text else "a date is missing"
            raise InputError(f"{place(row)}: {cause}. Give plain numbers, or dates such as 2020-01-31 12:00.")
        if order is None and not any(len(part) == 4 and part.isdigit() for part in _parts(match)):
            raise InputError(f"{place(row)}: it is not plain which part of {text!r} is the year. {remedy}")
        dates = {each: _read(match, each) for each in orders}
        if not any(dates[each] for each in readings):
            how = " in the order of day and month that the rows above have" * any(dates.values())
            how = how if order is None else f" with date_order = {order!r}"
            raise InputError(f"{place(row)}: {text!r} is no date of the calendar{how}. Correct it.")
        readings = {each: earlier for each, earlier in readings.items() if dates[each]}
        for each, earlier in readings.items():
            earlier.append(dates[each])  # type: ignore[arg-type]
    for row, (first, *others) in enumerate(zip(*readings.values(), strict=True)):
        if other := next((each for each in others if each != first), None):
            raise InputError(
                f"{place(row)}: {texts[row]!r} may be {first.day} {first:%B} or {other.day} {other:%B}. {remedy}"
            )
    return next(iter(readings.values()))


def _parts(match: re.Match[str]) -> list[str]:
    return re.findall(r"\d+|[a-z]{3,}", match["date"])


def _month(word: str) -> int:
    return next((number for number, name in enumerate(_MONTHS.split(), 1) if name.startswith(word)), 0)


def _read(match: re.Match[str], order: str) -> datetime | None:
    """The date, if it is one in this order. A year in front or a month's name settles the order by itself."""
    parts = _parts(match)
    if len(parts) == 2:  # a month starts on its first day
        parts = [*sorted(parts, key=lambda part: len(part) != 4 or part.isalpha()), "1"]
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha() and len(parts[2]) == 4:
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if len(year) not in (2, 4) or len(day) > 2 or max(minute, second) >= 60:
        return None
    if (hour, minute, second) > ((12, 60, 0) if match["half"] else (24, 0, 0)):
        return None
    hour = hour % 12 + 12 * (match["half"] == "p") if match["half"] else hour
    try:
        zone = match["zone"] and datetime.fromisoformat(f"2000-01-01T00:00{match['zone'].replace('utc', 'z').upper()}")
        full_year = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
        midnight = datetime(full_year, _month(month) or int(month), int(day), tzinfo=zone.tzinfo if zone else None)
        return midnight + timedelta(hours=hour, minutes=minute, seconds=second)
    except (ValueError, OverflowError):
        return None
