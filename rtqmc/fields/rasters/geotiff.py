"""GeoTIFF, a window at a time. GDAL applies the side files: .aux.xml, a world file and a mask."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import whole_number
from rtqmc.base.errors import InputError
from rtqmc.base.memory import require_memory
from rtqmc.fields.rasters.pixels import Pixels, blank_out, scaled, suspects_in
from rtqmc.fields.rasters.side_files import auxiliary_numbers

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_STRIP_PIXELS = 2**22
_CACHE_BYTES = 2**28


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """A TIFF as rasterio opens it, with its errors as input errors."""
    try:
        import rasterio
    except ImportError:
        raise InputError(
            f'reading {path.name} needs rasterio. In a checkout of rtqmc run: pip install ".[rasters]"'
        ) from None
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
            rasterio.open(path.absolute(), driver="GTiff") as source,
        ):
            yield source
    except rasterio.errors.RasterioError as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise InputError(f"the TIFF is damaged or cut short ({str(cause)[-200:]}). Copy or export it again.") from None


class GeoTiff:
    """One `band` of a file, whose `shape` is (rows, columns). `nodata` is a further mark for no data."""

    def __init__(self, path: Path, band: int | None, nodata: float | None) -> None:
        auxiliary_numbers(path)  # GDAL would pass over a damaged one
        with opened(path) as source:
            if source.transform.is_identity or source.transform.is_degenerate:
                raise InputError("this TIFF does not say where it lies. Export it as a GeoTIFF.")
            if band is None and source.count > 1:
                raise InputError(f"it has {source.count} bands. Say which to use, as in band = 1.")
            self._path, self._nodata = path.absolute(), nodata
            self._band = whole_number("band", 1 if band is None else band, 1, source.count)
            if (kind := source.dtypes[self._band - 1]).startswith("complex"):
                raise InputError("its values are complex. Export real ones.")
            self._scaling = source.scales[self._band - 1], source.offsets[self._band - 1]
            is_bare = source.nodatavals[self._band - 1] is None and "int" in kind
            self._largest = (float(np.iinfo(kind).max),) if is_bare else ()
            self.shape, self.transform = source.shape, np.reshape(source.transform[:6], (2, 3))
            self.system, self._files = source.crs.to_wkt() if source.crs else "", source.files

    def window(self, start: Ints, stop: Ints) -> Pixels:
        """The pixels from the column and row `start` up to `stop`."""
        (left, top), (right, bottom) = start.tolist(), stop.tolist()
        what = f"reading {bottom - top:,} × {right - left:,} of its pixels"
        require_memory(what, 24.0 * (bottom - top) * (right - left), "Resample it to larger pixels.")
        with opened(self._path) as source:
            raw = self._raw(source, (top, bottom), (left, right))
        suspects = suspects_in(raw, *self._scaling, self._largest) if self._nodata is None else {}
        return Pixels(scaled(raw, *self._scaling), (left, top), suspects)

    def strips(self) -> Iterator[Floats]:
        """All the values, a few rows at a time."""
        (rows, columns), step = self.shape, max(1, _STRIP_PIXELS // self.shape[1])
        with opened(self._path) as source:
            for top in range(0, rows, step):
                yield scaled(self._raw(source, (top, min(top + step, rows)), (0, columns)), *self._scaling)

    def file_digest(self) -> str:
        """A digest of the bytes from which the values follow, which is far quicker than one of the values."""
        digest = hashlib.sha256(repr((self._band, self._nodata, self._scaling, self.transform.tolist())).encode())
        for name in (self._path, *(name for name in self._files if name.lower().endswith(".msk"))):
            with Path(name).open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()

    def _raw(self, source: Any, rows: tuple[int, int], columns: tuple[int, int]) -> Floats:
        raw = source.read(self._band, window=(rows, columns), masked=True).astype(float).filled(np.nan)
        blank_out(raw, self._nodata)
        return raw
