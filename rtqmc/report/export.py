"""Writes a result's series as tables, and its maps as `.vtu` and, with a coordinate system, for GIS too."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh import Mesh
from rtqmc.report.folder import Folder
from rtqmc.report.gis import MOST_TIMES, is_mapped, write_features, write_geotiff
from rtqmc.report.series import BY_TIME, Clock, columns_of, stem_at, write_series
from rtqmc.report.vtu import files_of_series, write_vtu
from rtqmc.results.estimate import FieldEstimate
from rtqmc.results.result import Result
from rtqmc.results.sensitivity import Sensitivity
from rtqmc.results.summary import shown_times


def write_fields(folder: Folder, result: Result, prefix: str = "") -> None:
    """The table of each series, and the files of each map of a result that still has its site."""
    for name, series in result.outputs.items():
        if series.times and name not in result.fields:
            path, keys = folder.file(f"{folder.stem_for(prefix + name)}.series.csv"), result.study["outputs"][name]
            write_series(path, series.times, Clock.of(result).calendar, columns_of(series), keys)
    if (site := result.site) is None:
        return
    for name, field in result.fields.items():
        _write_field(folder, site.mesh, folder.stem_for(prefix + name), name, field)
    for stem, arrays, cells in _other_maps(folder, result, prefix):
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


def _write_field(folder: Folder, mesh: Mesh, stem: str, name: str, field: FieldEstimate) -> None:
    arrays: dict[str, Any] = {name: field.mean}
    if field.variance is not None:
        arrays |= {f"{name}_variance": field.variance, f"{name}_std": np.sqrt(field.variance)}
    for part in field.probabilities:
        label = f"{name}_probability_{part.label.replace(' ', '_')}"
        arrays |= {label: part.map, f"{label}_error": part.map_error}
    for quantile in field.quantiles:
        label = f"{name}_quantile_{quantile.level:.15g}"
        arrays |= {label: quantile.map, f"{label}_error": quantile.map_error}
    if (times := field.times) is None:
        _write_map(folder, mesh, stem, arrays, field.cells)
        return
    folder.discard_all(stem + BY_TIME)  # an earlier run may have chosen other times for its pictures and rasters
    write_vtu(folder.files(files_of_series(stem, len(times)))[0], mesh, arrays, field.cells, times=times)
    for time in shown_times(field, MOST_TIMES) if is_mapped(mesh) else ():
        path = folder.file(f"{stem_at(stem, index := times.index(time), len(times))}.tif")
        write_geotiff(path, mesh, {key: stack[index] for key, stack in arrays.items()}, field.cells, time)


def _other_maps(folder: Folder, result: Result, prefix: str) -> Iterator[tuple[str, dict[str, Any], Ints | None]]:
    """The stem of its files, its arrays and its cells: for each zone, and a posterior's conductivity."""
    for name, zone in result.zones.items():
        labels = [f"{name}_probability_{label.replace(' ', '_')}" for label in zone.labels]
        labels += [f"{label}_error" for label in labels]
        yield folder.stem_for(prefix + name), dict(zip(labels, [*zone.map, *zone.map_error], strict=True)), None
    if result.posterior is not None and (ground := result.posterior.conductivity):
        arrays = {"conductivity": ground.mean}
        arrays |= {} if ground.deviations is None else {"ln_conductivity_std": ground.deviations}
        yield f"{prefix}posterior.conductivity", arrays, ground.cells
