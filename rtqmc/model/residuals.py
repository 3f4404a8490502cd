"""The residuals of the equations of the fixed unknowns, which are not solved for.

Each is the water that leaves through the Dirichlet facets around its unknown.
"""

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.discrete.blocks import WeightedForm, hybridized_blocks
from rtqmc.discrete.discretization import Discretization
from rtqmc.fem.integration import flat, tabulate
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.sparse import sparse_map
from rtqmc.solvers.batch import Batch


class Residuals:
    """A call gives those of a batch, with a row for each of the trace's `fixed` unknowns."""

    def __init__(self, discretization: Discretization) -> None:
        trace, self.fixed = discretization.trace, np.flatnonzero(discretization.fixed)
        self._cells = np.flatnonzero(discretization.fixed[trace.dofs].any(axis=1))
        dofs = trace.dofs[self._cells].ravel()
        self._summation = sparse_map(dofs, np.arange(dofs.size), 1.0, (trace.count, dofs.size))[self.fixed]
        self._from_exchanges = discretization.exchanges.on_trace[:, self.fixed].T.tocsr()
        self._tables = moment_tables(discretization, self._cells)

    def __call__(self, batch: Batch) -> Floats:
        """Shape (fixed, B)."""
        cells, exchange_flows = self._cells, batch.exchange_flows
        if batch.discretization.is_primal:
            sources = batch.discretization.exchanges.net_source(batch.loads.source, exchange_flows)
            moments = cellwise(self._tables[0], flat(batch.values("flux")[cells])) + sources[cells]
        else:
            level = batch.trace[cells, :1]  # a constant drives no flow, and would cost digits
            unknowns = batch.primary[cells], batch.head[cells] - level, batch.trace[cells] - level
            moments = np.sum([cellwise(*pair) for pair in zip(self._tables, unknowns, strict=True)], axis=0)
        sums = self._summation @ moments.reshape(-1, len(batch.y))
        return sums - batch.loads.neumann[self.fixed] - self._from_exchanges @ exchange_flows


def moment_tables(discretization: Discretization, cells: Ints) -> list[Floats]:
    """The matrices that give ⟨q̂·n, μ⟩ on these cells: from q, u and m, or for a primal scheme from q's values."""
    if not discretization.is_primal:
        blocks = hybridized_blocks(discretization)
        return [np.ascontiguousarray(block[cells].mT) for block in (blocks.C, blocks.T, -blocks.G)]
    if not WeightedForm(discretization).is_standard:
        raise InputError("recover needs the standard stiffness form, which this scheme replaces. Leave it out.")
    gradients = tabulate(discretization.mesh, discretization.head.element, discretization.cells.X, gradients=True)
    return [np.ascontiguousarray(flat(gradients[cells] * discretization.cells.weights[cells, None, :, None]).mT)]
