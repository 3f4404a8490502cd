"""One value for each cell: from an array, a file, or the mesh file."""

import io
import re
from copy import copy
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import one_of, whole_number
from rtqmc.base.errors import InputError, located
from rtqmc.base.text import StrPath, read_bytes, read_rows
from rtqmc.fields.gridded import Gridded
from rtqmc.mesh import Mesh, locate
from rtqmc.mesh.convert import real_array

_LARGEST_FILE = 2 * 2**30
_MOST_COLUMNS_OF_A_TABLE = 9


class CellValues(Gridded):
    """One value for each cell, in the order of the mesh's cells. Refined cells inherit their parent's.

    Args:
        values: An array. A bare NumPy array serves as data too.
        file: A `.npy` file, or a text file of numbers in reading order, with `#` comments.
        name: The name of a cell array in the mesh file.
        column: Which column of the file holds them, from 1, if it is a table.
        scale: A number or an expression that the values are multiplied by.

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
        column: int | None = None,
        scale: float | str = 1.0,
    ) -> None:
        super().__init__(scale)
        if sum(source is not None for source in (values, file, name)) != 1:
            raise InputError("give exactly one of values, a file, and the name of an array in the mesh file.")
        self._name, self._mesh = name, None
        self._table: Floats = np.zeros(0)
        if file is not None:
            self._table = _read(Path(file))
        elif values is not None:
            self._table = np.array(real_array("values", values))
            self._table[np.ma.getmaskarray(np.ma.asarray(values))] = np.nan
            if self._table.ndim != 1 and column is None:
                raise InputError(f"the array has shape {self._table.shape}. Give a flat one, with one value a cell.")
        if column is not None:
            columns = self._table.reshape(len(self._table), -1 if self._table.size else 1)
            self._table = columns[:, whole_number("column", column, 1, columns.shape[1]) - 1]

    def on(self, mesh: Mesh) -> "CellValues":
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

    def _contents(self) -> list[Floats]:
        return [self._table]

    def _lookup(self, mesh: Mesh, x: Floats, cells: Ints | None) -> Floats:
        own, values = (mesh, self._by_cell(mesh)) if self._mesh is None else (self._mesh, self._table)
        if cells is None:
            cells = locate(own, x)
        elif mesh is not own:  # by their centres, since a point may lie on a facet
            distinct, places = np.unique(cells, return_inverse=True)
            cells = locate(own, mesh.centres[:, distinct])[places]
        return np.where(cells < 0, np.nan, values[cells])


def _read(path: Path) -> Floats:
    """The numbers of a file: (rows, columns) if all its rows are as long, and else flat."""
    contents = read_bytes(path, _LARGEST_FILE)
    if contents.startswith(b"\x93NUMPY"):
        with located(path):
            try:
                return real_array("the array", np.load(io.BytesIO(contents), allow_pickle=False))
            except (ValueError, EOFError):
                raise InputError("it is not a whole array of numbers. Save it again with numpy.save.") from None
    rows = [(number, _fields(path, number, " ".join(words))) for number, words in read_rows(path, _LARGEST_FILE)]
    if rows and not any(map(_is_number, rows[0][1])):
        del rows[0]  # a heading
    try:
        values = np.array([field for _, fields in rows for field in fields], dtype=float)
    except ValueError:
        number, field = next((number, field) for number, fields in rows for field in fields if not _is_number(field))
        raise InputError(f"{path}, line {number}: {field[:30]!r} is not a number. Start comments with #.") from None
    return values.reshape(len(rows), -1) if len({len(fields) for _, fields in rows}) == 1 else values


def _fields(path: Path, number: int, line: str) -> list[str]:
    if ";" in line.rstrip(";"):  # where semicolons separate, commas are decimal
        line = line.replace(",", ".")
    elif "." not in line and re.search(r"\d,\d", line):
        raise InputError(
            f"{path}, line {number}: the comma in {line[:30]!r} may be a decimal one or a separator. "
            "Write decimal points, and separate numbers with spaces."
        )
    return re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", re.sub(r'[,;"]', " ", line)).split()


def _is_number(field: str) -> bool:
    try:
        float(field)
    except ValueError:
        return False
    return True
