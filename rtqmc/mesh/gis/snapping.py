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

    Later paths give way to earlier ones. `moves` holds the path, the place and the distance of each change.
    """

    points: Floats
    segments: Ints
    paths: Ints
    exact: float  # distances below this are rounding errors
    moves: list[tuple[int, Floats, float]]

    @classmethod
    def of(cls, paths: list[Floats], tolerance: float, exact: float) -> "Graph":
        """Return the graph of paths (n, 2), in which whatever came within the tolerance has been joined."""
        owners = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
        starts = np.flatnonzero(owners[:-1] == owners[1:])
        graph = cls(np.vstack(paths), np.column_stack([starts, starts + 1]), owners[starts], exact, [])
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
        distances = np.linalg.norm(self.points - point, axis=1)
        if distances[nearest := int(distances.argmin())] <= reach and nearest in self.segments:
            self.points[nearest] = point
            return nearest
        near = np.flatnonzero(np.linalg.norm(_feet(point, self.points[self.segments]) - point, axis=1) <= reach)
        self.points = np.vstack([self.points, point])
        self._split(near, np.full(len(near), len(self.points) - 1))
        return len(self.points) - 1

    def _ranks(self) -> tuple[Ints, Ints]:
        """Return the vertices in use, and the first path through every vertex."""
        ranks = np.full(len(self.points), np.iinfo(int).max)
        np.minimum.at(ranks, self.segments, self.paths[:, None])
        return np.unique(self.segments), ranks

    def _note(self, paths: Ints, places: Floats, distances: Floats) -> None:
        moved = distances > self.exact
        self.moves += zip(paths[moved].tolist(), places[moved], distances[moved].tolist(), strict=True)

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
        self._note(ranks[vertices[moving]], feet[moving], gaps[moving])
        self.points[vertices[moving]] = feet[moving]

        here, ends = self.points[vertices], self.points[self.segments[near]]
        gaps = np.linalg.norm(_feet(here, ends) - here, axis=1)
        # An obtuse angle makes both pieces shorter than the whole, so that this comes to an end.
        is_between = np.sum((ends[:, 0] - here) * (ends[:, 1] - here), axis=1) < 0
        splits = is_between & (gaps <= np.where(self.paths[near] < ranks[vertices], self.exact, tolerance))
        self._note(self.paths[near[splits]], here[splits], gaps[splits])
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
        gone = np.flatnonzero(targets != np.arange(len(targets)))
        places = self.points[targets[gone]]
        latest = np.zeros(len(targets), dtype=int)  # a vertex on an earlier path was put there by the last one
        np.maximum.at(latest, self.segments, self.paths[:, None])
        self._note(latest[gone], places, np.linalg.norm(self.points[gone] - places, axis=1))
        self._keep(targets[self.segments], self.paths)
        return places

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


def cross(first: Floats, second: Floats) -> Floats:
    """Return the cross products of vectors (n, 2)."""
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]


def _feet(points: Floats, ends: Floats) -> Floats:
    """Return the nearest point on each segment (n, 2 ends, 2)."""
    start, step = ends[:, 0], ends[:, 1] - ends[:, 0]
    shares = np.sum((points - start) * step, axis=1) / np.maximum(np.sum(step**2, axis=1), np.finfo(float).tiny)
    return start + shares.clip(0, 1)[:, None] * step
