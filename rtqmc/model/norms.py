"""Solutions on a quadrature rule that is fine enough for the norm of an error.

A scheme's own rule is not. It may be exact only up to the degree 2k, where the square of the error has 2k + 2, and its
points can be the very ones at which the solution superconverges.
"""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.discrete.discretization import Discretization
from rtqmc.fem.integration import Cells
from rtqmc.fields.data import evaluate_by_region
from rtqmc.mesh import Mesh
from rtqmc.model.point_values import PointValues
from rtqmc.schemes import Scheme
from rtqmc.solvers.batch import Batch, Change

# Kept, since a user's output asks for the same tables in every batch.
_TABLES: WeakKeyDictionary[Discretization, dict[tuple[int, str], PointValues]] = WeakKeyDictionary()


def norm_degree(scheme: Scheme) -> int:
    """A rule of this degree is exact for the square of an error's two leading terms."""
    return max(scheme.quadrature, 2 * scheme.highest_degree + 4)


class FineRule(Cells):
    """A rule of some `degree` on every cell, at whose points a batch can be read."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        super().__init__(mesh, degree)
        self.degree = degree

    def values(self, batch: Batch, of: str) -> Floats:
        """As `Batch.values`."""
        if isinstance(batch, Change):
            return self.values(batch.sides[0], of) - self.values(batch.sides[1], of)
        return self._table(batch.discretization, of)(batch)

    def coefficient(self, batch: Batch) -> Floats:
        """As `Batch.coefficient`."""
        table = self._table(batch.discretization, "flux" if batch.discretization.is_primal else "gradient").coefficient
        assert table is not None
        return batch.factor.coefficients.at(table)

    def _table(self, discretization: Discretization, of: str) -> PointValues:
        tables = _TABLES.setdefault(discretization, {})
        if (self.degree, of) not in tables:
            tables[self.degree, of] = PointValues(discretization, of, np.arange(self.mesh.cell_count), self.points())
        return tables[self.degree, of]


def exact_values(of: str, exact: Any, rule: Cells) -> Floats:
    """An exact field at a rule's points, shape (cells, components, Q). A vector is a list of its components."""
    mesh, x, what = rule.mesh, rule.points(), f"the exact {of}"
    parts = {what: exact}
    if of != "u":
        if callable(exact):
            exact = [lambda x, axis=axis, whole=exact: _component(what, whole(x), x, axis) for axis in range(mesh.dim)]
        if isinstance(exact, str) or not isinstance(exact, Sequence | np.ndarray) or len(exact) != mesh.dim:
            raise InputError(f"{what} is {exact!r}. Give a list of its {mesh.dim} components, or a function of x.")
        parts = {f"component {axis + 1} of {what}": part for axis, part in enumerate(exact)}
    cells = np.arange(mesh.cell_count)
    return np.stack([evaluate_by_region(name, part, mesh, cells, x) for name, part in parts.items()], axis=1)


def _component(what: str, vector: Any, x: Floats, axis: int) -> Any:
    if not hasattr(vector, "__len__") or len(vector) != len(x):
        raise InputError(f"{what} does not have {len(x)} components. Return an array of the shape of x, {x.shape}.")
    return vector[axis]
