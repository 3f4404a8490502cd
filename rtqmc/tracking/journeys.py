"""Several travel times on one discretization. Those that end alike share each step of the tracker."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.memory import require_memory
from rtqmc.discrete.discretization import Discretization
from rtqmc.model.batch import Batch
from rtqmc.tracking.cells import TrackedCells
from rtqmc.tracking.ends import STAGNANT, Ends, closed_facets
from rtqmc.tracking.flow import Flow, SideTable
from rtqmc.tracking.route import Pores, Route
from rtqmc.tracking.tracker import Arrivals, Step, Swarm, track

_BYTES_A_PARTICLE, _SECONDS_A_STEP = 500, 1e-7


class Travel(NamedTuple):
    """The flux-weighted mean `times` (B,) of the particles that reach a wanted end, or ∞ if none does.

    `shares` (places + 1, B) is how much of the water ends at each place, and last how much met a weak sink.
    """

    times: Floats
    shares: Floats


@dataclass(frozen=True, eq=False)
class Pathline:
    """One particle in one `sample`: the `points` (dim, n) where it crosses facets, their `times`, and its `end`.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> (path,) = rtqmc.TravelTime([0.2, 0.3], porosity=0.25).paths(solution)
    >>> path.end, round(float(path.times[-1]), 9)
    ('outlet', 0.1)
    """

    sample: int
    points: Floats
    times: Floats
    end: str


class Journeys:
    """`routes` by name. `ends[name].places` are where that route's particles can end."""

    def __init__(self, discretization: Discretization, routes: Mapping[str, Route]) -> None:
        self.problem = problem = discretization.problem
        self.routes, tracked = routes, TrackedCells(problem.mesh)
        self._table = SideTable(tracked, discretization.balance.lines, closed_facets(problem))
        self._groups: dict[object, list[str]] = {}
        for name, route in routes.items():
            self._groups.setdefault((route.backward, route.to, route.weak_sinks), []).append(name)
        self.ends: dict[str, Ends] = {}
        for group in self._groups.values():
            self.ends |= dict.fromkeys(group, Ends(problem, tracked, routes[group[0]].to, routes[group[0]].weak_sinks))
        self.pores = {name: Pores(route, problem, discretization.cells) for name, route in routes.items()}
        self._releases = {name: route.release(problem, tracked) for name, route in routes.items()}

    @property
    def seconds(self) -> float:
        """What a sample costs, by a model that involves no clock."""
        mesh = self.problem.mesh
        return _SECONDS_A_STEP * 2 * mesh.cell_count ** (1 / mesh.dim) * sum(r.count for r in self._releases.values())

    def __call__(self, batch: Batch) -> dict[str, Travel]:
        """Each route's outcome in these samples."""
        travels = {}
        for name, weights, arrivals, _ in self._tracked(batch, keeps_steps=False):
            ends, totals = self.ends[name], weights.sum(axis=0)
            arriving = weights * ends.is_wanted[arrivals.ends]
            spent = np.sum(arriving * np.where(arriving > 0, arrivals.times, 0.0), axis=0)
            times = np.divide(spent, arriving.sum(axis=0), out=np.full(len(totals), np.inf), where=arriving.any(axis=0))
            shares = np.zeros((len(ends.places) + 1, len(totals)))
            np.add.at(shares, (arrivals.ends, np.arange(len(totals))), weights)
            shares[-1] = np.sum(weights * arrivals.is_doubtful, axis=0)
            shares[STAGNANT, totals == 0] = 1.0  # no water enters
            travels[name] = Travel(times, shares / shares[:-1].sum(axis=0))
        return travels

    def paths(self, batch: Batch) -> dict[str, list[Pathline]]:
        """The ways of the particles that carry water."""
        paths = {}
        for name, weights, arrivals, (particles, points, times) in self._tracked(batch, keeps_steps=True):
            order = np.argsort(particles, kind="stable")
            ways = np.split(order, np.searchsorted(particles[order], np.arange(1, weights.size + 1)))
            paths[name] = [
                Pathline(
                    int(sample),
                    points[:, ways[particle * len(batch.y) + sample]],
                    times[ways[particle * len(batch.y) + sample]],
                    self.ends[name].places[arrivals.ends[particle, sample]].name,
                )
                for sample, particle in np.argwhere(weights.T > 0)
            ]
        return paths

    def _tracked(self, batch: Batch, keeps_steps: bool) -> Iterator[tuple[str, Floats, Arrivals, Step]]:
        """For each route, its particles' weights and arrivals (particles, B), and all their steps as one."""
        inputs, samples = self.problem.random.at(batch.y), np.arange(len(batch.y))
        for group in self._groups.values():
            count = len(samples) * sum(self._releases[name].count for name in group)
            if count > 2**20:
                require_memory("the tracking", _BYTES_A_PARTICLE * count, "Use fewer particles.")
            flow, ends = Flow(self._table, batch, self.routes[group[0]].backward), self.ends[group[0]]
            volumes = [self.pores[name](inputs) for name in group]
            released = [self._releases[name](flow) for name in group]
            firsts = np.cumsum([0, *(part.shape[1] for part in volumes)])
            columns = [
                np.resize(first + samples % part.shape[1], own.cells.size)
                for first, part, own in zip(firsts, volumes, released, strict=False)
            ]
            swarm = Swarm(
                np.resize(samples, count),
                np.concatenate([own.cells.ravel() for own in released]),
                np.hstack([own.coordinates.reshape(len(own.coordinates), -1) for own in released]),
                np.concatenate(columns),
            )
            steps = [Step(np.zeros(0, dtype=int), np.zeros((self.problem.mesh.dim, 0)), np.zeros(0))]
            arrivals = track(swarm, np.hstack(volumes), flow, ends, steps if keeps_steps else None)
            joined, start = Step(*(np.concatenate(parts, axis=-1) for parts in zip(*steps, strict=True))), 0
            for name, own, pores in zip(group, released, volumes, strict=True):
                rows = slice(start, start := start + own.cells.size)
                times, places, doubts = Arrivals._make(part[rows].reshape(own.cells.shape) for part in arrivals)
                if (well := self.routes[name].well_at_start(self.problem)) is not None:
                    times = times + ends.time_within(well, flow, pores)
                for index, well in enumerate(ends.wells):
                    times = times + np.where(places == 1 + index, ends.time_within(well, flow, pores), 0.0)
                is_own = (rows.start <= joined.particles) & (joined.particles < rows.stop)
                own_steps = Step(joined.particles[is_own] - rows.start, joined.points[:, is_own], joined.times[is_own])
                yield name, own.weights, Arrivals(times, places, doubts), own_steps
