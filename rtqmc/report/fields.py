"""A result's fields as files for ParaView."""

import numpy as np

from rtqmc.report.folder import Folder
from rtqmc.report.vtu import write_vtu
from rtqmc.results.result import Result


def write_fields(folder: Folder, result: Result, prefix: str = "") -> None:
    """A `.vtu` file for each field of a result that still has its site."""
    for name, field in result.fields.items():
        arrays = {name: field.mean}
        if field.variance is not None:
            arrays |= {f"{name}_variance": field.variance, f"{name}_std": np.sqrt(field.variance)}
        for part in field.probabilities:
            label = f"{name}_probability_{part.label.replace(' ', '_')}"
            arrays |= {label: part.map, f"{label}_error": part.map_error}
        if result.site is not None:
            write_vtu(folder.file(f"{folder.stem_for(prefix + name)}.vtu"), result.site.mesh, arrays, field.cells)
