"""All that depends on the head: the saturated thickness, the wells' yields, and the exchanges that have bounds.

At any given heads these can be *frozen*, which leaves a linear problem for the operator. Heads that solve their own
frozen problem solve the nonlinear one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats
from rtqmc.base.errors import SampleError
from rtqmc.discrete.discretization import Coefficients, Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.discrete.water_table import Saturation
from rtqmc.linalg.sparse import summation
from rtqmc.mesh.frame import point_text

# A flow that is held at a bound is frozen as so small a share of its conductance, with so remote a head, that it no
# longer feels u. The operator and its adjoints then need no term for it.
_HELD = 1e-20
_BISECTIONS = 60


class Frozen(NamedTuple):
    """The laws' values at some heads."""

    thickness: Floats | None  # (cells, B), under a water table
    pumping: Floats  # (wells, B or 1)
    sides: Floats  # (exchanges, B): −1 where a flow is held at its lower bound, 1 at its upper one, and else 0


class Laws:
    """Those of a batch. Its `coefficients` have the typical thickness, and its `loads` all that the wells ask for.

    An exchange's `drop` is ℓ less its head. It counts as no less than `lower` and no more than `upper`.

    A `smoothing` above 1 makes the problem easier by that factor: the passage from wet to dry is wider, bounded flows
    take a larger drop to reach their bounds, and wells start to run dry at a higher level.
    """

    def __init__(
        self, discretization: Discretization, coefficients: Coefficients, loads: Loads, smoothing: float = 1.0
    ) -> None:
        self.discretization, self.coefficients, self.loads = discretization, coefficients, loads
        inputs, self.saturation = discretization.problem.random.at(coefficients.y), None
        self.lower, self.upper = discretization.exchanges.bounds(inputs)
        if smoothing != 1:
            softer = coefficients.conductances / np.where(np.isfinite(self.lower), smoothing, 1.0)
            self.coefficients = replace(coefficients, conductances=softer)
            self.lower, self.upper = smoothing * self.lower, smoothing * self.upper
        if (table := discretization.water_table) is not None:
            cells = np.unique(table.shares.indices)
            logarithms = discretization.cells.averaging[cells] @ np.log(coefficients.in_cells[cells])
            at_wells = np.exp(discretization.coefficient.power * (table.shares[:, cells] @ logarithms[:, 0]))
            self.saturation = Saturation(table, inputs, loads.datum, at_wells / table.typical, smoothing)

    def of_samples(self, chosen: Bools) -> "Laws":
        """Those of some of the samples."""
        if chosen.all():
            return self
        return Laws(self.discretization, self.coefficients.of_samples(chosen), self.loads.of_samples(chosen))

    def at(self, x: Floats, sides: Floats) -> Frozen:
        """For the unknowns x (dofs, B), as `water_table.py` orders them."""
        if (saturation := self.saturation) is None:
            return Frozen(None, self.loads.pumping, sides)
        return Frozen(saturation.thickness(x), np.minimum(self.loads.pumping, saturation.yields(x)[0]), sides)

    def conductances(self, sides: Floats) -> Floats:
        """Those of the frozen exchanges."""
        return self.coefficients.conductances * np.where(sides == 0, 1.0, _HELD * (self._held_drops(sides) != 0))

    def frozen_loads(self, frozen: Frozen) -> Loads:
        """Those of the linear problem."""
        loads = self.loads
        if (frozen.pumping != loads.pumping).any():
            loads = self.discretization.load_table.with_pumping(loads, frozen.pumping)
        if frozen.sides.any():
            heads = np.where(frozen.sides == 0, loads.exchange_heads, self._held_drops(frozen.sides) / -_HELD)
            loads = replace(loads, exchange_heads=heads)
        return loads

    def frozen_coefficients(self, frozen: Frozen) -> Coefficients:
        """Those of the linear problem."""
        coefficients = replace(self.coefficients, conductances=self.conductances(frozen.sides))
        if frozen.thickness is None or self.saturation is None:
            return coefficients
        ratios = frozen.thickness / self.saturation.table.typical
        factors = ratios[:, None] if self.discretization.is_primal else 1 / ratios[:, None]
        contrast = coefficients.contrast * float(ratios.max() / ratios.min())
        return replace(coefficients, in_cells=coefficients.in_cells * factors, contrast=contrast, ratios=ratios)

    def behind(self, x: Floats, frozen: Frozen, on_logarithms: Floats, on_pumping: Floats) -> Floats:
        """Weights on the logarithm of a water table's thickness and on the pumping, as weights on the unknowns x."""
        assert self.saturation is not None and frozen.thickness is not None
        table, on_levels = self.saturation.table, on_pumping * (frozen.pumping < self.loads.pumping)
        dofs, slopes = self.saturation.thickness_slopes(x)
        on_x = summation(dofs, len(x)) @ (slopes * (on_logarithms / frozen.thickness)[:, None]).reshape(-1, x.shape[1])
        on_x[: table.count] += table.levels.T @ (on_levels * self.saturation.yields(x)[1])
        return on_x

    def behind_yields(self, frozen: Frozen, on_pumping: Floats) -> Floats:
        """Weights on the pumping, as weights on the coefficient's logarithm, through the yields of the dry wells."""
        assert self.saturation is not None
        on_cells = self.saturation.table.shares.T @ (
            on_pumping * frozen.pumping * (frozen.pumping < self.loads.pumping)
        )
        return self.discretization.coefficient.power * self.discretization.cells.averaging.mT * on_cells[:, None]

    def _held_drops(self, sides: Floats) -> Floats:
        return np.where(sides < 0, self.lower, np.where(sides > 0, self.upper, 0.0))


