"""The base of every map: the plane in which the mesh is seen, and the site's landmarks on it."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy
from scipy import ndimage

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.mesh import Mesh, locate
from rtqmc.report.figure import literal, with_unit
from rtqmc.report.labels import BESIDE, ON, Label, Labels
from rtqmc.results.site import Site

# --- The planes in which a mesh is drawn: the mesh itself in 2D, and three slices in 3D.

_FLATTEST, _TALLEST = 1 / 7, 3.0  # beyond these shapes, the short axis is stretched
_PIXELS = 200  # along a slice's longer side


@dataclass(frozen=True, eq=False)
class View:
    """The part of a `mesh` within `bounds` (2, dim), seen on two `axes`; in 3D at a `level` on the third."""

    mesh: Mesh
    bounds: Floats
    axes: tuple[int, ...] = (0, 1)
    level: float | None = None
    unit: str = ""  # of length

    @property
    def limits(self) -> Floats:
        """The lower and upper corner on the two axes."""
        return self.bounds[:, self.axes]

    @property
    def normal(self) -> int:
        """The axis that a slice cuts."""
        return 3 - sum(self.axes)

    @property
    def cut(self) -> str:
        """Where a slice lies, as the end of a title."""
        if self.level is None:
            return ""
        digits = 3 - int(np.floor(np.log10(np.ptp(self.bounds[:, self.normal]))))
        level = f"{_spaced(round(self.level, digits))} {literal(self.unit)}".strip()
        return f", at {axis_names(self.mesh)[self.normal]} = {level}"

    @cached_property
    def aspect(self) -> float:
        """The vertical scale over the horizontal: 1, unless the domain is long and thin, and then a round number."""
        width, height = np.ptp(self.limits, axis=0)
        if _FLATTEST <= height / width <= _TALLEST:
            return 1.0
        needed = max(1.4 * _FLATTEST * width / height, height / width / 2)
        stretch = min(s for s in 10.0 ** np.floor(np.log10(needed)) * np.array([1, 2, 5, 10]) if s >= needed)
        return float(stretch if width > height else 1 / stretch)

    @property
    def shape(self) -> float:
        """Its height over its width, as drawn."""
        if self.mesh.dim == 1:
            return 0.6
        width, height = np.ptp(self.limits, axis=0)
        return float(self.aspect * height / width)

    @cached_property
    def grid(self) -> tuple[Floats, Floats]:
        """The middles of the pixels along each axis."""
        counts = np.round(_PIXELS * np.array([1, self.shape]) / max(1, self.shape))
        across, up = (
            low + (np.arange(n) + 0.5) / n * (high - low) for low, high, n in zip(*self.limits, counts, strict=True)
        )
        return across, up

    @cached_property
    def pixel_cells(self) -> Ints:
        """The cell at each pixel (rows, columns), or -1."""
        across, up = np.meshgrid(*self.grid)
        points = np.full((self.mesh.dim, across.size), self.level or 0.0)
        points[list(self.axes)] = across.ravel(), up.ravel()
        return locate(self.mesh, points).reshape(across.shape)

    def sampled(self, cells: Ints, values: Floats) -> Any:
        """The `values` of some `cells` at the pixels, masked elsewhere."""
        by_cell = np.full(self.mesh.cell_count + 1, np.nan)
        by_cell[cells] = values
        return np.ma.masked_invalid(by_cell[self.pixel_cells])

    def holds(self, points: Floats) -> Bools:
        """Which of the points (dim, n) lie within the bounds."""
        return ((points >= self.bounds[0][:, None]) & (points <= self.bounds[1][:, None])).all(axis=0)

    def segments(self, facets: Ints) -> Any:
        """The facets, or their cuts with a slice, as (segments, 2 ends, 2 axes)."""
        corners = self.mesh.vertices[:, self.mesh.fem.facets[:, facets]].T
        if self.level is None:
            return corners
        heights = corners[:, :, self.normal] - self.level
        is_cut = (heights > 0).any(axis=1) & (heights <= 0).any(axis=1)
        corners, heights = corners[is_cut][:, :, self.axes], heights[is_cut]
        first, second = np.transpose(list(itertools.combinations(range(corners.shape[1]), 2)))
        rises = np.where(
            (heights[:, first] > 0) != (heights[:, second] > 0), heights[:, second] - heights[:, first], np.nan
        )
        points = corners[:, first] - (heights[:, first] / rises)[:, :, None] * (corners[:, second] - corners[:, first])
        # The cuts of a facet's edges and diagonals lie on one line, and its ends are the two farthest apart.
        gaps = np.nan_to_num(np.abs(points[:, :, None] - points[:, None]).sum(axis=3), nan=-1.0)
        ends = np.divmod(gaps.reshape(len(gaps), len(first) ** 2).argmax(axis=1), len(first))
        return points[np.arange(len(points))[:, None], np.transpose(ends)]


def views_of(site: Site, window: Any = None, cells: Ints | None = None) -> list[View]:
    """Return the views that show the `window`, or else the `cells`.

    In 3D the slices meet at the first well or point output, or else in the middle.
    """
    mesh = site.mesh
    corners = mesh.vertices if cells is None else mesh.vertices[:, mesh.fem.t[:, cells].ravel()]
    bounds = np.array([corners.min(axis=1), corners.max(axis=1)])
    if window is not None:
        bounds = np.clip(window, *mesh.bounds)
    whole = View(mesh, bounds, (0, 1)[: mesh.dim], unit=site.units.length)
    if mesh.dim < 3:
        return [whole]
    marked = [
        at for _, kind, at in site.markers if kind not in ("borehole", "observation") and whole.holds(at[:, None])
    ]
    # Through a cell's centre, so that a slice neither runs along facets nor misses the domain.
    centres = mesh.centres if cells is None else mesh.centres[:, cells]
    offsets = (centres.T - (marked[0] if marked else bounds.mean(axis=0))) / np.ptp(bounds, axis=0)
    focus = centres[:, np.argmin(np.linalg.norm(offsets, axis=1))]
    return [replace(whole, axes=axes, level=float(focus[3 - sum(axes)])) for axes in ((0, 1), (0, 2), (1, 2))]


def axis_names(mesh: Mesh) -> dict[int, str]:
    """The name of each axis, as the mesh's file has it."""
    return {axis: name for name, axis in reversed(list(mesh.coordinate_names.items()))}


