"""Data that are given as an array. This is the base class, and its simplest kind: one value for each cell."""

from __future__ import annotations

import hashlib
import io
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from copy import copy
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import finite_number, one_of, spelled_as, whole_number
from rtqmc.base.errors import InputError, located
from rtqmc.base.spreadsheets import (
    SEPARATORS,
    Row,
    check_decimal,
    index_of,
    is_number,
    parse_numbers,
    plain_text,
    refuse_split_numbers,
    require_headings,
    split_rows,
)
from rtqmc.base.text import StrPath, read_bytes, read_text
from rtqmc.expressions import parse
from rtqmc.mesh import Mesh, locate
from rtqmc.mesh.convert import real_array
from rtqmc.mesh.frame import point_text


class Gridded(ABC):
    """An array's values times `scale`, which is a number or an expression and so may be random."""

    kind: str

    def __init__(self, scale: float | str) -> None:
        with located("scale"):
            self.scale = parse(scale, free=True).text if isinstance(scale, str) else finite_number("it", scale)

    @abstractmethod
    def _lookup(self, mesh: Mesh, x: Floats, cells: Ints | None) -> Floats:
        """The values at points (dim, n), which lie in `cells` (n,) if those are given. NaN where there are no data."""

    @abstractmethod
    def _digest(self) -> str:
        """A digest of all that determines the values. Stored checkpoints hold it, so it must never change."""

    def on(self, mesh: Mesh) -> Gridded:
        """The data as they are meant on `mesh`, and from now on on any other mesh of its domain."""
        return self

    def values(self, what: str, mesh: Mesh, x: Floats, cells: Ints | None) -> Floats:
        """The unscaled values at the points x (dim, n, ...) of `cells` (n,)."""
        points = x.reshape(len(x), -1)
        with located(what):
            values = self._lookup(mesh, points, None if cells is None else np.repeat(cells, x[0, :1].size))
            if not (is_known := np.isfinite(values)).all():
                raise InputError(
                    f"there is no data at {point_text(points[:, np.argmin(is_known)])}. "
                    "Fill the gap, or leave that part out of the mesh."
                )
        return values.reshape(x.shape[1:])

    def describe(self) -> dict[str, Any]:
        """The kind, and a digest that stands for the values."""
        return {"kind": self.kind, "digest": self._digest()} | ({} if self.scale == 1 else {"scale": self.scale})


def digest_of(*arrays: tuple[tuple[int, ...], Iterable[Floats]]) -> str:
    """A digest of arrays, each given as its shape and its consecutive blocks of rows."""
    digest = hashlib.sha256()
    for shape, blocks in arrays:
        digest.update(repr(shape).encode())
        for block in blocks:
            digest.update(np.nan_to_num(block + 0.0, copy=False, nan=-np.pi).astype("<f8", copy=False).tobytes())
    return digest.hexdigest()


# --- One value for each cell: from an array, a file, or the mesh file.

_LARGEST_FILE = 2 * 2**30
_MOST_COLUMNS_OF_A_TABLE = 9


class CellValues(Gridded):
    """One value for each cell, in the order of the mesh's cells. Refined cells inherit their parent's.

    Args:
        values: An array. A bare NumPy array serves as data too.
        file: A `.npy` file, or a text file of numbers in reading order, with `#` comments.
        name: The name of a cell array in the mesh file.
        column: Which column of the file holds them, if it is a table: its heading, or its number from 1.
        scale: A number or an expression that the values are multiplied by.
        decimal: The decimal mark, "." or ",". It is needed only if the file leaves a number such as 1.150 in doubt.

    Give one of the first three. There may be one value for each cell of the mesh or of a mesh that it was refined from,
    or for each box of a `box_mesh`. In a study file: `{ kind = "cells", file = "k.txt" }`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal(quantity="conductivity", base=CellValues([1.0, 4.0]))
    >>> problem = rtqmc.Problem(rtqmc.box_mesh([0, 1], 2).refined(), field, dirichlet={"xmin": 1, "xmax": 0})
    >>> round(rtqmc.Outflow("xmax")(rtqmc.discretize(problem).solve()), 12)
    1.6
    """

    kind = "cells"

    def __init__(
        self,
        values: ArrayLike | None = None,
        *,
        file: StrPath | None = None,
        name: str | None = None,
        column: int | str | None = None,
        scale: float | str = 1.0,
        decimal: str | None = None,
    ) -> None:
        super().__init__(scale)
        check_decimal(decimal)
        if sum(source is not None for source in (values, file, name)) != 1:
            raise InputError("give exactly one of values, a file, and the name of an array in the mesh file.")
        self._name, self._mesh = name, None
        column = column if column is None or isinstance(column, str) else whole_number("column", column, 1)
        self._table: Floats = np.zeros(0)
        if file is not None:
            self._table = _read(Path(file), column, decimal)
        elif values is not None:
            self._table = _from_array(values, column)

    def on(self, mesh: Mesh) -> CellValues:
        """The values, tied to the cells of `mesh`."""
        if self._mesh is not None:
            return self
        tied = copy(self)
        vars(tied).update(_mesh=mesh, _table=self._by_cell(mesh))
        return tied

    def _by_cell(self, mesh: Mesh) -> Floats:
        if self._name is not None:
            return mesh.cell_arrays[one_of("cell array of the mesh file", self._name, mesh.cell_arrays)]
        numberings = {numbering.count: numbering.numbers for numbering in mesh.numberings}
        numberings[mesh.cell_count] = np.arange(mesh.cell_count)
        shape = self._table.shape
        if len(shape) == 2 and 1 < shape[1] <= _MOST_COLUMNS_OF_A_TABLE and shape[0] in numberings:
            raise InputError(f"the file has {shape[1]} columns. Say which to use, as in column = 1.")
        if self._table.size not in numberings:
            counts = " or ".join(f"{count:,}" for count in numberings)
            raise InputError(f"there are {self._table.size:,} values. Give one for each cell: {counts}.")
        return self._table.ravel()[numberings[self._table.size]]

    def _digest(self) -> str:
        return digest_of((self._table.shape, [self._table]))

    def _lookup(self, mesh: Mesh, x: Floats, cells: Ints | None) -> Floats:
        own, values = (mesh, self._by_cell(mesh)) if self._mesh is None else (self._mesh, self._table)
        if cells is None:
            cells = locate(own, x)
        elif mesh is not own:  # by their centres, since a point may lie on a facet
            distinct, places = np.unique(cells, return_inverse=True)
            cells = locate(own, mesh.centres[:, distinct])[places]
        return np.where(cells < 0, np.nan, values[cells])


