"""What some of the modes add to the outputs."""

import dataclasses
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.qmc.integrand import Integrand
from rtqmc.qmc.moments import Moments


class TruncationSteps:
    """For each step from one of the `counts` of modes to the next, each of `keys` with the step's modes less without.

    The step's parameters are taken with both signs, which cancels the first-order terms: they have mean zero,
    and their noise would hide the mean.
    """

    def __init__(self, integrand: Integrand, keys: Sequence[str], counts: Sequence[int], neutral: float) -> None:
        """`counts` are places in y, and the parameters beyond the last stay. `neutral` switches a mode off."""
        self.integrand, self.keys, self.neutral = integrand, keys, neutral
        self.steps, whole = list(pairwise(counts)), integrand.workload
        solves = 3 * len(self.steps)
        self.workload = dataclasses.replace(whole, seconds=solves * whole.seconds, solves=solves * whole.solves)

    def keys_of(self, key: str) -> list[str]:
        """The keys of an output's steps, in the order of the modes."""
        return [f"{count} {key}" for _, count in self.steps]

    def __call__(
        self, y: Floats, groups: int, weights: Floats | None = None, is_probe: bool = False
    ) -> dict[str, Moments]:
        """The steps' means."""
        mode, changes = np.arange(y.shape[1]), {}
        mode[self.steps[-1][1] :] = -1
        for fewer, count in self.steps:
            kept = np.where(mode < count, y, self.neutral)
            mirrored = np.where((mode >= fewer) & (mode < count), -y, kept)
            cut = np.where(mode < fewer, y, self.neutral)
            plus, minus, without = (
                self.integrand(parameters, groups, weights, is_probe) for parameters in (kept, mirrored, cut)
            )
            for key in self.keys:
                changes[f"{count} {key}"] = Moments((plus[key].mean + minus[key].mean) / 2 - without[key].mean)
        return changes
