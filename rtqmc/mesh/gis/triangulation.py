"""Fill a planar graph with well-shaped triangles of graded size, by constrained Delaunay refinement."""

from collections.abc import Sequence

import numpy as np
import pythoncdt as cdt
import shapely
from scipy.spatial import KDTree

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.mesh.gis.snapping import cross
from rtqmc.mesh.topology import components

_GROWTH = 0.25  # of the size, for each unit of distance from a well or a line
_SMALLEST_ANGLE = np.radians(25)
_LARGEST_RADIUS = 0.72  # of a circumcircle, over the size. An equilateral triangle has 0.58
_SMOOTHINGS = 3


class Sizes:
    """The length wanted of an edge: `largest`, but less near each of some sets of points (n, 2) with their sizes."""

    def __init__(self, largest: float, finer: Sequence[tuple[Floats, float]]) -> None:
        self.largest = largest
        self._finer = [(KDTree(points), size) for points, size in finer if len(points) and size < largest]

    def __call__(self, points: Floats) -> Floats:
        sizes = np.full(len(points), self.largest)
        for tree, size in self._finer:
            distances = tree.query(points, distance_upper_bound=self.largest / _GROWTH)[0]
            sizes = np.minimum(sizes, size + _GROWTH * np.maximum(distances - size / 2, 0))
        return sizes


def triangulate(
    points: Floats, segments: Ints, domain: shapely.Geometry, sizes: Sizes, shortest: float
) -> tuple[Floats, Ints]:
    """Return vertices (n, 2) and triangles (m, 3) that fill the domain, and have all these points and segments.

    No edge below the `shortest` is cut for the sake of an angle.
    """
    points, segments = _divided(points, segments, sizes)
    fixed = len(points)
    points = np.vstack([points, _spaced(_lattice(domain, sizes), points, domain, sizes)])
    triangulation = _delaunay(points, segments)
    while True:
        corners = points[_triangles(triangulation)]
        centres, radii = _circumcircles(corners)
        excess = radii / sizes(corners.mean(axis=1))
        worst_first = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > _LARGEST_RADIUS)]
        if not len(added := _spaced(centres[worst_first], points, domain, sizes)):
            break
        points = np.vstack([points, added])
        triangulation.insert_vertices(np.ascontiguousarray(added))
    for _ in range(_SMOOTHINGS):
        points[fixed:] = _smoothed(points, _triangles(triangulation), sizes)[fixed:]
        triangulation = _delaunay(points, segments)
    outside = set(np.flatnonzero(~_is_within(domain, points, segments, triangulation)).tolist())
    most = 10**6 + len(points)
    triangulation.refine_triangles(most, cdt.RefinementCriterion.SMALLEST_ANGLE, _SMALLEST_ANGLE, outside, shortest)
    vertices = triangulation.vertices_array()[3:]
    triangles = np.delete(_corners(triangulation), list(outside), axis=0)
    used, renumbered = np.unique(triangles, return_inverse=True)
    return np.column_stack([vertices["x"], vertices["y"]])[used], renumbered.reshape(-1, 3)


def _divided(points: Floats, segments: Ints, sizes: Sizes) -> tuple[Floats, Ints]:
    """Cut each segment into pieces of the local size."""
    all_points, pieces, count = [points], [], len(points)
    for first, last in segments:
        start, step = points[first], points[last] - points[first]
        shares, length = np.array([0.0, 1.0]), np.linalg.norm(step)
        while True:  # measure the segment in local sizes, with more samples where those are small
            middles = (shares[:-1] + shares[1:]) / 2
            spans = np.diff(shares) * length / sizes(start + middles[:, None] * step)
            if spans.max() <= 1:
                break
            shares = np.sort(np.r_[shares, middles[spans > 1]])
        measure = np.r_[0, spans.cumsum()]
        cuts = np.interp(np.linspace(0, measure[-1], int(measure[-1] + 0.9) + 1)[1:-1], measure, shares)
        chain = np.r_[first, count + np.arange(len(cuts)), last]
        all_points.append(start + cuts[:, None] * step)
        pieces.append(np.column_stack([chain[:-1], chain[1:]]))
        count += len(cuts)
    return np.vstack(all_points), np.vstack(pieces)


