"""The water level in a well of a given radius.

A screen has its own head. On a plan, the scheme's head at the well is corrected by the resistance of `well_index.py`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import one_of
from rtqmc.base.errors import InputError, located, warn
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.stabilization import base_conductivity
from rtqmc.mesh import Mesh, locate
from rtqmc.model.adjoint import Differentiable, Partials
from rtqmc.model.well_index import Thiem, factor_of, patch_around, require_no_tau
from rtqmc.outputs.output import LinearOutput, quoted
from rtqmc.outputs.point import Point
from rtqmc.problem import Problem
from rtqmc.solvers.batch import Batch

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
        well = problem.wells[one_of("well", self.well, problem.wells)]
        if problem.mesh.dim == 3 and well.screen is None:
            raise InputError(f"in 3D the level in {self.well!r} needs a screen and a radius. Give it both.")
        if well.radius is None and well.screen is None:
            raise InputError(f"the level in {self.well!r} depends on its radius. Give it one, as in radius = 0.15.")

    def bind(self, discretization: Discretization) -> Differentiable:
        """Find the correction for the cells at the well."""
        name = one_of("well", self.well, discretization.problem.wells)
        if discretization.problem.wells[name].screen is not None:
            index = list(discretization.problem.wells).index(name)
            return Differentiable(partial(_in_screen, index), partial(_in_screen_transposed, index))
        with located(f"wells.{name}"):
            level = _Level(discretization, name)
        return Differentiable(level, level.transposed)

    def in_words(self) -> str:
        """For the report."""
        return f"the head in the well {quoted(self.well)}"


def _in_screen(index: int, batch: Batch) -> Floats:
    return batch.screen_heads[index]


def _in_screen_transposed(index: int, weights: Floats, partials: Partials) -> None:
    partials.add("screen_heads", np.eye(len(partials.batch.loads.pumping))[:, [index]] * weights)


class _Level:
    def __init__(self, discretization: Discretization, name: str) -> None:
        problem, well = discretization.problem, discretization.problem.wells[name]
        assert well.radius is not None
        require_no_tau(discretization.scheme, "its level")
        if np.isin(problem.mesh.fem.f2t[:, problem.facets_of("dirichlet")], well.cells).all(axis=0).any():
            raise InputError("it lies on a line of fixed head, so it has no level of its own. Move it off the line.")
        at, self.index = np.array(well.at), list(problem.wells).index(name)
        thiem = Thiem(problem, well.cells[0], at, well.radius)
        cells, beside, self.shares = _sectors(problem.mesh, well.cells, at, thiem.root / np.linalg.norm(thiem.root, 2))
        if (conductivities := base_conductivity(problem)[cells]).max() > _MOST_CONTRAST * conductivities.min():
            warn(
                f"the conductivity differs {conductivities.max() / conductivities.min():.2g}-fold among the cells at "
                f"the well {name!r}, so its level may be far out. Refine the mesh there, or move the well off a jump."
            )
        self.table = discretization.coefficient_at(cells, beside[:, :, None])
        self.power = 1 if discretization.is_primal else -1  # which makes the table's values conductivities
        self.head = _head_at(discretization, at)
        self.excess = _excess(discretization, well.cells, thiem)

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


def _excess(discretization: Discretization, cells: Ints, thiem: Thiem) -> float:
    """The scheme's head at a unit source in uniform ground, less the true head at the well's face."""
    wells = {"unit": {"at": thiem.at, "pumping": -1.0}}
    problem = Problem(patch_around(discretization.mesh, cells), thiem.ground, dirichlet=thiem, wells=wells)
    factor = factor_of(problem, discretization.scheme)
    return float(_head_at(factor.discretization, thiem.at)(factor.solve(factor.discretization.loads))[0])
