"""The time that water takes from a point, a boundary or a well to where it leaves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import coordinates, flag, one_of, whole_number
from rtqmc.base.errors import InputError, warn
from rtqmc.discrete.discretization import Discretization
from rtqmc.fields.data import RegionData, check_data, describe, entries
from rtqmc.model.batch import Batch
from rtqmc.model.solution import Solution, batch_of, shaped_like
from rtqmc.outputs.output import IF_GIVEN, Measure, Output, names
from rtqmc.problem import Problem
from rtqmc.schemes import Scheme
from rtqmc.tracking.ends import WEAK_SINKS
from rtqmc.tracking.journeys import Journeys, Pathline
from rtqmc.tracking.route import Route

_MOST_PARTICLES = 100_000
_SMALLEST_SITE, _DEEPEST_SECTION = 10.0, 500.0  # in metres or feet


class _Unstated(float):
    """A default that can be told from the same number when it is given."""


_NO_THICKNESS = _Unstated(1.0)


@dataclass(frozen=True)
class TravelTime(Output):
    """The time until a particle leaves the domain or reaches a well, at the velocity q / (porosity × thickness).

    Evaporation and leakage, or backwards recharge, take their shares of its water on the way, and the time is the
    mean over all of it. It is infinite in a sample in which all of it stagnates, or ends elsewhere than `to`.
    The result says how often.

    Args:
        start: A point. Or the name of a boundary, line or well, for the mean time of the water that enters there.
        porosity: A fraction: data as for a `Problem`, or a table of them by region.
        thickness: The same, for the aquifer in a plan view. It is 1 by default, with a warning where a plan is likely.
        particles: How many start from a name; 100 by default.
        backward: Reverses the flow, to find where the water has come from.
        to: The wanted end, or a list of them: boundaries, rivers, wells, regions with leakage, the
            "source", or any line across the flow.
        weak_sinks: Whether particles "stop" at, or "pass", a river or well that takes only some of the water. By
            default they stop at every pumping well, and at a river that takes most of it or that `to` names.

    >>> import rtqmc
    >>> aquifer = rtqmc.Lognormal(quantity="conductivity", base=10.0)
    >>> mesh = rtqmc.box_mesh([[0, 0], [100, 50]], [10, 5])
    >>> solution = rtqmc.discretize(rtqmc.Problem(mesh, aquifer, dirichlet={"xmin": 1, "xmax": 0})).solve()
    >>> round(TravelTime([20, 12], porosity=0.25)(solution), 6)  # 80 m at 0.4 m a day
    200.0
    """

    start: str | Sequence[float]
    porosity: RegionData
    thickness: RegionData = field(default=_NO_THICKNESS, kw_only=True)
    particles: int | None = field(default=None, kw_only=True)
    backward: bool = field(default=False, kw_only=True)
    to: str | Sequence[str] | None = field(default=None, kw_only=True)
    weak_sinks: str | None = field(default=None, kw_only=True, metadata=IF_GIVEN)
    kind = "travel-time"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.start, str):
            vars(self)["start"] = coordinates("start", self.start, 1, "[3900, 2100], or a boundary's name")
        if self.particles is not None:
            vars(self)["particles"] = whole_number("particles", self.particles, 1, _MOST_PARTICLES)
        if not isinstance(self.thickness, _Unstated):
            vars(self)["thickness"] = check_data("thickness", self.thickness, by_name=True)
        vars(self).update(
            porosity=check_data("porosity", self.porosity, by_name=True),
            backward=flag("backward", self.backward),
            to=None if self.to is None else names("to", self.to, "boundaries, lines or wells"),
            weak_sinks=None if self.weak_sinks is None else one_of("weak_sinks", self.weak_sinks, WEAK_SINKS),
        )

    @property
    def route(self) -> Route:
        """Its keys, for the tracker."""
        start, to = self.start if isinstance(self.start, str) else tuple(self.start), tuple(self.to or ())
        return Route(start, self.porosity, self.thickness, self.particles, self.backward, to, self.weak_sinks)

    def check_problem(self, problem: Problem) -> None:
        """Refuse a start or an end that no water can have, and pores that cannot be."""
        super().check_problem(problem)
        self.route.check(problem)
        if isinstance(self.thickness, _Unstated) and _looks_like_a_plan(problem):
            warn(
                "a travel time has no thickness, so it takes 1, though this looks like a plan view. The time grows in "
                "proportion: give the aquifer's thickness, or for a vertical section thickness = 1."
            )

    def check_scheme(self, scheme: Scheme) -> None:
        """Refuse a flux that does not balance."""
        if not scheme.is_conservative:
            raise InputError(
                f"the scheme {scheme.label!r} does not conserve mass, so particles would be lost in its flux. "
                'Use a conservative one for travel times, such as "rt".'
            )

    def bind(self, discretization: Discretization) -> Measure:
        """Prepare the tracking. The time is infinite where no particle arrives."""
        return partial(_times, self._journeys(discretization))

    def convergence_order(self, scheme: Scheme) -> int:
        """Particles see only the facets' fluxes, whatever the scheme's degree."""
        return 1

    def __call__(self, solution: Solution) -> Any:
        """The time for one solution, or for each in a batch. It is infinite where no particle arrives."""
        batch = batch_of(solution)
        self.check_problem(batch.discretization.problem)
        if self.is_users_own:
            return shaped_like(solution, self.as_measure(batch.discretization)(batch), may_be_infinite=True)
        journeys = self._journeys(batch.discretization)
        journeys.warn_about_divides(batch)
        return shaped_like(solution, _times(journeys, batch), may_be_infinite=True)

    def paths(self, solution: Solution) -> list[Pathline]:
        """Each particle's way, sample after sample."""
        batch = batch_of(solution)
        self.check_problem(batch.discretization.problem)
        return self._journeys(batch.discretization).paths(batch)[self.kind]

    def describe(self) -> dict[str, Any]:
        """The output as a study file gives it, with digests of gridded data."""
        return super().describe() | {"porosity": describe(self.porosity), "thickness": describe(self.thickness)}

    def _journeys(self, discretization: Discretization) -> Journeys:
        self.check_scheme(discretization.scheme)
        return Journeys(discretization, {self.kind: self.route})


def _looks_like_a_plan(problem: Problem) -> bool:
    """A section seldom has wells, recharge or leakage inside it, and is seldom very deep."""
    mesh = problem.mesh
    if mesh.dim == 3 or (mesh.dim == 2 and mesh.frame.axes != (0, 1)):
        return False
    has_inner_flows = bool(problem.wells or problem.leaks) or any(part != 0 for part in entries(problem.source))
    width = (mesh.bounds[1] - mesh.bounds[0]).min()
    return bool(width >= _SMALLEST_SITE if has_inner_flows else mesh.dim == 2 and width >= _DEEPEST_SECTION)


def _times(journeys: Journeys, batch: Batch) -> Floats:
    (travel,) = journeys(batch).values()
    return travel.times
