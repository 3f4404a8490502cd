"""Where particles end: at a boundary, in a river, a well or a spread sink, on a line that is asked for, or nowhere."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.discrete.discretization import Discretization
from rtqmc.outputs.tracking.cells import TrackedCells
from rtqmc.outputs.tracking.flow import Flow, rim_of
from rtqmc.outputs.tracking.places import LATE, Place, WellGroup, closed_facets, ends_named, place_named, well_groups
from rtqmc.outputs.tracking.sinks import SpreadSinks
from rtqmc.problem import Problem
from rtqmc.problem.conditions import Condition

PASSES, STAGNANT = -1, 0  # the fate of a particle that goes on, and the first of the ends
_ALL, _NONE = 1 - 1e-6, 1e-9  # shares of the water that reaches a sink
WEAK_SINKS = {"stop": _NONE, "pass": _ALL}  # what a sink must take, to end a particle
_CLEAR = 0.9  # a sink that takes this share leaves little doubt, and so does one that lets it pass


class Fates(NamedTuple):
    """For each row of `Ends.rows` and each sample: the end, and whether a weak sink decided it.

    The last rows are for particles that start in no well, and in each group of wells.
    """

    ends: Ints
    is_doubtful: Bools


class Ends:
    """The `places` at which particles can end, and which of them are wanted.

    A particle that crosses a side meets the fate in that side's row of a batch's `Fates`. Row 0 lets it pass.
    One that ends in a group of wells has the place of the first of them. The spread `sinks` have the last places.
    With a `max_time`, one that is still under way by then has the place `late`.
    """

    def __init__(
        self,
        discretization: Discretization,
        tracked: TrackedCells,
        backward: bool,
        to: Sequence[str],
        weak_sinks: str | None,
        max_time: float | None,
    ) -> None:
        problem = discretization.problem
        self.tracked, self.weak_sinks, self.groups = tracked, weak_sinks, well_groups(problem)
        wanted = [place_named(problem, name) for name in ends_named(problem, to)]
        self.places = [Place("stagnant", "stagnant"), *(Place(name, "well") for name in problem.wells)]
        lines = [name for name, kind in wanted if kind == "boundary"]
        facet_ends, is_river = self._label_facets(problem, lines)
        shared, self._sharers = self._shared_facets(problem, lines)
        self.max_time, self.late = max_time, len(self.places)
        self.places += [] if max_time is None else [LATE]
        self.sinks, self.first_sink = SpreadSinks(discretization, backward, wanted), len(self.places)
        self.places += self.sinks.places
        as_named = [Place(name, "boundary" if kind in ("river", "line") else kind) for name, kind in self.places]
        self.is_wanted = np.array([(place in wanted or not to) and place != LATE for place in as_named])
        self.is_wanted[STAGNANT], self._has_to = False, bool(to)

        self._owners = np.zeros(problem.mesh.cell_count, dtype=int)  # a cell's group of wells from 1, or else 0
        for index, group in enumerate(self.groups):
            self._owners[group.cells] = 1 + index
        self._group_ends = np.array([STAGNANT, *(1 + group.wells[0] for group in self.groups)])
        self._rims = [rim_of(tracked, group.cells, np.flatnonzero(is_river)) for group in self.groups]
        self._entries = [tracked.opposite[rim][tracked.opposite[rim] >= 0] for rim in self._rims]
        self._banks = np.flatnonzero(is_river[tracked.facet_of])
        self._shared_sides = np.flatnonzero(np.isin(tracked.facet_of, shared))
        self._shared_ends = facet_ends[tracked.facet_of[self._shared_sides], None]
        varying = np.unique(np.concatenate([self._banks, self._shared_sides, *self._entries]))
        self.rows = facet_ends[tracked.facet_of] + 1
        self._bank_ends = self.rows[self._banks] - 1
        self._fixed = np.concatenate(
            [np.arange(PASSES, len(self.places)), np.where(is_river, PASSES, facet_ends)[tracked.facet_of[varying]]]
        )
        self.rows[varying] = len(self.places) + 1 + np.arange(len(varying))
        self._start_rows = len(self._fixed) + np.arange(1 + len(self.groups))
        self._fixed = np.append(self._fixed, np.full(len(self._start_rows), PASSES))

    @property
    def divides_water(self) -> bool:
        """Whether one particle's water can end in several places."""
        return bool(self.sinks.places) or any(len(group.wells) > 1 for group in self.groups)

    def _label_facets(self, problem: Problem, wanted: Sequence[str]) -> tuple[Ints, Bools]:
        """Each facet's end, and whether it is in a river. A facet with several names goes by the first of these."""
        mesh, conditions = problem.mesh, problem.of_kind("dirichlet", "robin", "neumann")
        is_outer, is_river = mesh.fem.f2t[1] < 0, np.zeros(mesh.fem.nfacets, dtype=bool)
        is_river[problem.facets_of("dirichlet", "robin")] = True
        is_river &= ~is_outer
        is_open = is_outer | is_river
        is_open[closed := closed_facets(problem)] = False
        named = [(name, mesh.boundary(name)) for name in wanted]
        named += [(condition.name, condition.facets) for condition in conditions if condition.name]
        named += [*mesh.boundaries.items(), ("boundary", np.flatnonzero(is_open))]
        ends = np.full(mesh.fem.nfacets, PASSES)
        ends[closed] = STAGNANT
        for index, (name, facets) in enumerate(named):
            facets = facets[(ends[facets] == PASSES) & (is_open[facets] | (index < len(wanted)))]
            if len(facets):
                kind = "boundary" if is_outer[facets].any() else "river" if is_river[facets].any() else "line"
                ends[facets] = self._number_of(Place(name, kind))
        return ends, is_river

    def _number_of(self, place: Place) -> int:
        self.places += [place] * (place not in self.places)
        return self.places.index(place)

    def _shared_facets(self, problem: Problem, wanted: Sequence[str]) -> tuple[Ints, dict[Condition, int]]:
        """Those that have several conditions and no wanted name, and the end of each such condition."""
        mesh, kinds = problem.mesh, ("robin", "neumann")
        is_shared = np.bincount(problem.facets_of(*kinds), minlength=mesh.fem.nfacets) > 1
        for name in wanted:
            is_shared[mesh.boundary(name)] = False
        ends = {}
        for condition in problem.of_kind(*kinds):
            if is_shared[condition.facets].any():
                kind = "boundary" if (mesh.fem.f2t[1, condition.facets] < 0).any() else "river"
                ends[condition] = self._number_of(Place(str(condition.name), kind))
        return np.flatnonzero(is_shared), ends

    def _chief_takers(self, flow: Flow) -> Ints:
        """The end of the condition that takes most from each shared side, shape (sides, B)."""
        facets = self.tracked.facet_of[self._shared_sides]
        taken = np.full((len(self._sharers), len(facets), flow.samples), -np.inf)
        for own, condition in zip(taken, self._sharers, strict=True):
            order, is_own = np.argsort(condition.facets), np.isin(facets, condition.facets)
            members = order[np.searchsorted(condition.facets, facets[is_own], sorter=order)]
            own[is_own] = flow.taken_by(condition)[members]
        return np.array(list(self._sharers.values()))[taken.argmax(axis=0)]

    def fates(self, flow: Flow) -> Fates:
        """What the rivers and wells do in these samples."""
        ends = np.repeat(self._fixed[:, None], flow.samples, axis=1)
        is_doubtful = np.zeros(ends.shape, dtype=bool)

        def decide(rows: Ints, end: Ints, shares: Floats, usually: float) -> None:
            needed = np.where(self.is_wanted[end] & self._has_to, _NONE, usually)[:, None]
            stops = shares > (needed if self.weak_sinks is None else WEAK_SINKS[self.weak_sinks])
            is_free = ends[rows] == PASSES
            is_doubtful[rows] |= is_free & np.where(stops, shares < _CLEAR, shares > 1 - _CLEAR)
            ends[rows] = np.where(is_free & stops, end[:, None], ends[rows])

        arriving = flow.out_of(self._banks)
        decide(
            self.rows[self._banks], self._bank_ends, 1 + flow.out_of(self.tracked.opposite[self._banks]) / arriving, 0.5
        )
        for index, (rim, entries, taken) in enumerate(zip(self._rims, self._entries, self._taken(flow), strict=True)):
            shares, end = taken / np.maximum(-flow.out_of(rim), 0).sum(axis=0), self._group_ends[[1 + index]]
            gives = flow.gives[self.tracked.opposite[entries] // self.tracked.count]
            rows = np.append(self.rows[entries], self._start_rows[1 + index])
            decide(rows, end, np.vstack([np.where(gives, 0.0, shares), shares]), _NONE)
        if self._sharers:
            rows = self.rows[self._shared_sides]
            ends[rows] = np.where(ends[rows] == self._shared_ends, self._chief_takers(flow), ends[rows])
        return Fates(ends, is_doubtful)

    def rows_at_start(self, cells: Ints) -> Ints:
        """Those of particles that start in these cells."""
        return self._start_rows[self._owners[cells]]

    def when_stuck(self, flow: Flow, cells: Ints, samples: Ints) -> Ints:
        """The end of particles that cannot leave these cells: a well that pumps there, if there is one."""
        is_pumping = np.vstack([np.zeros(flow.samples), *self._taken(flow)]) > 0
        return np.where(is_pumping[self._owners[cells], samples], self._group_ends[self._owners[cells]], STAGNANT)

    def _taken(self, flow: Flow) -> list[Floats]:
        """What each group of wells takes, whatever others in it give."""
        return [np.maximum(flow.pumping[group.wells], 0.0).sum(axis=0) for group in self.groups]

    def group_at(self, cell: int) -> WellGroup:
        """The wells of a cell that has some."""
        return self.groups[self._owners[cell] - 1]

    def time_within(self, cell: int, flow: Flow, volumes: Floats) -> Floats:
        """The mean time (B,) that water spends in the cells of the point wells there. A screened region is all well."""
        if not (group := self.group_at(cell)).are_points:
            return np.zeros(flow.samples)
        outflows = flow.out_of(self._rims[self._owners[cell] - 1])
        passing = (np.abs(outflows).sum(axis=0) + np.abs(outflows.sum(axis=0))) / 2
        return volumes[group.cells].sum(axis=0) / np.where(passing > 0, passing, np.inf)

    def delays(self, flow: Flow, volumes: Floats) -> Floats:
        """For each place and sample, the time that water still takes once a particle has ended there."""
        delays = np.zeros((len(self.places), flow.samples))
        for group, end in zip(self.groups, self._group_ends[1:], strict=True):
            delays[end] = self.time_within(group.cells[0], flow, volumes)
        return delays

    def name_of(self, end: int, pumping: Floats) -> str:
        """That of one particle's end. In a group of wells with these rates, it is the one that takes most."""
        for group in self.groups:
            if end == 1 + group.wells[0]:
                return self.places[1 + group.wells[np.argmax(pumping[group.wells])]].name
        return self.places[end].name

    def share_among_wells(self, shares: Floats, spent: Floats, flow: Flow, volumes: Floats) -> None:
        """Take the water (places, B) that has reached each group on to its wells, by their rates. It works in place."""
        for group, end, taken in zip(self.groups, self._group_ends[1:], self._taken(flow), strict=True):
            parts = np.maximum(flow.pumping[group.wells], 0.0) / np.where(taken > 0, taken, 1.0)
            spent[1 + group.wells] = parts * (
                spent[end] + shares[end] * self.time_within(group.cells[0], flow, volumes)
            )
            shares[1 + group.wells] = parts * shares[end]
