"""The factor β of a control variate. Each shift's is fitted on the other shifts, which leaves no bias.

`estimates` have a row for each shift, and `errors` hold the control's own errors in the same places.
"""

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.qmc.acceleration.probes import OutputColumns

_MOST_FACTOR = 2.0
_MOST_HARM = 0.1  # the share by which the common β may raise an output's squared error
_MARGIN = 4.0
_REWEIGHTINGS = 4
_TINY = np.finfo(float).tiny


def common_corrections(estimates: Floats, errors: Floats, columns: OutputColumns) -> Floats:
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


def separate_corrections(estimates: Floats, errors: Floats) -> Floats:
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
