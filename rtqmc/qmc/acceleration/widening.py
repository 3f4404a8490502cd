"""Which directions to sample with a larger variance, and by how much.

Antithetic points leave only a function's even part. Where that grows like a parabola along one direction, the few
outermost points decide a shift's error, and skew it. Widening cures both, but its weights add to all other errors.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.qmc.acceleration.probes import ROUNDING, Probes
from rtqmc.qmc.rules import fixed_samples

REACH = 1.5  # how far out the tails are probed, and then twice as far
_LEAST_GROWTH = 2.3  # of the even part between those two: a parabola has 4, |y| has 2, and a bounded function about 1
_RANDOM_PAIRS = 8
_MOST_CANDIDATES = 12

# If a few directions are all that matters, they are widened until the weighted integrand is smooth and periodic.
FULL_VARIANCE = 4.0
_MOST_SOLE_DIRECTIONS, _LEAST_SOLE_SHARE, _LEAST_SOLE_LEAD = 3, 3e-4, 25.0

# Otherwise they are widened just until the other errors, which are symmetric, outweigh theirs.
_LEAST_SHARE, _SHARE_POWER, _LEAST_LEAD = 0.12, 0.7, 1 / 3
_ADDED_VARIANCE = 0.5
_VARIANCE_STEP = 0.05  # so that studies that differ little get the same samples


def has_tails(near: Any, far: Any) -> Any:
    """Whether even parts of these sizes, at `REACH` and at twice that, grow enough for widening to help."""
    return far > _LEAST_GROWTH * near


class _Rest(NamedTuple):
    """For each output, the deviation of its even part with some directions held still, and whether it is a count."""

    deviations: Floats
    has_few_values: Bools


def widths(probes: Probes, axes: int) -> Floats:
    """The standard deviation to sample each direction with. Only the first `axes` are looked at."""
    columns, found = probes.columns, np.ones(len(probes.transform.places))

    def parts(points: Floats) -> list[Floats]:
        return [columns.norms(part)[:, columns.is_watched] for part in probes.parts(probes.points(points))]

    odd, even = parts(REACH * np.eye(axes))
    noise = ROUNDING * (columns.norms(probes.centre)[columns.is_watched] + odd.max(axis=0))
    totals = np.linalg.norm(even, axis=0)
    shares = np.where(totals > noise, even / totals, 0.0) ** 2  # of each axis in each output's curvature
    largest = shares.max(axis=1, initial=0.0)
    best = np.argsort(-largest, kind="stable")[: min(_MOST_CANDIDATES, np.sum(largest >= _LEAST_SOLE_SHARE))]
    if not len(best):
        return found
    shares = shares[best] * has_tails(even[best], parts(2 * REACH * np.eye(axes)[best])[1])
    parabolas = np.sqrt(2 * shares) * totals / REACH**2  # the deviation of each

    is_sole = shares.max(axis=1) >= _LEAST_SOLE_SHARE
    if 0 < is_sole.sum() <= _MOST_SOLE_DIRECTIONS:
        rest = _rest(probes, best[is_sole])
        lead = np.linalg.norm(parabolas[is_sole], axis=0)
        if (_LEAST_SOLE_LEAD * rest.deviations <= np.maximum(lead, noise)).all():
            found[best[is_sole]] = math.sqrt(FULL_VARIANCE)
            return found

    if not (is_large := shares.max(axis=1) >= _LEAST_SHARE).any():
        return found
    wide, rest = best[is_large], _rest(probes, best[is_large])
    # An output that neither depends on these directions nor has tails of its own could only lose by the weights.
    is_apart = ((odd + even)[wide].max(axis=0) < rest.deviations / 100) & ~shares.any(axis=0)
    if (is_apart & (rest.deviations > noise) & ~rest.has_few_values).any():
        return found
    is_led = np.linalg.norm(parabolas[is_large], axis=0) > _LEAST_LEAD * rest.deviations
    claims = shares[is_large][:, is_led].max(axis=1, initial=0.0)
    claims[claims < _LEAST_SHARE] = 0.0
    added = _ADDED_VARIANCE * (claims / max(1.0, claims.sum())) ** _SHARE_POWER
    found[wide] = np.sqrt(1 + np.round(added / _VARIANCE_STEP) * _VARIANCE_STEP)
    return found


def _rest(probes: Probes, directions: Ints) -> _Rest:
    columns, points = probes.columns, fixed_samples(_RANDOM_PAIRS, probes.workload.dimension, "normal")
    points[:, probes.transform.places[directions]] = 1.0  # not 0, so that their products with the others show
    even = probes.parts(points)[1]
    sizes = columns.norms(even - even.mean(axis=0))[:, columns.is_watched]
    counts = 1 + np.count_nonzero(np.diff(np.sort(sizes, axis=0), axis=0), axis=0)
    return _Rest(np.sqrt(np.mean(sizes**2, axis=0)), counts <= _RANDOM_PAIRS / 2)
