"""A rectangle of pixels, and the marks for no data among them."""

from dataclasses import dataclass, field

import numpy as np

from rtqmc.base.arrays import Floats

_NO_DATA_BEYOND = 1e37  # the largest float marks no data, however it is rounded, and even if it is not declared
_USUAL_MARKS = (-999, -9999, -99999, -999999, 9999, 99999, -32768, -32767, 32767, 65535, -(2**31), 1e20, -1e30, 1e30)
_ISOLATED = 0.1  # of a usual mark: if other values come this near to it, it is one of them


@dataclass(frozen=True, eq=False)
class Pixels:
    """The `values` (rows, columns), with NaN for no data. The first lies at the column and row `start` of its raster.

    `suspects` has the values that look like an undeclared mark for no data, each with its number in the file.
    """

    values: Floats
    start: tuple[int, int] = (0, 0)
    suspects: dict[float, float] = field(default_factory=dict)


def scaled(raw: Floats, scale: float, offset: float) -> Floats:
    """The values that a file's numbers stand for."""
    values = raw * scale + offset
    values[np.abs(values) > _NO_DATA_BEYOND] = np.nan
    return values


def blank_out(raw: Floats, mark: float | None) -> None:
    """Put NaN for the `mark`, which programs round differently in the header and in the rows."""
    if mark is not None:
        raw[np.isclose(raw, mark, rtol=1e-7, atol=0)] = np.nan


def suspects_in(raw: Floats, scale: float, offset: float, others: tuple[float, ...] = ()) -> dict[float, float]:
    """The `Pixels.suspects` among a file's numbers: the usual marks, or these `others`, where they stand alone."""
    found, least, most = {}, np.fmin.reduce(raw, axis=None), np.fmax.reduce(raw, axis=None)
    for mark in (*_USUAL_MARKS, *others):
        if least <= mark + 1e-7 * abs(mark) and mark - 1e-7 * abs(mark) <= most:
            near = raw[np.abs(raw - mark) <= _ISOLATED * abs(mark)]
            if near.size and np.allclose(near, mark, rtol=1e-7, atol=0):
                found[float(near[0] * scale + offset)] = mark
    return found


def upright(lower_left: tuple[float, ...], sizes: tuple[float, ...], rows: int) -> Floats:
    """The map from (column, row, 1) to (x, y), for rows that run from the top down."""
    return np.array([[sizes[0], 0.0, lower_left[0]], [0.0, -sizes[1], lower_left[1] + rows * sizes[1]]])
