"""Reads the files of a raster: an ESRI ASCII grid or a GeoTIFF, its side files, and its coordinate system."""

import hashlib
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import finite_number, number_above, whole_number
from rtqmc.base.errors import InputError
from rtqmc.base.memory import require_memory
from rtqmc.base.spreadsheets import is_number, parse_numbers, plain_text
from rtqmc.base.text import read_text

# --- A rectangle of pixels, and the marks for no data among them.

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


def _blank_out(raw: Floats, mark: float | None) -> None:
    """Put NaN for the `mark`, which programs round differently in the header and in the rows."""
    if mark is not None:
        raw[np.isclose(raw, mark, rtol=1e-7, atol=0)] = np.nan


def _suspects_in(raw: Floats, scale: float, offset: float, others: tuple[float, ...] = ()) -> dict[float, float]:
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


# --- The files in which GDAL keeps what a raster's own file does not hold.


def _side_file(path: Path, suffix: str) -> Path | None:
    """The file that is named as `path` with `suffix` added, in small letters or in capitals."""
    files = (path.with_name(path.name + spelling) for spelling in (suffix, suffix.upper()))
    return next((file for file in files if file.is_file()), None)


def _auxiliary_numbers(path: Path) -> dict[str, float]:
    """The Scale, Offset and NoDataValue of the first band, as far as the raster's .aux.xml gives them."""
    texts = {
        tag: _auxiliary_text(path, f"PAMRasterBand[@band='1']/{tag}") for tag in ("Scale", "Offset", "NoDataValue")
    }
    try:
        return {tag: float(text) for tag, text in texts.items() if text}
    except ValueError as error:
        raise InputError(f"its .aux.xml has a value that is not a number ({error}). Export it again.") from None


def stated_system(path: Path) -> str:
    """The coordinate system in the raster's .prj, or else in its .aux.xml. It is empty if neither has one."""
    file = _side_file(path.with_suffix(""), ".prj")
    return (read_text(file) if file else _auxiliary_text(path, "SRS")).strip()


def _auxiliary_text(path: Path, element: str) -> str:
    if (file := _side_file(path, ".aux.xml")) is None:
        return ""
    try:
        return ElementTree.fromstring(read_text(file).strip() or "<PAMDataset/>").findtext(element, "")
    except ElementTree.ParseError as error:
        raise InputError(f"{file.name} may scale it, and is not valid XML ({error}). Export it again.") from None


# --- GeoTIFF, a window at a time. GDAL applies the side files: .aux.xml, a world file and a mask.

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
        _auxiliary_numbers(path)  # GDAL would pass over a damaged one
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
        suspects = _suspects_in(raw, *self._scaling, self._largest) if self._nodata is None else {}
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
        _blank_out(raw, self._nodata)
        return raw


# --- ESRI ASCII grids, with any header that GDAL takes. GDAL itself would read a damaged number as 0.

_KEYS = ("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy", "nodata_value")
_SYNONYMS = {"nodata": "nodata_value", "xllcentre": "xllcenter", "yllcentre": "yllcenter"}
_NOT_A_NUMBER = r"[-+]?(?:null|nan(?:\(\w*\))?|inf|1[.,]#\w+)"  # as various C libraries print it
_DEFAULT_MARK = "-9999"


def read_esri(path: Path, text: str, nodata: float | None, decimal: str | None) -> tuple[Pixels, Floats]:
    """The pixels of the grid at `path`, which holds `text`, and their map to (x, y)."""
    lines = plain_text(text).lower().split("\n")
    words, start = _header(lines)
    if not {"ncols", "nrows"} <= set(words):
        raise InputError(
            "this is neither a GeoTIFF nor an ESRI ASCII grid, which starts with ncols, nrows, xllcorner, yllcorner "
            "and cellsize. Export the raster in one of those formats."
        )
    mark = words.setdefault("nodata_value", _DEFAULT_MARK if nodata is None else "nan")
    if not is_number(mark):
        words["nodata_value"] = "nan"
    body = "\n".join(lines[start:])
    body = re.sub(rf"(?<!\S){_NOT_A_NUMBER}(?!\S)", "nan", body) if "n" in body or "#" in body else body
    # The mark is put aside first, since it is no evidence of how the other numbers are written.
    marks = {mark, re.sub(r"[.,]0*$", "", mark), "nan" if nodata is None else f"{nodata:g}"}
    fields = ["nan" if field in marks else field for field in body.split()]

    def place(column: int, index: int) -> str:
        if column < len(words):
            return list(words)[column]
        counts = np.cumsum([len(line.split()) for line in lines[start:]])
        return f"line {start + 1 + np.searchsorted(counts, index, side='right')}"

    *values, raw = parse_numbers([*([word] for word in words.values()), fields], place, decimal)
    header = {key: float(value) for key, (value,) in zip(words, values, strict=True)}
    rows, columns = (int(finite_number(key, header[key])) for key in ("nrows", "ncols"))
    if min(rows, columns) < 1 or raw.size != rows * columns:
        raise InputError(f"it announces {rows} × {columns} pixels, and has {raw.size:,}. Export it again.")
    raw, auxiliary = raw.reshape(rows, columns), _auxiliary_numbers(path)
    for each in (header["nodata_value"], auxiliary.get("NoDataValue"), nodata):
        _blank_out(raw, each)
    if mask := _side_file(path, ".msk"):
        with opened(mask) as source:
            if source.shape != raw.shape:
                raise InputError(f"its mask {mask.name} has another size. Export it again.")
            raw[source.read(1) == 0] = np.nan
    scaling = auxiliary.get("Scale", 1.0), auxiliary.get("Offset", 0.0)
    suspects = _suspects_in(raw, *scaling) if nodata is None else {}
    return Pixels(scaled(raw, *scaling), suspects=suspects), _transform(header, rows)


