"""Which directions to sample with a larger variance, and by how much.

Antithetic points leave only a function's even part. Where that grows like a parabola along one direction, the few
outermost points decide a shift's error, and skew it. Widening cures both, but its weights add to all other errors.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.qmc.acceleration.probes import ROUNDING, Pilot, PilotError
from rtqmc.qmc.acceleration.ties import TIED, largest_first
from rtqmc.qmc.rules import fixed_samples

REACH = 1.5  # how far out the tails are probed, and then twice as far
_LEAST_GROWTH = 2.3  # of the even part between those two: a parabola has 4, |y| has 2, and a bounded function about 1
_MOST_CANDIDATES, _NEGLIGIBLE_SHARE = 12, 3e-4
_RANDOM_PAIRS = 8
_FLAT = 1e-12  # of an output's size, over the tiny steps that measure its noise
_FURTHEST_SAMPLE = 5.5  # in standard deviations, of some ten million

FULL_VARIANCES = {1: 4.0, 2: 3.0}  # by the number of directions
_LEAD_FOR_FULL = 25.0

_LEAST_SHARE, _LEAST_LEAD = 0.12, 1 / 3
_ADDED_VARIANCE, _SHARE_POWER = 0.45, 0.7
_VARIANCE_STEP = 0.05  # so that studies that differ little get the same samples


def has_tails(near: Any, far: Any, noise: Any) -> Any:
    """Whether even parts of these sizes, at `REACH` and at twice that, grow enough for widening to help."""
    return far > _LEAST_GROWTH * near + noise


@dataclass(frozen=True)
class Tails:
    """The most curved `directions`. Tables have a row for each of them, and a column for each watched output."""

    directions: Ints
    shares: Floats  # of the output's squared curvature on all axes, or 0 where it has no tails
    responses: Floats  # how much the output changes along it
    curved: Floats  # the standard deviation that the curvatures on all axes give the output
    noise: Floats  # the size below which a change in the output may be rounding
    is_flat: Bools  # around the centre, as a count is

    def leads(self, chosen: Bools) -> Floats:
        """The standard deviation that the tails of the chosen directions give each output."""
        return self.curved * np.sqrt(self.shares[chosen].sum(axis=0))


def find_tails(pilot: Pilot, axes: int) -> Tails:
    """Those of the first `axes` directions."""
    columns = pilot.columns

    def sizes(leading: Floats) -> list[Floats]:
        return [columns.norms(part)[:, columns.is_watched] for part in pilot.parts(pilot.points(leading))]

    odd, even = sizes(REACH * np.eye(axes))
    size = columns.norms(pilot.centre)[columns.is_watched] + odd.max(axis=0)
    noise = ROUNDING * size + pilot.noise[columns.is_watched]
    is_flat = columns.norms(pilot.nearby).max(axis=0)[columns.is_watched] <= _FLAT * size
    totals = np.linalg.norm(even, axis=0)
    shares = np.where(totals > noise, even / totals, 0.0) ** 2
    largest = shares.max(axis=1, initial=0.0)
    best = largest_first(largest)[: min(_MOST_CANDIDATES, np.sum(largest >= _NEGLIGIBLE_SHARE))]
    _, further = sizes(2 * REACH * np.eye(axes)[best])
    curved = 2**0.5 * totals / REACH**2
    return Tails(best, shares[best] * has_tails(even[best], further, noise), (odd + even)[best], curved, noise, is_flat)


def _rest(pilot: Pilot, directions: Ints) -> Floats:
    """The standard deviation of each output's even part, with these directions held still."""
    columns, points = pilot.columns, fixed_samples(_RANDOM_PAIRS, pilot.workload.dimension, "normal")
    points[:, pilot.transform.places[directions]] = 1.0  # not 0, so that their products with the others show
    _, even = pilot.parts(points)
    return columns.norms(even.std(axis=0))[columns.is_watched]


def _full_variances(pilot: Pilot, tails: Tails) -> Floats | None:
    """If one or two directions are all that matters, enough to make the weighted integrand smooth and periodic."""
    chosen = tails.shares.max(axis=1, initial=0.0) >= _NEGLIGIBLE_SHARE
    if (count := int(chosen.sum())) not in FULL_VARIANCES:
        return None
    rest = _rest(pilot, tails.directions[chosen])
    if (_LEAD_FOR_FULL * rest > np.maximum(tails.leads(chosen), _LEAD_FOR_FULL * tails.noise)).any():
        return None
    return np.where(chosen, FULL_VARIANCES[count], 1.0)


def _moderate_variances(pilot: Pilot, tails: Tails) -> Floats:
    """Just enough for the other errors, which are symmetric, to outweigh those of the tails."""
    unchanged, chosen = np.ones(len(tails.directions)), tails.shares.max(axis=1, initial=0.0) >= _LEAST_SHARE
    if not chosen.any():
        return unchanged
    rest = _rest(pilot, tails.directions[chosen])
    # The plain rule does very well on an output that levels off along a few axes, so that has much to lose.
    levels_off = (
        (tails.shares.sum(axis=0) < 0.5 - TIED) & ~tails.is_flat & (tails.curved > np.maximum(tails.noise, 0.7 * rest))
    )
    if (levels_off & (tails.responses[chosen].max(axis=0) <= tails.noise)).any():
        return unchanged
    claims = tails.shares[:, tails.leads(chosen) > _LEAST_LEAD * rest].max(axis=1, initial=0.0)
    claims[claims < _LEAST_SHARE] = 0.0
    added = _ADDED_VARIANCE * (claims / max(1.0, claims.sum())) ** _SHARE_POWER / (2 if levels_off.any() else 1)
    return 1 + np.round(added / _VARIANCE_STEP - TIED) * _VARIANCE_STEP


def widths(pilot: Pilot, tails: Tails) -> Floats:
    """The standard deviation of each of the transform's directions. All are 1 if the integrand fails that far out."""
    full, found = _full_variances(pilot, tails), np.ones(len(pilot.transform.places))
    found[tails.directions] = np.sqrt(_moderate_variances(pilot, tails) if full is None else full)
    try:
        pilot.parts(pilot.points(_FURTHEST_SAMPLE * np.diag(found)[found != 1]))
    except PilotError:
        return np.ones_like(found)
    return found
