"""Where particles end: at a boundary, in a river, in a well, on a line that is asked for, or nowhere."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.checks import spelled_as, unknown
from rtqmc.base.errors import InputError
from rtqmc.problem import Problem
from rtqmc.problem.wells import Well
from rtqmc.tracking.cells import TrackedCells
from rtqmc.tracking.flow import Flow, rim_of

PASSES, STAGNANT = -1, 0  # the fate of a particle that goes on, and the first of the ends
_ALL, _NONE = 1 - 1e-6, 1e-9  # shares of the water that reaches a sink
WEAK_SINKS = {"stop": _NONE, "pass": _ALL}  # what a sink must take, to end a particle
_CLEAR = 0.9  # a sink that takes this share leaves little doubt, and so does one that lets it pass


class Place(NamedTuple):
    """A named boundary, line or well."""

    name: str
    kind: str


def place_named(problem: Problem, name: str) -> Place:
    """A well, or else a boundary or line of the mesh, whose kind is then "boundary"."""
    well = spelled_as(name, problem.wells)
    try:
        problem.mesh.boundary(name)
    except InputError:
        if well is None:
            raise unknown("boundary, line or well", name, [*problem.mesh.boundaries, *problem.wells]) from None
        return Place(well, "well")
    if well is not None:
        raise InputError(f"{name!r} names both a well and a boundary. Rename the well.")
    return Place(spelled_as(name, problem.mesh.boundaries) or name, "boundary")


def closed_facets(problem: Problem) -> Ints:
    """The outer facets that no water can cross."""
    opened = [c.facets for c in problem.of_kind("dirichlet", "robin", "neumann") if c.kind != "neumann" or c.data != 0]
    return np.setdiff1d(problem.mesh.fem.boundary_facets(), np.concatenate([np.zeros(0, dtype=int), *opened]))


class Fates(NamedTuple):
    """For each row of `Ends.rows` and each sample: the end, and whether a weak sink decided it.

    The last rows are for particles that start in no well, and in each well.
    """

    ends: Ints
    is_doubtful: Bools


class Ends:
    """The `places` at which particles can end, and which of them are wanted.

    A particle that crosses a side meets the fate in that side's row of a batch's `Fates`. Row 0 lets it pass.
    """

    def __init__(self, problem: Problem, tracked: TrackedCells, to: Sequence[str], weak_sinks: str | None) -> None:
        self.tracked, self.weak_sinks, self.wells = tracked, weak_sinks, list(problem.wells.values())
        wanted = [place_named(problem, name) for name in to]
        self.places = [Place("stagnant", "stagnant"), *(Place(name, "well") for name in problem.wells)]
        facet_ends, is_river = self._label_facets(problem, [place.name for place in wanted if place.kind != "well"])
        self.is_wanted = np.array(
            [Place(name, "well" if kind == "well" else "boundary") in wanted for name, kind in self.places]
        )
        self.is_wanted |= not to
        self.is_wanted[STAGNANT], self._has_to = False, bool(to)

        self._owners = np.zeros(problem.mesh.cell_count, dtype=int)  # the place of a cell's well, or 0
        for index, well in enumerate(self.wells):
            self._owners[well.cells] = 1 + index
        self._rims = [rim_of(tracked, well.cells, np.flatnonzero(is_river)) for well in self.wells]
        self._entries = [tracked.opposite[rim][tracked.opposite[rim] >= 0] for rim in self._rims]
        self._banks = np.flatnonzero(is_river[tracked.facet_of])
        varying = np.unique(np.concatenate([self._banks, *self._entries]))
        self.rows = facet_ends[tracked.facet_of] + 1
        self._bank_ends = self.rows[self._banks] - 1
        self._fixed = np.concatenate(
            [np.arange(PASSES, len(self.places)), np.where(is_river, PASSES, facet_ends)[tracked.facet_of[varying]]]
        )
        self.rows[varying] = len(self.places) + 1 + np.arange(len(varying))
        self._start_rows = len(self._fixed) + np.arange(1 + len(self.wells))
        self._fixed = np.append(self._fixed, np.full(len(self._start_rows), PASSES))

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
                if Place(name, kind) not in self.places:
                    self.places.append(Place(name, kind))
                ends[facets] = self.places.index(Place(name, kind))
        return ends, is_river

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
        for index, (rim, entries) in enumerate(zip(self._rims, self._entries, strict=True)):
            shares = flow.pumping[index] / np.maximum(-flow.out_of(rim), 0).sum(axis=0)
            decide(
                np.append(self.rows[entries], self._start_rows[1 + index]), np.array([1 + index]), shares[None], _NONE
            )
        return Fates(ends, is_doubtful)

    def rows_at_start(self, cells: Ints) -> Ints:
        """Those of particles that start in these cells."""
        return self._start_rows[self._owners[cells]]

    def when_stuck(self, flow: Flow, cells: Ints, samples: Ints) -> Ints:
        """The end of particles that cannot leave these cells: a well that pumps there, if there is one."""
        is_pumping = np.vstack([np.zeros(flow.samples), flow.pumping]) > 0
        return np.where(is_pumping[self._owners[cells], samples], self._owners[cells], STAGNANT)

    def time_within(self, well: Well, flow: Flow, volumes: Floats) -> Floats:
        """The mean time (B,) that water spends in the cells of a point well. A screened region is all well."""
        if well.at is None:
            return np.zeros(flow.samples)
        outflows = flow.out_of(self._rims[self.wells.index(well)])
        passing = (np.abs(outflows).sum(axis=0) + np.abs(outflows.sum(axis=0))) / 2
        return volumes[well.cells].sum(axis=0) / np.where(passing > 0, passing, np.inf)
