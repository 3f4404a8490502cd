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
from rtqmc.schemes.trace import Trace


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
