"""Meshes that need no file of the user's: the built-in ones, and regular or graded meshes of a box."""

from __future__ import annotations

import itertools
import reprlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import coordinates, finite_number, one_of, whole_number
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import KINDS, ROUNDING, CellKind
from rtqmc.mesh.frame import Frame
from rtqmc.mesh.limits import require_cell_count
from rtqmc.mesh.load import as_mesh, read_mesh
from rtqmc.mesh.mesh import Mesh
from rtqmc.mesh.refinement import Numbering

BUILTIN_MESHES = ("square", "flow-cell", "interval", "cube")
_FIT = 1e-6  # of the narrowest box: by how much a graded axis may miss the corners
_NARROWEST = 1e-10  # of the axis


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


def box_mesh(box: ArrayLike, cells: int | Sequence[int | ArrayLike], cell: str | None = None) -> Mesh:
    """Return a mesh of a box, whose sides are named xmin, xmax, ymin, and so on.

    Args:
        box: The lower and the upper corner, with one to three coordinates each.
        cells: The number of boxes along each axis, or one number for all. In place of an axis's number, a list grades
            it: either the coordinates of its mesh lines, or the widths of its boxes, both from the lower corner.
        cell: "quadrilateral" or "hexahedron" to keep the boxes. By default each is 2 triangles or 6 tetrahedra.

    The boxes are numbered with x running fastest, then y, and the simplices of one box follow each other.

    >>> box_mesh([[0, 0], [5000, 3000]], [100, 60])
    Mesh(12000 triangle cells, regions=[], boundaries=['xmin', 'xmax', 'ymin', 'ymax'])
    >>> box_mesh([0, 10], [[1, 2, 7]]).vertices
    array([[ 0.,  1.,  3., 10.]])
    """
    low, high = _corners(box)
    spacings = _spacings(cells, low, high)
    counts = [each if isinstance(each, int) else len(each) - 1 for each in spacings]
    kinds = {kind.name: kind for kind in KINDS if kind.dim == len(low)}
    kind = next(iter(kinds.values())) if cell is None else kinds[one_of(f"cell in {len(low)}D", cell, kinds)]
    pieces = _pieces(kind)
    boxes = int(np.prod(counts, dtype=object))
    require_cell_count("the mesh", boxes * pieces.shape[2], kind.dim, "Use fewer cells.")

    ticks = [
        np.linspace(0, length, each + 1) if isinstance(each, int) else each
        for length, each in zip(high - low, spacings, strict=True)
    ]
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


def _spacings(cells: Any, low: Floats, high: Floats) -> list[int | Floats]:
    """Return for each axis its number of equal boxes, or its mesh lines as distances from the lower corner."""
    entries = list(cells) if _is_list(cells) else [cells] * len(low)
    if len(entries) != len(low):
        raise InputError(
            f"cells is {reprlib.repr(cells)}, and the box has {len(low)} axes. Give one number for each, "
            "or for a graded axis one list inside the list."
        )
    return [
        _graded(f"cells along {axis}", entry, start, end) if _is_list(entry) else whole_number("cells", entry, 1)
        for axis, entry, start, end in zip("xyz", entries, low, high, strict=False)
    ]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def _graded(what: str, entry: Any, start: float, end: float) -> Floats:
    """No list fits as both coordinates and widths: positive ones from `start` to `end` sum to more than the length."""
    values, length = np.array([finite_number(f"an entry of {what}", value) for value in entry]), end - start
    if len(values) < 2:
        raise InputError(f"{what} is {entry!r}. Give a count without brackets, or at least two coordinates or widths.")
    for ticks in (values - start, np.cumsum([0, *values])):
        narrowest = np.diff(ticks).min()
        slack = _FIT * narrowest + ROUNDING * len(ticks) * max(abs(start), abs(end))
        if narrowest > max(_NARROWEST * length, 2 * slack) and max(abs(ticks[0]), abs(ticks[-1] - length)) <= slack:
            return np.array([0, *ticks[1:-1], length])
    raise InputError(
        f"{what} runs from {values[0]:.12g} to {values[-1]:.12g} and sums to {values.sum():.12g}. Give coordinates "
        f"that rise from {start:.12g} to {end:.12g} with none repeated, or positive widths that sum to {length:.12g}."
    )


def _pieces(kind: CellKind) -> Ints:
    """Return the corners of the cells that fill the unit box, shape (dim, corners, cells).

    Each simplex is a path along the edges from the lowest corner to the highest, so neighbouring boxes match.
    """
    if not kind.is_simplex:
        return kind.reference_corners.astype(int)[:, :, None]
    steps = np.eye(kind.dim, dtype=int)[list(itertools.permutations(range(kind.dim)))]
    return np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0))).T
