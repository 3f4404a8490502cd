"""Mean fields, with their pointwise variance, probabilities and quantiles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import flag
from rtqmc.base.errors import InputError, SampleError, warn
from rtqmc.base.memory import require_memory
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.transfer import prolongation
from rtqmc.fem.integration import Cells
from rtqmc.fem.spaces import Space
from rtqmc.linalg.dense import cellwise
from rtqmc.mesh import Mesh, Refinement
from rtqmc.model.solution import Solution, shaped_like
from rtqmc.outputs.bound import BoundOutput, Quantity
from rtqmc.outputs.knots import BoundWithKnots
from rtqmc.outputs.output import SUBJECTS, LinearOutput, Measure, Output, pointwise_order
from rtqmc.outputs.region import OfFieldInRegion, cells_in, region_in_words, why_flow_has_no_limit
from rtqmc.problem import Problem
from rtqmc.qmc.inquiry import Answers, is_met, is_settled
from rtqmc.qmc.integrate import to_estimate
from rtqmc.qmc.intervals import probability_interval, probability_of
from rtqmc.qmc.quantile_maps import KNOTS, PILOT_SAMPLES, QuantileMap
from rtqmc.qmc.rules import fixed_samples
from rtqmc.qmc.run import Goal, Outcome, Run
from rtqmc.qmc.running_sums import RunningSums, Statistics
from rtqmc.qmc.sampling import Tolerance, student_factor
from rtqmc.results.distribution import Interval, Probability, Quantile
from rtqmc.results.estimate import FieldEstimate
from rtqmc.schemes import Scheme
from rtqmc.solvers.batch import FIELDS, Batch, Recovered, log_conductivity_of
from rtqmc.solvers.transient.history import EXTREMES, History, Reading

# In front of an output's name, these are keys of its sums, and so part of the checkpoint format.
_CENTRES = "centres:"  # the values at the cells' centres, for their variance
_MAP, _SHARE = "map:", "share:"  # where each of its events holds, and on what share of the region
_CONDUCTIVITY, _THICKNESS = "conductivity", "thickness"
_COPIES = 4  # of a batch's values, that exist at once
_FEWEST_SUMS = 32  # of each value: a run's and a chunk's, for the default number of shifts


class BoundField(BoundWithKnots):
    """A field is summed in orthonormal coordinates (cells, n), so the Euclidean norm of its error is the L² norm.

    In a series all shapes have an axis of times in front of the cells.
    """

    is_field = True
    output: Field
    parents: Ints  # of a refined field: each cell's place in the coarse one
    transfer: Floats  # and the matrix from that cell's coordinates to its own

    def __init__(self, name: str, output: Field, discretization: Discretization, cells: Ints | None = None) -> None:
        super().__init__(name, output, discretization)
        self.cells = cells_in(discretization.mesh, output.region) if cells is None else cells
        self.needs_pilot = bool(output.questions.quantiles)

    @classmethod
    def bind_all(cls, outputs: Mapping[str, Output], discretization: Discretization) -> list[BoundOutput]:
        """Refuse a series whose sums cannot fit."""
        fields = [cls.of(name, output, discretization) for name, output in outputs.items()]
        for field in (each for each in fields if each.times):
            field.require_room()
        return list(fields)

    @classmethod
    def of(cls, name: str, output: Any, discretization: Discretization) -> BoundField:
        """The conductivity, the thickness and an extreme over time have classes of their own."""
        at_one_time = _BY_CELL.get(output.of, cls)(name, output, discretization)
        return BoundExtreme(at_one_time) if output.when_read.over_time in EXTREMES else at_one_time

    def require_room(self) -> None:
        """Count what a series adds to each sample's `memory`, and refuse it if its sums cannot fit."""
        questions, centres = self.output.questions, 8.0 * len(self.times or ()) * len(self.cells)
        mean = centres * self._functions
        others = 2 * (self.output.variance + len(questions.events)) + KNOTS * len(questions.quantiles)
        self.memory = _COPIES * mean + centres * others
        require_memory(
            f"outputs.{self.name}, a field at {len(self.times or ()):,} times,",
            _FEWEST_SUMS * (mean + centres * others) + PILOT_SAMPLES * centres * self.needs_pilot,
            "Give it a few times of its own, a smaller region, or over_time.",
        )

    @property
    def readings(self) -> list[Reading]:
        """A few numbers for each cell, and never a whole solution."""
        return [] if self.discretization.problem.time is None else [self._reading, *super().readings]

    def on(self, cells: Ints) -> BoundField:
        """The same on other cells."""
        return type(self)(self.name, self.output, self.discretization, cells)

    def values(self, batch: Recovered) -> Floats:
        """The orthonormal coordinates, shape (cells, n, B)."""
        return _by_cell(self._to_coordinates, self._coefficients(batch))

    def at_centres(self, batch: Batch) -> Floats:
        """Shape (cells, B) for u, and else (cells, dim, B)."""
        return self._centre_values(self._coefficients(batch))

    def pilot_values(self, batch: Batch) -> Floats:
        """The values whose variance and quantiles are mapped."""
        return self._for_variance(batch, None)

    def quantities(self, batch: Batch, with_counts: bool) -> dict[str, Quantity]:
        """Each sample's field is recovered only for a variance, or a map of probabilities or quantiles."""
        quantities, events = {}, self.output.questions.events if with_counts else ()
        values = self._measured(batch) if events else None
        if values is not None:
            holds = np.array([event.holds(values) for event in events], dtype=float)
            measures = self.discretization.mesh.cell_measures[self.cells]
            shares = np.where(holds.all(axis=-2), 1.0, measures @ holds / measures.sum())
            quantities = {_MAP + self.name: Quantity(holds, is_by_cell=True), _SHARE + self.name: Quantity(shares)}
        if self.output.variance:
            quantities[_CENTRES + self.name] = Quantity(values := self._for_variance(batch, values), is_by_cell=True)
        if self.knots is not None and with_counts:
            quantities |= self._knot_quantities(self._for_variance(batch, values))
        return quantities

    def columns(self) -> dict[str, str | list[str]]:
        """A field is not listed."""
        return {}

    def goals(self, tolerance: Tolerance, run: Run) -> list[Goal]:
        """That of the mean, and of any probabilities and quantiles."""
        of_maps: list[Goal] = [partial(self._are_settled, tolerance, run)] if self.output.questions.events else []
        return self._goals_of_mean(tolerance, run) + of_maps + self._knot_goals(tolerance, run)

    def refining(self, coarse: BoundOutput, refinement: Refinement) -> BoundField:
        """A box would select a slightly different region on each mesh, so it keeps the coarse one's."""
        assert isinstance(coarse, BoundField)
        cells = np.flatnonzero(np.isin(refinement.cell_parents, coarse.cells))
        fine = self.on(cells)
        fine.parents = np.searchsorted(coarse.cells, refinement.cell_parents[cells])
        fine.inherit(coarse, refinement)
        return fine

    def inherit(self, coarse: BoundField, refinement: Refinement) -> None:
        """Set the `transfer` from the coarse field."""
        self.transfer = prolongation(coarse.discretization, self.discretization, refinement, self.output.of)[self.cells]

    def from_coarse(self, values: Floats) -> Floats:
        """The same field, in the finer space."""
        return _by_cell(self.transfer, values[..., self.parents, :, :])

    def variance_from_coarse(self, variance: Floats) -> Floats:
        """Each cell gets its parent's."""
        return variance[:, self.parents] if self.times else variance[self.parents]

    def comparable(self, mean: Floats, rule: Cells) -> Floats:
        """The values at the rule's points, times the roots of their weights."""
        values = np.einsum(
            "ckqn,cnj,...cj->...ckq", self._space.table_at(rule.X, self.cells), self._basis, mean, optimize=True
        )
        return values * np.sqrt(rule.weights[self.cells])[:, None]

    def norms(self, batch: Batch) -> Floats:
        """Each sample's L² norm."""
        coordinates = self.values(batch)
        return np.sqrt(np.einsum("...cnb,...cnb->...b", coordinates, coordinates))

    @property
    def _space(self) -> Space:
        return self.discretization.space_of(self.output.of)

    @property
    def _functions(self) -> int:
        return int(self._space.table.shape[3])

    @cached_property
    def _basis(self) -> Floats:
        return self._space.orthonormal[self.cells]

    @cached_property
    def _to_coordinates(self) -> Floats:
        return np.linalg.inv(self._basis)

    @cached_property
    def _centre_table(self) -> Floats:
        centre = self.discretization.mesh.fem.refdom.p.mean(axis=1, keepdims=True)
        return self._space.table_at(centre, self.cells)[:, :, 0]

    def _bind(self) -> Measure:
        return self.at_centres

    @cached_property
    def _reading(self) -> Reading:
        return self.output.reading(self.discretization, self._coefficients_at_one_time)

    def _coefficients(self, flow: Recovered | History) -> Floats:
        return self._reading(flow) if isinstance(flow, History) else self._coefficients_at_one_time(flow)

    def _coefficients_at_one_time(self, batch: Any) -> Floats:
        return np.asarray(batch.coefficients(self.output.of)[self.cells])

    def _centre_values(self, coefficients: Floats) -> Floats:
        values = _by_cell(self._centre_table, coefficients)
        return values[..., 0, :] if self.output.of == "u" else values

    def _for_variance(self, batch: Batch, measured: Floats | None) -> Floats:
        return self._measured(batch) if measured is None else measured

    def _of_the_mean(self, statistics: Statistics) -> Statistics:
        """The statistics of the mean field's orthonormal coordinates, from those of the sums."""
        return statistics

    def _centres_of(self, coordinates: Floats) -> Floats:
        return self._centre_values(_by_cell(self._basis, coordinates[..., None]))[..., 0]

    def _goals_of_mean(self, tolerance: Tolerance, run: Run) -> list[Goal]:
        return super().goals(tolerance, run)

    def _are_settled(self, tolerance: Tolerance, run: Run, sums: RunningSums) -> bool:
        shares, grain = sums.replicates(_SHARE + self.name), Outcome.of(run, {}).grain
        return all(
            is_settled(probability_of(event, shares[:, index], grain), tolerance, sums.points / run.source.most_points)
            for index, event in enumerate(self.output.questions.events)
        )

    def _quantile(self, level: float, found: QuantileMap) -> Quantile:
        values, low, high = map(self._in_own_units, (found.values, found.low, found.high))
        errors = np.where(found.is_outside, np.inf, np.maximum(values - low, high - values))
        norm, reach = self._norm(values), self._norm(errors)
        return Quantile(
            level, norm, Interval.of(np.maximum(norm - reach, 0.0), norm + reach)[:], map=values, map_error=errors
        )

    def _in_own_units(self, values: Floats) -> Floats:
        """The inverse of `_for_variance`."""
        return values

    def _norm(self, values: Floats) -> Any:
        norms = np.sqrt(values**2 @ self.discretization.mesh.cell_measures[self.cells])
        return norms if self.times else float(norms)

    def _mean_estimate(self, outcome: Outcome, tolerance: Tolerance | None) -> FieldEstimate:
        statistics = self._of_the_mean(outcome.statistics[self.key])
        variance = outcome.statistics[_CENTRES + self.name].variance if self.output.variance else None
        if self.output.variance and variance is None:
            warn(f"the sparse grid cannot vouch for the variance of {self.name!r}, so it is left out. Use a lattice.")
        whole = to_estimate(replace(statistics, replicates=None), outcome, tolerance, may_be_rare=False)
        norm = np.linalg.norm(whole.mean, axis=(1, 2) if self.times else None)
        interval = replicates = None
        if (squares := statistics.squared_errors) is not None:
            error = np.sqrt(squares.sum(axis=(1, 2))) if self.times else whole.error
            reach = student_factor(outcome.shifts) * error
            interval = norm - reach, norm + reach
        if statistics.replicates is not None:  # each shift's field along the mean field: their mean is the norm
            along = whole.mean / np.where(norm, norm, 1.0)[..., None, None]
            replicates = np.einsum("r...cn,...cn->r...", statistics.replicates, along)
        return FieldEstimate(
            self._centres_of(whole.mean),
            variance,
            whole.error,
            interval,
            whole.history,
            whole.converged,
            replicates,
            norm=norm,
            cells=self.cells,
            is_geometric=self.output.of == _CONDUCTIVITY or None,
        )

    def _answers(self, outcome: Outcome, tolerance: Tolerance | None) -> Answers:
        return Answers(tuple(self._knot_quantiles(outcome, tolerance)), self._probabilities(outcome))

    def _warn_about_knots(self, what: str, quantile: Quantile, found: QuantileMap, tolerance: Tolerance | None) -> None:
        if count := found.is_outside.reshape(-1, len(self.cells)).any(axis=0).sum():
            warn(
                f"in {count:,} cells {what} lies beyond the range that its pilot foresaw, so the "
                "map shows only the end of that range there. Ask for it at a point, or map above or below instead."
            )
        elif quantile.half_width == np.inf:
            warn(f"too few samples lie beyond {what} to bound it in every cell. Use more points.")
        elif not is_met(quantile, tolerance) and self._is_at_best(found):
            warn(f"{what} is interpolated. More points cannot bring its map within the tolerance, so loosen that.")

    def _probabilities(self, outcome: Outcome) -> tuple[Probability, ...]:
        if not (events := self.output.questions.events):
            return ()
        shares, maps = (np.asarray(outcome.statistics[prefix + self.name].replicates) for prefix in (_SHARE, _MAP))
        values, low, high = probability_interval(maps, outcome.grain)
        errors = np.maximum(values - low, high - values)
        return tuple(
            replace(probability_of(event, shares[:, index], outcome.grain), map=values[index], map_error=errors[index])
            for index, event in enumerate(events)
        )


