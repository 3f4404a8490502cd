"""The water level in a well of a given radius.

Near a well the head is a smooth part less `pumping / K` times Thiem's logarithm. The scheme gives that logarithm a
finite value at the well, which depends on the cells there. It is found once, by solving for the logarithm on a patch of
those cells, and is then exchanged for the value at the well's face. That is Peaceman's correction, for any mesh.
"""

from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import one_of
from rtqmc.base.errors import InputError, located, warn
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.stabilization import base_conductivity
from rtqmc.fields.anisotropy import Anisotropy, principal_axes
from rtqmc.fields.coefficient import Lognormal
from rtqmc.mesh import Mesh, locate
from rtqmc.mesh.mesh import submesh
from rtqmc.model.adjoint import Differentiable, Partials
from rtqmc.outputs.output import LinearOutput, quoted
from rtqmc.outputs.point import Point
from rtqmc.problem import Problem
from rtqmc.solvers.batch import Batch
from rtqmc.solvers.operator import Operator

_RINGS = 12  # of cells in the patch
_DIRECTIONS = 360
_BESIDE = 1e-3  # of a cell's size: where the ground at the well is looked at
_MOST_CONTRAST = 2.0


@dataclass(frozen=True)
class WellLevel(LinearOutput):
    """The head in a `well`. Users reach it through `Drawdown`."""

    well: str
    converges_evenly = False

    def check_problem(self, problem: Problem) -> None:
        """Refuse a well that the problem lacks, or that has no radius."""
        super().check_problem(problem)
        if problem.wells[one_of("well", self.well, problem.wells)].radius is None:
            raise InputError(f"the level in {self.well!r} depends on its radius. Give it one, as in radius = 0.15.")

    def bind(self, discretization: Discretization) -> Differentiable:
        """Find the correction for the cells at the well."""
        name = one_of("well", self.well, discretization.problem.wells)
        with located(f"wells.{name}"):
            level = _Level(discretization, name)
        return Differentiable(level, level.transposed)

    def in_words(self) -> str:
        """For the report."""
        return f"the head in the well {quoted(self.well)}"


class _Level:
    def __init__(self, discretization: Discretization, name: str) -> None:
        problem, well = discretization.problem, discretization.problem.wells[name]
        assert well.radius is not None
        if discretization.scheme.is_stabilized:
            raise InputError(
                f"with {discretization.scheme.name}, the head at a well depends on tau. For its level use rt, bdm or "
                "conforming."
            )
        if np.isin(problem.mesh.fem.f2t[:, problem.facets_of("dirichlet")], well.cells).all(axis=0).any():
            raise InputError("it lies on a line of fixed head, so it has no level of its own. Move it off the line.")
        at, self.index = np.array(well.at), list(problem.wells).index(name)
        factors, axes = np.ones(2), np.eye(2)
        if (anisotropy := problem.coefficient.anisotropy) is not None:
            factors, axes = (
                a[0, 0] for a in principal_axes(anisotropy, problem.mesh, well.cells[:1], at[:, None, None])
            )
        cells, beside, self.shares = _sectors(problem.mesh, well.cells, at, axes * np.sqrt(factors / factors.max()))
        if (conductivities := base_conductivity(problem)[cells]).max() > _MOST_CONTRAST * conductivities.min():
            warn(
                f"the conductivity differs {conductivities.max() / conductivities.min():.2g}-fold among the cells at "
                f"the well {name!r}, so its level may be far out. Refine the mesh there, or move the well off a jump."
            )
        self.table = discretization.coefficient_at(cells, beside[:, :, None])
        self.power = 1 if discretization.is_primal else -1  # which makes the table's values conductivities
        self.head = _head_at(discretization, at)
        self.excess = _excess(discretization, well.cells, at, well.radius, factors, axes)

    def __call__(self, batch: Batch) -> Floats:
        return self.head(batch) + self.excess * batch.loads.pumping[self.index] / self._parts(batch).sum(axis=0)

    def transposed(self, weights: Floats, partials: Partials) -> None:
        self.head.transposed(weights, partials)
        parts, pumping = self._parts(partials.batch), partials.batch.loads.pumping
        by_pumping = weights * self.excess / parts.sum(axis=0)
        partials.add("pumping", np.eye(len(pumping))[:, [self.index]] * by_pumping)
        on_logarithms = -self.power * by_pumping * pumping[self.index] * parts / parts.sum(axis=0)
        partials.by_table[self.table] = partials.by_table.get(self.table, 0.0) + on_logarithms[:, None]

    def _parts(self, batch: Batch) -> Floats:
        """What each sector adds to the conductivity, shape (cells, B). They conduct in parallel."""
        return self.shares[:, None] * batch.factor.coefficients.at(self.table)[:, 0] ** self.power


def _head_at(discretization: Discretization, at: Floats) -> Differentiable:
    head = Point("u", at.tolist(), recover=True).bind(discretization)
    assert isinstance(head, Differentiable)
    return head


def _sectors(mesh: Mesh, cells: Ints, at: Floats, stretch: Floats) -> tuple[Ints, Floats, Floats]:
    """The cells around a well, a point of each beside it, and their shares of the angle as the flow sees it."""
    angles = 2 * np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    steps = _BESIDE * np.sqrt(mesh.cell_measures[cells].min()) * stretch @ [np.cos(angles), np.sin(angles)]
    around, firsts, counts = np.unique(locate(mesh, at[:, None] + steps), return_index=True, return_counts=True)
    if around[0] < 0:
        raise InputError("it lies on the mesh's edge, and its level needs ground on all sides. Move it inside.")
    return around, at[:, None] + steps[:, firsts + counts // 2], counts / _DIRECTIONS


def _excess(
    discretization: Discretization, cells: Ints, at: Floats, radius: float, factors: Floats, axes: Floats
) -> float:
    """The scheme's head at a unit source in uniform ground with this anisotropy, less the true head at its `radius`."""
    corners = discretization.mesh.fem.t
    for _ in range(_RINGS):
        cells = np.flatnonzero(np.isin(corners, corners[:, cells]).any(axis=0))
    # Scaled so that the ground is isotropic, the well is an ellipse. It acts as a circle of its mean semi-axis.
    scaling = (axes / np.sqrt(factors)).T / (radius * np.mean(1 / np.sqrt(factors)))

    def thiem(x: Floats) -> Floats:
        return -np.log(np.linalg.norm(scaling @ (x - at[:, None]), axis=0)) / (2 * np.pi * np.sqrt(factors.prod()))

    tensor = Anisotropy(factors.tolist(), np.degrees(np.arctan2(axes[1, 0], axes[0, 0])))
    ground, wells = Lognormal(quantity="conductivity", anisotropy=tensor), {"unit": {"at": at, "pumping": -1.0}}
    problem = Problem(submesh(discretization.mesh, cells), ground, dirichlet=thiem, wells=wells)
    patch = Discretization(problem, discretization.scheme)
    batch = Operator(patch, "superlu", None).factor(patch.coefficients_for(np.zeros((1, 0)))).solve(patch.loads)
    return float(_head_at(patch, at)(batch)[0])
