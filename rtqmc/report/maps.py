"""Draws values on the cells of a mesh, with contours and streamlines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from scipy import ndimage

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh import Mesh
from rtqmc.mesh.topology import components
from rtqmc.report.figure import Target, figure, label_log_axis, literal
from rtqmc.report.labels import ON, Label, Labels
from rtqmc.report.units import system_of
from rtqmc.report.views import View, central_first, draw_site, set_axes, views_of
from rtqmc.results.site import Site

# --- Pictures of values by cell: a curve in 1D, a map in 2D, and three slices in 3D.

_TAILS = 0.01  # the share of the area at either end that may lie beyond the colours
_LONG_TITLE = 40  # letters; a slice's level then goes on a second line
_WIDE, _STACKED = 0.45, 0.8  # maps that are flatter than these are wider, and stand above each other
_MARGINS = 1.5, 0.8  # inches across and up, for the labels and the colour bar


@dataclass(frozen=True, eq=False)
class Layer:
    """One number for each of some `cells`, as colours. `flux` holds cells and their vectors, for streamlines.

    The `scale` is "linear" or "log", both with limits that leave out the tails; "auto" for whichever suits; or
    "share", from 0 to the highest.
    """

    title: str
    cells: Ints
    values: Floats
    colours: str = "viridis"
    scale: str = "linear"
    unit: str = ""
    has_contours: bool = False
    flux: tuple[Ints, Floats] | None = None


def colour_limits(values: Floats, measures: Floats) -> tuple[float, float]:
    """The range of nearly all of the area. So a well's peak sets no scale, however many small cells lie around it."""
    order = np.argsort(values)
    shares = np.cumsum(measures[order]) / measures.sum()
    low, high = values[order[np.searchsorted(shares, [_TAILS, 1 - _TAILS])]]
    least, most = values[order[[0, -1]]]
    if high - low <= 1e-10 * max(abs(least), abs(most)):  # the tails are all that there is to see
        return float(least), float(most)
    near = 0.15 * (high - low)
    return float(least if low - least < near else low), float(most if most - high < near else high)


def _norm(layer: Layer, view: View) -> Normalize:
    is_seen = view.holds(view.mesh.centres[:, layer.cells])
    is_seen |= not is_seen.any()
    values, measures = layer.values[is_seen], view.mesh.cell_measures[layer.cells[is_seen]]
    if layer.scale == "share":
        return Normalize(0.0, float(values.max()) or 1.0)
    low, high = colour_limits(values, measures)
    if layer.scale != "linear" and 0 < (10 if layer.scale == "log" else 100) * low < high:
        return LogNorm(*np.exp(colour_limits(np.log(np.maximum(values, 1e-6 * low)), measures)))
    margin = (1e-3 * abs(high) or 1.0) if high - low <= 1e-9 * abs(high) else 0.0  # rounding is no pattern
    return Normalize(low - margin, high + margin)


def draw_cells(axes: Any, view: View, cells: Ints, values: Floats, norm: Normalize, colours: Any) -> Any:
    """Draw one number for each of `cells`. Return what a colour bar needs, or None in 1D."""
    mesh, style = view.mesh, {"norm": norm, "cmap": colours}
    set_axes(axes, view)
    if mesh.dim == 1:
        order = np.argsort(mesh.centres[0, cells])
        axes.plot(mesh.centres[0, cells][order], values[order], ".-", ms=3)
        axes.set_yscale("log" if isinstance(norm, LogNorm) else "linear")
        return None
    values = np.maximum(values, 1e-300) if isinstance(norm, LogNorm) else values
    if mesh.dim == 2:
        polygons: Any = mesh.vertices[:, mesh.fem.t[:, cells]].T
        return axes.add_collection(PolyCollection(polygons, array=values, antialiased=False, lw=0, **style), False)
    return axes.pcolormesh(*view.grid, view.sampled(cells, values), **style)


def panel_width(view: View, panels: int = 1) -> float:
    """Return the width of each map's axes, in inches."""
    widest = 7.2 if view.shape < _WIDE else 6.0 if panels == 1 or view.shape < _STACKED else 4.6
    return min(widest, 5.0 / view.shape)


