"""Data given as a number, an expression, a function or an array, for the whole mesh or region by region."""

import contextlib
import hashlib
import json
import math
import numbers
import reprlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.checks import build, checked_table, spelled_as
from rtqmc.base.dates import Calendar
from rtqmc.base.errors import InputError, located
from rtqmc.expressions import parse
from rtqmc.fields.gridded import CellValues, Gridded
from rtqmc.fields.line_values import LineValues
from rtqmc.fields.raster import Raster
from rtqmc.fields.schedule import SYNONYMS, Schedule, is_schedule_file, is_schedule_table
from rtqmc.fields.schedule_files import read_schedule
from rtqmc.fields.times import describe_times, model_times
from rtqmc.mesh import Mesh
from rtqmc.mesh.frame import point_text

Data = float | str | Callable[[Floats], ArrayLike] | Gridded | Schedule
RegionData = Data | Mapping[str, Data]
GRIDDED: dict[str, Any] = {"raster": Raster, "cells": CellValues, "line": LineValues}
_MOST_DESCRIBED = 24  # of a schedule's values


def is_gridded_table(data: object) -> bool:
    """Whether `data` is the table of gridded data, as opposed to one by region."""
    if not isinstance(data, Mapping):
        return False
    if not isinstance(data.get("kind"), str):
        return str(data.get("file")).lower().endswith((".asc", ".tif", ".tiff", ".txt", ".csv", ".npy"))
    return bool(spelled_as(data["kind"], GRIDDED) or {"file", "name", "values"} & set(data))


def check_data(what: str, data: object, by_name: bool = False, in_time: bool = False) -> Any:
    """Check that `data` is `Data`, and return it with numbers as floats.

    With `by_name`, a table of data by name is accepted too, and is copied. With `in_time`, so is a schedule.
    """
    if isinstance(data, Schedule) or is_schedule_table(data):
        if not in_time:
            raise InputError(f"{what} cannot change in time. Only sources, heads, levels, fluxes and rates can.")
        return _check_schedule(what, data)
    if is_gridded_table(data) or (isinstance(data, np.ndarray) and data.ndim):
        with located(what):
            return CellValues(data) if isinstance(data, np.ndarray) else build(GRIDDED, data)
    if by_name and isinstance(data, Mapping):
        for name in data:
            if not isinstance(name, str):
                raise InputError(f"{what} has the key {name!r}. Give each name as text.")
        return {name: check_data(f"{what}.{name}", value, in_time=in_time) for name, value in data.items()}
    if isinstance(data, np.ndarray | np.generic) and data.ndim == 0:
        data = data.item()
    if isinstance(data, str):
        if data.lower().endswith((".asc", ".tif", ".tiff")):
            raise InputError(f'{what} is the name of a file. Give it as {{ kind = "raster", file = {data!r} }}.')
        with located(what):
            expression = parse(data, free=True)
        if not (expression.coordinates or expression.inputs) and not np.isfinite(value := expression({})):
            raise InputError(f"{what} is {reprlib.repr(data)}, which comes to {value}. Give a finite value.")
        return data
    if callable(data) or isinstance(data, Gridded):
        return data
    if isinstance(data, numbers.Real) and not isinstance(data, bool):
        with contextlib.suppress(OverflowError):
            if math.isfinite(data):
                return float(data)
    table = ", or a table of these by name" if by_name else ""
    raise InputError(
        f"{what} is {reprlib.repr(data)}. Give a finite number, an expression, a function of x or gridded data{table}."
    )


def _check_schedule(what: str, data: Any) -> Schedule:
    with located(what):
        if is_schedule_file(data):
            data = read_schedule(data)
        elif not isinstance(data, Schedule):
            keys = "times", "values", "before", "scale"
            data = Schedule(**checked_table(data, keys, keys[:2], SYNONYMS))
        schedule = _each_in(data, check_data)
        if schedule.scale != 1 and not schedule.has_only_numbers:
            raise InputError("scale multiplies values that are numbers. Leave it out, or move all expressions into it.")
    return schedule


def _each_in(schedule: Schedule, change: Callable[[str, Any], Any]) -> Schedule:
    """The schedule with all its data changed. The function takes their key too."""
    values = [change(f"values[{index}]", value) for index, value in enumerate(schedule.values)]
    before = None if schedule.before is None else change("before", schedule.before)
    return replace(schedule, values=values, before=before, scale=change("scale", schedule.scale))


