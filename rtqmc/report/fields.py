"""The files of a result's fields."""

import numpy as np

from rtqmc.mesh import Mesh
from rtqmc.report.folder import Folder
from rtqmc.report.vtu import write_vtu
from rtqmc.results.result import Result


def write_fields(folder: Folder, mesh: Mesh, result: Result, prefix: str = "", pictures: bool = True) -> None:
    """For each field a `.vtu` file, and perhaps a picture, on the finest mesh that comes from `mesh`."""
    if result.fields and result.levels:
        mesh = mesh.refined(len(result.levels) - 1)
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
