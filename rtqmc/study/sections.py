"""A study's `[mesh]`, `[coefficient]` and `[observations]`, whose keys are more than one function's arguments."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np

from rtqmc.base.checks import build, checked_table, spelled_as
from rtqmc.base.dates import is_date
from rtqmc.base.errors import InputError, located, warn
from rtqmc.fields.coefficient import Affine, Coefficient, Lognormal
from rtqmc.fields.covariances.families import Exponential, Gaussian, Matern, Spherical
from rtqmc.fields.modes import Sine
from rtqmc.mesh import Mesh, box_mesh, builtin_mesh, read_mesh
from rtqmc.mesh.outline import NAMINGS, shapes_and_conditions
from rtqmc.mesh.repair import check_merge
from rtqmc.outputs import built_in_outputs
from rtqmc.outputs.observation import AT_POINTS, FROM_FILES, Observation
from rtqmc.study.document import beside, shape_beside, with_files_beside
from rtqmc.study.kept_mesh import KeptMesh
from rtqmc.study.layers import names_in_depth, with_layers

_OUTLINE = ("outline", "holes", "size", "size_at_wells", "size_at_lines", "tolerance")
SOURCES = {"file": ("file",), "builtin": ("builtin",), "box": ("box", "cells", "cell"), "outline": _OUTLINE}
"""The ways to give a mesh, each with the keys that belong to it alone."""

_COEFFICIENTS = {"lognormal": Lognormal, "affine": Affine}
_MODES: dict[str, Any] = {"sine": Sine} | {family.kind: family for family in (Matern, Exponential, Gaussian, Spherical)}

_MEASURED = ("value", "error", "names")
_COLUMNS = ("x", "y", "z", "value", "error", "name", "decimal", "time", "date_order")


def mesh_of(section: object, folder: Path, wells: Any, kept: KeptMesh) -> Mesh:
    """The mesh of a study in `folder`. Names are put on after refining, so they follow their conditions closely."""
    shared = ("refine", "merge", "crs", "top", "layers", *NAMINGS)
    keys = checked_table(section, (*(key for own in SOURCES.values() for key in own), *shared))
    if sum(source in keys for source in SOURCES) != 1:
        raise InputError(
            'give exactly one of file = "mesh.msh", builtin = "square", box = [[0, 0], [500, 300]] and '
            'outline = "site.shp".'
        )
    if ("outline" in keys) != ("size" in keys) or ("outline" not in keys and keys.keys() & _OUTLINE):
        raise InputError(f'{", ".join(_OUTLINE)} go together. Give at least outline = "site.shp" and size = 100.')
    if ("box" in keys) != ("cells" in keys) or ("cell" in keys and "box" not in keys):
        raise InputError("box, cells and cell go together, as in box = [[0, 0], [500, 300]] and cells = [50, 30].")
    merge = check_merge(keys.get("merge"))
    if "outline" in keys:
        shapes = {}
        for key in keys.keys() & NAMINGS:
            drawn, keys[key] = shapes_and_conditions(key, keys[key])
            shapes[key] = {name: shape_beside(folder, shape) for name, shape in drawn.items()}
        own = {key: shape_beside(folder, keys[key]) for key in (*_OUTLINE, "crs") if key in keys}
        mesh = kept.mesh_for(own | shapes | {"wells": wells})
    elif "file" in keys:
        mesh = read_mesh(beside(folder, "file", keys["file"]), merge=merge)
    elif "box" in keys:
        mesh = box_mesh(keys["box"], keys["cells"], keys.get("cell"))
    else:
        mesh = builtin_mesh(keys["builtin"])
    if "crs" in keys:
        mesh = mesh.with_crs(keys["crs"])
    is_adapted = "file" in keys and bool(mesh.numberings)
    as_read = mesh = mesh.refined(keys.get("refine", 0))
    in_depth = names_in_depth(keys, mesh)
    for key, naming in NAMINGS.items():
        if key in keys:
            mesh = naming(mesh, keys[key])
    if is_adapted:
        _warn_if_moved(as_read, mesh)
    return with_layers(mesh, keys, in_depth, folder)


def drop_other_sources(section: object, source: str) -> None:
    """Make room in `[mesh]` for another source. A mesh that replaces an outline must bring the shapes' names along."""
    if not isinstance(section, dict):
        return
    if "outline" in section and source != "outline":
        for key in section.keys() & NAMINGS:
            section[key] = shapes_and_conditions(key, section[key])[1]
    for other in set().union(*SOURCES.values()) - set(SOURCES[source]):
        section.pop(other, None)


