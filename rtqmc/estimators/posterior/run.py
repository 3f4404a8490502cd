"""What a run under a posterior sums besides its outputs, and the `Posterior` that it makes of that."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError, warn
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.outputs.bound import MEAN
from rtqmc.outputs.field import Field
from rtqmc.qmc.moments import PARAMETERS, Moments
from rtqmc.qmc.posterior.sampler import Sampled
from rtqmc.qmc.quantiles import Questions
from rtqmc.qmc.run import Outcome
from rtqmc.qmc.sampling import Sampling
from rtqmc.results.distribution import Interval
from rtqmc.results.estimate import Estimate, FieldEstimate
from rtqmc.results.posterior import Fit, Posterior, Spread

# These name the sums in checkpoints, so they are part of that format.
_INPUT, _OBSERVED, _CONDUCTIVITY = "input:", "[observations] ", "[coefficient]"
_RANGE = 0.025, 0.975


def for_a_posterior(options: Sampling) -> Sampling:
    """The options as a posterior takes them; or a refusal of those that it cannot serve."""
    if options.rule == "sparse-grid":
        raise InputError(
            "a sparse grid cannot serve a posterior, whose samples have weights. Use a lattice, or leave the "
            "observations out with --prior."
        )
    if options.accelerate:
        raise InputError("accelerate adapts the sampling to the prior, and cannot serve a posterior. Leave it out.")
    return replace(options, accelerate=False)


class PosteriorIntegrand(ModelIntegrand):
    """A model's outputs, and also its random inputs, its observed quantities and its conductivity."""

    def __init__(self, own: ModelIntegrand) -> None:
        problem = own.model.problem
        observed = {_OBSERVED + name: observation.output for name, observation in problem.observations.items()}
        super().__init__(own.model, {**own.outputs, **observed, _CONDUCTIVITY: Field("conductivity", variance=True)})
        self.bound |= {name: each for name, each in own.bound.items() if each.needs_pilot}  # which they have had
        self.questions = {_INPUT + name: Questions(_RANGE) for name in problem.random.by_name}

    def __call__(
        self, y: Floats, groups: int, weights: Floats | None = None, for_differences: bool = False
    ) -> dict[str, Moments]:
        """For a long y."""
        random, moments = self.model.problem.random, super().__call__(y, groups, weights)
        for key, values in zip(self.questions, random.at(y).values(), strict=True):
            moments[key] = replace(Moments.of(values, groups, weights, watches_values=False), values=values.copy())
        return moments | {PARAMETERS: Moments(np.zeros(groups), values=y[:, : random.count].T.copy())}

    def posterior(
        self, outcome: Outcome, sampled: Sampled, factorizations: int, prior: Mapping[str, Estimate]
    ) -> Posterior:
        """`factorizations` are those made besides the sampling, and `prior` the outputs without data."""
        problem, fit, inputs, distributions = self.model.problem, list[Fit](), {}, {}
        for name, observation in problem.observations.items():
            statistics = outcome.statistics[MEAN + _OBSERVED + name]
            simulated = (np.ravel(x)[observation.entries] for x in (statistics.mean, _deviation(statistics.variance)))
            columns: list[Any] = [x.tolist() for x in (observation.values, observation.errors, *simulated)]
            columns.append(repeat(observation.output.shown_as.unit))
            if (times := observation.times_in(problem)) is not None:
                points = observation.points
                columns += [times.tolist(), repeat(None) if points is None else map(tuple, points.tolist())]
            fit += map(Fit, observation.labels(name), *columns)
        for name in problem.random.by_name:
            statistics, answers = outcome.statistics[_INPUT + name], outcome.answers[_INPUT + name]
            ends = Interval(*(quantile.value for quantile in answers.quantiles))
            inputs[name] = Spread(float(statistics.mean), float(_deviation(statistics.variance)), ends)
            distributions[name] = answers.distribution
        conductivity = self.bound[_CONDUCTIVITY].estimate(outcome, None)
        assert isinstance(conductivity, FieldEstimate)
        for doubt in sampled.doubts:
            warn(doubt)
        return Posterior(
            sampled.method,
            sampled.effective_samples,
            sampled.effective_samples / (outcome.points * outcome.shifts),
            sampled.factorizations + factorizations,
            inputs,
            tuple(fit),
            {name: spread for name, estimate in prior.items() if (spread := _spread(estimate))},
            distributions,
            conductivity,
        )


def _deviation(variance: Floats | None) -> Floats:
    return np.sqrt(np.maximum(np.asarray(variance), 0.0))


def _spread(estimate: Estimate) -> Spread | None:
    if (curve := estimate.distribution) is None or estimate.variance is None:
        return None
    ends = np.interp(_RANGE, curve.levels, curve.values, right=np.inf).tolist()
    return Spread(float(estimate.mean), float(_deviation(estimate.variance)), Interval(*ends))
