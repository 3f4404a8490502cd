"""A problem on a scheme's spaces: all that every way of solving it starts from."""

from functools import cached_property

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.loads import BoundaryData, Loads
from rtqmc.fem.balance import Balance
from rtqmc.fem.integration import Cells, Sides, cell_matrices, cell_vectors
from rtqmc.fem.space import Space
from rtqmc.fem.trace import TraceSpace, broken_trace
from rtqmc.fields.data import evaluate_by_region
from rtqmc.problem import Problem
from rtqmc.schemes import PrimalScheme, Scheme
from rtqmc.schemes.hybridized import normal_flux

_WELL_SHAPED = 5.0  # the aspect ratio up to which a cell counts as round; half a square has 4


class Discretization:
    """The spaces of the `head`, the `flux` and the `trace`, the `loads`, and the coefficient at the quadrature points.

    One vector field, the `primary`, is a polynomial on each cell: q, or for a primal scheme ∇u. The other is
    `−weight × primary` point by point, where the *weight* is a, or for a primal scheme 1/a.
    """

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.problem, self.scheme, self.mesh = problem, scheme, problem.mesh
        self.cells = Cells(self.mesh, scheme.quadrature)
        self.head = Space(self.cells, scheme.head_element())
        self.flux = Space(self.cells, scheme.flux_element())
        self.trace = TraceSpace(self.mesh, scheme.trace_element())
        self.is_primal = isinstance(scheme, PrimalScheme)
        self.primary = "gradient" if self.is_primal else "flux"
        self.primary_space = Space(self.cells, self.head.element, gradients=True) if self.is_primal else self.flux
        self.weight_is = "conductivity" if self.is_primal else "resistivity"

        every_cell, points = np.arange(self.mesh.cell_count), self.cells.points()
        self.source = evaluate_by_region("source", problem.source, self.mesh, every_cell, points)
        moments = cell_vectors(scheme.load, self.cells.basis(self.head.element), f=self.source)
        boundary = BoundaryData(problem, self.trace, max(scheme.quadrature, 2 * scheme.degree + 2))
        self.fixed = boundary.fixed
        self.loads = Loads(moments[:, :, None], boundary.dirichlet[:, None], boundary.neumann[:, None], boundary.datum)
        self.balance = Balance(self.mesh, moments.sum(axis=1))
        self.weight = problem.tabulate(every_cell, points, self.weight_is)

    def weights_for(self, y: Floats) -> tuple[Floats, float]:
        """The weight (cells, Q, B) for y (B, s), and its contrast as the linear systems feel it."""
        weight, contrast = self.weight(y)
        return weight, contrast * self._distortion

    def resistivity_of(self, weight: Floats) -> Floats:
        """a, from the weight."""
        return 1 / weight if self.is_primal else weight

    @property
    def aspect_ratios(self) -> Floats:
        """Each cell's length over its thickness, up to a factor that depends on its kind. Shape (cells,)."""
        fem = self.mesh.fem
        diameters = np.linalg.norm(np.ptp(fem.p[:, fem.t], axis=1), axis=0)
        return diameters * self.mesh.facet_measures[fem.t2f].max(axis=0) / self.mesh.cell_measures

    @cached_property
    def _distortion(self) -> float:
        """A stretched cell couples its neighbours as unevenly as a contrast of its aspect ratio squared."""
        return max(1.0, float(self.aspect_ratios.max()) / _WELL_SHAPED) ** 2

    def space_of(self, of: str) -> Space:
        """The space in which "u", the "gradient" or the "flux" is kept."""
        return self.head if of == "u" else self.flux

    def sides(self) -> Sides:
        """Integration over every cell's boundary, exact for the scheme's facet terms."""
        scheme = self.scheme
        return Sides(self.mesh, max(2 * scheme.degree + 1, 2 * scheme.highest_degree * scheme.is_stabilized))

    @cached_property
    def outflows(self) -> Floats:
        """∫ r·n over each side for the functions r of the flux space, shape (cells, sides, n)."""
        sides = self.sides()
        indicators = sides.basis(broken_trace(self.mesh.cell_type, 0))
        moments = cell_matrices(normal_flux, indicators, sides.basis(self.flux.element))
        return np.ascontiguousarray(moments.mT)

    @cached_property
    def side_means(self) -> Floats:
        """The mean over each side of the functions of the trace space, shape (cells, sides, n)."""
        sides = self.sides()
        weights = sides.weights[:, None] * broken_trace(self.mesh.cell_type, 0).table(sides.X).T
        return weights @ self.trace.element.table(sides.X) / weights.sum(axis=2, keepdims=True)
