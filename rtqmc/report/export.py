"""Writes a result's maps in every format: as `.vtu`, and with a coordinate system for GIS too."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh import Mesh
from rtqmc.report.folder import Folder
from rtqmc.report.gis import is_mapped, write_features, write_geotiff
from rtqmc.report.vtu import write_vtu
from rtqmc.results.result import Result
from rtqmc.results.sensitivity import Sensitivity


def write_fields(folder: Folder, result: Result, prefix: str = "") -> None:
    """The files of each map of a result that still has its site."""
    if (site := result.site) is None:
        return
    for stem, arrays, cells in _maps(folder, result, prefix):
        _write_map(folder, site.mesh, stem, arrays, cells)
    if is_mapped(site.mesh):
        write_features(folder, result, prefix)


def write_shares(folder: Folder, mesh: Mesh, shares: Sensitivity) -> None:
    """The files of the maps of where one more borehole or head would tell most."""
    for name, values in shares.maps.items():
        _write_map(folder, mesh, folder.stem_for(f"{name}-map"), {f"{name}_sensitivity": values})
    for name, values in shares.next_head.maps.items() if shares.next_head else ():
        _write_map(folder, mesh, f"{folder.stem_for(name)}.next-head", {f"{name}_next_head": values})


def _write_map(folder: Folder, mesh: Mesh, stem: str, arrays: Mapping[str, Floats], cells: Ints | None = None) -> None:
    write_vtu(folder.file(f"{stem}.vtu"), mesh, arrays, cells)
    if is_mapped(mesh):
        write_geotiff(folder.file(f"{stem}.tif"), mesh, arrays, cells)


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
