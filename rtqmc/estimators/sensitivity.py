"""Sobol' indices of a model's outputs, and maps of where the field matters.

The integrand takes two independent samples A and B, and A with each input taken from B in turn.

With f the output at those, and `d = f(A with input i from B) − f(A)`:

    variance    ½ E[(f(B) − f(A))²]
    total       ½ E[d²]
    first       E[d (f(B) − f(A) − d / 2)]

These are Jansen's formulas, the last as one product. They hold only differences, so a large mean costs nothing, and
they are exact for an input that does nothing or everything. Products of vectors and fields are inner products.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import number_above
from rtqmc.base.errors import InputError, warn
from rtqmc.base.text import StrPath
from rtqmc.base.threads import one_thread
from rtqmc.estimators.estimate import label_of, warn_about_resolution
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.estimators.posterior.next_head import FEWEST_POINTS, FOR_SKEWNESS, MOST_MAPPED_COMPONENTS, next_head
from rtqmc.model.model import Model, solution_map_of
from rtqmc.outputs.descriptions import notes_on_prior, site_of
from rtqmc.outputs.functional import Outputs, as_outputs
from rtqmc.problem import Problem
from rtqmc.qmc.intervals import ratio, scatter
from rtqmc.qmc.lattice import default_lattice
from rtqmc.qmc.moments import Moments
from rtqmc.qmc.run import Execution, Outcome, open_run
from rtqmc.qmc.running_sums import RunningSums
from rtqmc.qmc.sampling import Sampling, SamplingOptions, student_factor
from rtqmc.qmc.source import PointSource
from rtqmc.results.sensitivity import Sensitivity, SobolIndices
from rtqmc.solvers.batch import log_conductivity_of
from rtqmc.solvers.transient.history import History

# These name the sums in checkpoints, so they are part of that format.
VARIANCE, FIRST, TOTAL = "variance:", "first:", "total:"
SQUARE = "square:"  # f(A)², to tell rounding from variance
COVARIANCE, FIELD_VARIANCE = "covariance:", "field variance"  # with ln K on each cell, and of it

_BOREHOLE_ERROR = 0.02  # its variance, over the largest of ln K on any cell


def inputs_of_problem(problem: Problem) -> dict[str, Ints]:
    """Each independent input's parameters: the random inputs, and then the coefficient's fields."""
    first = problem.random.count
    inputs = {name: np.array([index]) for index, name in enumerate(problem.random.by_name)}
    modes = np.arange(first, problem.dimension)
    fields = {piece.region: modes[piece.parameters] for piece in problem.pieces} or {None: modes}
    for region, parameters in fields.items():
        if len(parameters):
            name = "coefficient" if region is None else f"coefficient.{region}"
            inputs[f"{name} (field)" if name in inputs else name] = parameters
    return inputs


class PickFreeze:
    """Its parameters are those of A and B in turns, the likely leaders first, since a rule is best in its first."""

    def __init__(self, integrand: ModelIntegrand) -> None:
        self.integrand, whole = integrand, integrand.workload
        self.inputs = inputs_of_problem(integrand.model.problem)
        leading = tuple(range(whole.dimension)) if whole.leading is None else whole.leading
        self._places = 2 * np.argsort(np.concatenate([leading, np.setdiff1d(range(whole.dimension), leading)]))
        solves = 2 + len(self.inputs) * (len(self.inputs) > 1)
        self.workload = replace(
            whole,
            dimension=2 * whole.dimension,
            seconds=solves * whole.seconds,
            solves=solves,
            spare_samples=whole.spare_samples // solves,
            leading=tuple(range(2 * len(leading))),
        )

    def __call__(
        self, y: Floats, groups: int, weights: Floats | None = None, for_differences: bool = False
    ) -> dict[str, Moments]:
        """The moments of the terms above, each with a first axis of inputs, and of those behind the maps."""
        a, b = y[:, self._places], y[:, self._places + 1]
        coefficient = self.integrand.model.problem.coefficient  # a custom tensor has no one ln K for a borehole to give
        has_maps = not for_differences and coefficient.dimension > 0 and not coefficient.tensor
        at_a, field_a, finite = self._solved(a, has_maps)
        solved_b = self._solved(b, has_maps and len(self.inputs) == 1)
        at_b, _, finite_b = solved_b
        firsts, totals = ({name: list[Floats]() for name in at_a} for _ in range(2))
        sums: dict[str, Floats] = {}
        for index, parameters in enumerate(self.inputs.values()):
            mixed, is_field = a.copy(), has_maps and index >= self.integrand.model.problem.random.count
            mixed[:, parameters] = b[:, parameters]
            at_mixed, field, also = solved_b if len(self.inputs) == 1 else self._solved(mixed, is_field)
            finite = {key: values * also[key] * finite_b[key] for key, values in finite.items()}
            changes = {name: at_mixed[name] - at_a[name] for name in at_a}
            for name, change in changes.items():
                totals[name].append(np.sum(change * change, axis=0) / 2)
                firsts[name].append(np.sum(change * (at_b[name] - at_a[name] - change / 2), axis=0))
            if is_field:  # only this field differs between the two, so the other inputs add no noise
                for key, part in self._map_terms(changes, field - field_a, groups, weights).items():
                    sums[key] = sums.get(key, 0.0) + part

        samples = {} if for_differences else finite
        for name in at_a:
            samples[VARIANCE + name] = np.sum((at_b[name] - at_a[name]) ** 2, axis=0) / 2
            samples |= {FIRST + name: np.array(firsts[name]), TOTAL + name: np.array(totals[name])}
            samples |= {} if for_differences else {SQUARE + name: np.sum(at_a[name] ** 2, axis=0)}
        with np.errstate(over="ignore", invalid="ignore"):  # the running sums report an overflow
            moments = {key: Moments.of(values, groups, weights) for key, values in samples.items()}
        return moments | {key: Moments(means) for key, means in sums.items()}

    def _solved(self, y: Floats, with_field: bool) -> tuple[dict[str, Floats], Floats, dict[str, Floats]]:
        """Each output (components, B); the cells' means of ln K, up to its sign; and which outputs are finite."""
        integrand = self.integrand
        batch = integrand.model.solve(y)
        found = integrand.values(batch)
        logarithms, discretization = np.zeros(0), batch.discretization
        if with_field:
            coefficients = batch.coefficients if isinstance(batch, History) else batch.factor.coefficients
            logarithms = discretization.coefficient.power * log_conductivity_of(discretization, coefficients)
        values = {
            name: np.where(found[name] == np.inf, 0.0, found[name]).reshape(-1, len(y)) for name in integrand.bound
        }
        finite = {
            key: 1.0 * (found[name] != np.inf) for name, each in integrand.bound.items() if (key := each.finite_key)
        }
        return values, logarithms, finite

    def _map_terms(
        self, changes: Mapping[str, Floats], field_change: Floats, groups: int, weights: Floats | None
    ) -> dict[str, Floats]:
        """Means over the groups, which lie along the first axis."""
        shares = (np.ones(field_change.shape[1]) if weights is None else weights).reshape(groups, -1)
        shares = shares / (2 * shares.sum(axis=1, keepdims=True))
        field = field_change.reshape(len(field_change), groups, -1).swapaxes(0, 1)
        terms = {FIELD_VARIANCE: np.einsum("gck,gck,gk->gc", field, field, shares)}
        for name, change in changes.items():
            if not self.integrand.bound[name].is_field and len(change) <= MOST_MAPPED_COMPONENTS:
                terms[COVARIANCE + name] = field @ (change.reshape(len(change), groups, -1) * shares).transpose(1, 2, 0)
        return terms


