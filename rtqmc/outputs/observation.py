"""A linear output with its measured values, on which a problem's samples are conditioned."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import one_of
from rtqmc.base.dates import Time, time_text
from rtqmc.base.errors import InputError, located, warn
from rtqmc.base.text import StrPath
from rtqmc.fields.measurements import WellTable
from rtqmc.fields.times import SAME_TIME, TimeRange
from rtqmc.mesh import Mesh, as_mesh, locate
from rtqmc.mesh.convert import real_array
from rtqmc.mesh.frame import point_text
from rtqmc.outputs import built_in_outputs
from rtqmc.outputs.drawdown import Drawdown
from rtqmc.outputs.output import DirectedOutput, LinearOutput, Output
from rtqmc.outputs.point import Point
from rtqmc.problem import Problem

_UNITS = {"kilometres to metres": 1000.0, "feet to metres": 0.3048, "metres to feet": 1 / 0.3048}
_UNITS |= {"metres to kilometres": 0.001}
_HUDDLED = 0.003  # of the mesh's size
_LATE = 20.0  # times the run's last time. An hour is a 24th of a day
AT_POINTS = ("point", "drawdown")
FROM_FILES = (*AT_POINTS, "outflow", "average", "integral")


class Observation:
    """What was measured of a linear output, with independent normal noise. Give it to `Problem(observations=...)`.

    Args:
        output: A `Point`, `Outflow`, `Average` or `Integral`, or a `Drawdown` at points or in a well. In a problem
            in time it needs `times` of its own, or `over_time`.
        value: The measured value, or one for each of the output's numbers, such as each of its points or times.
            With several of both, a row for each time.
        error: The standard deviation of the noise, in the value's unit: one for all values, or one for each.
        names: A label for each value, such as its well's name; or in time, one for each point.

    Attributes:
        output: As given.
        values, errors: Flat arrays with an entry for each observed number, in the order in which they were given.

    >>> import rtqmc
    >>> heads = Observation(rtqmc.Point("u", [[0.3, 0.5], [0.7, 0.5]]), [0.8, 0.4], error=0.01)
    >>> field = rtqmc.Lognormal(rtqmc.Sine(count=3), quantity="conductivity")
    >>> mesh, ends = rtqmc.builtin_mesh("flow-cell"), {"inlet": 1, "outlet": 0}
    >>> problem = rtqmc.Problem(mesh, field, dirichlet=ends, observations={"heads": heads})
    >>> problem.observations["heads"].labels("heads")
    ('heads[0]', 'heads[1]')
    """

    _lines: tuple[str, ...] = ()  # where a file has each value
    _entries: Ints  # the place of each value among the output's numbers
    _width: int  # how many numbers the output has at one time

    def __init__(self, output: Any, value: ArrayLike, error: ArrayLike, names: Sequence[str] | None = None) -> None:
        self.output, self._times = _observable(output), _series_of(output)
        values, errors = _numbers("value", value), _numbers("error", error)
        if not self._lines:
            self._entries, self._width = np.arange(values.size), _numbers_a_time(self._times, values)
        if errors.size != 1 and errors.shape != values.shape:
            raise InputError(
                f"there are {values.size} values and {errors.size} errors. Give one error, or one for each."
            )
        self.values, self.errors = values.ravel(), (errors + np.zeros(values.shape)).ravel()
        self.values.flags.writeable = self.errors.flags.writeable = False
        self.names = None if names is None else _names(names, values.size, self._width)
        self._require(np.isfinite(self.values), self.values, "value", "Give a finite number, or leave it out.")
        remedy = "Give the standard deviation of the measurement, above 0: no model can match a value exactly."
        self._require((self.errors > 0) & (self.errors < np.inf), self.errors, "error", remedy)

    @classmethod
    def from_file(
        cls,
        file: StrPath,
        mesh: Mesh,
        *,
        error: float | str,
        kind: str = "point",
        of: str = "u",
        x: str | None = None,
        y: str | None = None,
        z: str | None = None,
        value: str = "value",
        name: str | None = None,
        decimal: str | None = None,
        time: str | Sequence[str] | None = None,
        date_order: str | None = None,
        **keys: Any,
    ) -> Observation:
        """Values at points, from a table with a row for each. It is read as for `Measurements`.

        With a `time`, each row has its own, in any order. If the keys then give the place, as `at`, `well` or
        `boundary` do, the file needs only times and values.

        Args:
            file: A CSV file with a row of headings.
            mesh: The mesh, whose axes decide which coordinates are read.
            error: The standard deviation of the noise: a number, or the heading of a column.
            x, y, z, value: The headings of those columns, in any letter case. By default they are these words.
            name: The heading of a column of the wells' names.
            decimal: The decimal mark, "." or ",", if the file leaves it in doubt.
            time: The heading of a column of numbers or dates, or those of a date and a clock time.
            date_order: "dmy", "mdy" or "ymd", if the file leaves it in doubt.
            kind: "point" or "drawdown"; or with a `time`, "outflow", "average" or "integral" too.
            of, keys: As for that output, such as `recover=True`.
        """
        kind = one_of("kind", kind, FROM_FILES)
        if kind in ("drawdown", "outflow") and of != "u":
            raise InputError(f"of is {of!r}, and a {kind} is always of the same quantity. Leave it out.")
        has_points = _has_points(kind, keys, time, {"x": x, "y": y, "z": z}, date_order)
        table = WellTable(file, x, y, z, value, error, decimal, name, time, date_order)
        with located(file):
            rows, points, values, errors = table.read(as_mesh(mesh) if has_points else None, drops_copies=True)
            names = table.names(rows)
            if not rows:
                raise InputError("it has no rows with a value. Give a row for each well, under the headings.")
            if not (is_finite := np.isfinite(points).all(axis=0)).all():
                raise InputError(f"line {rows[is_finite.argmin()].line}: a coordinate is not finite. Give a number.")
            at, places, instants = list(map(tuple, points.T.tolist())), np.arange(len(rows)), 0
            if time is not None:
                keys["times"], instants = _distinct_times(table.times(rows))
                numbers = {point: index for index, point in enumerate(dict.fromkeys(at))}
                at, places = list(numbers), np.array([numbers[point] for point in at])
        keys |= ({"at": at} if has_points else {}) | ({} if kind in ("drawdown", "outflow") else {"of": of})
        output = built_in_outputs()[kind](**keys)
        if time is None and (given := _series_of(output)) and (isinstance(given, TimeRange) or len(given) > 1):
            raise InputError('with a file, times can only be one for all rows. Name their column, as in time = "Day".')
        observation, lines = cls.__new__(cls), tuple(f"{table.file.name}, line {row.line}" for row in rows)
        vars(observation).update(_lines=lines, _entries=instants * len(at) + places, _width=len(at))
        cls.__init__(observation, output, values, errors, names)
        return observation

    def __repr__(self) -> str:
        return f"<Observation of {self.output.in_words()}>"

    @property
    def points(self) -> Floats | None:
        """Where each value was measured, shape (values, dim), if it is at points."""
        if (points := _points_of(self.output)) is None:
            return None
        return points[self._entries % self._width * len(points) // self._width]

    def times_in(self, problem: Problem) -> Floats | None:
        """When each value was measured, as the problem counts time, if they are a series."""
        times = self.output.series_times(problem)
        return None if times is None else np.array(times)[self._entries // self._width]

    @property
    def entries(self) -> Ints:
        """The place of each value among the output's numbers, once those are flattened. A file may leave some out."""
        return self._entries.copy()

    def labels(self, name: str) -> tuple[str, ...]:
        """A different label for each value, if the observation has this `name`. Numbering starts at 0."""
        if self.names is None and len(self.values) == 1 and not self._times:
            return (name,)
        names = [each or name for each in self.names or [name] * len(self.values)]
        if times := self._times:
            instants, places = np.divmod(self._entries, self._width)
            counts = Counter(each for each, _ in set(zip(names, places, strict=True)))
            names = [
                f"{each if counts[each] == 1 else f'{each}[{place}]'} at {_short(times[instant])}"
                for each, place, instant in zip(names, places, instants, strict=True)
            ]
        counts = Counter([*names, name])
        return tuple(each if counts[each] == 1 else f"{each}[{index}]" for index, each in enumerate(names))

    def check_problem(self, problem: Problem) -> None:
        """Refuse what the output refuses, and values that are not as many as its numbers."""
        output, dim = self.output, problem.mesh.dim
        points = np.zeros((1, dim)) if (own := _points_of(output)) is None else own
        is_vector = isinstance(output, DirectedOutput) and vars(output)["of"] != "u"
        components = dim if is_vector and vars(output)["component_wanted"].direction is None else 1
        self._check_times(problem)
        if self._lines and self._width != len(points) * components and own is not None and self._width == 1:
            raise InputError("the file has one value in each row. Give at one point, and a vector a direction.")
        count = len(points) * components * len(self._times or [0])
        if self._width != len(points) * components:
            vector = f" A vector has {dim} components, unless it has a direction." if components > 1 else ""
            raise InputError(
                f"{output.in_words()} needs {count} values, and there are {len(self.values)}. "
                f"Give one for each.{vector}"
            )
        if own is not None and points.shape[1] == dim:
            _check_placement(points.T, problem.mesh)
        try:
            output.check_problem(problem)
        except InputError:
            if own is not None and points.shape[1] == dim:
                for index, point in enumerate(points):
                    with located(self._place(int(np.argmax(self._entries % self._width == index * components)))):
                        Point("u", point.tolist()).check_problem(problem)
            raise

    def describe(self) -> dict[str, Any]:
        """Its output, with the number of values and a digest of them and their errors. Labels change no number."""
        table = np.array([self.values, self.errors, *[self._entries] * bool(self._times)]) + 0.0
        digest = hashlib.sha256(table.astype("<f8").tobytes()).hexdigest()
        return self.output.describe() | {"values": len(self.values), "digest": digest}

    def _check_times(self, problem: Problem) -> None:
        if problem.time is None and self.output.when_read.times is not None:
            raise InputError("it has times, and the problem is steady. Add [time], or leave the times out.")
        if problem.time is not None and not self.output.when_read.describe():
            raise InputError(
                "the problem is in time, so say when this was measured. Give times, as in times = [0.1, 1], or for a "
                'file its column, as in time = "Day". For the state before any change, give times = [0].'
            )
        if problem.time is None or not self._times:
            return
        if (numbers := np.array([problem.time.calendar.number(time) for time in self._times]))[0] < 0:
            raise InputError(
                f"{self._place(int(np.argmin(self._entries)))}: the time {time_text(self._times[0])} is before the "
                "run's start. Count all times from that, or leave the earlier values out."
            )
        if numbers[-1] > _LATE * problem.time.times[-1]:
            warn(
                f"values were observed until the time {numbers[-1]:g}, and the run's times end at "
                f"{problem.time.times[-1]:g}. Check that both are in the unit of the conductivity and the rates."
            )

    def _place(self, index: int) -> str:
        name = f" ({self.names[index]})" if self.names and self.names[index] else ""
        return (self._lines[index] if self._lines else f"entry {index + 1} of {len(self.values)}") + name

    def _require(self, holds: Any, numbers: Floats, what: str, remedy: str) -> None:
        if not holds.all():
            index = int(np.argmin(holds))
            raise InputError(
                f"{f'{self._place(index)}: ' if holds.any() else ''}{what} is {numbers[index]:g}. {remedy}"
            )


