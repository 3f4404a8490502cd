"""Sparse matrices as index maps."""

from typing import Any

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints

try:
    from scipy.sparse import _sparsetools as _kernels
except ImportError:
    _kernels = None

Sparse = Any  # a SciPy CSR or CSC array


def sparse_map(rows: Ints, columns: Ints, values: Floats | float, shape: tuple[int, int]) -> Sparse:
    """The CSR array with these entries, broadcast together. Entries with a negative index are left out."""
    rows, columns, entries = np.broadcast_arrays(rows, columns, np.asarray(values, float))
    kept = (rows >= 0) & (columns >= 0)
    index = np.int32 if max(*shape, kept.size) < 2**31 else np.int64
    return sparse.csr_array((entries[kept], (rows[kept].astype(index), columns[kept].astype(index))), shape)


def summation(targets: Ints, size: int, factors: Floats | float = 1.0) -> Sparse:
    """The CSR array that adds entry i, times its factor, into row `targets.flat[i]`, or nowhere if that is -1."""
    return sparse_map(targets, np.arange(targets.size).reshape(targets.shape), factors, (size, targets.size))


def scatter(targets: Ints, size: int, values: Floats | None = None) -> Sparse:
    """The CSC array that sends entry i to row `targets[i]`, or nowhere if that is -1.

    Its numbers are ones, or a view of the first `values`, which many such arrays can share.
    """
    kept, index = targets.ravel() >= 0, np.int32 if max(size, targets.size) < 2**31 else np.int64
    matrix = sparse.csc_array((size, kept.size))
    matrix.indptr = np.concatenate([[0], np.cumsum(kept)]).astype(index)
    matrix.indices = targets.ravel()[kept].astype(index)
    matrix.data = np.ones(len(matrix.indices)) if values is None else values[: len(matrix.indices)]
    return matrix


def add_product(matrix: Sparse, x: Floats, out: Floats) -> None:
    """`out += matrix @ x` for a C-contiguous `out`, touching only the rows that change."""
    # SciPy's public product clears a whole new array first, which would cost more than the factorization.
    kernel = getattr(_kernels, f"{matrix.format}_matvecs", None)
    if kernel is None or not out.flags.c_contiguous:
        out += matrix @ x
    else:
        kernel(*matrix.shape, x.shape[1], matrix.indptr, matrix.indices, matrix.data, x.ravel(), out.ravel())


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of `arange(start, start + length)` over all pairs."""
    ends = np.cumsum(lengths)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + lengths, lengths)
