"""Tell shapes from conditions, without the libraries that read them."""

from os import PathLike

SUFFIXES = (".shp", ".gpkg", ".geojson", ".json")


def is_gis_file(value: object) -> bool:
    """Return whether `value` is the path of a shapefile, a GeoPackage or GeoJSON."""
    return isinstance(value, str | PathLike) and str(value).lower().endswith(SUFFIXES)


def is_shape(value: object) -> bool:
    """Return whether a name is given by a file or by coordinates, and not by a condition."""
    return is_gis_file(value) or not (isinstance(value, str) or callable(value))
