"""What a travel time asks of the tracker, whether a problem allows that, and where its particles start."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import spelled_as
from rtqmc.base.errors import InputError, located
from rtqmc.mesh.points import cells_at_each
from rtqmc.outputs.tracking.cells import TrackedCells
from rtqmc.outputs.tracking.flow import Flow, rim_of
from rtqmc.outputs.tracking.places import closed_facets, ends_named, place_named, well_groups
from rtqmc.outputs.tracking.pores import Medium
from rtqmc.problem import Problem
from rtqmc.problem.wells import Well

_GOLDEN = (5**0.5 - 1) / 2
_IRRATIONALS = np.array([_GOLDEN, 2**0.5, 3**0.5])  # whose multiples fill a cube evenly
_BITS = 10  # of each coordinate, to order the facets by

_DEFAULT_PARTICLES = 100
_NUDGE = 1e-6  # of a cell


class Particles(NamedTuple):
    """`cells` and `weights` have shape (particles, B), and `coordinates` (sides a cell, particles, B)."""

    cells: Ints
    coordinates: Floats
    weights: Floats


class AtPoints:
    """Particles of equal weight, in `cells` (n,) at `coordinates` (sides a cell, n)."""

    def __init__(self, cells: Ints, coordinates: Floats) -> None:
        self.count, self._cells, self._coordinates = len(cells), cells, coordinates

    @classmethod
    def at(cls, tracked: TrackedCells, cells: Ints, points: Floats, closed: Ints) -> "AtPoints":
        """One at each of the `points` (n, dim) of `cells` (n,). One on a `closed` facet stays exactly on it."""
        places = zip(cells, points, np.isin(tracked.facets[:, cells], closed).T, strict=True)
        return cls(cells, np.column_stack([tracked.coordinates_of(*place) for place in places]))

    @classmethod
    def throughout(cls, tracked: TrackedCells, cells: Ints, count: int) -> "AtPoints":
        """Spread evenly over some cells, so that each particle stands for the same measure."""
        mesh = tracked.mesh
        cells = cells[_neighbours_together(mesh.centres[:, cells])]
        running, numbers = np.cumsum(mesh.cell_measures[cells]), np.arange(count)
        chosen = cells[np.searchsorted(running, (numbers + 0.5) / count * running[-1])]
        return cls(chosen, tracked.coordinates_in((0.5 + _IRRATIONALS[: mesh.dim, None] * (numbers + 1)) % 1))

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

    start: str | tuple[tuple[float, ...], ...]  # a name, or one or more points
    medium: Medium
    particles: int | None
    backward: bool
    to: tuple[str, ...]
    weak_sinks: str | None
    max_time: float | None

    def check(self, problem: Problem) -> None:
        """Refuse what can be told without a solve."""
        if isinstance(self.start, str) and self._region_at_start(problem) is None:
            with located("start"):
                _require_open(problem, self.start, "start")
        with located("to"):
            for name in ends_named(problem, self.to):
                _require_open(problem, name, "to")
        if points := self.points(problem):
            _cells_at(problem, points)
        for point in points:
            if (well := _well_at(problem, point)) is not None:
                raise InputError(
                    f"starts has the very point of the well {well!r}, which water leaves in no one direction. "
                    f"Move the point, or make an output with start = {well!r}."
                )
            if self.particles not in (None, 1):
                raise InputError("from one point all particles take one path. Leave particles out, or start at a name.")
        self.medium.check(problem, "a travel time", "The time grows")

    def points(self, problem: Problem) -> tuple[tuple[float, ...], ...]:
        """Those at which one particle each starts."""
        return () if isinstance(self.start, str) or self.well_at_start(problem) else self.start

    def well_at_start(self, problem: Problem) -> Well | None:
        """The well that `start` names, or whose very point it is: water leaves that in all directions."""
        if isinstance(self.start, str):
            name = spelled_as(self.start, problem.wells)
        else:
            name = _well_at(problem, self.start[0]) if len(self.start) == 1 else None
        return None if name is None else problem.wells[name]

    def release(self, problem: Problem, tracked: TrackedCells) -> AtPoints | OnSides:
        """Its particles."""
        count, closed = self.particles or _DEFAULT_PARTICLES, closed_facets(problem)
        if (well := self.well_at_start(problem)) is not None:
            (cells,) = (group.cells for group in well_groups(problem) if well.cells[0] in group.cells)
            rim = rim_of(tracked, cells, problem.facets_of("dirichlet", "robin"))
            return OnSides(tracked, rim, count, are_leaving=True)
        if not isinstance(self.start, str):
            cells = np.array([around[0] for around in _cells_at(problem, self.start)])
            return AtPoints.at(tracked, cells, np.array(self.start), closed)
        if (region := self._region_at_start(problem)) is not None:
            return AtPoints.throughout(tracked, region, count)
        sides = tracked.sides_of[:, np.setdiff1d(problem.mesh.boundary(self.start), closed)].T
        return OnSides(tracked, sides[sides >= 0], count, are_leaving=False)

    def release_around(self, problem: Problem, tracked: TrackedCells) -> tuple[AtPoints, Ints]:
        """The particles of its points, then others that are moved very slightly in all directions; and their points."""
        mesh, starts = problem.mesh, np.array(self.start)
        around = _cells_at(problem, self.points(problem))
        cells, own = np.concatenate(around), np.arange(len(starts))
        corners = mesh.vertices.T[mesh.fem.t[:, cells].T]
        origins = np.repeat(own, [len(each) * corners.shape[1] for each in around])
        targets = (corners + mesh.centres.T[cells, None]).reshape(-1, mesh.dim) / 2
        points = np.vstack([starts, starts[origins] + _NUDGE * (targets - starts[origins])])
        cells = np.append([each[0] for each in around], np.repeat(cells, corners.shape[1]))
        return AtPoints.at(tracked, cells, points, closed_facets(problem)), np.append(own, origins)

    def _region_at_start(self, problem: Problem) -> Ints | None:
        """The cells of the region that `start` names. A well or a boundary of the same name comes first."""
        mesh = problem.mesh
        if not isinstance(self.start, str) or mesh.has_boundary(self.start) or self.well_at_start(problem):
            return None
        return None if spelled_as(self.start, mesh.regions) is None else mesh.region(self.start)


def _well_at(problem: Problem, point: tuple[float, ...]) -> str | None:
    return next((name for name, well in problem.wells.items() if well.at == point), None)


def _cells_at(problem: Problem, points: tuple[tuple[float, ...], ...]) -> list[Ints]:
    for point in points:
        if len(point) != (dim := problem.mesh.dim):
            raise InputError(f"start has {len(point)} coordinates, and the mesh is {dim}D. Give {dim}.")
    with located("start"):
        return cells_at_each(problem.mesh, np.transpose(points), problem.facets_of("barriers"))


def _require_open(problem: Problem, name: str, key: str) -> None:
    kind = place_named(problem, name).kind
    if key == "start" and kind not in ("boundary", "well"):
        raise InputError(
            f"{name!r} is spread over cells, where particles can end but not start. Start at a point or a region, "
            "or go backward from where its water ends."
        )
    if kind == "boundary" and np.isin(problem.mesh.boundary(name), closed_facets(problem)).all():
        raise InputError(f"no water crosses {name!r}. Name a boundary with a condition, a line or a well.")
