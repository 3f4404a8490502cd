"""A field's values at points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from operator import attrgetter
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import coordinates, flag
from rtqmc.base.errors import InputError, warn
from rtqmc.discrete.discretization import Discretization
from rtqmc.mesh import Mesh
from rtqmc.mesh.points import cells_at, cells_at_each
from rtqmc.model.adjoint import Differentiable, Partials
from rtqmc.model.point_values import PointValues
from rtqmc.outputs.adjoints import loads_of_mean
from rtqmc.outputs.output import (
    IF_GIVEN,
    AdjointLoad,
    DirectedOutput,
    Measure,
    Output,
    field_named,
    point_in_words,
    pointwise_order,
)
from rtqmc.problem import Problem
from rtqmc.problem.wells import Well
from rtqmc.schemes import Scheme
from rtqmc.solvers.batch import Batch
from rtqmc.solvers.transient.history import History, Reading

_MOST_ADJOINTS = 64


@dataclass(frozen=True)
class Point(DirectedOutput):
    """The value of "u", the "gradient" or the "flux" at a point. Where cells meet, the mean of their values.

    With a list of points, the result has one entry for each. Where u is constant on cells, `recover` adds the cell's
    mean gradient times the way from its centroid, which makes the value of the Raviart-Thomas schemes second order.

    Args:
        of: "u" for the head, its "gradient", or the "flux".
        at: The point's coordinates, or a list of points.
        recover: Whether to give u that value of second order.
        direction: A vector, for the component of the gradient or the flux along it.
        due_to: The names of wells. The output is then the change that they cause.

    It also takes the keywords of every `Output`.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> round(Point("u", [0.3, 0.6], recover=True)(solution), 9)
    0.7
    """

    of: str
    at: Sequence[float] | Sequence[Sequence[float]]
    recover: bool = field(default=False, kw_only=True, metadata=IF_GIVEN)
    kind = "point"
    converges_evenly = False

    def __post_init__(self) -> None:
        super().__post_init__()
        is_list = isinstance(self.at, Sequence | np.ndarray) and any(not np.isscalar(entry) for entry in self.at)
        vars(self).update(
            of=field_named(self.of),
            at=coordinates("at", self.at, 1 + is_list, "[0.5, 0.5], or a list of such points"),
            recover=flag("recover", self.recover),
        )
        if self.recover and self.of != "u":
            raise InputError(f'recover improves a point of "u", and this is one of the {self.of}. Leave it out.')

    def check(self, mesh: Mesh) -> None:
        """Refuse a point outside the mesh, or on a crack."""
        self._cells(mesh, None)

    def check_problem(self, problem: Problem) -> None:
        """Refuse a point on a barrier."""
        super().check_problem(problem)
        if problem.of_kind("barriers"):
            self._cells(problem.mesh, problem.facets_of("barriers"))

    def bind(self, discretization: Discretization) -> Measure:
        """Find the cells that hold the points."""
        measure = _PointMeasure(discretization, self, self._cells(discretization.mesh, None))
        return self.component_wanted.of(Differentiable(measure, measure.transposed))

    def with_recovery(self) -> Output:
        """With `recover`, if it is of u."""
        return self if self.recover or self.of != "u" or self.is_users_own else replace(self, recover=True)

    def convergence_order(self, scheme: Scheme) -> int:
        """That of the field's values."""
        order = pointwise_order(self.of, scheme)
        return max(order, 2) if self.recover and not scheme.is_stabilized else order

    def size_of_terms(self, batch: Batch) -> float:
        """The field's root mean square."""
        return batch.root_mean_square(self.of)

    def warn_about(self, name: str, discretization: Discretization, typical: Callable[[], Any]) -> None:
        """Say if it lies in dry ground."""
        if (table := discretization.water_table) is not None and self.of == "u":
            cells = np.concatenate(cells_at_each(discretization.mesh, np.atleast_2d(self.at).T, None))
            if isinstance(flow := typical(), History):
                thickness = _thinnest(self.when_read.times_in(discretization.problem))(flow)
            else:
                thickness = flow.thickness
            if thickness[..., cells, :].min() < table.smoothed:
                warn(f"{name!r} lies in ground that falls dry, where the head is no water level. Map the thickness.")

    def adjoint_loads(self, discretization: Discretization) -> list[AdjointLoad]:
        """A unit source or force at each point, unless they are too many to solve for."""
        mesh, points = discretization.mesh, np.atleast_2d(self.at)
        if len(points) * (1 if self.of == "u" else mesh.dim) > _MOST_ADJOINTS:
            return []
        axes = self.component_wanted.axes(mesh.dim)
        places = [Well(1.0, tuple(at), None, cells_at(mesh, at)) for at in points]
        return [load for place in places for load in loads_of_mean(discretization, self.of, axes, place)]

    def why_no_limit(self, mesh: Mesh, well_cells: Ints) -> str | None:
        """The head at a point well is infinite."""
        is_at_well = np.isin(np.concatenate(self._cells(mesh, None)), well_cells).any()
        return (
            "it lies in the cell of a well, so the mesh decides its value. Refine the mesh there"
            if is_at_well
            else None
        )

    def in_words(self) -> str:
        """For the report."""
        points = np.atleast_2d(self.at)
        return f"the {self._subject()} at {f'{len(points)} points' if len(points) > 1 else point_in_words(points[0])}"

    def points_to_draw(self) -> list[tuple[str, Floats]]:
        """Its own."""
        return [("probe", at) for at in np.atleast_2d(self.at)]

    def _cells(self, mesh: Mesh, walls: Ints | None) -> list[Ints]:
        return cells_at_each(mesh, np.atleast_2d(self.at).T, walls)


@lru_cache(maxsize=8)
def _thinnest(times: tuple[float, ...]) -> Reading:
    """Points that have the same times share it, and so one pass through time."""
    return Reading(attrgetter("thickness"), times, "min" if len(times) > 1 else None)


class _PointMeasure:
    def __init__(self, discretization: Discretization, point: Point, cells_by_point: list[Ints]) -> None:
        self.counts, self.is_list = np.array([len(cells) for cells in cells_by_point]), np.ndim(point.at) == 2
        cells, x = np.concatenate(cells_by_point), np.repeat(np.atleast_2d(point.at), self.counts, axis=0).T[:, :, None]
        self.values, self.offsets = PointValues(discretization, point.of, cells, x), None
        if point.recover and discretization.head.table.shape[3] == 1:
            rule_points, weights = discretization.cells.points()[:, cells], discretization.cells.weights[cells]
            shares = weights / weights.sum(axis=1, keepdims=True)
            self.offsets = np.einsum("kcp,cp,cq->ckq", x - rule_points, shares, shares)

    def __call__(self, batch: Batch) -> Floats:
        values = self.values(batch)[:, :, 0]
        if self.offsets is not None:
            gradients = batch.values("gradient")[self.values.cells]
            values = values + np.einsum("ckq,ckqb->cb", self.offsets, gradients)[:, None]
        means = np.add.reduceat(values, np.cumsum(self.counts) - self.counts) / self.counts[:, None, None]
        means = means[:, 0] if self.values.of == "u" else means
        return means if self.is_list else means[0]

    def transposed(self, weights: Floats, partials: Partials) -> None:
        by_point = weights.reshape(len(self.counts), -1, 1, weights.shape[-1]) / self.counts[:, None, None, None]
        by_cell = np.repeat(by_point, self.counts, axis=0)
        self.values.transposed(by_cell, partials)
        if self.offsets is not None:
            partials.add_values("gradient", self.offsets[..., None] * by_cell, self.values.cells)
