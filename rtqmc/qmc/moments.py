"""Means and sums of squared deviations that merge without cancellation (Chan, Golub and LeVeque)."""

from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.qmc.distinct import distinct_values, union


@dataclass
class Moments:
    """For each of several groups of samples, along the first axis: the mean and Σ (value − mean)², if kept.

    `distinct` holds the values of all groups together, if they are watched and few.
    """

    mean: Floats
    squares: Floats | None = None
    distinct: Floats | None = None

    @classmethod
    def of(cls, values: Floats, groups: int, watches_values: bool = True) -> "Moments":
        """The moments of `groups` equal runs of the last axis."""
        runs = values.reshape(*values.shape[:-1], groups, -1)
        mean = runs.mean(axis=-1)
        deviations = runs - mean[..., None]
        squares = np.einsum("...k,...k->...", deviations, deviations)
        distinct = distinct_values(values) if watches_values else None
        return cls(np.moveaxis(mean, -1, 0), np.moveaxis(squares, -1, 0), distinct)

    def zeros(self, groups: int) -> "Moments":
        """Moments of the same kind for groups that hold no sample yet."""
        shape = groups, *self.mean.shape[1:]
        squares = None if self.squares is None else np.zeros(shape)
        return Moments(np.zeros(shape), squares, None if self.distinct is None else np.full_like(self.distinct, np.inf))

    def absorb(self, groups: slice, held: int, other: "Moments", added: int) -> None:
        """Merge `added` samples a group into `groups`, which hold `held` each, in place."""
        share, gap = added / (held + added), other.mean - self.mean[groups]
        self.mean[groups] += share * gap
        if self.squares is not None and other.squares is not None:
            self.squares[groups] += other.squares + (held * share) * gap * gap
        self.distinct = union(self.distinct, other.distinct)