def _spaced(value: float) -> str:
    return f"{value + 0.0:,.10g}".replace(",", "\u2009")


def set_axes(axes: Any, view: View) -> None:
    """The limits, the scale, and coordinates that are written out in full."""
    names = [with_unit(axis_names(view.mesh)[axis], view.unit) for axis in view.axes]
    if view.mesh.dim > 1 and view.aspect != 1:
        names[1 if view.aspect > 1 else 0] += f",\nstretched {max(view.aspect, 1 / view.aspect):,.0f} times"
    for axis, name, limits in zip((axes.xaxis, axes.yaxis), names, view.limits.T, strict=False):
        axis.set_label_text(name)
        axis.set_major_formatter(lambda value, _: _spaced(value))
        axes.set(**{f"{axis.axis_name}lim": limits})
    is_long = np.abs(view.limits).max() >= 1e4
    axes.locator_params(axis="x", nbins=round((4 if is_long else 6) / max(1, view.shape)), steps=[1, 2, 2.5, 5, 10])
    if view.mesh.dim > 1:
        axes.locator_params(axis="y", nbins=4, steps=[1, 2, 2.5, 5, 10])
        axes.set_aspect(view.aspect)
        axes.set_xlabel(names[0], loc="right")  # the scale bar is on the left


# --- A site's regions, lines and markers on a map.

_LINES = {
    "dirichlet": {"label": "fixed head", "colors": "#0b3c8c", "lw": 2.5},
    "neumann": {"label": "given flow", "colors": "#7a4fa3", "lw": 2.0},
    "robin": {"label": "river or leaky edge", "colors": "#00b4f0", "lw": 2.5},
    "drains": {"label": "drain", "colors": "#e66101", "lw": 2.0},
    "evaporation": {"label": "evaporation", "colors": "#1a9641", "lw": 2.0},
    "barriers": {"label": "wall", "colors": "#d7191c", "lw": 2.5},
    "output": {"label": "line of an output", "colors": "black", "lw": 2.5},
}
_MARKERS: dict[str, dict[str, Any]] = {
    "well": {"marker": "o", "ms": 6, "mfc": "white", "label": "well"},
    "probe": {"marker": "^", "ms": 6, "mfc": "#ffd92f", "label": "probe"},
    "start": {"marker": "*", "ms": 9, "mfc": "#ff7f00", "label": "start of a particle"},
    "borehole": {"marker": "s", "ms": 3.5, "mfc": "0.8", "label": "borehole, with its value"},
    "observation": {"marker": "D", "ms": 4, "mfc": "#7fd4ff", "label": "observation"},
    "best": {"marker": "X", "ms": 10, "mfc": "#33cc66", "label": "best place"},
    "residual": {"marker": "D", "ms": 9.5, "mfc": "none", "label": "largest residuals"},
    "name": {"marker": "none"},  # of something that is drawn already
}
MOST_LABELS = 30  # of one kind


