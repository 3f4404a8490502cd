"""Means and sums of squared deviations that merge without cancellation (Chan, Golub and LeVeque)."""

from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.qmc.distinct import distinct_values, union

# An accelerated run also keeps plain means of its points' weights and products. The keys are part of its checkpoints.
WEIGHT, PRODUCTS = "points:weight", "points:products"
PARAMETERS = "points:parameters"


@dataclass
class Moments:
    """For each of several groups of samples, along the first axis: the mean and Σ weight (value − mean)², if kept.

    `distinct` holds the values of all groups together, if they are watched and few. An integrand may hand over the
    samples' own `values` too, along a last axis; sums never keep those.
    """

    mean: Floats
    squares: Floats | None = None
    distinct: Floats | None = None
    values: Floats | None = None

    @classmethod
    def of(cls, values: Floats, groups: int, weights: Floats | None, watches_values: bool = True) -> "Moments":
        """The moments of `groups` equal runs of the last axis, which may have weights."""
        runs = values.reshape(*values.shape[:-1], groups, -1)
        if weights is None:
            mean = runs.mean(axis=-1)
            deviations = runs - mean[..., None]
            squares = np.einsum("...k,...k->...", deviations, deviations)
        else:
            weights = weights.reshape(groups, -1)
            deviations = runs - runs[..., :1]  # so that the mean of a constant is exact
            gap = np.einsum("...gk,gk->...g", deviations, weights) / weights.sum(axis=1)
            mean = runs[..., 0] + gap
            deviations -= gap[..., None]
            squares = np.einsum("...gk,...gk,gk->...g", deviations, deviations, weights)
        distinct = distinct_values(values) if watches_values else None
        return cls(np.moveaxis(mean, -1, 0), np.moveaxis(squares, -1, 0), distinct)

    def zeros(self, groups: int) -> "Moments":
        """Moments of the same kind for groups that hold no sample yet."""
        shape = groups, *self.mean.shape[1:]
        squares = None if self.squares is None else np.zeros(shape)
        return Moments(np.zeros(shape), squares, None if self.distinct is None else np.full_like(self.distinct, np.inf))

    def absorb(self, groups: slice, held: Floats, other: "Moments", added: Floats) -> None:
        """Merge `other` into `groups`, in place. `held` and `added` are each group's weight in the two."""
        held, added = (by_group(weight, self.mean) for weight in (held, added))
        share, gap = added / (held + added), other.mean - self.mean[groups]
        self.mean[groups] += share * gap
        if self.squares is not None and other.squares is not None:
            self.squares[groups] += other.squares + (held * share) * gap * gap
        self.distinct = union(self.distinct, other.distinct)


def by_group(numbers: Floats, like: Floats) -> Floats:
    """One number a group, shaped to multiply an array whose first axis is the groups."""
    return numbers.reshape(-1, *[1] * (like.ndim - 1))
