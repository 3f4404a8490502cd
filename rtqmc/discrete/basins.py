"""Closed basins: the parts of the domain that have no fixed head."""

import numpy as np

from rtqmc.base.arrays import Bools, Floats
from rtqmc.base.errors import SampleError
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.laws import Laws
from rtqmc.discrete.loads import Loads
from rtqmc.linalg.sparse import summation
from rtqmc.mesh.frame import point_text

_BISECTIONS = 60


class ClosedBasins:
    """Only their exchanges can balance what they are given, and those may have bounds."""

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
        conductances = laws.coefficients.conductances
        if not self.count or conductances[laws.discretization.exchanges.of_storage].any():
            return  # in time, its heads fall until its wells run dry
        given = self._given(laws.loads)
        least, most = (
            self._exchanges @ (conductances * np.where(conductances > 0, bound, 0.0))
            for bound in (laws.lower, laws.upper)
        )
        given, least, most = np.broadcast_arrays(given, least, most)
        if (is_wrong := (given <= least) | (given >= most)).any():
            sample, basin = np.argwhere(is_wrong.T)[0]
            gain, bounds = given[basin, sample], (least[basin, sample], most[basin, sample])
            if gain == 0 == bounds[0]:
                cause = "No water enters it, so its head could be anywhere below its drains. Add recharge"
            elif gain >= bounds[1]:
                cause = f"It gains {gain:.6g}, and evaporation can take at most {bounds[1]:.6g}. Add a drain, a river"
            else:
                cause = (
                    f"Its wells and given outflows take {abs(gain):.6g} more than its sources bring, and rivers and "
                    f"leakage can bring at most {abs(bounds[0]):.6g}. Pump less, or add recharge"
                )
            name = self._name(basin)
            raise SampleError(f"{name} is a closed basin with no steady state. {cause} or a fixed head.", int(sample))

    def require_level(self, laws: Laws, sides: Floats) -> None:
        """Refuse a solution that could as well be higher or lower."""
        if (is_loose := self.are_loose(laws, sides)).any():
            sample, basin = np.argwhere(is_loose.T)[0]
            raise SampleError(
                f"{self._name(basin)} is a closed basin whose rivers, drains and evaporation are all at their bounds, "
                "so nothing sets its head. Pump less, or give it a fixed head.",
                int(sample),
            )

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
