"""A model's outputs as an integrand for the driver."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, located
from rtqmc.base.threads import one_thread
from rtqmc.discrete.balance import Flows
from rtqmc.fields.coefficient import CustomCoefficient
from rtqmc.fields.covariances.untruncated import UntruncatedField
from rtqmc.model.batch import Batch, Means
from rtqmc.model.solution import require_finite
from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.field import Field, FieldMeasure
from rtqmc.outputs.output import Measure, Output
from rtqmc.outputs.travel_time import TravelTime
from rtqmc.problem import Problem
from rtqmc.qmc.checkpoint import fingerprint, fingerprint_parameters
from rtqmc.qmc.integrand import Workload
from rtqmc.qmc.moments import Moments
from rtqmc.qmc.rules import fixed_samples
from rtqmc.qmc.running_sums import Statistics
from rtqmc.results.result import Result
from rtqmc.schemes.catalogue import is_built_in
from rtqmc.tracking.journeys import Journeys

# These prefixes name the sums in checkpoints, so they are part of that format.
MEAN, CENTRES = "mean:", "centres:"
ARRIVED, ENDS = "arrived:", "ends:"  # of a travel time: whether it is finite, and the shares of its `Travel`
MAP, SHARE = "map:", "share:"  # of a field's events: where each holds, and on what share of the region
_ROUNDING = 1e-11  # the solvers balance the fluxes to this accuracy
_CANCELLATION = 1e-13  # what is left of terms that cancel, over their size
_SPARE_SECONDS, _FEWEST_SPARE_SAMPLES = 0.4, 64  # for a pilot, by the cost model


class ModelIntegrand:
    """Gives `MEAN + name` for each output, the other prefixes where they apply, and the `Flows` that vary.

    `CENTRES` is for fields with a variance. A travel time counts as 0 in its sums wherever it is infinite.
    `places` holds where each travel time's particles can end.
    """

    @one_thread()
    def __init__(
        self, model: SolutionMap, outputs: Mapping[str, Output], cells: Mapping[str, Ints] | None = None
    ) -> None:
        """`cells` gives fields their cells, in place of those that their regions select."""
        self.model, self.outputs, plan = model, outputs, model.plan
        self.measures: dict[str, Measure] = {}
        routes = {}
        for name, output in outputs.items():
            with located(f"outputs.{name}"):
                output.check_problem(model.problem)
                output.check_scheme(model.scheme)
                if isinstance(output, TravelTime) and not output.is_users_own:
                    routes[name] = output.route
                elif cells and name in cells and isinstance(output, Field):
                    self.measures[name] = FieldMeasure(model.discretization, output, cells[name])
                else:
                    self.measures[name] = output.as_measure(model.discretization)
        self.fields = {name: m for name, m in self.measures.items() if isinstance(m, FieldMeasure)}
        self.journeys = Journeys(model.discretization, routes) if routes else None
        self.places = {} if self.journeys is None else {name: self.journeys.ends[name].places for name in routes}
        seconds = plan.seconds + (0.0 if self.journeys is None else self.journeys.seconds)
        probe_seconds = seconds * (2 if self.fields else 1)  # samples have their fields recovered only in the mean
        self.workload = Workload(
            model.dimension,
            model.distribution,
            plan.batch,
            seconds,
            plan.memory,
            spare_samples=max(_FEWEST_SPARE_SAMPLES, int(_SPARE_SECONDS / probe_seconds)),
            is_smooth=_is_smooth(model.problem, outputs),
            leading=_leading_parameters(model.problem),
        )
        self._due_to = list(dict.fromkeys(output.due_to_wells for output in outputs.values()))

    @property
    def fixed_flows(self) -> Flows:
        """The flows that are the same in every sample, and so are not summed."""
        discretization = self.model.discretization
        return discretization.balance.given_flows(discretization.loads) if discretization.load_table.is_constant else {}

    def __call__(
        self, y: Floats, groups: int, weights: Floats | None = None, is_probe: bool = False
    ) -> dict[str, Moments]:
        """The moments of every quantity."""
        samples, means = self.evaluate(y, groups, weights, is_probe)
        moments = moments_of(samples, means, groups, weights)
        for key, values in samples.items():
            if key.startswith((MEAN, ENDS)):
                arrived = samples.get(ARRIVED + key.removeprefix(MEAN))
                moments[key].values = values if arrived is None else np.where(arrived, values, np.inf)
        return moments

    def evaluate(
        self, y: Floats, groups: int, weights: Floats | None, is_probe: bool
    ) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The quantities that have a variance, for each sample; and the others, as means over the groups.

        A probe leaves out the counts, which no polynomial can follow.
        """
        batch = self.model.solve(y, self._due_to, is_precise=is_probe, is_for_sums=not is_probe)
        with np.errstate(over="ignore", invalid="ignore"):
            samples = self.numbers(batch)
            if is_probe:
                samples = {key: values for key, values in samples.items() if key.startswith(MEAN)}
            else:
                samples |= self._maps(batch)
            samples |= {CENTRES + name: self._measure(name, batch) for name, f in self.fields.items() if f.has_variance}
            averaged = Means(batch, groups, weights)
            means = self.field_means(averaged)
            is_constant = self.model.discretization.load_table.is_constant
            flows = averaged.solved_flows if is_constant else averaged.flows
            means |= {key: np.broadcast_to(values, (len(values), groups)) for key, values in flows.items()}
            if not all(np.isfinite(values).all() for values in means.values()):
                for values in (batch.head, batch.values("gradient"), batch.values("flux"), batch.facet_flux):
                    require_finite(values, "the solution")
        return samples, means

    def solve(self, y: Floats, is_precise: bool = False) -> Batch:
        """The solutions, with the parts that the outputs' `due_to` ask for."""
        return self.model.solve(y, self._due_to, is_precise)

    def numbers(self, batch: Batch) -> dict[str, Floats]:
        """The outputs that are not fields, for each sample."""
        samples = {MEAN + name: self._zeroed(name, batch) for name in self.measures if name not in self.fields}
        for name, (times, shares) in ({} if self.journeys is None else self.journeys(batch)).items():
            arrived = times != np.inf
            samples |= {MEAN + name: np.where(arrived, times, 0.0), ARRIVED + name: 1.0 * arrived, ENDS + name: shares}
            require_finite(samples[MEAN + name], f"the output {name!r}")
        return samples

    def field_means(self, averaged: Means) -> dict[str, Floats]:
        """The fields' coordinates, as means over groups of a batch."""
        return {
            MEAN + name: f.coordinates(averaged.due_to(self.outputs[name].due_to_wells))
            for name, f in self.fields.items()
        }

    def _maps(self, batch: Batch) -> dict[str, Floats]:
        samples = {}
        for name, field in self.fields.items():
            if events := self.outputs[name].questions.events:
                heads, measures = self._zeroed(name, batch), self.model.mesh.cell_measures[field.cells]
                samples[MAP + name] = holds = np.array([event.holds(heads) for event in events], dtype=float)
                samples[SHARE + name] = np.where(holds.all(axis=1), 1.0, measures @ holds / measures.sum())
        return samples

    def _measure(self, name: str, batch: Batch) -> Floats:
        with located(f"outputs.{name}"):
            values = self.measures[name](batch.due_to(self.outputs[name].due_to_wells))
            if self.outputs[name].questions and name not in self.fields and values.ndim > 1:
                if values.size > len(batch.y):
                    raise InputError(
                        f"quantiles, above and below need one number, and this has {values.size // len(batch.y)}. "
                        "Make an output for each point, and give a vector a direction, such as direction = [0, 1]."
                    )
                values = values.ravel()
        require_finite(values, f"the output {name!r}")
        return values

    def _zeroed(self, name: str, batch: Batch) -> Floats:
        """An output's values. For a threshold of 0, which has no size of its own, what is only rounding is 0."""
        output, values = self.outputs[name], self._measure(name, batch)
        if not any(event.threshold == 0 for event in output.questions.events):
            return values
        noise = _CANCELLATION * output.size_of_terms(batch.due_to(output.due_to_wells))
        return np.where(np.abs(values) <= noise, 0.0, values)

    @one_thread()
    def magnitudes(self) -> dict[str, float]:
        """For each output, the size of the terms that it is summed from, if they may cancel."""
        batch = self.solve(fixed_samples(2, self.model.dimension, self.model.distribution))
        return {name: output.size_of_terms(batch.due_to(output.due_to_wells)) for name, output in self.outputs.items()}

    def rounding(self, result: Result) -> dict[str, float]:
        """For each output, the size below which a change in its mean in `result` may be rounding alone."""
        sizes, rounding = {}, max(_ROUNDING, self.model.plan.allowed_error)
        for name, magnitude in self.magnitudes().items():
            estimate = result[name]
            deviation = 0.0 if name in self.fields or estimate.variance is None else np.sum(estimate.variance) ** 0.5
            sizes[name] = rounding * float(max(magnitude, np.linalg.norm(estimate.headline), deviation))
        return sizes

    def describe(self) -> dict[str, Any]:
        """The model and its outputs in the words of a study file."""
        return self.model.describe() | {"outputs": {name: o.describe() for name, o in self.outputs.items()}}

    @one_thread()
    def fingerprints(self) -> dict[str, list[float]]:
        """A few numbers from everything that a Python function can stand behind."""
        model, discretization = self.model, self.model.discretization
        dofs, loads = discretization.trace.dofs, discretization.loads
        y = fingerprint_parameters(model.dimension, model.distribution)
        batches = [y[start : start + model.plan.batch] for start in range(0, len(y), model.plan.batch)]
        values = {
            "the coefficient": np.log(discretization.weight(y[:2])[0]).mean(axis=1),
            "the source": loads.source.sum(axis=1),
            "the Dirichlet data": loads.dirichlet[dofs, 0].sum(axis=1),
            "the lowest Dirichlet value": loads.datum,
            "the Neumann data": loads.neumann[dofs, 0].sum(axis=1),
        }
        if discretization.links.count:
            values |= {"the conductances": discretization.conductances, "the heads of the exchanges": loads.link_heads}
        if discretization.tensor.root is not None:
            values["the anisotropy"] = discretization.tensor.root.sum(axis=1)
        if isinstance(model.problem.coefficient, CustomCoefficient):
            means = [np.log(discretization.weight(rows)[0]).mean(axis=(0, 1)) for rows in batches]
            values["the coefficient's function"] = np.concatenate(means)
        for name, pores in ({} if self.journeys is None else self.journeys.pores).items():
            values[f"the pores of outputs.{name}"] = pores(model.problem.random.medians)
        for name, ends in ({} if self.journeys is None else self.journeys.ends).items():
            if ends.divides_water:  # sums in which it did not must not be added to
                values[f"the way that the water of outputs.{name} ends"] = np.ones(1)
        if not is_built_in(model.scheme):
            values["the scheme's forms"] = model.solve(y[:2]).facet_flux
        if functions := [name for name, output in self.outputs.items() if output.is_users_own]:
            solved = ([self._measure(name, batch) for name in functions] for batch in map(model.solve, batches))
            for name, parts in zip(functions, zip(*solved, strict=True), strict=True):
                values[f"outputs.{name}"] = np.concatenate(parts, axis=-1)
        return {name: fingerprint(array, model.problem.has_whole_field) for name, array in values.items()}