def _points_of(output: Output) -> Floats | None:
    return np.atleast_2d(output.at) if isinstance(output, Point | Drawdown) and output.at is not None else None


def _series_of(output: Output) -> Any:
    """The times of its series, as they were given."""
    return None if output.when_read.over_time else output.when_read.times


def _has_points(kind: str, keys: Mapping[str, Any], time: Any, axes: Mapping[str, Any], date_order: Any) -> bool:
    """Whether a file's rows give the place of each value."""
    place = next((key for key in ("at", "well") if keys.get(key) is not None), None)
    if time is None and place:
        raise InputError(f'both {place} and file are given. Keep one, or name its column of times, as in time = "Day".')
    if time is None and kind not in AT_POINTS:
        raise InputError(f'a file of the kind {kind!r} needs a column of times, as in time = "Day". Or give a value.')
    if time is None and date_order is not None:
        raise InputError('date_order is for a column of dates. Name that, as in time = "Date".')
    if time is not None and (when := [key for key in ("times", "over_time") if keys.get(key) is not None]):
        raise InputError(f"both time and {when[0]} are given. The file's column has the times, so leave {when[0]} out.")
    has_points = kind in AT_POINTS and not place
    if not has_points and (given := [axis for axis, heading in axes.items() if heading is not None]):
        raise InputError(f"{given[0]} names a column of coordinates, and the keys give the place. Leave it out.")
    return has_points


