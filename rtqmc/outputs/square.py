"""The integral of the square of a field over a region."""

from __future__ import annotations

from dataclasses import dataclass

from rtqmc.base.arrays import Ints
from rtqmc.discrete.discretization import Discretization
from rtqmc.mesh import Mesh
from rtqmc.outputs.output import SUBJECTS, Measure
from rtqmc.outputs.region import OfFieldInRegion, RegionRule, region_in_words, why_flow_has_no_limit


@dataclass(frozen=True)
class Square(OfFieldInRegion):
    """The integral of the square of a field, or of its squared length.

    Args:
        of: "u" for the head, its "gradient", or the "flux".
        region: A region's name, or a box `[[x0, y0], [x1, y1]]`. By default the whole mesh.

    It also takes the keywords of every `Output`.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> round(Square("flux")(solution), 9)
    4.0
    """

    kind = "square"

    def bind(self, discretization: Discretization) -> Measure:
        """Find the region's quadrature rule."""
        return RegionRule(discretization, self.region, [self.of]).product()

    def why_no_limit(self, mesh: Mesh, well_cells: Ints) -> str | None:
        """The flux at a point well has no norm."""
        return None if self.of == "u" else why_flow_has_no_limit(mesh, self.region, well_cells)

    def in_words(self) -> str:
        """For the report."""
        return f"the integral of the squared {SUBJECTS[self.of]} over {region_in_words(self.region)}"
