"""A site's regions, lines and markers on a map, with labels that keep out of each other's way."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh import Mesh
from rtqmc.report.figure import literal
from rtqmc.report.views import View
from rtqmc.results.site import Site

_LINES = {
    "dirichlet": {"label": "fixed head", "colors": "#0b3c8c", "lw": 2.5},
    "neumann": {"label": "given flow", "colors": "#7a4fa3", "lw": 2.0},
    "robin": {"label": "river or leaky edge", "colors": "#00b4f0", "lw": 2.5},
    "barriers": {"label": "wall", "colors": "#d7191c", "lw": 2.5},
    "output": {"label": "line of an output", "colors": "black", "lw": 2.5},
}
_MARKERS = {
    "well": {"marker": "o", "ms": 6, "mfc": "white", "label": "well"},
    "probe": {"marker": "^", "ms": 6, "mfc": "#ffd92f", "label": "probe"},
    "start": {"marker": "*", "ms": 9, "mfc": "#ff7f00", "label": "start of a particle"},
    "borehole": {"marker": "s", "ms": 3.5, "mfc": "0.8", "label": "borehole, with its value"},
}
_MOST_LABELS = 12  # of one kind
_LETTER = np.array([4.3, 11.0])  # its width and height, in points
_SIDES = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)])

Label = tuple[str, Floats]


def draw_site(axes: Any, view: View, site: Site, width: float | None = None) -> None:
    """Labels need the `width` of the axes in inches, and are left out without it. A slice shows markers from afar."""
    if view.mesh.dim == 1:
        for marker in site.markers:
            axes.plot(marker.at, 0, transform=axes.get_xaxis_transform(), **_marker_style(marker.kind))
        return
    outline = view.segments(view.mesh.fem.boundary_facets())
    axes.add_collection(LineCollection(outline, colors="0.25", lw=0.8), autolim=False)
    groups = [*_draw_markers(axes, view, site), _draw_lines(axes, view, site), _draw_regions(axes, view)]
    if width is not None:
        _write(axes, view, [label for group in groups if len(group) <= _MOST_LABELS for label in group], width)


def _marker_style(kind: str) -> dict[str, Any]:
    return _MARKERS[kind] | {"ls": "none", "mec": "black", "mew": 0.7, "zorder": 5, "clip_on": False}


def _draw_markers(axes: Any, view: View, site: Site) -> list[list[Label]]:
    groups = []
    for kind in _MARKERS:
        seen = [marker for marker in site.markers if marker.kind == kind and view.holds(marker.at[:, None])]
        groups.append([(marker.name, marker.at[list(view.axes)]) for marker in seen])
        if seen:
            style = _marker_style(kind) | ({"label": kind} if len(seen) > _MOST_LABELS else {})
            axes.plot(*np.transpose([at for _, at in groups[-1]]), **style)
    return groups


def _draw_lines(axes: Any, view: View, site: Site) -> list[Label]:
    labels = []
    for line in site.lines:
        segments = view.segments(line.facets)
        if (
            middle := _middle(view, segments.mean(axis=1), np.linalg.norm(np.ptp(segments, axis=1), axis=1))
        ) is not None:
            axes.add_collection(LineCollection(segments, zorder=4, **_LINES[line.kind]), autolim=False)
            labels += [(line.name, middle)] * bool(line.name)
    return labels


def _draw_regions(axes: Any, view: View) -> list[Label]:
    mesh = view.mesh
    regions = {name: cells for name, cells in mesh.regions.items() if len(cells) < mesh.cell_count}
    if not regions:
        return []
    if len(edges := view.segments(region_edges(mesh))):
        axes.add_collection(LineCollection(edges, colors="0.55", lw=1.0, label="edge of a region"), autolim=False)
    if len(regions) > _MOST_LABELS:
        return []
    pixels = np.stack(np.meshgrid(*view.grid), axis=-1)
    inside = {name: pixels[np.isin(view.pixel_cells, cells)] for name, cells in regions.items()}
    # To the left of the middle, where a site's other labels are fewer.
    places = {name: _middle(view, at[at[:, 0] <= np.quantile(at[:, 0], 0.3)]) for name, at in inside.items() if len(at)}
    return [(name, at) for name, at in places.items() if at is not None]


def region_edges(mesh: Mesh) -> Ints:
    """The inner facets that have some region on one side only."""
    first, second = mesh.fem.f2t
    # Cells share a sum of these random marks only if they lie in the same regions.
    marks, sums = np.random.default_rng(0).integers(2**40, size=len(mesh.regions)), np.zeros(mesh.cell_count, np.int64)
    for mark, cells in zip(marks, mesh.regions.values(), strict=True):
        sums[cells] += mark
    return np.flatnonzero((second >= 0) & (sums[first] != sums[second]))


def _middle(view: View, points: Floats, weights: Floats | None = None) -> Floats | None:
    """Of the points (n, 2) that are in view, the one nearest to their mean."""
    is_seen = ((points >= view.limits[0]) & (points <= view.limits[1])).all(axis=1)
    if not is_seen.any():
        return None
    points = points[is_seen]
    centre = np.average(points, axis=0, weights=None if weights is None else weights[is_seen] + 1e-300)
    return points[np.argmin(np.linalg.norm((points - centre) / np.ptp(view.limits, axis=0), axis=1))]


def _write(axes: Any, view: View, labels: list[Label], width: float) -> None:
    """Each label goes on the side of its point where it covers least, and stays within the map."""
    page = 72 * width * np.array([1, view.shape])
    places = [(at - view.limits[0]) / np.ptp(view.limits, axis=0) * page for _, at in labels]
    taken = [(place - 3, place + 3) for place in places]
    for (name, at), place in zip(labels, places, strict=True):
        half = (_LETTER * [len(literal(name)), 1] + [4, 0]) / 2
        centres = place + _SIDES * (half + 3)
        lows, highs = np.transpose([*taken, (0 * page, page)], (1, 0, 2))[:, :, None]
        shared = np.maximum(np.minimum(highs, centres + half) - np.maximum(lows, centres - half), 0).prod(axis=2)
        centre = centres[np.argmin(np.round(shared[:-1].sum(axis=0) - 3 * shared[-1], 3))]
        taken.append((centre - half, centre + half))
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8}
        style = {"ha": "center", "va": "center", "fontsize": 7.5, "bbox": box, "zorder": 6, "in_layout": False}
        axes.annotate(literal(name), at, centre - place, textcoords="offset points", **style)
