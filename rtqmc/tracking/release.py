"""Where particles start, and how much of the water each stands for."""

from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.tracking.cells import TrackedCells
from rtqmc.tracking.flow import Flow

_GOLDEN = (5**0.5 - 1) / 2
_BITS = 10  # of each coordinate, to order the facets by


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
            self._stretches, self._shares = (
                sides[np.minimum(members, len(sides) - 1)],
                1.0 * (members < starts[1:, None]),
            )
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
    return np.argsort(
        (((digits >> bits) & 1) << (bits * len(points) + np.arange(len(points))[:, None])).sum(axis=(0, 1)),
        kind="stable",
    )
