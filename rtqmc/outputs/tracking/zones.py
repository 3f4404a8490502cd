"""The ground whose water reaches some wells in time, from stream tubes that are followed upstream.

A tube of flow w that takes the time t to cross a cell fills w t of its pores, so areas need no map. Where a cell's
flow is that of only a few tubes, they are too coarse for the map, and a particle goes downstream from its centre.
Arrays by cell are flat here: a *spot* is `cell × B + sample`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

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

_FEWEST_TUBES, _TUBES_A_CELL_ACROSS = 128, 1.25  # of each well
_WIDEST = 0.3  # the share of a cell's flow in one tube, beyond which tubes cannot map the cell
_CHEAPEST, _MOST_PARTS = 0.2, 9  # the mean of that share at which a map costs least; and what a tube may be split into
_NEGLIGIBLE = 1e-9  # of a tube's or a particle's first flow


class Intake(NamedTuple):
    """The cells of a group of wells, as one mixed volume. The last axis of each array is the samples.

    The zone's wells take a `share` of what passes, which comes in as `inflows` (rim, B) and takes a `delay` to arrive.
    Another share is `passed` on. The zones have `filled` (times, B) so much of the cells.
    """

    cells: Ints
    rim: Ints
    inflows: Floats
    share: Floats
    passed: Floats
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


class _Visits:
    """What tubes did at the spots that they met: when they were `first` and `last` there, and the `widest` one's flow.

    `filled` (times + 1, visits) is the share of the pores that they fill since the time before. Spots get `numbers` as
    they are met, since a table of all spots would cost more in memory traffic than the tracking does. Number 0 is for
    the others.
    """

    def __init__(self, spots: int, times: int) -> None:
        self.numbers, self.count = np.zeros(spots, dtype=np.int32), 1
        self.spots, self.filled = np.zeros(spots + 1, dtype=int), np.zeros((times + 1, spots + 1))
        self.first, self.last, self.widest = np.zeros((3, spots + 1))

    def of(self, spots: Ints) -> Ints:
        """Their numbers."""
        new = spots[self.numbers.take(spots) == 0]
        self.numbers[new] = places = np.arange(len(new))
        new = new[self.numbers.take(new) == places]  # each only once
        added = slice(self.count, self.count + len(new))
        self.numbers[new], self.count = np.arange(added.start, added.stop), added.stop
        self.spots[added], self.first[added] = new, np.inf
        return self.numbers.take(spots).astype(int)


class _Known(NamedTuple):
    """By `numbers` of spots: the `shares` of their water that arrive, between `first` and `last`; or NaN if unknown.

    Those in the cells of the zone's wells have the number of their `intakes`, and others -1.
    """

    numbers: Ints
    shares: Floats
    first: Floats
    last: Floats
    intakes: Ints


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
        self._volumes = np.ascontiguousarray(zones.pores.in_samples(batch))
        self._pumped = np.broadcast_to(batch.flows[WELLS], self._shape)
        self._downstream = Flow(zones.table, batch, backward=False)
        self.intakes = [self._intake(group) for group in zones.groups]
        self._visits = _Visits(mesh.cell_count * self._count, len(zones.times))
        self._at_wells = self._visits.of(np.concatenate([self._spots(each.cells).ravel() for each in self.intakes]))
        self._upstream = Flow(zones.table, batch, backward=True)
        self._follow_tubes(np.ones(self._count, dtype=int), is_first=True)
        cells, samples = self._visited()
        self.areas = np.array([np.bincount(samples, row * mesh.cell_measures[cells]) for row in self._filled()])

    def _visited(self) -> tuple[Ints, Ints]:
        """The cell and the sample of each visit."""
        return np.divmod(self._visits.spots[: self._visits.count], self._count)

    def _filled(self) -> Floats:
        """The share (times, visits) of each one's pores that lies in each zone."""
        filled = np.cumsum(self._visits.filled[:-1, : self._visits.count], axis=0)
        filled[:, self._at_wells] += np.hstack([np.tile(each.filled, len(each.cells)) for each in self.intakes])
        return filled

    def _spots(self, cells: Ints) -> Ints:
        return cells[:, None] * self._count + np.arange(self._count)

    def _intake(self, group: WellGroup) -> Intake:
        """Evaporation and leakage take no share, since they take no ground out of a zone. They only add inflow."""
        zones, flow = self._zones, self._downstream
        rim = rim_of(zones.tracked, group.cells, np.zeros(0, dtype=int))
        banks = np.setdiff1d(rim_of(zones.tracked, group.cells, zones.table.lines), rim)  # of rivers between its cells
        to_rivers = np.maximum(flow.out_of(banks) + flow.out_of(zones.tracked.opposite[banks]), 0.0).sum(axis=0) / 2
        outflows, pumping = flow.out_of(rim), np.maximum(flow.pumping[group.wells], 0.0)
        inflows, onward = (np.where(flows > flow.least, flows, 0.0) for flows in (-outflows, outflows))
        passing = onward.sum(axis=0) + to_rivers + pumping.sum(axis=0)
        passing = np.where(passing > 0, passing, 1.0)
        share, passed = pumping[zones.is_chosen[group.wells]].sum(axis=0) / passing, onward.sum(axis=0) / passing
        if not group.are_points:  # a screened region is all well
            return Intake(group.cells, rim, inflows, share, passed, 0 * share, np.tile(share, (len(zones.times), 1)))
        stay = self._volumes[group.cells].sum(axis=0) / passing
        recharged, turns = 1 - inflows.sum(axis=0) / passing + 1e-100, zones.times[:, None] / stay
        filled = share * np.minimum(turns * exprel(-recharged * turns), 1.0)
        return Intake(group.cells, rim, inflows, share, passed, -stay * np.log1p(-recharged) / recharged, filled)

    def _tubes_from(self, intake: Intake, splits: Ints, is_first: bool) -> _Swarm:
        """Each side of the rim is divided evenly, so that all tubes carry nearly the same flow.

        Each sample's tubes are split into an odd number of parts. Unless it `is_first`, the middle ones are left out.
        """
        tracked, inflows = self._zones.tracked, intake.inflows.T
        parts = np.where(inflows * intake.share[:, None] > 0, inflows / inflows.sum(axis=1, keepdims=True), 0.0)
        counts = np.ceil(self._zones.tubes * parts - 1e-6 * parts).astype(int)  # symmetry makes whole numbers
        counts = (counts * splits[:, None]).ravel()
        owners = np.repeat(np.arange(len(counts)), counts)
        ranks = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        places = (ranks + 0.5) / counts[owners]
        samples, along = np.divmod(owners, len(intake.rim))
        cells, sides = np.divmod(intake.rim[along], tracked.count)
        coordinates = np.empty((tracked.count, len(owners)))
        for side in range(tracked.count):
            if (is_on := sides == side).any():
                coordinates[:, is_on] = tracked.coordinates_on(side, np.tile(places[is_on], (2, 1)))
        water = intake.share[samples] * inflows.ravel()[owners] / counts[owners]
        swarm = _Swarm(owners, samples, cells, coordinates, intake.delay[samples], water)
        is_new = is_first | (ranks % splits[samples] != splits[samples] // 2)
        return self._onward(swarm, sides, self._upstream, is_new & (swarm.times < self._zones.times[-1]))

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

    def _follow_tubes(self, splits: Ints, is_first: bool) -> None:
        """Note their visits."""
        limits, visits, flow = self._zones.times, self._visits, self._upstream
        parts = zip(*(self._tubes_from(intake, splits, is_first) for intake in self.intakes), strict=True)
        swarm = _Swarm._make(np.concatenate(part, axis=-1) for part in parts)
        swarm, circuits = (
            swarm._replace(numbers=np.arange(len(swarm.cells))),
            Circuits(len(swarm.cells), self._shape[0]),
        )
        least, cut_short = _NEGLIGIBLE * swarm.water, []
        while len(swarm.cells):
            sides, coordinates, stays, growth = self._cross(swarm, flow, circuits)
            at, pumped = self._pumping(swarm)
            growth[at] -= pumped  # what another well takes is no part of the tube
            numbers, pores = visits.of(swarm.cells * self._count + swarm.samples), self._pores(swarm)
            times, exponents = swarm.times + stays * pores, growth * stays + 1e-100
            stages, gains = self._stages(times), np.expm1(exponents)
            whole = swarm.water * stays * gains / exponents  # it counts from the first time that sees it complete
            np.add.at(visits.filled.ravel(), stages * visits.filled.shape[1] + numbers, whole)
            np.minimum.at(visits.first, numbers, swarm.times)
            np.maximum.at(visits.last, numbers, times)
            np.maximum.at(visits.widest, numbers, swarm.water)
            if len(at := np.flatnonzero(stages != self._stages(swarm.times))):
                cut_short.append([part[at] for part in (numbers, pores, swarm.times, times, swarm.water, growth)])
            swarm = swarm._replace(coordinates=coordinates, times=times, water=swarm.water * (1 + gains))
            swarm = self._onward(swarm, sides, flow, (stages < len(limits)) & (swarm.water > least.take(swarm.numbers)))
        if cut_short:
            numbers, pores, entries, exits, water, growth = map(np.concatenate, zip(*cut_short, strict=True))
            for stage, limit in enumerate(limits):
                stays = np.where((entries < limit) & (limit < exits), (limit - entries) / pores, 0.0)
                part = water * stays * exprel(growth * stays)
                np.add.at(visits.filled[stage], numbers, part)
                np.subtract.at(visits.filled[stage + 1], numbers, part)

    def _pores(self, swarm: _Swarm) -> Floats:
        columns = self._volumes.shape[1]
        return self._volumes.take(swarm.cells if columns == 1 else swarm.cells * columns + swarm.samples)

    def _stages(self, times: Floats) -> Ints:
        """How many of the zones' times have run out. For so few this beats `searchsorted`."""
        return np.sum(times > self._zones.times[:, None], axis=0, dtype=np.int16).astype(int)

    def _widths(self, flows: Floats) -> Floats:
        """The share of each visit's flow that its widest tube carries."""
        visits = self._visits
        widths = visits.widest[: visits.count] / flows.take(visits.spots[: visits.count])
        widths[0] = widths[self._at_wells] = 0.0
        return widths

    def _split_tubes(self, flows: Floats) -> None:
        """Where a sample's tubes are too wide for most of its zone, more of them cost less than particles would."""
        visits, (_, samples), weights = self._visits, self._visited(), self._filled()[-1]
        widths = np.fmin(self._widths(flows), _CHEAPEST * _MOST_PARTS)
        mean = np.bincount(samples, weights * widths) / np.bincount(samples, weights).clip(1e-300)
        if (splits := 1 + 2 * (mean / _CHEAPEST // 2).astype(int)).max() > 1:
            visits.filled[:, : visits.count] /= splits[samples]
            visits.widest[: visits.count] /= splits[samples]
            self._follow_tubes(splits, is_first=False)

    @cached_property
    @np.errstate(all="ignore")
    def inside(self) -> Any:
        """The share of each cell that lies in each zone, shape (times, cells, B)."""
        flows = np.broadcast_to(self._zones.gross @ np.abs(self._batch.solved_flows[FACET_FLUX]), self._shape)
        self._split_tubes(flows)
        visits, widths, widest = self._visits, self._widths(flows), np.zeros(self._count)
        np.maximum.at(widest, self._visited()[1], visits.widest[: visits.count])
        met, is_coarse = visits.spots[1 : visits.count], (flows <= widest / _WIDEST).ravel()
        is_coarse[met] = widths[1:] >= _WIDEST
        # One tube more or less in a cell is chance, so a cell that is within that of full or empty counts as such.
        inside = np.zeros((len(self._zones.times), flows.size), dtype=np.float32)  # which halves the cost of summing it
        for row, filled in zip(inside, self._filled(), strict=True):
            row[met] = np.where(filled >= 1 - widths, 1.0, np.where(filled <= widths, 0.0, filled))[1:]

        is_near = self._grown(visits.numbers > 0)
        known = self._known(~self._grown(is_coarse | (inside[-1] < 1)), ~(is_near | is_coarse))
        while (is_near := is_near & is_coarse).any():
            spots = np.flatnonzero(self._grown(is_near) & is_coarse)  # a further layer saves rounds
            inside[:, spots], is_coarse[spots] = self._from_centres(spots, known), False
            is_near[spots] = inside[-1, spots] > 0
            is_near = self._grown(is_near)
        return inside.reshape(-1, *self._shape)

    def _known(self, is_deep: Bools, is_far: Bools) -> _Known:
        """A particle need go no further than a well, or a spot that is deep inside the last zone or far outside it."""
        visits, count = self._visits, self._visits.count
        margins = (visits.last[:count] - visits.first[:count]) / 2  # for the corners, which tubes miss
        shares = np.append(np.where(is_deep[visits.spots[:count]], 1.0, np.nan), 0.0)
        first, last = (
            np.append(visits.first[:count] - margins, np.inf),
            np.append(visits.last[:count] + margins, np.inf),
        )
        shares[0], intakes = np.nan, np.full(count + 1, -1)
        for index, intake in enumerate(self.intakes):
            intakes[numbers := visits.numbers[self._spots(intake.cells)]] = index
            shares[numbers], first[numbers], last[numbers] = intake.share, intake.delay, intake.delay
        return _Known(np.where(is_far, count, visits.numbers), shares, first, last, intakes)

    def _grown(self, is_set: Bools) -> Bools:
        """The spots with their neighbours."""
        by_cell = is_set.reshape(self._shape)
        return (by_cell | by_cell.take(self._zones.neighbours, axis=0).any(axis=0)).ravel()

    def _from_centres(self, starts: Ints, known: _Known) -> Floats:
        """The share (times, n) of the water at the centres of n spots that arrives in time."""
        zones, flow, count = self._zones, self._downstream, len(starts)
        cells, samples = np.divmod(starts, self._count)
        centres = np.tile(zones.tracked.centre, count)
        swarm = _Swarm(np.arange(count), samples, cells, centres, np.zeros(count), np.ones(count))
        arrived, circuits = np.zeros((len(zones.times) + 1, count)), Circuits(count, self._shape[0])
        # What passes one of the zone's wells may reach another. Each takes its share once, in the first of its cells.
        passed, last_met = (
            np.array([*(each.passed for each in self.intakes), np.zeros(self._count)]),
            np.full(count, -2),
        )
        while len(swarm.cells):
            sides, coordinates, stays, _ = self._cross(swarm, flow, circuits)
            times = swarm.times + stays * self._pores(swarm)
            numbers, goes_on = known.numbers.take(swarm.cells * self._count + swarm.samples), times < zones.times[-1]
            shares = known.shares.take(numbers)
            at: Ints = np.flatnonzero(shares >= 0)
            soonest, latest = (self._stages(swarm.times[at] + more[numbers[at]]) for more in (known.first, known.last))
            is_settled = (soonest == latest) & (known.intakes[numbers[at]] != last_met[swarm.numbers[at]])
            at, stage = at[is_settled], latest[is_settled]
            arrived[stage, swarm.numbers[at]] += swarm.water[at] * shares[at]
            last_met[swarm.numbers[at]] = intakes = known.intakes[numbers[at]]
            swarm.water[at] *= passed[intakes, swarm.samples[at]]
            goes_on[at] &= swarm.water[at] > _NEGLIGIBLE
            at, pumped = self._pumping(swarm)
            swarm.water[at] *= np.where(known.intakes[numbers[at]] < 0, np.exp(-pumped * stays[at]), 1.0)
            swarm = self._onward(swarm._replace(coordinates=coordinates, times=times), sides, flow, goes_on)
        return np.cumsum(arrived[:-1], axis=0)
