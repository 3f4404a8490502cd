"""Where the water goes: facet fluxes, sinks, and the mass defect."""

from collections.abc import Mapping

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.discrete.exchange import Exchanges
from rtqmc.discrete.loads import Loads
from rtqmc.discrete.screens import Screens
from rtqmc.linalg.sparse import Sparse, sparse_map, summation
from rtqmc.problem import Problem
from rtqmc.problem.conditions import Condition

# These name the sums in checkpoints, so they are part of that format.
FACET_FLUX = "facet flux"  # (facets,): out of the facet's first cell; on a river, the mean of its two sides
LINE_SINKS = "line sinks"  # (lines,): what leaves the domain through each interior facet that has a condition
LEAKAGE = "leakage"  # (cells,): what leaves by leakage, drains and evaporation
SOURCES = "sources"  # (cells,): ∫ f, with the WELLS
WELLS = "wells"  # (cells,): what is pumped out by wells that have no screen
SCREENS = "screens"  # (cells,): what enters screens
STORAGE = "storage"  # (cells,): what goes into storage
PUMPING = "pumping"  # (wells,)
SINKS = "sinks"  # (members,): the part of the above that each drain and evaporation takes, by facet or cell
FLOWS = (FACET_FLUX, LINE_SINKS, LEAKAGE, SOURCES, WELLS, SCREENS, STORAGE, PUMPING, SINKS)

Flows = Mapping[str, Floats]
"""Those of the above that a problem has, each with a last axis of samples."""


def spread_sources(flows: Flows) -> Floats:
    """∫ f over each cell, without the wells."""
    return flows[SOURCES] + flows.get(WELLS, 0.0)


