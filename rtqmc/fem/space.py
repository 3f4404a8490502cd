"""Functions that are given cell by cell by their coefficients."""

from functools import cached_property
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.fem.integration import Cells, flat, tabulate
from rtqmc.linalg.dense import cellwise


class Space:
    """An element's functions on each cell. Coefficients are (cells, n, B), values (cells, components, Q, B).

    With `gradients`, the gradients of a nodal element's functions but the first: the coefficients are then
    differences from the first node's value, which keep their digits where u is nearly constant.
    """

    def __init__(self, cells: Cells, element: Any, gradients: bool = False) -> None:
        self.cells, self.element, self.gradients = cells, element, gradients
        self.table = self.table_at(cells.X)

    def table_at(self, X: Floats, cells: Ints | None = None) -> Floats:
        """The functions at other reference points, shape (cells, components, Q, n)."""
        if self.gradients:
            return np.ascontiguousarray(tabulate(self.cells.mesh, self.element, X, cells, gradients=True)[..., 1:])
        return tabulate(self.cells.mesh, self.element, X, cells)

    def values(self, coefficients: Floats) -> Floats:
        """The values at the quadrature points."""
        return cellwise(flat(self.table), coefficients).reshape(*self.table.shape[:3], -1)

    def moments(self, values: Floats) -> Floats:
        """The integrals (cells, n, B) of `values` against each function."""
        return cellwise(self._tests, flat(values))

    def project(self, values: Floats) -> Floats:
        """The coefficients of the L² projection."""
        return cellwise(self.orthonormal, self.orthonormal_coordinates(values))

    def orthonormal_coordinates(self, values: Floats) -> Floats:
        """The L² projection in a basis where its L² norm is the Euclidean norm."""
        return cellwise(self._orthonormal_tests, flat(values))

    @cached_property
    def orthonormal(self) -> Floats:
        """The coefficients (cells, n, n) of an L²-orthonormal basis, one function a column."""
        return orthonormalizing(self.table, self.cells.weights)

    @cached_property
    def _tests(self) -> Floats:
        return np.ascontiguousarray(flat(self.table * self.cells.weights[:, None, :, None]).transpose(0, 2, 1))

    @cached_property
    def _orthonormal_tests(self) -> Floats:
        return self.orthonormal.transpose(0, 2, 1) @ self._tests


def orthonormalizing(table: Floats, weights: Floats) -> Floats:
    """The matrices (cells, n, n) that combine the functions of a table into ones that are orthonormal in L²."""
    # QR, since the Gram matrix of a stretched cell would square its aspect ratio.
    triangle = np.linalg.qr(flat(table * np.sqrt(weights)[:, None, :, None]), mode="r")
    return np.linalg.inv(triangle * np.sign(np.einsum("cii->ci", triangle))[:, :, None])
