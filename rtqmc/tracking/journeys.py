"""Several travel times on one discretization. Those that end alike share each step of the tracker."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import warn
from rtqmc.base.memory import require_memory
from rtqmc.discrete.discretization import Discretization
from rtqmc.mesh.frame import point_text
from rtqmc.model.batch import Batch
from rtqmc.tracking.cells import TrackedCells
from rtqmc.tracking.ends import STAGNANT, Ends
from rtqmc.tracking.flow import Flow, SideTable
from rtqmc.tracking.places import closed_facets
from rtqmc.tracking.release import AtPoints, OnSides
from rtqmc.tracking.route import Pores, Route
from rtqmc.tracking.sinks import Losses, Parcels
from rtqmc.tracking.tracker import Arrivals, Step, Swarm, track

_BYTES_A_PARTICLE, _SECONDS_A_STEP = 500, 1e-7
_NOTABLE_CHANGE = 0.01  # of a time, when its start moves by next to nothing


class Travel(NamedTuple):
    """The flux-weighted mean `times` (B,) of the water that reaches a wanted end, or ∞ if none does.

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


class _Tracked(NamedTuple):
    """One route's particles. `weights`, `kept` and each part of `arrivals` have the shape (particles, B)."""

    weights: Floats
    arrivals: Arrivals
    kept: Floats
    losses: Losses  # (spread sinks, particles, B)
    steps: Step
    flow: Flow
    parcels: Parcels
    pores: Floats


