"""What enters and leaves the domain, by boundary, river, well, source and leakage."""

from collections.abc import Iterator

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.balance import LEAKAGE, PUMPING, Flows, spread_sources
from rtqmc.discrete.discretization import Discretization
from rtqmc.results.water_balance import Entry, WaterBalance

_ROUNDING = 1e-12  # of all that flows


def water_balance(discretization: Discretization, flows: Flows) -> WaterBalance:
    """The balance of one sample, or of a mean: each of `flows` has one column."""
    items = list(_outflows(discretization, {key: values[:, 0] for key, values in flows.items()}))
    least = _ROUNDING * sum(np.abs(outflows).sum() for _, _, outflows in items)
    entries = []
    for name, kind, outflows in items:
        inflow, outflow = (float(np.maximum(sign * outflows, 0.0).sum()) for sign in (-1, 1))
        entry = Entry(name, kind, inflow if inflow > least else 0.0, outflow if outflow > least else 0.0)
        if kind not in ("source", "no-flow") or entry.inflow or entry.outflow:
            entries.append(entry)
    return WaterBalance(tuple(entries))


def _outflows(discretization: Discretization, flows: Flows) -> Iterator[tuple[str, str, Floats]]:
    """Each item's name and kind, and what leaves through each of its facets or cells."""
    problem, fem = discretization.problem, discretization.mesh.fem
    leaving = discretization.balance.leaving(flows)
    kinds = "dirichlet", "robin", "neumann"
    for condition in problem.of_kind(*kinds):
        yield condition.name or "boundary", condition.kind, leaving[condition.facets]
    yield "other boundaries", "no-flow", leaving[np.setdiff1d(fem.boundary_facets(), problem.facets_of(*kinds))]
    for condition in problem.leaks:
        yield condition.name or "leakage", "leakage", flows[LEAKAGE][condition.members]
    for index, name in enumerate(problem.wells):
        yield name, "well", flows[PUMPING][index : index + 1]
    yield "source", "source", -spread_sources(flows)
