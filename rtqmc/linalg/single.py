"""One matrix on its own. SuperLU solves it sooner than the batched factorization could be prepared."""

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import SampleError
from rtqmc.linalg.cholesky import NOT_DEFINITE
from rtqmc.linalg.sparse import Sparse
from rtqmc.linalg.superlu import SYMMETRIC, SparseLU


class SingleFactor:
    """The factors of one symmetric matrix."""

    def __init__(self, matrix: Sparse) -> None:
        try:
            self._factor = SparseLU(matrix, relax=1, **SYMMETRIC)
        except np.linalg.LinAlgError:
            raise SampleError(NOT_DEFINITE, 0) from None
        if not self._factor.has_positive_diagonal_pivots():
            raise SampleError(NOT_DEFINITE, 0)

    def solve(self, rhs: Floats) -> Floats:
        """Solve for `rhs`, shape (unknowns, 1)."""
        return self._factor.solve(rhs)
