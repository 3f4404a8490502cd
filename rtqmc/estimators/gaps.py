"""The gap between `rt` and `conforming` on one mesh, and where it arises.

If q_h is conservative and u_h is continuous, then (Prager and Synge), in the energy norm,

    η² = ‖q_h + K ∇u_h‖² = ‖q − q_h‖² + ‖K ∇(u − u_h)‖²

The two schemes' values of a linear output differ by the product of that residual with its adjoint problem's. The
*gap* is the sum of the sizes of the cells' parts of that product. The exact value is taken to be within half of it
from the middle of the two.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import quietly
from rtqmc.linalg.sparse import sparse_map
from rtqmc.model.batch import Batch
from rtqmc.model.settings import Settings
from rtqmc.model.solution_map import Factored, SolutionMap
from rtqmc.outputs.adjoints import adjoints_of, has_adjoints
from rtqmc.outputs.output import Output
from rtqmc.problem import Problem


class Residual(NamedTuple):
    """`q_h + K ∇u_h` (cells, dim, Q, B) and the same in rivers, walls and leakage (links, B). Its square sums to η²."""

    in_cells: Floats
    in_links: Floats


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
        # The links of one facet or cell, in either scheme, share a row.
        mesh = problem.mesh
        owners = [
            np.where(d.links.facets < 0, mesh.fem.nfacets + d.links.cells, d.links.facets)
            for d in (self.mixed, self.primal)
        ]
        self._by_owner = [
            sparse_map(rows, np.arange(len(rows)), 1.0, (mesh.fem.nfacets + mesh.cell_count, len(rows)))
            for rows in owners
        ]
        links = self.primal.links
        self._by_cell = sparse_map(links.cells, np.arange(links.count), 1.0, (mesh.cell_count, links.count))

    def factored(self, y: Floats) -> list[Factored]:
        """Both schemes, ready for any loads."""
        return [part.factored(y) for part in self.maps]

    def residual(self, mixed: Batch, primal: Batch) -> Residual:
        """Of the two schemes' solutions for the same loads."""
        in_cells = self.mixed.tensor.rooted(mixed.values("flux") - primal.values("flux"))
        in_cells *= np.sqrt(self.mixed.cells.weights[:, :, None] * mixed.weight)[:, None]
        if not self.primal.links.count:
            return Residual(in_cells, np.zeros((0, len(mixed.y))))
        conductances = self.primal.links.conductances(self.problem.random.at(mixed.y))
        of_mixed, of_primal = self._by_owner
        totals = of_primal.T @ (of_primal @ conductances)
        drops = of_primal.T @ (of_mixed @ mixed.state[-1]) / np.where(totals > 0, totals, np.inf)
        gaps = primal.state[-1] - conductances * drops
        return Residual(in_cells, gaps / np.sqrt(np.where(conductances > 0, conductances, np.inf)))

    def products(self, first: Residual, second: Residual) -> Floats:
        """Each cell's part of the product in the energy, shape (cells, B)."""
        return np.einsum("ckqb,ckqb->cb", first.in_cells, second.in_cells) + self._by_cell @ (
            first.in_links * second.in_links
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
        self.linear = [name for name, output in outputs.items() if has_adjoints(output, pair.problem.mesh.dim)]
        self._adjoints = {name: [adjoints_of(outputs[name], part) for part in both] for name in self.linear}
        self._measures = {name: [outputs[name].with_recovery().bind(part) for part in both] for name in self.linear}

    def __call__(self, factored: list[Factored], importances: Floats | float = 1.0) -> Iterator[tuple[str, Gap]]:
        """For a batch. The cells' `importances` (cells, 1) scale their parts of the energy and of its gap."""
        solved: dict[tuple[str, ...], tuple[list[Batch], Residual]] = {}
        for name, output in self.outputs.items():
            if output.due_to_wells not in solved:
                batches = [part.due_to(output.due_to_wells) for part in factored]
                solved[output.due_to_wells] = batches, self.pair.residual(*batches)
            batches, residual = solved[output.due_to_wells]
            if name not in self.linear:
                energy = np.sum(importances * cell_energies(batches[0]), axis=0)
                yield name, Gap(energy, importances * self.pair.products(residual, residual))
                continue
            both = [measure(batch) for measure, batch in zip(self._measures[name], batches, strict=True)]
            middles = np.mean(both, axis=0).reshape(-1, len(batches[0].y))
            for values, *adjoints in zip(middles, *self._adjoints[name], strict=True):
                duals = [
                    part.solve(adjoint(batches[0].weight)) for part, adjoint in zip(factored, adjoints, strict=True)
                ]
                yield name, Gap(values, self.pair.products(residual, self.pair.residual(*duals)))


def cell_energies(batch: Batch) -> Floats:
    """∫ a q·q over each cell, shape (cells, B)."""
    weights = batch.discretization.cells.weights
    return -np.einsum("cq,ckqb,ckqb->cb", weights, batch.values("gradient"), batch.values("flux"))
