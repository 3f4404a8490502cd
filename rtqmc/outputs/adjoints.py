"""Building blocks for the adjoint loads of the linear outputs."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.loads import Loads, unit_well
from rtqmc.outputs.output import AdjointLoad
from rtqmc.problem.wells import Well


def fixed_load(discretization: Discretization, **parts: Any) -> AdjointLoad:
    """These `parts` of the loads, whatever the coefficient."""
    return partial(_same, replace(discretization.loads.zero(), **parts))


def force_load(discretization: Discretization, vectors: Floats, is_resisted: bool, **parts: Any) -> AdjointLoad:
    """A force that is constant on cells, (cells, dim), or the resistivity times that; and any other `parts`."""
    return partial(_forced, discretization, vectors, is_resisted, parts)


def loads_of_mean(discretization: Discretization, of: str, axes: Floats, place: Well) -> list[AdjointLoad]:
    """For the mean of a field at a well's point or over its cells, times its pumping.

    For u that is the well itself. For a vector it is a force there along each of the `axes`.
    """
    mesh, total = discretization.mesh, float(place.pumping)
    if of == "u":
        source = discretization.loads.zero().source
        source[place.cells, :, 0] = total * unit_well(place, discretization.head)
        return [fixed_load(discretization, source=source)]
    density = np.bincount(place.cells, minlength=mesh.cell_count) * total / mesh.cell_measures[place.cells].sum()
    return [force_load(discretization, np.outer(density, axis), of == "gradient") for axis in axes]


def _same(loads: Loads, _: Floats) -> Loads:
    return loads


def _forced(
    discretization: Discretization, vectors: Floats, is_resisted: bool, parts: dict[str, Any], resistivity: Floats
) -> Loads:
    force: Floats = vectors[:, :, None, None] * (resistivity if is_resisted else np.ones_like(resistivity))[:, None]
    if is_resisted:
        force = discretization.tensor.applied(force, discretization.is_primal)
    return replace(discretization.loads.zero(), force=force, **parts)
