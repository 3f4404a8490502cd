"""A change of the normal variables, with the weights that undo it (importance sampling)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints

FULL_VARIANCES = {1: 4.0, 2: 3.0}  # to sample with, if only one or two directions matter


class Transformed(NamedTuple):
    """The parameters y, their importance weights (None if all are 1), and the `products` for the control variate."""

    y: Floats
    weights: Floats | None
    products: Floats


@dataclass(frozen=True, eq=False)
class Transform:
    """The change of variables from standard normal z to y, as the pilot chose it.

    For the parameters at `places`, `y = rotation (widths z + offset e₀)`, and for the others y = z. `widths` are the
    standard deviations with which the directions are sampled. Choosing it took `pilot_solves` solves.
    """

    places: Ints
    widths: Floats
    rotation: Floats | None = None
    offset: float = 0.0
    pilot_solves: int = 0

    def matches(self, other: "Transform | None") -> bool:
        """Whether the other gives the same samples."""
        names = "places", "widths", "rotation", "offset"
        return other is not None and all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    @property
    def is_scaled(self) -> bool:
        """Whether any width is not 1."""
        return bool((self.widths != 1).any())

    def __call__(self, z: Floats, groups: int) -> Transformed:
        """Transform `groups` equal runs of the rows of z.

        `products` (groups, 1 + places, 1 + places) are each run's errors in the first and second moments of the
        scaled variables x: the weighted means of `(1, x)(1, x)ᵀ − I`. Their expectation is zero.
        """
        scaled = z.copy()
        scaled[:, self.places] = x = z[:, self.places] * self.widths
        wide = self.widths != 1
        weights = self.widths.prod() * np.exp(x[:, wide] ** 2 @ (self.widths[wide] ** -2 - 1) / 2)
        terms = np.column_stack([np.ones(len(x)), x]) * np.sqrt(weights)[:, None]
        terms = terms.reshape(groups, len(x) // groups, -1)
        products = terms.mT @ terms / terms.shape[1]
        products -= products[:, :1, :1] * np.eye(products.shape[1])
        is_weighted = self.is_scaled or self.offset
        return Transformed(self.moved(scaled), weights * self.tilt(scaled) if is_weighted else None, products)

    def moved(self, scaled: Floats) -> Floats:
        """Rotate and shift points that have been scaled by the widths already, which gives their y."""
        if self.rotation is None:
            return scaled
        y = scaled.copy()
        y[:, self.places] = scaled[:, self.places] @ self.rotation.T + self.offset * self.rotation[:, 0]
        return y

    def tilt(self, scaled: Floats) -> Floats:
        """Return the importance weights that make up for the `offset`."""
        return np.exp(-self.offset * (scaled[:, self.places[:1]].sum(axis=1) + self.offset / 2))
