"""The anisotropy as the solvers need it."""

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.fields.anisotropy import principal_axes
from rtqmc.problem import Problem


class Tensor:
    """The fixed tensor M at the points x of `cells`, such that the secondary field is `−weight × M × primary`.

    So M is that of the conductivity if the weight is one, and else its inverse. With no anisotropy it does nothing.
    """

    def __init__(self, problem: Problem, cells: Ints, x: Floats, weight_is: str) -> None:
        self.root: Floats | None = None  # (cells, Q or 1, dim, dim), with `rootᵀ root = M`
        self.is_constant_on_cells, self.contrast = True, 1.0
        self.largest_factors = np.ones(len(cells))  # of the conductivity, in each cell
        if problem.coefficient.anisotropy is None:
            return
        factors, rotation = principal_axes(problem.coefficient.anisotropy, problem.mesh, cells, x)
        self.contrast, self.largest_factors = float(factors.max() / factors.min()), factors.max(axis=(1, 2))
        root = (factors ** (0.5 if weight_is == "conductivity" else -0.5))[..., None] * rotation.mT
        self.is_constant_on_cells = bool((root == root[:, :1]).all())
        self.root = root[:, :1] if self.is_constant_on_cells else root
        self._matrix, self._inverse = self.root.mT @ self.root, np.linalg.inv(self.root) @ np.linalg.inv(self.root).mT

    def rooted(self, vectors: Floats) -> Floats:
        """The root of M times vectors (cells, dim, Q, n), whose plain products are then those that M weights."""
        return vectors if self.root is None else _times(self.root, vectors)

    def applied(self, vectors: Floats, inverse: bool = False) -> Floats:
        """M, or its inverse, times vectors (cells, dim, Q, n)."""
        return vectors if self.root is None else _times(self._inverse if inverse else self._matrix, vectors)

    def for_forms(self, weight: Floats) -> tuple[Floats, Floats]:
        """`weight × M` and its inverse, for one weight (cells, Q). Tensors have the shape (dim, dim, cells, Q)."""
        if self.root is None:
            return weight, 1 / weight
        return self._matrix.transpose(2, 3, 0, 1) * weight, self._inverse.transpose(2, 3, 0, 1) / weight


def _times(matrices: Floats, vectors: Floats) -> Floats:
    if matrices.shape[1] == 1:
        return (matrices[:, 0] @ vectors.reshape(*vectors.shape[:2], -1)).reshape(vectors.shape)
    return (matrices @ vectors.swapaxes(1, 2)).swapaxes(1, 2)
