"""The ground whose water reaches some wells in time, from stream tubes that are followed upstream.

A tube of flow w that takes the time t to cross a cell fills w t of its pores, so areas need no map. Where a cell's
flow is that of only a few tubes, they are too coarse for the map, and a particle goes downstream from its centre.
Arrays by cell are flat here: a *spot* is `cell × B + sample`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.discrete.balance import FACET_FLUX, WELLS
from rtqmc.discrete.discretization import Discretization
from rtqmc.outputs.tracking.cells import TrackedCells
from rtqmc.outputs.tracking.crossing import cross
from rtqmc.outputs.tracking.flow import Flow, SideTable, rim_of
from rtqmc.outputs.tracking.pathlines import SECONDS_A_STEP, Circuits
from rtqmc.outputs.tracking.places import WellGroup, closed_facets, well_groups
from rtqmc.outputs.tracking.pores import Medium, Pores
from rtqmc.solvers.batch import Batch

_FEWEST_TUBES, _TUBES_A_CELL_ACROSS = 128, 1.5  # of each well
_WIDEST = 0.3  # the share of a cell's flow in one tube, beyond which tubes cannot map the cell
_NEGLIGIBLE = 1e-9  # of a tube's first flow
_LAYERS = 2  # of cells around those found inside, which are tried together


class Intake(NamedTuple):
    """The cells of a group of wells, as one mixed volume. The last axis of each array is the samples.

    The zone's wells take a `share` of what passes, which comes in as `inflows` (rim, B) and takes a `delay` to arrive.
    The zones have `filled` (times, B) so much of the cells.
    """

    cells: Ints
    rim: Ints
    inflows: Floats
    share: Floats
    delay: Floats
    filled: Floats


class _Swarm(NamedTuple):
    """Particles along a last axis, each with the water that it stands for."""

    numbers: Ints
    samples: Ints
    cells: Ints
    coordinates: Floats
    times: Floats
    water: Floats

    def only(self, is_kept: Bools) -> "_Swarm":
        kept = np.flatnonzero(is_kept)
        return self if len(kept) == len(is_kept) else _Swarm._make(part.take(kept, axis=-1) for part in self)


class Zones:
    """The capture zones of some `wells` together, for each of some rising `times`."""

    def __init__(self, discretization: Discretization, wells: Sequence[str], times: Floats, medium: Medium) -> None:
        problem, mesh = discretization.problem, discretization.mesh
        self.times, self.tracked = times, TrackedCells(mesh)
        self.pores = Pores(medium, problem, discretization.cells)
        self.table = SideTable(self.tracked, discretization.balance.lines, closed_facets(problem))
        self.is_chosen = np.isin(list(problem.wells), wells)
        self.groups = [group for group in well_groups(problem) if self.is_chosen[group.wells].any()]
        self.tubes = max(_FEWEST_TUBES, int(_TUBES_A_CELL_ACROSS * mesh.cell_count**0.5))
        self.seconds = SECONDS_A_STEP * mesh.cell_count**0.5 * self.tubes * len(self.groups)
        self.gross = abs(discretization.balance.divergence) / 2

        opposite, own = self.tracked.opposite, np.arange(len(self.tracked.opposite))
        self.neighbours = (np.where(opposite < 0, own, opposite) // self.tracked.count).reshape(mesh.cell_count, -1).T
        self.is_open = (opposite < 0) | np.isin(self.tracked.facet_of, discretization.balance.lines)
        self.has_well = np.isin(np.arange(mesh.cell_count), np.concatenate([w.cells for w in problem.wells.values()]))


class Capture:
    """The `Zones` in one batch. `areas` has the shape (times, B)."""

    @np.errstate(all="ignore")  # a particle that is stuck has no time
    def __init__(self, zones: Zones, batch: Batch) -> None:
        self._zones, self._batch, self._count = zones, batch, len(batch.y)
        mesh = zones.tracked.mesh
        self._shape = mesh.cell_count, self._count
        self._volumes = np.broadcast_to(zones.pores(batch.discretization.problem.random.at(batch.y)), self._shape)
        self._pumped = np.broadcast_to(batch.flows[WELLS], self._shape)
        self._downstream = Flow(zones.table, batch, backward=False)
        self.intakes = [self._intake(group) for group in zones.groups]
        self._follow_tubes(Flow(zones.table, batch, backward=True))
        self.areas = mesh.cell_measures @ self._filled

    def _intake(self, group: WellGroup) -> Intake:
        zones, flow = self._zones, self._downstream
        rim = rim_of(zones.tracked, group.cells, np.zeros(0, dtype=int))
        outflows, pumping = flow.out_of(rim), np.maximum(flow.pumping[group.wells], 0.0)
        inflows = np.where(-outflows > flow.least, -outflows, 0.0)
        passing = np.maximum(inflows.sum(axis=0), np.maximum(outflows, 0.0).sum(axis=0) + pumping.sum(axis=0))
        passing = np.maximum(passing, 1e-300)
        share = pumping[zones.is_chosen[group.wells]].sum(axis=0) / passing
        if not group.are_points:  # a screened region is all well
            return Intake(group.cells, rim, inflows, share, 0 * share, np.tile(share, (len(zones.times), 1)))
        stay = self._volumes[group.cells].sum(axis=0) / passing
        recharged = np.maximum(1 - inflows.sum(axis=0) / passing, 1e-100)
        turns = zones.times[:, None] / stay
        filled = share * np.minimum(turns * exprel(-recharged * turns), 1.0)
        return Intake(group.cells, rim, inflows, share, -stay * np.log1p(-recharged) / recharged, filled)

    def _tubes_from(self, intake: Intake, flow: Flow) -> _Swarm:
        """Each side of the rim is divided evenly, so that all tubes carry nearly the same flow."""
        tracked, inflows = self._zones.tracked, intake.inflows.T
        parts = np.where(inflows * intake.share[:, None] > 0, inflows / inflows.sum(axis=1, keepdims=True), 0.0)
        counts = np.ceil(self._zones.tubes * parts - 1e-6 * parts).astype(int).ravel()  # symmetry makes whole numbers
        owners = np.repeat(np.arange(len(counts)), counts)
        places = (np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners] + 0.5) / counts[owners]
        samples, along = np.divmod(owners, len(intake.rim))
        cells, sides = np.divmod(intake.rim[along], tracked.count)
        coordinates = np.empty((tracked.count, len(owners)))
        for side in range(tracked.count):
            if (is_on := sides == side).any():
                coordinates[:, is_on] = tracked.coordinates_on(side, np.tile(places[is_on], (2, 1)))
        water = intake.share[samples] * inflows.ravel()[owners] / counts[owners]
        swarm = _Swarm(owners, samples, cells, coordinates, intake.delay[samples], water)
        return self._onward(swarm, sides, flow, swarm.times < self._zones.times[-1])

    def _onward(self, swarm: _Swarm, sides: Ints, flow: Flow, goes_on: Bools) -> _Swarm:
        """Into the next cells. A river takes its share of the water that crosses it, and the outline takes all."""
        tracked, water = self._zones.tracked, swarm.water
        crossed = swarm.cells * tracked.count + sides
        if len(at := np.flatnonzero(self._zones.is_open.take(crossed))):
            beyond, samples, each = tracked.opposite[crossed[at]], swarm.samples[at], np.arange(len(at))
            leaving = flow.around(swarm.cells[at], samples)[sides[at], each]
            entering = -flow.around(beyond // tracked.count, samples)[beyond % tracked.count, each]
            water[at] *= np.where(beyond < 0, 0.0, np.clip(entering / leaving, 0.0, 1.0))
            goes_on[at] &= water[at] > 0
        cells, coordinates = tracked.entered(crossed, swarm.coordinates)
        return swarm._replace(cells=cells, coordinates=coordinates).only(goes_on)

    def _cross(self, swarm: _Swarm, flow: Flow, circuits: Circuits) -> tuple[Ints, Floats, Floats, Floats]:
        """Each particle's side and coordinates as it leaves, its stay for a pore volume of 1, and the net outflow."""
        outflows, least = flow.around(swarm.cells, swarm.samples), flow.least.take(swarm.samples)
        sides, coordinates, stays, is_stuck = cross(
            self._zones.tracked, swarm.cells, swarm.coordinates, outflows, least
        )
        stays[is_stuck | circuits.are_closed(swarm.numbers, swarm.cells)] = np.inf
        return sides, coordinates, stays, outflows.sum(axis=0)

    def _pumping(self, swarm: _Swarm) -> tuple[Ints, Floats]:
        """The particles in the cells of wells, and what is pumped out there."""
        at = np.flatnonzero(self._zones.has_well.take(swarm.cells))
        return at, np.maximum(self._pumped[swarm.cells[at], swarm.samples[at]], 0.0)

    def _follow_tubes(self, flow: Flow) -> None:
        """Find the share of each spot that they fill, when they first and last are in it, and their largest flow."""
        limits, size, volumes = self._zones.times, np.prod(self._shape), self._volumes.ravel()
        parts = zip(*(self._tubes_from(intake, flow) for intake in self.intakes), strict=True)
        swarm = _Swarm._make(np.concatenate(part, axis=-1) for part in parts)
        swarm, circuits = (
            swarm._replace(numbers=np.arange(len(swarm.cells))),
            Circuits(len(swarm.cells), self._shape[0]),
        )
        self._first_flow = np.zeros(self._count)
        np.maximum.at(self._first_flow, swarm.samples, swarm.water)
        least, ends = _NEGLIGIBLE * swarm.water, []
        filled = np.zeros((len(limits) + 1, size))  # by the first of the times at which the crossing is complete
        self._first, self._last, self._widest = np.full(size, np.inf), np.zeros(size), np.zeros(size)
        while len(swarm.cells):
            sides, coordinates, stays, growth = self._cross(swarm, flow, circuits)
            at, pumped = self._pumping(swarm)
            growth[at] -= pumped  # what another well takes is no part of the tube
            spots = swarm.cells * self._count + swarm.samples
            pores = volumes.take(spots)
            times, exponents = swarm.times + stays * pores, growth * stays + 1e-100
            stages, gains = np.searchsorted(limits, times), np.expm1(exponents)
            np.add.at(filled.ravel(), stages * size + spots, swarm.water * stays * gains / exponents)
            np.minimum.at(self._first, spots, swarm.times)
            np.maximum.at(self._last, spots, times)
            np.maximum.at(self._widest, spots, swarm.water)
            if len(at := np.flatnonzero(stages != np.searchsorted(limits, swarm.times))):
                ends.append([part[at] for part in (spots, swarm.times, times, swarm.water, growth)])
            water = swarm.water * (1 + gains)
            goes_on = (stages < len(limits)) & (water > least.take(swarm.numbers))
            swarm = self._onward(
                swarm._replace(coordinates=coordinates, times=times, water=water), sides, flow, goes_on
            )
        for earlier, later in zip(filled[:-2], filled[1:-1], strict=True):
            later += earlier
        if ends:  # the crossings during which a time runs out
            spots, entries, exits, water, growth = map(np.concatenate, zip(*ends, strict=True))
            for row, limit in zip(filled, limits, strict=False):
                stays = np.where((entries < limit) & (limit < exits), (limit - entries) / volumes[spots], 0.0)
                np.add.at(row, spots, water * stays * exprel(growth * stays))
        self._filled = filled[:-1].reshape(-1, *self._shape)
        for intake in self.intakes:
            self._filled[:, intake.cells] += intake.filled[:, None]

    @np.errstate(all="ignore")
    def inside(self) -> Floats:
        """The share of each cell that lies in each zone, shape (times, cells, B)."""
        zones, filled = self._zones, self._filled.reshape(len(self._filled), -1)
        flows = np.broadcast_to(zones.gross @ np.abs(self._batch.solved_flows[FACET_FLUX]), self._shape)
        is_met = self._widest > 0
        is_coarse = (flows * _WIDEST <= self._first_flow).ravel()
        met = np.flatnonzero(is_met)
        widths = self._widest[met] / flows.ravel()[met]
        is_coarse[met] = widths >= _WIDEST
        # One tube more or less in a cell is chance, so a cell that lacks no more than that is full.
        inside = np.zeros(filled.shape)
        inside[:, met] = np.clip((filled[:, met] - widths) / (1 - 2 * widths), 0.0, 1.0)
        shares, delays = np.full((2, *self._shape), np.nan)
        for intake in self.intakes:
            inside.reshape(self._filled.shape)[:, intake.cells] = np.minimum(self._filled[:, intake.cells], 1.0)
            shares[intake.cells], delays[intake.cells] = intake.share, intake.delay
            is_coarse.reshape(self._shape)[intake.cells], is_met.reshape(self._shape)[intake.cells] = False, True

        # A particle need go no further than a cell that is well inside the last zone, or well outside it.
        is_near = self._grown(is_met)
        is_deep = ~self._grown(is_coarse | (inside[-1] < 1)) & np.isnan(shares.ravel())
        is_far = ~(is_near | is_coarse)
        shares, first, last = shares.ravel(), delays.ravel(), delays.ravel().copy()
        margins = (self._last[is_deep] - self._first[is_deep]) / 2  # for the corners, which tubes miss
        shares[is_deep], first[is_deep], last[is_deep] = (
            1.0,
            self._first[is_deep] - margins,
            self._last[is_deep] + margins,
        )
        shares[is_far], first[is_far], last[is_far] = 0.0, np.inf, np.inf
        while True:
            for _ in range(_LAYERS - 1):
                is_near = self._grown(is_near & is_coarse)
            if not len(spots := np.flatnonzero(is_near & is_coarse)):
                return inside.reshape(self._filled.shape)
            inside[:, spots], is_coarse[spots] = self._from_centres(spots, shares, first, last), False
            is_near[:] = False
            is_near[spots] = inside[-1, spots] > 0
            is_near = self._grown(is_near)

    def _grown(self, is_set: Bools) -> Bools:
        """The spots with their neighbours."""
        by_cell = is_set.reshape(self._shape)
        return (by_cell | by_cell.take(self._zones.neighbours, axis=0).any(axis=0)).ravel()

    def _from_centres(self, starts: Ints, shares: Floats, first: Floats, last: Floats) -> Floats:
        """The share (times, n) of the water at the centres of n spots that arrives in time.

        At some spots it is known that one of the `shares` arrives, after between `first` and `last`. The rest have NaN.
        """
        zones, flow, volumes, count = self._zones, self._downstream, self._volumes.ravel(), len(starts)
        cells, samples = np.divmod(starts, self._count)
        centres = np.tile(zones.tracked.centre, count)
        swarm = _Swarm(np.arange(count), samples, cells, centres, np.zeros(count), np.ones(count))
        stages, arrived, circuits = np.zeros(count, dtype=int), np.zeros(count), Circuits(count, self._shape[0])
        while len(swarm.cells):
            spots = swarm.cells * self._count + swarm.samples
            sides, coordinates, stays, _ = self._cross(swarm, flow, circuits)
            times = swarm.times + stays * volumes.take(spots)
            goes_on = times < zones.times[-1]
            if len(at := np.flatnonzero(shares.take(spots) >= 0)):
                soonest, latest = (np.searchsorted(zones.times, swarm.times[at] + t[spots[at]]) for t in (first, last))
                at, stage = at[soonest == latest], latest[soonest == latest]
                stages[swarm.numbers[at]], arrived[swarm.numbers[at]] = stage, swarm.water[at] * shares[spots[at]]
                goes_on[at] = False
            at, pumped = self._pumping(swarm)
            swarm.water[at] *= np.exp(-pumped * stays[at])
            swarm = self._onward(swarm._replace(coordinates=coordinates, times=times), sides, flow, goes_on)
        return np.where(stages <= np.arange(len(zones.times))[:, None], arrived, 0.0)
