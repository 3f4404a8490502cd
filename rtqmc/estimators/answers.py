"""What an estimate has besides a plain mean: its quantiles and probabilities, and where its particles end."""

import dataclasses
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from rtqmc.base.errors import InputError, SampleError, warn
from rtqmc.base.text import StrPath
from rtqmc.estimators.integrand import ARRIVED, ENDS, MAP, MEAN, SHARE, ModelIntegrand
from rtqmc.outputs.output import Output
from rtqmc.qmc.inquiry import Answers, is_met, is_settled
from rtqmc.qmc.integrate import Outcome
from rtqmc.qmc.intervals import probability_interval, probability_of, ratio
from rtqmc.qmc.quantiles import Questions
from rtqmc.qmc.rules import fixed_samples
from rtqmc.qmc.run import POINTS_TO_TRUST_A_CONSTANT, Goal, Run, goals_for
from rtqmc.qmc.running_sums import RunningSums, Statistics
from rtqmc.qmc.sample_log import SampleTable
from rtqmc.qmc.sampling import Tolerance, student_factor
from rtqmc.results.distribution import End, Probability, Quantile
from rtqmc.results.estimate import Estimate
from rtqmc.results.tables import percent

_NOTABLE_DOUBT = 0.01  # the share of the water that met a weak sink


def sample_table(integrand: ModelIntegrand, path: StrPath) -> SampleTable:
    """The random inputs, every output but the fields, and where the travel times' particles end."""
    if not isinstance(path, str | Path) or Path(path).is_dir() or not Path(path).name:
        raise InputError(f'samples is {path!r}. Give the path of a file, such as "samples.csv".')
    labels: dict[str, str | list[str]] = {}
    for name in integrand.outputs:
        if name not in integrand.fields:
            labels[MEAN + name] = name
        if name in integrand.places:
            labels[ENDS + name] = [f"{name}: {place.name}" for place in integrand.places[name]] + [f"{name}: weak sink"]
    random = integrand.model.problem.random
    return SampleTable(Path(path), list(random.by_name), random.at, labels)


def goals_of(integrand: ModelIntegrand, tolerances: Mapping[str, Tolerance], run: Run) -> list[Goal]:
    """Those of the means, and of the fields' probabilities."""
    goals: list[Goal] = []
    for key, tolerance in tolerances.items():
        name = key.removeprefix(MEAN)
        goals += [partial(_time_is_met, name, tolerance)] if name in integrand.places else goals_for({key: tolerance})
        if name in integrand.fields and (asked := integrand.outputs[name].questions):
            goals.append(partial(_maps_are_settled, name, asked, tolerance, run))
    return goals


def _time_is_met(name: str, tolerance: Tolerance, sums: RunningSums) -> bool:
    if (statistics := on_arrival(sums.statistics, name)) is None:
        return sums.points >= POINTS_TO_TRUST_A_CONSTANT
    return student_factor(sums.shifts) * statistics.error <= tolerance.allowed(statistics.mean)


def _maps_are_settled(name: str, asked: Questions, tolerance: Tolerance, run: Run, sums: RunningSums) -> bool:
    replicates, grain = sums.replicates(SHARE + name), Outcome.of(run, {}).grain
    return all(
        is_settled(probability_of(event, replicates[:, index], grain), tolerance, sums.points / run.source.most_points)
        for index, event in enumerate(asked.events)
    )


def on_arrival(statistics_of: Callable[[str], Statistics], name: str) -> Statistics | None:
    """A travel time's statistics over the samples in which it is finite; or None, if there is no such sample."""
    times, arrived = statistics_of(MEAN + name), statistics_of(ARRIVED + name)
    if np.all(np.asarray(arrived.replicates) == 1):
        return times
    if arrived.mean <= 0:
        return None
    replicates, squared_error = ratio(times, arrived)
    mean = times.mean / arrived.mean
    variance = np.maximum((np.asarray(times.variance) + times.mean**2) / arrived.mean - mean**2, 0.0)
    return Statistics(
        mean, squared_error, variance, ((times.history[-1][0], float(np.sqrt(squared_error))),), replicates
    )


def require_arrival(
    integrand: ModelIntegrand, statistics_of: Callable[[str], Statistics], user: str, prefix: str = ""
) -> None:
    """Refuse a travel time that is infinite in some samples, for a `user` that subtracts one sample from another."""
    for name in integrand.places:
        if (np.asarray(statistics_of(prefix + ARRIVED + name).replicates) != 1).any():
            raise InputError(
                f"outputs.{name}: in some samples no particle arrives, and {user} cannot take the difference of "
                "infinite times. Leave out `to` or this output, or use a plain run on one level."
            )


