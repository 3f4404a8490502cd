"""Means, variances and error bars of a model's outputs."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, Unpack

from rtqmc.base.errors import InputError, SampleError, quietly, warn
from rtqmc.base.text import StrPath
from rtqmc.base.threads import one_thread
from rtqmc.estimators.edge import warn_if_edge_is_felt
from rtqmc.estimators.integrand import ModelIntegrand, mean_flows
from rtqmc.estimators.mesh_error.check import MeshCheck
from rtqmc.estimators.multilevel import Hierarchy, Levels, check_levels, describe_levels
from rtqmc.estimators.posterior.conditioning import Conditioning, TypicalSamples, central_sample
from rtqmc.estimators.posterior.replay import describe_replay
from rtqmc.estimators.posterior.run import PosteriorIntegrand, for_a_posterior
from rtqmc.estimators.tallies import tallied
from rtqmc.fields.modes import warn_if_unresolved
from rtqmc.model.balance import local_defects, water_balance
from rtqmc.model.model import Model, solution_map_of
from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.bound import MEAN
from rtqmc.outputs.descriptions import notes_on, site_of
from rtqmc.outputs.functional import Outputs, as_outputs
from rtqmc.outputs.output import Output
from rtqmc.qmc.integrand import Integrand
from rtqmc.qmc.integrate import sample
from rtqmc.qmc.posterior.sampler import sample_posterior
from rtqmc.qmc.quantile_maps import PILOT_SAMPLES
from rtqmc.qmc.quantiles import Questions
from rtqmc.qmc.rules import fixed_samples
from rtqmc.qmc.run import Execution, Outcome, Run, open_run
from rtqmc.qmc.sample_log import SampleTable
from rtqmc.qmc.sampling import Sampling, SamplingOptions, Tolerance
from rtqmc.qmc.source import PointSource
from rtqmc.results.estimate import Estimate
from rtqmc.results.posterior import Posterior
from rtqmc.results.result import Result
from rtqmc.theory.scope import guaranteed_rate_for
from rtqmc.theory.tailoring import tailor_for

_POINTS_OF_THE_PRIOR = 64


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

    If the problem has observations, they are those of the posterior.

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
        rule: "lattice", "sobol", "monte-carlo" or "sparse-grid". Or points of your own: the class of a
            `scipy.stats.qmc` engine, a QMCPy point set, or a function of (points, dimension, generator).
        lattice: "default", "cbc", "cbc-theory", a file or a `Lattice`.
        tent: Whether to fold the points by the tent map: True.
        accelerate: Lets a small pilot adapt the sampling of normal parameters. It is on for a lattice with `tent`.
        mesh_check: Adds each answer's `mesh_error` and `overall_interval`, from a few solves on finer meshes: False.

    >>> import math, rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> result = estimate(model, {"discharge": rtqmc.Outflow("outlet")}, tolerance=1e-3)
    >>> round(result["discharge"].mean, 2), round(math.exp(1 / 8), 2)
    (1.13, 1.13)
    """
    options = Sampling.from_options(sampling)
    integrand = ModelIntegrand(solution_map_of(model), as_outputs(outputs))
    table = None if samples is None else _sample_table(integrand, samples)
    execution = Execution(workers, checkpoint, label_of(progress, model.scheme.label), table)
    tolerances = tolerances_of(integrand.outputs, options)
    checked = check_levels(levels, model.mesh, options, bool(tolerances))
    check_answerable(integrand.outputs, options, checked, table is not None)
    if checked != 1 and model.problem.has_posterior:
        raise InputError(
            "a multilevel run cannot serve a posterior, which differs from mesh to mesh. Use one level and refine, or "
            "leave the observations out with --prior."
        )
    result, _, by_level = run_estimate(integrand, points_for(integrand, options), tolerances, checked, execution)
    if model.problem.time is not None:
        warn_if_edge_is_felt(integrand.model, integrand.outputs.values(), central_sample(integrand.model))
    if not options.mesh_check:
        return result
    check = MeshCheck(result, by_level[-1], by_level[-2].model if result.levels else None)
    check.warn_if_large(tolerances)
    return check.result


