"""Schedules from the columns of a table."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import checked_table, one_of, spelled_as
from rtqmc.base.dates import Time, time_text
from rtqmc.base.errors import InputError, located, warn
from rtqmc.base.spreadsheets import NamedColumns, Row
from rtqmc.base.text import read_text
from rtqmc.fields.schedule import GAP, Schedule, usual_interval
from rtqmc.fields.times import require_rising

_KEYS = ("file", "time", "value", "before", "scale", "decimal", "date_order", "gaps")
_SYNONYMS = dict.fromkeys(("times", "date", "dates"), "time") | dict.fromkeys(("values", "column", "rate"), "value")
_MOST_ROWS, _EVEN_WITHOUT_ZEROS = 1_000_000, 0.3
_NO_DATA = re.compile(r"-9{3,}(\.9+)?")


def read_schedule(table: Any) -> Schedule:
    """That of a table such as `{"file": "rain.csv", "time": "Day", "value": "Recharge"}`."""
    return _read(checked_table(table, _KEYS, _KEYS[:3], _SYNONYMS), [""])[""]


def read_rates(table: Any, wells: Sequence[str], are_all: bool) -> dict[str, Schedule]:
    """A schedule for each of the `wells`, which may be all that the file should have.

    With no `value`, each has the column of its name. With a column `name`, each has the rows that name it.
    """
    keys = checked_table(table, (*_KEYS, "name"), _KEYS[: 2 + ("name" in table)], _SYNONYMS | {"well": "name"})
    return _read(keys, wells, are_all)


def _read(keys: Mapping[str, Any], names: Sequence[str], are_all: bool = False) -> dict[str, Schedule]:
    when = list(keys["time"]) if isinstance(keys["time"], list | tuple) else [keys["time"]]
    headings = {name: keys.get("value", name) for name in names}
    columns = list(dict.fromkeys(headings.values()))
    if not 0 < len(when) < 3 or not all(isinstance(each, str) for each in (*when, *columns, keys.get("name", ""))):
        raise InputError('with a file, give columns by their headings in quotes, as in time = "Day".')
    allows_gaps = one_of("gaps", keys.get("gaps", "refuse"), ("refuse", "hold")) == "hold"
    text, file = read_text(keys["file"]), Path(keys["file"]).name
    with located(file):
        table = NamedColumns(text, [*when, *columns], keys.get("decimal"))
        rows, aside = table.rows_in_time(when, columns, _MOST_ROWS)
        if not rows:
            raise InputError("it has no rows of data. Give a row for each time.")
        if aside:
            warn(f"{file}: line(s) {', '.join(map(str, aside))} were left out, as comments or summaries.")
        times, values = table.times(when, rows, keys.get("date_order")), table.numbers(columns, rows)
        places = {name: list(range(len(rows))) for name in names[:1]}
        if "name" in keys:
            places = _rows_by_name(table.texts(keys["name"], rows), names, are_all, file)
        for own in places.values():
            _check_times([times[place] for place in own], [rows[place] for place in own], values[:, own], allows_gaps)
        schedules, before, scale = {}, keys.get("before"), keys.get("scale", 1.0)
        for name, heading in headings.items():
            own = places.get(name, places[names[0]])
            numbers = values[columns.index(heading), own]
            _check_values(numbers, [rows[place] for place in own])
            schedules[name] = Schedule([times[place] for place in own], numbers.tolist(), before, scale)
    return schedules


def _rows_by_name(labels: Sequence[str], names: Sequence[str], are_all: bool, file: str) -> dict[str, list[int]]:
    owners = {label: spelled_as(label, names) for label in labels}
    if "" in owners:
        raise InputError("a row has no name. Give the well's name in each of its rows.")
    places: dict[str, list[int]] = {name: [] for name in names}
    for place, label in enumerate(labels):
        places.get(owners[label] or "", []).append(place)
    for name in (name for name, own in places.items() if not own):
        raise InputError(f"no row is for the well {name!r}. Give it one, with the rate 0 if it does not pump.")
    if are_all and (others := [repr(label) for label, owner in owners.items() if owner is None]):
        warn(f"{file} has rates for {', '.join(others[:5])}, and there is no such well. They were left out.")
    return places


def _check_times(times: Sequence[Time], rows: Sequence[Row], values: Floats, allows_gaps: bool) -> None:
    require_rising(times, lambda index: f"line {rows[index].line}")
    first: Any = times[0]
    elapsed = np.array([(time - first).total_seconds() if isinstance(time, datetime) else time for time in times])
    # A table with no zeros may list only the days of rain, and then has many gaps.
    usual = usual_interval(elapsed, _EVEN_WITHOUT_ZEROS) if values.all() else usual_interval(elapsed)
    if usual and not allows_gaps:
        for index in np.flatnonzero(np.diff(elapsed) > GAP * usual).tolist():
            raise InputError(
                f"line {rows[index + 1].line}: the times are at even intervals, but for a gap between "
                f'{time_text(times[index])} and {time_text(times[index + 1])}. Add the rows, or say gaps = "hold" if '
                "the value before a gap holds throughout it."
            )


def _check_values(values: Floats, rows: Sequence[Row]) -> None:
    for index in np.flatnonzero(~np.isfinite(values) | (values <= -999)).tolist():
        if not np.isfinite(value := values[index]) or _NO_DATA.fullmatch(f"{value:.10g}"):
            raise InputError(f"line {rows[index].line}: {value:.10g} marks a missing value. Give a number.")
