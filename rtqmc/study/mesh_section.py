"""A study's `[mesh]`: where the mesh comes from, and the names that are put on it."""

from pathlib import Path

import numpy as np

from rtqmc.base.checks import checked_table
from rtqmc.base.errors import InputError, warn
from rtqmc.mesh import Mesh, box_mesh, builtin_mesh, read_mesh
from rtqmc.mesh.repair import check_merge
from rtqmc.study.document import beside

SOURCES = {"file": ("file",), "builtin": ("builtin",), "box": ("box", "cells", "cell")}
"""The ways to give a mesh, each with the keys that belong to it alone."""

_NAMINGS = {"regions": Mesh.with_regions, "boundaries": Mesh.with_boundaries, "lines": Mesh.with_lines}


def mesh_of(section: object, folder: Path) -> Mesh:
    """The mesh of a study in `folder`. Names are put on after refining, so they follow their conditions closely."""
    keys = checked_table(section, (*(key for own in SOURCES.values() for key in own), "refine", "merge", *_NAMINGS))
    if sum(source in keys for source in SOURCES) != 1:
        raise InputError('give exactly one of file = "mesh.msh", builtin = "square" and box = [[0, 0], [500, 300]].')
    if ("box" in keys) != ("cells" in keys) or ("cell" in keys and "box" not in keys):
        raise InputError("box, cells and cell go together, as in box = [[0, 0], [500, 300]] and cells = [50, 30].")
    merge = check_merge(keys.get("merge"))
    if "file" in keys:
        mesh = read_mesh(beside(folder, "file", keys["file"]), merge=merge)
    elif "box" in keys:
        mesh = box_mesh(keys["box"], keys["cells"], keys.get("cell"))
    else:
        mesh = builtin_mesh(keys["builtin"])
    is_adapted = "file" in keys and bool(mesh.numberings)
    as_read = mesh = mesh.refined(keys.get("refine", 0))
    for key, naming in _NAMINGS.items():
        if key in keys:
            mesh = naming(mesh, keys[key])
    if is_adapted:
        _warn_if_moved(as_read, mesh)
    return mesh


def _warn_if_moved(as_read: Mesh, named: Mesh) -> None:
    """A condition that cut through the first mesh's cells selects another shape on the finer ones."""
    for old, new in ((as_read.regions, named.regions), (as_read.boundaries, named.boundaries)):
        for name in old:
            if not np.array_equal(old[name], new[name]):
                warn(
                    f"the study's condition gives {name!r} another shape than the mesh's file does. To solve the "
                    "problem that the mesh was adapted for, remove that condition."
                )
