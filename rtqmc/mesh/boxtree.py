"""A tree of bounding boxes that finds the cells around many points at once."""

from collections.abc import Iterator

import numpy as np
import skfem

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh.cells import kind_of
from rtqmc.mesh.geometry import depths

_MOST_PAIRS = 2**15


class BoxTree:
    """A complete binary tree over the cells. It misses no cell, however graded the mesh is."""

    def __init__(self, fem: skfem.Mesh) -> None:
        self._fem = fem
        corners = fem.p[:, fem.t]
        lower, upper = corners.min(axis=1), corners.max(axis=1)
        self._cells = _leaf_order(lower, upper)
        # The upper corner is negated so that one minimum merges boxes and one comparison tests them.
        self._levels = [np.vstack([lower, -upper])[:, self._cells]]
        while self._levels[0].shape[1] > 1:
            self._levels.insert(0, np.minimum(self._levels[0][:, ::2], self._levels[0][:, 1::2]))
        self._levels[-1][:, 1:][:, np.diff(self._cells) == 0] = np.inf

    def hits(self, points: Floats, tolerance: Floats) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Chunks of (point, cell, depth) for all cells within `tolerance` (n,) of the points (dim, n)."""
        kind = kind_of(self._fem)
        for asked, cells in self._candidates(np.vstack([points, -points]) + tolerance):
            depth = depths(kind, self._fem.p[:, self._fem.t[:, cells]], points[:, asked])
            inside = depth >= -tolerance[asked]
            yield asked[inside], cells[inside], depth[inside]

    def _candidates(self, reach: Floats) -> Iterator[tuple[Ints, Ints]]:
        count = reach.shape[1]
        pending: list[tuple[int, Ints, Ints]] = [(0, np.arange(count), np.zeros(count, dtype=np.intp))]
        while pending:
            level, asked, nodes = pending.pop()
            if len(asked) > _MOST_PAIRS:
                half = len(asked) // 2
                pending += [(level, asked[:half], nodes[:half]), (level, asked[half:], nodes[half:])]
                continue
            boxes = self._levels[level]
            inside = (boxes.take(nodes, axis=1) <= reach.take(asked, axis=1)).all(axis=0)
            asked, nodes = asked[inside], nodes[inside]
            if level + 1 == len(self._levels):
                yield asked, self._cells[nodes]
            elif asked.size:
                pending.append((level + 1, np.tile(asked, 2), np.concatenate([2 * nodes, 2 * nodes + 1])))


def _leaf_order(lower: Floats, upper: Floats) -> Ints:
    """The cells after repeated median splits, with some repeated to fill a power of two."""
    count = lower.shape[1]
    depth = (count - 1).bit_length()
    order: Ints = np.arange(2**depth) * count // 2**depth
    middles, widths = lower + upper, upper - lower
    for level in range(depth - 1):
        groups = order.reshape(2**level, -1)
        sample = groups[:, :: max(1, groups.shape[1] // 16)].T
        # Splitting the axis with the most cells across keeps the boxes of thin layers apart.
        across = np.ptp(middles.take(sample, axis=1), axis=1) / widths.take(sample, axis=1).mean(axis=1)
        keys = middles.take(across.argmax(axis=0)[:, None] * count + groups)
        order = np.take_along_axis(groups, np.argpartition(keys, groups.shape[1] // 2), axis=1).ravel()
    return order
