"""The sums over sets of coordinates in the worst-case error, updated one coordinate at a time.

Coordinate j adds the mean over the points of θ_j (γ_{j} + Σ_{∅≠u⊆{1…j−1}} γ_{u∪{j}} Π_{i∈u} θ_i) to
the squared error. No product exceeds its value at the origin, so each sum is kept as the logarithm
of that value and an array within [−1, 1]. Nothing overflows, and tiny weights lose no digits.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.qmc.lattice.weights import ProductWeights, SPODWeights, Weights

_LOG_ZERO = -2000.0  # below every float, yet finite, so that a weight of zero still ranks candidates
_LOG_NEGLIGIBLE = -46.0  # 1e-20 of the leading order is far below that order's rounding error


class Terms(NamedTuple):
    """Coordinate j adds the mean of θ_j / θ_j(0) · (exp(log_alone) + exp(log_joint) · joint)."""

    log_alone: float
    log_joint: float
    joint: Floats


class ProductSums:
    """Π (1 + γ_i θ_i) − 1 at each point. `log_factors` holds log γ_j θ_j(0)."""

    orders = 1

    def __init__(self, log_factors: Floats) -> None:
        self._log_factors = log_factors

    def start(self, size: int) -> None:
        """Begin with no coordinates, on `size` points."""
        self._log_peak, self._sum = -np.inf, np.zeros(size)

    def terms(self, j: int) -> Terms:
        """What coordinate j adds, once those before it are absorbed."""
        return Terms(self._log_factors[j], self._log_factors[j] + self._log_peak, self._sum)

    def absorb(self, j: int, theta: Floats) -> None:
        """Take in θ_j / θ_j(0) at the points."""
        alone, joint, _ = self.terms(j)
        parts = np.array([self._log_peak, alone, joint])
        self._log_peak = np.logaddexp.reduce(parts)
        kept, single, mixed = np.exp(parts - self._log_peak)
        self._sum = kept * self._sum + theta * (single + mixed * self._sum)


class OrderSums:
    """P_ℓ = Σ_{|ν|=ℓ} Π γ_{i,ν_i} θ_i at each point. `log_factors` (s, a) holds log γ_{j,ν} θ_j(0)."""

    def __init__(self, log_factors: Floats, log_orders: Floats) -> None:
        self._log_factors = log_factors
        self._log_orders = np.concatenate([log_orders, np.full(log_factors.shape[1], -np.inf)])
        self.orders = 1
        # An order's size at the origin bounds it at every point, and no order feeds a lower one.
        for j, log_peaks in enumerate(order_totals(log_factors[:-1], len(log_orders))):
            sizes = self._log_sizes(j, log_peaks)[1:]
            significant = np.flatnonzero(sizes > sizes.max(initial=-np.inf) + _LOG_NEGLIGIBLE)
            self.orders = max(self.orders, int(significant.max(initial=-1)) + 2)

    def start(self, size: int) -> None:
        """Begin with no coordinates, on `size` points."""
        self._log_peaks = _no_coordinates(self.orders)
        self._sums = np.zeros((self.orders, size))
        self._sums[0] = 1

    def terms(self, j: int) -> Terms:
        """What coordinate j adds, once those before it are absorbed."""
        sizes = self._log_sizes(j, self._log_peaks)
        log_joint = np.logaddexp.reduce(sizes[1:])
        return Terms(sizes[0], log_joint, _shares(sizes[1:], log_joint) @ self._sums[1:])

    def absorb(self, j: int, theta: Floats) -> None:
        """Take in θ_j / θ_j(0) at the points."""
        parts = _recurrence_parts(self._log_peaks, self._log_factors[j])
        self._log_peaks = np.logaddexp.reduce(parts)
        reached = min(self.orders, (j + 1) * (len(parts) - 1) + 1)
        shares = _shares(parts, self._log_peaks)[:, :reached, None]
        sums = self._sums[:reached]
        raised = shares[1, 1:] * sums[:-1]
        for step in range(2, min(len(parts), reached)):
            raised[step - 1 :] += shares[step, step:] * sums[:-step]
        raised *= theta
        sums *= shares[0]
        sums[1:] += raised

    def _log_sizes(self, j: int, log_peaks: Floats) -> Floats:
        """log Σ_ν γ_{j,ν} θ_j(0) Γ_{ℓ+ν} P_ℓ(0) for each order ℓ."""
        count = len(log_peaks)
        steps = [factor + self._log_orders[i : i + count] for i, factor in enumerate(self._log_factors[j])]
        return log_peaks + np.logaddexp.reduce(steps)


def subset_sums(weights: Weights, log_peaks: Floats) -> ProductSums | OrderSums:
    """The sums for these weights and kernels with log θ_j(0) = `log_peaks`."""
    log_factors = log_gamma(weights) + log_peaks[:, None]
    if isinstance(weights, ProductWeights):
        return ProductSums(log_factors[:, 0])
    return OrderSums(log_factors, weights.log_orders)


def check_weights(weights: object) -> None:
    """Refuse what is not one of the kinds of weights."""
    if not isinstance(weights, ProductWeights | SPODWeights):
        raise InputError(
            f"the weights are a {type(weights).__name__}. Give ProductWeights, OrderWeights, PODWeights or SPODWeights."
        )


def log_gamma(weights: Weights) -> Floats:
    """log γ_{j,ν}, finite and of shape (s, a)."""
    gamma = weights.gamma.reshape(weights.dimension, -1)
    return np.log(gamma, out=np.full(gamma.shape, _LOG_ZERO), where=gamma > 0)


def order_totals(log_factors: Floats, orders: int) -> Iterator[Floats]:
    """log Σ_{|ν|=ℓ} Π_i factor_{i,ν_i} for ℓ < `orders`, over the first 0, 1, … s coordinates."""
    totals = _no_coordinates(orders)
    yield totals
    for row in log_factors:
        totals = np.logaddexp.reduce(_recurrence_parts(totals, row))
        yield totals


def _no_coordinates(orders: int) -> Floats:
    return np.where(np.arange(orders) == 0, 0.0, -np.inf)


def _recurrence_parts(log_totals: Floats, log_factors: Floats) -> Floats:
    """Logarithms of the terms of P_ℓ + Σ_ν factor_ν P_{ℓ−ν}, with a row for ν = 0, 1, … a."""
    parts = np.full((len(log_factors) + 1, len(log_totals)), -np.inf)
    parts[0] = log_totals
    for step, factor in enumerate(log_factors, 1):
        parts[step, step:] = factor + log_totals[:-step]
    return parts


def _shares(log_parts: Floats, log_total: Floats) -> Floats:
    return np.exp(log_parts - np.where(np.isneginf(log_total), 0.0, log_total))
