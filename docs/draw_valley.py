"""Draws the GIS files of the example "valley", whose site is invented. This needs the extra `gis`.

python docs/draw_valley.py
"""

from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import shapely

GALLERY = Path(__file__).resolve().parent.parent / "rtqmc" / "study" / "gallery"
CRS, CORNER = "EPSG:25832", np.array([560_000, 5_720_000])
LENGTH, WIDTH = 4000, 2800


def axis(x):
    """The middle of the valley."""
    return 1250 + 200 * np.sin(x / 700)


def band(south, north):
    """The polygon between two curves y(x)."""
    x = np.linspace(0, LENGTH, 26)
    return shapely.Polygon(np.r_[np.c_[x, south(x)], np.c_[x, north(x)][::-1]])


def write(path, geometries, layer=None, **columns):
    placed = shapely.transform(geometries, lambda points: np.round(points + CORNER))
    values = [np.array(each, dtype=object if isinstance(each[0], str) else float) for each in columns.values()]
    keys = {"layer": layer, "crs": CRS, "geometry_type": placed[0].geom_type}
    pyogrio.raw.write(path, shapely.to_wkb(placed), values, list(columns), **keys)


def draw_ground(path):
    """The aquifer, with a hill of bedrock in it, and its geology."""
    valley = band(lambda x: axis(x) - 800 + 90 * np.cos(x / 420), lambda x: axis(x) + 850 + 400 * np.sin(x / 1300))
    angles = np.linspace(0, 2 * np.pi, 9)[:-1]
    hill = shapely.Polygon(np.c_[3150 + 200 * np.cos(angles), 1850 + 130 * np.sin(angles)])
    gravel = band(lambda x: axis(x) - 450, lambda x: axis(x) + 520 + 130 * np.sin(x / 600))
    path.unlink(missing_ok=True)
    write(path, [valley - hill], "aquifer", NAME=["Aue valley"])
    write(path, [gravel, *(valley - gravel).geoms], "geology", UNIT=["gravel", "terrace", "terrace"])


def draw_river(path):
    """Two reaches, with a drop at the weir between them. The water is 1.5 m deep."""
    x = np.linspace(0, LENGTH, 65)
    points = np.c_[x, axis(x) - 100 + 190 * np.sin(x / 170)]
    reaches = [shapely.LineString(points[:41]), shapely.LineString(points[40:])]
    write(
        path,
        reaches,
        REACH=["upper", "lower"],
        UP=[104.0, 101.2],
        DOWN=[101.8, 100.0],
        BED_UP=[102.5, 99.7],
        BED_DOWN=[100.3, 98.5],
    )


def recharge(x, y):
    """In mm a year. It is greater towards the valley's sides."""
    return np.round(150 + 0.1 * np.abs(y - axis(x))).astype("int16")


def bedrock(x, y):
    """Its elevation in metres: a trough that falls with the river."""
    return np.round(79 - x / 1000 + 14 * ((y - axis(x)) / 1000) ** 2, 1).astype("float32")


def draw_raster(path, function, pixel):
    values = function(*np.meshgrid(np.arange(pixel / 2, LENGTH, pixel), np.arange(pixel / 2, WIDTH, pixel)[::-1]))
    place = rasterio.Affine(pixel, 0, CORNER[0], 0, -pixel, CORNER[1] + WIDTH)
    with rasterio.open(path, "w", "GTiff", *values.shape[::-1], 1, CRS, place, values.dtype) as file:
        file.write(values, 1)


def draw(folder):
    draw_ground(folder / "valley.gpkg")
    draw_river(folder / "river.geojson")
    draw_raster(folder / "recharge.tif", recharge, 200)
    draw_raster(folder / "bedrock.tif", bedrock, 100)


if __name__ == "__main__":
    draw(GALLERY / "valley")
