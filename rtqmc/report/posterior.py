"""The charts of a run that was conditioned on observations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from scipy.special import ndtr

from rtqmc.base.arrays import Floats
from rtqmc.fields.inputs import RandomInput
from rtqmc.report.charts import panels_of
from rtqmc.report.figure import Target, figure, legend_below, literal, with_unit
from rtqmc.report.fit import Fitted
from rtqmc.report.hydrographs import MOST_CURVES
from rtqmc.report.labels import Label, Labels
from rtqmc.report.maps import add_legend, panel_width
from rtqmc.report.views import MOST_LABELS, draw_site, set_axes, views_of
from rtqmc.results.distribution import Distribution
from rtqmc.results.estimate import Estimate
from rtqmc.results.posterior import Fit, Spread
from rtqmc.results.site import Marker, Site

_DARK, _PALE, _GREY = "#1f4e79", "#b9d3e6", "0.45"
_LARGE, _MOST_NAMED = 2.0, 6  # a residual over its error, and how many such get a label
_CROWDED = 0.25  # the median of some times over the last, below which an even axis would crowd them


def _largest(fits: Sequence[Fit]) -> list[int]:
    """The places of the residuals that deserve a label."""
    scores = np.abs([fit.score for fit in fits])
    return [int(index) for index in np.argsort(-scores)[:_MOST_NAMED] if scores[index] > _LARGE]


def plot_fit(target: Target, observations: Mapping[str, Fitted]) -> None:
    """Simulated against measured, with a panel for each observation, since their units differ.

    A series shows both against time.
    """
    with panels_of(target, len(observations), 3.9, 3.8) as panels:
        for axes, (name, fitted) in zip(panels, observations.items(), strict=True):
            if fitted.is_series:
                _draw_series(axes, name, fitted.series)
                continue
            fits = fitted.fits
            values, errors, means, stds = np.transpose([(fit.value, fit.error, fit.mean, fit.std) for fit in fits])
            style = {"ms": 4 if len(fits) < 100 else 2, "color": _DARK, "ecolor": "#6f9fc6", "elinewidth": 1}
            axes.errorbar(values, means, 2 * stds, 2 * errors, "o", **style)
            ends = np.concatenate([axes.get_xlim(), axes.get_ylim()])
            limits = ends.min(), ends.max()
            axes.plot(limits, limits, color=_GREY, lw=0.8, zorder=1)
            for index in _largest(fits) if len(fits) > 1 else ():
                Labels.of(axes).add(Label(fits[index].name, np.array([[values[index], means[index]]])))
            Labels.of(axes).avoid(np.column_stack([values, means]), np.transpose([limits, limits]))
            across, up = (with_unit(words, fits[0].unit) for words in ("measured", "simulated"))
            axes.set(title=literal(name), xlabel=across, ylabel=up, xlim=limits, ylim=limits)
            axes.locator_params(nbins=5)
            axes.ticklabel_format(useOffset=False, scilimits=(-3, 6))


def _draw_series(axes: Any, title: str, series: Mapping[str, Sequence[Fit]]) -> None:
    """Times that span decades get a logarithmic axis, on which a pumping test's drawdown is nearly straight."""
    for index, (label, fits) in enumerate(series.items()):
        times, values, errors, means, stds = np.transpose([(f.time, f.value, f.error, f.mean, f.std) for f in fits])
        colour, size = f"C{index}", 3 if len(fits) < 100 else 1.5
        axes.errorbar(times, values, 2 * errors, fmt="o", ms=size, mfc="white", color=colour, elinewidth=0.5)
        axes.fill_between(times, means - 2 * stds, means + 2 * stds, color=colour, alpha=0.3, lw=0)
        axes.plot(times, means, "-" if len(fits) > 1 else "_", color=colour, lw=1.2, label=literal(label))
    times = np.array([fit.time for fits in series.values() for fit in fits])
    if times.any() and np.median(later := times[times > 0]) < _CROWDED * later.max():
        axes.set_xscale(
            **{"value": "log"} if times.all() else {"value": "symlog", "linthresh": later.min(), "linscale": 0.3}
        )
    axes.set(title=literal(title), xlabel="time", ylabel=with_unit("measured and simulated", fits[0].unit))
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 6))
    if 1 < len(series) <= MOST_CURVES:
        legend_below(axes)


