"""Charts of errors, distributions, sensitivity indices, comparisons of schemes and adapted meshes."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from typing import Any, TypeVar

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, NullLocator

from rtqmc.estimators.comparison import Comparison
from rtqmc.mesh import Mesh
from rtqmc.report.figure import (
    MOST_PANELS,
    Target,
    add_panels,
    curve_style,
    figure,
    grid_shape,
    label_log_axis,
    legend_below,
    literal,
    with_unit,
)
from rtqmc.report.labels import Label, Labels
from rtqmc.report.maps import Layer, add_legend, draw_cells, panel_width, plot_map
from rtqmc.report.views import View, draw_site, set_axes, views_of
from rtqmc.results.adaptation import Adaptation
from rtqmc.results.estimate import Estimate
from rtqmc.results.result import Result
from rtqmc.results.sensitivity import SobolIndices
from rtqmc.results.site import Site
from rtqmc.theory.verification import Verification


@contextmanager
def panels_of(target: Target, count: int, width: float, height: float, widest: int = 3) -> Iterator[list[Any]]:
    """Make a figure with `count` panels, each of this size in inches."""
    rows, columns = grid_shape(count, widest)
    with figure(target, width * columns, height * rows) as canvas:
        yield add_panels(canvas, count, widest)


# --- Log-log figures of errors.


def _draw_errors(axes: Any, title: str, curves: Mapping[str, Estimate], unit: str) -> None:
    """Each estimate's error history, with the slopes of Monte Carlo and of first order for scale."""
    axes.set(title=literal(title), xlabel=unit, ylabel="sampling error")
    drawn = []
    for index, (label, estimate) in enumerate(curves.items()):
        if steps := [step for step in estimate.history if step.error > 0]:
            drawn.append(np.transpose(steps))
            rate = "" if estimate.rate is None else f"{', ' if label else ''}rate {estimate.rate:.2f}"
            axes.loglog(*drawn[-1], label=literal(label) + rate or "error", **curve_style(index, len(curves)))
    if not drawn:
        axes.text(0.5, 0.5, "the error is zero", ha="center", transform=axes.transAxes)
        return
    points, errors = max(drawn, key=lambda curve: curve[1, 0])
    for slope, style, label in ((0.5, ":", "1/√n"), (1.0, "--", "1/n")):
        axes.loglog(points, 2 * errors[0] * (points / points[0]) ** -slope, style, color="0.55", lw=1, label=label)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_locator(LogLocator(4 if points[-1] < 2**13 else 16))
    axes.xaxis.set_major_formatter("{x:,.9g}")
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.25)
    label_log_axis(axes.yaxis)
    legend_below(axes, 2 if len(drawn) > 1 else 3)


def _unit(result: Result) -> str:
    if result.study["sampling"]["rule"] == "sparse-grid":
        return "solves (the error is an indicator)"
    return "points per shift on the coarsest level" if result.levels else "points per shift"


def plot_convergence(target: Target, result: Result) -> None:
    """One panel for each output, since their units differ."""
    names = list(result.outputs)[:MOST_PANELS]
    with panels_of(target, len(names), 4.0, 3.6) as panels:
        for axes, name in zip(panels, names, strict=True):
            _draw_errors(axes, name, {"": result[name]}, _unit(result))


def plot_cases(target: Target, cases: Mapping[str, Result]) -> None:
    """The paper's figure: one panel for each case."""
    with panels_of(target, len(cases), 4.4, 4.0, widest=2) as panels:
        for axes, (case, result) in zip(panels, cases.items(), strict=True):
            _draw_errors(axes, case, result.outputs, _unit(result))