def with_answers(
    estimate: Estimate, integrand: ModelIntegrand, name: str, outcome: Outcome, tolerance: Tolerance | None
) -> Estimate:
    """An output's estimate with all else that is known of it. It warns of what could not be found."""
    answers = outcome.answers.get(MEAN + name, Answers())
    if name in integrand.fields and (asked := integrand.outputs[name].questions):
        answers = Answers(probabilities=_maps(name, asked, outcome))
    _warn_about(name, answers)
    parts: list[Quantile | Probability] = [*answers.quantiles, *answers.probabilities]
    is_converged = estimate.converged and all(is_met(part, tolerance) for part in parts)
    return dataclasses.replace(
        estimate,
        converged=is_converged,
        quantiles=answers.quantiles,
        probabilities=answers.probabilities,
        distribution=answers.distribution,
        ends=_ends(integrand, name, outcome) if name in integrand.places else (),
    )


def _maps(name: str, asked: Questions, outcome: Outcome) -> tuple[Probability, ...]:
    shares, maps = (np.asarray(outcome.statistics[prefix + name].replicates) for prefix in (SHARE, MAP))
    values, low, high = probability_interval(maps, outcome.grain)
    errors = np.maximum(values - low, high - values)
    return tuple(
        dataclasses.replace(
            probability_of(event, shares[:, index], outcome.grain), map=values[index], map_error=errors[index]
        )
        for index, event in enumerate(asked.events)
    )


def _ends(integrand: ModelIntegrand, name: str, outcome: Outcome) -> tuple[End, ...]:
    """The places that were reached or wanted, the likeliest first."""
    assert integrand.journeys is not None
    values, low, high = probability_interval(np.asarray(outcome.statistics[ENDS + name].replicates), outcome.grain)
    route, is_wanted = integrand.journeys.routes[name], integrand.journeys.ends[name].is_wanted
    ends = [
        End(*place, float(values[index]), (float(low[index]), float(high[index])))
        for index, place in enumerate(integrand.places[name])
        if values[index] > 0 or (route.to and is_wanted[index])
    ]
    if (lost := float(values[:-1][~is_wanted].sum() / values[:-1].sum())) > 0:
        fate = "stagnate or end elsewhere" if route.to else "stagnate"
        warn(
            f"{percent(lost)} of the particles of {name!r} {fate}. Its mean and variance are of those that arrive. "
            "Its quantiles and probabilities count a sample in which none arrives as an infinite time."
        )
    if values[-1] > _NOTABLE_DOUBT and route.weak_sinks is None:
        warn(
            f"{percent(float(values[-1]))} of the particles of {name!r} meet a river or well that takes only some "
            'of the water, so their end is uncertain. Refine the mesh at wells, or try weak_sinks = "stop" and "pass".'
        )
    return tuple(sorted(ends, key=lambda end: -end.value))


def warn_about_divides(integrand: ModelIntegrand) -> None:
    """A divide that stays in place from sample to sample shows in any one of them."""
    model, journeys = integrand.model, integrand.journeys
    if journeys is not None and journeys.point_starts:
        with suppress(SampleError):  # the run itself did not meet that sample
            journeys.warn_about_divides(model.solve(fixed_samples(1, model.dimension, model.distribution)))


def _warn_about(name: str, answers: Answers) -> None:
    for quantile in answers.quantiles:
        if np.isfinite(quantile.value) and quantile.half_width == np.inf:
            warn(
                f"too few samples lie beyond the {quantile.level:g} quantile of {name!r} to bound it. Use more points."
            )
    for event in answers.doubts:
        warn(
            f"samples could not be aimed at {name!r} {event.side} {event.threshold:g}, so its small probability "
            "is from the plain ones alone. If it can happen at all, use more points."
        )


def warn_about_signs(name: str, output: Output, estimate: Estimate) -> None:
    """A drawdown is negative, so asking for one above 5 gives a chance of 0, which would reassure wrongly."""
    if output.due_to_wells and estimate.distribution is not None and estimate.distribution.highest.value < 0:
        for threshold in [value for value in output.questions.above if value > 0][:1]:
            warn(
                f"{name!r} is the change due to wells, and was negative in every sample, so it is never above "
                f"{threshold:g}. For a fall of more than that, write below = [{-threshold:g}]."
            )
