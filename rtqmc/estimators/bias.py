"""What is left of an error, from the changes that refining the mesh, or adding modes, has made."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.schemes import Scheme

_SLOWEST_FALL = 2**0.5  # as at the tip of a slit, or where boundary conditions meet
_ORDER_ACCURACY = 0.25  # the largest standard error of an order that is shown


@dataclass(frozen=True)
class Change:
    """The difference between two runs on the same points: `gaps` has each shift's, along a first axis."""

    gaps: Floats

    @classmethod
    def above(cls, rounding: float, gaps: Floats) -> "Change":
        """The change, or none at all if every shift's is within `rounding`."""
        is_rounding = np.linalg.norm(gaps.reshape(len(gaps), -1), axis=1).max() <= rounding
        return cls(np.zeros_like(gaps) if is_rounding else gaps)

    @property
    def mean(self) -> Floats:
        """Over the shifts."""
        return self.gaps.mean(axis=0)

    @property
    def size(self) -> float:
        """The norm of the mean."""
        return float(np.linalg.norm(self.mean))

    @property
    def error(self) -> float:
        """The root-mean-square error of the mean."""
        return math.sqrt(self.gaps.var(axis=0, ddof=min(1, len(self.gaps) - 1)).sum() / len(self.gaps))

    def relative_sizes(self) -> Floats:
        """Each shift's gap along the mean, over the mean's size."""
        return self.gaps.reshape(len(self.gaps), -1) @ np.ravel(self.mean) / self.size**2


def remainder(changes: Sequence[float], fastest: float) -> float:
    """The sum of all changes to come, if they go on falling as the last two did, by `fastest` at most.

    With one change there is nothing to observe, and halving is assumed.
    """
    if len(changes) < 2:
        return changes[-1]
    if changes[-1] * fastest <= changes[-2]:  # the last change may be small by chance, as when it changes sign
        return changes[-2] / fastest / (fastest - 1)
    return changes[-1] / (max(changes[-2] / changes[-1], _SLOWEST_FALL) - 1)


def mesh_bias(changes: Sequence[float], scheme: Scheme, is_field: bool) -> float:
    """The error on the finest mesh."""
    return remainder(changes, 2.0 ** _highest_order(scheme, is_field))


def observed_order(before: Change, after: Change, scheme: Scheme, is_field: bool) -> float | None:
    """The order in h that two successive changes show. None if they are noise, or do not fall as errors do."""
    if not (before.size and after.size) or (not is_field and np.vdot(before.mean, after.mean) <= 0):
        return None
    if Change(before.relative_sizes() - after.relative_sizes()).error / math.log(2) > _ORDER_ACCURACY:
        return None
    order = math.log2(before.size / after.size)
    return order if 0 < order <= _highest_order(scheme, False) + 1 else None


def _highest_order(scheme: Scheme, is_field: bool) -> int:
    """No output converges faster than twice the order of the flux."""
    return max(scheme.head_order, scheme.flux_order) if is_field else 2 * scheme.flux_order
