"""The files of a result's fields."""

import numpy as np

from rtqmc.estimators.multilevel import Levels
from rtqmc.mesh import Mesh
from rtqmc.report.folder import Folder
from rtqmc.report.vtu import write_vtu
from rtqmc.results.result import Result


def finest_mesh(mesh: Mesh, levels: Levels, result: Result) -> Mesh:
    """The one that a result's fields lie on."""
    if isinstance(levels, tuple):
        return levels[-1]
    return mesh.refined(len(result.levels) - 1) if result.fields and result.levels else mesh


def write_fields(folder: Folder, mesh: Mesh, result: Result, prefix: str = "", pictures: bool = True) -> None:
    """For each field on `mesh` a `.vtu` file, and perhaps a picture."""
    for name, field in result.fields.items():
        stem, arrays = folder.stem_for(prefix + name), {name: field.mean}
        if field.variance is not None:
            arrays |= {f"{name}_variance": field.variance, f"{name}_std": np.sqrt(field.variance)}
        chances = {part.label: np.asarray(part.map) for part in field.probabilities}
        for part in field.probabilities:
            label = f"{name}_probability_{part.label.replace(' ', '_')}"
            arrays |= {label: part.map, f"{label}_error": part.map_error}
        write_vtu(folder.file(f"{stem}.vtu"), mesh, arrays, field.cells)
        if pictures:
            from rtqmc.report.maps import plot_field, plot_shares

            plot_field(folder.file(f"{stem}.png"), name, mesh, field)
            for label, values in chances.items():
                file = folder.file(f"{stem}.{label.replace(' ', '-')}.png")
                plot_shares(file, f"chance of {{}} {label}", name, mesh, field.cells, values)