def plot_decay(target: Target, verification: Verification) -> None:
    """The first derivatives by parameter, and all derivatives against their bounds."""
    entries = [entry for entry in verification.decay if entry.size > 1e-30 and entry.bound > 0]
    with figure(target, 8.8, 4.0) as canvas:
        left, right = add_panels(canvas, 2)
        left.set(title="First derivatives", xlabel="parameter $j$", ylabel=r"$\|\partial_j q_h\| \, / \, \|q_h\|$")
        right.set(title="All derivatives", xlabel=r"bound $(|\nu|!)^\sigma \beta^\nu$", ylabel="measured")
        first = [(entry.parameters[0] + 1, entry.size, entry.bound) for entry in entries if len(entry.parameters) == 1]
        if first:
            j, sizes, bounds = np.transpose(first)
            left.loglog(j, sizes, "o", ms=3, label="largest over the samples")
            left.loglog(j, bounds, "k-", lw=1, label=r"bound $\beta_j$")
            legend_below(left)
        for order in sorted({len(entry.parameters) for entry in entries}):
            pairs = [(entry.bound, entry.size) for entry in entries if len(entry.parameters) == order]
            right.loglog(*np.transpose(pairs), curve_style(order - 1, order)["marker"], ms=3, label=f"order {order}")
        if entries:
            right.loglog(*[right.get_xlim()] * 2, "k-", lw=1, label="the bound")
            legend_below(right, 4)


# --- Figures of scalars' distributions, and of the shares of their variances.

Panel = TypeVar("Panel")


def pages(stem: str, panels: Mapping[str, Panel]) -> Iterator[tuple[str, dict[str, Panel]]]:
    """The file names and panels of as many figures as are needed."""
    names = list(panels)
    for page, start in enumerate(range(0, len(names), MOST_PANELS), 1):
        file = f"{stem}.png" if page == 1 else f"{stem}.{page}.png"
        yield file, {name: panels[name] for name in names[start : start + MOST_PANELS]}


def plot_distributions(target: Target, estimates: Mapping[str, Estimate]) -> None:
    """For each scalar its histogram and its distribution curve, with what was asked of it marked on the curve."""
    with panels_of(target, len(estimates), 4.2, 3.0) as panels:
        for axes, (name, estimate) in zip(panels, estimates.items(), strict=True):
            _draw_distribution(axes, name, estimate)


def _draw_distribution(axes: Any, name: str, estimate: Estimate) -> None:
    if (distribution := estimate.distribution) is None:
        return
    low, high = distribution.edges[0], distribution.edges[-1]
    axes.set(xlabel=with_unit(name, estimate.unit), ylabel="chance of no more than this", ylim=(0, 1.03))
    if high - low <= 1e-10 * abs(high):
        axes.text(0.5, 0.5, f"{low:.6g} in nearly every sample", ha="center", transform=axes.transAxes)
        axes.set_xticks([])
        return
    heights = 0.8 * np.array(distribution.shares) / max(distribution.shares)
    axes.stairs(heights, distribution.edges, fill=True, color="#b9d3e6")
    axes.plot(distribution.values, distribution.levels, color="#1f4e79")
    Labels.of(axes).avoid(curves=[np.column_stack([distribution.values, distribution.levels])])
    for quantile in estimate.quantiles:
        if math.isfinite(quantile.value):
            axes.plot(quantile.value, quantile.level, "o", ms=4, color="#1f4e79")
            Labels.of(axes).add(Label(f"{100 * quantile.level:g}%", np.array([[quantile.value, quantile.level]])))
    for probability in estimate.probabilities:
        axes.axvline(probability.threshold, color="#b22222", ls="--", lw=1)
    axes.set_xlim(low - (high - low) / 30, high + (high - low) / 30)
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-3, 6))


def plot_indices(target: Target, outputs: Mapping[str, Mapping[str, SobolIndices]]) -> None:
    """For each output, a pair of bars for each input, the largest on top."""
    rows, columns = grid_shape(len(outputs))
    with figure(target, 4.4 * columns, rows * (1.2 + 0.42 * max(map(len, outputs.values()))) + 0.3) as canvas:
        for axes, (name, inputs) in zip(add_panels(canvas, len(outputs)), outputs.items(), strict=True):
            keys = sorted(inputs, key=lambda key: inputs[key].total or 0.0)
            for part, label, offset, colour in (
                ("first", "alone", 0.19, "#1f4e79"),
                ("total", "in total", -0.19, "#9cc0dc"),
            ):
                values = np.array([getattr(inputs[key], part) for key in keys])
                gaps = np.abs(np.transpose([getattr(inputs[key], f"{part}_interval") for key in keys]) - values)
                axes.barh(np.arange(len(keys)) + offset, values, 0.38, xerr=gaps, color=colour, label=label)
            axes.set_yticks(range(len(keys)), [literal(key) for key in keys])
            axes.set(title=literal(name), xlabel="share of the variance", xlim=(0, 1))
        canvas.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)