def _distinct_times(times: Sequence[Any]) -> tuple[list[Time], Any]:
    """Rising, and the place of each among those. Numbers that differ only by rounding are one time."""
    distinct: list[Any] = []
    places = {}
    for time in sorted(set(times)):
        if not (distinct and isinstance(time, float) and time - distinct[-1] <= SAME_TIME * abs(time)):
            distinct.append(time)
        places[time] = len(distinct) - 1
    return distinct, np.array([places[time] for time in times])


def _numbers_a_time(times: Any, values: Floats) -> int:
    """A flat list for several points and times could run either way, so it is refused."""
    if isinstance(times, TimeRange):
        raise InputError("an observation needs the time of each value. List them, as in times = [0.1, 1].")
    if times and len(times) > 1 and len(values) != len(times):
        raise InputError(
            f"there are {len(times)} times, and value has {len(values)} entries. Give one for each time: a number, "
            "or with several points a list of them."
        )
    return values.size // len(times or [0])


def _short(time: Time) -> str:
    return f"{time:.6g}" if isinstance(time, float) else time_text(time)


def _observable(output: Any) -> Output:
    if not isinstance(output, LinearOutput | Drawdown) or output.bound_as.is_field or output.is_users_own:
        what = f"an output of the kind {output.describe()['kind']!r}" if isinstance(output, Output) else repr(output)
        raise InputError(
            f"{what} cannot be observed. An observation is a few numbers that are linear in the solution: "
            "give a point, an outflow, an average, an integral or a drawdown at points."
        )
    if output.questions or output.tolerance or output.relative_tolerance:
        raise InputError(
            "an observation takes no quantiles, above, below or tolerance. Its noise is its error; "
            "to ask about the same quantity, give it as an output too."
        )
    return output