def on_calendar(calendar: Calendar | None, what: str, data: Any) -> Any:
    """Checked `data`, whose schedules have the model's times in place of dates. A steady problem has no calendar."""
    if isinstance(data, Mapping):
        return {name: on_calendar(calendar, f"{what}.{name}", value) for name, value in data.items()}
    if not isinstance(data, Schedule):
        return data
    if calendar is None:
        raise InputError(f"{what} is a schedule, and the problem has no [time]. Add that, or give one value.")
    with located(what):
        return replace(data, times=model_times(data.times, calendar))


def describe(data: RegionData) -> Any:
    """`data` as JSON can hold it. A long schedule is a count and a digest, with its first and last time."""
    if isinstance(data, Schedule):
        table: dict[str, Any] = {"times": describe_times(data.times), "values": list(map(describe, data.values))}
        if len(data.times) > _MOST_DESCRIBED:
            digest = hashlib.sha256(json.dumps(table, sort_keys=True).encode()).hexdigest()[:16]
            table = {"count": len(data.times), "from": table["times"][0], "to": table["times"][-1], "digest": digest}
        table |= {} if data.before is None else {"before": describe(data.before)}
        return table | ({} if data.scale == 1 else {"scale": describe(data.scale)})
    if isinstance(data, Mapping):
        return {name: describe(value) for name, value in data.items()}
    if isinstance(data, str):
        return data
    if isinstance(data, Gridded):
        return data.describe()
    return "<function>" if callable(data) else float(data)


def entries(data: RegionData) -> list[Data]:
    """The data of each region, or the one for the whole mesh. For a schedule, all the data in it."""
    data = data.data if isinstance(data, Schedule) else data
    return [part for value in data.values() for part in entries(value)] if isinstance(data, Mapping) else [data]


def schedules_in(what: str, data: Any) -> Iterator[tuple[str, Schedule]]:
    """Those in data that have the key `what`, with their own keys."""
    if isinstance(data, Schedule):
        yield what, data
    elif isinstance(data, Mapping):
        for name, value in data.items():
            yield from schedules_in(f"{what}.{name}", value)


def extremes(data: Any) -> list[tuple[float | None, Any]]:
    """For checks that see one time alone: the data as they start, and then at each extreme of a schedule in them.

    Each comes with the time from which it holds, which for the first is None.
    """
    later: list[tuple[float | None, Any]] = list(data.extremes()) if isinstance(data, Schedule) else []
    for name, value in data.items() if isinstance(data, Mapping) else ():
        later += [(time, {**data, name: part}) for time, part in extremes(value)[1:]]
    return [(None, data), *later]


def varies_in_cells(data: RegionData) -> bool:
    """Whether `data` may take more than one value in a cell."""
    return any(
        parse(part, free=True).coordinates if isinstance(part, str) else not isinstance(part, float)
        for part in entries(data)
    )


def tied_to(mesh: Mesh, what: str, data: Any) -> Any:
    """Checked `data`, with any cell values tied to `mesh`, so that they keep their places on its refinements."""
    if isinstance(data, Mapping):
        return {name: tied_to(mesh, f"{what}.{name}", value) for name, value in data.items()}
    with located(what):
        if isinstance(data, Schedule):
            return _each_in(data, partial(tied_to, mesh))
        return data.on(mesh) if isinstance(data, Gridded) else data


def inputs_of(data: RegionData, what: str = "", known: Collection[str] | None = None) -> set[str]:
    """The names of the random inputs that `data` uses. They must be among those `known`, if that is given."""
    data = data.data if isinstance(data, Schedule) else data
    if isinstance(data, Mapping):
        return set().union(*(inputs_of(value, f"{what}.{name}", known) for name, value in data.items()))
    if isinstance(data, Gridded):
        return inputs_of(data.scale, f"{what}.scale", known)
    if not isinstance(data, str):
        return set()
    expression = parse(data, free=True)
    with located(what):
        expression.require_inputs(expression.inputs if known is None else known)
    return set(expression.inputs)