# --- The figures of a comparison of schemes.

_COSTS = ("unknowns", 1, "unknowns"), ("seconds_per_sample", 1e3, "milliseconds per sample")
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
    """Each scheme's error against its unknowns and against its time, from mesh to mesh.

    There is a pair of panels for each field whose exact solution is known, and then for each output's estimated error.
    """
    runs = comparison.schemes
    first = next(iter(runs.values())).meshes
    errors = [("exact", of, "error in the L² norm") for of in first[0].get("exact", ())]
    errors += [("outputs", name, "discretization error") for name in first[0]["outputs"] if len(first) > 1]
    panels = list(product(errors[:MOST_PANELS], _COSTS))
    widest = 2 if len(panels) <= 6 else 4
    rows, columns = grid_shape(len(panels), widest)
    with figure(target, 4.0 * columns + 1.2, 3.2 * rows) as canvas:
        curves = {}
        for axes, ((kind, name, ylabel), (cost, scale, xlabel)) in zip(
            add_panels(canvas, len(panels), widest), panels, strict=True
        ):
            axes.set(title=literal(name), xlabel=xlabel, ylabel=ylabel)
            for index, (label, run) in enumerate(runs.items()):
                pairs = [(scale * mesh[cost], mesh[kind][name]["error"]) for mesh in run.meshes]
                if pairs := [pair for pair in pairs if min(pair) > 0]:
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


# --- Figures of a mesh, and of how an adapted one's gap fell.

_EDGES_AT_ONCE = 20_000  # the renderer refuses a line that is too long


def plot_mesh(target: Target, site: Site) -> None:
    """Draw the cells' edges: in 2D with the first of any windows below, and in 3D on slices. 1D shows their sizes."""
    mesh = site.mesh
    if mesh.dim == 1:
        sizes, title = mesh.cell_measures, f"sizes of the {mesh.cell_count:,} cells"
        plot_map(target, site, [Layer(title, np.arange(len(sizes)), sizes, scale="log")])
        return
    windows = [None, *site.windows.values()][: 2 if mesh.dim == 2 else 1]
    views = [view for window in windows for view in views_of(site, window)]
    widths = [panel_width(view) if mesh.dim == 2 else min(panel_width(view), 2.6 / view.shape) for view in views]
    heights = [width * view.shape for width, view in zip(widths, views, strict=True)]
    size = max(*widths, 4.0) + 1.0, sum(heights) + 0.8 * len(views) + 0.6
    with figure(target, *size) as canvas:
        all_axes = canvas.subplots(len(views), squeeze=False, height_ratios=heights).ravel()
        for axes, view in zip(all_axes, views, strict=True):
            # One broken line is drawn far faster than a collection of as many segments.
            edges = np.pad(view.segments(np.arange(mesh.fem.nfacets)), [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
            for start in range(0, len(edges), _EDGES_AT_ONCE):
                axes.plot(*edges[start : start + _EDGES_AT_ONCE].reshape(-1, 2).T, color="0.45", lw=0.25, zorder=1)
            set_axes(axes, view)
            draw_site(axes, view, site)
            axes.set_title(f"mesh of {mesh.cell_count:,} cells{view.cut}")
        add_legend(canvas, all_axes, site)


def plot_gaps(target: Target, adapted: Adaptation) -> None:
    """Each output's relative gap against the cells."""
    cells, names = [step.cells for step in adapted.steps], list(adapted.steps[0].gaps)
    with figure(target, 5.0, 4.2) as canvas:
        (axes,) = add_panels(canvas, 1)
        for index, name in enumerate(names):
            gaps = [max(step.gaps[name], 1e-16) for step in adapted.steps]
            axes.loglog(cells, gaps, label=literal(name), **curve_style(index, len(names)))
        axes.set(xlabel="cells", ylabel="relative gap between rt and conforming")
        axes.grid(alpha=0.25)
        label_log_axis(axes.xaxis)
        label_log_axis(axes.yaxis)
        legend_below(axes)
