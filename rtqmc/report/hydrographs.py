"""Draws a series against time: its mean with a band, and the chances of its events."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates

from rtqmc.base.arrays import Floats
from rtqmc.base.dates import time_text
from rtqmc.report.figure import Target, figure, label_log_axis, literal, with_unit
from rtqmc.report.series import Clock
from rtqmc.results.distribution import Quantile
from rtqmc.results.estimate import Estimate

MOST_CURVES = 10  # as many as there are colours
_MOST_MARKED = 40  # times
_CHANCE_COLOURS = "#b22222", "#e08214", "#6a3d9a", "#1b7837"


def is_logarithmic(times: Sequence[float]) -> bool:
    """Whether they span two decades, and would crowd at the left of an even axis."""
    later = [time for time in times if time > 0]
    return len(later) > 2 and later[-1] >= 100 * later[0] and later[-1] >= 20 * later[len(later) // 4]


def caption_of(name: str, series: Estimate, is_random: bool) -> str:
    """What `plot_series` shows."""
    times, count = series.times or (), np.size(series.mean[0])
    parts = [f"{'The mean of ' * is_random}“{name}” at each time, joined by straight lines."]
    if is_random and _bands(series):
        parts.append("A band lies between two quantiles, time by time. No single sample need follow its edge.")
    elif is_random and series.variance is not None:
        parts.append("The band reaches one standard deviation to either side, and is no range of quantiles.")
    parts += ["The lower panel has the chances at each time, with their 95% intervals."] * bool(series.probabilities)
    parts += [f"Only the first {MOST_CURVES} of its {count:,} values are drawn."] * (count > MOST_CURVES)
    parts += ["The logarithmic axis leaves out time 0."] * (is_logarithmic(times) and times[0] == 0)
    return " ".join(parts)


def plot_series(
    target: Target, name: str, series: Estimate, labels: Sequence[str], clock: Clock, is_random: bool
) -> None:
    """A curve for each component, which has one of the `labels`; and below them any chances."""
    heights = [3.2, 1.6][: 1 + bool(series.probabilities)]
    with figure(target, 8.0, sum(heights) + 0.4) as canvas:
        panels = canvas.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights).ravel()
        x = _time_axis(panels[-1], series.times or (), clock)
        _draw_values(panels[0], x, series, labels, is_random)
        panels[0].set_ylabel(with_unit(name, series.unit))
        panels[0].ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 6))
        for index, part in enumerate(series.probabilities):
            colour, label = _CHANCE_COLOURS[index % len(_CHANCE_COLOURS)], literal(f"{part.label} {series.unit}")
            panels[0].axhline(part.threshold, color=colour, ls="--", lw=1)
            panels[1].plot(x, part.value, color=colour, label=label, **_marks(x))
            _fill(panels[1], x, *part.interval, color=colour)
            panels[1].set_ylabel("chance")
        for axes in panels[1:]:
            axes.set_ylim(0, min(axes.get_ylim()[1], 1.03))
        for axes in panels:
            axes.grid(alpha=0.25)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False)
        if panels[-1].get_xscale() == "log":
            label_log_axis(panels[-1].xaxis)


def _time_axis(axes: Any, times: Sequence[float], clock: Clock) -> Floats:
    """Set it up, and give the times' places on it."""
    start = clock.calendar.start
    if start is None or is_logarithmic(times):
        axes.set_xlabel(with_unit("time" if start is None else f"time since {time_text(start)}", clock.unit))
        axes.set_xscale("log" if is_logarithmic(times) else "linear")
        return np.array([time or np.nan for time in times] if is_logarithmic(times) else times)
    axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3))
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return np.asarray(dates.date2num([clock.calendar.date(time).replace(tzinfo=None) for time in times]))


def _draw_values(axes: Any, x: Floats, series: Estimate, labels: Sequence[str], is_random: bool) -> None:
    means, bands = series.mean.reshape(len(x), -1).T, _bands(series) if is_random else []
    for index, (label, mean) in enumerate(zip(labels[:MOST_CURVES], means, strict=False)):
        axes.plot(x, mean, color=f"C{index}", label=literal(label) or "mean" * is_random, **_marks(x))
    if is_random and not bands and series.variance is not None:
        deviations = np.sqrt(series.variance).reshape(len(x), -1).T
        for index, (mean, deviation) in enumerate(zip(means[:MOST_CURVES], deviations, strict=False)):
            label = "± 1 standard deviation" * (index == 0)
            _fill(axes, x, mean - deviation, mean + deviation, color=f"C{index}", label=label)
    for depth, (low, high) in enumerate(bands):
        label = f"{100 * low.level:.10g}% to {100 * high.level:.10g}%"
        _fill(axes, x, low.value, high.value, color="C0", label=label, alpha=0.2 + 0.3 * depth / len(bands))
    paired = {quantile.level for band in bands for quantile in band}
    for quantile in (each for each in series.quantiles if is_random and each.level not in paired):
        axes.plot(x, quantile.value, ":", color="0.2", label=quantile.label, marker="_" if len(x) == 1 else "")


def _bands(series: Estimate) -> list[tuple[Quantile, Quantile]]:
    """Pairs of quantiles, from the outermost inwards."""
    ordered = sorted(series.quantiles, key=lambda quantile: quantile.level)
    return [(ordered[index], ordered[-1 - index]) for index in range(len(ordered) // 2)]


def _fill(axes: Any, x: Floats, low: Floats, high: Floats, alpha: float = 0.2, **style: Any) -> None:
    """At a single time a band has no width, so it gets an outline."""
    axes.fill_between(x, low, high, alpha=alpha, lw=8 if len(x) == 1 else 0, **style)


def _marks(x: Floats) -> dict[str, Any]:
    return {"marker": "o", "ms": 3, "lw": 1.4} if len(x) <= _MOST_MARKED else {"lw": 1.1}
