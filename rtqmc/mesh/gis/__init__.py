"""What needs the extra `gis`. Import it only where it is used."""

from importlib.util import find_spec

from rtqmc.base.errors import InputError

if _missing := [name for name in ("shapely", "pyogrio", "pyproj", "pythoncdt", "rasterio") if find_spec(name) is None]:
    raise InputError(
        f'outlines, GIS files and crs need {", ".join(_missing)}. In a checkout of rtqmc run: pip install ".[gis]"'
    )
