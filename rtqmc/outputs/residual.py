"""Flows that balance, for schemes whose own facet fluxes do not.

The equation of a fixed unknown is not solved for, and its residual is the water that leaves through the Dirichlet
facets around it. On the other boundaries the flux is given. Across interior facets, the scheme's fluxes get the
smallest change that balances every cell.
"""

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.discrete.balance import FACET_FLUX, LINE_SINKS, Flows
from rtqmc.discrete.blocks import WeightedForm, hybridized_blocks
from rtqmc.discrete.discretization import Discretization
from rtqmc.fem.integration import flat, tabulate
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.sparse import sparse_map
from rtqmc.linalg.superlu import SYMMETRIC, SparseLU
from rtqmc.mesh.topology import cell_parts
from rtqmc.solvers.batch import Batch


class ResidualFlows:
    """A batch's flows, with those through the boundary and into Dirichlet lines replaced by ones that balance."""

    def __init__(self, discretization: Discretization) -> None:
        problem, trace, fem = discretization.problem, discretization.trace, discretization.mesh.fem
        self.fixed = np.flatnonzero(discretization.fixed)
        self.cells = np.flatnonzero(discretization.fixed[trace.dofs].any(axis=1))
        dofs = trace.dofs[self.cells].ravel()
        self._summation = sparse_map(dofs, np.arange(dofs.size), 1.0, (trace.count, dofs.size))[self.fixed]
        self._from_exchanges = discretization.exchanges.on_trace[:, self.fixed].T.tocsr()
        self._tables = _moment_tables(discretization, self.cells)

        self._no_flow = np.setdiff1d(fem.boundary_facets(), problem.facets_of("dirichlet", "robin", "neumann"))
        self._dirichlet = np.sort(problem.facets_of("dirichlet"))
        points = trace.points_on(self._dirichlet, discretization.facet_quadrature)
        integration, functions = points.integration(), points.functions[:, self.fixed]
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

    def _residuals(self, batch: Batch) -> Floats:
        cells, exchange_flows = self.cells, batch.exchange_flows
        if batch.discretization.is_primal:
            sources = batch.discretization.exchanges.net_source(batch.loads.source, exchange_flows)
            moments = cellwise(self._tables[0], flat(batch.values("flux")[cells])) + sources[cells]
        else:
            level = batch.trace[cells, :1]  # a constant drives no flow, and would cost digits
            unknowns = batch.primary[cells], batch.head[cells] - level, batch.trace[cells] - level
            moments = np.sum([cellwise(*pair) for pair in zip(self._tables, unknowns, strict=True)], axis=0)
        sums = self._summation @ moments.reshape(-1, len(batch.y))
        return sums - batch.loads.neumann[self.fixed] - self._from_exchanges @ exchange_flows


def _moment_tables(discretization: Discretization, cells: Ints) -> list[Floats]:
    """The matrices that give ⟨q̂·n, μ⟩ on these cells: from q, u and m, or for a primal scheme from q's values."""
    if not discretization.is_primal:
        blocks = hybridized_blocks(discretization)
        return [np.ascontiguousarray(block[cells].mT) for block in (blocks.C, blocks.T, -blocks.G)]
    if not WeightedForm(discretization).is_standard:
        raise InputError("recover needs the standard stiffness form, which this scheme replaces. Leave it out.")
    gradients = tabulate(discretization.mesh, discretization.head.element, discretization.cells.X, gradients=True)
    return [np.ascontiguousarray(flat(gradients[cells] * discretization.cells.weights[cells, None, :, None]).mT)]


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
