"""A batch's flows through the cells' sides, forwards or backwards in time."""

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.discrete.balance import FACET_FLUX, LINE_SINKS, SCREENS, SOURCES
from rtqmc.outputs.tracking.cells import TrackedCells
from rtqmc.problem.conditions import Condition
from rtqmc.solvers.batch import Batch

_ROUNDING = 1e-13  # of a sample's largest flux


def rim_of(tracked: TrackedCells, cells: Ints, rivers: Ints) -> Ints:
    """The sides by which water leaves or enters a set of cells. The facets of `rivers` count even inside it."""
    sides = (cells[:, None] * tracked.count + np.arange(tracked.count)).ravel()
    return sides[~np.isin(tracked.opposite[sides], sides) | np.isin(tracked.facet_of[sides], rivers)]


class SideTable:
    """Each side's outflow is its sign times one of the `rows` of a `Flow`. Both have shape (sides a cell, cells).

    The rows are the facets' fluxes, and then for the `lines` of rivers what leaves their first and their second cells.
    """

    def __init__(self, tracked: TrackedCells, lines: Ints, closed: Ints) -> None:
        self.lines, self.count = lines, tracked.count
        rows, signs = tracked.facet_of.copy(), tracked.signs.T.flatten()
        signs[tracked.sides_of[0, closed]] = 0.0  # so that rounding lets no particle out
        banks = tracked.sides_of[:, lines].ravel()
        rows[banks], signs[banks] = tracked.mesh.fem.nfacets + np.arange(len(banks)), 1.0
        self.rows, self.signs = (np.ascontiguousarray(table.reshape(-1, self.count).T) for table in (rows, signs))


class Flow:
    """`pumping` (wells, B) is what each well takes, and a flow below `least` (B,) is rounding.

    A screen may take water from some cells and give it to others. All that it takes counts, and `gives` (cells, B)
    marks the others.

    Dry ground conducts a little, only so that it has a head. Nothing flows through it here, unless it has recharge.
    """

    def __init__(self, table: SideTable, batch: Batch, backward: bool) -> None:
        self.table, self.samples, flows = table, len(batch.y), batch.solved_flows
        fluxes, self._direction = flows[FACET_FLUX], -1.0 if backward else 1.0
        if len(table.lines):
            across, halves = fluxes[table.lines], flows[LINE_SINKS] / 2
            fluxes = np.vstack([fluxes, halves + across, halves - across])
        self._batch, self._fluxes = batch, np.ascontiguousarray(np.broadcast_to(fluxes, (len(fluxes), self.samples)))
        if (water_table := batch.discretization.water_table) is not None:
            cells, samples = np.nonzero((batch.thickness < water_table.smoothed) & (batch.flows[SOURCES] <= 0))
            self._fluxes = self._fluxes.copy()
            self._fluxes[table.rows[:, cells], samples] = 0.0
        self._signs = self._direction * table.signs
        self.least = _ROUNDING * np.maximum(self._fluxes.max(axis=0), -self._fluxes.min(axis=0))
        self.pumping = self._direction * np.broadcast_to(batch.loads.pumping, (len(batch.loads.pumping), self.samples))
        self.gives = np.broadcast_to(False, (len(table.rows.T), self.samples))
        if SCREENS in flows:
            wells, rows = batch.discretization.screens.wells, batch.discretization.exchanges.of_screens
            self.pumping[wells], self.gives = 0.0, self._direction * flows[SCREENS] < 0
            np.add.at(self.pumping, wells, np.maximum(self._direction * batch.exchange_flows[rows], 0.0))

    def taken_by(self, condition: Condition) -> Floats:
        """What a condition takes from each of its members, shape (members, B)."""
        return self._direction * self._batch.discretization.balance.through(condition, self._batch.solved_flows)

    def out_of(self, sides: Ints) -> Floats:
        """Through these sides, in every sample. Shape (*sides.shape, B)."""
        cells, own = np.divmod(sides, self.table.count)
        return self._signs[own, cells][..., None] * self._fluxes[self.table.rows[own, cells]]

    def around(self, cells: Ints, samples: Ints) -> Floats:
        """Through all sides of one cell in one sample, for n such pairs. Shape (sides a cell, n)."""
        places = self.table.rows.take(cells, axis=1)
        places *= self.samples
        places += samples
        return self._fluxes.take(places) * self._signs.take(cells, axis=1)