def plot_map(target: Target, site: Site, layers: Sequence[Layer], window: Any = None) -> None:
    """The layers beside or above each other, each with the site's landmarks."""
    views = views_of(site, window, layers[0].cells)
    is_stacked = len(views) == 1 and views[0].shape < _STACKED
    rows = [[(layer, view) for layer in layers] for view in views]
    rows = [[panel] for panel in rows[0]] if is_stacked else rows
    slice_width = 4.0 if len(layers) > 1 else 5.4
    width = panel_width(views[0], len(layers)) if len(views) == 1 else slice_width
    heights = [min(width * row[0][1].shape, 5.0 if len(views) == 1 else 2.6) for row in rows]
    size = max(len(rows[0]) * (width + _MARGINS[0]), 5.0), sum(heights) + len(rows) * _MARGINS[1] + 0.35
    with figure(target, *size, "compressed" if len(views) == 1 else "constrained") as canvas:
        canvas.get_layout_engine().set(h_pad=0.09)  # inches, which part a scale bar from the title below it
        grid = canvas.subplots(len(rows), len(rows[0]), squeeze=False, height_ratios=heights)
        for row, row_axes in zip(rows, grid, strict=True):
            for (layer, view), axes in zip(row, row_axes, strict=True):
                draw_site(axes, view, site, layer is layers[0])
                _draw_layer(axes, view, site, layer)
        add_legend(canvas, grid.ravel(), site)


def _draw_layer(axes: Any, view: View, site: Site, layer: Layer) -> None:
    norm = _norm(layer, view)
    paler = ListedColormap(0.25 + 0.75 * colormaps[layer.colours](np.arange(256)))  # so that black lines show on it
    picture = draw_cells(axes, view, layer.cells, layer.values, norm, paler)
    axes.set_title(layer.title + (view.cut.replace(" ", "\n", 1) if len(layer.title) > _LONG_TITLE else view.cut))
    if picture is None:
        axes.set_ylabel(literal(layer.unit))
        return
    low, high = float(norm.vmin or 0.0), float(norm.vmax or 0.0)
    has_lower = layer.values.min() < low - 1e-9 * abs(low)
    has_higher = layer.values.max() > high + 1e-9 * abs(high)
    extend = ("both" if has_higher else "min") if has_lower else ("max" if has_higher else "neither")
    slimness = min(22, 50 * view.shape)
    bar = axes.figure.colorbar(picture, ax=axes, extend=extend, label=literal(layer.unit), pad=0.02, aspect=slimness)
    if isinstance(norm, LogNorm):
        label_log_axis(bar.ax.yaxis)
    else:
        bar.ax.ticklabel_format(useOffset=False, scilimits=(-3, 6))
    if np.ptp(layer.values) <= 1e-9 * abs(high):  # a range would suggest that it varies
        bar.set_ticks(layer.values[:1], labels=[f"{layer.values[0]:.6g}"])
    if layer.flux is not None:
        draw_streamlines(axes, view, site.walls, *layer.flux)
    if layer.has_contours:
        draw_contours(axes, view, site.walls, layer.cells, layer.values, (low, high))