class ClosedBasins:
    """The parts of the domain that have no fixed head. Only their exchanges can balance what they are given."""

    def __init__(self, discretization: Discretization) -> None:
        problem, exchanges, fem = discretization.problem, discretization.exchanges, discretization.mesh.fem
        is_closed = np.ones(problem.parts.max() + 1, dtype=bool)
        is_closed[problem.parts[fem.f2t[0, problem.facets_of("dirichlet")]]] = False
        self.count, self._mesh = int(is_closed.sum()), discretization.mesh
        self.of_cells = np.where(is_closed, np.cumsum(is_closed) - 1, -1)[problem.parts]
        self._of_exchanges = np.where(exchanges.is_barrier, -1, self.of_cells[exchanges.cells])
        self._of_exchanges[exchanges.of_screens] = -1
        screens = discretization.screens.lowest_cells
        owners = self.of_cells, self.of_cells[fem.f2t[0, discretization.neumann.facets]], self._of_exchanges
        self._cells, self._facets, self._exchanges = (summation(each, self.count) for each in owners)
        self._screens = summation(np.where(screens < 0, -1, self.of_cells[screens]), self.count)

    def require_balance(self, laws: Laws) -> None:
        """Refuse a sample in which no heads can balance a basin."""
        conductances, given = laws.coefficients.conductances, self._given(laws.loads)
        least, most = (
            self._exchanges @ (conductances * np.where(conductances > 0, bound, 0.0))
            for bound in (laws.lower, laws.upper)
        )
        given, least, most = np.broadcast_arrays(given, least, most)
        if (is_wrong := (given <= least) | (given >= most)).any():
            sample, basin = np.argwhere(is_wrong.T)[0]
            gain, bounds = given[basin, sample], (least[basin, sample], most[basin, sample])
            if gain >= bounds[1]:
                cause = f"It gains {gain:.6g}, and evaporation can take at most {bounds[1]:.6g}. Add a drain, a river"
            else:
                cause = (
                    f"Its wells and given outflows take {abs(gain):.6g} more than its sources bring, and rivers and "
                    f"leakage can bring at most {abs(bounds[0]):.6g}. Pump less, or add recharge"
                )
            name = self._name(basin)
            raise SampleError(f"{name} is a closed basin with no steady state. {cause} or a fixed head.", int(sample))

    def are_loose(self, laws: Laws, sides: Floats) -> Bools:
        """Whether all of a basin's exchanges are held at their bounds, so that none sets its level: (basins, B)."""
        return np.asarray(self._exchanges @ (laws.coefficients.conductances * (sides == 0)) == 0)

    def rises(self, laws: Laws, drops: Floats) -> Floats:
        """How far each basin's heads must all rise for it to balance, shape (basins, B)."""
        bounds = np.array(np.broadcast_arrays(laws.lower, laws.upper, drops))[:2]
        given, conductances = self._given(laws.loads), laws.coefficients.conductances
        weakest = np.where(conductances > 0, conductances, np.inf).min(axis=0)
        reach = np.abs(np.where(np.isfinite(bounds), bounds - drops, 0.0)).max(axis=(0, 1))
        rises, step = np.zeros((self.count, drops.shape[1])), reach + np.abs(given) / weakest
        for _ in range(_BISECTIONS):
            flows = conductances * np.clip(drops + rises[self._of_exchanges], *bounds)
            rises += step * np.sign(given - self._exchanges @ flows)
            step = step / 2
        return rises

    def _given(self, loads: Loads) -> Floats:
        given = self._cells @ loads.source.sum(axis=1) - self._facets @ loads.neumann_totals
        return given - self._screens @ loads.pumping

    def _name(self, basin: int) -> str:
        if (is_inside := self.of_cells == basin).all():
            return "the domain"
        return f"the part of the domain around {point_text(self._mesh.centres[:, np.argmax(is_inside)])}"
