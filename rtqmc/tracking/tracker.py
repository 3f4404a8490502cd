"""Advances all particles of all samples, one cell a step."""

from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.tracking.crossing import cross
from rtqmc.tracking.ends import PASSES, STAGNANT, Ends
from rtqmc.tracking.flow import Flow
from rtqmc.tracking.sinks import Parcels

_STEPS_BEFORE_SUSPICION, _MOST_RETURNS = 256, 8
_MOST_VISITS = 4  # of each cell, on average


class Swarm(NamedTuple):
    """Particles along a last axis. The pore volume of a particle's cell is `volumes[cell, column]`."""

    samples: Ints
    cells: Ints
    coordinates: Floats
    columns: Ints


class Arrivals(NamedTuple):
    """For each particle, its time to its end; and whether it met a sink that might have decided otherwise."""

    times: Floats
    ends: Ints
    is_doubtful: Bools


class Step(NamedTuple):
    """Where some `particles` have got to, and when."""

    particles: Ints
    points: Floats
    times: Floats


@np.errstate(all="ignore")  # a particle that is stuck has no time
def track(
    swarm: Swarm, volumes: Floats, flow: Flow, ends: Ends, parcels: Parcels, steps: list[Step] | None = None
) -> Arrivals:
    """Follow a swarm to its ends, and note each step in `steps` if that is given.

    `volumes` (cells, columns) are pore volumes. One that circles in a vortex of the discrete flux counts as stagnant.
    The `parcels` lose water to the spread sinks on the way, and one that has none left ends where most went.
    """
    tracked, fates, count = ends.tracked, ends.fates(flow), len(swarm.cells)
    at_start = ends.rows_at_start(swarm.cells), swarm.samples
    found = Arrivals(np.zeros(count), fates.ends[at_start], fates.is_doubtful[at_start])
    moving: Any = np.flatnonzero(found.ends == PASSES)
    samples, cells, coordinates, columns = Swarm._make(np.take(part, moving, axis=-1) for part in swarm)
    times, least, circuits = np.zeros(len(moving)), flow.least[samples], _Circuits(count)
    if steps is not None:
        steps.append(Step(np.arange(count), tracked.positions(swarm.cells, swarm.coordinates), np.zeros(count)))

    for step in range(_MOST_VISITS * tracked.mesh.cell_count + _STEPS_BEFORE_SUSPICION):
        if not len(moving):
            break
        sides, coordinates, durations, is_stuck = cross(tracked, cells, coordinates, flow.around(cells, samples), least)
        if step >= _STEPS_BEFORE_SUSPICION:
            is_stuck |= circuits.are_closed(step, moving, cells)
        pores, halts = volumes.take(cells * volumes.shape[1] + columns), np.full(len(moving), PASSES)
        if is_stuck.any():
            durations[is_stuck], halts[is_stuck] = 0.0, ends.when_stuck(flow, cells[is_stuck], samples[is_stuck])
        if ends.sinks.places:
            parcels.cross(moving, cells, samples, times, pores, np.where(halts == STAGNANT, np.inf, durations))
            is_spent = parcels.are_spent(moving)
            halts[is_spent] = ends.first_sink + parcels.losses.shares[:, moving[is_spent]].argmax(axis=0)
        times += durations * pores
        if steps is not None:
            steps.append(Step(moving[~is_stuck], tracked.positions(cells, coordinates)[:, ~is_stuck], times[~is_stuck]))
        sides += cells * tracked.count
        rows, is_halted = ends.rows.take(sides), halts != PASSES
        if rows.any() or is_halted.any():
            rows[is_halted] = 0
            fate = np.where(is_halted, halts, fates.ends[rows, samples])
            found.is_doubtful[moving[fates.is_doubtful[rows, samples]]] = True
            done, rest = np.flatnonzero(fate != PASSES), np.flatnonzero(fate == PASSES)
            found.ends[moving[done]], found.times[moving[done]] = fate[done], times[done]
            moving, samples, columns, sides = moving[rest], samples[rest], columns[rest], sides[rest]
            times, least, coordinates = times[rest], least[rest], coordinates.take(rest, axis=1)
        cells, coordinates = tracked.entered(sides, coordinates)

    found.ends[moving] = STAGNANT
    found.times[found.ends == STAGNANT] = np.inf
    return found


class _Circuits:
    """Finds particles that keep coming back to a cell. The cell to watch changes ever more seldom (Brent's method)."""

    def __init__(self, count: int) -> None:
        self._cells, self._returns = np.full(count, -1), np.zeros(count, dtype=int)

    def are_closed(self, step: int, particles: Ints, cells: Ints) -> Bools:
        self._returns[particles] += self._cells[particles] == cells
        if not step & (step - 1):
            self._cells[particles], self._returns[particles] = cells, 0
        return self._returns[particles] > _MOST_RETURNS
