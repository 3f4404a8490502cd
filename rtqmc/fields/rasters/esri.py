"""ESRI ASCII grids, with any header that GDAL takes. GDAL itself would read a damaged number as 0."""

import re
from pathlib import Path

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import finite_number, number_above
from rtqmc.base.errors import InputError
from rtqmc.base.spreadsheets import is_number, parse_numbers, plain_text
from rtqmc.fields.rasters.geotiff import opened
from rtqmc.fields.rasters.pixels import Pixels, blank_out, scaled, suspects_in, upright
from rtqmc.fields.rasters.side_files import auxiliary_numbers, side_file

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
    raw, auxiliary = raw.reshape(rows, columns), auxiliary_numbers(path)
    for each in (header["nodata_value"], auxiliary.get("NoDataValue"), nodata):
        blank_out(raw, each)
    if mask := side_file(path, ".msk"):
        with opened(mask) as source:
            if source.shape != raw.shape:
                raise InputError(f"its mask {mask.name} has another size. Export it again.")
            raw[source.read(1) == 0] = np.nan
    scaling = auxiliary.get("Scale", 1.0), auxiliary.get("Offset", 0.0)
    suspects = suspects_in(raw, *scaling) if nodata is None else {}
    return Pixels(scaled(raw, *scaling), suspects=suspects), _transform(header, rows)


def _header(lines: list[str]) -> tuple[dict[str, str], int]:
    """The known keys with their words, and the first line of pixels. A line of the header starts with a letter."""
    words: dict[str, str] = {}
    for number, line in enumerate(lines):
        fields = line.split()
        first = fields[0] if fields else "blank"
        if not first[0].isalpha() or first == words.get("nodata_value") or re.fullmatch(_NOT_A_NUMBER, first):
            return words, number
        for index, field in enumerate(fields):
            if (key := _SYNONYMS.get(field, field)) not in _KEYS:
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