class BoundByCell(BoundField):
    """A field that has one value on each cell, and those are its coefficients."""

    def values(self, batch: Any) -> Floats:
        """The orthonormal coordinates, shape (cells, 1, B)."""
        return (self.roots * self.at_centres(batch))[..., None, :]

    def comparable(self, mean: Floats, rule: Cells) -> Floats:
        """The coordinates are the same for all schemes."""
        return mean

    def inherit(self, coarse: BoundField, refinement: Refinement) -> None:
        """Each cell takes its parent's value."""
        assert isinstance(coarse, BoundByCell)
        self.transfer = (self.roots / coarse.roots[self.parents])[:, :, None]

    def norms(self, batch: Batch) -> Floats:
        """Each sample's L² norm."""
        return np.linalg.norm(self.roots * self.at_centres(batch), axis=-2)

    @cached_property
    def roots(self) -> Floats:
        """Those of the cells' measures, shape (cells, 1)."""
        return np.sqrt(self.discretization.mesh.cell_measures[self.cells, None])

    @property
    def _functions(self) -> int:
        return 1

    def _centre_values(self, coefficients: Floats) -> Floats:
        return coefficients

    def _centres_of(self, coordinates: Floats) -> Floats:
        return (coordinates / self.roots)[..., 0]


class BoundThickness(BoundByCell):
    """The saturated thickness of the aquifer, as its mean over each cell."""

    def _coefficients_at_one_time(self, batch: Batch) -> Floats:
        return batch.thickness[self.cells]


