"""The numeric work on fronts `[A | B]`, which become `[L⁻¹ | L⁻¹ B]` with `A = L Lᵀ`.

The lanes run over fronts and samples. A and B come with the lanes last, as (p, p, lanes) and (p, b, lanes). Vectors
are (p, lanes) or (b, lanes). Small matrices stay so, and each product is an einsum across the lanes. Large ones are
turned, within their own memory, so that BLAS can take each lane's products.
"""

from functools import lru_cache

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg import costs
from rtqmc.linalg.dense import FEWEST_FOR_EINSUM, batch_first, invert_factor, invert_large_factor


class BatchLast:
    """Matrices (m, n, lanes)."""

    def __init__(self, matrices: Floats) -> None:
        self.matrices = matrices

    def times(self, x: Floats) -> Floats:
        """Each matrix times its lane of x."""
        return np.einsum("ijl,jl->il", self.matrices, x)

    def transposed_times(self, x: Floats) -> Floats:
        """The same with their transposes."""
        return np.einsum("ijl,il->jl", self.matrices, x)

    def gram(self, first: int, last: int) -> Floats:
        """The entries (entries, lanes) of `Mᵀ M` above the diagonal, in the rows from `first` to `last`."""
        matrices, (_, size, batch) = self.matrices, self.matrices.shape
        gram, start = np.empty(((last - first) * (2 * size - first - last - 1) // 2, batch), matrices.dtype), 0
        for row in range(first, last):
            end = start + size - row - 1
            np.einsum("kl,kjl->jl", matrices[:, row], matrices[:, row + 1 :], out=gram[start:end])
            start = end
        return gram

    def as_batch_first(self, part: slice = slice(None)) -> Floats:
        """Some of the matrices, with the lanes first."""
        return batch_first(self.matrices[:, :, part])

    def as_batch_last(self, part: slice) -> Floats:
        """The same with the lanes last."""
        return self.matrices[:, :, part]


class BatchFirst(BatchLast):
    """Matrices (lanes, m, n), with the same methods."""

    def times(self, x: Floats) -> Floats:
        return (self.matrices @ x.T[:, :, None])[:, :, 0].T

    def transposed_times(self, x: Floats) -> Floats:
        return (x.T[:, None] @ self.matrices)[:, 0].T

    def gram(self, first: int, last: int) -> Floats:
        strip = self.matrices[:, :, first:last].mT @ self.matrices[:, :, first + 1 :]
        return strip.reshape(len(strip), -1).T[_upper_triangle(*strip.shape[1:])]

    def as_batch_first(self, part: slice = slice(None)) -> Floats:
        return self.matrices[part]

    def as_batch_last(self, part: slice) -> Floats:
        return self.matrices[part].transpose(1, 2, 0)


def inverted(block: Floats) -> BatchLast:
    """`L⁻¹`, in the memory of A. A has zeros below its diagonal."""
    size, _, batch = block.shape
    if size <= costs.EINSUM_PIVOTS and (batch >= FEWEST_FOR_EINSUM or size < 3):
        invert_factor(block)
        return BatchLast(block)
    inverse = block.reshape(batch, size, size)
    inverse[...] = invert_large_factor(batch_first(block))
    return BatchFirst(inverse)


def reduced(inverse: BatchLast, part: slice, coupling: Floats, uses_blas: bool) -> BatchLast:
    """`L⁻¹ B` for this `part` of the batch of the `inverse`, in the memory of B."""
    if uses_blas:
        turned = coupling.reshape(coupling.shape[2], *coupling.shape[:2])
        return BatchFirst(np.matmul(inverse.as_batch_first(part), batch_first(coupling), out=turned))
    lower = inverse.as_batch_last(part)
    for k in range(len(coupling) - 1, 0, -1):
        coupling[k] = np.einsum("kl,kjl->jl", lower[k, : k + 1], coupling[: k + 1])
    coupling[0] *= lower[0, 0]
    return BatchLast(coupling)


@lru_cache(maxsize=1024)
def _upper_triangle(rows: int, columns: int) -> Ints:
    return np.flatnonzero(~np.tri(rows, columns, k=-1, dtype=bool))