def add_legend(canvas: Any, all_axes: Sequence[Any], site: Site | None = None) -> None:
    """One legend below the figure, with each label once, under the name of any coordinate system."""
    handles = {
        label: handle for axes in all_axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    title = None if site is None or site.mesh.crs is None else system_of(site.mesh).replace("$", r"\$")
    if handles:
        columns = max(1, int(canvas.get_figwidth() / 1.6))
        canvas.legend(
            handles.values(),
            handles,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            title=title,
            title_fontsize=8,
        )


# --- Contours of the head, and streamlines. Neither crosses a wall.

_CONTOURS = 14


def draw_contours(axes: Any, view: View, walls: Ints, cells: Ints, heads: Floats, limits: tuple[float, float]) -> None:
    """Labelled lines of equal head, at round values within the `limits`."""
    ticks = MaxNLocator(_CONTOURS, steps=[1, 2, 2.5, 5, 10]).tick_values(*limits)
    levels = [level for level in ticks if limits[0] < level < limits[1]]
    if not levels or not view.holds(view.mesh.centres[:, cells]).any() or np.ptp(heads) <= 1e-9 * np.abs(heads).max():
        return
    style = {"levels": levels, "colors": "black", "linewidths": 0.5, "linestyles": "solid"}
    if view.level is None:
        triangles, values = at_vertices(view.mesh, walls, cells, heads)
        contours = axes.tricontour(triangles, values, **style)
    else:
        contours = axes.contour(*view.grid, _smoothed(view, view.sampled(cells, heads)), **style)
    for level, lines in zip(levels[::2], contours.allsegs[::2], strict=True):
        for line in sorted(lines, key=len)[-2:]:  # such as those on the two sides of a river
            if len(anchors := central_first(view, line)):
                Labels.of(axes).add(Label(f"{level:.7g}", anchors, ON))


def at_vertices(mesh: Mesh, walls: Ints, cells: Ints, values: Floats) -> tuple[Triangulation, Floats]:
    """Means of the values of a plane mesh's cells. A vertex on a wall is split, to give each side its own."""
    fem = mesh.fem
    is_open = fem.f2t[1] >= 0
    is_open[walls] = False
    # A corner is one cell's use of a vertex. Those that meet across an open facet are one node.
    vertices, sides = fem.facets[:, is_open], fem.f2t[:, is_open]
    corners = [np.argmax(fem.t[:, None, side] == vertices, axis=0) * mesh.cell_count + side for side in sides]
    nodes = components(fem.t.size, np.reshape(corners, (2, -1))).reshape(fem.t.shape)
    used, nodes = np.unique(nodes[:, cells], return_inverse=True)
    nodes, points = nodes.reshape(len(fem.t), -1), np.empty((2, len(used)))
    points[:, nodes] = mesh.vertices[:, fem.t[:, cells]]
    weights = 1 / np.linalg.norm(points[:, nodes] - mesh.centres[:, None, cells], axis=0)
    means = np.bincount(nodes.ravel(), (weights * values).ravel()) / np.bincount(nodes.ravel(), weights.ravel())
    triangles = np.hstack([nodes[[0, k, k + 1]] for k in range(1, len(nodes) - 1)])
    # Contours are followed from triangle to triangle, which needs them all to turn one way.
    edges = np.diff(points[:, triangles], axis=1)
    triangles = np.where(edges[0, 0] * edges[1, 1] > edges[1, 0] * edges[0, 1], triangles, triangles[::-1])
    return Triangulation(points[0], points[1], triangles.T), means


def _smoothed(view: View, pixels: Any) -> Any:
    """Blurred over about half a cell, since the contours of a staircase would follow its steps."""
    width = 0.6 * np.sqrt(pixels.size / len(np.unique(view.pixel_cells)))
    sums, weights = (ndimage.gaussian_filter(part, width) for part in (pixels.filled(0), 1.0 * ~pixels.mask))
    return np.ma.array(sums / np.maximum(weights, 1e-12), mask=pixels.mask)


def draw_streamlines(axes: Any, view: View, walls: Ints, cells: Ints, flux: Floats) -> None:
    """Lines along the `flux` (cells, dim), or in a slice along its part in that plane. Their spacing means nothing."""
    along = flux[:, view.axes]
    lengths = np.linalg.norm(along, axis=1)
    is_moving = lengths > 1e-12 * np.abs(flux).max()
    directions = [view.sampled(cells[is_moving], part) for part in along[is_moving].T / lengths[is_moving]]
    if not directions[0].count():
        return
    low, size, counts = view.limits[0], np.ptp(view.limits, axis=0), np.array([len(part) for part in view.grid])
    ends = (view.segments(walls) - low) / size * counts
    steps = np.linspace(0, 1, 2 + int(min(2 * np.abs(np.diff(ends, axis=1)).max(initial=0), 1000)))[:, None, None]
    pixels = np.floor(ends[:, 0] + steps * (ends[:, 1] - ends[:, 0])).astype(int).reshape(-1, 2)
    columns, rows = pixels[((pixels >= 0) & (pixels < counts)).all(axis=1)].T
    directions[0][rows, columns] = np.ma.masked  # a line ends where it meets a masked pixel
    density = 0.55 * np.array([1, view.shape]) / np.sqrt(view.shape)
    axes.streamplot(
        *view.grid, *directions, density=density, color="white", linewidth=0.6, arrowsize=0.7, minlength=0.2
    )
