"""The weighted Sobolev space for which a lattice is built: its weights and its kernel."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, ndtr, ndtri, zeta

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import whole_number
from rtqmc.base.errors import InputError

# --- Weights γ_u, which say how much each set u of coordinates matters.
#
# Order factors Γ_ℓ are given as logarithms, since they are usually powers of factorials.
# `log_orders[ℓ − 1]` is log Γ_ℓ. Orders past its end, and entries of −inf, have weight zero.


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


# --- Shift-averaged kernels θ_j of the unanchored weighted Sobolev spaces.
#
# Each is symmetric about ½, has mean zero and positive Fourier coefficients, and so is largest at 0.

_ALPHA_RANGE = (1e-4, 18.0)  # below, the closed form cancels; above, exp(2α²) overflows


@dataclass(frozen=True)
class UniformKernel:
    """θ(x) = B₂(x) = x² − x + 1/6, for uniform parameters.

    >>> from rtqmc.lattices import ProductWeights, build_lattice
    >>> build_lattice(ProductWeights([1, 0.25]), 64, kernel=UniformKernel()).dimension
    2
    """

    def values(self, coordinate: int, x: Floats) -> Floats:
        """θ at x in [0, 1], for any coordinate."""
        return self.profile(coordinate, x) / 6

    def profile(self, coordinate: int, x: Floats) -> Floats:
        """θ(x) / θ(0). Free of rounding at lattice points, whose sums cancel to 1/n²."""
        return 6 * x * (x - 1) + 1

    def log_rho(self, lam: float, dimension: int) -> Floats:
        """log of 2 ζ(2λ) / (2π²)^λ, the error bound's factor for each coordinate: shape (s,)."""
        return np.full(dimension, math.log(2 * zeta(2 * lam)) - lam * math.log(2 * math.pi**2))

    def __str__(self) -> str:
        return "the uniform kernel B2"


@dataclass(frozen=True, eq=False, init=False)
class NormalKernel:
    """The kernel of Nichols and Kuo for normal parameters and weight functions exp(−α_j |t|).

    θ_j(x) = ∫ [(Φ(t) − x)₊ + (Φ(t) − 1 + x)₊ − Φ(t)²] exp(2 α_j |t|) dt, with `alpha` of shape (s,).

    >>> from rtqmc.lattices import ProductWeights, build_lattice
    >>> build_lattice(ProductWeights([1, 0.25]), 64, kernel=NormalKernel([0.5, 0.5])).dimension
    2
    """

    alpha: Floats

    def __init__(self, alpha: ArrayLike) -> None:
        object.__setattr__(self, "alpha", frozen_numbers("alpha", alpha, *_ALPHA_RANGE))

    def values(self, coordinate: int, x: Floats) -> Floats:
        """θ_j at x in [0, 1], with j counted from 0."""
        alpha = self.alpha[coordinate]
        near = np.minimum(x, 1 - x)
        root = math.sqrt(2) * alpha
        tails = ndtr(-ndtri(near) - 2 * alpha) - ndtr(-root) * (1 + ndtr(root))
        return (near - 0.25 + math.exp(2 * alpha**2) * tails) / alpha

    def profile(self, coordinate: int, x: Floats) -> Floats:
        """θ_j(x) / θ_j(0)."""
        return self.values(coordinate, x) / self.values(coordinate, np.zeros(1))

    def log_rho(self, lam: float, dimension: int) -> Floats:
        """log ϱ_j(λ), the error bound's factor for each coordinate: shape (s,).

        ϱ_j = 2 (√(2π) exp(α_j²/η) / (π^(2−2η) (1 − η) η))^λ ζ(λ + ½), with η = (2λ − 1) / (4λ).
        """
        eta = (2 * lam - 1) / (4 * lam)
        constant = math.sqrt(2 * math.pi) / (math.pi ** (2 - 2 * eta) * (1 - eta) * eta)
        return math.log(2 * zeta(lam + 0.5)) + lam * (math.log(constant) + self.alpha[:dimension] ** 2 / eta)

    def __str__(self) -> str:
        return f"the normal kernel with alpha from {self.alpha.min():.6g} to {self.alpha.max():.6g}"


Kernel = UniformKernel | NormalKernel
UNIFORM = UniformKernel()


def check_kernel(kernel: object, dimension: int) -> None:
    """Refuse what is not a kernel for that many coordinates."""
    if not isinstance(kernel, Kernel):
        raise InputError(f"the kernel is {kernel!r}. Give UNIFORM or NormalKernel(alpha).")
    if isinstance(kernel, NormalKernel) and len(kernel.alpha) < dimension:
        raise InputError(
            f"the kernel has {len(kernel.alpha)} values of alpha for {dimension} weights. Give one for each."
        )
