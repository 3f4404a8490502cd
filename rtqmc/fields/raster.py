"""Rasters: ESRI ASCII grids and GeoTIFF."""

from __future__ import annotations

import re
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import coordinates, number_above, whole_number
from rtqmc.base.errors import InputError, located
from rtqmc.base.memory import require_memory
from rtqmc.base.text import StrPath, read_bytes, read_text
from rtqmc.fields.gridded import Gridded
from rtqmc.mesh import Mesh
from rtqmc.mesh.convert import real_array
from rtqmc.mesh.frame import point_text

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HEADER_LINE = re.compile(r"\s*([a-z_]{2,})[ \t]+(\S+)[ \t]*\n", re.IGNORECASE)
_HEADER_KEYS = (
    "ncols",
    "nrows",
    "xllcorner",
    "yllcorner",
    "xllcenter",
    "yllcenter",
    "cellsize",
    "dx",
    "dy",
    "nodata_value",
)
_LARGEST_FILE = 2 * 2**30
_NO_DATA_BEYOND = 1e37  # the largest float marks no data, however it is rounded, and even if it is not declared
_INWARD = 1e-4  # of the way to its cell's centre: a point on the edge of a pixel takes the one on its cell's side
_ROUNDING = 1e-6  # of a pixel


class Raster(Gridded):
    """Values that are constant on the pixels of a map, in the mesh's first two coordinates.

    Args:
        file: An ESRI ASCII grid, or with the `rasters` extra a GeoTIFF.
        band: Which of a GeoTIFF's bands, from 1. It must be given if there are several.
        scale: A number or an expression that the values are multiplied by.

    In a study file: `{ kind = "raster", file = "T.asc" }`.

    >>> raster = Raster.from_array([[1.0, 2.0], [3.0, 4.0]], corner=[0, 0], pixel=0.5)  # the top row first
    >>> raster.pixels.shape
    (2, 2)
    """

    kind = "raster"

    def __init__(self, file: StrPath, band: int | None = None, scale: float | str = 1.0) -> None:
        super().__init__(scale)
        contents = read_bytes(file, _LARGEST_FILE)
        text = None if contents.startswith(_TIFF_MARKS) else read_text(file, _LARGEST_FILE)
        with located(file):
            if text is not None and band not in (None, 1):
                raise InputError(f"band is {band!r}, and an ESRI grid has only one. Leave band out.")
            self.pixels, self.transform = _geotiff(Path(file), band) if text is None else _esri_ascii(text)
        self.pixels[np.abs(self.pixels) > _NO_DATA_BEYOND] = np.nan

    @classmethod
    def from_array(cls, values: ArrayLike, corner: ArrayLike, pixel: float, scale: float | str = 1.0) -> Raster:
        """From rows of square pixels, the top row first, with NaN for no data. `corner` is the lower left one."""
        raster = cls.__new__(cls)
        Gridded.__init__(raster, scale)
        raster.pixels = np.array(
            real_array("values", np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)), ndmin=2
        )
        if raster.pixels.ndim != 2 or len(lower_left := coordinates("corner", corner, 1, "[0, 0]")) != 2:
            raise InputError("give the values as rows of pixels, and the corner as two coordinates.")
        raster.transform = _upright(lower_left, (number_above("pixel", pixel),) * 2, len(raster.pixels))
        return raster

    def _contents(self) -> list[Floats]:
        return [self.pixels, self.transform]

    def _lookup(self, mesh: Mesh, x: Floats, cells: Ints | None) -> Floats:
        rows, columns = self.pixels.shape
        origin, steps = self.transform[:, 2:], self.transform[:, :2]
        inner = x if cells is None else x + _INWARD * (mesh.centres[:, cells] - x)
        if mesh.dim == 1:
            if rows > 1:
                raise InputError(f"the raster has {rows} rows, and the mesh is 1D. Give a raster of one row.")
            inner = np.vstack([inner, np.full(inner.shape[1], origin[1, 0] + steps[1, 1] / 2)])
        places, counts = np.linalg.solve(steps, inner[:2] - origin), np.array([[columns], [rows]])
        if (outside := ((places < -_ROUNDING) | (places > counts + _ROUNDING)).any(axis=0)).any():
            low, high = np.sort(np.hstack([origin, origin + steps @ counts]), axis=1).T
            raise InputError(
                f"the point {point_text(x[:, np.argmax(outside)])} is outside the raster, which reaches from "
                f"{point_text(low)} to {point_text(high)}. Extend it, or check that it has the mesh's coordinates."
            )
        column, row = np.clip(places.astype(int), 0, counts - 1)
        return self.pixels[row, column]


