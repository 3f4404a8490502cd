"""Shift-averaged kernels θ_j of the unanchored weighted Sobolev spaces.

Each is symmetric about ½, has mean zero and positive Fourier coefficients, and so is largest at 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri, zeta

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.qmc.lattice.weights import frozen_numbers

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
