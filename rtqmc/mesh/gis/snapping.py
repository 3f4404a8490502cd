"""Join paths that nearly meet into a planar graph, whose segments meet only at their ends."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import shapely
from scipy.spatial import KDTree

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.frame import point_text

_MOST_ROUNDS = 50


def thinned(path: Floats, tolerance: float, short: float, kept_near: shapely.Geometry) -> Floats:
    """Drop vertices of `short` segments where that moves a path (n, 2) by under a quarter of the tolerance."""
    segments = shapely.linestrings(np.stack([path[:-1], path[1:]], axis=1))
    is_long, is_near = shapely.length(segments) >= short, shapely.dwithin(segments, kept_near, tolerance)
    stops = np.flatnonzero(np.r_[True, (is_long[:-1] & is_long[1:]) | is_near[:-1] | is_near[1:], True])
    pieces = [path[:1]]
    for start, end in pairwise(stops):
        piece = path[start : end + 1]
        if len(piece) > 2:
            piece = shapely.get_coordinates(shapely.LineString(piece).simplify(tolerance / 4))
        pieces.append(piece[1:])
    return np.vstack(pieces)


@dataclass
class Graph:
    """Points (n, 2), segments (m, 2), and the path that each segment is part of. Paths may share a segment.

    Later paths give way to earlier ones.
    """

    points: Floats
    segments: Ints
    paths: Ints
    exact: float  # distances below this are rounding errors

    @classmethod
    def of(cls, paths: list[Floats], tolerance: float, exact: float) -> "Graph":
        """Return the graph of paths (n, 2), in which whatever came within the tolerance has been joined."""
        owners = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
        starts = np.flatnonzero(owners[:-1] == owners[1:])
        graph = cls(np.vstack(paths), np.column_stack([starts, starts + 1]), owners[starts], exact)
        graph._merge(exact)
        for _ in range(_MOST_ROUNDS):
            changed = np.vstack([graph._attach(tolerance), graph._merge(tolerance), graph._cross()])
            if not changed.size:
                return graph
        raise InputError(f"the shapes near {point_text(changed[0])} are too tangled to join. Give a smaller tolerance.")

    @property
    def lines(self) -> np.ndarray:
        return shapely.linestrings(self.points[self.segments])

    def encloses(self, chosen: Bools, points: Floats) -> Bools:
        """Return which points (n, 2) lie within the rings that some segments form, by the even-odd rule."""
        far = np.column_stack([np.full(len(points), self.points[:, 0].max()), points[:, 1]])
        rays, hits = shapely.STRtree(self.lines[chosen]).query(shapely.linestrings(np.stack([points, far], axis=1)))
        start, end = (self.points[self.segments[chosen][hits]] - points[rays, None]).swapaxes(0, 1)
        crosses = ((start[:, 1] > 0) != (end[:, 1] > 0)) & ((cross(start, end) > 0) == (end[:, 1] > 0))
        return np.bincount(rays[crosses], minlength=len(points)) % 2 == 1

    def add(self, point: Floats, reach: float) -> int:
        """Make a point a vertex without moving it. Only what is within `reach` is bent to pass through it."""
        used = np.unique(self.segments)
        distances = np.linalg.norm(self.points[used] - point, axis=1)
        if distances.min() <= reach:
            nearest = int(used[distances.argmin()])
            self.points[nearest] = point
            return nearest
        near = np.flatnonzero(np.linalg.norm(_feet(point, self.points[self.segments]) - point, axis=1) <= reach)
        self.points = np.vstack([self.points, point])
        self._split(near, np.full(len(near), len(self.points) - 1))
        return len(self.points) - 1

    def face(self, point: Floats, reach: float) -> None:
        """Put a vertex opposite a point on each segment within `reach`, or a flat triangle could stay between them."""
        ends = self.points[np.sort(self.segments, axis=1)]
        feet = _feet(point, ends)
        gaps = np.linalg.norm(feet - point, axis=1)
        near = np.flatnonzero(gaps <= reach)
        near = near[np.linalg.norm(ends[near] - feet[near, None], axis=2).min(axis=1) > gaps[near] + self.exact]
        if near.size:
            places, numbers = np.unique(feet[near], axis=0, return_inverse=True)  # paths may share a segment
            self.points = np.vstack([self.points, places])
            self._split(near, len(self.points) - len(places) + numbers.ravel())

    def clearance(self, vertices: Ints, most: float) -> float:
        """Return how near these vertices come to each other or to segments that do not end at them, up to `most`."""
        ends, points = np.vstack([self.segments, np.c_[vertices, vertices]]), shapely.points(self.points[vertices])
        others = np.r_[self.lines, points]
        found, near = shapely.STRtree(others).query(points, "dwithin", most)
        is_other = (ends[near] != vertices[found, None]).all(axis=1)
        return float(shapely.distance(points[found], others[near])[is_other].min(initial=most))

    def _ranks(self) -> tuple[Ints, Ints]:
        """Return the vertices in use, and the first path through every vertex."""
        ranks = np.full(len(self.points), np.iinfo(int).max)
        np.minimum.at(ranks, self.segments, self.paths[:, None])
        return np.unique(self.segments), ranks

    def _attach(self, tolerance: float) -> Floats:
        """Move vertices onto the segments of earlier paths, and lead those of later paths through vertices."""
        used, ranks = self._ranks()
        found, near = shapely.STRtree(self.lines).query(shapely.points(self.points[used]), "dwithin", tolerance)
        is_other = (self.segments[near] != used[found, None]).all(axis=1)
        vertices, near = used[found][is_other], near[is_other]
        feet = _feet(self.points[vertices], self.points[self.segments[near]])
        gaps = np.linalg.norm(feet - self.points[vertices], axis=1)
        yielding = np.flatnonzero(self.paths[near] < ranks[vertices])
        yielding = yielding[np.lexsort((gaps[yielding], self.paths[near[yielding]]))]
        moving = yielding[np.unique(vertices[yielding], return_index=True)[1]]
        self.points[vertices[moving]] = feet[moving]

        here, ends = self.points[vertices], self.points[self.segments[near]]
        gaps = np.linalg.norm(_feet(here, ends) - here, axis=1)
        # An obtuse angle makes both pieces shorter than the whole, so that this comes to an end.
        is_between = np.sum((ends[:, 0] - here) * (ends[:, 1] - here), axis=1) < 0
        splits = is_between & (gaps <= np.where(self.paths[near] < ranks[vertices], self.exact, tolerance))
        self._split(near[splits], vertices[splits])
        return here[splits]

    def _merge(self, tolerance: float) -> Floats:
        """Replace vertices by earlier ones nearby, which themselves stay."""
        used, ranks = self._ranks()
        used = used[np.argsort(ranks[used], kind="stable")]
        pairs = KDTree(self.points[used]).query_pairs(tolerance, output_type="ndarray")
        targets = np.arange(len(self.points))
        for first, second in used[pairs[np.lexsort(pairs.T[::-1])]].tolist():
            if targets[first] == first and targets[second] == second:
                targets[second] = first
        self._keep(targets[self.segments], self.paths)
        return self.points[targets[targets != np.arange(len(targets))]]

    def _cross(self) -> Floats:
        """Put a vertex where two segments cross."""
        first, second = shapely.STRtree(lines := self.lines).query(lines, "crosses")
        first, second = first[first < second], second[first < second]
        (a, b), (c, d) = (self.points[self.segments[each]].swapaxes(0, 1) for each in (first, second))
        turn = cross(b - a, d - c)
        shares = np.divide(cross(c - a, d - c), turn, out=np.full(len(turn), 0.5), where=turn != 0)
        places = a + shares.clip(0, 1)[:, None] * (b - a)
        added = len(self.points) + np.arange(len(places))
        self.points = np.vstack([self.points, places])
        self._split(np.r_[first, second], np.r_[added, added])
        return places

    def _split(self, segments: Ints, vertices: Ints) -> None:
        """Lead each of these segments through its vertex. One may be listed several times."""
        every, (starts, ends) = np.arange(len(self.segments)), self.segments.T
        origins = self.points[starts[segments]]
        along = np.sum((self.points[vertices] - origins) * (self.points[ends[segments]] - origins), axis=1)
        owners, infinite = np.r_[every, segments, every], np.full(len(every), np.inf)
        order = np.lexsort((np.r_[-infinite, along, infinite], owners))
        chain, owners = np.r_[starts, vertices, ends][order], owners[order]
        links = np.flatnonzero(owners[:-1] == owners[1:])
        self._keep(np.column_stack([chain[links], chain[links + 1]]), self.paths[owners[links]])

    def _keep(self, segments: Ints, paths: Ints) -> None:
        has_length = segments[:, 0] != segments[:, 1]
        self.segments, self.paths = segments[has_length], paths[has_length]


def largest_move(paths: list[Floats], lines: np.ndarray) -> tuple[float, Floats]:
    """Return how far the segments `lines` lie from the paths that they stand for, and where. Moves can add up."""
    drawn = np.concatenate([shapely.linestrings(np.stack([path[:-1], path[1:]], axis=1)) for path in paths])
    moves = []
    for start, end in ((lines, drawn), (drawn, lines)):
        points = shapely.get_coordinates(start)
        gaps = shapely.STRtree(end).query_nearest(shapely.points(points), return_distance=True, all_matches=False)[1]
        moves.append((gaps.max(), points[gaps.argmax()]))
    return max(moves, key=lambda move: move[0])


def cross(first: Floats, second: Floats) -> Floats:
    """Return the cross products of vectors (n, 2)."""
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]


def _feet(points: Floats, ends: Floats) -> Floats:
    """Return the nearest point on each segment (n, 2 ends, 2)."""
    start, step = ends[:, 0], ends[:, 1] - ends[:, 0]
    shares = np.sum((points - start) * step, axis=1) / np.maximum(np.sum(step**2, axis=1), np.finfo(float).tiny)
    return start + shares.clip(0, 1)[:, None] * step
