"""Log-log figures of errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullLocator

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
)
from rtqmc.results.estimate import Estimate
from rtqmc.results.result import Result
from rtqmc.results.verification import Verification


def draw_errors(axes: Any, title: str, curves: Mapping[str, Estimate], unit: str = "points per shift") -> None:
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
    rows, columns = grid_shape(len(names))
    with figure(target, 4.0 * columns, 3.6 * rows) as canvas:
        for axes, name in zip(add_panels(canvas, len(names)), names, strict=True):
            draw_errors(axes, name, {"": result[name]}, _unit(result))


def plot_cases(target: Target, cases: Mapping[str, Result]) -> None:
    """The paper's figure: one panel for each case."""
    rows, columns = grid_shape(len(cases), 2)
    with figure(target, 4.4 * columns, 4.0 * rows) as canvas:
        for axes, (case, result) in zip(add_panels(canvas, len(cases), 2), cases.items(), strict=True):
            draw_errors(axes, case, result.outputs, _unit(result))


def plot_decay(target: Target, verification: Verification) -> None:
    """The first derivatives by parameter, and all derivatives against their bounds."""
    entries = [entry for entry in verification.decay if entry.size > 1e-30 and entry.bound > 0]
    with figure(target, 8.8, 4.0) as canvas:
        left, right = add_panels(canvas, 2)
        left.set(title="First derivatives", xlabel="parameter $j$", ylabel=r"$\|\partial_j q_h\| \, / \, \|q_h\|$")
        right.set(title="All derivatives", xlabel=r"bound $(|\nu|!)^\sigma \beta^\nu$", ylabel="measured")
        if first := [
            (entry.parameters[0] + 1, entry.size, entry.bound) for entry in entries if len(entry.parameters) == 1
        ]:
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
