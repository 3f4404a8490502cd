"""The integral of a field over a region, or of the head over facets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.discrete.discretization import Discretization
from rtqmc.mesh import Mesh
from rtqmc.model.adjoint import Differentiable, Partials
from rtqmc.outputs.adjoints import fixed_load, loads_of_mean
from rtqmc.outputs.facets import Boundary, check_boundary, facets_of
from rtqmc.outputs.output import AdjointLoad, DirectedOutput, Measure, field_named, names, quoted
from rtqmc.outputs.region import (
    Region,
    RegionRule,
    cells_in,
    check_region,
    integral_order,
    region_in_words,
    require_region,
)
from rtqmc.problem import Problem
from rtqmc.problem.wells import Well
from rtqmc.schemes import Scheme
from rtqmc.solvers.batch import Batch


@dataclass(frozen=True)
class Integral(DirectedOutput):
    """∫ u over a `boundary`, a line or a list of them, as for the uplift on a dam; or ∫ of any field over a `region`.

    On facets u is the scheme's trace. With neither given, the integral is over the whole mesh.

    Args:
        of: "u" for the head, its "gradient", or the "flux".
        boundary: The name of a boundary or line, or a list of them.
        region: A region's name, or a box `[[x0, y0], [x1, y1]]`. By default the whole mesh.
        direction: A vector, for the component of the gradient or the flux along it.
        due_to: The names of wells. The output is then the change that they cause.

    It also takes the keywords of every `Output`.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> round(Integral("u", "walls")(solution), 9)  # two walls, with a mean head of ½
    1.0
    """

    of: str
    boundary: Boundary | None = None
    region: Region = None
    kind = "integral"

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(of=field_named(self.of), region=check_region(self.region))
        if self.boundary is not None:
            object.__setattr__(self, "boundary", check_boundary(self.boundary))
            if self.region is not None:
                raise InputError("both boundary and region are given. Keep one.")
            if self.of != "u":
                raise InputError('over a boundary only "u" can be integrated. For the flux through it, use an outflow.')

    def check(self, mesh: Mesh) -> None:
        """Refuse a boundary or a region that the mesh lacks."""
        require_region(mesh, self.region)
        if self.boundary is not None:
            facets_of(mesh, self.boundary)

    def check_problem(self, problem: Problem) -> None:
        """Refuse a barrier."""
        super().check_problem(problem)
        if self.boundary and np.isin(facets_of(problem.mesh, self.boundary), problem.facets_of("barriers")).any():
            raise InputError(
                f"{self.boundary!r} lies on a barrier, whose two sides have different heads. "
                "Take the average of u over a region on one side."
            )

    def bind(self, discretization: Discretization) -> Measure:
        """Find the facets, or the region's quadrature rule."""
        if self.boundary is None:
            return self.component_wanted.of(RegionRule(discretization, self.region, [self.of]).integral())
        facets = facets_of(discretization.mesh, self.boundary)
        values = partial(_over_facets, facets, discretization.mesh.facet_measures[facets])
        return Differentiable(values, partial(_over_facets_transposed, facets))

    def convergence_order(self, scheme: Scheme) -> int:
        """Errors cancel in an integral, which doubles the order."""
        return integral_order(self.of, scheme)

    def size_of_terms(self, batch: Batch) -> float:
        """The field's root mean square, times the measure of the facets or of the mesh."""
        mesh = batch.discretization.mesh
        measures = mesh.cell_measures if self.boundary is None else mesh.facet_measures[facets_of(mesh, self.boundary)]
        return batch.root_mean_square(self.of) * float(measures.sum())

    def adjoint_loads(self, discretization: Discretization) -> list[AdjointLoad]:
        """A source or force of unit density in the region, or a unit inflow through the facets."""
        mesh = discretization.mesh
        if self.boundary is not None:
            points = discretization.trace.points_on(facets_of(mesh, self.boundary), discretization.facet_quadrature)
            return [fixed_load(discretization, neumann=-(points.functions.T @ points.weights)[:, None])]
        cells = cells_in(mesh, self.region, may_be_small=True)
        place = Well(float(mesh.cell_measures[cells].sum()), None, None, cells)
        return loads_of_mean(discretization, self.of, self.component_wanted.axes(mesh.dim), place)

    def in_words(self) -> str:
        """For the report."""
        place = region_in_words(self.region) if self.boundary is None else quoted(self.boundary)
        return f"the integral of the {self._subject()} over {place}"

    def boundaries_to_draw(self) -> tuple[str, ...]:
        """Those that it integrates over."""
        return () if self.boundary is None else names("boundary", self.boundary, "boundaries")


def _over_facets(facets: Ints, measures: Floats, batch: Batch) -> Floats:
    return measures @ batch.facet_trace[facets]


def _over_facets_transposed(facets: Ints, weights: Floats, partials: Partials) -> None:
    discretization = partials.batch.discretization
    of_sides = discretization.mesh.fem.t2f
    shares = (discretization.mesh.facet_measures / np.bincount(of_sides.ravel()))[of_sides] * np.isin(of_sides, facets)
    partials.add("trace", np.einsum("sc,csn->cn", shares, discretization.side_means)[:, :, None] * weights)
