"""Writes the maps of a plan that has a coordinate system, as GeoTIFFs and as the layers of one GeoPackage."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import warn
from rtqmc.base.files import replacing
from rtqmc.base.text import StrPath, printable
from rtqmc.mesh import Mesh, locate
from rtqmc.report.folder import Folder
from rtqmc.results.result import Result
from rtqmc.results.site import Site
from rtqmc.results.summary import shown_times

MOST_TIMES = 24  # of a series, for each of which there is a raster and a set of contours
_MOST_PIXELS = 1000  # along a side
_CHANCES = 0.05, 0.5, 0.95


def is_mapped(mesh: Mesh) -> bool:
    """Whether it is a plan with a coordinate system. Such a mesh needs the extra `gis`, as this module does."""
    return mesh.crs is not None and mesh.frame.axes == (0, 1)


def write_geotiff(
    path: StrPath, mesh: Mesh, arrays: Mapping[str, Floats], cells: Ints | None, time: float | None = None
) -> None:
    """A band for each array on the `cells`, or for each of its components. A pixel has the value at its centre.

    The `time` of a series goes into its metadata.
    """
    import rasterio

    bands = dict[str, Floats]()
    for name, array in arrays.items():
        bands |= {name: array} if array.ndim == 1 else {f"{name}_x": array[:, 0], f"{name}_y": array[:, 1]}
    owners, size = _pixels(mesh)
    transform = rasterio.Affine(size, 0, mesh.bounds[0, 0], 0, -size, mesh.bounds[1, 1])
    layout = {"height": owners.shape[0], "width": owners.shape[1], "count": len(bands), "transform": transform}
    style = {"driver": "GTiff", "dtype": "float64", "nodata": np.nan, "compress": "deflate", "interleave": "band"}
    with replacing(path) as temporary, rasterio.open(temporary, "w", crs=mesh.crs, **layout, **style) as file:
        if time is not None:
            file.update_tags(time=time)
        for number, (name, values) in enumerate(bands.items(), 1):
            by_cell = np.full(mesh.cell_count + 1, np.nan)  # the last is for the pixels outside
            by_cell[slice(-1) if cells is None else cells] = values
            file.write(by_cell[owners], number)
            file.set_band_description(number, printable(name))


@lru_cache(maxsize=1)
def _pixels(mesh: Mesh) -> tuple[Ints, float]:
    """The cell at each pixel, from the north-west, or −1; and the pixels' size."""
    (west, _), (_, north) = mesh.bounds
    extent = np.ptp(mesh.bounds, axis=0)
    size = float(max(np.sqrt(mesh.cell_measures.min()) / 4, extent.max() / _MOST_PIXELS))
    x, y = np.meshgrid(*(size * (np.arange(np.ceil(length / size)) + 0.5) for length in extent))
    return locate(mesh, np.array([west + x.ravel(), north - y.ravel()])).reshape(x.shape), size


def write_features(folder: Folder, result: Result, prefix: str) -> None:
    """The wells, the contours of each scalar field's mean, and the outlines of each capture zone."""
    import shapely

    assert result.site is not None
    mesh = result.site.mesh
    if wells := [marker for marker in result.site.markers if marker.kind == "well"]:
        points = shapely.points([well.at for well in wells])
        write_layer(folder, mesh, "wells", "Point", points, name=[well.name for well in wells])
    for name, field in result.fields.items():
        maps: dict[Any, Any] = {time: field.at(time) for time in shown_times(field, MOST_TIMES)} or {None: field}
        scalars = {} if field.is_vector else maps
        found = [
            (time, *each) for time, one in scalars.items() for each in _contours(result.site, one.sizes, one.cells)
        ]
        if found:
            times, levels, lines = zip(*found, strict=True)
            keys = {"value": levels} | ({"time": times} if field.times else {})
            write_layer(folder, mesh, f"contours_{folder.stem_for(prefix + name)}", "LineString", lines, **keys)
    for name, zone in result.zones.items():
        is_reached = (zone.map >= min(_CHANCES)).any(axis=0)
        cells = shapely.convex_hull(shapely.multipoints(mesh.vertices.T[mesh.fem.t.T[is_reached]]))
        rows = zone.map[:, is_reached]
        parts = [shapely.coverage_union_all(cells[row >= chance]) for row in rows for chance in _CHANCES]
        areas = [shapely.MultiPolygon(list(shapely.get_parts(part))) for part in parts]
        columns = {"within": np.repeat(zone.within, len(_CHANCES)), "chance": np.tile(_CHANCES, len(zone.within))}
        write_layer(folder, mesh, f"zones_{folder.stem_for(prefix + name)}", "MultiPolygon", areas, **columns)


def _contours(site: Site, values: Floats, cells: Ints) -> list[tuple[float, Any]]:
    """Lines at round levels, which end at walls as those of the pictures do."""
    import shapely
    from matplotlib.figure import Figure

    from rtqmc.report.maps import at_vertices

    triangles, means = at_vertices(site.mesh, site.walls, cells, values)
    if not np.ptp(means) > 1e-9 * np.abs(values).max():
        return []
    found = Figure().add_subplot().tricontour(triangles, means, 12)
    pairs = zip(np.asarray(found.levels).tolist(), found.allsegs, strict=True)
    return [(level, shapely.LineString(xy)) for level, lines in pairs for xy in lines if len(xy) > 1]


def write_layer(folder: Folder, mesh: Mesh, layer: str, kind: str, shapes: Any, **columns: ArrayLike) -> None:
    """Add a layer to `site.gpkg`, or replace it."""
    import pyogrio.raw
    import shapely

    path, data = folder.file("site.gpkg"), [np.asarray(column) for column in columns.values()]
    data = [column.astype(object) if column.dtype.kind == "U" else column for column in data]
    try:
        pyogrio.raw.write(
            str(path.absolute()), shapely.to_wkb(list(shapes)), data, list(columns),
            layer=layer, driver="GPKG", geometry_type=kind, crs=mesh.crs,
        )  # fmt: skip
    except RuntimeError as error:
        warn(f"the layer {layer} could not be written to {path}: {error} Close the file elsewhere, and run again.")
