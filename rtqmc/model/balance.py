"""What a solution's flows add up to: the water balance, and each cell's imbalance against its own flows."""

from collections.abc import Iterator

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.balance import PUMPING, STORAGE, Flows, spread_sources
from rtqmc.discrete.discretization import Coefficients, Discretization
from rtqmc.discrete.stabilization import tau_by_cell
from rtqmc.linalg.sparse import summation
from rtqmc.results.water_balance import Entry, WaterBalance
from rtqmc.schemes import HybridizedScheme

_ROUNDING = 1e-12  # of all that flows

# The solvers let the contrast magnify the rounding of double precision 1e5 times before they correct for it.
_HEAD_ERROR = 1e5 * np.finfo(float).eps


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
    balance, kinds = discretization.balance, ("dirichlet", "robin", "neumann")
    for condition in problem.of_kind(*kinds):
        yield condition.name or "boundary", condition.table, balance.through(condition, flows)
    closed = np.setdiff1d(fem.boundary_facets(), problem.facets_of(*kinds))
    yield "other boundaries", "no-flow", balance.leaving(flows)[closed]
    for condition in problem.leaks:
        yield condition.name or condition.table, condition.table, balance.through(condition, flows)
    for index, name in enumerate(problem.wells):
        yield name, "well", flows[PUMPING][index : index + 1]
    if STORAGE in flows:
        yield "storage", "storage", flows[STORAGE]
    yield "source", "source", -spread_sources(flows)


def local_defects(discretization: Discretization, flows: Flows, coefficients: Coefficients) -> Floats:
    """Each cell's imbalance against its own flows (cells, B), so that tight ground cannot hide beside open ground.

    A flux is a conductance times a difference of heads, so an error in the heads leaves an imbalance even where nothing
    flows. That much is a cell's floor, and only what exceeds it counts. The flows of a mean have one column, and take
    the `coefficients` of a few typical samples.
    """
    mesh, balance = discretization.mesh, discretization.balance
    own, conductances = balance.gross_flows(flows), _conductances(discretization, coefficients)
    if own.shape[1] == 1:
        conductances = conductances.max(axis=1, keepdims=True)
    # A mean keeps no heads. Their range is taken as the largest drop over a cell, times the cells across the mesh.
    heads = (own / conductances).max(axis=0) * mesh.cell_count ** (1 / mesh.dim)
    excess = np.abs(balance.imbalances(flows)) - _HEAD_ERROR * heads * conductances
    return np.divide(excess, own, out=np.zeros_like(own), where=excess > 0)


def _conductances(discretization: Discretization, coefficients: Coefficients) -> Floats:
    """The flow (cells, B) that a unit of head can drive through each cell's facets, from either side of them."""
    problem, scheme, mesh = discretization.problem, discretization.scheme, discretization.mesh
    sides, exchanges = mesh.facet_measures[mesh.fem.t2f], discretization.exchanges
    conductivities = 1 / discretization.resistivity_of(coefficients.in_cells).min(axis=1)
    per_conductivity = (
        coefficients.tensor.largest_factors * (sides**2).sum(axis=0)[:, None] / mesh.cell_measures[:, None]
    )
    own = per_conductivity * conductivities
    if isinstance(scheme, HybridizedScheme) and scheme.is_stabilized:
        per_tau = sides.sum(axis=0)[:, None] if scheme.is_tau_per_length else per_conductivity
        own += tau_by_cell(problem, scheme)[:, None] * per_tau
    own += summation(exchanges.cells, len(own)) @ coefficients.conductances
    incidence = abs(discretization.balance.divergence)
    return incidence @ (incidence.T @ own)
