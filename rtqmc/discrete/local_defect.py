"""Each cell's imbalance against its own flows, so that tight ground cannot hide beside open ground.

A flux is a conductance times a difference of heads, so an error in the heads leaves an imbalance even where nothing
flows. That much is a cell's floor, and only what exceeds it counts.
"""

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.balance import Flows
from rtqmc.discrete.discretization import Coefficients, Discretization
from rtqmc.discrete.stabilization import tau_by_cell
from rtqmc.linalg.sparse import sparse_map
from rtqmc.schemes import HybridizedScheme

# The solvers let the contrast magnify the rounding of double precision 1e5 times before they correct for it.
_HEAD_ERROR = 1e5 * np.finfo(float).eps


def local_defects(discretization: Discretization, flows: Flows, coefficients: Coefficients) -> Floats:
    """Shape (cells, B). The flows of a mean have one column, and take the `coefficients` of a few typical samples."""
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
    sides, links = mesh.facet_measures[mesh.fem.t2f], discretization.links
    conductivities = 1 / discretization.resistivity_of(coefficients.weight).min(axis=1)
    per_conductivity = discretization.tensor.largest_factors * (sides**2).sum(axis=0) / mesh.cell_measures
    own = per_conductivity[:, None] * conductivities
    if isinstance(scheme, HybridizedScheme) and scheme.is_stabilized:
        per_tau = sides.sum(axis=0) if scheme.is_tau_per_length else per_conductivity
        own += (tau_by_cell(problem, scheme) * per_tau)[:, None]
    own += sparse_map(links.cells, np.arange(links.count), 1.0, (len(own), links.count)) @ coefficients.conductances
    incidence = abs(discretization.balance.divergence)
    return incidence @ (incidence.T @ own)
