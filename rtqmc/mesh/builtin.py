"""The meshes that come with the package."""

from __future__ import annotations

from functools import cache
from importlib import resources

import numpy as np
import skfem

from rtqmc.base.checks import one_of
from rtqmc.mesh.load import as_mesh, read_mesh
from rtqmc.mesh.mesh import Mesh

BUILTIN_MESHES = ("square", "flow-cell", "interval", "cube")


def builtin_mesh(name: str) -> Mesh:
    """A mesh of the unit interval, square or cube, by one of the names in `BUILTIN_MESHES`.

    `square` has the regions `inner` = (0.2, 0.8)² and `rim`, and the boundary `outer`. The others
    have `inlet` at x = 0, `outlet` at x = 1 and, beyond 1D, `walls`.

    Args:
        name: "square", "flow-cell", "interval" or "cube".

    >>> builtin_mesh("flow-cell").cell_count
    316
    """
    return _build(one_of("built-in mesh", name, BUILTIN_MESHES))


@cache
def _build(name: str) -> Mesh:
    if name == "interval":
        return _with_ends(skfem.MeshLine1.init_tensor(np.linspace(0, 1, 33)))
    if name == "cube":
        cube = _with_ends(skfem.MeshTet1.init_tensor(*[np.linspace(0, 1, 5)] * 3))
        return cube.with_boundaries({"walls": lambda x: (x[0] > 0) & (x[0] < 1)})
    with resources.as_file(resources.files("rtqmc.mesh") / "data" / f"{name}.msh") as path:
        return read_mesh(path)


def _with_ends(fem: skfem.Mesh) -> Mesh:
    return as_mesh(fem).with_boundaries({"inlet": lambda x: x[0] == 0, "outlet": lambda x: x[0] == 1})