def _is_smooth(problem: Problem, outputs: Mapping[str, Output]) -> bool:
    """A user's function may hold a threshold, and so may an expression of random inputs. A particle can switch ends."""
    has_functions = isinstance(problem.coefficient, CustomCoefficient) or any(o.is_users_own for o in outputs.values())
    return not (has_functions or problem.random.count or any(isinstance(o, TravelTime) for o in outputs.values()))


def _leading_parameters(problem: Problem) -> tuple[int, ...] | None:
    """The random inputs, and then the fields' modes in turns. A whole field's last parameter is only a seed."""
    first = problem.random.count
    by_piece = [
        range(first + piece.parameters.start, first + piece.parameters.stop - isinstance(piece.field, UntruncatedField))
        for piece in problem.pieces
    ]
    in_turns = (j for turn in zip_longest(*by_piece) for j in turn if j is not None)
    return (*range(first), *in_turns) if by_piece else None


def is_flow(key: str) -> bool:
    """Whether a key of a `ModelIntegrand` names one of the `Flows`."""
    return not key.startswith((MEAN, CENTRES, ARRIVED, ENDS, MAP, SHARE))


def mean_flows(statistics: Mapping[str, Statistics], fixed: Flows) -> Flows:
    """A run's mean flows, each as one column, with those that are `fixed`."""
    return {key: part.mean[:, None] for key, part in statistics.items() if is_flow(key)} | dict(fixed)


def moments_of(
    samples: Mapping[str, Floats], means: Mapping[str, Floats], groups: int, weights: Floats | None
) -> dict[str, Moments]:
    """What `evaluate` gives, as the driver takes it."""
    with np.errstate(over="ignore", invalid="ignore"):  # the running sums report an overflow
        moments = {
            key: Moments.of(values, groups, weights, key.startswith((MEAN, ARRIVED))) for key, values in samples.items()
        }
    return moments | {key: Moments(np.moveaxis(values, -1, 0)) for key, values in means.items()}
