"""The primal-dual gap between `rt` and `conforming` on one mesh, and where it arises.

If q_h is conservative and u_h is continuous, then (Prager and Synge), in the energy norm,

    η² = ‖q_h + K ∇u_h‖² = ‖q − q_h‖² + ‖K ∇(u − u_h)‖²

The two schemes' values of a linear output differ by the product of that residual with its adjoint problem's. The
*gap* is the sum of the sizes of the cells' parts of that product. The exact value is taken to be within half of it
from the middle of the two.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import quietly
from rtqmc.discrete.discretization import Discretization
from rtqmc.linalg.sparse import sparse_map
from rtqmc.model.solution_map import Settings, SolutionMap, due_to
from rtqmc.outputs.output import AdjointLoad, Output
from rtqmc.problem import Problem
from rtqmc.solvers.batch import Batch


class Residual(NamedTuple):
    """`q_h + K ∇u_h` (cells, dim, Q, B) and the same in the exchange terms. Its square sums to η²."""

    in_cells: Floats
    in_exchanges: Floats


class SchemePair:
    """A problem under `rt` and `conforming`, with the same quadrature and no averaging."""

    def __init__(self, problem: Problem, settings: Settings, quadrature: int | None) -> None:
        settings = replace(settings, tau=None, quadrature=quadrature, averaging="none")
        settings = replace(settings, solver="auto") if settings.solver == "superlu" else settings
        self.problem = problem
        with quietly():
            self.maps = [
                SolutionMap(problem, settings.scheme_for(problem, name), settings) for name in ("rt", "conforming")
            ]
        self.mixed, self.primal = (part.discretization for part in self.maps)
        # The exchanges of one facet or cell, in either scheme, share a row.
        mesh = problem.mesh
        owners = [
            np.where(d.exchanges.facets < 0, mesh.fem.nfacets + d.exchanges.cells, d.exchanges.facets)
            for d in (self.mixed, self.primal)
        ]
        self._by_owner = [
            sparse_map(rows, np.arange(len(rows)), 1.0, (mesh.fem.nfacets + mesh.cell_count, len(rows)))
            for rows in owners
        ]
        exchanges = self.primal.exchanges
        self._by_cell = sparse_map(exchanges.cells, np.arange(exchanges.count), 1.0, (mesh.cell_count, exchanges.count))

    def solve(self, y: Floats) -> list[Batch]:
        """Both schemes' solutions."""
        return [part.solve(y) for part in self.maps]

    def residual(self, mixed: Batch, primal: Batch) -> Residual:
        """Of the two schemes' solutions for the same loads."""
        in_cells = self.mixed.tensor.rooted(mixed.values("flux") - primal.values("flux"))
        in_cells *= np.sqrt(self.mixed.cells.weights[:, :, None] * mixed.coefficient)[:, None]
        if not self.primal.exchanges.count:
            return Residual(in_cells, np.zeros((0, len(mixed.y))))
        conductances = primal.factor.coefficients.conductances
        of_mixed, of_primal = self._by_owner
        totals = of_primal.T @ (of_primal @ conductances)
        drops = of_primal.T @ (of_mixed @ mixed.exchange_flows) / np.where(totals > 0, totals, np.inf)
        gaps = primal.exchange_flows - conductances * drops
        return Residual(in_cells, gaps / np.sqrt(np.where(conductances > 0, conductances, np.inf)))

    def products(self, first: Residual, second: Residual) -> Floats:
        """Each cell's part of the product in the energy, shape (cells, B)."""
        return np.einsum("ckqb,ckqb->cb", first.in_cells, second.in_cells) + self._by_cell @ (
            first.in_exchanges * second.in_exchanges
        )


class Gap(NamedTuple):
    """A component's `values` (B,) midway between the schemes, and the cells' signed `parts` (cells, B).

    For an output with no adjoint, the energy stands in.
    """

    values: Floats
    parts: Floats


class OutputGaps:
    """The `Gap` of each component of each output. Those that are `linear` have adjoints."""

    def __init__(self, pair: SchemePair, outputs: Mapping[str, Output]) -> None:
        self.pair, self.outputs, both = pair, outputs, (pair.mixed, pair.primal)
        self._adjoints = {name: [adjoint_loads(output, part) for part in both] for name, output in outputs.items()}
        self.linear = [name for name, (loads, _) in self._adjoints.items() if loads]
        self._measures = {name: [outputs[name].with_recovery().bind(part) for part in both] for name in self.linear}

    def __call__(self, solutions: list[Batch], importances: Floats | float = 1.0) -> Iterator[tuple[str, Gap]]:
        """For a batch of each. The cells' `importances` (cells, 1) scale their parts of the energy and its gap."""
        for wells, group in groupby(self.outputs, lambda name: self.outputs[name].due_to_wells):
            batches = [due_to(batch, wells) for batch in solutions]
            residual = self.pair.residual(*batches)
            for name in group:
                if name not in self.linear:
                    energy = np.sum(importances * batches[0].cell_energies(), axis=0)
                    yield name, Gap(energy, importances * self.pair.products(residual, residual))
                    continue
                both = [measure(batch) for measure, batch in zip(self._measures[name], batches, strict=True)]
                middles = np.mean(both, axis=0).reshape(-1, len(batches[0].y))
                for values, *loads in zip(middles, *self._adjoints[name], strict=True):
                    duals = [
                        part.factor.solve(load(batches[0].coefficient))
                        for part, load in zip(batches, loads, strict=True)
                    ]
                    yield name, Gap(values, self.pair.products(residual, self.pair.residual(*duals)))


def adjoint_loads(output: Output, discretization: Discretization) -> list[AdjointLoad]:
    """A user's own code has none, whichever class it extends."""
    return [] if output.is_users_own else output.adjoint_loads(discretization)