def _read(path: Path, column: int | str | None, decimal: str | None) -> Floats:
    """One column of a file. Or all its numbers: (rows, columns) if its rows are all as long, and else flat."""
    contents = read_bytes(path, _LARGEST_FILE)
    text = None if contents.startswith(b"\x93NUMPY") else read_text(path, _LARGEST_FILE)
    with located(path):
        if text is not None:
            return _from_text(text, column, decimal)
        try:
            return _from_array(np.load(io.BytesIO(contents), allow_pickle=False), column)
        except InputError:
            raise
        except (ValueError, EOFError):
            raise InputError("it is not a whole array of numbers. Save it again with numpy.save.") from None


def _from_array(values: ArrayLike, column: int | str | None) -> Floats:
    table = np.array(real_array("the array", values))
    table[np.ma.getmaskarray(np.ma.asarray(values))] = np.nan
    if isinstance(column, str):
        raise InputError(f"column is {column!r}, and an array has no headings. Give the column's number.")
    if column is not None and table.ndim == 2:
        return table[:, whole_number("column", column, 1, table.shape[1]) - 1]
    if table.ndim != 1 or column not in (None, 1):
        raise InputError(
            f"the array has shape {table.shape}, and which way it runs is not known. Give a flat one, with one value "
            "a cell; for a box, x runs fastest."
        )
    return table


def _from_text(text: str, column: int | str | None, decimal: str | None) -> Floats:
    text = re.sub(r"#(?![A-Z/0]+[!?]|N/A).*", "", plain_text(text))
    separator = _separator(text, decimal if column in (None, 1) else None)
    rows = list(split_rows(text, separator))
    headings = list(takewhile(lambda row: _is_heading(_filled(row)), rows))
    width = len(_filled(headings[-1])) if headings else 0
    rows = rows[len(headings) :]
    if isinstance(column, str):
        column = _number_of(column, headings, rows, separator)
    if separator == "," and width < 2 and column in (None, 1) and decimal is None:
        _refuse_decimal_commas(rows)
    table = [_filled(row) for row in rows]
    if column is not None:
        if column > (widest := max(map(len, table), default=0)):
            raise InputError(
                f"column is {column}, and its rows of numbers have {widest}. Check the file and the column."
            )
        refuse_split_numbers([row for row in rows if len(row.fields) >= column], separator, column)
        table = [[row.field(column - 1)] for row in rows]
    lines = [row.line for row, fields in zip(rows, table, strict=True) for _ in fields]
    fields = [field for fields in table for field in fields]
    usual = "," if separator == ";" else "."
    (values,) = parse_numbers([fields], lambda _, index: f"line {lines[index]}", decimal, usual)
    return values.reshape(len(rows), -1) if column is None and len(set(map(len, table))) == 1 else values


def _number_of(column: str, headings: list[Row], rows: list[Row], separator: str) -> int:
    """The number, from 1, of the column with this heading. Titles may stand above the headings, and units below."""
    if not headings:
        raise InputError(f"column is {column!r}, and the file has no headings. Give the column's number.")
    row = next((row for row in reversed(headings) if spelled_as(column, row.fields)), headings[-1])
    number = index_of(column, row) + 1
    require_headings(rows, separator, row)
    return number


def _separator(text: str, decimal: str | None) -> str:
    """The first separator, other than the decimal mark, that at least half of the lines have outside quotes."""
    lines = [line.strip(" ") for line in re.sub(r'"[^"]*"', "_", text[: 2**18]).split("\n") if line.strip()][:200]
    marks = (mark for mark in SEPARATORS if mark != decimal)
    return next(mark for mark in marks if mark == " " or 2 * sum(mark in line for line in lines) >= len(lines))


def _filled(row: Row) -> list[str]:
    """A row's fields up to the last that is not empty."""
    return row.fields[: max(index for index, field in enumerate(row.fields) if field) + 1]


def _is_heading(fields: list[str]) -> bool:
    """Words above the numbers; or the column numbers that pandas writes beside an empty corner."""
    is_from_pandas = fields[0] == "" and fields[1:] == [str(index) for index in range(len(fields) - 1)]
    return is_from_pandas or (fields[0][:1] != "#" and not any(map(is_number, fields)))


def _refuse_decimal_commas(rows: list[Row]) -> None:
    if all(re.fullmatch(r"(\s*[-+]?\d+(,\d+)?([eE][-+]?\d+)?(\s+|$))+", row.text) for row in rows):
        for row in rows:
            if "," in row.text:
                raise InputError(
                    f"line {row.line}: the comma in {row.text[:30]!r} may be a decimal one or a separator. "
                    'Say which the decimal mark is, with decimal = "." or decimal = ",".'
                )
