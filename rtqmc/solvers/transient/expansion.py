"""The response of a linear problem at any time, as a sum of a few solves whose weights are the same in all samples.

In `M u′ + A u = g(t) b`, a mode that decays at the rate λ has the response `F(λ) = ∫ exp(−λ (t − s)) g(s) ds`. A solve
with `A + σ M` multiplies it by `1 / (λ + σ)`, and one whose load is `σ M` times an earlier solution by
`θ = σ / (λ + σ)`, which lies between 0 and 1. So with the Chebyshev polynomials T, a chain of such solves gives

    F(λ) ≈ (g(t) + Σ_j α_j θ T_j(2 θ − 1)) / (λ + σ).

The weights α are fitted by least squares over all λ from 0 to ∞. The error of that fit then bounds the solution's for
any mesh and any sample. A long span of times takes several σ, each with a factorization and a chain of its own.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.fields.schedule import Signal
from rtqmc.solvers.transient.history import lags

_DECADES_A_RATE = 3.2  # of time, for which one more factorization costs less than a longer chain
_FEWEST_SOLVES, _LONGEST_CHAIN, _MOST_RATES = 14, 32, 12
_SHIFT = 0.5  # the best σ, times the geometric mean of the times that it serves, over ln(1 / tolerance)
_MODES_A_DECADE = 40
_EMPHASIS = 1e3  # on the slowest mode
_CUTOFF = 1e-6  # of the fit's singular values, over the tolerance
_GROWTH = 1.4  # of a response, after which its fit gets new weights


class Expansion:
    """For `signals` at some moments: the means from `starts` to `stops`, or the values where those are equal.

    Each of the `rates` σ has a chain of this `length`. `weights` has a matrix (moments, 1 + solves) for each signal.
    Its `error` is the largest of any mode at any moment, over the largest size that the mode has had by then.
    """

    def __init__(self, signals: Sequence[Signal], starts: Floats, stops: Floats, tolerance: float) -> None:
        ages = np.concatenate([lags(stops, np.array(each.times[:cut])) for each in signals for cut in (1, None)])
        shortest, longest = (ages.min(), ages.max()) if len(ages) else (1.0, 1.0)
        decades = math.log10(longest / shortest)
        modes = np.logspace(-2.5, decades + 3, int(_MODES_A_DECADE * (decades + 5.5))) / longest
        self._modes = np.concatenate([[1e-10 / longest], modes, [1e4 / shortest]])
        responses = {signal: _Responses(signal, self._modes, starts, stops) for signal in signals}
        for self.rates, self.length in _candidates(longest, decades, tolerance):
            self.weights, self.error = dict[Signal, Floats](), 0.0
            for signal, response in responses.items():
                self.weights[signal], error = self._fit(response, tolerance)
                self.error = max(self.error, error)
            if self.error <= tolerance:
                return
        raise InputError(
            f"the times lie from {shortest:.3g} to {longest:.3g} after a change of the data, which is too wide a span "
            f"for the tolerance {tolerance:g}. Loosen time.tolerance, or leave the earliest out."
        )

    def _fit(self, response: "_Responses", tolerance: float) -> tuple[Floats, float]:
        """The weights, and their error. It stops at the first moments that miss the tolerance."""
        modes, first = self._modes, self._modes + self.rates[0]
        ratios = self.rates / (modes[:, None] + self.rates)
        basis = (ratios[..., None] * chebvander(2 * ratios - 1, self.length - 1)).reshape(len(modes), -1)
        # The slowest mode keeps a closed basin's water exactly, and the fastest one leaves no false flow into storage.
        emphasis = np.concatenate([[_EMPHASIS], np.ones(len(modes) - 2), [1 / ratios[-1, 0]]])
        weights, error = np.zeros((len(response.levels), 1 + basis.shape[1])), 0.0
        weights[:, 0] = response.levels
        for rows, sizes in response.groups:
            scales = emphasis / (first * sizes)
            wanted, matrix = (first * response.values[rows] - response.levels[rows, None]) * scales, basis.T * scales
            # Weights that cancel each other would magnify the solves' rounding.
            norms = np.linalg.norm(matrix[:, 1:-1], axis=1, keepdims=True)
            weights[rows, 1:] = (np.linalg.lstsq((matrix / norms).T, wanted.T, _CUTOFF * tolerance)[0] / norms).T
            misfits = (weights[rows, 1:] @ matrix - wanted) * (sizes / (emphasis * response.largest[rows]))
            if (error := max(error, float(np.abs(misfits).max()))) > tolerance:
                break
        return weights, error


def _candidates(longest: float, decades: float, tolerance: float) -> Iterator[tuple[Floats, int]]:
    """Rates and a length, from the cheapest on. A few solves are always spent, which makes short spans more exact."""
    for count in range(max(1, math.ceil(decades / _DECADES_A_RATE)), _MOST_RATES + 1):
        rates = -_SHIFT * math.log(tolerance) / longest * 10 ** (decades * (np.arange(count, 0, -1) - 0.5) / count)
        for length in range(max(math.ceil(_FEWEST_SOLVES / count), int(4 * decades / count)), _LONGEST_CHAIN + 1):
            yield rates, length


class _Responses:
    """A signal's `levels` at the moments, and the `values` (moments, modes) of F, with the `largest` until then.

    `groups` holds moments whose largest are much the same, with those.
    """

    def __init__(self, signal: Signal, modes: Floats, starts: Floats, stops: Floats) -> None:
        self._signal, self._modes = signal, modes
        self._times, self._levels = np.append(0.0, signal.times), np.append(0.0, signal.levels)
        self._at_steps = np.zeros((3, len(self._times), len(modes)))
        for step, span in enumerate(np.diff(self._times)):
            self._at_steps[:, step + 1] = self._after(step, span)
        self.values, areas, totals = self._at(stops)
        earlier = np.maximum.accumulate(np.abs(self._at_steps[0]))[signal.steps_before(stops)]
        self.levels, self.largest = signal(stops), np.maximum(np.abs(self.values), earlier)
        if (is_mean := stops > starts).any():
            _, first_areas, first_totals = self._at(starts[is_mean])
            spans = (stops - starts)[is_mean, None]
            self.values[is_mean] = (areas[is_mean] - first_areas) / spans
            self.levels[is_mean] = ((totals[is_mean] - first_totals) / spans)[:, 0]
        self.groups = list(self._grouped(np.argsort(stops, kind="stable")))

    def _at(self, times: Floats) -> Floats:
        steps = self._signal.steps_before(times)
        return self._after(steps, (times - self._times[steps])[:, None])

    def _after(self, step: Any, span: Floats) -> Floats:
        """F, its integral and the signal's, so long after a step."""
        (values, areas, totals), level, z = self._at_steps[:, step], self._levels[step, None], self._modes * span
        rise = -np.expm1(-z) / self._modes
        area = np.where(z < 1e-4, span**2 * (1 / 2 - z / 6), (span - rise) / self._modes)
        return np.array(
            [values * np.exp(-z) + level * rise, areas + values * rise + level * area, totals + level * span]
        )

    def _grouped(self, order: Ints) -> Iterator[tuple[Ints, Floats]]:
        order = order[self.largest[order, 0] > 0]
        while len(order):
            ratios = self.largest[order] / self.largest[order[0]]
            is_alike = np.logical_and.accumulate((ratios < _GROWTH).all(axis=1) & (ratios > 1 / _GROWTH).all(axis=1))
            yield order[is_alike], self.largest[order[0]]
            order = order[~is_alike]
