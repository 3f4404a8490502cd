"""A number or a vector at each of some times, with its quantiles and probabilities at each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import warn
from rtqmc.discrete.discretization import Discretization
from rtqmc.outputs.bound import Quantity
from rtqmc.outputs.knots import BoundWithKnots
from rtqmc.qmc.inquiry import Answers, is_met, is_settled
from rtqmc.qmc.intervals import probability_of, quantile_in
from rtqmc.qmc.quantile_maps import KNOTS, QuantileMap
from rtqmc.qmc.quantiles import Questions
from rtqmc.qmc.run import Goal, Outcome, Run
from rtqmc.qmc.running_sums import RunningSums
from rtqmc.qmc.sampling import Tolerance
from rtqmc.results.distribution import Probability, Quantile
from rtqmc.results.estimate import Estimate

if TYPE_CHECKING:
    from rtqmc.outputs.output import Output

# Keys of its sums, and so part of the checkpoint format: when each event holds, and the value at one time.
_EVENTS, _AT = "events:{name}", "time {index}:{name}"
_MOST_SKETCHES = 64  # each takes up to about 0.5 MB
_COPIES, _SECONDS_A_BYTE = 4, 2e-10  # for the cost model


class BoundSeries(BoundWithKnots):
    """The quantiles of a short series come from a sketch for each time, and those of a long one from knots.

    Its probabilities are plain sums. Nearly all are 0 at some times, so none is searched for as a rare event.
    """

    times: tuple[float, ...]

    def __init__(self, name: str, output: Output, discretization: Discretization) -> None:
        super().__init__(name, output, discretization)
        has_quantiles, self._events_key = bool(output.questions.quantiles), _EVENTS.format(name=name)
        self.needs_pilot = has_quantiles and len(self.times) > _MOST_SKETCHES
        sketches = len(self.times) if has_quantiles and not self.needs_pilot else 0
        self._sketch_keys = [_AT.format(index=index, name=name) for index in range(sketches)]
        counts = len(output.questions.events) + KNOTS * len(output.questions.quantiles) * self.needs_pilot
        self.memory = 8.0 * len(self.times) * (_COPIES + counts)
        self.seconds = _SECONDS_A_BYTE * self.memory

    @property
    def sketched(self) -> dict[str, Questions]:
        """The value at each time, if it is short and has quantiles."""
        return dict.fromkeys(self._sketch_keys, Questions(self.output.questions.quantiles))

    def quantities(self, batch: Any, with_counts: bool) -> dict[str, Quantity]:
        """The series, and what its questions need."""
        quantities = super().quantities(batch, with_counts)
        if not with_counts:
            return quantities
        values = quantities[self.key].values
        if events := self.output.questions.events:
            holds = np.array([event.holds(values) for event in events], dtype=float)
            quantities[self._events_key] = Quantity(holds, has_variance=False)
        for index, key in enumerate(self._sketch_keys):
            quantities[key] = Quantity(values[index], values[index])
        return quantities | ({} if self.knots is None else self._knot_quantities(values))

    def columns(self) -> dict[str, str | list[str]]:
        """One for each time."""
        return {self.key: [f"{self.name}(t={time:.10g})" for time in self.times]}

    def goals(self, tolerance: Tolerance, run: Run) -> list[Goal]:
        """The mean, and each quantile and probability, is one vector over the times."""
        own = partial(self._are_settled, tolerance, run)
        return [*super().goals(tolerance, run), own, *self._knot_goals(tolerance, run)]

    def _are_settled(self, tolerance: Tolerance, run: Run, sums: RunningSums) -> bool:
        levels, done = self.output.questions.quantiles, sums.points / run.source.most_points
        by_time = [[quantile_in(sums.sketches[key], level) for level in levels] for key in self._sketch_keys]
        chances = self._probabilities(sums.replicates, Outcome.of(run, {}).grain)
        return all(is_met(each, tolerance) for each in _over_times(by_time)) and all(
            is_settled(each, tolerance, done) for each in chances
        )

    def _answers(self, outcome: Outcome, tolerance: Tolerance | None) -> Answers:
        by_time = [outcome.answers[key].quantiles for key in self._sketch_keys]
        quantiles = *_over_times(by_time), *self._knot_quantiles(outcome, tolerance)
        return Answers(quantiles, self._probabilities(lambda key: outcome.statistics[key].replicates, outcome.grain))

    def _probabilities(self, replicates_of: Callable[[str], Any], grain: float) -> tuple[Probability, ...]:
        return tuple(
            probability_of(event, replicates_of(self._events_key)[:, index], grain)
            for index, event in enumerate(self.output.questions.events)
        )

    def _quantile(self, level: float, found: QuantileMap) -> Quantile:
        return Quantile(level, found.values, (found.low, found.high))

    def _norm(self, values: Floats) -> Floats:
        return values

    def _warn_about_knots(self, what: str, quantile: Quantile, found: QuantileMap, tolerance: Tolerance | None) -> None:
        remedy = f"An output with at most {_MOST_SKETCHES} times has no such limit."
        if found.is_outside.any():
            warn(
                f"at {found.is_outside.sum():,} times {what} lies beyond the range that its pilot foresaw, so its "
                f"value there is only the end of that range. {remedy}"
            )
        elif not is_met(quantile, tolerance) and self._is_at_best(found):
            warn(f"{what} is interpolated, so more points cannot bring it within the tolerance. {remedy}")

    def _sign(self, estimate: Estimate) -> tuple[float, str]:
        """That of the largest mean, if no event was ever seen."""
        if not estimate.probabilities or any(each.value.any() for each in estimate.probabilities):
            return 0.0, ""
        return float(np.sign(estimate.mean[np.argmax(np.abs(estimate.mean))])), "where its mean is largest"


def _over_times(by_time: Sequence[Sequence[Quantile]]) -> list[Quantile]:
    """One for each level, from those of each time."""
    joined = []
    for parts in zip(*by_time, strict=True):
        value, low, high = np.transpose([(part.value, *part.interval) for part in parts])
        joined.append(Quantile(parts[0].level, value, (low, high)))
    return joined
