"""Mesh a site from its outline."""

from collections.abc import Mapping
from typing import Any

from rtqmc.base.checks import number_above
from rtqmc.base.errors import InputError
from rtqmc.mesh.mesh import Mesh
from rtqmc.mesh.shapes import is_shape

NAMINGS = {"regions": Mesh.with_regions, "boundaries": Mesh.with_boundaries, "lines": Mesh.with_lines}


def outline_mesh(
    outline: Any,
    size: float,
    *,
    holes: Any = None,
    lines: Mapping[str, Any] | None = None,
    regions: Mapping[str, Any] | None = None,
    boundaries: Mapping[str, Any] | None = None,
    wells: Mapping[str, Any] | None = None,
    size_at_wells: float | None = None,
    size_at_lines: float | None = None,
    crs: str | None = None,
    tolerance: float | None = None,
) -> Mesh:
    """Fill an outline with triangles whose edges follow its lines and regions. This needs the extra `gis`.

    A shape is a list of [x, y], the path of a shapefile, a GeoPackage or GeoJSON, or a table
    {"file": path, "where": {attribute: value}, "layer": name}. `Mesh.repairs` says how the shapes were mended.

    Args:
        outline, holes: Shapes with polygons.
        size: The length of a cell's edge.
        lines, regions, boundaries: Shapes or conditions by name. One region and one boundary may be "rest".
        wells: The wells as `Problem` takes them. Each becomes a vertex.
        size_at_wells, size_at_lines: The sizes there; by default a tenth and a half of `size`.
        crs: The mesh's coordinate system; by default the outline's. "local" takes all coordinates as they are.
        tolerance: Shapes that come this close are joined; by default at most a tenth of `size_at_lines`.

    >>> mesh = outline_mesh([[0, 0], [900, 0], [900, 400], [0, 400]], 50, lines={"fault": [[0, 0], [300, 400]]})
    >>> round(mesh.measure), round(mesh.summary()["boundaries"]["fault"])
    (360000, 500)
    """
    from rtqmc.mesh.gis.plan import mesh_of_shapes

    size = number_above("size", size)
    at_wells = size / 10 if size_at_wells is None else number_above("size_at_wells", size_at_wells, 1e-6 * size)
    at_lines = size / 2 if size_at_lines is None else number_above("size_at_lines", size_at_lines)
    if max(at_wells, at_lines) > size:
        raise InputError(f"size_at_wells or size_at_lines is above size, which is {size:g}. Give at most that.")
    shapes = {("outline", ""): outline} | ({} if holes is None else {("holes", ""): holes})
    conditions = {}
    for key, table in {"lines": lines, "regions": regions, "boundaries": boundaries}.items():
        drawn, conditions[key] = shapes_and_conditions(key, {} if table is None else table)
        shapes |= {(key, name): shape for name, shape in drawn.items()}
    if shared := set(lines or ()) & set(boundaries or ()):
        raise InputError(f"{min(shared)!r} is both a line and a boundary. Rename one of them.")
    tolerance = None if tolerance is None else number_above("tolerance", tolerance)
    mesh = mesh_of_shapes(shapes, wells, crs, (size, at_wells, at_lines), tolerance)
    for key, naming in NAMINGS.items():
        if conditions[key]:
            mesh = naming(mesh, conditions[key])
    return mesh


def shapes_and_conditions(key: str, table: object) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the entries of `lines`, `regions` or `boundaries` that are shapes, and the others."""
    if not isinstance(table, Mapping) or not all(isinstance(name, str) and name for name in table):
        raise InputError(f'{key} is {table!r}. Give each a name, as in {{ river = {{ file = "river.shp" }} }}.')
    shapes = {name: value for name, value in table.items() if is_shape(value)}
    return shapes, {name: value for name, value in table.items() if name not in shapes}
