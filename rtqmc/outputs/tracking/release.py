"""What a travel time asks of the tracker, whether a problem allows that, and where its particles start."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, located
from rtqmc.mesh.points import cells_at
from rtqmc.outputs.tracking.cells import TrackedCells
from rtqmc.outputs.tracking.flow import Flow, rim_of
from rtqmc.outputs.tracking.places import closed_facets, place_named, well_groups
from rtqmc.outputs.tracking.pores import Medium
from rtqmc.problem import Problem
from rtqmc.problem.wells import Well

_GOLDEN = (5**0.5 - 1) / 2
_BITS = 10  # of each coordinate, to order the facets by

_DEFAULT_PARTICLES = 100
_NUDGE = 1e-6  # of a cell


class Particles(NamedTuple):
    """`cells` and `weights` have shape (particles, B), and `coordinates` (sides a cell, particles, B)."""

    cells: Ints
    coordinates: Floats
    weights: Floats


class AtPoints:
    """A particle at each of the `points` (n, dim) of `cells` (n,). One on a `closed` facet stays exactly on it."""

    def __init__(self, tracked: TrackedCells, cells: Ints, points: Floats, closed: Ints) -> None:
        self.count, self._cells = len(cells), cells
        self._coordinates = np.column_stack(
            [
                tracked.coordinates_of(cell, point, np.isin(tracked.facets[:, cell], closed))
                for cell, point in zip(cells, points, strict=True)
            ]
        )

    def __call__(self, flow: Flow) -> Particles:
        """The same in every sample."""
        cells = np.tile(self._cells[:, None], flow.samples)
        return Particles(cells, np.tile(self._coordinates[:, :, None], flow.samples), np.ones(cells.shape))


class OnSides:
    """`count` particles that enter cells by some `sides`, or else leave by them.

    Each has a stretch of those, and weighs what flows there.
    With enough particles, each side is divided evenly among some. With fewer, a stretch is a run of neighbouring
    sides, and its particle starts on the one that holds the middle of its inflow.
    """

    def __init__(self, tracked: TrackedCells, sides: Ints, count: int, are_leaving: bool) -> None:
        self._sign = 1.0 if are_leaving else -1.0
        mesh, self.count, self._sides_a_cell = tracked.mesh, count, tracked.count
        facets = tracked.facet_of[sides]
        order = _neighbours_together(mesh.fem.p[:, mesh.fem.facets[:, facets]].mean(axis=1))
        sides, measures = sides[order], mesh.facet_measures[facets[order]]
        if count >= len(sides):
            extra = np.rint(np.cumsum(measures) / measures.sum() * (count - len(sides))).astype(int)
            counts = 1 + np.diff(extra, prepend=0)
            self._stretches, sharing = np.repeat(sides, counts)[:, None], np.repeat(counts, counts)
            ranks = np.arange(count) - np.repeat(np.cumsum(counts) - counts, counts)
            self._shares = 1 / sharing[:, None]
            places = np.array([(ranks + 0.5) / sharing, ((ranks - (sharing - 1) / 2) * _GOLDEN + 0.5) % 1])
        else:
            starts = np.arange(count + 1) * len(sides) // count
            members = starts[:-1, None] + np.arange(np.diff(starts).max())
            self._stretches = sides[np.minimum(members, len(sides) - 1)]
            self._shares = 1.0 * (members < starts[1:, None])
            places = np.full((2, count), 0.5)
        self._coordinates = np.stack([tracked.coordinates_on(side, places) for side in range(tracked.count)], axis=2)

    def __call__(self, flow: Flow) -> Particles:
        """A particle weighs nothing in a sample in which no water enters by its stretch."""
        inflows = self._sign * flow.out_of(self._stretches)
        running = np.cumsum(np.where(inflows > flow.least, inflows, 0.0) * self._shares[:, :, None], axis=1)
        middles = (running < running[:, -1:] / 2).sum(axis=1)
        cells, sides = np.divmod(np.take_along_axis(self._stretches, middles, axis=1), self._sides_a_cell)
        return Particles(cells, self._coordinates[:, np.arange(self.count)[:, None], sides], running[:, -1])


def _neighbours_together(points: Floats) -> Ints:
    """The order of points (dim, n) along Morton's curve."""
    offsets = points - points.min(axis=1, keepdims=True)
    digits = np.rint(offsets / (offsets.max() or 1.0) * (2**_BITS - 1)).astype(int)
    bits = np.arange(_BITS)[:, None, None]
    codes = ((digits >> bits) & 1) << (bits * len(points) + np.arange(len(points))[:, None])
    return np.argsort(codes.sum(axis=(0, 1)), kind="stable")


