"""95% intervals for what is not a plain mean: probabilities, quantiles and ratios."""

from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.qmc.moments import error_floor
from rtqmc.qmc.quantiles import Event, QuantileSketch
from rtqmc.qmc.running_sums import Statistics, scatter
from rtqmc.qmc.sampling import student_factor
from rtqmc.results.distribution import Probability, Quantile

_MISSED_ON_ONE_SIDE = 0.025


def probability_interval(replicates: Floats, grain: float) -> tuple[Any, Any, Any]:
    """The estimate and the two ends, from the shifts' estimates and the probability that one sample carries.

    This is Wilson's interval, at the number of independent samples that would scatter as much. It leans away from 0
    and 1, as the error of a small count does. The floor for a count comes on top, and bounds an unseen event.
    """
    value, factor = np.clip(replicates.mean(axis=0), 0, 1), student_factor(len(replicates))
    if len(replicates) == 1:  # nothing is random
        return value, value, value
    spread = value * (1 - value)
    lean = factor**2 * scatter(replicates) / np.where(spread > 0, spread, np.inf)
    centre, reach = (value + lean / 2) / (1 + lean), np.sqrt(lean * spread + lean**2 / 4) / (1 + lean)
    down, up = (np.hypot(end - value, factor * error_floor(grain, 1)) for end in (centre - reach, centre + reach))
    # An unbiased estimate is seldom 40 times too large (Markov), so what has been seen is not impossible.
    most = 1 - _MISSED_ON_ONE_SIDE
    return value, value - np.minimum(down, most * value), value + np.minimum(up, most * (1 - value))


def probability_of(event: Event, replicates: Floats, grain: float) -> Probability:
    """Return the probability of one event, or that at each time, with the interval of `probability_interval`."""
    found = probability_interval(replicates, grain)
    value, low, high = found if replicates.ndim > 1 else map(float, found)
    return Probability(*event, value, (low, high))


def probability_in(sketch: QuantileSketch, event: Event) -> Probability:
    """Read the probability of an event from a sketch, whose questions must include that threshold."""
    place = int(np.searchsorted(sketch.low, event.threshold))
    return probability_of(event, sketch.replicates(event.holds(sketch.low)), sketch.grain(place))


def quantile_in(sketch: QuantileSketch, level: float) -> Quantile:
    """Read a quantile from a sketch.

    Its interval is Woodruff's: it holds the values at which the distribution function cannot be told from `level`.
    """
    place, groups = int(sketch.bin_at(level)), sketch.weights.shape[1]
    value = float(sketch.values_at(np.array([level]))[0])
    if groups == 1:  # nothing is random
        return Quantile(level, value, (value, value))
    variance = max(scatter(sketch.replicates(slice(stop))) for stop in (place, place + 1))
    reach = student_factor(groups) * float(np.hypot(np.sqrt(variance), error_floor(sketch.grain(place), 1)))
    low = float(sketch.low[sketch.bin_at(level - reach)]) if level > reach else -np.inf
    high = float(sketch.high[sketch.bin_at(level + reach)]) if level + reach < 1 else np.inf
    return Quantile(level, value, (low, high))


def ratio(above: Statistics, below: Statistics) -> tuple[Floats, Floats]:
    """Each shift's estimate of the ratio of two means, to first order; and the ratio's squared error."""
    value = above.mean / below.mean
    tops, bottoms = np.asarray(above.replicates), np.asarray(below.replicates)
    replicates = value + ((tops.T - np.multiply.outer(value, bottoms)) / below.mean).T
    # What their own errors have beyond the shifts' scatter, such as a count's floor, does not cancel.
    hidden_above = np.maximum(np.asarray(above.squared_errors) - scatter(tops), 0)
    hidden_below = np.maximum(np.asarray(below.squared_errors) - scatter(bottoms), 0)
    return replicates, scatter(replicates) + (hidden_above + value**2 * hidden_below) / below.mean**2
