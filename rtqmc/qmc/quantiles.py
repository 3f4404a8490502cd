"""The quantiles and probabilities that are asked of an output, and the quantile sketch that they are read from."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.checks import finite_number
from rtqmc.base.errors import InputError
from rtqmc.results.distribution import Distribution, Extreme

# --- What is asked of a quantity besides its mean.

KEYS = ("quantiles", "above", "below")
_ROUNDING = 1e-11  # of a threshold; the solvers give no more digits


class Event(NamedTuple):
    """That a value is strictly on one `side` of a `threshold`: "above" or "below".

    A value within rounding of the threshold is equal to it, and so on neither side.
    """

    side: str
    threshold: float

    @property
    def edge(self) -> float:
        """The value beyond which it holds."""
        return self.threshold + (1 if self.side == "above" else -1) * _ROUNDING * abs(self.threshold)

    def margin(self, values: Floats) -> Floats:
        """How far the values are into the event; negative outside it."""
        return values - self.edge if self.side == "above" else self.edge - values

    def holds(self, values: Floats) -> Bools:
        """Where it happens."""
        return self.margin(values) > 0


@dataclass(frozen=True)
class Questions:
    """The levels of `quantiles`, and the thresholds that the quantity may be `above` or `below`."""

    quantiles: tuple[float, ...] = ()
    above: tuple[float, ...] = ()
    below: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        vars(self).update({key: _numbers(key, getattr(self, key)) for key in KEYS})
        for level in self.quantiles:
            if not 0 < level < 1:
                remedy = f"{level / 100:g} for {level:g}%" if 1 < level < 100 else "[0.05, 0.95]"
                raise InputError(f"quantiles holds {level:g}. Give levels strictly between 0 and 1, such as {remedy}.")

    def __bool__(self) -> bool:
        return bool(self.quantiles or self.events)

    @property
    def events(self) -> list[Event]:
        """The events of being `above` each threshold, and then those of being `below`."""
        return [Event(side, threshold) for side in ("above", "below") for threshold in getattr(self, side)]

    def describe(self) -> dict[str, Any]:
        """The keys that are given, as a study file gives them."""
        return {key: list(values) for key, values in asdict(self).items() if values}


def _numbers(key: str, given: Any) -> tuple[float, ...]:
    """Check one number or a list of them, and return a tuple."""
    if given is None:
        return ()
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, list | tuple | range):
        return tuple(finite_number(f"an entry of {key}", entry) for entry in given)
    return (finite_number(key, given),)


# --- The quantile sketch.
#
# The samples lie in disjoint bins, each with its least and greatest value and each shift's weight in it. A new value
# joins the bin that spans it, or starts one of its own. So the distribution function is exact at the ends of every bin.
# When the bins grow many, neighbours merge, but never across a threshold or near a quantile that is asked for. There
# the samples stay apart, and their number grows only as the square root of all.

_MOST_GROUPS = 32  # more shifts than this share columns, in turn
_SPARE_BINS = 2048
_BINS_IN_THE_BULK, _BINS_A_TAIL_FOLD = 200, 8  # the second for each factor e in a tail's probability
_KEPT_DEVIATIONS, _KEPT_SAMPLES = 7.0, 32  # on each side of a quantile's rank
_NEIGHBOURS = 8
_HISTOGRAM_BARS, _HIDDEN_TAIL = 40, 0.002
_CURVE_LEVELS = np.concatenate([[0.001, 0.002, 0.005], np.arange(1, 100) / 100, [0.995, 0.998, 0.999]])
ARRAYS = ("low", "high", "counts", "weights", "extremes")


class QuantileSketch:
    """The distribution of one scalar output, in bounded memory.

    `low`, `high` and `counts` have a row for each bin. `weights` also has a column for each group of shifts.
    """

    def __init__(self, questions: Questions, shifts: int) -> None:
        self.questions = questions
        self.low, self.high, self.counts = np.zeros(0), np.zeros(0), np.zeros(0)
        self.weights = np.zeros((0, min(shifts, _MOST_GROUPS) if questions else 1))
        self.extremes = np.array([[0, np.inf], [0, -np.inf]])  # the number and value of two finite samples

    @classmethod
    def of(cls, questions: Questions, arrays: Mapping[str, Any]) -> "QuantileSketch":
        """Restore a sketch from its `ARRAYS`."""
        sketch = cls(questions, 1)
        vars(sketch).update({name: arrays[name] for name in ARRAYS})
        return sketch

    def add(self, values: Floats, weights: Floats, shifts: Ints, numbers: Ints) -> None:
        """Take in samples, which have these shifts and numbers. A value may be +∞."""
        new = np.unique(values[values > np.append(self.high, -np.inf)[self._bins_of(values)]])
        places = np.searchsorted(self.low, new)
        self.low, self.high = (np.insert(ends, places, new) for ends in (self.low, self.high))
        self.counts = np.insert(self.counts, places, 0.0)
        self.weights = np.insert(self.weights, places, 0.0, axis=0)
        bins = self._bins_of(values)
        np.add.at(self.counts, bins, 1.0)
        np.add.at(self.weights, (bins, shifts % self.weights.shape[1]), weights)

        finite = np.where(values < np.inf, values, -np.inf)
        if values.min() < self.extremes[0, 1]:
            self.extremes[0] = numbers[values.argmin()], values.min()
        if finite.max() > self.extremes[1, 1]:
            self.extremes[1] = numbers[finite.argmax()], finite.max()
        if len(self.low) > _SPARE_BINS:
            self._merge()

    def _bins_of(self, values: Floats) -> Ints:
        """The last bin that starts at or below each value, or -1."""
        return np.searchsorted(self.low, values, "right") - 1

    def _merge(self) -> None:
        after, total = np.cumsum(self.counts), self.counts.sum()
        before, is_kept = after - self.counts, np.zeros(len(after), dtype=bool)
        for level in self.questions.quantiles:
            rank = after[self.bin_at(level)] - self.counts[self.bin_at(level)] / 2
            reach = _KEPT_DEVIATIONS * np.sqrt(rank * (1 - rank / total)) + _KEPT_SAMPLES
            is_kept |= (after > rank - reach) & (before < rank + reach)
        if np.count_nonzero(~is_kept) <= _SPARE_BINS:
            return
        middles = (before + after) / (2 * total)
        scale = np.floor(_BINS_IN_THE_BULK * middles + _BINS_A_TAIL_FOLD * np.log(middles / (1 - middles)))
        cuts = np.sort([*(event.edge for event in self.questions.events), np.inf])
        sides = np.searchsorted(cuts, self.low, "left") + np.searchsorted(cuts, self.low, "right")
        is_apart = (np.diff(scale) != 0) | (np.diff(sides) != 0) | is_kept[1:] | is_kept[:-1]
        starts = np.flatnonzero(np.append(True, is_apart))
        self.low, self.high = self.low[starts], np.maximum.reduceat(self.high, starts)
        self.counts, self.weights = (np.add.reduceat(sums, starts) for sums in (self.counts, self.weights))

    @property
    def cumulative(self) -> Floats:
        """The probability up to the end of each bin."""
        sums = np.cumsum(self.weights.sum(axis=1))
        return sums / sums[-1]

    def bin_at(self, level: Any) -> Any:
        """The first bin at whose end the probability reaches `level`."""
        return np.searchsorted(self.cumulative, np.multiply(level, 1 - 1e-12))

    def values_at(self, levels: Floats) -> Floats:
        """The quantiles. Within a merged bin the samples are taken to lie evenly."""
        bins, cumulative = self.bin_at(levels), np.append(0.0, self.cumulative)
        shares = np.clip((levels - cumulative[bins]) / (cumulative[bins + 1] - cumulative[bins]), 0, 1)
        widths = np.subtract(self.high, self.low, out=np.zeros_like(self.low), where=self.low < np.inf)
        return self.low[bins] + shares * widths[bins]

    def replicates(self, bins: Any) -> Floats:
        """Each group's estimate of the probability of some bins: what it adds, to first order, to the pooled one."""
        totals, parts = self.weights.sum(axis=0), self.weights[bins].sum(axis=0)
        pooled = parts.sum() / totals.sum()
        return pooled + (parts - pooled * totals) / totals.mean()

    def grain(self, place: int) -> float:
        """The probability that one sample carries near a bin; at least that of an average one."""
        near = slice(max(0, place - _NEIGHBOURS), place + _NEIGHBOURS)
        return float(
            max(self.weights[near].sum() / self.counts[near].sum() / self.weights.sum(), 1 / self.counts.sum())
        )

    def distribution(self) -> Distribution | None:
        """The histogram and the curve, or None if no value is finite."""
        if not (count := int(np.isfinite(self.low).sum())):
            return None
        cumulative = self.cumulative[:count]
        low, high = self.values_at(cumulative[-1] * np.array([_HIDDEN_TAIL, 1 - _HIDDEN_TAIL]))
        edges = np.linspace(low, high, _HISTOGRAM_BARS + 1 if low < high else 2)
        knots = np.column_stack([self.low[:count], self.high[:count]]).ravel()
        ends = np.nextafter(edges, np.append(np.full(len(edges) - 1, -np.inf), np.inf))  # a bar holds its lower edge
        reached = np.interp(ends, knots, np.repeat(np.append(0.0, cumulative), 2)[1:-1])
        lowest, highest = (Extreme(int(number), float(value)) for number, value in self.extremes)
        levels = _CURVE_LEVELS[cumulative[-1] > _CURVE_LEVELS]
        values = lowest.value, *self.values_at(levels).tolist(), highest.value
        bars = tuple(edges.tolist()), tuple(np.diff(reached).tolist())
        return Distribution(lowest, highest, *bars, values, (0.0, *levels.tolist(), float(cumulative[-1])))
