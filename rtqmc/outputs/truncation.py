"""What the last half of the modes, and the quarter before it, add to the outputs."""

import dataclasses
from itertools import pairwise

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.outputs.integrand import MEAN, ModelIntegrand
from rtqmc.qmc.moments import Moments


class TruncationSteps:
    """For each step from s/4 to s/2 to s modes, each output with the step's modes less the output without.

    The step's parameters are taken with both signs, which cancels the first-order terms: they have mean zero,
    and their noise would hide the mean.
    """

    def __init__(self, integrand: ModelIntegrand) -> None:
        self.integrand, whole = integrand, integrand.workload
        counts = [whole.dimension // 4, whole.dimension // 2, whole.dimension]
        self.steps = list(pairwise(counts if counts[0] else counts[1:]))
        self.neutral = getattr(integrand.model.problem.coefficient, "neutral", 0.0)
        solves = 3 * len(self.steps)
        self.workload = dataclasses.replace(whole, seconds=solves * whole.seconds, solves=solves)

    def keys_of(self, key: str) -> list[str]:
        """The keys of an output's steps, in the order of the modes."""
        return [f"{count} {key}" for _, count in self.steps]

    def __call__(self, y: Floats, groups: int) -> dict[str, Moments]:
        """The steps' means."""
        mode, changes = np.arange(y.shape[1]), {}
        for fewer, count in self.steps:
            kept = np.where(mode < count, y, self.neutral)
            mirrored, cut = (
                np.where((mode >= fewer) & (mode < count), -y, kept),
                np.where(mode < fewer, y, self.neutral),
            )
            plus, minus, without = (self.integrand(parameters, groups) for parameters in (kept, mirrored, cut))
            for key in (MEAN + name for name in self.integrand.outputs):
                changes[f"{count} {key}"] = Moments((plus[key].mean + minus[key].mean) / 2 - without[key].mean)
        return changes
