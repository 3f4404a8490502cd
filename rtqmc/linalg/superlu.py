"""Wraps SuperLU, so that a singular matrix can be told from a lack of memory. All calls to it go through here."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.linalg.sparse import Sparse

# Options for a symmetric matrix: a minimum degree order, and pivots from the diagonal.
SYMMETRIC: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}

# A failed allocation may come as a RuntimeError. Past 2 GB, SuperLU's count of the bytes that it wanted overflows
# to a negative status, which SciPy reports as a SystemError about invalid arguments.
_FAILED_ALLOCATION = re.compile("alloc|memory|gstrf was called with invalid arguments", re.IGNORECASE)
_MOST_ENTRIES = np.iinfo(np.int32).max


class SparseLU:
    """The LU factors of a square matrix. `options` go to SciPy's `splu`, or to `spilu` if `incomplete`.

    A singular matrix raises `numpy.linalg.LinAlgError`, and a lack of memory raises `InputError`.

    >>> SparseLU(sparse.csr_array([[2.0, 0.0], [2.0, 4.0]])).solve(np.array([2.0, 4.0])).tolist()
    [1.0, 0.5]
    """

    def __init__(self, matrix: Sparse, *, incomplete: bool = False, **options: Any) -> None:
        self._unknowns = matrix.shape[0]
        factorize = spilu if incomplete else splu
        with self._named_failures():
            self._factors = factorize(_with_32_bit_indices(matrix), **options)

    @property
    def column_permutation(self) -> Ints:
        """For each unknown, the step that eliminates it."""
        return self._factors.perm_c

    def has_positive_diagonal_pivots(self) -> bool:
        """Whether every pivot was a positive diagonal entry. A symmetric matrix is then positive definite."""
        if (self._factors.perm_r != self._factors.perm_c).any():
            return False
        with self._named_failures():
            return bool((self._factors.U.diagonal() > 0).all())

    def solve(self, rhs: Floats) -> Floats:
        """Solve for a vector, or for each column of `rhs`."""
        with self._named_failures():
            return self._factors.solve(rhs)

    @contextmanager
    def _named_failures(self) -> Iterator[None]:
        try:
            yield
        except (MemoryError, RuntimeError, SystemError) as error:
            if isinstance(error, MemoryError) or _FAILED_ALLOCATION.search(str(error)):
                raise InputError(
                    f"SuperLU ran out of memory on a system of {self._unknowns:,} unknowns. "
                    "Use fewer cells, a lower degree or fewer workers, or give the run more memory."
                ) from None
            if "singular" in str(error):
                raise np.linalg.LinAlgError(str(error)) from None
            raise


def _with_32_bit_indices(matrix: Sparse) -> Sparse:
    """`matrix` by columns. SuperLU takes no wider indices, and SciPy 1.13 does not narrow them for it."""
    if matrix.nnz > _MOST_ENTRIES:
        raise InputError(
            f"the matrix has {matrix.nnz:,} entries, and SuperLU takes at most {_MOST_ENTRIES:,}. "
            "Use fewer cells or a lower degree."
        )
    columns = matrix.tocsc()
    indices = columns.indices.astype(np.int32, copy=False)
    starts = columns.indptr.astype(np.int32, copy=False)
    # SciPy sorts the entries in place, so they must not be shared with a matrix that keeps its own indices.
    entries = columns.data if indices is columns.indices else columns.data.copy()
    return sparse.csc_array((entries, indices, starts), columns.shape)