def sensitivity(
    model: Model,
    outputs: Outputs,
    *,
    head_error: float | None = None,
    workers: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool | str = False,
    **sampling: Unpack[SamplingOptions],
) -> Sensitivity:
    """Share out each output's variance among the random inputs and the coefficient's fields.

    A sample takes two solves, and one more for each input if there are several. The indices are those of the prior. If
    the problem has observations, a second run samples the posterior, and maps where one more head would help most.

    Args:
        model: It must have something random.
        outputs: As for `estimate`. A vector, a series or a field counts by the sum of its components' variances.
        head_error: The error of that head: by default the median of the observed heads' errors. With it, a problem
            without observations gets those maps too.
        workers, checkpoint, progress, sampling: As for `estimate`. But either tolerance bounds the half-width of
            every index and of each best head's share, and the outputs' own tolerances are left aside.

    >>> import rtqmc
    >>> normal = {"distribution": "normal", "mean": 50}
    >>> heads = {"left": normal | {"std": 2}, "right": normal | {"std": 1}}
    >>> mesh, sand = rtqmc.box_mesh([[0], [1]], [4]), rtqmc.Lognormal(quantity="conductivity")
    >>> problem = rtqmc.Problem(mesh, sand, dirichlet={"xmin": "left", "xmax": "right"}, random=heads)
    >>> shares = sensitivity(rtqmc.discretize(problem), {"discharge": rtqmc.Outflow("xmax")})
    >>> round(shares["discharge"]["left"].total, 2)
    0.8
    """
    options, whole = Sampling.from_options(sampling), solution_map_of(model)
    integrand = ModelIntegrand(whole.prior, as_outputs(outputs))
    head_error = None if head_error is None else number_above("head_error", head_error)
    if not model.dimension:
        raise InputError("nothing is random, so there is no variance to share out. Add modes or a [random] input.")
    if options.rule == "sparse-grid":
        raise InputError("Sobol' indices need error bars, which a sparse grid lacks. Use another rule.")
    warn_about_resolution(integrand.model)
    pairs, goal = PickFreeze(integrand), max(options.tolerance or 0.0, options.relative_tolerance or 0.0)
    source = PointSource(
        _for_pairs(options, pairs.workload.dimension), pairs.workload.dimension, model.distribution, goal > 0, None
    )
    identity = integrand.identity(sampling=source.describe(), estimator="sensitivity")
    watched = [prefix + name for name in integrand.outputs for prefix in (VARIANCE, FIRST, TOTAL)]
    execution = Execution(workers, checkpoint, label_of(progress, "sensitivity"))
    shares = _Shares(pairs, integrand.magnitudes())
    heads = None
    if model.problem.observations or head_error:  # first, since it may refuse the observations
        of_heads = replace(execution, label=label_of(progress, "one more head"))
        heads = next_head(whole, integrand.outputs, _for_pairs(options, model.dimension), goal, head_error, of_heads)
    with open_run(source, watched, execution, identity) as run:
        sums = run.single_level(pairs, [partial(shares.are_within, goal)] if goal else [], FEWEST_POINTS)

    with one_thread():
        notes = {name: note for name in integrand.outputs if (note := shares.obstacle(sums, name))}
        indices = {name: shares.indices(sums, name) for name in integrand.outputs}
        maps = {name: _map(sums, name) for name in indices if COVARIANCE + name in sums.moments and name not in notes}
    for note in notes.values():
        warn(note)
    outcome = Outcome.of(run, {})
    is_converged = (not goal or shares.are_within(goal, sums)) and (heads is None or heads.converged)
    if not is_converged:
        warn(f"the tolerance was not reached with {outcome.solves:,} solves. Allow more points, or loosen it.")
    peaks = {name: tuple(model.mesh.centres[:, np.argmax(map_)].tolist()) for name, map_ in maps.items() if map_.any()}
    counts = outcome.points, outcome.shifts, outcome.solves, outcome.resumed_solves
    pilot_solves = 0 if outcome.acceleration is None else outcome.acceleration.pilot_solves
    site = site_of(model.problem, as_outputs(outputs))
    subject = "These Sobol' indices and the boreholes' shares are" if peaks else "These Sobol' indices are"
    all_notes = (*notes_on_prior(model.problem, subject), *_notes_on_series(integrand), *notes.values())
    return Sensitivity(
        indices, maps, peaks, *counts, pilot_solves, is_converged, all_notes, model.mesh.repairs, site, heads
    )


