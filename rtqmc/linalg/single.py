"""One matrix on its own. SuperLU solves it sooner than the batched factorization could be prepared."""

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import SampleError
from rtqmc.linalg.cholesky import NOT_DEFINITE
from rtqmc.linalg.sparse import Sparse, sparse_map
from rtqmc.linalg.superlu import SYMMETRIC, SparseLU


class SingleLayout:
    """Storage that holds just the upper triangle of `pattern`, addressed as a `Layout` is."""

    def __init__(self, pattern: Sparse) -> None:
        self.unknowns, entries = pattern.shape[0], pattern.tocoo()
        self.keys = np.unique(self._keys(entries.row, entries.col))
        self.size = len(self.keys)

    def positions(self, rows: Ints, columns: Ints) -> Ints:
        """The storage rows of matrix entries. An entry and its mirror image share one."""
        return np.searchsorted(self.keys, self._keys(rows, columns))

    def _keys(self, rows: Ints, columns: Ints) -> Ints:
        return np.minimum(rows, columns).astype(np.int64) * self.unknowns + np.maximum(rows, columns)


class SingleFactor:
    """The factors of the one matrix in `storage`, shape (layout.size, 1)."""

    def __init__(self, layout: SingleLayout, storage: Floats) -> None:
        rows, columns = np.divmod(layout.keys, layout.unknowns)
        upper = sparse_map(rows, columns, storage[:, 0], (layout.unknowns, layout.unknowns)).tocsc()
        matrix = upper + sparse.triu(upper, 1).T
        try:
            self._factor = SparseLU(matrix, relax=1, **SYMMETRIC)
        except np.linalg.LinAlgError:
            raise SampleError(NOT_DEFINITE, 0) from None
        if not self._factor.has_positive_diagonal_pivots():
            raise SampleError(NOT_DEFINITE, 0)

    def solve(self, rhs: Floats) -> Floats:
        """Solve for `rhs`, shape (unknowns, 1)."""
        return self._factor.solve(rhs)
