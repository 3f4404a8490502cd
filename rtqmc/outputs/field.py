"""Mean fields, and their pointwise variance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import flag
from rtqmc.base.errors import InputError
from rtqmc.discrete.discretization import Discretization
from rtqmc.linalg.dense import cellwise
from rtqmc.mesh import Mesh
from rtqmc.model.batch import Batch, Recovered
from rtqmc.model.solution import Solution, batch_of, shaped_like
from rtqmc.outputs.integrals import OfFieldInRegion
from rtqmc.outputs.output import LinearOutput, pointwise_order
from rtqmc.outputs.region import cells_in
from rtqmc.schemes import Scheme


@dataclass(frozen=True)
class Field(OfFieldInRegion, LinearOutput):
    """The mean field of "u", the "gradient" or the "flux", with its error in the L² norm over the region.

    Values, and with `variance` their variances, are reported at the cells' centres. A box selects whole
    cells, by their centres. Called on a solution, it gives that solution's values at the centres.
    For "u", `above` and `below` give a map of the probability at the centres.

    Args:
        of: "u" for the head, its "gradient", or the "flux".
        region: A region's name, or a box `[[x0, y0], [x1, y1]]`. By default the whole mesh.
        variance: Whether to estimate the variance at each cell too.
        due_to: The names of wells. The output is then the change that they cause.

    It also takes the keywords of every `Output`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> flux = rtqmc.estimate(model, {"flux": Field("flux", variance=True)}, points=64)["flux"]
    >>> flux.mean.shape, flux.variance.shape
    ((32, 1), (32, 1))
    """

    variance: bool = False
    kind = "field"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "variance", flag("variance", self.variance))

    def check_questions(self) -> None:
        """Refuse all but the probabilities of u."""
        if self.questions.quantiles:
            raise InputError('a field has no quantiles. Ask for them at a point, or map "u" with above or below.')
        if self.questions and self.of != "u":
            raise InputError(f'above and below map a field of "u", and this is one of the {self.of}. Leave them out.')

    def check(self, mesh: Mesh) -> None:
        """Refuse a region that holds no cell."""
        super().check(mesh)
        cells_in(mesh, self.region)

    def bind(self, discretization: Discretization) -> FieldMeasure:
        """Find the region's cells."""
        return FieldMeasure(discretization, self, cells_in(discretization.mesh, self.region))

    def convergence_order(self, scheme: Scheme) -> int:
        """That of the field's values."""
        return pointwise_order(self.of, scheme)

    def size_of_terms(self, batch: Batch) -> float:
        """The field's root mean square."""
        return batch.root_mean_square(self.of)

    def norm(self, solution: Solution) -> Any:
        """The L² norm over the region of one solution's field, or of each in a batch."""
        batch = batch_of(solution)
        self.check_problem(batch.discretization.problem)
        coordinates = self.bind(batch.discretization).coordinates(batch.due_to(self.due_to_wells))
        return shaped_like(solution, np.sqrt(np.einsum("cnb,cnb->b", coordinates, coordinates)))


class FieldMeasure:
    """A field is summed in orthonormal coordinates, so the estimator's Euclidean norm is its L² norm."""

    def __init__(self, discretization: Discretization, field: Field, cells: Ints) -> None:
        self.of, self.has_variance = field.of, field.variance
        self.cells, self.space = cells, discretization.space_of(field.of)
        centre = discretization.mesh.fem.refdom.p.mean(axis=1, keepdims=True)
        self._at_centres = self.space.table_at(centre, self.cells)[:, :, 0]
        self._basis = self.space.orthonormal[self.cells]
        self._to_coordinates = np.linalg.inv(self._basis)

    def __call__(self, solutions: Recovered) -> Floats:
        """The values at the centres, shape (cells, B) for u, else (cells, dim, B)."""
        return self._centre_values(solutions.coefficients(self.of)[self.cells])

    def coordinates(self, solutions: Recovered) -> Floats:
        """The orthonormal coordinates, shape (cells, n, B)."""
        return cellwise(self._to_coordinates, solutions.coefficients(self.of)[self.cells])

    def centre_values(self, coordinates: Floats) -> Floats:
        """The values at the centres of the one field with these coordinates (cells, n)."""
        return self._centre_values(cellwise(self._basis, coordinates[:, :, None]))[..., 0]

    def values_at(self, X: Floats, coordinates: Floats) -> Floats:
        """The same field's values (cells, components, Q) at the reference points X (dim, Q) of each cell."""
        return np.einsum(
            "ckqn,cnj,cj->ckq", self.space.table_at(X, self.cells), self._basis, coordinates, optimize=True
        )

    def _centre_values(self, coefficients: Floats) -> Floats:
        values = cellwise(self._at_centres, coefficients)
        return values[:, 0] if self.of == "u" else values
