"""The weights, error bounds and rates that the regularity theory gives."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr

from rtqmc.base.checks import number_above, one_of, power_of_two, whole_number
from rtqmc.base.errors import InputError
from rtqmc.qmc.lattice.sums import check_weights, log_gamma, order_totals
from rtqmc.qmc.lattice.weights import (
    UNIFORM,
    Kernel,
    NormalKernel,
    PODWeights,
    ProductWeights,
    Weights,
    check_kernel,
    frozen_numbers,
    log_factorials,
)


@dataclass(frozen=True)
class TailoredSpace:
    """The weights and kernel to search with, and the λ for which they minimise the error bound."""

    weights: PODWeights
    kernel: Kernel
    lam: float


def guaranteed_rate(p: float) -> float:
    """min(1/p − ½, 1): if Σ b_j^p < ∞, the error falls like n^−(rate − ε) whatever the dimension.

    Args:
        p: The power at which the b_j can be summed.

    >>> guaranteed_rate(0.8)
    0.75
    """
    return min(1 / _summability(p) - 0.5, 1.0)


def tailored_space(
    b: ArrayLike,
    sigma: float,
    p: float,
    c_g: float,
    distribution: str,
    quadratic: bool = False,
    *,
    least_lam: float = 0.55,
) -> TailoredSpace:
    """The POD weights for a coefficient with ‖∂^ν a / a‖ ≤ C_G (|ν|!)^σ b^ν and Σ b_j^p < ∞.

    γ_u = ((|u|!)^σ Π_{j∈u} (C_G + 1) b_j / c_j)^(2/(1+λ)), with (|u| + 1)! for a quadratic output, and
    λ = max(p / (2 − p), least_lam). For "uniform" parameters c_j² = ϱ(λ). For "normal" ones
    c_j² = ϱ_j(λ) 2 exp(2 b_j²) Φ(2 b_j) (α_j − b_j), with α_j = (b_j + √(b_j² + 1 − 1/(2λ))) / 2.
    The weights exist for any σ ≥ 1, but the bound is independent of the dimension only if σ p < 1.

    Args:
        b: The b_j.
        sigma: The Gevrey order σ.
        p: The power at which the b_j can be summed.
        c_g: C_G.
        distribution: "uniform" or "normal".
        quadratic: Whether the output is quadratic in the flux.
        least_lam: A floor for λ, since the weights vanish as it nears ½.

    >>> tailored_space([0.4, 0.1], sigma=1, p=0.6, c_g=1, distribution="uniform").weights.dimension
    2
    """
    b = frozen_numbers("b", b)
    if number_above("sigma", sigma) < 1:
        raise InputError(f"sigma is {sigma!r}. Give a Gevrey order of at least 1.")
    lam = max(_summability(p) / (2 - p), _checked_lam(least_lam))
    beta = (number_above("C_G", c_g) + 1) * b
    kernel: Kernel = UNIFORM
    log_moments = np.zeros(len(b))
    if one_of("distribution", distribution, ("uniform", "normal")) == "normal":
        margin = 1 - 1 / (2 * lam)
        alpha = (b + np.hypot(b, math.sqrt(margin))) / 2
        kernel = NormalKernel(alpha)
        # α − b = margin / (4α), which does not cancel for large b
        log_moments = math.log(2) + 2 * b**2 + log_ndtr(2 * b) + np.log(margin / (4 * alpha))
    power = 2 / (1 + lam)
    factors = np.exp(-power / 2 * (kernel.log_rho(lam, len(b)) + log_moments))
    if factors.min() < np.finfo(float).tiny:
        raise InputError(
            f"the largest b_j is {b.max():g}, for which the weight of the theory underflows at "
            f"lambda = {lam:g}. Use other weights, or a larger least_lam."
        )
    log_orders = log_factorials(len(b), sigma * power, int(quadratic))
    return TailoredSpace(PODWeights(beta**power * factors, log_orders), kernel, lam)


def error_bound(weights: Weights, points: int, lam: float, kernel: Kernel = UNIFORM, shifts: int = 1) -> float:
    """The bound on the root-mean-square error of a CBC rule, for an integrand of norm 1.

    It is (2 Σ_{u≠∅} γ_u^λ Π_{j∈u} ϱ_j(λ) / n)^(1/(2λ)) / √R for any λ in (½, 1]. The kernel supplies ϱ_j,
    and so selects the theorem for uniform or for normal parameters. For SPOD weights the power λ
    is taken of each term of γ_u, which gives a slightly larger bound.

    Args:
        weights: How much each set of coordinates matters, such as `ProductWeights`.
        points: n.
        lam: λ.
        kernel: `UniformKernel()` for uniform parameters, or a `NormalKernel`.
        shifts: R.

    >>> from rtqmc.lattices import ProductWeights
    >>> round(error_bound(ProductWeights([1.0]), 64, lam=1), 4)
    0.0722
    """
    check_weights(weights)
    check_kernel(kernel, weights.dimension)
    lam = _checked_lam(lam)
    log_factors = lam * log_gamma(weights) + kernel.log_rho(lam, weights.dimension)[:, None]
    if isinstance(weights, ProductWeights):
        # Π (1 + f_j) − 1 = Σ_j f_j Π_{i<j} (1 + f_i), which does not cancel
        log_products = np.cumsum(np.logaddexp(0, log_factors[:-1, 0]))
        log_terms = log_factors[:, 0] + np.concatenate([[0.0], log_products])
    else:
        (totals,) = deque(order_totals(log_factors, len(weights.log_orders) + 1), maxlen=1)  # keeps only the last
        log_terms = lam * weights.log_orders + totals[1:]
    log_base = math.log(2 / power_of_two("the number of points", points)) + np.logaddexp.reduce(log_terms)
    with np.errstate(over="ignore"):
        return float(np.exp(log_base / (2 * lam)) / math.sqrt(whole_number("shifts", shifts, 1)))


def _summability(p: float) -> float:
    if number_above("p", p) > 1:
        raise InputError(f"p is {p!r}, and the theory needs Σ b_j^p < ∞ for a p of at most 1. Give such a p.")
    return float(p)


def _checked_lam(lam: float) -> float:
    if number_above("lambda", lam, 0.5) > 1:
        raise InputError(f"lambda is {lam!r}. Give a number above 0.5 and at most 1.")
    return float(lam)