@dataclass(frozen=True)
class TrackingOptions:
    """See `TravelTime`."""

    start: str | tuple[float, ...]
    medium: Medium
    particles: int | None
    backward: bool
    to: tuple[str, ...]
    weak_sinks: str | None

    def check(self, problem: Problem) -> None:
        """Refuse what can be told without a solve."""
        for key, name in [("start", self.start)] * isinstance(self.start, str) + [("to", name) for name in self.to]:
            with located(key):
                _require_open(problem, str(name), key)
        if not isinstance(self.start, str) and self.well_at_start(problem) is None:
            self._cells_at_start(problem)
            if self.particles not in (None, 1):
                raise InputError("from one point all particles take one path. Leave particles out, or start at a name.")
        self.medium.check(problem, "a travel time", "The time grows")

    def well_at_start(self, problem: Problem) -> Well | None:
        """The well that `start` names, or whose very point it is: water leaves that in all directions."""
        if isinstance(self.start, str):
            place = place_named(problem, self.start)
            return problem.wells[place.name] if place.kind == "well" else None
        return next((well for well in problem.wells.values() if well.at == self.start), None)

    def release(self, problem: Problem, tracked: TrackedCells) -> AtPoints | OnSides:
        """Its particles."""
        count, closed = self.particles or _DEFAULT_PARTICLES, closed_facets(problem)
        if (well := self.well_at_start(problem)) is not None:
            (cells,) = (group.cells for group in well_groups(problem) if well.cells[0] in group.cells)
            rim = rim_of(tracked, cells, problem.facets_of("dirichlet", "robin"))
            return OnSides(tracked, rim, count, are_leaving=True)
        if not isinstance(self.start, str):
            return AtPoints(tracked, self._cells_at_start(problem)[:1], np.array([self.start]), closed)
        sides = tracked.sides_of[:, np.setdiff1d(problem.mesh.boundary(self.start), closed)].T
        return OnSides(tracked, sides[sides >= 0], count, are_leaving=False)

    def release_around(self, problem: Problem, tracked: TrackedCells) -> AtPoints:
        """For a start at a point: its own particle, and then others that are moved very slightly in all directions."""
        mesh, start, cells = problem.mesh, np.array(self.start), self._cells_at_start(problem)
        corners = mesh.vertices.T[mesh.fem.t[:, cells].T]
        targets = (corners + mesh.centres.T[cells, None]).reshape(-1, mesh.dim) / 2
        points = np.vstack([start, start + _NUDGE * (targets - start)])
        return AtPoints(
            tracked, np.append(cells[0], np.repeat(cells, corners.shape[1])), points, closed_facets(problem)
        )

    def _cells_at_start(self, problem: Problem) -> Ints:
        if len(self.start) != problem.mesh.dim:
            dim = problem.mesh.dim
            raise InputError(f"start has {len(self.start)} coordinates, and the mesh is {dim}D. Give {dim}.")
        with located("start"):
            return cells_at(problem.mesh, np.array(self.start), problem.facets_of("barriers"))


def _require_open(problem: Problem, name: str, key: str) -> None:
    kind = place_named(problem, name).kind
    if key == "start" and kind not in ("boundary", "well"):
        raise InputError(
            f"{name!r} is spread over cells, where particles can end but not start. Start at a point in it, or go "
            "backward from where its water ends."
        )
    if kind == "boundary" and np.isin(problem.mesh.boundary(name), closed_facets(problem)).all():
        raise InputError(f"no water crosses {name!r}. Name a boundary with a condition, a line or a well.")
