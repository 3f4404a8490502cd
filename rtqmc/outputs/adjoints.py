"""Building blocks for the adjoint problems of the linear outputs."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.balance import Flows
from rtqmc.discrete.blocks import SideFlux
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.loads import Loads, unit_well
from rtqmc.fem.integration import flat
from rtqmc.fields.tensors import Tensor
from rtqmc.model.adjoint import Partials
from rtqmc.model.residuals import moment_tables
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


class SolvedFlowsTransposed:
    """Adds the partial derivatives of a sum of a batch's `solved_flows`."""

    def __init__(self, discretization: Discretization) -> None:
        self._by_part: dict[str, Floats] = {}  # (cells, sides, ...): how the flux out of each side depends on each part
        cells, flux = discretization.cells, discretization.flux
        self._has_sources = discretization.is_primal and discretization.scheme.is_conservative
        if not discretization.is_primal:
            sides = SideFlux(discretization)
            self._by_part = {"primary": sides.from_q}
            if discretization.scheme.is_stabilized:
                self._by_part |= {"head": sides.from_u, "trace": -sides.from_m}
            return
        if self._has_sources:
            (table,) = moment_tables(discretization, np.arange(len(cells.weights)))
        else:
            table = flat(flux.with_moments(discretization.outflows.mT) * cells.weights[:, None, :, None]).mT
        self._by_part = {"secondary": table.reshape(*table.shape[:2], *flux.table.shape[1:3])}

    def __call__(self, weights: Flows, partials: Partials) -> None:
        """The `weights` are shaped as the flows are."""
        discretization = partials.batch.discretization
        on_sides, on_exchanges = discretization.balance.behind_solved_flows(weights)
        if self._has_sources:
            partials.add("source", on_sides)
            on_exchanges -= discretization.exchanges.on_head @ on_sides.reshape(-1, on_sides.shape[2])
        partials.add("exchange_flows", on_exchanges)
        if on_sides.any():  # else the adjoint needs no force, which is quicker
            for part, table in self._by_part.items():
                partials.add(part, np.einsum("cs...,csb->c...b", table, on_sides))


def _same(loads: Loads, *_: object) -> Loads:
    return loads


def _forced(
    discretization: Discretization,
    vectors: Floats,
    is_resisted: bool,
    parts: dict[str, Any],
    resistivity: Floats,
    tensor: Tensor,
) -> Loads:
    force: Floats = vectors[:, :, None, None] * (resistivity if is_resisted else np.ones_like(resistivity))[:, None]
    if is_resisted:
        force = tensor.applied(force, discretization.is_primal)
    return replace(discretization.loads.zero(), force=force, **parts)
