"""Writes values on the cells as VTU files, for ParaView, and a result's maps in every format."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Ints
from rtqmc.base.errors import InputError
from rtqmc.base.files import replacing
from rtqmc.base.text import StrPath, printable
from rtqmc.mesh import Mesh
from rtqmc.report.folder import Folder
from rtqmc.report.gis import is_mapped, write_features, write_geotiff
from rtqmc.results.result import Result


def write_vtu(path: StrPath, mesh: Mesh, arrays: Mapping[str, ArrayLike], cells: ArrayLike | None = None) -> None:
    """Write values by cell, each (cells,) or (cells, dim), in the mesh file's own coordinates.

    `cells` selects a part of the mesh, as `FieldEstimate.cells` does.

    Args:
        path: The file, for ParaView.
        mesh: The mesh.
        arrays: The values by name.
        cells: The cells that they belong to; by default all.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_vtu(f"{folder}/head.vtu", problem.mesh, {"head": solution.u, "flux": solution.flux})
    """
    import meshio

    whole = mesh.to_meshio()
    corners = whole.cells[0].data if cells is None else whole.cells[0].data[np.asarray(cells)]
    cell_data = {}
    for name, array in arrays.items():
        values = np.asarray(array, dtype=float)
        if values.shape not in ((len(corners),), (len(corners), mesh.dim)):
            raise InputError(
                f"{name!r} has shape {values.shape}, and there are {len(corners):,} cells. Pass the field's cells "
                "as well, and for a multilevel result the finest mesh."
            )
        # meshio writes a name into the XML as it is.
        label = escape(printable(name), {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
        cell_data[label] = [values if values.ndim == 1 else mesh.embed_vectors(values)]
    used, renumbered = np.unique(corners, return_inverse=True)
    part = meshio.Mesh(
        whole.points[used], [(whole.cells[0].type, renumbered.reshape(corners.shape))], cell_data=cell_data
    )
    with replacing(path) as temporary:
        meshio.vtu.write(temporary, part)


def write_fields(folder: Folder, result: Result, prefix: str = "") -> None:
    """The files of each map of a result that still has its site: a `.vtu`, and with a `crs` those for GIS."""
    if (site := result.site) is None:
        return
    for stem, arrays, cells in _maps(folder, result, prefix):
        write_vtu(folder.file(f"{stem}.vtu"), site.mesh, arrays, cells)
        if is_mapped(site.mesh):
            write_geotiff(folder.file(f"{stem}.tif"), site.mesh, arrays, cells)
    if is_mapped(site.mesh):
        write_features(folder, result, prefix)


def _maps(folder: Folder, result: Result, prefix: str) -> Iterator[tuple[str, dict[str, Any], Ints | None]]:
    """The stem of its files, its arrays and its cells: for each field and zone, and a posterior's conductivity."""
    for name, field in result.fields.items():
        arrays: dict[str, Any] = {name: field.mean}
        if field.variance is not None:
            arrays |= {f"{name}_variance": field.variance, f"{name}_std": np.sqrt(field.variance)}
        for part in field.probabilities:
            label = f"{name}_probability_{part.label.replace(' ', '_')}"
            arrays |= {label: part.map, f"{label}_error": part.map_error}
        for quantile in field.quantiles:
            label = f"{name}_quantile_{quantile.level:.15g}"
            arrays |= {label: quantile.map, f"{label}_error": quantile.map_error}
        yield folder.stem_for(prefix + name), arrays, field.cells
    for name, zone in result.zones.items():
        labels = [f"{name}_probability_{label.replace(' ', '_')}" for label in zone.labels]
        labels += [f"{label}_error" for label in labels]
        yield folder.stem_for(prefix + name), dict(zip(labels, [*zone.map, *zone.map_error], strict=True)), None
    if result.posterior is not None and (ground := result.posterior.conductivity):
        arrays = {"conductivity": ground.mean}
        arrays |= {} if ground.deviations is None else {"ln_conductivity_std": ground.deviations}
        yield f"{prefix}posterior.conductivity", arrays, ground.cells
