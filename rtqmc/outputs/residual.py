"""Flows that balance, for schemes whose own facet fluxes do not.

The water that leaves through Dirichlet facets is taken from the `Residuals`. On the other boundaries the flux is given.
Across interior facets, the scheme's fluxes get the smallest change that balances every cell.
"""

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.discrete.balance import FACET_FLUX, LINE_SINKS, Flows
from rtqmc.discrete.discretization import Discretization
from rtqmc.linalg.superlu import SYMMETRIC, SparseLU
from rtqmc.mesh.topology import cell_parts
from rtqmc.model.adjoint import Partials
from rtqmc.model.residuals import Residuals
from rtqmc.solvers.batch import Batch


class ResidualFlows:
    """A batch's flows, with those through the boundary and into Dirichlet lines replaced by ones that balance."""

    def __init__(self, discretization: Discretization) -> None:
        problem, trace, fem = discretization.problem, discretization.trace, discretization.mesh.fem
        self._residuals = Residuals(discretization)

        self._no_flow = np.setdiff1d(fem.boundary_facets(), problem.facets_of("dirichlet", "robin", "neumann"))
        self._dirichlet = np.sort(problem.facets_of("dirichlet"))
        points = trace.points_on(self._dirichlet, discretization.facet_quadrature)
        integration, functions = points.integration(), points.functions[:, self._residuals.fixed]
        self._spread = ((integration @ functions).T * (1 / integration.sum(axis=1))).tocsr()
        sizes = integration @ abs(functions)
        self._shares = (sizes * (1 / sizes.sum(axis=0))).tocsr()

    def __call__(self, batch: Batch) -> Flows:
        """Where two boundaries share an unknown, the scheme's own fluxes decide how they share its residual."""
        discretization, flows = batch.discretization, dict(batch.flows)
        lines, across = discretization.balance.lines, flows[FACET_FLUX]
        leaving = discretization.balance.leaving(flows)
        leaving[self._no_flow], leaving[discretization.neumann.facets] = 0.0, batch.loads.neumann_totals
        leaving[self._dirichlet] += self._shares @ (self._residuals(batch) - self._spread @ leaving[self._dirichlet])
        if len(lines):
            flows[LINE_SINKS], leaving[lines] = leaving[lines], across[lines]
        return flows | {FACET_FLUX: leaving}

    def transposed(self, weights: Flows, partials: Partials) -> Flows:
        """Weights on these flows as weights on the batch's own. Those on the residuals and loads go to `partials`."""
        discretization = partials.batch.discretization
        lines, given, leaving = discretization.balance.lines, discretization.neumann.facets, weights[FACET_FLUX].copy()
        leaving[lines] = weights[LINE_SINKS]
        on_residuals = np.zeros((discretization.trace.count, leaving.shape[1]))
        on_residuals[self._residuals.fixed] = on_fixed = self._shares.T @ leaving[self._dirichlet]
        partials.add("residuals", on_residuals)
        partials.add("neumann_totals", leaving[given])
        leaving[self._dirichlet] -= self._spread.T @ on_fixed
        leaving[self._no_flow] = leaving[given] = 0.0
        on_lines, leaving[lines] = leaving[lines], weights[FACET_FLUX][lines]
        return dict(weights) | {FACET_FLUX: leaving, LINE_SINKS: on_lines}


def cell_weights(discretization: Discretization, facets: Ints, signs: Floats) -> Floats | None:
    """How much of each cell's imbalance the smallest change takes from `signs @ flux[facets]`; None if nothing."""
    mesh, barriers = discretization.mesh, discretization.problem.facets_of("barriers")
    inner = np.setdiff1d(np.flatnonzero(mesh.fem.f2t[1] >= 0), barriers)
    wanted = np.bincount(facets, signs, mesh.fem.nfacets)[inner]
    if not wanted.any():
        return None
    divergence = discretization.balance.divergence[:, inner]
    weighted = divergence * mesh.facet_measures[inner]
    # A part's imbalances sum to zero, so a constant added to its weights does nothing. One of its cells fixes that.
    is_anchor = np.bincount(np.unique(cell_parts(mesh.fem, barriers), return_index=True)[1], minlength=mesh.cell_count)
    laplacian = weighted @ divergence.T + sparse.diags_array(is_anchor * mesh.facet_measures.mean())
    return SparseLU(laplacian, **SYMMETRIC).solve(weighted @ wanted)
