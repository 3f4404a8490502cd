"""The time that water takes from points, a region, a boundary or a well to where it leaves."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import coordinates, flag, number_above, one_of, whole_number
from rtqmc.base.errors import InputError, warn
from rtqmc.discrete.discretization import Discretization
from rtqmc.fields.data import RegionData
from rtqmc.mesh import Mesh, locate
from rtqmc.model.solution import Solution, require_finite, shaped_like
from rtqmc.outputs.bound import BoundOutput, Quantity
from rtqmc.outputs.output import IF_GIVEN, Measure, Output, names, point_in_words, quoted, require_steady
from rtqmc.outputs.tracking.ends import WEAK_SINKS
from rtqmc.outputs.tracking.pathlines import Pathline, Tracker, Travel
from rtqmc.outputs.tracking.places import ANY_WELL
from rtqmc.outputs.tracking.pores import NO_THICKNESS, Medium, require_conservative
from rtqmc.outputs.tracking.release import TrackingOptions
from rtqmc.problem import Problem
from rtqmc.qmc.integrate import to_estimate
from rtqmc.qmc.intervals import probability_interval, ratio
from rtqmc.qmc.run import POINTS_TO_TRUST_A_CONSTANT, Goal, Outcome, Run
from rtqmc.qmc.running_sums import RunningSums, Statistics
from rtqmc.qmc.sampling import Tolerance, student_factor
from rtqmc.results.distribution import End
from rtqmc.results.estimate import Estimate, Step
from rtqmc.results.tables import percent
from rtqmc.schemes import Scheme
from rtqmc.solvers.batch import Batch

_ARRIVED, _ENDS = "arrived:", "ends:"  # in front of an output's name, keys of its sums in checkpoints
_NOTABLE_DOUBT = 0.01  # the share of the water that met a weak sink
_MOST_PARTICLES = 100_000


class BoundTravelTime(BoundOutput):
    """An infinite time counts as 0 in the sums, and the mean is divided by the share of the samples that are finite."""

    infinite_when, infinite_remedy = "no particle arrives", "Leave out `to` and `max_time`, if it has them."
    finite_key: str

    def __init__(self, name: str, output: Output, discretization: Discretization, tracker: Tracker) -> None:
        self._tracker, self.seconds = tracker, tracker.seconds_of(name)
        super().__init__(name, output, discretization)
        self.finite_key, self._ends_key, self._ends = _ARRIVED + name, _ENDS + name, tracker.ends[name]

    @classmethod
    def bind_all(cls, outputs: Mapping[str, Any], discretization: Discretization) -> list[BoundOutput]:
        """Their particles are tracked together, which takes far fewer steps."""
        tracker = Tracker(discretization, {name: output.route for name, output in outputs.items()})
        return [cls(name, output, discretization, tracker) for name, output in outputs.items()]

    def values(self, batch: Batch) -> Floats:
        """Infinite where no particle arrives."""
        times = self._travel(batch).times
        require_finite(np.where(times == np.inf, 0.0, times), f"the output {self.name!r}")
        return times

    def quantities(self, batch: Batch, with_counts: bool) -> dict[str, Quantity]:
        """The time, whether it is finite, and the shares of the water by its end."""
        times, shares = self.values(batch), self._travel(batch).shares
        is_finite = times != np.inf
        counts = {
            self.finite_key: Quantity(1.0 * is_finite, may_take_few_values=True),
            self._ends_key: Quantity(shares, shares),
        }
        time = Quantity(np.where(is_finite, times, 0.0), times, may_take_few_values=True)
        return {self.key: time} | (counts if with_counts else {})

    def columns(self) -> dict[str, str | list[str]]:
        """The time, and each end's share."""
        ends = [*(place.name for place in self._ends.places), "weak sink"]
        return {self.key: self.name, self._ends_key: [f"{self.name}: {end}" for end in ends]}

    def fingerprints(self) -> dict[str, Floats]:
        """The second keeps out sums in which all of a particle's water had to end in one place."""
        pores = self._tracker.pores[self.name](self.discretization.problem.random.medians)
        divided = {f"the way that the water of outputs.{self.name} ends": np.ones(1)}
        return {f"the pores of outputs.{self.name}": pores} | (divided if self._ends.divides_water else {})

    def goals(self, tolerance: Tolerance, run: Run) -> list[Goal]:
        """That of the mean of the finite times."""
        return [partial(self._is_met, tolerance)]

    def estimate(self, outcome: Outcome, tolerance: Tolerance | None) -> Estimate:
        """With the places that were reached or wanted, the likeliest first."""
        estimate = super().estimate(outcome, tolerance)
        options, is_wanted = self._tracker.options[self.name], self._ends.is_wanted
        values, low, high = probability_interval(
            np.asarray(outcome.statistics[self._ends_key].replicates), outcome.grain
        )
        ends = [
            End(*place, float(values[index]), (float(low[index]), float(high[index])))
            for index, place in enumerate(self._ends.places)
            if values[index] > 0 or (options.to and is_wanted[index])
        ]
        if (lost := float(values[:-1][~is_wanted].sum() / values[:-1].sum())) > 0:
            fates = ["stagnate", *["end elsewhere"] * bool(options.to), *["outlast max_time"] * bool(options.max_time)]
            fate = " or ".join(fates)
            warn(
                f"{percent(lost)} of the particles of {self.name!r} {fate}. Its mean and variance are of those that "
                "arrive. Its quantiles and probabilities count a sample in which none arrives as an infinite time."
            )
        if values[-1] > _NOTABLE_DOUBT and options.weak_sinks is None:
            warn(
                f"{percent(float(values[-1]))} of the particles of {self.name!r} meet a river or well that takes only "
                "some of the water, so their end is uncertain. Refine the mesh at wells, or try "
                'weak_sinks = "stop" and "pass".'
            )
        return replace(estimate, ends=tuple(sorted(ends, key=lambda end: -end.value)))

    def warn_about(self, typical: Callable[[], Batch]) -> None:
        """A divide that stays in place from sample to sample shows in any one of them."""
        self._tracker.warn_about_divide(self.name, typical)

    def _bind(self) -> Measure:
        return self.values  # the output's own measure would build a second tracker

    def _travel(self, batch: Batch) -> Travel:
        if self._tracker not in batch.shared:
            batch.shared[self._tracker] = self._tracker(batch)
        return batch.shared[self._tracker][self.name]

    def _is_met(self, tolerance: Tolerance, sums: RunningSums) -> bool:
        if (statistics := self._when_finite(sums.statistics)) is None:
            return sums.points >= POINTS_TO_TRUST_A_CONSTANT
        return student_factor(sums.shifts) * statistics.error <= tolerance.allowed(statistics.mean)

    def _mean_estimate(self, outcome: Outcome, tolerance: Tolerance | None) -> Estimate:
        if (statistics := self._when_finite(outcome.statistics.__getitem__)) is None:
            return Estimate(np.inf, None, 0.0, None, (Step(outcome.points, 0.0),), None if tolerance is None else False)
        return to_estimate(statistics, outcome, tolerance, may_be_rare=False)

    def _when_finite(self, statistics_of: Callable[[str], Statistics]) -> Statistics | None:
        """The statistics over the samples in which it is finite; or None, if there is no such sample."""
        times, arrived = statistics_of(self.key), statistics_of(self.finite_key)
        if np.all(np.asarray(arrived.replicates) == 1):
            return times
        if arrived.mean <= 0:
            return None
        replicates, squared_error = ratio(times, arrived)
        mean = times.mean / arrived.mean
        variance = np.maximum((np.asarray(times.variance) + times.mean**2) / arrived.mean - mean**2, 0.0)
        history = ((times.history[-1][0], float(np.sqrt(squared_error))),)
        return Statistics(mean, squared_error, variance, history, replicates)


