"""Means, variances and error bars of a model's outputs."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np

from rtqmc.base.errors import InputError, warn
from rtqmc.base.text import StrPath
from rtqmc.base.threads import one_thread
from rtqmc.discrete.local_defect import local_defects
from rtqmc.discrete.water_balance import water_balance
from rtqmc.estimators.answers import (
    goals_of,
    on_arrival,
    sample_table,
    warn_about_divides,
    warn_about_signs,
    with_answers,
)
from rtqmc.estimators.integrand import CENTRES, MEAN, ModelIntegrand, mean_flows
from rtqmc.estimators.mesh_check import with_mesh_errors
from rtqmc.estimators.multilevel import Hierarchy, Levels, check_levels, describe_levels
from rtqmc.estimators.site import site_of
from rtqmc.fields.modes import warn_if_unresolved
from rtqmc.mesh.earlier import is_mesh_of
from rtqmc.model.model import Model, solution_map_of
from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.field import FieldMeasure
from rtqmc.outputs.functional import Outputs, as_outputs
from rtqmc.outputs.output import Output
from rtqmc.outputs.travel_time import TravelTime
from rtqmc.qmc.inquiry import Inquiry
from rtqmc.qmc.integrate import Outcome, sample, to_estimate, warn_about_values
from rtqmc.qmc.rules import fixed_samples
from rtqmc.qmc.run import Execution, Run, open_run
from rtqmc.qmc.sampling import Sampling, SamplingOptions, Tolerance, student_factor
from rtqmc.qmc.source import PointSource, describe_sampler
from rtqmc.results.estimate import Estimate, FieldEstimate, Step
from rtqmc.results.result import Result
from rtqmc.theory.scope import guaranteed_rate_for
from rtqmc.theory.tailoring import tailor_for


def estimate(
    model: Model,
    outputs: Outputs,
    *,
    levels: int | str | Sequence[Any] = 1,
    workers: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool | str = False,
    samples: StrPath | None = None,
    **sampling: Unpack[SamplingOptions],
) -> Result:
    """The mean, variance and 95% interval of each named output, over the coefficient and the random inputs.

    Args:
        model: What `discretize` gave.
        outputs: A table of `Output` objects, or of functions of a batch of solutions, by name.
        levels: More than 1 gives the mean on the mesh refined `levels − 1` times, by multilevel QMC. "auto" refines
            until the bias fits the tolerance, and a list gives the finer meshes themselves.
        workers: A number of processes (by default all cores), an `Executor`, a Dask client or a scheduler's address.
        checkpoint: A file that lets the run resume or be extended. Like `workers`, it changes no bit of the result.
        progress: Whether to show a bar, or its label.
        samples: A CSV file to write, with each sample's number, weight, random inputs and outputs.
        sampling: The keywords below.

    Keyword Args:
        points: For each shift, a power of two: 1024. With a tolerance, the most to use.
        shifts: The number of independent randomizations: 16.
        seed: Fixes the shifts: 0.
        tolerance: The half-width of the 95% interval to reach.
        relative_tolerance: The same, over the size of the value.
        rule: "lattice", "sobol", "monte-carlo" or "sparse-grid".
        lattice: "default", "cbc", "cbc-theory", a file or a `Lattice`.
        tent: Whether to fold the points by the tent map: True.
        accelerate: Lets a small pilot adapt the sampling of normal parameters. It is on for a lattice with `tent`.
        mesh_check: Adds each output's `mesh_error`, from a few solves on finer meshes: False.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> result = estimate(model, {"discharge": rtqmc.Outflow("outlet")}, tolerance=1e-3)
    >>> round(result["discharge"].mean, 2), round(float(np.exp(1 / 8)), 2)
    (1.13, 1.13)
    """
    options = Sampling.from_options(sampling)
    integrand = ModelIntegrand(solution_map_of(model), as_outputs(outputs))
    table = None if samples is None else sample_table(integrand, samples)
    execution = Execution(workers, checkpoint, label_of(progress, model.scheme.label), table)
    tolerances = tolerances_of(integrand.outputs, options)
    checked = check_levels(levels, model.mesh, options, bool(tolerances))
    check_answerable(integrand.outputs, options, checked, table is not None)
    result, _ = run_estimate(integrand, points_for(integrand, options), tolerances, checked, execution)
    return with_mesh_errors(result, integrand, tolerances) if options.mesh_check else result


def check_answerable(outputs: Mapping[str, Output], options: Sampling, levels: Levels, lists_samples: bool) -> None:
    """Refuse what needs the samples of one distribution, where there are none such."""
    needs = [f"outputs.{name}: quantiles, above and below" for name, output in outputs.items() if output.questions]
    needs += ["the rows of a file of samples"] * lists_samples
    if needs and levels != 1:
        raise InputError(
            f"{needs[0]} need samples on one mesh, which a multilevel run lacks. Use one level, and refine."
        )
    needs += [f"outputs.{name}: travel times" for name, output in outputs.items() if isinstance(output, TravelTime)]
    if needs and options.rule == "sparse-grid":
        raise InputError(f"{needs[0]} need random samples, which a sparse grid lacks. Use another rule.")


def label_of(progress: bool | str, default: str) -> str | None:
    """The label of the progress bar, or None for no bar."""
    return progress if isinstance(progress, str) else default if progress else None


def points_for(integrand: ModelIntegrand, options: Sampling) -> PointSource:
    """The points that `options` ask for, with a vector built for the model if they say so."""
    model, has_tolerance = integrand.model, bool(tolerances_of(integrand.outputs, options))
    if options.rule == "sparse-grid":
        model.problem.require_finite_series("a sparse grid", ", or use a lattice")
    return PointSource(
        options, model.dimension, model.distribution, has_tolerance, tailor_for(model, integrand.outputs, options)
    )


def run_estimate(
    integrand: ModelIntegrand,
    source: PointSource,
    tolerances: Mapping[str, Tolerance],
    levels: Levels,
    execution: Execution,
) -> tuple[Result, Outcome]:
    """The result, and the statistics behind it."""
    start, model, options = time.perf_counter(), integrand.model, source.sampling
    study = integrand.describe() | {"sampling": {**source.describe(), "levels": describe_levels(levels)}}
    finest, hierarchy, watched = integrand, None, [MEAN + name for name in integrand.outputs]
    sampler, is_same_mesh = None, partial(is_mesh_of, model.mesh)

    if levels == 1:
        warn_about_resolution(model)
    if options.rule == "sparse-grid":
        outcome = sample(integrand, watched, tolerances, source, execution, study, integrand.fingerprints)
    elif levels == 1:
        with open_run(source, watched, execution, study, integrand.fingerprints, is_same_mesh) as run:
            outcome = _inquire(run, integrand, tolerances)
        sampler = describe_sampler(source, outcome.points, outcome.transform)
    else:
        with open_run(source, watched, execution, study, integrand.fingerprints, is_same_mesh) as run:
            hierarchy = Hierarchy(run, integrand, tolerances)
            hierarchy.sample(levels)
        outcome, finest = hierarchy.outcome(), hierarchy.finest
        warn_about_resolution(finest.model)

    with one_thread():
        estimates = {}
        for name, output in integrand.outputs.items():
            tolerance, may_be_rare = tolerances.get(MEAN + name), output.is_users_own and model.dimension > 0
            if name in finest.fields:
                value = _field_estimate(name, finest.fields[name], outcome, tolerance)
            elif name in integrand.places:
                value = _time_estimate(name, outcome, tolerance)
            else:
                value = to_estimate(outcome.statistics[MEAN + name], outcome, tolerance, may_be_rare)
                warn_about_values(f"the output {name!r}", outcome, MEAN + name, may_be_rare)
            value = with_answers(value, integrand, name, outcome, tolerance)
            warn_about_signs(name, output, value)
            additions = hierarchy.verdict(name) if hierarchy else {}
            rate = guaranteed_rate_for(model, output) if options.rule == "lattice" and levels == 1 else None
            estimates[name] = dataclasses.replace(value, guaranteed_rate=rate, unit=output.shown_as.unit, **additions)
    flows = mean_flows(outcome.statistics, (hierarchy or integrand).fixed_flows)
    warn_about_divides(integrand)
    goals = {key: getattr(options, key) for key in ("tolerance", "relative_tolerance") if getattr(options, key)}
    as_run = {"accelerate": outcome.transform is not None} if "accelerate" in study["sampling"] else {}
    shares = [piece.field.variance_share for piece in model.problem.pieces if piece.field.variance_share is not None]
    typical = model.discretization.coefficients_for(fixed_samples(2, model.dimension, model.distribution))
    result = Result(
        estimates,
        outcome.points,
        outcome.shifts,
        outcome.solves,
        outcome.resumed_solves,
        seconds=time.perf_counter() - start,
        mass_defect=float(model.discretization.balance.cell_defects(flows).max()),
        local_mass_defect=float(local_defects(model.discretization, flows, typical).max()),
        variance_share=min(shares, default=None),
        cross_validation=model.problem.cross_validation,
        study=study | {"sampling": study["sampling"] | {"points": source.most_points} | goals | as_run},
        levels=hierarchy.levels() if hierarchy else (),
        repairs=model.mesh.repairs,
        water_balance=water_balance(model.discretization, flows),
        acceleration=outcome.acceleration,
        sampler=sampler,
        site=site_of(finest.model.problem, integrand.outputs),
    )
    if missed := [repr(name) for name, value in estimates.items() if value.converged is False]:
        warn(
            f"the tolerance was not reached for {', '.join(missed)} with {result.solves:,} solves. "
            "Allow more points, or loosen the tolerance."
        )
    return result, outcome


def tolerances_of(outputs: Mapping[str, Output], options: Sampling) -> dict[str, Tolerance]:
    """The tolerance of each output that has one, by its key in the sums."""
    return {
        MEAN + name: tolerance
        for name, output in outputs.items()
        if (tolerance := options.tolerance_for(output.tolerance, output.relative_tolerance, output.is_users_own))
    }


def _inquire(run: Run, integrand: ModelIntegrand, tolerances: Mapping[str, Tolerance]) -> Outcome:
    """Sample on one level, with a digest for every output that may be a scalar."""
    asked = {
        MEAN + name: output.questions for name, output in integrand.outputs.items() if name not in integrand.fields
    }
    answers = Inquiry(run, asked, tolerances).sample(integrand, goals_of(integrand, tolerances, run))
    sums = run.sums_by_level[0]
    return dataclasses.replace(Outcome.of(run, {key: sums.statistics(key) for key in sums.keys}), answers=answers)


def _time_estimate(name: str, outcome: Outcome, tolerance: Tolerance | None) -> Estimate:
    if (statistics := on_arrival(outcome.statistics.__getitem__, name)) is None:
        return Estimate(np.inf, None, 0.0, None, (Step(outcome.points, 0.0),), None if tolerance is None else False)
    return to_estimate(statistics, outcome, tolerance, may_be_rare=False)


def warn_about_resolution(model: SolutionMap) -> None:
    """Say where the mesh is too coarse for a field."""
    for piece in model.problem.pieces:
        warn_if_unresolved(piece.field, model.mesh, piece.region)


def _field_estimate(name: str, field: FieldMeasure, outcome: Outcome, tolerance: Tolerance | None) -> Estimate:
    statistics = outcome.statistics[MEAN + name]
    variance = outcome.statistics[CENTRES + name].variance if field.has_variance else None
    if field.has_variance and variance is None:
        warn(f"the sparse grid cannot vouch for the variance of {name!r}, so it is left out. Use a lattice.")

    whole = to_estimate(dataclasses.replace(statistics, replicates=None), outcome, tolerance, may_be_rare=False)
    norm, interval, replicates = float(np.linalg.norm(whole.mean)), None, None
    if whole.interval is not None:
        reach = student_factor(outcome.shifts) * whole.error
        interval = norm - reach, norm + reach
    if statistics.replicates is not None:  # each shift's field along the mean field: their mean is the norm
        replicates = np.einsum("rcn,cn->r", statistics.replicates, whole.mean / (norm or 1.0))
    return FieldEstimate(
        field.centre_values(whole.mean),
        variance,
        whole.error,
        interval,
        whole.history,
        whole.converged,
        replicates,
        norm=norm,
        cells=field.cells,
    )
