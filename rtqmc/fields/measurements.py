"""Tables of values that were measured in wells, and the measurements of the coefficient."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Bools, Floats
from rtqmc.base.checks import checked_table, finite_number
from rtqmc.base.dates import Time
from rtqmc.base.errors import InputError, located, warn
from rtqmc.base.spreadsheets import NamedColumns, Row, TableData
from rtqmc.base.text import StrPath, read_text
from rtqmc.mesh import Mesh
from rtqmc.mesh.convert import real_array

MOST_WELLS = 10_000
_KEYS = ("file", "x", "y", "z", "value", "error", "decimal", "name")
_SAME_PLACE = 1e-9  # of the mesh's size


@dataclass(frozen=True, eq=False)
class Boreholes:
    """Wells at x (dim, n), with their values, the standard deviations of their logarithms, and names for messages.

    `labels` are the user's own names, or empty. If they come from a `file`, `rows_read` counts its rows of data.
    Where the ground `has_nugget`, two exact values at one place may differ.
    """

    x: Floats
    values: Floats
    errors: Floats
    names: tuple[str, ...]
    labels: tuple[str, ...]
    file: str | None = None
    rows_read: int | None = None
    has_nugget: bool = False

    def where(self, chosen: Bools) -> Boreholes:
        """Some of the wells."""
        names, labels = (tuple(compress(texts, chosen)) for texts in (self.names, self.labels))
        x, values, errors = self.x[:, chosen], self.values[chosen], self.errors[chosen]
        return replace(self, x=x, values=values, errors=errors, names=names, labels=labels)

    def describe(self) -> dict[str, Any]:
        """Their number, and a digest that stands for them."""
        table = np.vstack([self.x, self.values, self.errors]) + 0.0
        return {"wells": len(self.values), "digest": hashlib.sha256(table.astype("<f8").tobytes()).hexdigest()}

    def on(self, mesh: Mesh) -> Boreholes:
        """The wells, checked, with exact repeats counted once."""
        if len(self.x) != mesh.dim:
            raise InputError(f"the wells have {len(self.x)} coordinates, and the mesh is {mesh.dim}D. Give {mesh.dim}.")
        if not 1 <= len(self.values) <= MOST_WELLS:
            raise InputError(f"there are {len(self.values):,} measurements. Give from 1 to {MOST_WELLS:,}.")
        self._require(np.isfinite(self.x).all(axis=0), "a coordinate is not finite. Give the well's position.")
        remedy = "Give the quantity itself, not its logarithm, and leave out wells that have none."
        self._require((self.values > 0) & (self.values < np.inf), f"the value is not a positive number. {remedy}")
        self._require(
            (self.errors >= 0) & (self.errors < np.inf), "the error is negative or not finite. Give 0 or more."
        )
        return self.where(~self._repeats(_SAME_PLACE * mesh.fem.p.max()))

    def _require(self, holds: Any, complaint: str) -> None:
        if not holds.all():
            raise InputError(f"{self.names[int(np.argmin(holds))]}: {complaint}")

    def _repeats(self, distance: float) -> Bools:
        from scipy.spatial import KDTree

        exact = np.flatnonzero(self.errors == 0)
        first, second = exact[KDTree(self.x[:, exact].T).query_pairs(distance, output_type="ndarray")].T
        if (differs := ~np.isclose(self.values[first], self.values[second], 1e-12, 0)).any() and not self.has_nugget:
            one, other = first[differs][0], second[differs][0]
            raise InputError(
                f"{self.names[one]} and {self.names[other]} give two different exact values at the same place: "
                f"{self.values[one]:g} and {self.values[other]:g}. Keep one, or give the measurements an error."
            )
        return np.isin(np.arange(len(self.values)), second[~differs])


class WellTable:
    """A file with a row for each value that was measured at a point. Its arguments are those of `Measurements`.

    It may also have a `time`, in one column or in two for the date and the clock.
    """

    def __init__(
        self,
        file: StrPath,
        x: str | None,
        y: str | None,
        z: str | None,
        value: str,
        error: float | str,
        decimal: str | None,
        name: str | None,
        time: str | Sequence[str] | None = None,
        date_order: str | None = None,
    ) -> None:
        self._when: list[Any] = [] if time is None else list(time) if isinstance(time, list | tuple) else [time]
        if time is not None and not (0 < len(self._when) < 3 and all(isinstance(each, str) for each in self._when)):
            raise InputError(f'time is {time!r}. Give the heading of its column, in quotes, or ["Date", "Time"].')
        self._date_order = date_order
        self._coordinates = {key: heading for key, heading in zip("xyz", (x, y, z), strict=True) if heading is not None}
        for key, heading in (self._coordinates | {"value": value} | ({} if name is None else {"name": name})).items():
            if not isinstance(heading, str):
                raise InputError(f"{key} is {heading!r}. Give the heading of its column, in quotes.")
        self.file, self._value, self._name, text = Path(file), value, name, read_text(file)
        self._error = error if isinstance(error, str) else finite_number("error (unless a heading)", error)
        with located(file):
            self._columns = NamedColumns(text, [value, *self._coordinates.values(), *self._when], decimal)

    def read(self, mesh: Mesh | None, drops_copies: bool = False) -> tuple[list[Row], Floats, Floats, Floats]:
        """The rows of data, with their points (dim, n), values and errors. With no mesh they have no coordinates.

        A row that has an error and copies another in every column is refused, unless it `drops_copies`.
        """
        if extra := [key for key in self._coordinates if mesh is not None and key not in mesh.coordinate_names]:
            raise InputError(f"the mesh has no coordinate {extra[0]}. Leave that key out.")
        headings = [] if mesh is None else [self._heading_of(axis, mesh) for axis in range(mesh.dim)]
        wanted = [*headings, self._value, *([self._error] if isinstance(self._error, str) else [])]
        rows, table, blank, aside = self._table(wanted)
        if blank:
            what = "rows" if self._when else "wells"
            warn(f"{self.file}: {what} with no value are left out: {len(blank)}, the first on line {blank[0]}.")
        if aside:
            warn(f"{self.file}: left out as comments or summaries: line {', '.join(map(str, aside[:10]))}.")
        if drops_copies:
            rows, table = self._without_copies(rows, table)
        errors = table[-1] if isinstance(self._error, str) else np.full(len(rows), self._error)
        self._check_repeats(rows, table, errors)
        return rows, table[: len(headings)], table[len(headings)], errors

    def times(self, rows: list[Row]) -> list[Time]:
        """The numbers or the dates that these rows have as their time."""
        return self._columns.times(self._when, rows, self._date_order)

    def names(self, rows: list[Row]) -> list[str] | None:
        """What these rows have in the column of names, if there is one."""
        return None if self._name is None else self._columns.texts(self._name, rows)

    def _table(self, wanted: list[str]) -> TableData:
        if not self._when:
            return self._columns.read(wanted, may_be_blank=self._value, most=MOST_WELLS)
        rows, aside = self._columns.rows_in_time(self._when, wanted, MOST_WELLS)
        is_blank = [self._columns.is_blank(self._value, row) for row in rows]
        kept = [row for row, blank in zip(rows, is_blank, strict=True) if not blank]
        return TableData(
            kept, self._columns.numbers(wanted, kept), [row.line for row in compress(rows, is_blank)], aside
        )

    def _without_copies(self, rows: list[Row], table: Floats) -> tuple[list[Row], Floats]:
        seen: dict[tuple[str, ...], int] = {}
        firsts = [seen.setdefault(tuple(row.fields), index) for index, row in enumerate(rows)]
        if copies := [(row, rows[first]) for row, first in zip(rows, firsts, strict=True) if row != rows[first]]:
            warn(
                f"{self.file}: rows are copies: {len(copies):,} in all, and line {copies[0][0].line} repeats line "
                f"{copies[0][1].line}. They count once. If they are separate readings, add a column of dates."
            )
        return [rows[index] for index in seen.values()], table[:, list(seen.values())]

    def _check_repeats(self, rows: list[Row], table: Floats, errors: Floats) -> None:
        """Refuse or warn of repeated rows. An exact value counts once, but one with an error gains weight with each
        copy.
        """
        seen: dict[object, Row] = {}
        keys = zip(map(np.ndarray.tobytes, table.T), self.times(rows) if self._when else [0.0] * len(rows), strict=True)
        firsts = [seen.setdefault(key, row) for row, key in zip(rows, keys, strict=True)]
        repeats = [(row, first, error) for row, first, error in zip(rows, firsts, errors, strict=True) if row != first]
        if not repeats:
            return
        copies = [(row, first, error) for row, first, error in repeats if error and row.fields == first.fields]
        row, first, error = (copies or repeats)[0]
        fact = f"rows repeat: {len(repeats):,} in all, and line {row.line} repeats line {first.line}"
        if copies:
            raise InputError(
                f"{fact}. Delete the copies. If they are separate measurements, tell them apart in a column of dates "
                "or names."
            )
        warn(f"{self.file}: {fact}. They count {'as separate measurements' if error else 'once'}.")

    def _heading_of(self, axis: int, mesh: Mesh) -> str:
        """Find the heading of an axis's column. A section in the x-z plane may call its second axis z or y."""
        keys = [key for key, index in mesh.coordinate_names.items() if index == axis]
        given = [self._coordinates[key] for key in keys if key in self._coordinates]
        present = [key for key in keys if self._columns.has(key)]
        return (given or present or keys)[0]


