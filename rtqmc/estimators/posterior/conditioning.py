"""A model's likelihood with its mode, and what needs no more than those: the best fit, and a few typical samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError, warn
from rtqmc.base.frozen import FrozenMapping
from rtqmc.base.threads import one_thread
from rtqmc.estimators.posterior.checks import check_fit
from rtqmc.estimators.posterior.likelihood import ModelLikelihood
from rtqmc.model.model import Model, solution_map_of
from rtqmc.model.solution_map import SolutionMap
from rtqmc.qmc.posterior.mode import find_mode
from rtqmc.qmc.posterior.transport import Transport
from rtqmc.qmc.rules import antithetic_samples

_ACCURACY_TO_SAMPLE, _ACCURACY_OF_A_FIT = 1e-3, 1e-12  # in χ². The weights are exact around any centre


class Conditioning:
    """The `likelihood` and its `mode`. Observations that cannot be right are refused, and doubtful ones warned of."""

    @one_thread()
    def __init__(self, likelihood: ModelLikelihood, accuracy: float = _ACCURACY_TO_SAMPLE) -> None:
        self.likelihood, self.mode = likelihood, find_mode(likelihood, accuracy)
        self.factorizations, self.doubts = likelihood.factorizations, check_fit(likelihood, self.mode)

    @classmethod
    def of(cls, model: SolutionMap) -> Conditioning:
        """That of a model, which is found once."""
        if cls not in model.shared:
            model.shared[cls] = cls(ModelLikelihood(model))
        found: Conditioning = model.shared[cls]
        for doubt in found.doubts:
            warn(doubt)
        return found

    @cached_property
    def transport(self) -> Transport:
        """The map from the prior."""
        return Transport(self.likelihood, self.mode)

    @one_thread()
    def typical(self, count: int) -> Floats:
        """Fixed antithetic points, carried to the posterior, as v. Without weights they follow it only roughly."""
        points, size = antithetic_samples(count, self.likelihood.model.dimension, "normal"), self.likelihood.batch
        return np.vstack([self.transport(points[first : first + size])[0] for first in range(0, count, size)])


def typical_samples(model: SolutionMap, count: int) -> Floats:
    """A few fixed y in antithetic pairs, for pictures and meshes. They are long, if they are of a posterior."""
    if not model.problem.has_posterior:
        return antithetic_samples(count, model.dimension, model.distribution)
    conditioning = Conditioning.of(model)
    return conditioning.likelihood.parameters(conditioning.typical(count))


@dataclass(frozen=True, eq=False)
class BestFit:
    """The most probable sample, given the observations.

    Attributes:
        y: Its parameters in their long form, for `Model.solve`.
        inputs: The value of each random input, by name.
        misfit: The root mean square of the residuals over their errors.
        residuals: Each observed number's, simulated less measured, by its label.

    >>> import rtqmc
    >>> stage = {"stage": {"distribution": "normal", "mean": 50, "std": 1}}
    >>> seen = {"gauge": rtqmc.Observation(rtqmc.Point("u", [0.5]), 52.0, error=1.0)}
    >>> sand, line = rtqmc.Lognormal(quantity="conductivity"), rtqmc.builtin_mesh("interval")
    >>> problem = rtqmc.Problem(line, sand, dirichlet="stage", random=stage, observations=seen)
    >>> round(rtqmc.best_fit(rtqmc.discretize(problem)).residuals["gauge"], 6)
    -1.0
    """

    y: Floats
    inputs: Mapping[str, float]
    misfit: float
    residuals: Mapping[str, float]


@one_thread()
def best_fit(model: Model) -> BestFit:
    """Calibrate a model: find the sample that is most probable, given its problem's observations.

    It is smoother than the real ground, and has no error bar. Use `estimate` for predictions.

    Args:
        model: One whose problem has observations.

    >>> import rtqmc
    >>> stage = {"stage": {"distribution": "normal", "mean": 50, "std": 1}}
    >>> seen = {"gauge": rtqmc.Observation(rtqmc.Point("u", [0.5]), 52.0, error=1.0)}
    >>> sand, line = rtqmc.Lognormal(quantity="conductivity"), rtqmc.builtin_mesh("interval")
    >>> problem = rtqmc.Problem(line, sand, dirichlet="stage", random=stage, observations=seen)
    >>> round(best_fit(rtqmc.discretize(problem)).inputs["stage"], 6)
    51.0
    """
    solution_map = solution_map_of(model)
    if not model.problem.has_posterior:
        raise InputError("there are no observations to fit. Add some, as in the section [observations] of a study.")
    found = Conditioning(likelihood := ModelLikelihood(solution_map), _ACCURACY_OF_A_FIT)
    mode, observed, random = found.mode, likelihood.observed, model.problem.random
    for doubt in found.doubts:
        warn(doubt)
    if not mode.has_converged:
        warn("the search for the best fit did not settle, so a better one may exist. Check for tiny errors.")
    y, scores = likelihood.parameters(likelihood.lift(mode.w)), mode.residuals[: len(observed.labels), 0]
    inputs = zip(random.by_name, (float(values[0]) for values in random.at(y).values()), strict=True)
    residuals = zip(observed.labels, (scores * observed.errors).tolist(), strict=True)
    misfit = float(np.sqrt(np.mean((scores if len(scores) else mode.residuals) ** 2)))
    return BestFit(y[0], FrozenMapping(dict(inputs)), misfit, FrozenMapping(dict(residuals)))
