"""From the changes that refinement makes to the error that is left, for means, fields and quantiles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.schemes import Scheme

_LEAST_FACTOR = 2**0.5  # as at the tip of a slit, or where boundary conditions meet
_ORDER_ACCURACY = 0.25  # the largest standard error of an order that is shown

# An error is 1.33 times the change under one refinement at second order, 2 times at first, and about 3 times on a
# rough field. This is within a factor of 2 of all. For a field, the changes to come are nearly orthogonal.
_UNKNOWN_ORDER, _OF_A_FIELD = 1.75, 1.35
_STALLED_FACTOR = 1.2
_FACTORS = 1.45, 16.0  # of the changes to come. A slower one is mostly that of a mesh that has yet to resolve a field


@dataclass(frozen=True)
class Change:
    """The difference between two runs on the same points: `gaps` has each shift's, along a first axis."""

    gaps: Floats

    @classmethod
    def above(cls, rounding: float, gaps: Floats) -> "Change":
        """The change, or none at all if every shift's is within `rounding`."""
        is_rounding = np.linalg.norm(gaps.reshape(len(gaps), -1), axis=1).max() <= rounding
        return cls(np.zeros_like(gaps) if is_rounding else gaps)

    @property
    def mean(self) -> Floats:
        """Over the shifts."""
        return self.gaps.mean(axis=0)

    @property
    def size(self) -> float:
        """The norm of the mean."""
        return float(np.linalg.norm(self.mean))

    @property
    def error(self) -> float:
        """The root-mean-square error of the mean."""
        return math.sqrt(self.gaps.var(axis=0, ddof=min(1, len(self.gaps) - 1)).sum() / len(self.gaps))

    def relative_sizes(self) -> Floats:
        """Each shift's gap along the mean, over the mean's size."""
        return self.gaps.reshape(len(self.gaps), -1) @ np.ravel(self.mean) / self.size**2


def remainder(changes: Sequence[float], fastest: float) -> float:
    """The sum of all changes to come, if they go on falling as the last two did, by `fastest` at most.

    With one change there is nothing to observe, and halving is assumed.
    """
    if len(changes) < 2:
        return changes[-1]
    if changes[-1] * fastest <= changes[-2]:  # the last change may be small by chance, as when it changes sign
        return changes[-2] / fastest / (fastest - 1)
    return changes[-1] / (max(changes[-2] / changes[-1], _LEAST_FACTOR) - 1)


def mesh_bias(changes: Sequence[float], scheme: Scheme, is_field: bool) -> float:
    """The error on the finest mesh."""
    return remainder(changes, 2.0 ** _highest_order(scheme, is_field))


def observed_order(before: Change, after: Change, scheme: Scheme, is_field: bool) -> float | None:
    """The order in h that two successive changes show. None if they are noise, or do not fall as errors do."""
    if not (before.size and after.size) or (not is_field and np.vdot(before.mean, after.mean) <= 0):
        return None
    if Change(before.relative_sizes() - after.relative_sizes()).error / math.log(2) > _ORDER_ACCURACY:
        return None
    order = math.log2(before.size / after.size)
    return order if 0 < order <= _highest_order(scheme, False) + 1 else None


def _highest_order(scheme: Scheme, is_field: bool) -> int:
    """No output converges faster than twice the order of the flux."""
    return max(scheme.head_order, scheme.flux_order) if is_field else 2 * scheme.flux_order


class Size(NamedTuple):
    """An error's `value`, and the standard error of that."""

    value: float
    noise: float

    def above(self, rounding: float) -> "Size":
        """The same, or 0 if it is only rounding."""
        return Size(0.0, 0.0) if self.value + self.noise <= rounding else self


