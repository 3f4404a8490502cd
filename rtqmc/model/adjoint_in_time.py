"""Derivatives of readings in time by all the parameters, from one pass back through time.

Both methods in time are chains of steady solves, and the storage's heads in each are a fixed combination of the heads
that earlier ones found. So the solves are visited in reverse. Each has an `Adjoint`, whose loads are the readings'
partial derivatives and the weights that later solves put on its heads. The adjoint's flows into storage are then the
weights on the heads that this solve was given. The result is the exact gradient of what was computed.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.loads import Loads
from rtqmc.fields.inputs import InputValues
from rtqmc.model.adjoint import Adjoint, Differentiable, Partials, Slopes
from rtqmc.solvers.batch import Batch
from rtqmc.solvers.transient.expansion import Expansion
from rtqmc.solvers.transient.history import EXTREMES, History, Reading
from rtqmc.solvers.transient.linear import Cause, LinearHistory, Link, Moments


def is_differentiable(measure: object) -> bool:
    """Whether a bound output has an adjoint, in a steady problem or in time."""
    return isinstance(measure.measure if isinstance(measure, Reading) else measure, Differentiable)


def slopes_in_time(adjoint: Adjoint, history: History, weights: Mapping[Reading, Floats]) -> Slopes:
    """Those of a weighted sum of readings that were read together. Weights have their shape, with B or 1 last."""
    return _ThroughLinks(adjoint, cast(LinearHistory, history))(weights)


class _Backwards:
    """A pass back through a `history`, which adds to its `slopes`."""

    def __init__(self, adjoint: Adjoint, history: History) -> None:
        self.adjoint, self.discretization, self.coefficients = adjoint, history.discretization, history.coefficients
        self.slopes, self.shared = Slopes.zero(self.discretization.problem, len(history.y)), dict[object, Any]()

    def changes(
        self, batch: Batch, loads_of: Callable[[InputValues], Loads], rate: float, time: float = 0.0
    ) -> Mapping[str, Floats]:
        """The changes by the random inputs of a solve with these loads, and with this rate of the storage."""

        def given(y: Floats) -> tuple[Loads, Floats]:
            coefficients = self.discretization.with_storage(replace(self.coefficients, y=y), rate, time)
            return loads_of(self.discretization.problem.random.at(y)), coefficients.conductances

        return self.adjoint.changes_by_input(batch, given)

    def through(self, partials: Partials, changes: Mapping[str, Floats]) -> Floats:
        """Go back through one solve, and return the weights on the heads that its storage was given."""
        solution = self.adjoint.add(partials, changes, self.shared, self.slopes)
        return solution.exchange_flows[self.discretization.exchanges.of_storage]


def _on_moments(reading: Reading, weights: Floats, shares: Floats, series: Callable[[], Any]) -> Floats:
    """Weights on a reading, as weights on the `series` of values that it is made of. A mean gives those `shares`."""
    if reading.over is None:
        return weights
    if reading.over not in EXTREMES:
        return np.multiply.outer(shares, weights)
    values = np.asarray(series())
    places = values.argmax(axis=0) if reading.over == "max" else values.argmin(axis=0)
    return np.equal.outer(np.arange(len(values)), places) * weights


def _add(reading: Reading, weights: Floats, partials: Partials) -> None:
    if weights.any():
        cast(Differentiable, reading.measure).transposed(weights, partials)


class _ThroughLinks(_Backwards):
    """For a linear problem."""

    def __init__(self, adjoint: Adjoint, history: LinearHistory) -> None:
        super().__init__(adjoint, history)
        self.history = history

    def __call__(self, weights: Mapping[Reading, Floats]) -> Slopes:
        history, readings = self.history, list(weights)
        expansion, moments = history.flow.expansion(readings)
        factors = history.factors(expansion)
        # A flow that is 0 in these samples may still have a derivative, so no chain is cut short.
        chains = {cause: list(history.links(cause, expansion, factors, True)) for cause in history.causes(readings)}
        on_values: dict[Cause, dict[Reading, Floats]] = {cause: {} for cause in chains}
        on_heads = {cause: np.zeros((len(links), 1, 1)) for cause, links in chains.items()}
        for reading, own in zip(readings, moments, strict=True):
            on_moments = _on_moments(reading, weights[reading], own.shares, partial(self._series, reading, own))
            shares = {cause: history.weights(cause, expansion, own) for cause in chains if cause.serves(reading.wells)}
            is_solved = on_moments.reshape(len(on_moments), -1).any(axis=1)  # by a solve of its own
            if reading.is_linear:
                is_solved &= (own.times == 0) & (history.time.initial is not None)
                parts = []
                for cause, matrix in shares.items():
                    on_values[cause][reading] = np.tensordot(matrix.T, on_moments, 1)
            else:
                parts = [(matrix, np.array([link.heads for link in chains[cause]])) for cause, matrix in shares.items()]
            for row, time in zip(np.flatnonzero(is_solved), own.times[is_solved], strict=True):
                batch = history.at(time, row, reading.wells, parts, factors[0])
                _add(reading, on_moments[row], partials := Partials(batch))
                rate = expansion.rates[0] if time else history.rate_at_start
                found = self.through(
                    partials, self.changes(batch, partial(history.loads_at, time, reading.wells), rate)
                )
                for cause, matrix in shares.items() if time else ():
                    on_heads[cause] = on_heads[cause] + np.multiply.outer(matrix[row], found)
        for cause, links in chains.items():
            self._chain(cause, expansion, links, on_values[cause], on_heads[cause])
        return self.slopes

    def _series(self, reading: Reading, moments: Moments) -> Floats:
        return replace(reading, times=tuple(moments.times), over=None)(self.history)

    def _chain(
        self,
        cause: Cause,
        expansion: Expansion,
        links: list[Link],
        on_values: Mapping[Reading, Floats],
        on_heads: Floats,
    ) -> None:
        """Chebyshev's recurrence in reverse, for weights on each link's values and `heads`. It uses up the links."""

        def last_link(on_stored: Floats) -> Partials:
            partials = Partials(links.pop().batch)
            partials.add("stored", on_stored)
            for reading, weights in on_values.items():
                _add(reading, weights[len(links)], partials)
            return partials

        table, on_change = self.discretization.load_table, np.zeros((self.discretization.storage.count, 1))
        for rate in expansion.rates[::-1] if cause.signal is not None else ():
            changes, ratio = self.changes(links[-1].batch, lambda _: table.nothing, rate), rate / expansion.rates[0]
            on_next = on_later = np.zeros_like(on_change)
            for place in reversed(range(expansion.length)):
                on_following, own = (2 if place else 1) * on_next, on_heads[len(links) - 1]
                found = self.through(last_link(2 * on_following + (1 - ratio) * own), changes)
                on_later, on_next = on_next, found + ratio * own - on_following - on_later
            on_change = on_change + on_next
        if cause.signal is None:
            partials, rate = last_link(on_change + on_heads[0]), 0.0
        else:
            partials, rate = last_link(on_change), expansion.rates[0]
            partials.add("exchange_heads", table.with_stored(table.nothing, on_heads[0] - on_change).exchange_heads)
        self.through(partials, self.changes(partials.batch, partial(self.history.loads_of, cause), rate))
