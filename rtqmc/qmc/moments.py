"""What is summed over the samples of a quantity: its mean, its squared deviations, and its distinct values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rtqmc.base.arrays import Bools, Floats

# --- Means and sums of squared deviations that merge without cancellation (Chan, Golub and LeVeque).

# A run with weights also keeps plain means of what belongs to its points, such as those weights. The keys are part of
# its checkpoints.
OF_POINTS = "points:"
WEIGHT, SQUARED_WEIGHT, PRODUCTS = "points:weight", "points:squared weight", "points:products"
PARAMETERS, FACTORIZATIONS, FAILURES = "points:parameters", "points:factorizations", "points:failures"
UNSOLVED = "points:unsolved"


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

    @classmethod
    def of_means(cls, values: Floats | Bools, groups: int, weights: Floats | None) -> "Moments":
        """The same with no squares, which for a large array take most of the time and half of the memory."""
        runs = values.reshape(*values.shape[:-1], groups, -1)
        weights = np.ones(runs.shape[-2:]) if weights is None else weights.reshape(groups, -1)
        return cls(np.einsum("...gk,gk->g...", runs, weights / weights.sum(axis=1, keepdims=True)))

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


# --- The distinct values of a quantity, for as long as they are few.
#
# A count of events is a whole number, so all shifts can give the same one by chance, and their scatter then says
# nothing of the error. Such a quantity gets a floor under its error, of the order of one sample's weight.

_MOST_VALUES = 64
_SAMPLES_A_VALUE = 4  # with fewer, a continuous quantity would count as having few values too
_KEPT_BITS = 40  # so that rounding errors do not make one value many
# When 16 shifts agree on a count, its mean can be 0.2 off at 95% confidence, which is an error of 1.5 samples'
# weights. Counts rise in twos where the integrand is even, since a lattice with the tent map is antithetic.
_FLOOR_IN_SAMPLES = 3.0


def distinct_values(values: Floats) -> Floats | None:
    """Each component's distinct values along the last axis, sorted, and padded with inf; None if all have many.

    The last axis has `_MOST_VALUES` + 1 places, so a component with many values fills it.
    """
    mantissas, exponents = np.frexp(values)
    ordered = np.sort(np.ldexp(np.rint(mantissas * 2.0**_KEPT_BITS), exponents - _KEPT_BITS), axis=-1)
    is_repeat = ordered[..., 1:] == ordered[..., :-1]
    if (values.shape[-1] - is_repeat.sum(axis=-1) > _MOST_VALUES + 1).all():
        return None
    ordered[..., 1:][is_repeat] = np.inf
    padding = np.full((*values.shape[:-1], _MOST_VALUES + 1), np.inf)
    distinct = np.sort(np.concatenate([ordered, padding], axis=-1), axis=-1)[..., : _MOST_VALUES + 1]
    return None if np.isfinite(distinct[..., -1]).all() else distinct


def union(first: Floats | None, second: Floats | None) -> Floats | None:
    """The distinct values of two sets of samples together."""
    return None if first is None or second is None else distinct_values(np.concatenate([first, second], axis=-1))


def is_constant(distinct: Floats | None) -> bool:
    """Whether every component has shown one value only."""
    return distinct is not None and bool(np.isinf(distinct[..., 1]).all())


def jumps(distinct: Floats | None, samples: int) -> Floats:
    """The range of each component that has few values, and 0 for the others."""
    if distinct is None:
        return np.zeros(())
    is_seen = np.isfinite(distinct)
    counts = is_seen.sum(axis=-1)
    has_few = counts <= max(2, min(_MOST_VALUES, samples / _SAMPLES_A_VALUE))
    ranges = np.where(has_few, np.where(is_seen, distinct, -np.inf).max(axis=-1) - distinct[..., 0], 0.0)
    # Among several thresholds, one that has not been crossed yet is taken to jump as the others do.
    return np.where(counts == 1, ranges.max(), ranges) if has_few.all() else ranges


def error_floor(jump: Any, samples: Any) -> Any:
    """The error that the shifts' scatter may hide, in the mean of a quantity that jumps by this much."""
    return _FLOOR_IN_SAMPLES * jump / samples


def unseen_error(distinct: Floats | None, samples: int) -> float:
    """The floor for each component of a user's function that may be the indicator of an unseen event; else 0."""
    # It looks like the indicator of events that have never happened, or never failed to.
    is_unseen = distinct is not None and is_constant(distinct) and np.isin(distinct[..., 0], (0, 1)).all()
    return error_floor(float(is_unseen), samples)
