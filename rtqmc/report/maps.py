"""Pictures of values by cell: a curve in 1D, a map in 2D, and three slices in 3D."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from rtqmc.base.arrays import Floats, Ints
from rtqmc.report.figure import Target, figure, label_log_axis, literal
from rtqmc.report.flow_net import draw_contours, draw_streamlines
from rtqmc.report.landmarks import draw_site
from rtqmc.report.views import View, axis_names, set_axes, views_of
from rtqmc.results.site import Site

_TAILS = 0.01  # the share of the area at either end that may lie beyond the colours
_WIDE = 0.45  # maps that are flatter than this stand above each other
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
    """Draw one number for each of `cells`. Gives what a colour bar needs, or None in 1D."""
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
    """Of each map's axes, in inches."""
    widest = 7.2 if view.shape < _WIDE else 5.4 if panels == 1 else 4.6
    return min(widest, 5.0 / view.shape)


def plot_map(target: Target, site: Site, layers: Sequence[Layer], window: Any = None) -> None:
    """The layers beside or above each other, each with the site's landmarks."""
    views = views_of(site, window, layers[0].cells)
    is_stacked = len(views) == 1 and views[0].shape < _WIDE
    rows = [[(layer, view) for layer in layers] for view in views]
    rows = [[panel] for panel in rows[0]] if is_stacked else rows
    width = panel_width(views[0], len(layers)) if len(views) == 1 else 4.0 if len(layers) > 1 else 5.4
    heights = [min(width * row[0][1].shape, 5.0 if len(views) == 1 else 2.6) for row in rows]
    size = max(len(rows[0]) * (width + _MARGINS[0]), 5.0), sum(heights) + len(rows) * _MARGINS[1] + 0.35
    with figure(target, *size, "compressed" if len(views) == 1 else "constrained") as canvas:
        grid = canvas.subplots(len(rows), len(rows[0]), squeeze=False, height_ratios=heights)
        for row, row_axes, height in zip(rows, grid, heights, strict=True):
            for (layer, view), axes in zip(row, row_axes, strict=True):
                _draw_layer(axes, view, site, layer)
                draw_site(axes, view, site, height / view.shape if layer is layers[0] else None)
        add_legend(canvas, grid.ravel())


def _draw_layer(axes: Any, view: View, site: Site, layer: Layer) -> None:
    norm = _norm(layer, view)
    paler = ListedColormap(0.25 + 0.75 * colormaps[layer.colours](np.arange(256)))  # so that black lines show on it
    picture = draw_cells(axes, view, layer.cells, layer.values, norm, paler)
    cut = "" if view.level is None else f", at {axis_names(view.mesh)[view.normal]} = {view.level:,.7g}"
    axes.set_title(layer.title + cut)
    if picture is None:
        axes.set_ylabel(literal(layer.unit))
        return
    low, high = float(norm.vmin or 0.0), float(norm.vmax or 0.0)
    beyond = int(layer.values.min() < low - 1e-9 * abs(low)) + 2 * int(layer.values.max() > high + 1e-9 * abs(high))
    extend, slimness = ("neither", "min", "max", "both")[beyond], min(22, 50 * view.shape)
    bar = axes.figure.colorbar(picture, ax=axes, extend=extend, label=literal(layer.unit), pad=0.02, aspect=slimness)
    if isinstance(norm, LogNorm):
        label_log_axis(bar.ax.yaxis)
    else:
        bar.ax.ticklabel_format(useOffset=False, scilimits=(-3, 6))
    walls = np.concatenate([np.zeros(0, int), *(line.facets for line in site.lines if line.kind == "barriers")])
    if layer.flux is not None:
        draw_streamlines(axes, view, walls, *layer.flux)
    if layer.has_contours:
        draw_contours(axes, view, walls, layer.cells, layer.values, (low, high))


def add_legend(canvas: Any, all_axes: Sequence[Any]) -> None:
    """One legend below the figure, with each label once."""
    handles = {
        label: handle for axes in all_axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if handles:
        columns = max(1, int(canvas.get_figwidth() / 1.6))
        canvas.legend(handles.values(), handles, loc="outside lower center", ncols=columns, frameon=False)
