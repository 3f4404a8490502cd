"""The fall of the head that wells cause: a `Point` or a `Field` of u that is due to them, with its sign turned."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import flag, one_of
from rtqmc.base.errors import InputError, located, warn
from rtqmc.discrete.discretization import Discretization
from rtqmc.fields.slopes import differences
from rtqmc.mesh import Mesh
from rtqmc.mesh.points import cells_at_each
from rtqmc.model.adjoint import Differentiable, Partials
from rtqmc.model.solution import Solution, shaped_like
from rtqmc.model.solution_map import Wells
from rtqmc.outputs.bound import BoundOutput
from rtqmc.outputs.field import BoundField, Field
from rtqmc.outputs.output import IF_GIVEN, AdjointLoad, Measure, Output, names, quoted
from rtqmc.outputs.point import Point
from rtqmc.outputs.region import Region, cells_in
from rtqmc.outputs.well_level import WellLevel
from rtqmc.problem import Problem
from rtqmc.schemes import Scheme
from rtqmc.solvers.batch import Batch, Recovered


@dataclass(frozen=True)
class Drawdown(Output):
    """The head without some wells, less the head with them. So it is positive where they lower the head.

    With `at` it is a value at points, as a `Point` is, and with `well` one number. Else it is a map, as a `Field` is.
    Under a water table, a head in dry ground counts as one at the aquifer's bottom.

    Args:
        at: A point, or a list of points.
        well: The name of a well with a `radius`, for the drawdown in the well itself.
        wells: The names of the wells that cause it. By default all.
        recover: At points, whether to add the cell's gradient where u is constant on cells.
        region: For a map, a region's name or a box `[[x0, y0], [x1, y1]]`. By default the whole mesh.
        variance: For a map, whether to estimate the variance at each cell too.

    It also takes the keywords of every `Output`.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> ends, wells = {"inlet": 1, "outlet": 0}, {"W": {"at": [0.5], "pumping": 4.0}}
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), sand, dirichlet=ends, wells=wells)
    >>> round(Drawdown([0.25])(rtqmc.discretize(problem).solve()), 9)
    0.25
    """

    at: Sequence[float] | Sequence[Sequence[float]] | None = None
    _: KW_ONLY
    well: str | None = None
    wells: str | Sequence[str] | None = None
    recover: bool = field(default=False, metadata=IF_GIVEN)
    region: Region = None
    variance: bool = field(default=False, metadata=IF_GIVEN)
    kind = "drawdown"
    of, is_linear_in_flow = "u", True

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(recover=flag("recover", self.recover), variance=flag("variance", self.variance))
        if self.wells is not None:
            vars(self)["wells"] = names("wells", self.wells, "wells")
        if self.at is not None and self.well is not None:
            raise InputError("both at and well are given. Keep one; the wells that cause a drawdown go under wells.")
        if self.at is None and self.recover:
            raise InputError("recover improves the drawdown at a point. Give at, or leave it out.")
        place = "at" if self.at is not None else "region" if self.well is None else "well"
        if place != "region" and (self.variance or self.region is not None):
            raise InputError(f"region and variance are for a map of the drawdown. Leave out those, or {place}.")
        vars(self)[place] = getattr(self._head, place)

    @cached_property
    def _head(self) -> Point | Field | WellLevel:
        if self.well is not None:
            return WellLevel(self.well, due_to=self.wells)
        if self.at is None:
            return Field("u", self.region, due_to=self.wells)
        return Point("u", self.at, recover=self.recover, due_to=self.wells)

    @property
    def bound_as(self) -> type[BoundOutput]:  # type: ignore[override]
        """That for a map, or that for points."""
        return _BoundMap if isinstance(self._head, Field) else BoundOutput

    @property
    def converges_evenly(self) -> bool:  # type: ignore[override]
        """A map does."""
        return self._head.converges_evenly

    @property
    def due_to_wells(self) -> Wells:
        """Those of `wells`, or all."""
        return self._head.due_to_wells or ...

    def check(self, mesh: Mesh) -> None:
        """Refuse points and regions that the mesh lacks."""
        self._head.check(mesh)

    def check_problem(self, problem: Problem) -> None:
        """Refuse a problem that lacks the wells."""
        self.shown_as.check(problem.mesh)
        self.when_read.check(problem, self.shown_as.unit)
        if not problem.wells:
            raise InputError('a drawdown is caused by wells, and the problem has none. Add one, or ask for "u".')
        with located("wells"):
            for name in self.wells or ():
                one_of("well", name, problem.wells)
        self._head.check_problem(problem)

    def bind(self, discretization: Discretization) -> Measure:
        """The head's measure, negated."""
        head = self._head.bind(discretization)
        if discretization.water_table is not None and not isinstance(self._head, WellLevel):
            level = _WaterLevel(head, discretization, self._cells_for_floors(discretization))
            head = Differentiable(level, level.transposed) if isinstance(head, Differentiable) else level
        fall = partial(_negated, head)
        return Differentiable(fall, partial(_negated_transposed, head)) if isinstance(head, Differentiable) else fall

    def _cells_for_floors(self, discretization: Discretization) -> Ints:
        """One for each value. Where a point lies in several, that with the lowest bottom."""
        if self.at is None:
            return cells_in(discretization.mesh, self.region)
        assert discretization.water_table is not None
        floors = discretization.water_table.floors(discretization.problem.random.medians).ravel()
        holding = cells_at_each(discretization.mesh, np.atleast_2d(self.at).T, None)
        return np.array([cells[np.argmin(floors[cells])] for cells in holding])

    def with_recovery(self) -> Output:
        """With `recover`, at points."""
        return self if self.recover or self.at is None or self.is_users_own else replace(self, recover=True)

    def convergence_order(self, scheme: Scheme) -> int:
        """That of the head."""
        return self._head.convergence_order(scheme)

    def size_of_terms(self, batch: Batch) -> float:
        """Its root mean square."""
        return self._head.size_of_terms(batch)

    def warn_about_sign(self, name: str, sign: float, where: str) -> None:
        """With `due_to` a fall is negative, and a threshold carried over from there would reassure wrongly."""
        for threshold in [value for value in self.questions.below if value < 0 < sign][:1]:
            warn(
                f"{name!r} is a drawdown, and was positive {where}, so it is never below "
                f"{threshold:g}. For a fall of more than that, write above = [{-threshold:g}]."
            )

    def adjoint_loads(self, discretization: Discretization) -> list[AdjointLoad]:
        """Those of the head, since a gap has no sign."""
        return self._head.adjoint_loads(discretization)

    def cells_read(self, mesh: Mesh, batches: Iterable[Batch]) -> Ints:
        """Those of the head."""
        return self._head.cells_read(mesh, batches)

    def why_no_limit(self, mesh: Mesh, well_cells: Ints) -> str | None:
        """It is infinite at a point well."""
        return self._head.why_no_limit(mesh, well_cells)

    def in_words(self) -> str:
        """For the report."""
        return self._head.in_words().replace("head", "drawdown", 1)

    def _meaning_at_one_time(self) -> tuple[str, str]:
        """Its wells, and its sign."""
        wells = "all the wells" if self.wells is None else quoted(self.wells)
        return f"{self.in_words()}, caused by {wells}", "A positive value is a fall of the head."

    def points_to_draw(self) -> list[tuple[str, Floats]]:
        """Its own."""
        return self._head.points_to_draw()

    def in_a_table(self, solution: Solution) -> Any:
        """Its values, or a map's norm."""
        if not isinstance(self._head, Field):
            return self(solution)
        flow = self._checked_flow(solution)
        return shaped_like(solution, _BoundMap.of("", self, flow.discretization).norms(flow))


