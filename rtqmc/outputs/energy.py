"""The energy that the flow dissipates, and its bounds.

Of all conservative fluxes the true one dissipates least, and of all continuous heads the true one has the least
potential energy. So where fixed heads drive the flow, `rt` gives too little and `conforming` too much. Where sources
drive it, they change places. The two flows are orthogonal, so with both the energy is bounded part by part.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.fields.data import inputs_of
from rtqmc.fields.inputs import InputValues
from rtqmc.mesh import Mesh
from rtqmc.outputs.output import Measure, Output
from rtqmc.outputs.region import (
    Region,
    RegionRule,
    cells_in,
    check_region,
    region_in_words,
    require_region,
    why_flow_has_no_limit,
)
from rtqmc.schemes import Scheme
from rtqmc.solvers.batch import Batch


@dataclass(frozen=True)
class Energy(Output):
    """The energy that the flow dissipates: ∫ a q·q over a region.

    Args:
        region: A region's name, or a box `[[x0, y0], [x1, y1]]`. By default the whole mesh.

    It also takes the keywords of every `Output`.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> round(Energy()(solution), 9)  # the discharge times the drop in head
    2.0
    """

    region: Region = None
    kind = "energy"
    may_have_bounds = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "region", check_region(self.region))

    def check(self, mesh: Mesh) -> None:
        """Refuse a region that the mesh lacks."""
        require_region(mesh, self.region)

    def bind(self, discretization: Discretization) -> Measure:
        """Find the region's quadrature rule."""
        return RegionRule(discretization, self.region, ["gradient", "flux"]).product(sign=-1.0)

    def convergence_order(self, scheme: Scheme) -> int:
        """The error in the energy is the square of that in the flux."""
        return 2 * scheme.flux_order

    def is_the_total_energy(self) -> bool:
        """Unless it has a region."""
        return self.region is None

    def why_no_bounds(self, mixed: Discretization, inputs: InputValues) -> str | None:
        """The first of the two principles' assumptions that fails."""
        problem, mesh = mixed.problem, mixed.mesh
        if not problem.is_linear:
            return "the problem is not linear"
        if self.region is not None:
            return "it is the energy of a region, not of the whole domain"
        if mixed.exchanges.count:
            return "rivers, leakage or leaky walls take a part of the energy"
        if any(well.at is not None for well in problem.wells.values()):
            return "a well is a point" + ", where the energy is infinite" * (mesh.dim > 1)
        if not all(problem.is_constant_on_facets(given, given.data, inputs) for given in problem.of_kind("neumann")):
            return "a given flux varies along a facet"
        if (mixed.loads.source.any() or not mixed.load_table.is_constant) and not mesh.is_affine:
            return "rt cannot balance a source exactly in cells that are not parallelograms"
        is_simple = not problem.has_tensor and not inputs_of(problem.source)
        if not (is_simple or mixed.load_table.has_even_source(inputs)):
            return "the source varies within cells, and is random or meets anisotropy"
        return None

    def bounds_from(self, mixed: Batch, primal: Batch) -> Floats:
        """They take two more solves of either scheme."""
        by_heads, by_sources = [], []
        for batch in (mixed, primal):
            heads = replace(batch.loads.zero(), dirichlet=batch.loads.dirichlet)
            by_heads.append(_energy_for(batch, heads))
            by_sources.append(_energy_for(batch, replace(batch.loads, dirichlet=np.zeros_like(heads.dirichlet))))
        most = (np.sqrt(by_sources[0]) + _oscillation(mixed)) ** 2
        return np.array([by_heads[0] + by_sources[1], by_heads[1] + most])

    def cells_read(self, mesh: Mesh, batches: Iterable[Batch]) -> Ints:
        """Those of its region."""
        return cells_in(mesh, self.region, may_be_small=True)

    def why_no_limit(self, mesh: Mesh, well_cells: Ints) -> str | None:
        """The energy of a point well is infinite."""
        return why_flow_has_no_limit(mesh, self.region, well_cells)

    def in_words(self) -> str:
        """For the report."""
        return f"the energy that the flow dissipates in {region_in_words(self.region)}"


def _energy_for(batch: Batch, loads: Loads) -> Floats:
    if not (loads.dirichlet.any() or loads.source.any() or loads.neumann.any()):
        return np.zeros(len(batch.y))
    return batch.factor.solve(loads).cell_energies().sum(axis=0)


def _oscillation(mixed: Batch) -> Floats | float:
    """The root of the most energy that the source, less its cell means, can drive (Payne and Weinberger)."""
    discretization = mixed.discretization
    if discretization.load_table.has_even_source(discretization.problem.random.medians):
        return 0.0
    fem, weights, density = discretization.mesh.fem, discretization.cells.weights, discretization.source
    rest = density - np.sum(weights * density, axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    diameters = np.linalg.norm(np.ptp(fem.p[:, fem.t], axis=1), axis=0)
    return np.sqrt(((diameters / np.pi) ** 2 * np.sum(weights * rest**2, axis=1)) @ mixed.coefficient.max(axis=1))
