"""The figures of a comparison of schemes."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from rtqmc.mesh import Mesh
from rtqmc.report.figure import (
    MOST_PANELS,
    Target,
    add_panels,
    curve_style,
    figure,
    grid_shape,
    label_log_axis,
    literal,
)
from rtqmc.report.maps import draw_cells
from rtqmc.report.views import View, views_of
from rtqmc.results.comparison import Comparison
from rtqmc.results.site import Site

_LEAST_DEFECT = 1e-17


def plot_comparison(target: Target, mesh: Mesh, comparison: Comparison) -> None:
    """Above, each scheme's cost and each output's distance from the best estimate. Below, the mass defect by cell."""
    runs = comparison.schemes
    names = list(next(iter(runs.values())).result.outputs)[: MOST_PANELS - 1]
    rows, columns = grid_shape(1 + len(names))
    bars_height = (0.9 + 0.3 * len(runs)) * rows + 0.3
    view = views_of(Site(mesh))[0]
    maps_height = (0.9 + 1.9 * np.clip(view.shape, 0.4, 1.2)) * grid_shape(len(runs), 5)[0]
    with figure(target, max(4.0 * columns, 2.5 * min(len(runs), 5) + 1), bars_height + maps_height) as canvas:
        above, below = canvas.subfigures(2, 1, height_ratios=(bars_height, maps_height))
        above.suptitle("Cost, and distance from the best estimate at hand: shorter is better")
        cost_axes, *output_axes = add_panels(above, 1 + len(names))
        times = {label: 1e3 * run.seconds_per_sample for label, run in runs.items()}
        _draw_bars(cost_axes, "time per sample", times, [f"{time:.3g} ms" for time in times.values()], "0.55")
        for axes, name in zip(output_axes, names, strict=True):
            distances = {label: run.distances[name]["distance"] for label, run in runs.items()}
            texts = [run.distance_text(label, name) for label, run in runs.items()]
            _draw_bars(axes, literal(name), distances, texts, "C0")
        _draw_defects(below, view, comparison)


def _draw_bars(axes: Any, title: str, lengths: dict[str, float], texts: list[str], colour: str) -> None:
    bars = axes.barh(range(len(lengths)), list(lengths.values()), color=colour)
    axes.bar_label(bars, texts, padding=3)
    axes.set_yticks(range(len(lengths)), [literal(label) for label in lengths])
    axes.set(title=title, xticks=[], xlim=(0, 1.35 * max(lengths.values()) or 1.0))
    axes.invert_yaxis()
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def _draw_defects(canvas: Any, view: View, comparison: Comparison) -> None:
    canvas.suptitle("Mass defect of the mean flux")
    all_axes, cells = add_panels(canvas, len(comparison.schemes), 5), np.arange(view.mesh.cell_count)
    for axes, (label, run) in zip(all_axes, comparison.schemes.items(), strict=True):
        defects = np.maximum(run.cell_defects, _LEAST_DEFECT)
        picture = draw_cells(axes, view, cells, defects, LogNorm(_LEAST_DEFECT, 1), "magma_r")
        axes.set_title(literal(label))
        axes.locator_params(axis="x", nbins=2)
    if picture is not None:
        canvas.colorbar(picture, ax=all_axes, shrink=0.85)


def plot_accuracy(target: Target, comparison: Comparison) -> None:
    """Each scheme's estimated discretization error against its time, from mesh to mesh."""
    runs = comparison.schemes
    names = list(next(iter(runs.values())).result.outputs)[:MOST_PANELS]
    rows, columns = grid_shape(len(names))
    with figure(target, 4.0 * columns + 1.2, 3.2 * rows) as canvas:
        curves = {}
        for axes, name in zip(add_panels(canvas, len(names)), names, strict=True):
            axes.set(title=literal(name), xlabel="milliseconds per sample", ylabel="discretization error")
            for index, (label, run) in enumerate(runs.items()):
                pairs = [(1e3 * mesh["seconds_per_sample"], mesh["outputs"][name]["error"]) for mesh in run.meshes]
                if pairs := [pair for pair in pairs if pair[1] > 0]:
                    style = curve_style(index, len(runs))
                    (curves[label],) = axes.loglog(*np.transpose(pairs), color=f"C{index}", **style)
            if axes.lines:
                axes.grid(alpha=0.25)
                label_log_axis(axes.xaxis)
                label_log_axis(axes.yaxis)
            else:
                axes.text(0.5, 0.5, "exact to rounding", ha="center", transform=axes.transAxes)
                axes.set(xticks=[], yticks=[])
        if curves:
            canvas.legend(list(curves.values()), [literal(label) for label in curves], loc="outside right upper")
