"""The mean of a field over a region."""

from __future__ import annotations

from dataclasses import dataclass

from rtqmc.discrete.discretization import Discretization
from rtqmc.outputs.adjoints import loads_of_mean
from rtqmc.outputs.output import AdjointLoad, DirectedOutput, Measure
from rtqmc.outputs.region import OfFieldInRegion, RegionRule, cells_in, region_in_words
from rtqmc.problem.wells import Well
from rtqmc.solvers.batch import Batch


@dataclass(frozen=True)
class Average(OfFieldInRegion, DirectedOutput):
    """The mean over the region of "u" (a number), the "gradient" or the "flux" (vectors).

    Args:
        of: "u" for the head, its "gradient", or the "flux".
        region: A region's name, or a box `[[x0, y0], [x1, y1]]`. By default the whole mesh.
        direction: A vector, for the component of the gradient or the flux along it.
        due_to: The names of wells. The output is then the change that they cause.

    It also takes the keywords of every `Output`.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> round(Average("u", [[0, 0], [0.5, 1]])(solution), 9)
    0.75
    """

    kind = "average"

    def bind(self, discretization: Discretization) -> Measure:
        """Find the region's quadrature rule."""
        rule = RegionRule(discretization, self.region, [self.of])
        return self.component_wanted.of(rule.integral(rule.measure))

    def size_of_terms(self, batch: Batch) -> float:
        """The field's root mean square."""
        return batch.root_mean_square(self.of)

    def adjoint_loads(self, discretization: Discretization) -> list[AdjointLoad]:
        """A unit source or force, spread over the region."""
        mesh = discretization.mesh
        place = Well(1.0, None, None, cells_in(mesh, self.region, may_be_small=True))
        return loads_of_mean(discretization, self.of, self.component_wanted.axes(mesh.dim), place)

    def in_words(self) -> str:
        """For the report."""
        return f"the average {self._subject()} over {region_in_words(self.region)}"
