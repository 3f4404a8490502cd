"""The distinct values of a quantity, for as long as they are few.

A count of events is a whole number, so all shifts can give the same one by chance, and their scatter then says
nothing of the error. Such a quantity gets a floor under its error, of the order of one sample's weight.
"""

from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats

MOST_VALUES = 64
_SAMPLES_A_VALUE = 4  # with fewer, a continuous quantity would count as having few values too
_KEPT_BITS = 40  # so that rounding errors do not make one value many
# When 16 shifts agree on a count, its mean can be 0.2 off at 95% confidence, which is an error of 1.5 samples'
# weights. Counts rise in twos where the integrand is even, since a lattice with the tent map is antithetic.
_FLOOR_IN_SAMPLES = 3.0


def distinct_values(values: Floats) -> Floats | None:
    """Each component's distinct values along the last axis, sorted, and padded with inf; None if all have many.

    The last axis has `MOST_VALUES` + 1 places, so a component with many values fills it.
    """
    mantissas, exponents = np.frexp(values)
    ordered = np.sort(np.ldexp(np.rint(mantissas * 2.0**_KEPT_BITS), exponents - _KEPT_BITS), axis=-1)
    is_repeat = ordered[..., 1:] == ordered[..., :-1]
    if (values.shape[-1] - is_repeat.sum(axis=-1) > MOST_VALUES + 1).all():
        return None
    ordered[..., 1:][is_repeat] = np.inf
    padding = np.full((*values.shape[:-1], MOST_VALUES + 1), np.inf)
    distinct = np.sort(np.concatenate([ordered, padding], axis=-1), axis=-1)[..., : MOST_VALUES + 1]
    return None if np.isfinite(distinct[..., -1]).all() else distinct


def union(first: Floats | None, second: Floats | None) -> Floats | None:
    """The distinct values of two sets of samples together."""
    return None if first is None or second is None else distinct_values(np.concatenate([first, second], axis=-1))


def is_constant(distinct: Floats | None) -> bool:
    """Whether every component has shown one value only."""
    return distinct is not None and bool(np.isinf(distinct[..., 1]).all())


def is_unseen_event(distinct: Floats | None) -> bool:
    """Whether the quantity looks like the indicator of events that have never happened, or never failed to."""
    return distinct is not None and is_constant(distinct) and bool(np.isin(distinct[..., 0], (0, 1)).all())


def jumps(distinct: Floats | None, samples: int) -> Floats:
    """The range of each component that has few values, and 0 for the others."""
    if distinct is None:
        return np.zeros(())
    is_seen = np.isfinite(distinct)
    counts = is_seen.sum(axis=-1)
    has_few = counts <= max(2, min(MOST_VALUES, samples / _SAMPLES_A_VALUE))
    ranges = np.where(has_few, np.where(is_seen, distinct, -np.inf).max(axis=-1) - distinct[..., 0], 0.0)
    # Among several thresholds, one that has not been crossed yet is taken to jump as the others do.
    return np.where(counts == 1, ranges.max(), ranges) if has_few.all() else ranges


def error_floor(jump: Any, samples: Any) -> Any:
    """The error that the shifts' scatter may hide, in the mean of a quantity that jumps by this much."""
    return _FLOOR_IN_SAMPLES * jump / samples


def unseen_error(distinct: Floats | None, samples: int) -> float:
    """The floor for each component of a user's function that may be the indicator of an unseen event; else 0."""
    return error_floor(float(is_unseen_event(distinct)), samples)