class Journeys:
    """`routes` by name. `ends[name].places` are where that route's particles can end."""

    def __init__(self, discretization: Discretization, routes: Mapping[str, Route]) -> None:
        self.problem = problem = discretization.problem
        self.routes, tracked = routes, TrackedCells(problem.mesh)
        self._table = SideTable(tracked, discretization.balance.lines, closed_facets(problem))
        self._groups: dict[tuple[bool, tuple[str, ...], str | None], list[str]] = {}
        for name, route in routes.items():
            self._groups.setdefault((route.backward, route.to, route.weak_sinks), []).append(name)
        self.ends: dict[str, Ends] = {}
        for keys, group in self._groups.items():
            self.ends |= dict.fromkeys(group, Ends(discretization, tracked, *keys))
        self.pores = {name: Pores(route, problem, discretization.cells) for name, route in routes.items()}
        self._releases = {name: route.release(problem, tracked) for name, route in routes.items()}

    @property
    def seconds(self) -> float:
        """What a sample costs, by a model that involves no clock."""
        mesh = self.problem.mesh
        return _SECONDS_A_STEP * 2 * mesh.cell_count ** (1 / mesh.dim) * sum(r.count for r in self._releases.values())

    def __call__(self, batch: Batch) -> dict[str, Travel]:
        """Each route's outcome in these samples."""
        return {name: self._travel(name, own) for name, own in self._tracked(batch, self._releases)}

    def _travel(self, name: str, own: _Tracked) -> Travel:
        ends, (times, places, doubts), samples = self.ends[name], own.arrivals, own.flow.samples
        water, (shares, spent) = own.weights * own.kept, np.zeros((2, len(ends.places), samples))
        np.add.at(shares, (places, np.arange(samples)), water)
        np.add.at(spent, (places, np.arange(samples)), water * np.where(places == STAGNANT, 0.0, times))
        for sums, losses in zip((shares, spent), own.losses, strict=True):
            sums[ends.first_sink :] += np.sum(own.weights * losses, axis=1)
        ends.share_among_wells(shares, spent, own.flow, own.pores)
        if (well := self.routes[name].well_at_start(self.problem)) is not None:
            # Some of a well's water never crosses the rim of its cells, such as the recharge on them.
            by_rim = shares.sum(axis=0)
            shares[ends.first_sink :] += own.parcels.taken_in(ends.group_at(well.cells[0]).cells)
            delay = ends.time_within(well.cells[0], own.flow, own.pores) * by_rim / shares.sum(axis=0).clip(1e-300)
            spent += shares * delay
        arrived = shares[ends.is_wanted].sum(axis=0)
        mean = np.divide(spent[ends.is_wanted].sum(axis=0), arrived, out=np.full(samples, np.inf), where=arrived > 0)
        shares[STAGNANT, ~shares.any(axis=0)] = 1.0  # no water enters
        return Travel(mean, np.vstack([shares, np.sum(own.weights * doubts, axis=0)]) / shares.sum(axis=0))

    @property
    def point_starts(self) -> list[str]:
        """The routes that follow one particle."""
        return [name for name, release in self._releases.items() if isinstance(release, AtPoints)]

    def warn_about_divides(self, batch: Batch) -> None:
        """Say where a start lies on a dividing streamline in every one of these samples."""
        around = {
            name: self.routes[name].release_around(self.problem, self.ends[name].tracked) for name in self.point_starts
        }
        for name, own in self._tracked(batch, around):
            times = own.kept * np.where(own.kept > 0, own.arrivals.times, 0.0) + own.losses.spent.sum(axis=0)
            # A start on the outline has a time of nearly 0, whose changes count against that of an average cell.
            typical = own.pores.mean(axis=0) * _NOTABLE_CHANGE / np.abs(batch.facet_flux).mean(axis=0).clip(1e-300)
            with np.errstate(invalid="ignore"):
                is_changed = np.abs(times - times[0]) > _NOTABLE_CHANGE * (times[0] + typical)
            is_changed |= (own.arrivals.ends != own.arrivals.ends[0]) & (own.kept[0] > _NOTABLE_CHANGE)
            if (is_changed.any(axis=0) & np.isfinite(times[0])).all():
                warn(
                    f"the start {point_text(np.array(self.routes[name].start))} lies on a divide: moving it by a "
                    "millionth of a cell changes the travel time or its end, so the answer hangs on rounding. Move it "
                    "to the side that you mean."
                )

    def paths(self, batch: Batch) -> dict[str, list[Pathline]]:
        """The ways of the particles that carry water."""
        paths = {}
        for name, own in self._tracked(batch, self._releases, keeps_steps=True):
            weights, (particles, points, times), ends = own.weights, own.steps, self.ends[name]
            order = np.argsort(particles, kind="stable")
            ways = np.split(order, np.searchsorted(particles[order], np.arange(1, weights.size + 1)))
            paths[name] = [
                Pathline(
                    int(sample),
                    points[:, ways[particle * len(batch.y) + sample]],
                    times[ways[particle * len(batch.y) + sample]],
                    ends.name_of(own.arrivals.ends[particle, sample], own.flow.pumping[:, sample]),
                )
                for sample, particle in np.argwhere(weights.T > 0)
            ]
        return paths

    def _tracked(
        self, batch: Batch, releases: Mapping[str, AtPoints | OnSides], keeps_steps: bool = False
    ) -> Iterator[tuple[str, _Tracked]]:
        """The particles of the routes that have `releases`."""
        inputs, samples = self.problem.random.at(batch.y), np.arange(len(batch.y))
        for (backward, *_), names in self._groups.items():
            if not (group := [name for name in names if name in releases]):
                continue
            count, ends = len(samples) * sum(releases[name].count for name in group), self.ends[group[0]]
            if count > 2**20:
                each = _BYTES_A_PARTICLE + 24 * len(ends.sinks.places)
                require_memory("the tracking", each * count, "Use fewer particles.")
            flow, parcels = Flow(self._table, batch, backward), Parcels(ends.sinks, batch, count)
            volumes = [self.pores[name](inputs) for name in group]
            released = [releases[name](flow) for name in group]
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
            arrivals = track(swarm, np.hstack(volumes), flow, ends, parcels, steps if keeps_steps else None)
            joined, start = Step(*(np.concatenate(parts, axis=-1) for parts in zip(*steps, strict=True))), 0
            for name, own, pores in zip(group, released, volumes, strict=True):
                rows = slice(start, start := start + own.cells.size)
                shape = own.cells.shape
                arrived = Arrivals._make(part[rows].reshape(shape) for part in arrivals)
                losses = Losses._make(part[:, rows].reshape(len(part), *shape) for part in parcels.losses)
                is_own = (rows.start <= joined.particles) & (joined.particles < rows.stop)
                own_steps = Step(joined.particles[is_own] - rows.start, joined.points[:, is_own], joined.times[is_own])
                kept = parcels.kept[rows].reshape(shape)
                yield name, _Tracked(own.weights, arrived, kept, losses, own_steps, flow, parcels, pores)