def _upright(lower_left: tuple[float, ...], sizes: tuple[float, ...], rows: int) -> Floats:
    """The map from (column, row, 1) to (x, y), for rows that run from the top down."""
    return np.array([[sizes[0], 0.0, lower_left[0]], [0.0, -sizes[1], lower_left[1] + rows * sizes[1]]])


def _esri_ascii(text: str) -> tuple[Floats, Floats]:
    text = text.replace(",", ".").replace("−", "-")  # only spaces separate its numbers, so a comma is a decimal one
    header, start = {}, 0
    try:
        while (line := _HEADER_LINE.match(text, start)) and line[1].lower() in _HEADER_KEYS:
            header[line[1].lower()], start = float(line[2]), line.end()
        rows, columns = int(header["nrows"]), int(header["ncols"])
        sizes = tuple(number_above("the cell size", header.get("cellsize") or header[key]) for key in ("dx", "dy"))
        lower_left = tuple(
            header[f"{axis}llcorner"] if f"{axis}llcorner" in header else header[f"{axis}llcenter"] - size / 2
            for axis, size in zip("xy", sizes, strict=True)
        )
    except InputError:
        raise
    except (KeyError, ValueError, OverflowError):
        raise InputError(
            "this is neither a GeoTIFF nor an ESRI ASCII grid, which starts with ncols, nrows, xllcorner, yllcorner "
            "and cellsize. Export the raster in one of those formats."
        ) from None
    try:
        values = np.array(text[start:].split(), dtype=float)
    except ValueError as error:
        raise InputError(f"a pixel is not a number ({str(error)[-40:].split(': ')[-1]}). Export it again.") from None
    if min(rows, columns) < 1 or values.size != rows * columns:
        raise InputError(f"it announces {rows} × {columns} pixels, and has {values.size:,}. Export it again.")
    # The format's own default is -9999. Programs round the mark differently in the header and in the rows.
    values[np.isclose(values, header.get("nodata_value", -9999.0), rtol=1e-7, atol=0)] = np.nan
    return values.reshape(rows, columns), _upright(lower_left, sizes, rows)


def _geotiff(path: Path, band: int | None) -> tuple[Floats, Floats]:
    try:
        import rasterio
    except ImportError:
        raise InputError(
            'reading GeoTIFF needs rasterio. In a checkout of rtqmc run: pip install ".[rasters]"'
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path.absolute(), driver="GTiff") as source:
            if source.transform.is_identity:
                raise InputError("this TIFF does not say where it lies. Export it as a GeoTIFF.")
            if band is None and source.count > 1:
                raise InputError(f"it has {source.count} bands. Say which to use, as in band = 1.")
            index = whole_number("band", 1 if band is None else band, 1, source.count)
            require_memory("reading it", 24.0 * source.width * source.height, "Clip it to the mesh.")
            pixels = source.read(index, masked=True).astype(float).filled(np.nan)
            return pixels * source.scales[index - 1] + source.offsets[index - 1], np.reshape(
                source.transform[:6], (2, 3)
            )
    except rasterio.errors.RasterioError as error:
        raise InputError(f"it cannot be read as a GeoTIFF ({str(error)[:100]}). Export it again.") from None