def _check_placement(x: Floats, mesh: Mesh) -> None:
    """Name the likely cause if most of the points (dim, n) miss the mesh, or if all are at nearly one place."""
    where = f"the points lie from {point_text(x.min(axis=1))} to {point_text(x.max(axis=1))}, and the mesh from "
    where += f"{point_text(mesh.bounds[0])} to {point_text(mesh.bounds[1])}"
    spread, is_outside = np.ptp(x, axis=1).max() / np.ptp(mesh.bounds, axis=0).max(), locate(mesh, x) < 0

    def fit(points: Floats) -> bool:
        return bool((locate(mesh, points) >= 0).all())

    if is_outside.sum() > 1 and mesh.dim > 1 and fit(x[[1, 0, *range(2, mesh.dim)]]):
        raise InputError(f"{where}. Some are outside it, and all would be inside with x and y swapped. Check those.")
    if is_outside.sum() > max(1, len(is_outside) / 2):
        for units, factor in _UNITS.items():
            if factor * spread > _HUDDLED and fit(factor * x):
                raise InputError(f"{where}. Most are outside it, and all would be inside if converted from {units}.")
        if mesh.dim > 1 and np.abs(x[:2]).max() <= 180 and np.abs(mesh.bounds).max() > 1000:
            raise InputError(
                f"{where}, so they seem to be in other units, such as degrees. Project them as the mesh is."
            )
    if not is_outside.any() and 1e-3 * _HUDDLED < spread < _HUDDLED and fit(1000 * x):
        warn(f"the observations are all at nearly one place: {where}. Check whether they are in kilometres.")


def _numbers(what: str, value: Any) -> Floats:
    entries = np.array(value, dtype=object).ravel()
    if not entries.size or any(isinstance(entry, bool | str | None) for entry in entries):
        raise InputError(f"{what} is {value!r}. Give a number or a list of numbers; a column's heading needs a file.")
    return np.array(real_array(what, value), ndmin=1)


def _names(names: Any, count: int, width: int) -> tuple[str, ...]:
    listed = [names] if isinstance(names, str) else names
    if not isinstance(listed, Collection) or not all(isinstance(name, str) for name in listed):
        raise InputError(f'names is {names!r}. Give a list of labels in quotes, such as ["P1", "P2"].')
    if len(labels := tuple(map(str, listed))) not in (count, width if count % width == 0 else count):
        raise InputError(f"there are {count} values and {len(labels)} names. Give a name for each.")
    return labels * (count // len(labels))
