"""All that depends on the head: the saturated thickness, the wells' yields, and the exchanges that have bounds.

At any given heads these can be *frozen*, which leaves a linear problem for the operator. Heads that solve their own
frozen problem solve the nonlinear one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats
from rtqmc.base.errors import SampleError
from rtqmc.discrete.balance import spread_sources
from rtqmc.discrete.discretization import Coefficients, Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.discrete.water_table import Saturation
from rtqmc.linalg.sparse import summation
from rtqmc.mesh.frame import point_text

# A flow that is held at a bound is frozen as so small a share of its conductance, with so remote a head, that it no
# longer feels u. The operator and its adjoints then need no term for it.
HELD = 1e-20
# Up to this smoothing nothing but the thickness is smoothed, since ground dries more easily while ε is wide.
_THICKNESS_ALONE = 100.0
_ROUNDING = 1e-11  # of the largest source


class Frozen(NamedTuple):
    """The laws' values at some heads."""

    thickness: Floats | None  # (cells, B), under a water table
    pumping: Floats  # (wells, B or 1)
    sides: Floats  # (exchanges, B): −1 where a flow is held at its lower bound, 1 at its upper one, and else 0


class Laws:
    """Those of a batch. Its `coefficients` have the typical thickness, and its `loads` all that the wells ask for.

    An exchange's `drop` is ℓ less its head. It counts as no less than `lower` and no more than `upper`.

    A `smoothing` above 1 makes the problem easier: the passage from wet to dry is wider, bounded flows
    take a larger drop to reach their bounds, and wells start to run dry at a higher level.
    """

    def __init__(
        self, discretization: Discretization, coefficients: Coefficients, loads: Loads, smoothing: float = 1.0
    ) -> None:
        self.discretization, self.coefficients, self.loads = discretization, coefficients, loads
        inputs, self.saturation = discretization.problem.random.at(coefficients.y), None
        self.lower, self.upper = discretization.exchanges.bounds(inputs, coefficients.time)
        if discretization.water_table is not None and discretization.storage.count:
            self._bound_storage(*discretization.storage_levels(inputs, loads.datum))
        softening = smoothing if discretization.water_table is None else max(smoothing / _THICKNESS_ALONE, 1.0)
        if softening != 1:
            softer = coefficients.conductances / np.where(np.isfinite(self.lower), softening, 1.0)
            self.coefficients = replace(coefficients, conductances=softer)
            self.lower, self.upper = softening * self.lower, softening * self.upper
        if (table := discretization.water_table) is not None:
            cells = np.unique(table.shares.indices)
            logarithms = discretization.cells.averaging[cells] @ np.log(coefficients.in_cells[cells])
            at_wells = np.exp(discretization.coefficient.power * (table.shares[:, cells] @ logarithms[:, 0]))
            self.saturation = Saturation(table, inputs, loads.datum, at_wells / table.typical / softening, smoothing)

    def _bound_storage(self, lowest: Floats, highest: Floats) -> None:
        rows, zero = self.discretization.exchanges.of_storage, np.zeros(len(self.coefficients.y))
        self.lower, self.upper, heads = self.lower + zero, self.upper + zero, self.loads.exchange_heads[rows]
        self.lower[rows], self.upper[rows] = lowest - heads, highest - heads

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

    def ratios(self, frozen: Frozen) -> Floats | None:
        """A water table's frozen thickness over its typical one, shape (cells, B)."""
        if frozen.thickness is None or self.saturation is None:
            return None
        return frozen.thickness / self.saturation.table.typical

    def conductances(self, sides: Floats) -> Floats:
        """Those of the frozen exchanges."""
        return self.coefficients.conductances * np.where(sides == 0, 1.0, HELD * (self._held_drops(sides) != 0))

    def frozen_loads(self, frozen: Frozen) -> Loads:
        """Those of the linear problem."""
        loads = self.loads
        if (frozen.pumping != loads.pumping).any():
            loads = self.discretization.load_table.with_pumping(loads, frozen.pumping)
        if frozen.sides.any():
            heads = np.where(frozen.sides == 0, loads.exchange_heads, self._held_drops(frozen.sides) / -HELD)
            loads = replace(loads, exchange_heads=heads)
        return loads

    def frozen_coefficients(self, frozen: Frozen) -> Coefficients:
        """Those of the linear problem."""
        coefficients = replace(self.coefficients, conductances=self.conductances(frozen.sides))
        if (ratios := self.ratios(frozen)) is None:
            return coefficients
        factors = ratios[:, None] if self.discretization.is_primal else 1 / ratios[:, None]
        contrast = coefficients.contrast * float(ratios.max() / ratios.min())
        return replace(coefficients, in_cells=coefficients.in_cells * factors, contrast=contrast, ratios=ratios)

    def require_wet_outflows(self, x: Floats) -> None:
        """Refuse a given outflow from dry ground. It has a solution only because that conducts a little."""
        if self.saturation is None:
            return
        discretization, mesh = self.discretization, self.discretization.mesh
        sources = spread_sources(discretization.balance.given_flows(self.loads))
        beside = summation(mesh.fem.f2t[0, discretization.neumann.facets], mesh.cell_count)
        is_drawn = (sources < -_ROUNDING * np.abs(self.loads.source).max()) | (beside @ self.loads.neumann_totals > 0)
        if is_drawn.any() and (is_wrong := is_drawn & (self.saturation.heights(x).mean(axis=1) < 0)).any():
            sample, cell = np.argwhere(is_wrong.T)[0]
            raise SampleError(
                f"the ground is dry at {point_text(mesh.centres[:, cell])}, where a negative source or a given outflow "
                "takes water. Use evaporation, a drain or a well, which take only what is there.",
                int(sample),
            )

    def behind(self, x: Floats, frozen: Frozen, on_logarithms: Floats, on_pumping: Floats) -> Floats:
        """Weights on the logarithm of a water table's thickness and on the pumping, as weights on the unknowns x."""
        assert self.saturation is not None and frozen.thickness is not None
        table, on_levels = self.saturation.table, on_pumping * (frozen.pumping < self.loads.pumping)
        dofs, slopes = self.saturation.thickness_slopes(x)
        on_x = summation(dofs, len(x)) @ (slopes * (on_logarithms / frozen.thickness)[:, None]).reshape(-1, x.shape[1])
        on_x[: table.count] += self.saturation.behind_yields(x, on_levels)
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
