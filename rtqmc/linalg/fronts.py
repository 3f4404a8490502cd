"""The numeric work on a group of fronts `[A | B]`, which become `[L⁻¹ | L⁻¹ B]` with `A = L Lᵀ`.

The lanes run over fronts and samples. A and B come with the lanes last, as (p, p, lanes) and (p, b, lanes).
Vectors are (p, lanes) or (b, lanes).
"""

from functools import lru_cache

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg import costs
from rtqmc.linalg.dense import invert_factor, invert_large_factor, lanes_first

_LARGEST_CACHED_TRIANGLE, _SYRK_SIZE = 256, 200


class SmallFronts:
    """Few pivots: every product is an einsum across the lanes."""

    def __init__(self, block: Floats, coupling: Floats) -> None:
        self.block, self.coupling = block, coupling

    def factor(self) -> Floats:
        """Factor in place. Gives the upper triangle of `Bᵀ A⁻¹ B`, row by row, shape (entries, lanes)."""
        invert_factor(self.block)
        coupling = self.coupling
        for k in reversed(range(len(coupling))):
            coupling[k] *= self.block[k, k]
            for earlier in range(k):
                coupling[k] += self.block[k, earlier] * coupling[earlier]
        product = np.einsum("kil,kjl->ijl", coupling, coupling).reshape(-1, coupling.shape[2])
        return product.take(_upper_triangle(coupling.shape[1]), axis=0)

    def reduced(self) -> Floats:
        """`L⁻¹ B` with the lanes first."""
        return self.coupling.transpose(2, 0, 1)

    def pass_on(self, own: Floats) -> Floats:
        """`(L⁻¹ B)ᵀ own`."""
        return np.einsum("ijl,il->jl", self.coupling, own)

    def take_in(self, border: Floats) -> Floats:
        """`L⁻¹ B border`."""
        return np.einsum("ijl,jl->il", self.coupling, border)


class LargeFronts(SmallFronts):
    """Many pivots: BLAS takes each lane's products, so `L⁻¹ B` is kept in B's memory with the lanes first."""

    def factor(self) -> Floats:
        """As for small fronts."""
        inverse = invert_large_factor(self.block)
        reduced = np.matmul(inverse, lanes_first(self.coupling), out=self.reduced())
        lanes, _, size = reduced.shape
        # The copy keeps NumPy from choosing SYRK, which is slower than GEMM on small matrices.
        product = reduced.mT @ (reduced.copy() if size < _SYRK_SIZE else reduced)
        return product.reshape(lanes, size * size).T[_upper_triangle(size)]

    def reduced(self) -> Floats:
        """`L⁻¹ B` with the lanes first."""
        pivots, size, lanes = self.coupling.shape
        return self.coupling.reshape(lanes, pivots, size)

    def pass_on(self, own: Floats) -> Floats:
        """`(L⁻¹ B)ᵀ own`."""
        return (own.T[:, None] @ self.reduced())[:, 0].T

    def take_in(self, border: Floats) -> Floats:
        """`L⁻¹ B border`."""
        return (self.reduced() @ border.T[:, :, None])[:, :, 0].T


def fronts_in(entries: Floats, pivots: int, border: int) -> SmallFronts:
    """The fronts whose A and then B fill the contiguous `entries`."""
    rows = entries.reshape(pivots * (pivots + border), -1)
    block, coupling = rows[: pivots**2], rows[pivots**2 :]
    kind = SmallFronts if pivots < costs.BLAS_PIVOTS else LargeFronts
    return kind(block.reshape(pivots, pivots, -1), coupling.reshape(pivots, border, rows.shape[1]))


def _upper_triangle(size: int) -> Ints:
    return _cached_triangle(size) if size < _LARGEST_CACHED_TRIANGLE else _cached_triangle.__wrapped__(size)


@lru_cache(maxsize=_LARGEST_CACHED_TRIANGLE)
def _cached_triangle(size: int) -> Ints:
    return np.flatnonzero(~np.tri(size, k=-1, dtype=bool))
