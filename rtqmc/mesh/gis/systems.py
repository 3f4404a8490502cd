"""Coordinate systems. A mesh keeps its own as text: a code such as "EPSG:25832", or else WKT."""

import numpy as np
import pyproj
import shapely

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.mesh.frame import point_text

_MOST_DISTORTION = 0.01
_WIDEST_IN_DEGREES = 5.0


def parsed(text: object) -> pyproj.CRS:
    """Return the horizontal system that a code or WKT stands for."""
    try:
        return pyproj.CRS.from_user_input(text).to_2d()
    except (pyproj.exceptions.CRSError, TypeError):
        raise InputError(f'{text!r:.80} is no known coordinate system. Give a code such as "EPSG:25832".') from None


def as_text(system: pyproj.CRS) -> str:
    """Return the system's code if it has one, and else its WKT."""
    code = system.to_authority(min_confidence=90)
    return ":".join(code) if code else system.to_wkt()


def in_words(crs: str) -> str:
    """Return the system's name, with its code if it has one."""
    return parsed(crs).name + ("" if "[" in crs else f" ({crs})")


def length_unit(crs: str) -> str:
    """Return the symbol of the system's unit, or else its name."""
    name = parsed(crs).axis_info[0].unit_name
    return {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}.get(name, name)


def projected(crs: object) -> str:
    """Return a user's `crs` as a mesh keeps it."""
    if not (system := parsed(crs)).is_projected:
        raise InputError(
            f"crs is {system.name!r}, whose coordinates are not lengths on a map. Give a projected system, "
            'such as the site\'s UTM zone: crs = "EPSG:25832".'
        )
    return as_text(system)


def utm_zone(longitude: float, latitude: float) -> str:
    """Return the key that would put a place in its UTM zone."""
    return f'crs = "EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60}"'


def could_be_degrees(bounds: Floats) -> bool:
    """Return whether a box (x0, y0, x1, y1) is one that a site could have in longitude and latitude."""
    return bool((np.abs(bounds) <= [360, 90] * 2).all() and (bounds[2:] - bounds[:2]).max() < _WIDEST_IN_DEGREES)


def require_true_lengths(crs: str, bounds: Floats) -> None:
    """Refuse a system that stretches the ground in a box (x0, y0, x1, y1), as Web Mercator does."""
    point = (bounds[:2] + bounds[2:]) / 2
    if could_be_degrees(bounds):
        raise InputError(f"crs is a projected system, but {point_text(point)} looks like degrees. Give lengths in it.")
    projection = pyproj.Proj(system := parsed(crs))
    place = projection(*point, inverse=True)
    if not np.isfinite(place).all():
        raise InputError(f"{point_text(point)} is beyond the reach of {system.name!r}. Give the site's own crs.")
    factors = projection.get_factors(*place)
    stretch = max(factors.tissot_semimajor, factors.tissot_semiminor, key=lambda factor: abs(factor - 1))
    if abs(stretch - 1) > _MOST_DISTORTION:
        raise InputError(
            f"at {point_text(point)}, lengths in {system.name!r} are {stretch:.3g} times those on the ground. "
            f"Give a system that is made for the site, such as {utm_zone(*place)}."
        )


def transformed(geometries: np.ndarray, source: pyproj.CRS, target: pyproj.CRS) -> np.ndarray:
    """Return geometries in another system."""
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
        return shapely.transform(geometries, lambda xy: np.column_stack(transformer.transform(*xy.T, errcheck=True)))
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"its coordinates cannot be taken from {source.name!r} to {target.name!r}. Check the file's system."
        ) from None