def check_answerable(outputs: Mapping[str, Output], options: Sampling, levels: Levels, lists_samples: bool) -> None:
    """Refuse what needs the samples of one distribution, where there are none such."""
    needs = [f"outputs.{name}: quantiles, above and below" for name, output in outputs.items() if output.questions]
    needs += [f"outputs.{name}: maps of chances" for name, output in outputs.items() if output.has_chance_map]
    needs += ["the rows of a file of samples"] * lists_samples
    if needs and levels != 1:
        raise InputError(
            f"{needs[0]} need samples on one mesh, which a multilevel run lacks. Use one level, and refine."
        )
    needs += [f"outputs.{name}: values that can jump" for name, output in outputs.items() if output.can_jump_with_y]
    if needs and options.rule == "sparse-grid":
        raise InputError(f"{needs[0]} need random samples, which a sparse grid lacks. Use another rule.")


def label_of(progress: bool | str, default: str) -> str | None:
    """The label of the progress bar, or None for no bar."""
    return progress if isinstance(progress, str) else default if progress else None


def points_for(integrand: ModelIntegrand, options: Sampling) -> PointSource:
    """The points that `options` ask for, with a vector built for the model if they say so."""
    model, has_tolerance = integrand.model, bool(tolerances_of(integrand.outputs, options))
    if model.problem.has_posterior:
        options = for_a_posterior(options)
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
) -> tuple[Result, Outcome, list[ModelIntegrand]]:
    """The result, the statistics behind it, and the outputs on each of its meshes."""
    start, model = time.perf_counter(), integrand.model
    identity = integrand.identity(sampling={**source.describe(), "levels": describe_levels(levels)})
    if levels == 1:
        warn_about_resolution(model)
    else:
        source.require_extensible("a multilevel run")
    conditioning, posterior = Conditioning.of(model) if model.problem.has_posterior else None, None
    if any(each.needs_pilot for each in integrand.bound.values()):
        with quietly():  # any doubts about the observations have just been told
            typical_samples = TypicalSamples(model, PILOT_SAMPLES)
        integrand.calibrate(typical_samples.first(PILOT_SAMPLES if model.dimension else 1))
    with open_run(source, integrand.keys, execution, identity) as run:
        if conditioning is not None:
            hierarchy, (outcome, posterior) = None, _sample_posterior(run, integrand, conditioning, tolerances)
        elif levels == 1:
            hierarchy, outcome = None, _sample_one_level(run, integrand, tolerances, {}, integrand)
        else:
            hierarchy = Hierarchy(run, integrand, tolerances)
            outcome = hierarchy.sample(levels)
            warn_about_resolution(hierarchy.finest.model)

    finest, estimates = integrand if hierarchy is None else hierarchy.finest, {}
    typical = cache(partial(model.solve, fixed_samples(1, model.dimension, model.distribution)))
    with one_thread():
        for name, output in finest.bound.items():
            has_theory = source.sampling.rule == "lattice" and levels == 1
            estimates[name] = dataclasses.replace(
                output.estimate(outcome, tolerances.get(output.key)),
                guaranteed_rate=guaranteed_rate_for(model, output.output) if has_theory else None,
                **(hierarchy.verdict(output.key) if hierarchy else {}),
            )
            with suppress(SampleError):  # the run itself did not meet that sample
                integrand.bound[name].warn_about(typical)
    flows = mean_flows(outcome.statistics, (hierarchy or integrand).fixed_flows)
    coefficients = model.discretization.coefficients_for(fixed_samples(2, model.dimension, model.distribution))
    shares = [piece.field.variance_share for piece in model.problem.pieces if piece.field.variance_share is not None]
    result = Result(
        estimates,
        outcome.points,
        outcome.shifts,
        outcome.solves,
        outcome.resumed_solves,
        seconds=time.perf_counter() - start,
        mass_defect=float(model.discretization.balance.cell_defects(flows).max()),
        local_mass_defect=float(local_defects(model.discretization, flows, coefficients).max()),
        variance_share=min(shares, default=None),
        cross_validation=model.problem.cross_validation,
        study=_as_run(identity.study, source, outcome),
        levels=hierarchy.levels() if hierarchy else (),
        repairs=model.mesh.repairs,
        water_balance=water_balance(model.discretization, flows),
        acceleration=outcome.acceleration,
        sampler=outcome.sampler,
        site=site_of(finest.model.problem, integrand.outputs),
        output_notes=notes_on(integrand.outputs, finest.model.problem),
        posterior=posterior,
        **tallied(model.problem, outcome.statistics),
    )
    if result.dry_wells and source.sampling.rule == "sparse-grid":
        warn("a sparse grid gives only a rough share for a dry well, and converges slowly past it. Use a lattice.")
    if missed := [repr(name) for name, value in estimates.items() if value.converged is False]:
        warn(
            f"the tolerance was not reached for {', '.join(missed)} with {result.solves:,} solves. "
            "Allow more points, or loosen the tolerance."
        )
    return result, outcome, [integrand, *(each.fine for each in (hierarchy.differences if hierarchy else ()))]