def _header(lines: list[str]) -> tuple[dict[str, str], int]:
    """The known keys with their words, and the first line of pixels. A line of the header starts with a letter."""
    words: dict[str, str] = {}
    for number, line in enumerate(lines):
        fields = line.split()
        first = fields[0] if fields else "blank"
        if not first[0].isalpha() or first == words.get("nodata_value") or re.fullmatch(_NOT_A_NUMBER, first):
            return words, number
        for index, word in enumerate(fields):
            if (key := _SYNONYMS.get(word, word)) not in _KEYS:
                continue
            value, following = "".join(fields[index + 1 : index + 2]), "".join(fields[index + 2 : index + 3])
            if not value or is_number(following) or words.setdefault(key, value) != value:
                raise InputError(f"line {number + 1}: {key} needs one value. Give it once, as a plain number.")
    return words, len(lines)


def _transform(header: dict[str, float], rows: int) -> Floats:
    try:
        sizes = tuple(number_above("the cell size", header.get("cellsize") or header[key]) for key in ("dx", "dy"))
        lower_left = tuple(
            header[f"{axis}llcorner"] if f"{axis}llcorner" in header else header[f"{axis}llcenter"] - size / 2
            for axis, size in zip("xy", sizes, strict=True)
        )
    except KeyError:
        raise InputError("its header does not say where it lies. Give xllcorner, yllcorner and cellsize.") from None
    return upright(tuple(finite_number("the corner", each) for each in lower_left), sizes, rows)


# --- Coordinate systems, as WKT or as the keywords of an older ESRI .prj.

_SIZES = {"metres": 1.0, "feet": 0.3048, "kilometres": 1000.0, "degrees": math.pi / 180}
_KEYWORDS = {"meters": "metres", "dd": "degrees", "ds": "seconds of arc"}


def unit_of(system: str) -> str | None:
    """The unit of the horizontal coordinates, if the system says."""
    if keyword := re.search(r"(?im)^\s*units\s+(\S+)", system):
        return _KEYWORDS.get(keyword[1].lower(), keyword[1].lower())
    horizontal = re.split(r"VERT_?CR?S\[|TARGETCRS\[", system)[0]
    if not (units := re.findall(r'UNIT\[\s*"([^"]*)"\s*,\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)', horizontal)):
        return None
    name, size = units[-1]
    return next((unit for unit, known in _SIZES.items() if math.isclose(float(size), known, rel_tol=1e-4)), name)


def name_of(system: str) -> str:
    """The system's name, and its unit."""
    name = re.search(r'"([^"]*)"', system)
    title, unit = name[1] if name else " ".join(system.split()[:4]), unit_of(system)
    return f"{title!r}, in {unit}" if unit else repr(title)


def shift_between(first: str, second: str, point: Floats) -> float:
    """How far apart the two systems put the same place. It is 0 if that cannot be known, as without rasterio."""
    if first == second:
        return 0.0
    if len({unit_of(first), unit_of(second)} - {None}) > 1:
        return math.inf
    try:
        import rasterio.warp

        with rasterio.Env():
            systems = [rasterio.CRS.from_wkt(system) for system in (first, second)]
    except (ImportError, ValueError):
        return 0.0
    if not all(system.is_projected or system.is_geographic for system in systems):
        return 0.0
    try:
        (x,), (y,) = rasterio.warp.transform(*systems, point[:1], point[1:])
    except Exception:  # GDAL's own errors have no public class. The place is beyond the reach of one system.
        return math.inf
    return math.hypot(x - point[0], y - point[1])