def _warn_if_moved(as_read: Mesh, named: Mesh) -> None:
    """A condition that cut through the first mesh's cells selects another shape on the finer ones."""
    for old, new in ((as_read.regions, named.regions), (as_read.boundaries, named.boundaries)):
        for name in old:
            if not np.array_equal(old[name], new[name]):
                warn(
                    f"the study's condition gives {name!r} another shape than the mesh's file does. To solve the "
                    "problem that the mesh was adapted for, remove that condition."
                )


def coefficient_of(section: Any, folder: Path) -> Coefficient:
    """The coefficient of a study in `folder`."""
    if not isinstance(section, dict):
        return build(_COEFFICIENTS, section)
    keys = with_files_beside(folder, section)
    if "measurements" in section:
        with located("measurements"):
            table = given if isinstance(given := section["measurements"], dict) else {"file": given}
            keys["measurements"] = table | ({"file": beside(folder, "file", table["file"])} if "file" in table else {})
    if "modes" not in keys:
        keys.setdefault("kind", "lognormal")  # with no modes the kinds do not differ
    elif _is_by_region(modes := keys["modes"]):
        keys["modes"] = {region: _modes(f"modes.{region}", entry) for region, entry in modes.items()}
    else:
        keys["modes"] = _modes("modes", modes)
    return build(_COEFFICIENTS, keys)


def observation_of(table: object, folder: Path, mesh: Mesh) -> Observation:
    """One entry of `[observations]`: the keys of an output, with its values or the file that has them."""
    if not isinstance(table, dict):
        raise InputError(f'this is {table!r}. Give a table such as {{ kind = "point", of = "u", file = ..., ... }}.')
    if "file" in table:
        return _observation_in_file(table, folder, mesh)
    if columns := [key for key in _COLUMNS if key in table and key not in _MEASURED]:
        instead = "times" if columns[0] == "time" else "at and names"
        raise InputError(f"{columns[0]} is for the columns of a file. Add file, or give {instead} instead.")
    output = build(built_in_outputs(), table, others=_MEASURED)
    measured = checked_table(table, table, required=("value", "error"))
    return Observation(output, measured["value"], measured["error"], measured.get("names"))


def _observation_in_file(table: dict[str, Any], folder: Path, mesh: Mesh) -> Observation:
    if isinstance(table.get("times"), str) and not is_date(table["times"]):
        raise InputError(f'times lists times. To name a column of the file, write time = "{table["times"]}".')
    if not (kind := spelled_as(table.get("kind"), FROM_FILES if "time" in table else AT_POINTS)):
        raise InputError('a file holds values at points. Give kind = "point" or "drawdown", or a value in its place.')
    own = inspect.signature(built_in_outputs()[kind]).parameters
    needed = [key for key, each in own.items() if each.default is each.empty and key != "at"]
    keys = checked_table(table, ("kind", "file", *_COLUMNS, *own), (*needed, "error"))
    return Observation.from_file(beside(folder, "file", keys.pop("file")), mesh, **keys)


def _modes(key: str, modes: Any) -> Any:
    if isinstance(modes, list):
        return modes
    if not isinstance(modes, dict):
        raise InputError('modes must be a table, such as { kind = "sine", count = 10 }, or a list of expressions.')
    with located(key):
        if spelled_as(modes.get("smoothness"), ["inf"]):
            modes = modes | {"smoothness": float("inf")}
        return build(_MODES, modes)


def _is_by_region(modes: Any) -> bool:
    return isinstance(modes, dict) and bool(modes) and all(isinstance(entry, dict | list) for entry in modes.values())
