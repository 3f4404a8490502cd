"""A rule's points, carried to the posterior and weighted; and whether those weights can be trusted."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.qmc.integrand import Integrand
from rtqmc.qmc.moments import FAILURES, SQUARED_WEIGHT, WEIGHT, Moments
from rtqmc.qmc.posterior.likelihood import Likelihood
from rtqmc.qmc.posterior.mode import Mode
from rtqmc.qmc.posterior.transport import Transport
from rtqmc.qmc.rules import Rule, fixed_samples
from rtqmc.qmc.run import Spread
from rtqmc.qmc.running_sums import RunningSums

_PILOT, _SEARCHED_AGAIN = 256, 64
# Effective shares. A small pilot misses the heaviest weights, and so must do better than a run.
_LEAST_IN_A_PILOT, _LEAST_IN_A_RUN = 0.15, 0.05
_FAILURES = 0.1  # their share, over the error of a mean in standard deviations
_MISSED = 1e-3  # the share of the weight that lies at other roots
_NO_WEIGHT = 1e-100  # so that a group whose samples all lack a root still has a mean
_SOLVES = 8  # that a sample takes, besides an adjoint for each direction


class WeightsCollapsed(Exception):
    """The weights cannot be trusted."""


class Weighted:
    """An `integrand` of the long y, as one of a rule's standard normal points."""

    method = "randomize-then-optimize"
    has_other_modes = False  # as far as the pilot has seen

    def __init__(self, integrand: Integrand, likelihood: Likelihood, mode: Mode) -> None:
        self.integrand, self.likelihood, self.mode, whole = integrand, likelihood, mode, integrand.workload
        derivatives = len(mode.strengths) * (1.0 if likelihood.gradient_cost else 0.5)
        seconds = 3 * whole.seconds + (_SOLVES + derivatives) * likelihood.seconds
        self.workload = replace(
            whole, distribution="normal", batch=likelihood.batch, seconds=seconds, memory=likelihood.memory
        )

    def __call__(
        self, y: Floats, groups: int, weights: Floats | None = None, for_differences: bool = False
    ) -> dict[str, Moments]:
        """The weighted moments, with the plain means of the weights."""
        transport = self.transport()
        v, found = transport(y)
        own = np.maximum(found, _NO_WEIGHT)
        moments = self.integrand(self.likelihood.parameters(v), groups, own)
        counts = {key: np.full(len(y), count) for key, count in transport.likelihood.counts(len(y)).items()}
        of_points = {WEIGHT: own, SQUARED_WEIGHT: own**2, FAILURES: found == 0} | counts
        return moments | {key: Moments(x.reshape(groups, -1).mean(axis=1), values=x) for key, x in of_points.items()}

    def pilot(self, spread: Spread) -> tuple[bool, int]:
        """Whether fixed samples find the weights sound, and the factorizations that they took."""
        points, size = fixed_samples(_PILOT, self.workload.dimension, "normal"), min(self.workload.batch, _PILOT // 4)
        tasks = [partial(_try, points[i : i + size], i < _SEARCHED_AGAIN) for i in range(0, _PILOT, size)]
        weights, missed, counts = (np.hstack(parts) for parts in zip(*spread(tasks, _PILOT), strict=True))
        share = weights.mean() ** 2 / (np.mean(weights**2) or 1.0)
        is_sound = _are_sound(share, np.mean(weights == 0), _PILOT, _LEAST_IN_A_PILOT)
        self.has_other_modes = bool(np.mean(missed * (weights[: len(missed)] > 0)) > _MISSED * weights.mean())
        return bool(is_sound and missed.mean() <= _MISSED * weights.mean()), int(counts.sum())

    def check(self, sums: RunningSums) -> None:
        """Raise `WeightsCollapsed` if a run's samples contradict the pilot."""
        failures = sums.moments[FAILURES].mean.mean()
        if sums.samples >= _PILOT and not _are_sound(1 / sums.unevenness, failures, sums.samples, _LEAST_IN_A_RUN):
            raise WeightsCollapsed

    def transport(self) -> Transport:
        """With counts of its own."""
        return Transport(self.likelihood.counting_anew(), self.mode)


def _are_sound(share: float, failures: float, samples: int, least: float) -> bool:
    return bool(share >= least and failures * np.sqrt(share * samples) <= _FAILURES)


def _try(points: Floats, searches_again: bool, weighted: Any, rule: Rule) -> tuple[Floats, Floats, int]:
    transport = weighted.transport()
    z = weighted.likelihood.reduce(weighted.likelihood.expand(points))
    roots = transport.roots(z)
    missed = transport.missed_weights(z, roots) if searches_again else np.zeros(0)
    return roots.weights, missed, transport.likelihood.factorizations