class _BoundMap(BoundField):
    def _coefficients_at_one_time(self, batch: Recovered) -> Floats:
        return -batch.water_level[self.cells]


class _WaterLevel:
    """A head at points or on cells, raised to the bottom where the ground is dry. Each value has one of the `cells`."""

    def __init__(self, head: Measure, discretization: Discretization, cells: Ints) -> None:
        self.head, self.discretization, self.cells = head, discretization, cells

    def __call__(self, batch: Batch) -> Floats:
        heads = self.head(batch)
        return np.maximum(heads, self._floors(batch.y, heads))

    def transposed(self, weights: Floats, partials: Partials) -> None:
        assert isinstance(self.head, Differentiable)
        y, heads, random = partials.batch.y, self.head(partials.batch), self.discretization.problem.random
        is_wet = heads >= self._floors(y, heads)
        self.head.transposed(weights * is_wet, partials)
        found = differences(lambda at: {"": self._floors(at, heads)}, y, random.count, random.source)
        if "" in found:
            partials.by_y += (found[""] * weights * ~is_wet).reshape(random.count, -1, len(y)).sum(axis=1)

    def _floors(self, y: Floats, heads: Floats) -> Floats:
        assert self.discretization.water_table is not None
        floors = self.discretization.water_table.floors(self.discretization.problem.random.at(y), self.cells)
        return floors.reshape(*heads.shape[:-1], -1)


def _negated(measure: Measure, batch: Batch) -> Floats:
    return np.subtract(0.0, measure(batch))  # which leaves no −0


def _negated_transposed(measure: Differentiable, weights: Floats, partials: Partials) -> None:
    measure.transposed(-weights, partials)
