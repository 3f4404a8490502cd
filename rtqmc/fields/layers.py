"""Meshes of layers, whose surfaces are data on a plan or a line."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import checked_table, spelled_as, whole_number
from rtqmc.base.errors import InputError, located, warn
from rtqmc.fields.data import RegionData, check_data, evaluate_by_region, inputs_of
from rtqmc.fields.raster import require_one_system
from rtqmc.mesh import Mesh, as_mesh
from rtqmc.mesh.extrusion import extruded
from rtqmc.mesh.frame import point_text
from rtqmc.mesh.limits import require_cell_count
from rtqmc.mesh.names import unaliased
from rtqmc.mesh.resolution import is_resolved, scattered_means

_SINGLE = 2e-7  # of an elevation: the rounding of rasters in single precision
_THINNEST = 1e-8  # of a cell's width
_PIECES = {"interval": 2, "triangle": 3, "quadrilateral": 6}  # the most cells in a sheet over one of the plan


def layered_mesh(plan: Mesh, top: RegionData, layers: Sequence[Mapping[str, Any]]) -> Mesh:
    """Return a mesh with one more axis, z: layers under a plan, or under a line for a vertical section.

    Args:
        plan: A mesh of triangles or quadrilaterals in x and y, or of intervals. Its names run through all layers.
        top: The elevation of the top: a number, an expression, a function of the plan's x, or gridded data.
        layers: From the top down, each with its `name`, the elevation of its `bottom`, and perhaps the number of
            `cells` across it, which is 1 by default. A layer pinches out where its bottom meets the surface above.

    Each layer is a region, and the boundaries `top` and `bottom` are added.

    >>> import rtqmc
    >>> layers = [{"name": "sand", "bottom": "-10 - x / 100", "cells": 2}, {"name": "clay", "bottom": -30}]
    >>> layered_mesh(rtqmc.box_mesh([0, 1000], 10), 0, layers)
    Mesh(60 triangle cells, regions=['sand', 'clay'], boundaries=['xmin', 'xmax', 'top', 'bottom'])
    """
    plan = as_mesh(plan)
    if plan.has_elevation:
        raise InputError("layers add the axis z, which this mesh has already. Give a plan in x and y, or a line in x.")
    names, bottoms, counts = zip(*checked_layers(layers), strict=True)
    require_new_names(["top", "bottom", *names], plan)
    most = sum(counts) * plan.cell_count * _PIECES[plan.cell_type]
    require_cell_count("the mesh of layers", most, plan.dim + 1, "Use fewer cells in the plan or in the layers.")

    labels = ["top", *(f"the bottom of {name!r}" for name in names)]
    data = [check_data(label, each, by_name=True) for label, each in zip(labels, (top, *bottoms), strict=True)]
    require_one_system(plan, data)
    surfaces = np.array([_at_vertices(label, each, plan) for label, each in zip(labels, data, strict=True)])
    _pinch(surfaces, labels, plan)
    _warn_if_unresolved(names, data, surfaces, plan)
    rows = [surfaces[:1]]
    for upper, lower, count in zip(surfaces[:-1], surfaces[1:], counts, strict=True):
        rows.append(np.linspace(upper, lower, count + 1)[1:])
    ends = np.cumsum([0, *counts])
    return extruded(plan, np.vstack(rows), dict(zip(names, map(range, ends[:-1], ends[1:]), strict=True)))


def checked_layers(layers: object) -> list[tuple[str, Any, int]]:
    """The name, the bottom and the number of cells of each layer."""
    if not isinstance(layers, list | tuple) or not layers:
        raise InputError(
            f'layers is {layers!r}. Give a list from the top down, such as [{{ name = "sand", bottom = -12.0 }}].'
        )
    checked = []
    for number, layer in enumerate(layers, 1):
        with located(f"layer {number}"):
            keys = checked_table(layer, ("name", "bottom", "cells"), ("name", "bottom"), {"base": "bottom"})
            if not isinstance(name := keys["name"], str) or not name.strip():
                raise InputError(f"name is {name!r}. Give a name in quotes.")
            checked.append((name, keys["bottom"], whole_number("cells", keys.get("cells", 1), 1)))
    return checked


def require_new_names(names: Iterable[str], mesh: Mesh) -> None:
    """Refuse names that repeat each other or one of the mesh's, in any letter case."""
    taken = [*unaliased(mesh.regions), *unaliased(mesh.boundaries)]
    for name in names:
        if any(spelled_as(name, [other]) for other in taken):
            raise InputError(
                f"the name {name!r} is used twice. The layers, the boundaries 'top' and 'bottom' that come with them, "
                "and the other regions, boundaries and lines must all differ. Rename one."
            )
        taken.append(name)


