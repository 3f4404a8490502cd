"""Meshes that need no file of the user's: the built-in ones, and regular meshes of a box."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Ints
from rtqmc.base.checks import coordinates, one_of, whole_number
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import KINDS, CellKind
from rtqmc.mesh.frame import Frame
from rtqmc.mesh.limits import require_cell_count
from rtqmc.mesh.load import as_mesh, read_mesh
from rtqmc.mesh.mesh import Mesh
from rtqmc.mesh.refinement import Numbering

BUILTIN_MESHES = ("square", "flow-cell", "interval", "cube")


def builtin_mesh(name: str) -> Mesh:
    """Return a mesh of the unit interval, square or cube, by one of the names in `BUILTIN_MESHES`.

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


def box_mesh(box: ArrayLike, cells: int | Sequence[int], cell: str | None = None) -> Mesh:
    """Return a regular mesh whose sides are named xmin, xmax, ymin, and so on.

    Args:
        box: The lower and the upper corner, with one to three coordinates each.
        cells: The number of boxes along each axis, or one number for all.
        cell: "quadrilateral" or "hexahedron" to keep the boxes. By default each is 2 triangles or 6 tetrahedra.

    The boxes are numbered with x running fastest, then y, and the simplices of one box follow each other.

    >>> box_mesh([[0, 0], [5000, 3000]], [100, 60])
    Mesh(12000 triangle cells, regions=[], boundaries=['xmin', 'xmax', 'ymin', 'ymax'])
    """
    low, high = _corners(box)
    counts = _counts(cells, len(low))
    kinds = {kind.name: kind for kind in KINDS if kind.dim == len(low)}
    kind = next(iter(kinds.values())) if cell is None else kinds[one_of(f"cell in {len(low)}D", cell, kinds)]
    pieces = _pieces(kind)
    boxes = int(np.prod(counts, dtype=object))
    require_cell_count("the mesh", boxes * pieces.shape[2], kind.dim, "Use fewer cells.")

    ticks = [np.linspace(0, length, count + 1) for length, count in zip(high - low, counts, strict=True)]
    points = np.array([axis.ravel(order="F") for axis in np.meshgrid(*ticks, indexing="ij")])
    strides = np.cumprod([1, *(count + 1 for count in counts[:-1])])
    lower_corners = strides @ np.array(np.unravel_index(np.arange(boxes), counts, order="F"))
    corners = np.tensordot(strides, pieces, 1)[:, None] + lower_corners[:, None]
    frame = Frame.around(np.pad(np.column_stack([low, high]), ((0, 3 - kind.dim), (0, 0))), kind.dim)
    fem = kind.make_fem(points, corners.reshape(kind.corner_count, -1))

    outer, sides = fem.boundary_facets(), {}
    for axis, name in enumerate("xyz"[: kind.dim]):
        along = fem.p[axis, fem.facets[:, outer]]
        sides[f"{name}min"] = outer[(along == 0).all(axis=0)]
        sides[f"{name}max"] = outer[(along == ticks[axis][-1]).all(axis=0)]
    by_box = Numbering(boxes, np.repeat(np.arange(boxes), pieces.shape[2]))
    return replace(Mesh(fem, frame, {}, sides), numberings=(by_box,))


def _corners(box: Any) -> tuple[Any, Any]:
    is_interval = isinstance(box, Sequence | np.ndarray) and all(np.isscalar(end) for end in box)
    corners = np.array(coordinates("box", [[end] for end in box] if is_interval else box, 2, "[[0, 0], [500, 300]]"))
    if len(corners) != 2 or not 1 <= corners.shape[1] <= 3 or not (corners[0] < corners[1]).all():
        raise InputError(
            f"box is {box!r}. Give the lower corner and then the upper one, with 1 to 3 coordinates each, "
            "such as [[0, 0], [500, 300]]."
        )
    return corners[0], corners[1]


def _counts(cells: Any, dim: int) -> list[int]:
    counts = list(cells) if isinstance(cells, list | tuple | np.ndarray) else [cells] * dim
    if len(counts) != dim:
        raise InputError(f"cells is {cells!r}, and the box has {dim} axes. Give one number for each.")
    return [whole_number("cells", count, 1) for count in counts]


def _pieces(kind: CellKind) -> Ints:
    """Return the corners of the cells that fill the unit box, shape (dim, corners, cells).

    Each simplex is a path along the edges from the lowest corner to the highest, so neighbouring boxes match.
    """
    if not kind.is_simplex:
        return kind.reference_corners.astype(int)[:, :, None]
    steps = np.eye(kind.dim, dtype=int)[list(itertools.permutations(range(kind.dim)))]
    return np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0))).T
