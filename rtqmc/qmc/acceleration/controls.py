"""Uses the integrand's second-order Taylor polynomial as a control variate, for every quantity at once."""

from collections.abc import Collection, Mapping
from functools import partial

import numpy as np

from rtqmc.base.arrays import Bools, Floats
from rtqmc.base.errors import SampleError
from rtqmc.base.threads import one_thread
from rtqmc.qmc.acceleration.differences import (
    NOISE_EVALUATIONS,
    ROUNDING,
    OutputColumns,
    Pilot,
    PilotError,
    RunTasks,
    Taylor,
    Terms,
    largest_first,
)
from rtqmc.qmc.acceleration.transform import FULL_VARIANCES, Transform
from rtqmc.qmc.integrand import Workload
from rtqmc.qmc.moments import PRODUCTS
from rtqmc.qmc.running_sums import Correction, RunningSums

_FEWEST_POINTS, FEWEST_SHIFTS = 16, 8  # to fit on
_FEWEST_EVALUATIONS, _MOST_EVALUATIONS = 8, 2400
_SAMPLES_PER_EVALUATION = 8
_LEAST_TABLE_BYTES = 2**26
_EXACT = 1e-13  # of an output's size
_SLOPES_OF_A_VARIANCE = 32


class Controls:
    """Corrects the `sums` of one integrand, on which the pilot has already `spent` some evaluations.

    The polynomial gains terms as the points double. The sums record which, so that a resumed run finds the same.
    """

    def __init__(
        self,
        sums: RunningSums,
        run_tasks: RunTasks,
        workload: Workload,
        watched: Collection[str],
        transform: Transform,
        spent: int,
    ) -> None:
        self._sums, self._workload, self._spent = sums, workload, spent
        self._new_pilot = partial(Pilot, run_tasks, workload, watched, transform, SampleError)
        self._has_places = len(transform.places) > 0
        self._taylor: Taylor | None = None

    @property
    def solves(self) -> int:
        """The solves that the polynomial took: a few around the centre, two for each axis, and one for each pair."""
        count = sum(1 + (i == j) for terms in self._sums.terms for i, j in terms)
        return (count + (1 + NOISE_EVALUATIONS) * (count > 0)) * self._workload.solves

    @one_thread()
    @np.errstate(all="ignore")  # the running sums report an overflow
    def fit(self) -> tuple[Terms, dict[str, Correction]]:
        """The new terms and the corrections, for the doubling that has just been summed."""
        sums = self._sums
        spare = min(sums.samples // 2, self._workload.spare_samples - self._spent)
        budget = max(sums.samples // _SAMPLES_PER_EVALUATION - self._spent - NOISE_EVALUATIONS, spare)
        can_fit = sums.begun >= _FEWEST_POINTS and sums.shifts >= FEWEST_SHIFTS
        if not (self._has_places and can_fit and budget >= _FEWEST_EVALUATIONS):
            return [], {}
        try:
            taylor, terms = self._grown(budget)
        except PilotError:
            self._taylor = None
            return [], {}
        columns, products = taylor.pilot.columns, sums.moments[PRODUCTS].mean
        means = columns.joined({key: sums.shift_means(key) for key in columns.shapes})
        variances = {key: sums.shift_variances(key) for key in columns.shapes}
        errors = taylor.errors(products * _controlled(taylor.pilot.transform))
        errors *= self._is_served(taylor, means, variances)
        fitted = columns.split(_common_corrections(means, errors, columns))
        return terms, {
            key: Correction(fitted[key], _variance_correction(variances[key], taylor.slopes[:, span], products))
            for key, span in columns.spans.items()
        }

    def _grown(self, budget: int) -> tuple[Taylor, Terms]:
        sums = self._sums
        if self._taylor is None:
            self._taylor = Taylor(self._new_pilot())
            for terms in sums.terms:  # of the run that this one resumes
                self._taylor.add(terms)
        taylor = self._taylor
        rows = max(_LEAST_TABLE_BYTES, self._workload.memory / 2) / (8 * max(1, taylor.pilot.columns.count))
        # Flipping a coordinate's sign in a shift leaves these as they are, so choosing by them adds no bias.
        moment_errors = np.linalg.norm(sums.moments[PRODUCTS].mean[:, 1:, 1:], axis=0)
        return taylor, taylor.grow(min(budget, int(rows), _MOST_EVALUATIONS), moment_errors)

    def _is_served(self, taylor: Taylor, means: Floats, variances: Mapping[str, Floats | None]) -> Bools:
        """For each column, whether to correct it. An output that the polynomial misses would force β to 0 for all.

        That is a count, a function with a kink at the centre, or one whose error is rounding. A smooth output is
        never left out alone, since it may be part of a balance. If the solution itself has a kink, all are.
        """
        columns, predicted = taylor.pilot.columns, taylor.deviations()
        is_missed, deviations = np.zeros(columns.count, dtype=bool), np.zeros(columns.count)
        for key, span in columns.spans.items():
            if (by_shift := variances[key]) is not None:
                deviations[span] = np.sqrt(by_shift.mean(axis=0)).ravel()
                is_missed[span] = (predicted[span] > 4 * deviations[span]) | (np.ravel(self._sums.jumps(key)) > 0)
            else:  # a field, or the flows: the scatter at one point a shift is that of its samples
                deviation = self._sums.errors[key][0] * len(means) ** 0.5
                if np.linalg.norm(predicted[span]) > 4 * deviation + ROUNDING * np.linalg.norm(means[0, span]):
                    return np.zeros(columns.count, dtype=bool)
        is_exact = columns.norms(means.std(axis=0)) <= _EXACT * columns.norms(np.abs(means[0]) + deviations)
        return ~is_missed & ~np.repeat(is_exact & columns.is_watched, columns.sizes)


def _variance_correction(variances: Floats | None, slopes: Floats, products: Floats) -> Floats | None:
    """To leading order a squared deviation is `(slopes · x)²`. No balance ties variances, so each has its own β."""
    if variances is None:
        return None
    steepest = largest_first(np.sum(slopes**2, axis=1))[:_SLOPES_OF_A_VARIANCE]
    slopes, products = slopes[steepest], products[:, 1 + steepest[:, None], 1 + steepest]
    errors = np.array([np.sum(slopes * (of_shift @ slopes), axis=0) for of_shift in products])
    correction = _separate_corrections(variances.reshape(errors.shape), errors).reshape(variances.shape[1:])
    return np.minimum(correction, variances.mean(axis=0) / 2)


def _controlled(transform: Transform) -> Bools:
    """Choose which of the first and second moments to correct for.

    Fitting a direction's square leaves a remainder that is smaller, but far more skewed. That is safe only among
    the symmetric errors that a moderately larger sampling variance brings.
    """
    is_skewed = transform.widths**2 >= FULL_VARIANCES[1] if transform.is_scaled else transform.widths == 1
    return ~np.diag(np.append(False, is_skewed))


# --- The factor β of a control variate. Each shift's is fitted on the other shifts, which leaves no bias.
#
# `estimates` have a row for each shift, and `errors` hold the control's own errors in the same places.

_MOST_FACTOR = 2.0
_MOST_HARM = 0.1  # the share by which the common β may raise an output's squared error
_MARGIN = 4.0
_REWEIGHTINGS = 4
_TINY = np.finfo(float).tiny


def _common_corrections(estimates: Floats, errors: Floats, columns: OutputColumns) -> Floats:
    """What to subtract from each estimate, with one β for all columns. Whatever balances in them then still does.

    What is left is correlated through β, and more skewed than before. Each makes its scatter fall short by a share
    of the order of 1 / shifts. So it is spread a little wider about its mean, the more the more was removed.
    """
    seen, expected = _centred(estimates), _centred(errors)
    own, cross, control = (columns.products(*pair) for pair in ((seen, seen), (seen, expected), (expected, expected)))
    votes = columns.is_watched & (control.sum(axis=0) > 0)
    factors = _common_factors(*(_without_each(sums[:, votes]) for sums in (own, cross, control)))
    corrections = factors[:, None] * errors
    left = seen - _centred(corrections)
    removed = np.nan_to_num(1 - columns.products(left, left).sum(axis=0) / own.sum(axis=0)).clip(0.0, 1.0)
    return corrections - left * np.repeat(np.sqrt(1 + _MARGIN * removed / len(estimates)) - 1, columns.sizes)


def _separate_corrections(estimates: Floats, errors: Floats) -> Floats:
    """What to subtract from each column's mean, with a β of its own."""
    scale = np.abs(estimates).mean(axis=0)  # variances would overflow when squared
    seen, expected = _centred(estimates / scale), _centred(errors / scale)
    factors = np.nan_to_num(_without_each(seen * expected) / _without_each(expected**2))
    return (factors.clip(0.0, _MOST_FACTOR) * errors).mean(axis=0)


def _centred(rows: Floats) -> Floats:
    return rows - rows.mean(axis=0)


def _without_each(products: Floats) -> Floats:
    """Sums of products of deviations over the shifts, as they would be with each shift left out in turn."""
    return products.sum(axis=0) - len(products) / (len(products) - 1) * products


def _common_factors(own: Floats, cross: Floats, control: Floats) -> Floats:
    """For each row, the β that makes the product of the outputs' `own − 2 β cross + β² control` least."""
    cross, control = cross / np.maximum(own, _TINY), np.maximum(control / np.maximum(own, _TINY), 1e-30)
    factors = np.zeros((len(own), 1))
    for _ in range(_REWEIGHTINGS):
        weights = 1 / np.maximum(1 - 2 * factors * cross + factors**2 * control, 1e-12)
        gain, cost = ((weights * sums).sum(axis=1, keepdims=True) for sums in (cross, control))
        factors = gain / np.maximum(cost, _TINY)
    harmless = (cross + np.sqrt(cross**2 + _MOST_HARM * control)) / control
    return np.clip(factors[:, 0], 0.0, harmless.min(axis=1, initial=_MOST_FACTOR))