def draw_site(axes: Any, view: View, site: Site, is_labelled: bool = True) -> None:
    """The landmarks and the scale. A slice shows markers from afar."""
    if view.mesh.dim == 1:
        for marker in site.markers:
            axes.plot(marker.at, 0, transform=axes.get_xaxis_transform(), **_marker_style(marker.kind))
        return
    _draw_segments(axes, view.segments(view.mesh.fem.boundary_facets()), colors="0.25", lw=0.8)
    groups = [*_draw_markers(axes, view, site), _draw_lines(axes, view, site), _draw_regions(axes, view)]
    for group in groups if is_labelled else ():
        for label in group if len(group) <= MOST_LABELS else ():
            Labels.of(axes).add(label)
    if view.aspect == 1:  # a stretched map has no one scale
        _draw_scale(axes, view)


def _draw_scale(axes: Any, view: View) -> None:
    """A bar of a round length below the map, where it covers nothing."""
    left, right = view.limits[:, 0]
    most = (right - left) / 4
    length = max(step for step in 10.0 ** np.floor(np.log10(most)) * np.array([0.5, 1, 2, 5]) if step <= most)
    below = offset_copy(axes.get_xaxis_transform(), axes.figure, y=-25, units="points")
    style: Any = {"color": "black", "marker": "|", "ms": 6, "lw": 1.5, "clip_on": False, "gid": "scale"}
    axes.add_artist(Line2D([left, left + length], [0, 0], transform=below, **style))
    text = f"{_spaced(length)} {literal(view.unit)}".strip()
    axes.annotate(text, (left + length, 0), (4, 0), below, "offset points", va="center", fontsize=8)


def _draw_segments(axes: Any, segments: Floats, **style: Any) -> None:
    axes.add_collection(LineCollection(list(segments), **style), autolim=False)
    Labels.of(axes).avoid(segments=segments)


def _marker_style(kind: str) -> dict[str, Any]:
    return _MARKERS[kind] | {"ls": "none", "mec": "black", "mew": 0.7, "zorder": 5, "clip_on": False}


def _draw_markers(axes: Any, view: View, site: Site) -> list[list[Label]]:
    groups = []
    for kind in _MARKERS:
        if seen := [marker for marker in site.markers if marker.kind == kind and view.holds(marker.at[:, None])]:
            points = np.array([marker.at for marker in seen])[:, view.axes]
            groups.append([Label(each.name, at[None]) for each, at in zip(seen, points, strict=True) if each.name])
            axes.plot(*points.T, **_marker_style(kind) | ({"label": kind} if len(groups[-1]) > MOST_LABELS else {}))
            Labels.of(axes).avoid(markers=points)
    return groups


def _draw_lines(axes: Any, view: View, site: Site) -> list[Label]:
    labels = []
    for line in site.lines:
        segments = view.segments(line.facets)
        if len(anchors := central_first(view, segments.mean(axis=1))):
            _draw_segments(axes, segments, zorder=4, **_LINES[line.kind])
            labels += [Label(line.name, anchors, BESIDE)] * bool(line.name)
    return labels


def _draw_regions(axes: Any, view: View) -> list[Label]:
    mesh = view.mesh
    regions = {name: cells for name, cells in mesh.regions.items() if len(cells) < mesh.cell_count}
    edges = view.segments(region_edges(mesh)) if regions else np.zeros((0, 2, 2))
    if len(central_first(view, edges.reshape(-1, 2))):
        _draw_segments(axes, edges, colors="0.55", lw=1.0, label="edge of a region")
    labels, pixels = [], np.stack(np.meshgrid(*view.grid), axis=-1)
    for name, cells in regions.items() if len(regions) <= MOST_LABELS else ():
        if (is_inside := np.isin(view.pixel_cells, cells)).any():
            depths = ndimage.distance_transform_edt(np.pad(is_inside, 1))[1:-1, 1:-1][is_inside]
            labels.append(Label(name, pixels[is_inside][np.argsort(-depths, kind="stable")], ON, is_italic=True))
    return labels


def region_edges(mesh: Mesh) -> Ints:
    """The inner facets that have some region on one side only."""
    first, second = mesh.fem.f2t
    # Cells share a sum of these random marks only if they lie in the same regions.
    marks, sums = np.random.default_rng(0).integers(2**40, size=len(mesh.regions)), np.zeros(mesh.cell_count, np.int64)
    for mark, cells in zip(marks, mesh.regions.values(), strict=True):
        sums[cells] += mark
    return np.flatnonzero((second >= 0) & (sums[first] != sums[second]))


def central_first(view: View, points: Floats) -> Floats:
    """Those of the points (n, 2) that are in view, in the order of their distance from their mean."""
    points = points[((points >= view.limits[0]) & (points <= view.limits[1])).all(axis=1)]
    offsets = (points - points.sum(axis=0) / max(len(points), 1)) / np.ptp(view.limits, axis=0)
    return points[np.argsort(np.linalg.norm(offsets, axis=1))]