def plot_residuals(target: Target, site: Site, fits: Sequence[Fit], points: Floats) -> None:
    """Each residual over its error, at its point (fits, dim). In 3D they are seen along the last axis.

    A series is shown by its largest.
    """
    worst = {(fit.at or index): index for index, fit in sorted(enumerate(fits), key=lambda pair: abs(pair[1].score))}
    fits, points = [fits[index] for index in sorted(worst.values())], points[sorted(worst.values())]
    scores, title = np.array([fit.score for fit in fits]), "(simulated − measured) / error"
    wells = [marker for marker in site.markers if marker.kind == "well"]
    largest = _largest(fits)
    named = [
        Marker(
            fit.name * (index in largest or len(fits) <= MOST_LABELS), "residual" if index in largest else "name", at
        )
        for index, (fit, at) in enumerate(zip(fits, points, strict=True))
        if site.mesh.dim > 1
    ]
    site, order = replace(site, markers=(*wells, *named)), np.argsort(np.abs(scores))  # the largest on top
    view, reach = views_of(site)[0], max(3.0, np.abs(scores).max())
    width = panel_width(view)
    with figure(target, max(width + 1.7, 5.0), width * view.shape + 1.3, "compressed") as canvas:
        axes = canvas.add_subplot(title=title)
        places = np.column_stack([points, scores])[order, :2].T
        style = {"cmap": "RdBu_r", "norm": Normalize(-reach, reach), "marker": "D", "edgecolors": "0.2", "lw": 0.5}
        dots = axes.scatter(*places, 45 if len(fits) < 100 else 15, scores[order], zorder=4.5, clip_on=False, **style)
        set_axes(axes, view)
        draw_site(axes, view, site)
        if site.mesh.dim == 1:
            axes.axhline(0, color=_GREY, lw=0.8)
        else:
            canvas.colorbar(dots, ax=axes, pad=0.02, aspect=min(22, 50 * view.shape))
        add_legend(canvas, [axes], site)


def plot_inputs(target: Target, inputs: Mapping[str, tuple[RandomInput, Distribution]]) -> None:
    """Each random input's prior density, over the histogram of its posterior."""
    y = np.linspace(-2.8, 2.8, 200)
    with panels_of(target, len(inputs), 4.2, 3.0) as panels:
        for axes, (name, (prior, posterior)) in zip(panels, inputs.items(), strict=True):
            edges, quantiles = np.array(posterior.edges), prior.values(y, "normal")
            if np.diff(edges).all():  # in pairs, since the prior's range leaves the bars narrow and ragged
                starts = np.arange(0, len(edges) - 1, 2)
                edges, shares = edges[[*starts, -1]], np.add.reduceat(posterior.shares, starts)
                axes.stairs(shares / np.diff(edges), edges, fill=True, color=_PALE, label="posterior")
            else:
                axes.axvline(edges[0], color=_PALE, lw=3, label="posterior")
            middles = (quantiles[1:] + quantiles[:-1]) / 2
            axes.plot(middles, np.diff(ndtr(y)) / np.diff(quantiles), color=_DARK, label="prior")
            axes.set(xlabel=literal(name), ylabel="probability density", yticks=[], ylim=(0, None))
            axes.locator_params(axis="x", nbins=4)
            axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-5, 6))
        add_legend(axes.figure, panels)


def plot_answers(target: Target, answers: Mapping[str, tuple[Spread, Estimate]]) -> None:
    """Each answer's mean and central 95% range, without the observations and with them, where those are finite."""
    with panels_of(target, len(answers), 4.2, 1.7) as panels:
        for axes, (name, (prior, estimate)) in zip(panels, answers.items(), strict=True):
            curve = estimate.distribution
            assert curve is not None
            ends = np.interp([0.025, 0.975], curve.levels, curve.values, right=np.inf)
            for row, mean, reach, colour in ((1, prior.mean, prior.interval, "0.75"), (0, estimate.mean, ends, _PALE)):
                axes.plot(np.array(reach, dtype=float), [row, row], color=colour, lw=12, solid_capstyle="butt")
                axes.plot(np.array([mean], dtype=float), row, "o", color=_DARK)
            axes.set(xlabel=with_unit(name, estimate.unit), ylim=(-0.6, 1.6))
            axes.set_yticks([0, 1], ["with", "without"])
            axes.locator_params(axis="x", nbins=4)
            axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-5, 6))
