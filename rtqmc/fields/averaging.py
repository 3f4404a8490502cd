"""The power mean of the random factor on each cell.

A mixed scheme sees a cell's mean resistivity and a primal one its mean conductivity, so roughness below the mesh biases
them in opposite directions. The power mean of the conductivity with the exponent 1 − 2/dim is the effective value of an
isotropic lognormal field: exactly in 1D and 2D, and to second order in 3D. `base` stays as it is, point by point.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.fields.coefficient import Coefficient, Lognormal
from rtqmc.fields.inputs import RandomInputs
from rtqmc.fields.mode_sum import ModeSum
from rtqmc.fields.pieces import FieldPiece
from rtqmc.fields.table import CoefficientTable
from rtqmc.mesh import Mesh

AVERAGINGS = ("power", "none")


class AveragedTable(CoefficientTable):
    """`rule` holds the cells' quadrature points (dim, n, R) and weights (n, R), over which the factor is averaged."""

    def __init__(
        self,
        coefficient: Coefficient,
        pieces: Sequence[FieldPiece],
        inputs: RandomInputs,
        mesh: Mesh,
        cells: Ints,
        x: Floats,
        wanted: str,
        rule: tuple[Floats, Floats],
    ) -> None:
        super().__init__(coefficient, (), inputs, mesh, cells, x, wanted)
        points, self._shares = rule[0], rule[1] / rule[1].sum(axis=1, keepdims=True)
        self._exponent = (1 - 2 / mesh.dim) * (1 if coefficient.quantity == "conductivity" else -1)
        self._pointwise = CoefficientTable(coefficient, pieces, inputs, mesh, cells, points, coefficient.quantity)
        # A geometric mean is linear in the modes, so they are averaged once and not in every sample.
        self.mode_sum = ModeSum(pieces, mesh, cells, points, 0.0, None if self._exponent else self._shares)

    def _values(self, y: Floats) -> tuple[Floats, Any, Any]:
        logarithms = self._logarithms(y).reshape(len(self._shares), -1, len(y))
        if self._exponent:
            logarithms *= self._exponent
            logarithms = np.log(self._shares[:, None] @ np.exp(logarithms, out=logarithms)) / self._exponent
        elif logarithms.shape[1] > 1:
            logarithms = self._shares[:, None] @ logarithms
        base = self.base_for(y).reshape(*self.shape, -1)
        factors = np.exp(-logarithms if self.inverts else logarithms)
        values = (factors * (1 / base if self.inverts else base)).reshape(-1, len(y))
        return values, values.min(), values.max()

    def _logarithms(self, y: Floats) -> Floats:
        """Of the coefficient over its base, at the rule's points or already as the cells' means."""
        if not isinstance(self.coefficient, Lognormal):
            return np.log(self._pointwise(y)[0].reshape(-1, len(y)) / self._pointwise.base_for(y))
        logarithms = np.empty((self.mode_sum.rows, len(y)))
        list(self.mode_sum.blocks(self.coefficient.amplitudes(y[:, self.inputs.count :]), 1.0, logarithms))
        return logarithms
