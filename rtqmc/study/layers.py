"""The keys `top` and `layers` of a study's `[mesh]`, and what they change about its other keys."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rtqmc.base.errors import InputError, located
from rtqmc.expressions import parse
from rtqmc.fields.layers import checked_layers, layered_mesh, require_new_names
from rtqmc.mesh import Mesh
from rtqmc.mesh.outline import NAMINGS
from rtqmc.study.document import with_files_beside


def names_in_depth(keys: dict[str, Any], plan: Mesh) -> dict[str, dict[str, str]]:
    """Take from `keys` the conditions on a coordinate that the plan lacks, since they must wait for the layers."""
    taken: dict[str, dict[str, str]] = {}
    for key in NAMINGS if "layers" in keys else ():
        for name, condition in keys[key].items() if isinstance(keys.get(key), Mapping) else ():
            with located(f"{key}.{name}"):
                used = parse(condition, free=True).coordinates if isinstance(condition, str) else ()
            if set(used) - set(plan.coordinate_names):
                taken.setdefault(key, {})[name] = condition
        if key in taken:
            keys[key] = {name: condition for name, condition in keys[key].items() if name not in taken[key]}
    return taken


def with_layers(plan: Mesh, keys: Mapping[str, Any], in_depth: Mapping[str, Any], folder: Path) -> Mesh:
    """The mesh with its layers, if it has any. The plan is refined already, and the layers follow it."""
    if ("top" in keys) != ("layers" in keys):
        raise InputError(
            'top and layers go together, as in top = 0.0 and layers = [{ name = "sand", bottom = -12.0 }].'
        )
    if "layers" not in keys:
        return plan
    layers = [
        {"name": name, "bottom": with_files_beside(folder, bottom), "cells": cells << keys.get("refine", 0)}
        for name, bottom, cells in checked_layers(keys["layers"])
    ]
    mesh = layered_mesh(plan, with_files_beside(folder, keys["top"]), layers)
    for key, conditions in in_depth.items():
        require_new_names(conditions, mesh)
        mesh = NAMINGS[key](mesh, conditions)
    return mesh