def _lattice(domain: shapely.Geometry, sizes: Sizes) -> Floats:
    """Return the corners of equilateral triangles, wherever the size is the largest."""
    (left, bottom, right, top), size = domain.bounds, sizes.largest
    rows = [np.zeros((0, 2))]
    for row, y in enumerate(np.arange(bottom, top, size * np.sqrt(0.75))):
        x = np.arange(left + row % 2 * size / 2, right, size)
        x = x[shapely.contains_xy(domain, x, y)]
        rows.append(np.column_stack([x, np.full(len(x), y)]))
    points = np.vstack(rows)
    return points[sizes(points) > 0.9 * size]


def _spaced(candidates: Floats, points: Floats, domain: shapely.Geometry, sizes: Sizes) -> Floats:
    """Return those candidates in the domain that keep their distance from the points, and from earlier candidates."""
    candidates = candidates[shapely.contains_xy(domain, *candidates.T)]
    room = 0.95 * _LARGEST_RADIUS * sizes(candidates)
    is_kept = KDTree(points).query(candidates)[0] > room
    while is_kept.any():
        candidates, room = candidates[is_kept], room[is_kept]
        distances, others = KDTree(candidates).query(candidates, k=6)
        is_kept = ~((distances < room[:, None]) & (others < np.arange(len(others))[:, None])).any(axis=1)
        if is_kept.all():
            break
    return candidates[is_kept]


def _delaunay(points: Floats, segments: Ints) -> cdt.Triangulation:
    triangulation = cdt.Triangulation(cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0)
    triangulation.insert_vertices(np.ascontiguousarray(points))
    triangulation.insert_edges(np.ascontiguousarray(segments, dtype=np.uintc))
    return triangulation


def _corners(triangulation: cdt.Triangulation) -> Ints:
    """Return the triangles (m, 3). The three vertices that the library puts around all others come out negative."""
    return triangulation.triangles_array()["vertices"].astype(int) - 3


def _triangles(triangulation: cdt.Triangulation) -> Ints:
    corners = _corners(triangulation)
    return corners[(corners >= 0).all(axis=1)]


def _is_within(domain: shapely.Geometry, points: Floats, segments: Ints, triangulation: cdt.Triangulation) -> Bools:
    """Return which triangles lie in the domain.

    Rounding leaves flat triangles along straight edges, so between segments the largest triangle decides for all.
    """
    corners, count = _corners(triangulation), len(points) + 3
    neighbours = triangulation.triangles_array()["neighbors"].astype(int)
    sides = np.sort(np.stack([corners, np.roll(corners, -1, axis=1)], axis=2), axis=2) @ [count, 1]
    is_open = (neighbours != cdt.NO_NEIGHBOR) & ~np.isin(sides, np.sort(segments, axis=1) @ [count, 1])
    parts = components(len(corners), np.array([np.nonzero(is_open)[0], neighbours[is_open]]))
    largest_first = np.argsort(-_areas(points[corners]))
    deciding = corners[largest_first[np.unique(parts[largest_first], return_index=True)[1]]]
    is_inside = shapely.contains_xy(domain, *points[deciding].mean(axis=1).T)
    is_inside[parts[(corners < 0).any(axis=1)]] = False
    return is_inside[parts]


def _areas(corners: Floats) -> Floats:
    return np.abs(cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])) / 2


def _circumcircles(corners: Floats) -> tuple[Floats, Floats]:
    a, b = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    across = np.sum(a**2, axis=1)[:, None] * b - np.sum(b**2, axis=1)[:, None] * a
    areas = cross(a, b)
    offsets = across[:, ::-1] * [1, -1] / np.where(areas == 0, np.inf, 2 * areas)[:, None]
    return corners[:, 0] + offsets, np.linalg.norm(offsets, axis=1)


def _smoothed(points: Floats, triangles: Ints, sizes: Sizes) -> Floats:
    """Return the centroid of the triangles around each point, weighted so that the grading stays."""
    corners = points[triangles]
    centres = corners.mean(axis=1)
    weights = np.repeat(_areas(corners) / sizes(centres) ** 2, 3)
    pulls = weights[:, None] * (centres[:, None] - corners).reshape(-1, 2)
    total, *sums = (np.bincount(triangles.ravel(), each, len(points)) for each in (weights, *pulls.T))
    return points + np.column_stack(sums) / np.where(total > 0, total, 1)[:, None]
