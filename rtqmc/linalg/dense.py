"""Dense kernels on batches of small matrices. The batch axis is last, unless a function says otherwise."""

from contextlib import suppress
from itertools import pairwise

import numpy as np

from rtqmc.base.arrays import Floats

FEWEST_FOR_EINSUM = 16  # with fewer, a NumPy call for each pivot costs more than a LAPACK call for each matrix
_EINSUM_BLOCK, _LAPACK_BLOCK = 12, 32
_LONG_ROW = 1024
_TILE_NUMBERS = 2**14


def invert_factor(upper: Floats) -> None:
    """Turn upper triangles (n, n, batch), with zeros below, into `L⁻¹` in place, where the matrix is `L Lᵀ`.

    Keeping the inverse makes a solve two products and no loop. The row operations that give Lᵀ turn the identity
    into L⁻¹, and both fit in one square. A matrix that is not positive definite gets entries that are not finite.
    """
    for k, row in enumerate(upper):
        if k:
            multipliers = upper[:k, k]
            row -= np.einsum("il,ijl->jl", multipliers, upper[:k])
            multipliers.fill(0.0)
        root = np.sqrt(row[k])
        row[k] = 1.0
        row *= np.reciprocal(root, out=root)


def invert_large_factor(stack: Floats) -> Floats:
    """Do what `invert_factor` does, with the batch axis first. It works on blocks of rows, so that BLAS does most."""
    batch, size, _ = stack.shape
    count = -(-size // (_EINSUM_BLOCK if batch >= FEWEST_FOR_EINSUM else _LAPACK_BLOCK))
    for first, last in pairwise(size * index // count for index in range(count + 1)):
        rows, multipliers = stack[:, first:last], stack[:, :first, first:last]
        remainder = rows - multipliers.mT @ stack[:, :first] if first else rows.copy()
        multipliers.fill(0.0)
        inverse = _inverse_of_block(remainder[:, :, first:last])
        np.matmul(inverse, remainder, out=rows)
        rows[:, :, first:last] = inverse
    return stack


def _inverse_of_block(upper: Floats) -> Floats:
    """`L⁻¹` for a stack (batch, n, n) of small matrices, of which the upper triangles count."""
    if len(upper) < FEWEST_FOR_EINSUM:
        with suppress(np.linalg.LinAlgError):  # then the loop below shows which matrix is at fault
            return np.linalg.inv(np.linalg.cholesky(upper.mT).mT).mT
    block = upper.transpose(1, 2, 0).copy()
    for k in range(1, len(block)):
        block[k, :k] = 0.0
    invert_factor(block)
    return batch_first(block)


def invert(upper: Floats) -> Floats:
    """The inverses of positive definite matrices (n, n, batch), from upper triangles that are overwritten."""
    invert_factor(upper)
    inverse = np.empty_like(upper)
    for k in range(len(upper)):
        np.einsum("il,ijl->jl", upper[k:, k], upper[k:, : k + 1], out=inverse[k, : k + 1])
        inverse[:k, k] = inverse[k, :k]
    return inverse


def batch_first(matrices: Floats) -> Floats:
    """Return a copy with the batch axis moved from last to first. It is made in tiles that fit the cache."""
    rows = matrices.reshape(-1, matrices.shape[2])
    stack, tile = np.empty(rows.shape[::-1], rows.dtype), max(64, _TILE_NUMBERS // rows.shape[1])
    for start in range(0, len(rows), tile):
        stack[:, start : start + tile] = rows[start : start + tile].T
    return stack.reshape(len(stack), *matrices.shape[:2])


def cellwise(matrices: Floats, vectors: Floats) -> Floats:
    """Each cell's matrix (cells, m, n) times its vectors (cells, n, samples)."""
    if matrices.shape[2] == 1:
        return matrices * vectors
    if vectors.shape[2] == 1:  # one BLAS call a cell would cost more than the product
        return np.einsum("cmn,cn->cm", matrices, vectors[:, :, 0])[:, :, None]
    return matrices @ vectors


def largest(values: Floats) -> Floats:
    """The largest magnitude for each sample, which is the last axis."""
    samples = values.shape[-1]
    # Long rows let NumPy reduce with vector instructions.
    flat, width = values.reshape(-1), samples * max(1, _LONG_ROW // samples)
    rows, rest = flat[: len(flat) // width * width].reshape(-1, width), flat[len(flat) // width * width :]
    parts = rows.max(axis=0, initial=0.0), -rows.min(axis=0, initial=0.0), np.abs(rest)
    return np.concatenate(parts).reshape(-1, samples).max(axis=0)


def dots(first: Floats, second: Floats) -> Floats:
    """The scalar product for each sample, of vectors (n, samples)."""
    return np.einsum("ib,ib->b", first, second)
