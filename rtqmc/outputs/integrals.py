"""Outputs that integrate over a region: a name, a box `[[x0, y0], [x1, y1]]`, or by default the whole mesh."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import one_of
from rtqmc.base.errors import InputError
from rtqmc.discrete.discretization import Discretization
from rtqmc.mesh import Mesh
from rtqmc.model.batch import FIELDS, Batch
from rtqmc.outputs.component import DirectedOutput
from rtqmc.outputs.facets import Boundary, check_boundary, facets_of
from rtqmc.outputs.output import Measure, Output, pointwise_order
from rtqmc.outputs.region import Region, RegionRule, check_region, require_region
from rtqmc.problem import Problem
from rtqmc.schemes import Scheme


@dataclass(frozen=True)
class OfFieldInRegion(Output):
    """An output of one field on one region."""

    of: str
    region: Region = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "of", one_of("field", self.of, FIELDS))
        object.__setattr__(self, "region", check_region(self.region))

    def check(self, mesh: Mesh) -> None:
        """Refuse a region that the mesh lacks."""
        require_region(mesh, self.region)

    def convergence_order(self, scheme: Scheme) -> int:
        """Errors cancel in an integral, which doubles the order."""
        return _integral_order(self.of, scheme)


@dataclass(frozen=True)
class Average(OfFieldInRegion, DirectedOutput):
    """The mean over the region of "u" (a number), the "gradient" or the "flux" (vectors).

    Args:
        of: "u" for the head, its "gradient", or the "flux".
        region: A region's name, or a box `[[x0, y0], [x1, y1]]`. By default the whole mesh.
        direction: A vector, for the component of the gradient or the flux along it.
        due_to: The names of wells. The output is then the change that they cause.

    It also takes the keywords of every `Output`.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> round(Average("u", [[0, 0], [0.5, 1]])(solution), 9)
    0.75
    """

    kind = "average"

    def bind(self, discretization: Discretization) -> Measure:
        """Find the region's quadrature rule."""
        rule = RegionRule(discretization, self.region, [self.of])
        return self.component_wanted.of(partial(_integral, rule, rule.measure))

    def size_of_terms(self, batch: Batch) -> float:
        """The field's root mean square."""
        return batch.root_mean_square(self.of)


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
        vars(self).update(of=one_of("field", self.of, FIELDS), region=check_region(self.region))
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
            return self.component_wanted.of(partial(_integral, RegionRule(discretization, self.region, [self.of]), 1.0))
        facets = facets_of(discretization.mesh, self.boundary)
        return partial(_over_facets, facets, discretization.mesh.facet_measures[facets])

    def convergence_order(self, scheme: Scheme) -> int:
        """Errors cancel in an integral, which doubles the order."""
        return _integral_order(self.of, scheme)

    def size_of_terms(self, batch: Batch) -> float:
        """The field's root mean square, times the measure of the facets or of the mesh."""
        mesh = batch.discretization.mesh
        measures = mesh.cell_measures if self.boundary is None else mesh.facet_measures[facets_of(mesh, self.boundary)]
        return batch.root_mean_square(self.of) * float(measures.sum())


@dataclass(frozen=True)
class Square(OfFieldInRegion):
    """The integral of the square of a field, or of its squared length.

    Args:
        of: "u" for the head, its "gradient", or the "flux".
        region: A region's name, or a box `[[x0, y0], [x1, y1]]`. By default the whole mesh.

    It also takes the keywords of every `Output`.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> round(Square("flux")(solution), 9)
    4.0
    """

    kind = "square"

    def bind(self, discretization: Discretization) -> Measure:
        """Find the region's quadrature rule."""
        return partial(_product, 1.0, RegionRule(discretization, self.region, [self.of]))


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

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "region", check_region(self.region))

    def check(self, mesh: Mesh) -> None:
        """Refuse a region that the mesh lacks."""
        require_region(mesh, self.region)

    def bind(self, discretization: Discretization) -> Measure:
        """Find the region's quadrature rule."""
        return partial(_product, -1.0, RegionRule(discretization, self.region, ["gradient", "flux"]))

    def convergence_order(self, scheme: Scheme) -> int:
        """The error in the energy is the square of that in the flux."""
        return 2 * scheme.flux_order


def _integral_order(of: str, scheme: Scheme) -> int:
    return 2 * min(scheme.flux_order, pointwise_order(of, scheme))


def _over_facets(facets: Ints, measures: Floats, batch: Batch) -> Floats:
    return measures @ batch.facet_trace[facets]


def _integral(rule: RegionRule, divisor: float, batch: Batch) -> Floats:
    parts = [np.einsum("cq,ckqb->kb", weights, values) for weights, (values,) in rule.pieces(batch)]
    total = np.sum(parts, axis=0) / divisor
    return total[0] if rule.fields[0] == "u" else total


def _product(sign: float, rule: RegionRule, batch: Batch) -> Floats:
    parts = [
        weights.ravel() @ np.einsum("ckqb,ckqb->cqb", fields[0], fields[-1]).reshape(weights.size, -1)
        for weights, fields in rule.pieces(batch)
    ]
    return sign * np.sum(parts, axis=0)