def _notes_on_series(integrand: ModelIntegrand) -> Iterator[str]:
    if series := [name for name, each in integrand.bound.items() if len(each.times or ()) > 1]:
        yield (
            f"The shares of {', '.join(series)} are of the variances at all times together. For those at one time, "
            "add an output that has just that under times."
        )


def _for_pairs(options: Sampling, dimension: int) -> Sampling:
    """A vector that was made for the model knows nothing of pairs, and has half the dimensions."""
    is_too_long = options.rule == "lattice" and dimension > default_lattice().dimension
    return replace(options, lattice="default", rule="sobol" if is_too_long else options.rule)


class _Shares:
    """Reads the indices from the sums. A change below rounding of an output's `magnitudes` is no variance."""

    def __init__(self, pairs: PickFreeze, magnitudes: Mapping[str, float]) -> None:
        self.pairs, self.magnitudes = pairs, magnitudes

    def obstacle(self, sums: RunningSums, name: str) -> str | None:
        """Why an output has no indices, if so."""
        output = self.pairs.integrand.bound[name]
        if output.finite_key and (sums.replicates(output.finite_key) != 1).any():
            return f"In some samples of {name!r} {output.infinite_when}, so it has no indices. {output.infinite_remedy}"
        size = max(self.magnitudes[name], float(np.sqrt(sums.mean(SQUARE + name))))
        if sums.mean(VARIANCE + name) <= (1e-10 * size) ** 2:
            return f"The output {name!r} does not vary in these samples, so it has no indices."
        return None

    def indices(self, sums: RunningSums, name: str) -> dict[str, SobolIndices]:
        """Of each input."""
        if self.obstacle(sums, name):
            return dict.fromkeys(self.pairs.inputs, SobolIndices())
        first, total = (_with_interval(sums, prefix, name) for prefix in (FIRST, TOTAL))
        return {
            key: SobolIndices(alone[0], in_total[0], (alone[1], alone[2]), (in_total[1], in_total[2]))
            for key, alone, in_total in zip(self.pairs.inputs, first, total, strict=True)
        }

    def are_within(self, tolerance: float, sums: RunningSums) -> bool:
        """Whether no index has a larger half-width."""
        return all(
            max(value - low, high - value) <= tolerance
            for name in self.magnitudes
            if not self.obstacle(sums, name)
            for prefix in (FIRST, TOTAL)
            for value, low, high in _with_interval(sums, prefix, name)
        )


def _with_interval(sums: RunningSums, prefix: str, name: str) -> list[list[float]]:
    """Each input's index and the two ends of its interval."""
    replicates, squared_errors = ratio(sums.statistics(prefix + name), sums.statistics(VARIANCE + name))
    reach = FOR_SKEWNESS * student_factor(sums.shifts) * np.sqrt(squared_errors)
    return np.clip(replicates.mean(axis=0)[:, None] + np.outer(reach, [0, -1, 1]), 0, 1).tolist()


def _map(sums: RunningSums, name: str) -> Floats:
    """The squared correlation of the output with a measurement of ln K on each cell.

    Without an error of measurement, a cell beside a borehole could look valuable for what little it has left to vary.
    """
    covariances, variances = sums.replicates(COVARIANCE + name), sums.mean(FIELD_VARIANCE)
    squares = np.maximum(np.sum(covariances.mean(axis=0) ** 2 - scatter(covariances), axis=1), 0.0)
    measured = variances + _BOREHOLE_ERROR * (variances.max() or 1.0)
    return np.minimum(squares / measured / sums.mean(VARIANCE + name), 1.0)