class BoundExtreme(BoundByCell):
    """The largest or smallest value over time, at each cell's centre, of a field that is bound `at_one_time`."""

    def __init__(self, at_one_time: BoundField) -> None:
        self._at_one_time = at_one_time
        super().__init__(at_one_time.name, at_one_time.output, at_one_time.discretization, at_one_time.cells)

    def on(self, cells: Ints) -> BoundField:
        """The same on other cells."""
        return BoundExtreme(self._at_one_time.on(cells))

    def _coefficients_at_one_time(self, batch: Batch) -> Floats:
        return self._at_one_time.at_centres(batch)


class BoundConductivity(BoundByCell):
    """The geometric mean of K.

    It sums the coordinates of K₀ (1 + ln(K / K₀)), where K₀ is the field at y = 0. That is linear in ln K, and equals
    K to first order. So the differences that a run takes between meshes or modes are in the units of K.
    """

    @property
    def readings(self) -> list[Reading]:
        """None, since it does not change in time."""
        return []

    def size_of_terms(self, flow: Batch | History) -> float:
        """No terms cancel."""
        return 0.0

    def values(self, batch: Recovered) -> Floats:
        """Those coordinates, shape (cells, 1, B)."""
        return (self._scales * (1 + self._logarithms(batch) - self.log_reference))[:, None]

    def at_centres(self, batch: Batch) -> Floats:
        """Each cell's geometric mean of K, shape (cells, B)."""
        return np.exp(self._logarithms(batch))

    def comparable(self, mean: Floats, rule: Cells) -> Floats:
        """The orthonormal coordinates of the geometric mean."""
        return self._scales * np.exp(mean / self._scales - 1)

    def inherit(self, coarse: BoundField, refinement: Refinement) -> None:
        """With the coarse field's K₀, the transfer is linear."""
        assert isinstance(coarse, BoundConductivity)
        self.log_reference = coarse.log_reference[self.parents]
        super().inherit(coarse, refinement)

    @cached_property
    def log_reference(self) -> Floats:
        """ln K₀, shape (cells, 1)."""
        at, problem = self.discretization.coefficients_for, self.discretization.problem
        try:
            coefficients = at(np.zeros((1, problem.dimension)))
        except SampleError:  # a custom coefficient need not be positive at y = 0, and any K₀ gives the same mean
            coefficients = at(fixed_samples(1, problem.dimension, problem.coefficient.distribution))
        return log_conductivity_of(self.discretization, coefficients)[self.cells]

    @cached_property
    def _scales(self) -> Floats:
        return self.roots * np.exp(self.log_reference)

    def _for_variance(self, batch: Batch, measured: Floats | None) -> Floats:
        return self._logarithms(batch)

    def _logarithms(self, flow: Recovered | History) -> Floats:
        if isinstance(flow, History):
            return log_conductivity_of(self.discretization, flow.coefficients)[self.cells]
        return flow.log_conductivity()[self.cells]

    def _in_own_units(self, values: Floats) -> Floats:
        return np.exp(values)

    def _of_the_mean(self, statistics: Statistics) -> Statistics:
        """By the delta method, cell by cell. Several levels and sparse grids give only one error for all cells."""
        slopes = np.exp(statistics.mean / self._scales - 1)
        mean, squares, replicates = self._scales * slopes, statistics.squared_errors, statistics.replicates
        shares = squares if squares is not None and squares.ndim and squares.any() else self._scales**2
        factor = float(np.sqrt(np.sum(shares * slopes**2) / shares.sum()))
        return replace(
            statistics,
            mean=mean,
            squared_errors=None if squares is None else squares * (slopes if squares.ndim else factor) ** 2,
            history=tuple((points, factor * error) for points, error in statistics.history),
            replicates=None if replicates is None else mean + slopes * (replicates - statistics.mean),
        )

    def _goals_of_mean(self, tolerance: Tolerance, run: Run) -> list[Goal]:
        return [partial(self._is_met, tolerance)]

    def _is_met(self, tolerance: Tolerance, sums: RunningSums) -> bool:
        statistics = self._of_the_mean(sums.statistics(self.key))
        return student_factor(sums.shifts) * statistics.error <= tolerance.allowed(statistics.mean)


