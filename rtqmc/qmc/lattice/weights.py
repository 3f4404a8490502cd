"""Weights γ_u, which say how much each set u of coordinates matters.

Order factors Γ_ℓ are given as logarithms, since they are usually powers of factorials.
`log_orders[ℓ − 1]` is log Γ_ℓ. Orders past its end, and entries of −inf, have weight zero.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import whole_number
from rtqmc.base.errors import InputError


def frozen_numbers(
    what: str, given: ArrayLike, least: float = 0.0, most: float = sys.float_info.max, axes: int = 1
) -> Floats:
    """A read-only copy of a non-empty array of real numbers in the closed range."""
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.empty(0)
    if values.ndim != axes or values.size == 0 or values.dtype.kind not in "iuf":
        shape = "flat list" if axes == 1 else "table, with a row for each coordinate,"
        raise InputError(f"{what} has the wrong shape or type. Give a non-empty {shape} of real numbers.")
    values = values.astype(float)
    outside = np.argwhere(~((values >= least) & (values <= most)))
    if len(outside):
        wanted = f"from {least:g} to {most:g}" if most < sys.float_info.max else f"of at least {least:g}"
        place = outside[0].tolist()
        raise InputError(f"{what}{place} is {values[tuple(place)]}. Give a finite number {wanted}.")
    values.setflags(write=False)
    return values


def log_factorials(count: int, power: float = 1.0, shift: int = 0) -> Floats:
    """log ((ℓ + shift)!)^power for ℓ = 1 … count: the usual `log_orders`.

    Args:
        count: The highest order.
        power: That of the factorials.
        shift: Added to each order.

    >>> np.exp(log_factorials(4)).round().tolist()
    [1.0, 2.0, 6.0, 24.0]
    """
    orders = np.arange(1, whole_number("the number of orders", count, 1) + 1)
    return power * gammaln(orders + whole_number("the shift", shift, 0) + 1)


@dataclass(frozen=True, eq=False, init=False)
class ProductWeights:
    """γ_u = Π_{j∈u} γ_j, with `gamma` of shape (s,).

    >>> ProductWeights(1 / np.arange(1, 11) ** 2).dimension
    10
    """

    gamma: Floats

    def __init__(self, gamma: ArrayLike) -> None:
        object.__setattr__(self, "gamma", frozen_numbers("gamma", gamma))

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.gamma)

    def __str__(self) -> str:
        return f"product weights with gamma = {_first_few(self.gamma)}"


@dataclass(frozen=True, eq=False, init=False)
class SPODWeights:
    """Smoothness-driven product and order dependent weights: γ_u = Σ_ν Γ_|ν| Π_{j∈u} γ_{j,ν_j}.

    The sum is over ν in {1 … a}^u. `gamma` has shape (s, a), and orders run up to s a.

    Args:
        gamma: The γ_{j,ν}.
        log_orders: The natural logarithms of Γ_1, Γ_2 and so on, as `log_factorials` gives them.

    >>> SPODWeights([[1, 2], [1 / 4, 1 / 8]], log_factorials(4)).dimension
    2
    """

    gamma: Floats
    log_orders: Floats

    def __init__(self, gamma: ArrayLike, log_orders: ArrayLike) -> None:
        self._set(frozen_numbers("gamma", gamma, axes=2), log_orders)

    def _set(self, gamma: Floats, log_orders: ArrayLike) -> None:
        orders = frozen_numbers("log_orders", log_orders, -np.inf)[: gamma.size]
        if np.isneginf(orders).all():
            raise InputError("every order has weight zero. Give a finite entry in log_orders.")
        object.__setattr__(self, "gamma", gamma)
        object.__setattr__(self, "log_orders", orders)

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.gamma)

    def __str__(self) -> str:
        kind = type(self).__name__.removesuffix("Weights")
        return (
            f"{kind} weights with gamma = {_first_few(self.gamma.ravel())} "
            f"and log Gamma = {_first_few(self.log_orders)}"
        )


class PODWeights(SPODWeights):
    """Product and order dependent weights: γ_u = Γ_|u| Π_{j∈u} γ_j, with `gamma` of shape (s,).

    Args:
        gamma: The γ_j.
        log_orders: The natural logarithms of Γ_1, Γ_2 and so on, as `log_factorials` gives them.

    >>> PODWeights([1, 1 / 4, 1 / 9], log_factorials(3)).dimension
    3
    """

    def __init__(self, gamma: ArrayLike, log_orders: ArrayLike) -> None:
        self._set(frozen_numbers("gamma", gamma), log_orders)


class OrderWeights(PODWeights):
    """γ_u = Γ_|u|: all coordinates matter alike.

    Args:
        dimension: The number of coordinates.
        log_orders: The natural logarithms of Γ_1, Γ_2 and so on, as `log_factorials` gives them.

    >>> OrderWeights(10, [0.0, 0.0]).dimension  # single coordinates and pairs
    10
    """

    def __init__(self, dimension: int, log_orders: ArrayLike) -> None:
        super().__init__(np.ones(whole_number("the dimension", dimension, 1, 10**7)), log_orders)

    @classmethod
    def order_two(cls, dimension: int) -> OrderWeights:
        """1 for sets of one or two coordinates, and 0 for larger sets."""
        return cls(dimension, [0.0, 0.0])

    def __str__(self) -> str:
        return f"order-dependent weights with log Gamma = {_first_few(self.log_orders)}"


Weights = ProductWeights | SPODWeights


def _first_few(values: Floats) -> str:
    return ", ".join(f"{value:.6g}" for value in values[:4]) + (", ..." if len(values) > 4 else "")
