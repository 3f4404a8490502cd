"""Labels that cover neither each other nor a marker, and as little as they can of any line."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import IdentityTransform

from rtqmc.base.arrays import Floats
from rtqmc.report.figure import literal

# Lengths are in points. A place costs its gap, and more for each point of line that the label would cover.
ON, BESIDE, NEAR = (0.0,), (3.0,), (5.0, 13.0, 22.0, 34.0, 50.0)
_PAD, _MARKER, _SHORTEST_LEADER = 1.5, 3.5, 10.0
_COVERING, _LAST_CHOICE, _CROSSING, _MISLEADING = 2.5, 10.0, 100.0, 60.0
_MOST_ANCHORS = 80
_ANGLES = np.radians(45 + 22.5 * np.arange(16))
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


class Label(NamedTuple):
    """A `text` for any one of the `anchors` (n, 2), the best first, at one of the `gaps` from it."""

    text: str
    anchors: Floats
    gaps: Sequence[float] = NEAR
    is_italic: bool = False


class Labels(Artist):
    """An axes' labels. They are placed as they are drawn, since only then are the sizes of all things known.

    Each in turn takes the cheapest of its free places, with a leader if that is far off. With none it is left out.
    """

    zorder = 6

    def __init__(self) -> None:
        super().__init__()
        self.set_in_layout(False)
        self._labels: list[tuple[Label, Text]] = []
        self._markers, self._segments = [np.zeros((0, 2))], [np.zeros((0, 2, 2))]

    @classmethod
    def of(cls, axes: Any) -> "Labels":
        """The one that the axes have, or else a new one."""
        return next((each for each in axes.artists if isinstance(each, cls)), None) or axes.add_artist(cls())

    def add(self, label: Label) -> None:
        """Those that stand on their anchors are placed last, as they have most choice. Else the earlier go first."""
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8}
        style: Any = {"ha": "center", "va": "center", "fontsize": 7.5, "bbox": box, "transform": IdentityTransform()}
        text = Text(text=literal(label.text), style="italic" if label.is_italic else "normal", **style)
        text.set_figure(self.figure)
        self._labels.append((label._replace(anchors=label.anchors[:: 1 + len(label.anchors) // _MOST_ANCHORS]), text))

    def avoid(self, markers: Any = (), segments: Any = (), curves: Iterable[Floats] = ()) -> None:
        """Keep off the markers (n, 2), and where that is cheap off the segments (n, 2 ends, 2) and curves (n, 2)."""
        self._markers.append(np.reshape(markers, (-1, 2)))
        self._segments.append(np.reshape(segments, (-1, 2, 2)))
        self._segments += [np.stack([curve[:-1], curve[1:]], axis=1) for curve in curves]

    def get_children(self) -> list[Artist]:
        """The texts."""
        return [text for _, text in self._labels]

    def draw(self, renderer: Any) -> None:
        """Place the labels, and draw them."""
        axes: Any = self.axes
        pixels, corner = renderer.points_to_pixels(1.0), axes.bbox.min
        size = axes.bbox.size / pixels

        def on_page(points: Floats) -> Floats:
            return (axes.transData.transform(points.reshape(-1, 2)) - corner).reshape(points.shape) / pixels

        markers, ink = on_page(np.vstack(self._markers)), _summed_ink(on_page(np.vstack(self._segments)), size)
        taken, texts = np.stack([markers - _MARKER, markers + _MARKER], axis=1), np.zeros((0, 2, 2))
        for label, text in sorted(self._labels, key=lambda pair: pair[0].gaps == ON):
            text.set_visible(True)
            half = text.get_window_extent(renderer).size / pixels / 2 + _PAD
            boxes, leaders, costs = _places(on_page(label.anchors), np.array(label.gaps), half)
            is_free = ((boxes[:, 0] >= 0) & (boxes[:, 1] <= size)).all(axis=1) & ~_meets(boxes, taken)
            if not is_free.any():
                text.set_visible(False)
                continue
            boxes, leaders, costs = boxes[is_free], leaders[is_free], costs[is_free]
            (left, bottom), (right, top) = np.round(boxes).astype(int).transpose(1, 2, 0)
            costs += _COVERING * (ink[right, top] - ink[left, top] - ink[right, bottom] + ink[left, bottom])
            dots = np.linspace(leaders[:, 0], leaders[:, 1], 16)[:, :, None].repeat(2, axis=2)  # as boxes of no size
            costs += _CROSSING * _meets(dots.reshape(-1, 2, 2), texts).reshape(len(dots), -1).any(axis=0)
            has_leader = np.linalg.norm(np.ptp(leaders, axis=1), axis=1) > _SHORTEST_LEADER
            if label.gaps == NEAR:  # with no leader, a reader gives it to the nearest marker
                others = markers[np.linalg.norm(markers - leaders[0, 0], axis=1) > _PAD]
                reach = _distances(boxes, leaders[:1, 0]) + _MARKER
                costs += _MISLEADING * (~has_leader & (_distances(boxes, others) < reach).any(axis=1))
            best = np.argmin(costs)
            taken, texts = np.vstack([taken, boxes[[best]]]), np.vstack([texts, boxes[[best]]])
            if has_leader[best]:
                taken = np.vstack([taken, dots[:, best]])
                x, y = (corner + pixels * dots[2:, best, 0]).T
                Line2D(x, y, color="0.15", lw=0.5, transform=IdentityTransform(), figure=self.figure).draw(renderer)
            text.set_position(corner + pixels * boxes[best].mean(axis=0))
            text.draw(renderer)


def _places(anchors: Floats, gaps: Floats, half: Floats) -> tuple[Floats, Floats, Floats]:
    """For each anchor, gap and direction: the box's corners (n, 2, 2), the leader's ends (n, 2, 2), and the cost."""
    directions = _DIRECTIONS if gaps.any() else np.zeros((1, 2))
    anchor, gap, side = np.indices((len(anchors), len(gaps), len(directions))).reshape(3, -1)
    ends = anchors[anchor] + gaps[gap, None] * directions[side]
    centres = ends + half * np.clip(1.5 * directions[side], -1, 1)
    costs = gaps[gap] + _LAST_CHOICE * anchor / len(anchors) + 0.01 * side
    return np.stack([centres - half, centres + half], axis=1), np.stack([anchors[anchor], ends], axis=1), costs


def _meets(boxes: Floats, others: Floats) -> Any:
    """Whether each box overlaps any of the others."""
    return np.any(np.all((boxes[:, None, 0] < others[:, 1]) & (boxes[:, None, 1] > others[:, 0]), axis=2), axis=1)


def _distances(boxes: Floats, points: Floats) -> Any:
    """From each box to each point."""
    return np.linalg.norm(points - np.clip(points, boxes[:, None, 0], boxes[:, None, 1]), axis=2)


def _summed_ink(segments: Floats, size: Floats) -> Floats:
    """The summed-area table of the squares, one point wide, that the segments pass through."""
    segments = segments[np.isfinite(segments).all(axis=(1, 2))]
    counts = 2 + np.minimum(np.linalg.norm(np.ptp(segments, axis=1), axis=1), 10 * size.max()).astype(int)
    owners = np.repeat(np.arange(len(counts)), counts)
    shares = (np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]) / (counts[owners] - 1)
    x, y = (segments[owners, 0] + shares[:, None] * (segments[:, 1] - segments[:, 0])[owners]).T
    ink, _, _ = np.histogram2d(x, y, [np.arange(length + 2) for length in size])
    return np.pad((ink > 0).cumsum(axis=0).cumsum(axis=1), (1, 0))