def _sample_one_level(
    run: Run, own: ModelIntegrand, tolerances: Mapping[str, Tolerance], more: Mapping[str, Questions], summed: Integrand
) -> Outcome:
    """Every output that may be a scalar gets a distribution, whether or not it has questions."""
    outputs = own.bound.values()
    goals = [goal for each in outputs if each.key in tolerances for goal in each.goals(tolerances[each.key], run)]
    questions = {key: asked for each in outputs for key, asked in each.sketched.items()}
    return sample(run, summed, tolerances, goals, questions | dict(more))


def _sample_posterior(
    run: Run, own: ModelIntegrand, conditioning: Conditioning, tolerances: Mapping[str, Tolerance]
) -> tuple[Outcome, Posterior]:
    """A short run without the observations follows, to show what they did."""
    integrand, model = PosteriorIntegrand(own), own.model
    summing = partial(_sample_one_level, run, own, tolerances, integrand.questions)
    outcome, sampled = sample_posterior(run, integrand, conditioning.likelihood, conditioning.mode, summing)
    sampler = {**(outcome.sampler or {}), **describe_replay(run, integrand, conditioning)}
    outcome = dataclasses.replace(outcome, sampler=sampler)
    scalars = {name: own.outputs[name] for name, each in own.bound.items() if each.key in run.sums_by_level[0].sketches}
    prior, factorizations = dict[str, Estimate](), conditioning.factorizations
    if scalars and model.problem.observations:
        source = run.source.fixed_at(min(outcome.points, _POINTS_OF_THE_PRIOR), None)
        try:
            with quietly():
                result, *_ = run_estimate(ModelIntegrand(model.prior, scalars), source, {}, 1, Execution(run.workers))
            prior = dict(result.outputs)
            factorizations += result.posterior.factorizations if result.posterior else result.solves
        except SampleError as error:
            warn(f"some of the prior's samples have no value, and the posterior leaves all such out: {error}")
    with one_thread():
        return outcome, integrand.posterior(outcome, sampled, factorizations, prior)


def _as_run(study: Mapping[str, Any], source: PointSource, outcome: Outcome) -> dict[str, Any]:
    """A study's description, with the effort that was asked for, and whether it was accelerated."""
    sampling = study["sampling"] | {"points": source.most_points}
    sampling |= {key: value for key in ("tolerance", "relative_tolerance") if (value := getattr(source.sampling, key))}
    if "accelerate" in sampling:
        sampling["accelerate"] = outcome.transform is not None
    return {**study, "sampling": sampling}


def _sample_table(integrand: ModelIntegrand, path: StrPath) -> SampleTable:
    """The random inputs, and the columns of every output."""
    if not isinstance(path, str | Path) or Path(path).is_dir() or not Path(path).name:
        raise InputError(f'samples is {path!r}. Give the path of a file, such as "samples.csv".')
    labels = {key: headings for output in integrand.bound.values() for key, headings in output.columns().items()}
    random = integrand.model.problem.random
    return SampleTable(Path(path), list(random.by_name), random.at, labels)


def tolerances_of(outputs: Mapping[str, Output], options: Sampling) -> dict[str, Tolerance]:
    """The tolerance of each output that has one, by its key in the sums."""
    return {
        MEAN + name: tolerance
        for name, output in outputs.items()
        if (tolerance := options.tolerance_for(output.tolerance, output.relative_tolerance, output.is_users_own))
    }


def warn_about_resolution(model: SolutionMap) -> None:
    """Say where the mesh is too coarse for a field."""
    for piece in model.problem.pieces:
        warn_if_unresolved(piece.field, model.mesh, piece.region)
