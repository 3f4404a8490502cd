"""Figures of scalars' distributions, and of the shares of their variances."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from rtqmc.report.figure import MOST_PANELS, Target, add_panels, figure, grid_shape, literal
from rtqmc.results.estimate import Estimate
from rtqmc.results.sensitivity import SobolIndices

Panel = TypeVar("Panel")


def pages(stem: str, panels: Mapping[str, Panel]) -> Iterator[tuple[str, dict[str, Panel]]]:
    """The file names and panels of as many figures as are needed."""
    names = list(panels)
    for page, start in enumerate(range(0, len(names), MOST_PANELS), 1):
        yield (
            f"{stem}.png" if page == 1 else f"{stem}.{page}.png",
            {n: panels[n] for n in names[start : start + MOST_PANELS]},
        )


def plot_distributions(target: Target, estimates: Mapping[str, Estimate]) -> None:
    """For each scalar its histogram and its distribution curve, with what was asked of it marked on the curve."""
    rows, columns = grid_shape(len(estimates))
    with figure(target, 4.2 * columns, 3.0 * rows) as canvas:
        for axes, (name, estimate) in zip(add_panels(canvas, len(estimates)), estimates.items(), strict=True):
            _draw_distribution(axes, name, estimate)


def _draw_distribution(axes: Any, name: str, estimate: Estimate) -> None:
    if (distribution := estimate.distribution) is None:
        return
    unit = f" ({literal(estimate.unit)})" if estimate.unit else ""
    low, high = distribution.edges[0], distribution.edges[-1]
    axes.set(xlabel=literal(name) + unit, ylabel="chance of no more than this", ylim=(0, 1.03))
    if high - low <= 1e-10 * abs(high):
        axes.text(0.5, 0.5, f"{low:.6g} in nearly every sample", ha="center", transform=axes.transAxes)
        axes.set_xticks([])
        return
    heights = 0.8 * np.array(distribution.shares) / max(distribution.shares)
    axes.stairs(heights, distribution.edges, fill=True, color="#b9d3e6")
    axes.plot(distribution.values, distribution.levels, color="#1f4e79")
    for quantile in estimate.quantiles:
        if math.isfinite(quantile.value):
            axes.plot(quantile.value, quantile.level, "o", ms=4, color="#1f4e79")
            place = quantile.value, quantile.level
            axes.annotate(
                f"{100 * quantile.level:g}%",
                place,
                xytext=(5, -9 if quantile.level > 0.5 else 2),
                textcoords="offset points",
            )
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
