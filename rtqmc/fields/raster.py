"""Rasters: ESRI ASCII grids and GeoTIFF."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import coordinates, finite_number, number_above
from rtqmc.base.errors import InputError, located, warn
from rtqmc.base.spreadsheets import check_decimal
from rtqmc.base.text import StrPath, read_bytes, read_text
from rtqmc.fields.gridded import Gridded, digest_of
from rtqmc.fields.raster_files import (
    TIFF_MARKS,
    GeoTiff,
    Pixels,
    name_of,
    read_esri,
    shift_between,
    stated_system,
    unit_of,
    upright,
)
from rtqmc.mesh import Mesh
from rtqmc.mesh.convert import real_array
from rtqmc.mesh.frame import point_text

_LARGEST_TEXT = 2 * 2**30
_MOST_PIXELS_HELD = 2**22  # of a larger GeoTIFF, only the window under the mesh is held
_MOST_PIXELS_DIGESTED = 2**30  # beyond this the digest is of the file. Checkpoints depend on the number
_SAME_SYSTEM = 0.5  # of a pixel: two systems that place a point so nearly alike count as one
_INWARD = 1e-4  # of the way to its cell's centre: a point on the edge of a pixel takes the one on its cell's side
_ROUNDING = 1e-6  # of a pixel


class Raster(Gridded):
    """Values that are constant on the pixels of a map, in the mesh's first two coordinates.

    Args:
        file: An ESRI ASCII grid, or with the `rasters` extra a GeoTIFF.
        band: Which of a GeoTIFF's bands, from 1. It must be given if there are several.
        scale: A number or an expression that the values are multiplied by.
        nodata: A number in the file that marks no data, besides any that the file declares. With it, no other number
            is suspected of being such a mark.
        decimal: The decimal mark of an ESRI grid, "." or ",", if it leaves a number such as 1.150 in doubt.

    Attributes:
        file, system: Its path, and its coordinate system as WKT. They are empty if it has none.

    In a study file: `{ kind = "raster", file = "T.asc" }`.

    >>> raster = Raster.from_array([[1.0, 2.0], [3.0, 4.0]], corner=[0, 0], pixel=0.5)  # the top row first
    >>> raster.pixels.shape
    (2, 2)
    """

    kind = "raster"
    file, system = "", ""
    _geotiff: GeoTiff | None = None  # if the pixels are not all held
    _held: Pixels

    def __init__(
        self,
        file: StrPath,
        band: int | None = None,
        scale: float | str = 1.0,
        *,
        nodata: float | None = None,
        decimal: str | None = None,
    ) -> None:
        super().__init__(scale)
        check_decimal(decimal)
        self.file, path = str(file), Path(file)
        nodata = None if nodata is None else finite_number("nodata", nodata)
        text = None if read_bytes(file, count=4) in TIFF_MARKS else read_text(file, _LARGEST_TEXT)
        with located(file):
            if text is None:
                geotiff = GeoTiff(path, band, nodata)
                self._shape, self.transform, self.system = geotiff.shape, geotiff.transform, geotiff.system
                if np.prod(self._shape) <= _MOST_PIXELS_HELD:
                    self._held = geotiff.window(np.zeros(2, dtype=int), np.flip(self._shape))
                else:
                    self._geotiff, self._held = geotiff, Pixels(np.zeros((0, 0)))
            elif band not in (None, 1):
                raise InputError(f"band is {band!r}, and an ESRI grid has only one. Leave band out.")
            else:
                self._held, self.transform = read_esri(path, text, nodata, decimal)
                self._shape = self._held.values.shape
            self.system = self.system or stated_system(path)
        if (unit := unit_of(self.system)) not in (None, "metres"):
            warn(
                f"{file}: its coordinate system is {name_of(self.system)}. Nothing is converted, so the mesh must be "
                f"in {unit} too. If it is not, reproject the raster."
            )

    @classmethod
    def from_array(cls, values: ArrayLike, corner: ArrayLike, pixel: float, scale: float | str = 1.0) -> Raster:
        """From rows of square pixels, the top row first, with NaN for no data. `corner` is the lower left one."""
        raster = cls.__new__(cls)
        Gridded.__init__(raster, scale)
        pixels = np.array(real_array("values", np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)), ndmin=2)
        if pixels.ndim != 2 or len(lower_left := coordinates("corner", corner, 1, "[0, 0]")) != 2:
            raise InputError("give the values as rows of pixels, and the corner as two coordinates.")
        transform = upright(lower_left, (number_above("pixel", pixel),) * 2, len(pixels))
        vars(raster).update(_held=Pixels(pixels), _shape=pixels.shape, transform=transform)
        return raster

    @property
    def pixels(self) -> Floats:
        """All the values (rows, columns), with NaN for no data."""
        return self._holding(np.zeros(2, dtype=int), np.flip(self._shape)).values

    def _holding(self, start: Ints, stop: Ints) -> Pixels:
        """Pixels that include those from the column and row `start` up to `stop`."""
        held = self._held
        if self._geotiff and ((start < held.start) | (stop - held.start > np.flip(held.values.shape))).any():
            with located(self.file):
                held = self._held = self._geotiff.window(start, stop)
        return held

    def _digest(self) -> str:
        return self._digest_of_file or digest_of((self._shape, [self.pixels]), ((2, 3), [self.transform]))

    @cached_property
    def _digest_of_file(self) -> str | None:
        if self._geotiff is None:
            return None
        if np.prod(self._shape) > _MOST_PIXELS_DIGESTED:
            return self._geotiff.file_digest()
        with located(self.file):
            return digest_of((self._shape, self._geotiff.strips()), ((2, 3), [self.transform]))

    def _places(self, x: Floats) -> Floats:
        """The column and the row (2, n) of points. A 1D mesh runs along the middle of the one row."""
        origin, steps = self.transform[:, 2:], self.transform[:, :2]
        if len(x) == 1:
            if self._shape[0] > 1:
                raise InputError(f"the raster has {self._shape[0]} rows, and the mesh is 1D. Give a raster of one row.")
            x = np.vstack([x, np.full(x.shape[1], origin[1, 0] + steps[1, 1] / 2)])
        return np.linalg.solve(steps, x[:2] - origin)

    def _lookup(self, mesh: Mesh, x: Floats, cells: Ints | None) -> Floats:
        counts = np.flip(self._shape)[:, None]
        places = self._places(x if cells is None else x + _INWARD * (mesh.centres[:, cells] - x))
        if (outside := ((places < -_ROUNDING) | (places > counts + _ROUNDING)).any(axis=0)).any():
            raise InputError(
                f"the point {point_text(x[:, np.argmax(outside)])} is outside the raster, which {self._extent()}. "
                "Extend it, or check that it has the mesh's coordinates."
            )
        box = self._places(np.transpose(list(itertools.product(*mesh.bounds.T))))
        indices = np.clip(np.hstack([places, box - 1, box + 1]), 0, counts - 1).astype(int)
        held = self._holding(indices.min(axis=1), indices.max(axis=1) + 1)
        column, row = indices[:, : x.shape[1]] - np.array(held.start)[:, None]
        values = held.values[row, column]
        for value, mark in held.suspects.items():
            if (is_marked := values == value).any():
                raise InputError(
                    f"there seems to be no data at {point_text(x[:, np.argmax(is_marked)])}: {self.file} has {mark:g} "
                    "there, which usually marks a gap. Fill the gap, or leave that part out of the mesh. If it is a "
                    "true value, give another number as nodata."
                )
        return values

    def _extent(self) -> str:
        rows, columns = self._shape
        corners = self.transform @ [[0, columns, columns, 0], [0, 0, rows, rows], [1, 1, 1, 1]]
        system = f" in {name_of(self.system)}" if self.system else ""
        if self.transform[0, 1] or self.transform[1, 0]:
            return f"is rotated, with its corners at {', '.join(map(point_text, corners.T))}{system}"
        return f"reaches from {point_text(corners.min(axis=1))} to {point_text(corners.max(axis=1))}{system}"


def require_one_system(mesh: Mesh, *holders: object) -> None:
    """Refuse rasters whose systems differ from the mesh's or each other's, in any data, tables and dataclasses."""
    by_system = {raster.system: raster for raster in _rasters_in(holders) if raster.system}
    for raster in by_system.values() if mesh.crs else ():
        from rtqmc.mesh.gis.systems import parsed

        own, pixel = parsed(mesh.crs).to_wkt(), np.linalg.norm(raster.transform[:, :2], axis=0).min()
        if shift_between(own, raster.system, np.resize(mesh.bounds.mean(axis=0), 2)) > _SAME_SYSTEM * pixel:
            raise InputError(
                f"{raster.file} is in {name_of(raster.system)}, and the mesh is in {name_of(own)}. "
                "Reproject the raster, or give the mesh its crs."
            )
    for first, second in itertools.combinations(by_system.values(), 2):
        pixel = min(np.linalg.norm(raster.transform[:, :2], axis=0).min() for raster in (first, second))
        if shift_between(first.system, second.system, np.resize(mesh.bounds.mean(axis=0), 2)) > _SAME_SYSTEM * pixel:
            raise InputError(
                f"{first.file} is in {name_of(first.system)}, and {second.file} is in {name_of(second.system)}. "
                "Reproject one of them, so that both have the mesh's coordinates."
            )


def _rasters_in(holder: object) -> Iterator[Raster]:
    if isinstance(holder, Raster):
        yield holder
    elif dataclasses.is_dataclass(holder):
        yield from _rasters_in([getattr(holder, field.name, None) for field in dataclasses.fields(holder)])
    elif isinstance(holder, Mapping | list | tuple):
        for part in holder.values() if isinstance(holder, Mapping) else holder:
            yield from _rasters_in(part)
