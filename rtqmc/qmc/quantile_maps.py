"""Quantiles of many values at once, such as one in each cell, from plain sums.

A pilot places a few *knots* around each value's quantile. The run sums how often the value is at or below each knot,
which gives its distribution function there. The quantile is interpolated between two knots.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.qmc.moments import error_floor
from rtqmc.qmc.running_sums import scatter
from rtqmc.qmc.sampling import student_factor

PILOT_SAMPLES = 128
# In normal scores, from the pilot's quantile. The outer ones serve where the pilot is far off, as a posterior's can be.
_OFFSETS = np.array([-4, -2, -1, -0.55, -0.3, -0.1, 0.1, 0.3, 0.55, 1, 2, 4])
KNOTS = len(_OFFSETS)
_TAIL, _LAST = 1.0, 2.4  # the scores between which a pilot shows the slope of a tail
_ROUNDING = 1e-10  # of the largest value
# Where the slope changes by the factor eᵇ from one step to the next, a smooth curve is within b / 8 of a step from its
# chord. This share also covers a gap in the values.
_OF_A_BEND = 1 / 3
_FEWEST_BEYOND = 256  # samples beyond a quantile. With fewer, a bend may be only noise


class QuantileMap(NamedTuple):
    """Each place's quantile, the ends of its 95% interval, and the error that is surely from `interpolation`."""

    values: Floats
    low: Floats
    high: Floats
    interpolation: Floats
    is_outside: Bools  # of the knots, so that the value is only the nearest of them


def knots_for(level: float, pilot: Floats) -> Floats:
    """Rising knots (knots, places), from the values (places, samples) of a pilot."""
    scores = ndtri(level) + _OFFSETS
    inner = scores.clip(-_LAST, _LAST)
    lowest, low, high, highest, *knots = np.quantile(pilot, ndtr([-_LAST, -_TAIL, _TAIL, _LAST, *inner]), axis=1)
    slopes = np.where(scores[:, None] < 0, low - lowest, highest - high) / (_LAST - _TAIL)
    # They stay apart where the pilot's values are all the same.
    apart = _ROUNDING * (np.abs(pilot).max() or 1.0) * np.sinh(2 * _OFFSETS)
    return np.array(knots) + slopes * np.sinh(scores - inner)[:, None] + apart[:, None]


def quantile_map(level: float, knots: Floats, replicates: Floats, grain: float) -> QuantileMap:
    """From each shift's estimate of the distribution function at the knots, and the probability of one sample.

    It draws straight lines on normal probability paper. The interval is Woodruff's, widened by how much those bend.
    """
    middle = len(knots) // 2
    centres = (knots[middle - 1] + knots[middle]) / 2
    if len(replicates) == 1:  # nothing is random
        return QuantileMap(centres, centres, centres, np.zeros_like(centres), np.zeros(len(centres), dtype=bool))
    chances, places, edge = replicates.mean(axis=0), np.arange(knots.shape[1]), min(grain, 0.5) / 2
    scores, widths = ndtri(chances.clip(edge, 1 - edge)), np.diff(knots, axis=0)
    rises = np.maximum(np.diff(scores, axis=0), 1e-12)
    bends = np.pad(np.abs(np.diff(np.log(widths / rises), axis=0)), ((1, 1), (0, 0)), constant_values=np.inf)
    # With no sample beyond a knot, nothing shows where the values end between it and the next.
    is_last = (chances[:-1] < 1e-12) | (chances[1:] > 1 - 1e-12)
    slacks = widths * np.where(is_last, 1.0, np.minimum(_OF_A_BEND * np.maximum(bends[:-1], bends[1:]), 1.0))

    def inverse(wanted: Floats | float, side: int) -> tuple[Floats, tuple[Ints, Ints]]:
        """Where the chance is reached, moved to one side by the slack but never past a knot; and the knot before."""
        at = (chances[1:-1] < wanted).sum(axis=0), places
        share = np.clip((ndtri(np.clip(wanted, edge, 1 - edge)) - scores[at]) / rises[at], 0, 1)
        return knots[at] + np.clip(share * widths[at] + side * slacks[at], 0, widths[at]), at

    (values, at), variances = inverse(level, 0), scatter(replicates)
    variance = np.maximum(variances[:-1][at], variances[1:][at])
    reach = student_factor(len(replicates)) * np.hypot(np.sqrt(variance), error_floor(grain, 1))
    low = np.where(chances[0] < level - reach, inverse(level - reach, -1)[0], -np.inf)
    high = np.where(chances[-1] >= level + reach, inverse(level + reach, 1)[0], np.inf)
    is_lasting = min(level, 1 - level) > _FEWEST_BEYOND * grain
    interpolation = is_lasting * (inverse(level, 1)[0] - inverse(level, -1)[0]) / 2
    is_zero = (centres == 0) & (chances[middle] - chances[middle - 1] > 1 - 1e-12)  # as before a well starts
    values, low, high, interpolation = np.where(is_zero, 0.0, [values, low, high, interpolation])
    return QuantileMap(values, low, high, interpolation, (chances[0] >= level) | (chances[-1] < level))
