"""Dense kernels on stacks of small matrices. The last axis, the lanes, runs over the stack."""

from functools import lru_cache

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg import costs

_STRIP = 4  # rows of a Schur update for each einsum call; only the upper triangle is needed
_LAPACK_BLOCK = 16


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
    """Eliminate a panel in place. Gives `Bᵀ A⁻¹ B`, shape (entries, lanes), laid out as `update_rows` says."""
    pivots, width, lanes = panel.shape
    border, coupling = width - pivots, panel[:, pivots:]
    if pivots < costs.BLAS_UPDATE_PIVOTS:
        eliminate(panel)
        update = np.empty((_strip_entries(border), lanes))
        start = 0
        for first in range(0, border, _STRIP):
            rows, columns = coupling[:, first : first + _STRIP], coupling[:, first:]
            stop = start + rows.shape[1] * columns.shape[1]
            np.einsum("kil,kjl->ijl", rows, columns, out=update[start:stop].reshape(rows.shape[1], -1, lanes))
            start = stop
        return update

    if pivots < costs.BLAS_PANEL_PIVOTS:
        eliminate(panel)
        stack = _lanes_first(coupling)
    else:
        inverse = _inverse_factor(_lanes_first(panel[:, :pivots]))
        stack = inverse @ _lanes_first(coupling)
        panel[:, :pivots], coupling[...] = inverse.transpose(1, 2, 0), stack.transpose(1, 2, 0)
    # The copy keeps NumPy from choosing SYRK, which is slower than GEMM on small matrices.
    product = stack.transpose(0, 2, 1) @ (stack.copy() if border < 200 else stack)
    return product.reshape(lanes, border * border).T[_upper_triangle(border)]


def update_rows(pivots: int, border: int) -> tuple[Ints, int]:
    """Where each row of a Schur update has its diagonal entry, which the rest follow; and the entry count."""
    row = np.arange(border)
    if pivots >= costs.BLAS_UPDATE_PIVOTS:
        return row * border - row * (row - 1) // 2, border * (border + 1) // 2
    lengths = border - row // _STRIP * _STRIP
    return np.cumsum(lengths) - lengths + row % _STRIP, _strip_entries(border)


def _strip_entries(border: int) -> int:
    return sum(border - row // _STRIP * _STRIP for row in range(border))


def _upper_triangle(size: int) -> Ints:
    return _cached_triangle(size) if size < 256 else _cached_triangle.__wrapped__(size)


@lru_cache(maxsize=256)
def _cached_triangle(size: int) -> Ints:
    return np.flatnonzero(~np.tri(size, k=-1, dtype=bool))


def _lanes_first(matrices: Floats) -> Floats:
    return np.ascontiguousarray(matrices.transpose(2, 0, 1))


def _inverse_factor(upper: Floats) -> Floats:
    """`L⁻¹` for a stack (lanes, n, n) of upper triangles, by halving so that BLAS does most of the work."""
    lanes, size, _ = upper.shape
    if size <= _LAPACK_BLOCK:
        if lanes < size:
            try:
                factor = np.linalg.cholesky(upper.transpose(0, 2, 1))
                return np.linalg.inv(factor.transpose(0, 2, 1)).transpose(0, 2, 1)
            except np.linalg.LinAlgError:
                pass  # the loop below shows which lane is at fault
        block = np.ascontiguousarray(np.triu(upper).transpose(1, 2, 0))
        eliminate(block)
        return _lanes_first(block)
    half = size // 2
    inverse = np.zeros_like(upper)
    first = inverse[:, :half, :half] = _inverse_factor(upper[:, :half, :half])
    coupling = (first @ upper[:, :half, half:]).transpose(0, 2, 1)
    rest = upper[:, half:, half:] - coupling @ coupling.transpose(0, 2, 1).copy()
    second = inverse[:, half:, half:] = _inverse_factor(rest)
    inverse[:, half:, :half] = -(second @ coupling) @ first
    return inverse


def cellwise(matrices: Floats, vectors: Floats) -> Floats:
    """Each cell's matrix (cells, m, n) times its vectors (cells, n, samples)."""
    if matrices.shape[2] == 1:
        return matrices * vectors
    if vectors.shape[2] == 1:  # one BLAS call a cell would cost more than the product
        return np.einsum("cmn,cn->cm", matrices, vectors[:, :, 0])[:, :, None]
    return matrices @ vectors