def sample_errors(values: Sequence[Floats], is_erratic: bool, rounding: float) -> Floats | None:
    """Each sample's error (components, n); or None, if the changes do not fall.

    `values` are the output's own, and then its recovered ones on the mesh and on one or two refinements. An output
    `is_erratic` if its error depends on where a point happens to lie in its cell, so that it shows no order.
    """
    own, *recovered = values
    changes = -np.diff(recovered, axis=0)
    factor = _UNKNOWN_ORDER
    if len(changes) > 1 and not is_erratic:
        first, second = (_pair_means(change) for change in changes)
        size, noise = np.linalg.norm(second.mean(axis=1)), np.sqrt(second.var(axis=1).sum() / second.shape[1])
        if size > max(3 * noise, rounding):
            convergence = first.mean(axis=1) @ second.mean(axis=1) / size**2
            if 0 <= convergence < _STALLED_FACTOR:
                return None
            factor = 1 / (1 - 1 / np.clip(convergence, *_FACTORS)) if convergence > 0 else _UNKNOWN_ORDER
    return own - recovered[-1] + (factor - 1) * changes[-1]


def mean_error(values: Floats, errors: Floats, known_mean: Floats) -> Size:
    """The errors' mean. It is corrected by how far the few `values` miss the run's own mean (regression)."""
    x, e = _pair_means(values) - known_mean[:, None], _pair_means(errors)

    def estimate(is_kept: Floats) -> Floats:
        shares = is_kept / is_kept.sum(axis=1, keepdims=True)
        mean_x, mean_e, squares, products = (part @ shares.T for part in (x, e, x * x, x * e))
        spread = squares - mean_x**2
        # Pairs may cancel all of the spread, and then the miss says nothing.
        is_usable = spread > np.maximum(mean_x**2 / 4, 1e-20 * known_mean[:, None] ** 2)
        return mean_e - (products - mean_x * mean_e) / np.where(is_usable, spread, np.inf) * mean_x

    return _jackknifed(estimate, x.shape[1])


def quantile_error(values: Floats, errors: Floats, quantile: float) -> Size:
    """How far a quantile moves, if the errors shift and stretch the distribution: of the logarithm, if it has one."""
    both = np.array([values, values - errors])
    sign = np.sign(quantile)
    has_logarithm = bool((sign * both > 0).all())
    both, place = (np.log(sign * both), np.log(sign * quantile)) if has_logarithm else (both, quantile)
    both, place = both - both[0].mean(), place - both[0].mean()

    def estimate(is_kept: Floats) -> Floats:
        shares = is_kept / is_kept.sum(axis=1, keepdims=True)
        means, squares = (_pair_means(part) @ shares.T for part in (both, both**2))
        spreads = np.sqrt(np.maximum(squares - means**2, 0.0))
        stretch = np.divide(spreads[1], spreads[0], out=np.ones(len(shares)), where=spreads[0] > 0)
        move = means[1] - means[0] + (stretch - 1) * (place - means[0])
        return (quantile * np.expm1(move) if has_logarithm else move)[None]

    return _jackknifed(estimate, max(1, len(values) // 2))


def field_error(total: Floats, squares: float, count: int) -> Size:
    """From the sum of `count` changes of a field, and of their squared norms. Their noise is taken out of the norm."""
    square = float(np.sum(total**2)) / count**2
    noise = max(squares / count - square, 0.0) / max(count - 1, 1)
    # Noise that is spread over many cells moves a norm far less than its own size.
    return Size(_OF_A_FIELD * max(square - noise, 0.0) ** 0.5, _OF_A_FIELD * noise**0.5 / 2)


def _pair_means(values: Floats) -> Floats:
    return values.reshape(len(values), -1, min(2, values.shape[1])).mean(axis=2)


def _jackknifed(estimate: Callable[[Floats], Floats], count: int) -> Size:
    """`estimate` takes rows that say which pairs to use, and gives a column for each."""
    value = float(np.linalg.norm(estimate(np.ones((1, count)))))
    if count == 1:
        return Size(value, 0.0)
    return Size(value, float(np.sqrt((count - 1) * estimate(1 - np.eye(count)).var(axis=1).sum())))