_BY_CELL: dict[str, type[BoundField]] = {_CONDUCTIVITY: BoundConductivity, _THICKNESS: BoundThickness}


def _by_cell(matrices: Floats, vectors: Floats) -> Floats:
    """As `cellwise`, for vectors that may have a first axis of times."""
    return cellwise(matrices, vectors) if vectors.ndim == 3 else np.array([cellwise(matrices, v) for v in vectors])


@dataclass(frozen=True)
class Field(OfFieldInRegion, LinearOutput):
    """The mean field of "u", the "gradient", "flux", "conductivity" or "thickness", with its error in the L² norm.

    Values, and with `variance` their variances, are reported at the cells' centres. A box selects whole
    cells, by their centres. Called on a solution, it gives that solution's values at the centres.
    For all but the two vectors, `above` and `below` give a map of the probability at the centres, and
    `quantiles` one of each quantile.

    The conductivity K is the scalar one that the solve used, as its geometric mean over each cell. Its mean over the
    samples is geometric too, and its variance is that of ln K. The thickness is the saturated one of an aquifer.

    In a problem in time it gives a map for each time, but for the conductivity, which does not change.

    Args:
        of: "u" for the head, its "gradient", the "flux", the "conductivity" or the "thickness".
        region: A region's name, or a box `[[x0, y0], [x1, y1]]`. By default the whole mesh.
        variance: Whether to estimate the variance at each cell too.
        due_to: The names of wells. The output is then the change that they cause.

    It also takes the keywords of every `Output`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> flux = rtqmc.estimate(model, {"flux": Field("flux", variance=True)}, points=64)["flux"]
    >>> flux.mean.shape, flux.variance.shape
    ((32, 1), (32, 1))
    """

    variance: bool = False
    kind = "field"
    bound_as = BoundField
    _known_fields = (*FIELDS, *_BY_CELL)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "variance", flag("variance", self.variance))
        if self.of == _CONDUCTIVITY and self.due_to is not None:
            raise InputError("due_to gives the change that wells cause, and the conductivity has none. Leave it out.")

    def check_questions(self) -> None:
        """Refuse the questions of a vector field."""
        if self.questions and self._is_vector:
            raise InputError(
                'quantiles, above and below map a field of "u" or the "conductivity" or "thickness", and this is one '
                f"of the {self.of}. Leave them out."
            )
        if self.of == _CONDUCTIVITY and any(event.threshold <= 0 for event in self.questions.events):
            raise InputError("above and below must be positive. Give a conductivity, not its logarithm.")

    @property
    def _is_vector(self) -> bool:
        return self.of in ("gradient", "flux")

    def check(self, mesh: Mesh) -> None:
        """Refuse a region that holds no cell."""
        super().check(mesh)
        cells_in(mesh, self.region)

    def check_problem(self, problem: Problem) -> None:
        """Refuse a thickness that the problem lacks or that no well can change, and what has no meaning in time."""
        super().check_problem(problem)
        if self.of == _CONDUCTIVITY and (keys := self.when_read.describe()):
            raise InputError(f"the conductivity does not change in time, and is one map. Leave {next(iter(keys))} out.")
        if self._is_vector and (over := self.when_read.over_time) in EXTREMES:
            raise InputError(f'over_time is "{over}", and the {self.of} is a vector. Use "mean", or give it times.')
        if self.of == _THICKNESS and problem.aquifer is None:
            raise InputError("the problem has no aquifer, and so no thickness. Give it one, with a bottom.")
        if self.of == _THICKNESS and self.due_to is not None and not problem.has_water_table:
            raise InputError("wells do not change a confined aquifer's thickness. Leave due_to out.")

    def bind(self, discretization: Discretization) -> Measure:
        """The values at the centres of the region's cells."""
        return _BY_CELL.get(self.of, BoundField)("", self, discretization).at_centres

    @property
    def is_linear_in_flow(self) -> bool:  # type: ignore[override]
        """A thickness is no sum of the thicknesses of other flows."""
        return self.of not in _BY_CELL

    def series_times(self, problem: Problem) -> tuple[float, ...] | None:
        """The conductivity is one map."""
        return None if self._is_constant else super().series_times(problem)

    def as_measure(self, discretization: Discretization) -> Any:
        """The conductivity needs no pass through time."""
        return self.bind(discretization) if self._is_constant else super().as_measure(discretization)

    @property
    def _is_constant(self) -> bool:
        return self.of == _CONDUCTIVITY and not self.is_users_own

    def convergence_order(self, scheme: Scheme) -> int:
        """That of the field's values. The conductivity and the thickness are constant on each cell."""
        return 1 if self.of in _BY_CELL else pointwise_order(self.of, scheme)

    def size_of_terms(self, batch: Batch) -> float:
        """The field's root mean square. No terms cancel in a conductivity or a thickness."""
        return 0.0 if self.of in _BY_CELL else batch.root_mean_square(self.of)

    def why_no_limit(self, mesh: Mesh, well_cells: Ints) -> str | None:
        """The flux at a point well has no norm."""
        return why_flow_has_no_limit(mesh, self.region, well_cells) if self._is_vector else None

    def in_words(self) -> str:
        """For the report."""
        return f"the {SUBJECTS.get(self.of, self.of)} throughout {region_in_words(self.region)}"

    def in_a_table(self, solution: Solution) -> Any:
        """Its norm."""
        return self.norm(solution)

    def norm(self, solution: Solution) -> Any:
        """The L² norm over the region of one solution's field, or of each in a batch."""
        flow = self._checked_flow(solution)
        return shaped_like(solution, BoundField.of("", self, flow.discretization).norms(flow))