def _at_vertices(label: str, data: RegionData, plan: Mesh) -> Floats:
    """Data may jump at a vertex, as a raster does at a pixel's edge. It takes the mean over the cells around it."""
    if inputs := inputs_of(data):
        raise InputError(
            f"{label} uses {min(inputs)!r}, which is not a coordinate. A mesh cannot be random, so give a number."
        )
    corners = plan.fem.t.T
    values = evaluate_by_region(label, data, plan, np.arange(plan.cell_count), plan.vertices[:, corners])
    one = np.empty(plan.vertex_count)
    one[corners] = values  # the mean is taken about it, so that equal values suffer no rounding
    return one + np.bincount(corners.ravel(), (values - one[corners]).ravel()) / np.bincount(corners.ravel())


def _pinch(surfaces: Floats, labels: Sequence[str], plan: Mesh) -> None:
    """Make surfaces (layers + 1, vertices) equal where only rounding parts them, and refuse those that cross."""
    width = np.ptp(plan.fem.p[:, plan.fem.t], axis=1).max()
    for index in range(1, len(surfaces)):
        upper, lower, above, label = surfaces[index - 1], surfaces[index], labels[index - 1], labels[index]
        tolerance = _SINGLE * np.abs(upper) + _THINNEST * width
        if (crosses := lower - upper > tolerance).any():
            worst = np.argmax(np.where(crosses, lower - upper, 0))
            raise InputError(
                f"{label} lies above {above} at {crosses.sum():,} of the plan's {plan.vertex_count:,} vertices, most "
                f"at {point_text(plan.vertices[:, worst])}, where they are {lower[worst]:.8g} and {upper[worst]:.8g}. "
                "Give elevations, not depths, and list the layers from the top down. Where a layer is absent, make "
                "its bottom equal to the surface above it."
            )
        if (is_absent := upper - lower <= tolerance).all():
            raise InputError(f"{label} equals {above} at every vertex of the plan. Lower it, or remove the layer.")
        lower[is_absent] = upper[is_absent]


def _warn_if_unresolved(names: Sequence[str], data: Sequence[RegionData], surfaces: Floats, plan: Mesh) -> None:
    """The mesh's error cannot tell of this, since finer meshes keep the surfaces of this one."""
    cells = np.arange(plan.cell_count)

    def elevations(x: Floats) -> Floats:
        return np.array([evaluate_by_region("a surface", each, plan, cells, x) for each in data])

    try:
        means = scattered_means(elevations, plan.vertices[:, plan.fem.t], plan.dim)
    except InputError:  # a gap in the data between the vertices does no harm
        return
    volumes = (-np.diff(each, axis=0) * plan.cell_measures for each in (surfaces[:, plan.fem.t].mean(axis=1), means))
    for name, used, asked in zip(names, *volumes, strict=True):
        if not is_resolved(used, asked):
            place = point_text(plan.centres[:, np.argmax(np.abs(used - asked))])
            warn(
                f"the plan's vertices miss changes in the thickness of {name!r}, most of all near {place}. Its mean is "
                f"{used.sum() / plan.measure:.3g} in the mesh and about {asked.sum() / plan.measure:.3g} in the data, "
                f"and {np.abs(used - asked).sum() / np.abs(asked).sum():.0%} is misplaced. Use smaller cells there."
            )
