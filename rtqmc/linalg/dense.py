"""Dense kernels on stacks of small matrices. The last axis, the lanes, runs over the stack."""

from contextlib import suppress
from functools import lru_cache
from itertools import pairwise

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg import costs

_FEWEST_LANES = 16  # with fewer, a NumPy call for each pivot costs more than a LAPACK call for each lane
_LAPACK_PIVOTS = 32
_TILE_NUMBERS = 2**14


def eliminate(panel: Floats) -> None:
    """Turn `[A | B]`, shape (p, p + b, lanes), into `[L⁻¹ | L⁻¹ B]` in place, where `A = L Lᵀ`.

    A's strict lower triangle must hold zeros. Keeping the inverse makes a solve two products and no loop.
    A lane that is not positive definite gets a diagonal entry that is not finite.
    """
    for k, row in enumerate(panel):
        if k:
            multipliers = panel[:k, k]
            row -= np.einsum("il,ijl->jl", multipliers, panel[:k])
            multipliers[...] = 0.0
        root = np.sqrt(row[k])
        row[k] = 1.0
        row *= np.reciprocal(root, out=root)


def invert(upper: Floats) -> Floats:
    """The inverses of positive definite matrices (n, n, lanes), given by upper triangles that are overwritten."""
    eliminate(upper)
    inverse = np.empty_like(upper)
    for k in range(len(upper)):
        np.einsum("il,ijl->jl", upper[k:, k], upper[k:, : k + 1], out=inverse[k, : k + 1])
        inverse[:k, k] = inverse[k, :k]
    return inverse


def factor_front(panel: Floats) -> Floats:
    """Eliminate a panel in place. Gives the upper triangle of `Bᵀ A⁻¹ B`, row by row, shape (entries, lanes)."""
    pivots, width, lanes = panel.shape
    border, coupling = width - pivots, panel[:, pivots:]
    if pivots < costs.BLAS_PIVOTS:
        eliminate(panel)
        return np.einsum("kil,kjl->ijl", coupling, coupling).reshape(-1, lanes)[_upper_triangle(border)]

    if pivots <= costs.LANE_PIVOTS and lanes >= _FEWEST_LANES:
        eliminate(panel[:, :pivots])
        stack = _lanes_first(panel)
        reduced = stack[:, :, :pivots] @ stack[:, :, pivots:]
        coupling[...] = reduced.transpose(1, 2, 0)
    else:
        stack = _lanes_first(panel)
        _eliminate_blocks(stack)
        panel[...], reduced = stack.transpose(1, 2, 0), stack[:, :, pivots:]
    # The copy keeps NumPy from choosing SYRK, which is slower than GEMM on small matrices.
    product = reduced.mT @ (reduced.copy() if border < 200 else reduced)
    return product.reshape(lanes, border * border).T[_upper_triangle(border)]


def _upper_triangle(size: int) -> Ints:
    return _cached_triangle(size) if size < 256 else _cached_triangle.__wrapped__(size)


@lru_cache(maxsize=256)
def _cached_triangle(size: int) -> Ints:
    return np.flatnonzero(~np.tri(size, k=-1, dtype=bool))


def _lanes_first(matrices: Floats) -> Floats:
    """A copy with the last axis first, made in tiles that fit the cache."""
    rows = matrices.reshape(-1, matrices.shape[2])
    stack, tile = np.empty(rows.shape[::-1]), max(64, _TILE_NUMBERS // rows.shape[1])
    for start in range(0, len(rows), tile):
        stack[:, start : start + tile] = rows[start : start + tile].T
    return stack.reshape(-1, *matrices.shape[:2])


def _eliminate_blocks(stack: Floats) -> None:
    """`eliminate` for panels (lanes, p, p + b), a block of rows at a time, so that BLAS does most of the work."""
    lanes, pivots, _ = stack.shape
    count = -(-pivots // (costs.BLOCK_PIVOTS if lanes >= _FEWEST_LANES else _LAPACK_PIVOTS))
    for first, last in pairwise(pivots * index // count for index in range(count + 1)):
        rows = stack[:, first:last]
        if first:
            multipliers = stack[:, :first, first:last]
            remainder = multipliers.mT @ stack[:, :first]
            np.subtract(rows, remainder, out=remainder)
            multipliers[...] = 0.0
        else:
            remainder = rows.copy()
        inverse = _inverse_factor(remainder[:, :, first:last])
        np.matmul(inverse, remainder, out=rows)
        rows[:, :, first:last] = inverse


def _inverse_factor(upper: Floats) -> Floats:
    """`L⁻¹` for a stack (lanes, n, n) of small matrices, of which the upper triangles count."""
    if len(upper) < _FEWEST_LANES:
        with suppress(np.linalg.LinAlgError):  # then the loop below shows which lane is at fault
            return np.linalg.inv(np.linalg.cholesky(upper.mT).mT).mT
    block = upper.transpose(1, 2, 0).copy()
    block[np.tri(len(block), k=-1, dtype=bool)] = 0.0
    eliminate(block)
    return _lanes_first(block)


def cellwise(matrices: Floats, vectors: Floats) -> Floats:
    """Each cell's matrix (cells, m, n) times its vectors (cells, n, samples)."""
    if matrices.shape[2] == 1:
        return matrices * vectors
    if vectors.shape[2] == 1:  # one BLAS call a cell would cost more than the product
        return np.einsum("cmn,cn->cm", matrices, vectors[:, :, 0])[:, :, None]
    return matrices @ vectors
