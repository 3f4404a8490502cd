"""Solutions at points other than the quadrature points."""

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.discrete.discretization import Discretization
from rtqmc.fem.integration import flat
from rtqmc.fields.tensors import RandomTensor
from rtqmc.linalg.dense import cellwise
from rtqmc.mesh import reference_coordinates
from rtqmc.model.adjoint import Partials, behind_secondary
from rtqmc.solvers.batch import Batch


class PointValues:
    """One field at the points x (dim, n, Q), which lie in `cells` (n,)."""

    def __init__(self, discretization: Discretization, of: str, cells: Ints, x: Floats) -> None:
        self.of, self.cells = of, cells
        space = discretization.head if of == "u" else discretization.primary_space
        self.table = space.table_at(reference_coordinates(discretization.mesh, cells, x), cells)
        is_secondary = of not in ("u", discretization.primary)
        self.coefficient = discretization.coefficient_at(cells, x) if is_secondary else None
        if is_secondary:
            self.tensor = discretization.problem.tensor_at(cells, x, discretization.quantity)

    def __call__(self, batch: Batch) -> Floats:
        """The values, shape (n, components, Q, B)."""
        values = self._polynomial(batch)
        if self.coefficient is None:
            return values
        return -self.tensor.at(batch.y).applied(values) * batch.factor.coefficients.at(self.coefficient)[:, None]

    def _polynomial(self, batch: Batch) -> Floats:
        coefficients = (batch.head if self.of == "u" else batch.primary)[self.cells]
        return cellwise(flat(self.table), coefficients).reshape(*self.table.shape[:3], -1)

    def transposed(self, weights: Floats, partials: Partials) -> None:
        """Add the partial derivatives of a sum of the values."""
        if (table := self.coefficient) is not None:
            on_logarithms = np.sum(weights * self(partials.batch), axis=1)
            partials.by_table[table] = partials.by_table.get(table, 0.0) + on_logarithms
            scalar = partials.batch.factor.coefficients.at(table)[:, None]
            if isinstance(self.tensor, RandomTensor):
                on_matrices = behind_secondary(weights, scalar * self._polynomial(partials.batch))
                partials.by_tensor[self.tensor] = partials.by_tensor.get(self.tensor, 0.0) + on_matrices
            weights = -self.tensor.at(partials.batch.y).applied(weights) * scalar
        partials.add("head" if self.of == "u" else "primary", cellwise(flat(self.table).mT, flat(weights)), self.cells)
