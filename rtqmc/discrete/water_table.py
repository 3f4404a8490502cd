"""The saturated thickness of each cell, and what the wells can yield, as functions of the trace.

A cell has one thickness: the mean over its trace values of their height above its bottom, each held between nearly 0
and the top. Where all is wet, that is accurate to second order. At the edge of dry ground only the wet values count,
so the thickness is taken from upstream, and water can always run on. A height d below ε counts as `ε² / (2 ε − d)`,
which is smooth and never 0.

A well yields no more than Dupuit's flow from the level around it down to the aquifer's bottom.
"""

from functools import partial

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.fem.integration import Cells
from rtqmc.fem.spaces import TraceSpace
from rtqmc.fields.inputs import InputValues
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.sparse import Sparse, summation
from rtqmc.problem import Problem

_LEAST_RESISTANCE = 0.05  # between a cell and a well in it: that of a well nearly as wide as the cell


def well_levels(wells: Sparse, trace: TraceSpace, is_primal: bool) -> Sparse:
    """The map from the trace's unknowns to the level around each well. `wells` is as for `LoadTable`."""
    cells, functions = trace.dofs.shape
    if not is_primal:
        by_cell = summation(np.repeat(np.arange(cells), wells.shape[0] // cells), cells) @ wells
        wells = by_cell[np.repeat(np.arange(cells), functions)] / functions
    return (summation(trace.dofs, trace.count) @ wells).T.tocsr()


class WaterTable:
    """What is the same in all samples. `shares` (wells, cells) and `levels` are as their names say of each well.

    A well with a radius has one of these `resistances` between its level and its face, for a unit of transmissivity.
    """

    def __init__(
        self,
        problem: Problem,
        rule: Cells,
        trace: TraceSpace,
        shares: Sparse,
        levels: Sparse,
        resistances: Floats | None,
    ) -> None:
        assert problem.aquifer is not None
        mesh, aquifer, means = problem.mesh, problem.aquifer, partial(cellwise, rule.averaging)
        cells, x = np.arange(mesh.cell_count), rule.points()
        self.typical, self.smoothed = aquifer.typical, aquifer.smoothed
        self.dofs, self.shares, self.levels = trace.dofs, shares, levels
        self.bottom = aquifer.surface(problem, "bottom", cells, x).mapped(means)
        self.room = None if aquifer.top is None else aquifer.room(problem, cells, x).mapped(means)
        least = _LEAST_RESISTANCE / ((shares != 0) @ mesh.cell_measures ** (1 - 2 / mesh.dim))
        self.resistances = (least if resistances is None else np.maximum(resistances, least))[:, None]


class Saturation:
    """A `WaterTable` in the samples of a batch. Heads m (trace dofs, B) are relative to the `datum` of its loads.

    `conductivities` (wells, B) are those at the wells. `smoothing` is as for `Laws`.
    """

    def __init__(
        self, table: WaterTable, inputs: InputValues, datum: Floats, conductivities: Floats, smoothing: float
    ) -> None:
        self.table, self.bottom = table, table.bottom(inputs) - datum
        self.room = None if table.room is None else table.room(inputs)
        self._well_bottoms = table.shares @ self.bottom[:, 0]
        self._well_rooms = np.inf if self.room is None else table.shares @ self.room[:, 0]
        self._indices, self._smoothed = conductivities / table.resistances / smoothing, table.smoothed * smoothing

    def heights(self, m: Floats) -> Floats:
        """Those of each cell's trace values above its bottom, shape (cells, n, B)."""
        heights = m.take(self.table.dofs, axis=0)
        heights -= self.bottom
        return heights

    def thickness(self, m: Floats) -> Floats:
        """Shape (cells, B)."""
        heights, smoothed = self.heights(m), self._smoothed
        if self.room is not None:
            np.minimum(heights, self.room, out=heights)
        if heights.min() < smoothed:
            is_dry = heights < smoothed
            heights[is_dry] = smoothed**2 / (2 * smoothed - heights[is_dry])
        return np.full(heights.shape[1], 1 / heights.shape[1]) @ heights

    def thickness_slopes(self, m: Floats) -> Floats:
        """Its derivatives by each cell's trace values, shape (cells, n, B)."""
        heights, smoothed = self.heights(m), self._smoothed
        slopes = (smoothed / (2 * smoothed - np.minimum(heights, smoothed))) ** 2 / heights.shape[1]
        return slopes if self.room is None else slopes * (heights < self.room)

    def yields(self, m: Floats) -> tuple[Floats, Floats]:
        """The most that each well can pump, and its derivative by the well's level. Both have shape (wells, B)."""
        heights = np.maximum(self.table.levels @ m - self._well_bottoms, 0.0)
        wet = np.minimum(heights, self._well_rooms)
        return self._indices * wet * (heights - wet / 2), self._indices * wet