class Balance:
    """The cells' mass balance. `lines` are the interior facets through which water can leave the domain."""

    def __init__(self, problem: Problem, exchanges: Exchanges, wells: Sparse, screens: Screens) -> None:
        fem, count = problem.mesh.fem, problem.mesh.cell_count
        facets, cells = fem.t2f.T, np.arange(count)[:, None]
        signs = np.where(fem.f2t[0, facets] == cells, 1.0, -1.0)
        self.divergence = sparse_map(cells, facets, signs, (count, fem.nfacets))
        shares = 1 / np.bincount(facets.ravel())[facets]
        self._means = summation(facets, fem.nfacets, shares)

        # Where a conductance sets the flux, that counts, and any disagreement of the cells is part of their defect.
        robin = problem.facets_of("robin")
        by_exchanges = np.concatenate([problem.facets_of("barriers"), robin[fem.f2t[1, robin] < 0]])
        by_exchanges = np.setdiff1d(by_exchanges, problem.facets_of("neumann"))
        from_cells = np.where(np.isin(facets, by_exchanges), -1, facets)
        self._flux_from_sides = summation(from_cells, fem.nfacets, signs * shares)
        exchange_facets = np.where(np.isin(exchanges.facets, by_exchanges), exchanges.facets, -1)
        self._flux_from_exchanges = summation(exchange_facets, fem.nfacets)

        opened = problem.facets_of("dirichlet", "robin")
        self.lines = np.unique(opened[fem.f2t[1, opened] >= 0])
        self.has_sinks_on_facets = bool(len(self.lines) or screens.means.on_trace.nnz)
        fixed_sides = np.where(np.isin(facets, robin), -1, self.place_among_lines(facets))
        self._sinks_from_sides = summation(fixed_sides, len(self.lines))
        self._sinks_from_exchanges = summation(self.place_among_lines(exchanges.facets), len(self.lines))
        self._halves = sparse_map(fem.f2t[:, self.lines], np.arange(len(self.lines)), 0.5, (count, len(self.lines)))

        leaky_cells = np.where(exchanges.is_leakage, exchanges.cells, -1)
        self._in_cells = {LEAKAGE: summation(leaky_cells, count)} if problem.leaks else {}
        if screens.count:
            rows = np.arange(exchanges.count)[exchanges.of_screens]
            self._in_cells[SCREENS] = screens.shares @ summation(rows, exchanges.count).T
        if problem.time is not None:
            stored = np.full(exchanges.count, -1)
            stored[exchanges.of_storage] = exchanges.cells[exchanges.of_storage]
            self._in_cells[STORAGE] = summation(stored, count)
        self._wells = summation(np.repeat(cells, wells.shape[0] // count), count) @ wells
        self.well_shares = self._wells.T.tocsr()

        self.sinks: dict[Condition, slice] = {}  # the rows of each in SINKS, which follow its members
        targets, end = np.full(exchanges.count, -1), 0
        for sink in (condition for condition in problem.with_heads if condition.is_sink):
            owners = (exchanges.cells if sink.kind == "leakage" else exchanges.facets)[exchanges.rows[sink]]
            order = np.argsort(sink.members)
            targets[exchanges.rows[sink]] = end + order[np.searchsorted(sink.members, owners, sorter=order)]
            self.sinks[sink] = slice(end, end := end + len(sink.members))
        self._into_sinks = summation(targets, end)

    def place_among_lines(self, facets: Ints) -> Ints:
        """Each facet's position in `lines`, or -1."""
        return np.where(np.isin(facets, self.lines), np.searchsorted(self.lines, facets), -1)

    def solved_flows(self, side_flux: Floats, exchange_flows: Floats) -> dict[str, Floats]:
        """The flows that follow from the cells' outflows (cells, sides, B) and the exchanges' (exchanges, B)."""
        sides = side_flux.reshape(-1, side_flux.shape[-1])
        flows = {FACET_FLUX: self._flux_from_sides @ sides}
        if self._flux_from_exchanges.nnz:
            flows[FACET_FLUX] += self._flux_from_exchanges @ exchange_flows
        if len(self.lines):
            flows[LINE_SINKS] = self._sinks_from_sides @ sides + self._sinks_from_exchanges @ exchange_flows
        if self.sinks:
            flows[SINKS] = self._into_sinks @ exchange_flows
        return flows | {key: matrix @ exchange_flows for key, matrix in self._in_cells.items()}

    def behind_solved_flows(self, weights: Flows) -> tuple[Floats, Floats]:
        """The transpose of `solved_flows`: weights on those flows, as weights on its two arguments."""
        on_sides = self._flux_from_sides.T @ weights[FACET_FLUX] + self._sinks_from_sides.T @ weights[LINE_SINKS]
        on_exchanges = self._flux_from_exchanges.T @ weights[FACET_FLUX]
        on_exchanges += self._sinks_from_exchanges.T @ weights[LINE_SINKS]
        for key, matrix in self._in_cells.items():
            on_exchanges += matrix.T @ weights[key]
        return on_sides.reshape(self.divergence.shape[0], -1, on_sides.shape[-1]), on_exchanges

    def behind_imbalances(self, weights: Floats) -> Flows:
        """The transpose of `imbalances`."""
        through = {FACET_FLUX: self.divergence.T @ weights, LINE_SINKS: self._halves.T @ weights}
        return through | {LEAKAGE: weights, SCREENS: weights.copy(), STORAGE: weights.copy(), SOURCES: -weights}

    def given_flows(self, loads: Loads) -> dict[str, Floats]:
        """The flows that the loads prescribe."""
        flows = {SOURCES: loads.source.sum(axis=1)}
        return flows | ({WELLS: self._wells @ loads.pumping, PUMPING: loads.pumping} if len(loads.pumping) else {})

    def facet_means(self, side_values: Floats) -> Floats:
        """One value a facet (facets, B): the mean of its cells' values on it (cells, sides, B)."""
        return self._means @ side_values.reshape(-1, side_values.shape[-1])

    def leaving(self, flows: Flows) -> Floats:
        """A new array of the facets' fluxes, but on `lines` with what leaves the domain there."""
        leaving = flows[FACET_FLUX].copy()
        leaving[self.lines] = flows.get(LINE_SINKS, 0.0)
        return leaving

    def without_sinks(self, flows: Flows, kind: str) -> Floats:
        """What leaves each cell for the kind "leakage", or else each facet, other than by drains and evaporation."""
        leaving = flows[LEAKAGE].copy() if kind == "leakage" else self.leaving(flows)
        for sink, rows in self.sinks.items():
            if (sink.kind == "leakage") == (kind == "leakage"):
                leaving[sink.members] -= flows[SINKS][rows]
        return leaving

    def through(self, condition: Condition, flows: Flows) -> Floats:
        """What leaves by a condition, through each of its members."""
        if condition.is_sink:
            return flows[SINKS][self.sinks[condition]]
        return self.without_sinks(flows, condition.kind)[condition.members]

    def imbalances(self, flows: Flows) -> Floats:
        """Each cell's net outflow − ∫f, shape (cells, B)."""
        return self.divergence @ flows[FACET_FLUX] + sum(self._sinks(flows))

    def gross_flows(self, flows: Flows) -> Floats:
        """The sum of the sizes of the terms in each cell's balance, shape (cells, B)."""
        return abs(self.divergence) @ np.abs(flows[FACET_FLUX]) + sum(map(np.abs, self._sinks(flows)))

    def cell_defects(self, flows: Flows) -> Floats:
        """The sizes of the `imbalances`, over the largest `gross_flows` of any cell."""
        scale = self.gross_flows(flows).max(axis=0)
        return np.abs(self.imbalances(flows)) / np.where(scale > 0, scale, 1.0)

    def _sinks(self, flows: Flows) -> list[Floats]:
        """What each cell loses other than to its neighbours and through the outer boundary."""
        sinks = [-flows[SOURCES]]
        if LINE_SINKS in flows:
            sinks.append(self._halves @ flows[LINE_SINKS])
        return sinks + [flows[key] for key in self._in_cells]