@dataclass(frozen=True)
class TravelTime(Output):
    """The time until a particle leaves the domain or reaches a well, at the velocity q / (porosity × thickness).

    Drains, evaporation and leakage, or backwards recharge, take their shares of its water on the way, and the time is
    the mean over all of it. It is infinite in a sample in which all of it stagnates, or ends elsewhere than `to`.
    The result says how often.

    Args:
        start: A point. Or the name of a boundary, line or well, for the mean time of the water that enters there.
            Or that of a region, for the mean over it.
        porosity: A fraction: data as for a `Problem`, or a table of them by region.
        thickness: The same, for a plan view whose problem has no `aquifer`. It is 1 by default, with a warning where
            a plan is likely.
        particles: How many start from a name; 100 by default.
        backward: Reverses the flow, to find where the water has come from.
        to: The wanted end, or a list of them: boundaries, rivers, wells, regions with leakage, drains or
            evaporation, the "source", "any well", or any line across the flow.
        weak_sinks: Whether particles "stop" at, or "pass", a river or well that takes only some of the water. By
            default they stop at every pumping well, and at a river that takes most of it or that `to` names.
        retardation: The factor of 1 or more by which a solute is slower than the water; data as for `porosity`.
        max_time: Water that is still under way by then does not arrive, and is followed no further.
        starts: In place of `start`, a list of points, for the mean of their times.

    >>> import rtqmc
    >>> aquifer = rtqmc.Lognormal(quantity="conductivity", base=10.0)
    >>> mesh = rtqmc.box_mesh([[0, 0], [100, 50]], [10, 5])
    >>> solution = rtqmc.discretize(rtqmc.Problem(mesh, aquifer, dirichlet={"xmin": 1, "xmax": 0})).solve()
    >>> round(TravelTime([20, 12], porosity=0.25)(solution), 6)  # 80 m at 0.4 m a day
    200.0
    """

    start: str | Sequence[float] | None = None
    porosity: RegionData = field(default=None)  # type: ignore[assignment]  # required, but it follows `start`
    thickness: RegionData = field(default=NO_THICKNESS, kw_only=True)
    particles: int | None = field(default=None, kw_only=True)
    backward: bool = field(default=False, kw_only=True)
    to: str | Sequence[str] | None = field(default=None, kw_only=True)
    weak_sinks: str | None = field(default=None, kw_only=True, metadata=IF_GIVEN)
    retardation: RegionData | None = field(default=None, kw_only=True, metadata=IF_GIVEN)
    max_time: float | None = field(default=None, kw_only=True, metadata=IF_GIVEN)
    starts: Sequence[Sequence[float]] | None = field(default=None, kw_only=True, metadata=IF_GIVEN)
    kind = "travel-time"
    bound_as = BoundTravelTime
    can_jump_with_y, converges_evenly, has_pathlines = True, False, True

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.start is None) == (self.starts is None):
            raise InputError("give exactly one of start, which is a point or a name, and starts, a list of points.")
        if self.porosity is None:
            raise InputError("the key 'porosity' is missing. Give a fraction, such as 0.25.")
        if self.starts is not None:
            vars(self)["starts"] = _points(self.starts)
        elif not isinstance(self.start, str):
            vars(self)["start"] = coordinates("start", self.start, 1, "[3900, 2100], or a boundary's name")
        if self.particles is not None:
            vars(self)["particles"] = whole_number("particles", self.particles, 1, _MOST_PARTICLES)
        vars(self).update(
            self.medium.checked(),
            max_time=None if self.max_time is None else number_above("max_time", self.max_time),
            backward=flag("backward", self.backward),
            to=None if self.to is None else names("to", self.to, "boundaries, lines or wells"),
            weak_sinks=None if self.weak_sinks is None else one_of("weak_sinks", self.weak_sinks, WEAK_SINKS),
        )

    @property
    def medium(self) -> Medium:
        """The keys that set the velocity."""
        return Medium(self.porosity, self.thickness, self.retardation)

    @property
    def route(self) -> TrackingOptions:
        """Its keys, for the tracker."""
        start, to = self.start if isinstance(self.start, str) else self._points, tuple(self.to or ())
        return TrackingOptions(start, self.medium, self.particles, self.backward, to, self.weak_sinks, self.max_time)

    @property
    def _points(self) -> tuple[tuple[float, ...], ...]:
        if self.start is None:
            return tuple(map(tuple, self.starts or ()))
        return () if isinstance(self.start, str) else (tuple(self.start),)

    def check_problem(self, problem: Problem) -> None:
        """Refuse a changing flow, a start or an end that no water can have, and pores that cannot be."""
        require_steady(problem, "a travel time")
        super().check_problem(problem)
        self.route.check(problem)

    def check_scheme(self, scheme: Scheme) -> None:
        """Refuse a flux that does not balance."""
        require_conservative(scheme, "travel times")

    def bind(self, discretization: Discretization) -> Measure:
        """Prepare the tracking. The time is infinite where no particle arrives."""
        return partial(_times, self._tracker(discretization))

    def convergence_order(self, scheme: Scheme) -> int:
        """Particles see only the facets' fluxes, whatever the scheme's degree."""
        return 1

    def cells_read(self, mesh: Mesh, batches: Iterable[Batch]) -> Ints:
        """Those that its particles cross, once for each crossing."""
        tracker_on = cache(self._tracker)
        paths = [path for batch in batches for path in tracker_on(batch.discretization).paths(batch)[self.kind]]
        middles = [(path.points[:, 1:] + path.points[:, :-1]) / 2 for path in paths]
        cells = locate(mesh, np.hstack([mesh.centres[:, :1], *middles]))[1:]
        return cells[cells >= 0]

    def __call__(self, solution: Solution) -> Any:
        """The time for one solution, or for each in a batch. It is infinite where no particle arrives."""
        batch = self._batch_of(solution)
        self.check_problem(batch.discretization.problem)
        if self.is_users_own:
            return shaped_like(solution, self.as_measure(batch.discretization)(batch), may_be_infinite=True)
        tracker = self._tracker(batch.discretization)
        tracker.warn_about_divide(self.kind, lambda: batch)
        return shaped_like(solution, _times(tracker, batch), may_be_infinite=True)

    def paths(self, solution: Solution) -> list[Pathline]:
        """Each particle's pathline, sample after sample."""
        batch = self._batch_of(solution)
        self.check_problem(batch.discretization.problem)
        return self._tracker(batch.discretization).paths(batch)[self.kind]

    def describe(self) -> dict[str, Any]:
        """The output as a study file gives it, with digests of gridded data."""
        return super().describe() | self.medium.describe()

    def inputs_used(self) -> set[str]:
        """Those of the porosity, the thickness and the retardation."""
        return self.medium.inputs_used()

    def in_words(self) -> str:
        """For the report."""
        if isinstance(self.start, str):
            start = quoted(self.start)
        else:
            start = point_in_words(self._points[0]) if len(self._points) == 1 else f"{len(self._points)} points"
        ends = " or ".join(name if name == ANY_WELL else quoted(name) for name in self.to or ())
        limit = "" if self.max_time is None else f", if that is at most {self.max_time:.10g}"
        if self.backward:
            return f"the time that water takes to reach {start} from {ends or 'wherever it enters the aquifer'}{limit}"
        return f"the time that water takes from {start} to {ends or 'wherever it leaves the aquifer'}{limit}"

    def assumptions_in_words(self, mesh: Mesh) -> str:
        """The time is in proportion to each."""
        return self.medium.in_words(mesh.dim)

    def assumptions_with_aquifer(self, mesh: Mesh) -> str:
        """The thickness is then the aquifer's."""
        return self.medium.in_words(mesh.dim, has_aquifer=True)

    def points_to_draw(self) -> list[tuple[str, Floats]]:
        """Its starts, if they are points."""
        return [("start", np.array(point)) for point in self._points]

    def _tracker(self, discretization: Discretization) -> Tracker:
        self.check_scheme(discretization.scheme)
        return Tracker(discretization, {self.kind: self.route})


def _points(starts: Any) -> tuple[tuple[float, ...], ...]:
    listed = starts.tolist() if isinstance(starts, np.ndarray) else starts
    is_list = isinstance(listed, list | tuple) and 0 < len(listed) <= _MOST_PARTICLES
    if not is_list or not all(isinstance(point, list | tuple | np.ndarray) for point in listed):
        raise InputError(f"starts must be a list of 1 to {_MOST_PARTICLES:,} points, such as [[39, 21], [40, 25]].")
    return tuple(coordinates("starts", point, 1, "[[3900, 2100], [3950, 2100]]") for point in listed)


def _times(tracker: Tracker, batch: Batch) -> Floats:
    (travel,) = tracker(batch).values()
    return travel.times
