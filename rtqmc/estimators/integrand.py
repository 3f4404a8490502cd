"""A model's outputs as an integrand for the driver."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import located
from rtqmc.base.threads import one_thread
from rtqmc.discrete.balance import Flows
from rtqmc.fields.coefficient import CustomCoefficient
from rtqmc.fields.covariances.whole import WholeField
from rtqmc.model.batch import Batch, Means
from rtqmc.model.solution import require_finite
from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.field import Field, FieldMeasure
from rtqmc.outputs.output import Measure, Output
from rtqmc.problem import Problem
from rtqmc.qmc.checkpoint import fingerprint, fingerprint_parameters
from rtqmc.qmc.integrand import Workload
from rtqmc.qmc.moments import Moments
from rtqmc.qmc.rules import fixed_samples
from rtqmc.qmc.running_sums import Statistics
from rtqmc.results.result import Result
from rtqmc.schemes.catalogue import is_built_in

# These prefixes name the sums in checkpoints, so they are part of that format.
MEAN, CENTRES = "mean:", "centres:"
_ROUNDING = 1e-11  # the solvers balance the fluxes to this accuracy
_SPARE_SECONDS, _FEWEST_SPARE_SAMPLES = 0.4, 64  # for a pilot, by the cost model


class ModelIntegrand:
    """Gives `MEAN + name` for each output, `CENTRES + name` for fields with a variance, and the `Flows` that vary."""

    @one_thread()
    def __init__(
        self, model: SolutionMap, outputs: Mapping[str, Output], cells: Mapping[str, Ints] | None = None
    ) -> None:
        """`cells` gives fields their cells, in place of those that their regions select."""
        self.model, self.outputs, plan = model, outputs, model.plan
        self.measures: dict[str, Measure] = {}
        for name, output in outputs.items():
            with located(f"outputs.{name}"):
                output.check_problem(model.problem)
                if cells and name in cells and isinstance(output, Field):
                    self.measures[name] = FieldMeasure(model.discretization, output, cells[name])
                else:
                    self.measures[name] = output.measure(model.discretization)
        self.fields = {name: m for name, m in self.measures.items() if isinstance(m, FieldMeasure)}
        probe_seconds = plan.seconds * (2 if self.fields else 1)  # samples have their fields recovered only in the mean
        self.workload = Workload(
            model.dimension,
            model.distribution,
            plan.batch,
            plan.seconds,
            plan.memory,
            spare_samples=max(_FEWEST_SPARE_SAMPLES, int(_SPARE_SECONDS / probe_seconds)),
            is_smooth=_is_smooth(model.problem, outputs),
            leading=_leading_parameters(model.problem),
        )
        self._due_to = list(dict.fromkeys(output.wells for output in outputs.values()))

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
        return moments_of(samples, means, groups, weights)

    def evaluate(
        self, y: Floats, groups: int, weights: Floats | None, is_probe: bool
    ) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The quantities that have a variance, for each sample; and the others, as means over the groups."""
        batch = self.model.solve(y, self._due_to, is_precise=is_probe)
        with np.errstate(over="ignore", invalid="ignore"):
            samples = {MEAN + name: self._measure(name, batch) for name in self.measures if name not in self.fields}
            samples |= {CENTRES + name: self._measure(name, batch) for name, f in self.fields.items() if f.has_variance}
            wanted = {(), *(self.outputs[name].wells for name in self.fields)}
            averaged = {wells: Means(batch.due_to(wells), groups, weights) for wells in wanted}
            means = {MEAN + name: f.coordinates(averaged[self.outputs[name].wells]) for name, f in self.fields.items()}
            is_constant = self.model.discretization.load_table.is_constant
            flows = averaged[()].solved_flows if is_constant else averaged[()].flows
            means |= {key: np.broadcast_to(values, (len(values), groups)) for key, values in flows.items()}
            if not all(np.isfinite(values).all() for values in means.values()):
                for values in (batch.head, batch.values("gradient"), batch.values("flux"), batch.facet_flux):
                    require_finite(values, "the solution")
        return samples, means

    def _measure(self, name: str, batch: Batch) -> Floats:
        with located(f"outputs.{name}"):
            values = self.measures[name](batch.due_to(self.outputs[name].wells))
        require_finite(values, f"the output {name!r}")
        return values

    @one_thread()
    def rounding(self, result: Result) -> dict[str, float]:
        """For each output, the size below which a change in its mean in `result` may be rounding alone."""
        batch = self.model.solve(fixed_samples(2, self.model.dimension, self.model.distribution), self._due_to)
        sizes = {}
        for name, output in self.outputs.items():
            estimate, magnitude = result[name], output.magnitude(batch.due_to(output.wells))
            deviation = 0.0 if name in self.fields or estimate.variance is None else np.sum(estimate.variance) ** 0.5
            sizes[name] = _ROUNDING * float(max(magnitude, np.linalg.norm(estimate.headline), deviation))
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
        if not is_built_in(model.scheme):
            values["the scheme's forms"] = model.solve(y[:2]).facet_flux
        if functions := [name for name, output in self.outputs.items() if output.is_users_own]:
            solved = ([self._measure(name, batch) for name in functions] for batch in map(model.solve, batches))
            for name, parts in zip(functions, zip(*solved, strict=True), strict=True):
                values[f"outputs.{name}"] = np.concatenate(parts, axis=-1)
        return {name: fingerprint(array, model.problem.has_whole_field) for name, array in values.items()}


def _is_smooth(problem: Problem, outputs: Mapping[str, Output]) -> bool:
    """A user's function may hold a threshold, and so may an expression of random inputs."""
    has_functions = isinstance(problem.coefficient, CustomCoefficient) or any(o.is_users_own for o in outputs.values())
    return not (has_functions or problem.random.count)


def _leading_parameters(problem: Problem) -> tuple[int, ...] | None:
    """The random inputs, and then the fields' modes in turns. A whole field's last parameter is only a seed."""
    first = problem.random.count
    by_piece = [
        range(first + piece.parameters.start, first + piece.parameters.stop - isinstance(piece.field, WholeField))
        for piece in problem.pieces
    ]
    in_turns = (j for turn in zip_longest(*by_piece) for j in turn if j is not None)
    return (*range(first), *in_turns) if by_piece else None


def is_flow(key: str) -> bool:
    """Whether a key of a `ModelIntegrand` names one of the `Flows`."""
    return not key.startswith((MEAN, CENTRES))


def mean_flows(statistics: Mapping[str, Statistics], fixed: Flows) -> Flows:
    """A run's mean flows, each as one column, with those that are `fixed`."""
    return {key: part.mean[:, None] for key, part in statistics.items() if is_flow(key)} | dict(fixed)


def moments_of(
    samples: Mapping[str, Floats], means: Mapping[str, Floats], groups: int, weights: Floats | None
) -> dict[str, Moments]:
    """What `evaluate` gives, as the driver takes it."""
    with np.errstate(over="ignore", invalid="ignore"):  # the running sums report an overflow
        moments = {key: Moments.of(values, groups, weights, key.startswith(MEAN)) for key, values in samples.items()}
    return moments | {key: Moments(np.moveaxis(values, -1, 0)) for key, values in means.items()}