def evaluate(
    what: str, data: Data, mesh: Mesh, x: Floats, cells: Ints | None = None, inputs: Mapping[str, Floats] | None = None
) -> Floats:
    """The values at the points x (dim, n, ...), which lie in `cells` (n,), with one value for each of the `inputs`.

    A schedule gives those that it has until the run starts.
    """
    if isinstance(data, Schedule):
        factor, first = data.start
        return factor * evaluate(what, first, mesh, x, cells, inputs)
    if isinstance(data := check_data(what, data), Gridded):
        return data.values(what, mesh, x, cells) * evaluate(f"{what}.scale", data.scale, mesh, x, cells, inputs)
    points = np.array(x, dtype=float).reshape(len(x), -1)
    values = np.empty(points.shape[1])
    if isinstance(data, str):
        with located(what):
            values[:] = parse(data, free=True)(
                {name: points[axis] for name, axis in mesh.coordinate_names.items()} | dict(inputs or {})
            )
    elif not callable(data):
        values[:] = data
    elif values.size:
        values[:] = _call(what, data, points)
    if not (finite := np.isfinite(values)).all():
        first = int(np.argmin(finite))
        raise InputError(
            f"{what} is {values[first]} at the point {point_text(points[:, first])}. Give a value that is finite there."
        )
    return values.reshape(np.shape(x)[1:])


def evaluate_by_region(
    what: str, data: RegionData, mesh: Mesh, cells: Ints, x: Floats, inputs: Mapping[str, Floats] | None = None
) -> Floats:
    """The values (n, Q) at the points x (dim, n, Q) that lie in `cells` (n,)."""
    if not isinstance(data, Mapping):
        return evaluate(what, data, mesh, x, cells, inputs)
    table = check_data(what, data, by_name=True, in_time=True)
    values = np.empty(x.shape[1:])
    for name, inside in by_region(what, table, mesh, cells):
        values[inside] = evaluate(f"{what}.{name}", table[name], mesh, x[:, inside], cells[inside], inputs)
    return values


def by_region(
    what: str, table: Mapping[str, Any], mesh: Mesh, cells: Ints, must_cover: bool = True
) -> Iterator[tuple[str, Bools]]:
    """Each region of a table, with the ones of `cells` that take their value from it."""
    with located(what):
        owners = _owners(table, mesh, must_cover)[cells]
    return ((name, owners == index) for index, name in enumerate(table))


def _call(what: str, function: Callable[[Floats], ArrayLike], points: Floats) -> Floats:
    dim, count = points.shape
    remedy = f"It gets one array of shape {points.shape}, and must return a real number or {count} of them."
    try:
        with np.errstate(all="ignore"):
            values = np.asanyarray(function(points.copy()))
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"{what}: the function raised {error!r}. {remedy}") from error
    fits = values.shape in ((), (count,)) or (dim == 1 and values.shape == points.shape)
    if values.dtype.kind not in "biuf" or not fits:
        raise InputError(f"{what}: the function returned {values.dtype} of shape {values.shape}. {remedy}")
    return np.ma.filled(values.astype(float), np.nan).reshape(-1)


def _owners(table: Mapping[str, Any], mesh: Mesh, must_cover: bool) -> Ints:
    """For each cell, find the position in `table` of the region that gives its value, or -1 if there is none."""
    names = list(table)
    owners = np.full(mesh.cell_count, -1)
    for index, name in enumerate(names):
        cells = mesh.region(name)
        for other in np.unique(owners[cells]):
            if other >= 0 and _meaning(table[names[other]]) != _meaning(table[name]):
                raise InputError(
                    f"the regions {names[other]!r} and {name!r} overlap and are given different values. "
                    "Give them the same value, or use regions that do not overlap."
                )
        owners[cells] = index
    if must_cover and (bare := owners < 0).any():
        if lacking := [repr(name) for name, cells in mesh.regions.items() if bare[cells].any()]:
            raise InputError(f"no value is given for the region {' or '.join(lacking)}. Add one.")
        raise InputError(
            f"{bare.sum():,} cells, one at {point_text(mesh.centres[:, np.argmax(bare)])}, are in no region "
            "and so have no value. Put them in a region, or give one value for the whole mesh."
        )
    return owners


def _meaning(data: Data) -> object:
    """Return something that is equal for two spellings of the same data."""
    if not isinstance(data, str):
        return data
    expression = parse(data, free=True)
    return expression if expression.coordinates or expression.inputs else float(expression({}))