class Measurements:
    """Values of the coefficient's `quantity` at boreholes, on which its field is conditioned.

    Args:
        file: A CSV file with a row of headings.
        x, y, z, value: The headings of those columns, in any letter case. By default they are these words.
        error: The standard deviation of a value's natural logarithm: a number, or the heading of a column.
        decimal: The decimal mark, "." or ",". It is needed only if the file leaves a number such as 1.150 in doubt.
        name: The heading of a column of the boreholes' names, for the report and its maps.

    >>> import rtqmc
    >>> wells = Measurements.from_arrays([[0.2, 0.7], [0.5, 0.5]], [3.0, 0.4], error=0.1)
    >>> field = rtqmc.Lognormal(rtqmc.Exponential(length=0.3), quantity="conductivity", measurements=wells)
    >>> rtqmc.Problem(rtqmc.builtin_mesh("square"), field, source=1).cross_validation[0].wells
    2
    """

    def __init__(
        self,
        file: StrPath,
        x: str | None = None,
        y: str | None = None,
        z: str | None = None,
        value: str = "value",
        error: float | str = 0.0,
        decimal: str | None = None,
        name: str | None = None,
    ) -> None:
        self._table = WellTable(file, x, y, z, value, error, decimal, name)
        self._boreholes: Boreholes | None = None

    @classmethod
    def from_arrays(cls, x: ArrayLike, values: ArrayLike, error: ArrayLike = 0.0) -> Measurements:
        """From points (dim, n), values (n,), and one error or n of them."""
        points, table = np.array(real_array("x", x), ndmin=2), np.array(real_array("values", values), ndmin=1)
        errors = np.array(real_array("error", error))
        if points.ndim != 2 or points.shape[1:] != table.shape or errors.shape not in ((), table.shape):
            raise InputError(
                f"x, the values and the error have the shapes {points.shape}, {table.shape} and {errors.shape}. "
                "Give (dim, n), (n,), and one number or (n,)."
            )
        names = tuple(f"well {index}" for index in range(len(table)))
        return cls._holding(Boreholes(points, table, errors + np.zeros(len(table)), names, ("",) * len(names)))

    @classmethod
    def _holding(cls, boreholes: Boreholes) -> Measurements:
        measurements = cls.__new__(cls)
        vars(measurements)["_boreholes"] = boreholes
        return measurements

    def boreholes(self, mesh: Mesh, has_nugget: bool = False) -> Boreholes:
        """The wells in the coordinates of `mesh`."""
        if (held := self._boreholes) is not None:
            return replace(held, has_nugget=has_nugget or held.has_nugget).on(mesh)
        file = self._table.file
        with located(file):
            rows, x, values, errors = self._table.read(mesh)
            labels = tuple(self._table.names(rows) or [""] * len(rows))
            names = tuple(
                f"line {row.line}" + f", {label}" * bool(label) for row, label in zip(rows, labels, strict=True)
            )
            boreholes = Boreholes(x, values, errors, names, labels, file.name, len(rows), has_nugget).on(mesh)
        return replace(boreholes, names=tuple(f"{file.name}, {name}" for name in boreholes.names))

    def on(self, mesh: Mesh, has_nugget: bool = False) -> Measurements:
        """Return a checked copy, whose columns are tied to the axes of `mesh`."""
        with located("measurements"):
            return self._holding(self.boreholes(mesh, has_nugget))

    def describe(self) -> dict[str, Any]:
        """A digest of the wells, once they are tied to a mesh."""
        return {"file": self._table.file.name} if self._boreholes is None else self._boreholes.describe()


def check_measurements(value: Any) -> Measurements | None:
    """`Measurements`, perhaps from the table of their arguments or from just a path."""
    with located("measurements"):
        if value is None or isinstance(value, Measurements):
            return value
        if isinstance(value, str | Path):
            return Measurements(value)
        if not isinstance(value, Mapping):
            raise InputError(f'this is {value!r}. Give a table such as {{ file = "wells.csv", value = "T" }}.')
        return Measurements(**checked_table(value, _KEYS, ["file"]))
