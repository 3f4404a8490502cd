"""A problem on a scheme's spaces: all that every way of solving it starts from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.discrete.balance import Balance
from rtqmc.discrete.boundary import DirichletData, NeumannData
from rtqmc.discrete.exchange import Links
from rtqmc.discrete.loads import Loads, LoadTable
from rtqmc.discrete.stabilization import base_conductivity
from rtqmc.discrete.tensor import Tensor
from rtqmc.fem.integration import Cells, Sides, cell_matrices
from rtqmc.fem.spaces import Space, TraceSpace, broken_trace, orthonormalizing
from rtqmc.fields.table import CoefficientTable
from rtqmc.problem import Problem
from rtqmc.schemes import PrimalScheme, Scheme
from rtqmc.schemes.hybridized import normal_flux

_WELL_SHAPED = 5.0  # the aspect ratio up to which a cell counts as round; half a square has 4


@dataclass(frozen=True)
class Coefficients:
    """All that a batch's matrices depend on."""

    weight: Floats  # (cells, Q, B)
    contrast: float  # the weight's, as the linear systems feel it
    conductances: Floats  # (links, B or 1)
    is_precise: bool = False  # whether to correct even a solution that balances well enough
    allowed_error: float = 0.0  # relative, for a strategy that conserves mass whatever its error

    def of_samples(self, chosen: Bools) -> "Coefficients":
        """Those of some of the samples."""
        conductances = self.conductances if self.conductances.shape[1] == 1 else self.conductances[:, chosen]
        return replace(self, weight=self.weight.compress(chosen, axis=2), conductances=conductances)


class Discretization:
    """The spaces of the `head`, the `flux` and the `trace`, and the problem's data on them.

    One vector field, the `primary`, is a polynomial on each cell: q, or for a primal scheme ∇u. The other is
    `−weight × tensor × primary` point by point, where the *weight* is the scalar a, or for a primal scheme 1/a.
    `loads` and `conductances` are those with the random inputs at their medians.
    """

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.problem, self.scheme, self.mesh = problem, scheme, problem.mesh
        self.cells = Cells(self.mesh, scheme.quadrature)
        self.head = Space(self.cells, scheme.head_element())
        self.flux = Space(self.cells, scheme.flux_element())
        self.trace = TraceSpace(self.mesh, scheme.trace_element(), problem.facets_of("barriers"))
        self.is_primal = isinstance(scheme, PrimalScheme)
        self.primary = "gradient" if self.is_primal else "flux"
        self.primary_space = Space(self.cells, self.head.element, gradients=True) if self.is_primal else self.flux
        self.weight_is = "conductivity" if self.is_primal else "resistivity"

        self.facet_quadrature = max(scheme.quadrature, 2 * scheme.degree + 2)
        dirichlet = DirichletData(problem, self.trace, self.facet_quadrature)
        self.neumann = NeumannData(problem, self.trace, self.facet_quadrature)
        self.links = Links(problem, self.trace, self.head, self.facet_quadrature)
        self.load_table = LoadTable(problem, scheme.load, self.head, dirichlet, self.neumann, self.links)
        self.fixed, self.loads, self.source = (
            dirichlet.fixed,
            self.load_table.at_medians,
            self.load_table.source_density,
        )
        self.conductances = self.links.conductance(problem.random.medians)
        self.balance = Balance(problem, self.links, self.load_table.wells)

        every_cell, points = np.arange(self.mesh.cell_count), self.cells.points()
        self.weight = self.weight_at(every_cell, points)
        self.tensor = Tensor(problem, every_cell, points, self.weight_is)

    def weight_at(self, cells: Ints, x: Floats) -> CoefficientTable:
        """The weight at the points x (dim, n, Q) of `cells`, as the scheme sees it."""
        is_averaged = self.scheme.averaging == "power"
        rule = (self.cells.points()[:, cells], self.cells.weights[cells]) if is_averaged else None
        return self.problem.tabulate(cells, x, self.weight_is, rule)

    def coefficients_for(self, y: Floats) -> Coefficients:
        """For parameters y (B, s)."""
        weight, contrast = self.weight(y)
        return Coefficients(weight, self.contrast_with(contrast), self.links.conductances(self.problem.random.at(y)))

    def contrast_with(self, of_weight: float) -> float:
        """The contrast that the linear systems feel, where the weight has this one."""
        return max(of_weight * self.distortion, self._weakness)

    def loads_for(self, y: Floats) -> Loads:
        """For parameters y (B, s)."""
        return self.load_table.at(self.problem.random.at(y))

    def resistivity_of(self, weight: Floats) -> Floats:
        """The scalar a, from the weight."""
        return 1 / weight if self.is_primal else weight

    def orthonormal_fluxes(self) -> Floats:
        """The coefficients (cells, n, n) of fluxes that are orthonormal in the product that the tensor weights."""
        if self.tensor.root is None:
            return self.flux.orthonormal
        return orthonormalizing(self.tensor.rooted(self.flux.table), self.cells.weights)

    def weighted_fluxes(self, coefficients: Floats) -> Floats:
        """The table of the fluxes with these coefficients (cells, n, k), times the root of the tensor."""
        return self.tensor.rooted(self.flux.table @ coefficients[:, None])

    @cached_property
    def _weakness(self) -> float:
        """A part that hangs on a weak link has its head set by very little flow, as a tight cell has."""
        if not self.links.count:
            return 0.0
        cell_conductances = base_conductivity(self.problem) * self.mesh.cell_measures ** (1 - 2 / self.mesh.dim)
        return float(cell_conductances.max()) / self.links.weakest(self.problem.random.medians)

    @property
    def aspect_ratios(self) -> Floats:
        """Each cell's length over its thickness, up to a factor that depends on its kind. Shape (cells,)."""
        fem = self.mesh.fem
        diameters = np.linalg.norm(np.ptp(fem.p[:, fem.t], axis=1), axis=0)
        return diameters * self.mesh.facet_measures[fem.t2f].max(axis=0) / self.mesh.cell_measures

    @cached_property
    def distortion(self) -> float:
        """A tensor, or a stretched cell, couples as unevenly as a contrast of its aspect ratio squared."""
        return max(1.0, float(self.aspect_ratios.max()) / _WELL_SHAPED) ** 2 * self.tensor.contrast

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
