"""Coordinate systems, as WKT or as the keywords of an older ESRI .prj."""

import math
import re

from rtqmc.base.arrays import Floats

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
