"""A problem on a scheme's spaces: all that every way of solving it starts from."""

from functools import cached_property

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.fields.data import evaluate_by_region
from rtqmc.problem import Problem
from rtqmc.schemes.catalogue import Scheme
from rtqmc.schemes.conservation import Balance
from rtqmc.schemes.geometry import Cells, Sides
from rtqmc.schemes.space import Space
from rtqmc.schemes.stabilization import automatic_tau
from rtqmc.schemes.trace import Trace

_WELL_SHAPED = 5.0  # half a square has 4


class Discretization:
    """Spaces, load and boundary data.

    One vector field, the `primary`, is a polynomial on each cell: q, or for `conforming` ∇u. The other is
    `−weight × primary` point by point, where the weight is a, or for `conforming` 1/a.
    """

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.problem, self.scheme, self.mesh = problem, scheme, problem.mesh
        self.cells = Cells(self.mesh, scheme.quadrature)
        self.head = Space(self.cells, scheme.head_element())
        self.flux = Space(self.cells, scheme.flux_element())
        if scheme.name == "conforming":
            self.primary, self.weight_is = "gradient", "conductivity"
            self.primary_space = Space(self.cells, self.head.element, gradients=True)
        else:
            self.primary, self.weight_is, self.primary_space = "flux", "resistivity", self.flux

        every_cell, points = np.arange(self.mesh.cell_count), self.cells.points()
        self.source = evaluate_by_region("source", problem.source, self.mesh, every_cell, points)
        self.load = self.head.moments(self.source[:, None, :, None])
        self.balance = Balance(self.mesh, self.load.sum(axis=(1, 2)))
        self.trace = Trace(problem, scheme)
        self.weight = problem.tabulate(every_cell, points, self.weight_is)

    @cached_property
    def tau(self) -> Floats:
        """τ on each cell, shape (cells,)."""
        tau = self.scheme.tau
        return automatic_tau(self.problem) if isinstance(tau, str) else np.full(self.mesh.cell_count, tau)

    def weights_for(self, y: Floats) -> tuple[Floats, float]:
        """The weight (cells, Q, B) for y (B, s), and its contrast as the linear systems feel it."""
        weight, contrast = self.weight(y)
        return weight, contrast * self._distortion

    @cached_property
    def _distortion(self) -> float:
        """A stretched cell couples its neighbours as unevenly as a contrast of its aspect ratio squared."""
        fem = self.mesh.fem
        diameters = np.linalg.norm(np.ptp(fem.p[:, fem.t], axis=1), axis=0)
        aspects = diameters * self.mesh.facet_measures[fem.t2f].max(axis=0) / self.mesh.cell_measures
        return max(1.0, float(aspects.max()) / _WELL_SHAPED) ** 2

    def space_of(self, of: str) -> Space:
        """The space in which "u", the "gradient" or the "flux" is kept."""
        return self.head if of == "u" else self.flux

    def sides(self) -> Sides:
        """Integration over every cell's boundary, exact for the scheme's facet terms."""
        return Sides(self.mesh, 2 * self.scheme.degree + 1)

    @cached_property
    def outflows(self) -> Floats:
        """∫ r·n over each side for the functions r of the flux space, shape (cells, sides, n)."""
        sides = self.sides()
        return sides.integral(sides.indicators(), sides.normal_part(sides.basis(self.flux.element)))
