"""Every picture of a result, drawn once for its file, the report and a notebook alike."""

import base64
import io
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.estimators.comparison import Comparison
from rtqmc.fields.inputs import RandomInput
from rtqmc.report.charts import (
    pages,
    plot_accuracy,
    plot_comparison,
    plot_convergence,
    plot_distributions,
    plot_gaps,
    plot_indices,
    plot_mesh,
)
from rtqmc.report.figure import literal
from rtqmc.report.fit import by_observation
from rtqmc.report.hydrographs import caption_of, plot_series
from rtqmc.report.maps import Layer, plot_map
from rtqmc.report.posterior import plot_answers, plot_fit, plot_inputs, plot_residuals
from rtqmc.report.sentences import within_words
from rtqmc.report.series import Clock, component_labels, stem_at
from rtqmc.report.units import conductivity_name, conductivity_unit
from rtqmc.report.zones import LIKELY, POSSIBLE, plot_zones, window_around
from rtqmc.results.adaptation import Adaptation
from rtqmc.results.posterior import Posterior
from rtqmc.results.result import Result
from rtqmc.results.sensitivity import NextHead, Sensitivity
from rtqmc.results.site import Marker, Site
from rtqmc.results.summary import shown_times

OBSERVATIONS, DISTRIBUTIONS, MAPS, SITE, CHECKS = "Observations", "Distributions", "Maps", "Site", "Checks"
SERIES, _MOST_TIMES_MAPPED = "Series", 5
Stems = Callable[[str], str]
"""Gives the stem of the files for an output's name."""


class Picture(NamedTuple):
    """The name of its `file`, its `section` in a report, what it shows, and the image."""

    file: str
    section: str
    caption: str
    png: bytes

    @classmethod
    def of(cls, file: str, section: str, caption: str, plot: Callable[..., None], *arguments: Any) -> "Picture":
        """What `plot(target, *arguments)` draws."""
        plot(buffer := io.BytesIO(), *arguments)
        return cls(file, section, caption, buffer.getvalue())

    @property
    def uri(self) -> str:
        """The image itself, as the address of an `img`."""
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@singledispatch
def pictures_of(outcome: object, stem_for: Stems = str) -> Iterator[Picture]:
    """Draw the pictures of a `Result`, `Comparison`, `Sensitivity` or `Adaptation`. Anything else has none."""
    return iter(())


@pictures_of.register
def _of_result(result: Result, stem_for: Stems = str) -> Iterator[Picture]:
    if result.posterior is not None:
        yield from _of_posterior(result.posterior, result)
    for name, series in result.outputs.items():
        if series.times and name not in result.fields:
            labels = component_labels(series.mean.shape[1:], result.study["outputs"][name])
            file, caption = f"{stem_for(name)}.series.png", caption_of(name, series, result.is_random)
            arguments = name, series, labels, Clock.of(result), result.is_random
            yield Picture.of(file, SERIES, caption, plot_series, *arguments)
    scalars = {name: value for name, value in result.outputs.items() if value.distribution and result.is_random}
    caption = "The bars show how often each value came up. The curve gives the chance of no more than that value."
    for file, panels in pages("distributions", scalars):
        yield Picture.of(file, DISTRIBUTIONS, caption, plot_distributions, panels)
    if result.site is not None:
        for name in result.zones:
            yield from _of_zone(result, result.site, name, stem_for(name))
        for name, field in result.fields.items():
            yield from (_of_field_in_time if field.times else _of_field)(result, result.site, name, stem_for(name))
        caption = (
            f"The cells on which the flow was computed{', as three planes cut them' * (result.site.mesh.dim == 3)}."
        )
        yield Picture.of("site.mesh.png", SITE, caption, plot_mesh, result.site)
    caption = "How the sampling error fell as points were added. Plain Monte Carlo would follow the dotted line."
    caption = caption if result.is_random else "Nothing is random, so there is no sampling error."
    yield Picture.of("convergence.png", CHECKS, caption, plot_convergence, result)


def _of_posterior(posterior: Posterior, result: Result) -> Iterator[Picture]:
    """Their files have a dot in their stems, which no output's has."""
    study, site, data = result.study, result.site, "the observations" if posterior.fit else "the boreholes"
    observations = by_observation(posterior.fit, study)
    caption = (
        "Simulated against measured values, which agree on the grey line. The bars reach two errors to either side, "
        "and two standard deviations of the simulated value up and down."
    )
    if any(each.is_series for each in observations.values()):
        in_time = (
            "Measured values against time, with bars of two errors. The lines are the simulated values, with bands of "
            "two standard deviations."
        )
        caption = (
            in_time
            if all(each.is_series for each in observations.values())
            else f"{in_time} The other panels: {caption}"
        )
    for file, panels in pages("posterior.fit", observations):
        yield Picture.of(file, OBSERVATIONS, caption, plot_fit, panels)
    located = [(fits, points) for fits, points in observations.values() if points is not None]
    if site is not None and located:
        fits, points = [fit for part, _ in located for fit in part], np.vstack([part for _, part in located])
        caption = (
            "The residuals at points. Red means that the model is too high, and blue too low. A patch of one colour "
            "suggests that the model lacks something there."
        )
        yield Picture.of("posterior.residuals.png", OBSERVATIONS, caption, plot_residuals, site, fits, points)
    priors = {keys["name"]: {key: keys[key] for key in keys if key != "name"} for keys in study.get("random", ())}
    inputs = {name: (RandomInput.of(priors[name]), each) for name, each in posterior.distributions.items()}
    caption = f"Each random input before {data} (the prior), and given them (the posterior)."
    for file, pairs in pages("posterior.inputs", inputs):
        yield Picture.of(file, OBSERVATIONS, caption, plot_inputs, pairs)
    answers = {name: (prior, result[name]) for name, prior in posterior.prior.items() if result[name].distribution}
    caption = "Each answer without the observations, and with them. The dot is its mean, and the bar its 95% range."
    for file, ranges in pages("posterior.answers", answers):
        yield Picture.of(file, OBSERVATIONS, caption, plot_answers, ranges)
    if site is not None and (field := posterior.conductivity) is not None:
        quantity, unit = conductivity_name(site), conductivity_unit(site)
        layers = [Layer(f"geometric mean of the {quantity}", field.cells, field.sizes, "cividis", "log", unit)]
        if field.deviations is not None:
            layers.append(
                Layer("standard deviation of its natural logarithm", field.cells, field.deviations, "Oranges")
            )
        caption = f"The {quantity} given {data}, and how uncertain it still is."
        yield Picture.of("posterior.conductivity.png", OBSERVATIONS, caption, plot_map, site, layers)


def _of_field_in_time(result: Result, site: Site, name: str, stem: str) -> Iterator[Picture]:
    """Its maps at a few of its times."""
    times = result.fields[name].times or ()
    for time in shown_times(result.fields[name], _MOST_TIMES_MAPPED):
        note = f" The colours are for this time alone, one of {len(times):,}." * (len(times) > 1)
        for picture in _of_field(result, site, name, stem_at(stem, times.index(time), len(times)), time):
            yield picture._replace(caption=picture.caption + note)


def _of_field(result: Result, site: Site, name: str, stem: str, time: float | None = None) -> Iterator[Picture]:
    """A series is drawn at that `time`."""
    keys, when = result.study["outputs"], "" if time is None else f" {Clock.of(result).words(time)}"
    fields = {key: each for key, each in result.fields.items() if time is None and not each.times}
    fields |= {
        key: each.at(time) for key, each in result.fields.items() if time is not None and time in (each.times or ())
    }
    field, label, window = fields[name], literal(name) + literal(when), site.windows.get(name)
    cells, is_vector, is_flat, subject = field.cells, field.is_vector, site.mesh.dim == 1, f"“{name}”{when}"
    source = name if is_vector else _flux_beside(name, fields, keys)
    sign = -1 if source is not None and keys[source].get("of") == "gradient" else 1
    flux = None if source is None or is_flat else (fields[source].cells, sign * fields[source].mean)
    scale = "auto" if is_vector else "linear"
    if field.is_geometric:
        layers = [Layer(f"geometric mean of {label}", cells, field.sizes, "cividis", "log", field.unit, False, flux)]
        caption, varying, unit = f"The geometric mean of {subject}", f"ln {label}", ""
    else:
        layers = [Layer(f"mean of {label}", cells, field.sizes, "viridis", scale, field.unit, not is_vector, flux)]
        caption, varying, unit = f"The {'length of the ' * is_vector}mean of {subject}", label, field.unit
    if field.deviations is not None and result.is_random:
        layers.append(Layer(f"standard deviation of {varying}", cells, field.deviations, "Oranges", scale, unit))
        caption += ", and how uncertain it is"
    caption += "."
    if layers[0].has_contours and not is_flat:
        caption += " Black lines join equal values."
    if flux is not None:
        caption += f" White lines follow the mean of “{source}”, downstream."
    if not is_flat:
        caption += " A pointed end of a colour bar means that a small area lies beyond it."
    is_head = keys[name].get("of") == "u" and not keys[name].get("due_to") and keys[name].get("over_time") != "integral"
    bottom = site.bottom if is_head else None
    shown, note = _where_wet(layers, bottom)
    yield Picture.of(f"{stem}.png", MAPS, caption + note, plot_map, site, shown, window)
    for quantile in field.quantiles:
        layer = replace(layers[0], title=f"{quantile.label} of {label}", values=np.asarray(quantile.map), flux=None)
        shown, note = _where_wet([layer], bottom)
        caption = f"The {quantile.label} of {subject}, place by place. No single sample need look like this.{note}"
        yield Picture.of(f"{stem}.quantile-{quantile.level:.15g}.png", MAPS, caption, plot_map, site, shown, window)
    for part in field.probabilities:
        layer = Layer(f"chance of {label} {part.label}", cells, np.asarray(part.map), "YlOrRd", "share")
        file, caption = f"{stem}.{part.label.replace(' ', '-')}.png", f"The chance that “{name}” is {part.label}{when}."
        yield Picture.of(file, MAPS, caption, plot_map, site, [layer], window)


def _where_wet(layers: list[Layer], bottom: Floats | None) -> tuple[list[Layer], str]:
    """The layers without the cells in which the first one, a head, lies below any `bottom`; and a note on that."""
    if bottom is None or (is_wet := layers[0].values >= bottom[layers[0].cells]).all():
        return layers, ""
    if not is_wet.any():
        return layers, " All this ground is dry: the head lies below the aquifer's bottom, and is no water level."
    wet = [replace(layer, cells=layer.cells[is_wet], values=layer.values[is_wet]) for layer in layers]
    return wet, " Ground is left blank where it is dry, which is where this head lies below the aquifer's bottom."


def _of_zone(result: Result, site: Site, name: str, stem: str) -> Iterator[Picture]:
    zone = result.zones[name]
    if site.mesh.dim == 2:
        caption = (
            f"The capture zone “{name}”. In each colour, the chance that water reaches a well within that time is at "
            f"least {LIKELY:.0%}. Outside its dashed line the chance is under {POSSIBLE:.0%}. Both are smoothed over "
            "about one cell."
        )
        yield Picture.of(f"{stem}.zones.png", MAPS, caption, plot_zones, name, site, zone)
    for label, time, chances in zip(zone.labels, zone.within, zone.map, strict=True):
        within, window = within_words(time, site.units.time), site.windows.get(name, window_around(site.mesh, chances))
        title = f"chance of lying in “{literal(name)}”, {literal(within)}"
        layer = Layer(title, np.arange(len(chances)), chances, "YlOrRd", "share")
        caption = f"The chance that a place lies in “{name}”, which is that its water reaches a well {within}."
        yield Picture.of(f"{stem}.{label.replace(' ', '-')}.png", MAPS, caption, plot_map, site, [layer], window)


def _flux_beside(head: str, fields: Mapping[str, Any], keys: Mapping[str, Any]) -> str | None:
    """The first field of the flux that is due to the same wells as a field of the head, and is of the same time."""
    wells = keys[head].get("wells", "all") if keys[head]["kind"] == "drawdown" else keys[head].get("due_to")
    if "over_time" in keys[head]:
        fields = {name: each for name, each in fields.items() if keys[name].get("times") == keys[head].get("times")}
    wanted = "flux", wells, keys[head].get("over_time")
    return next((name for name in fields if tuple(map(keys[name].get, ("of", "due_to", "over_time"))) == wanted), None)


@pictures_of.register
def _of_comparison(comparison: Comparison, stem_for: Stems = str) -> Iterator[Picture]:
    first = next(iter(comparison.schemes.values()))
    if first.result.site is not None:
        caption = "What each scheme costs, how far it is from the best estimate, and where it loses or gains water."
        yield Picture.of("comparison.png", MAPS, caption, plot_comparison, first.result.site.mesh, comparison)
    if len(first.meshes) > 1 or "exact" in first.meshes[0]:
        caption = "Each scheme's error against its unknowns and its time, mesh by mesh. Lower left is better."
        yield Picture.of("accuracy.png", CHECKS, caption, plot_accuracy, comparison)


@pictures_of.register
def _of_sensitivity(shares: Sensitivity, stem_for: Stems = str) -> Iterator[Picture]:
    varying = {name: part for name, part in shares.outputs.items() if all(i.total is not None for i in part.values())}
    caption = "The share of each output's variance that an input causes alone, and together with the other inputs."
    for file, panels in pages("sensitivity", varying):
        yield Picture.of(file, DISTRIBUTIONS, caption, plot_indices, panels)
    if (site := shares.site) is not None:
        if shares.next_head is not None:
            yield from _of_next_head(shares.next_head, site, stem_for)
        for name, values in shares.maps.items():
            title = f"share of the variance of {literal(name)} that a borehole removes"
            layer = Layer(title, np.arange(len(values)), values, "YlOrRd", "share")
            file, caption = f"{stem_for(f'{name}-map')}.png", f"Where one more borehole would tell most about {name}."
            yield Picture.of(file, MAPS, caption, plot_map, site, [layer], site.windows.get(name))


def _of_next_head(heads: NextHead, site: Site, stem_for: Stems) -> Iterator[Picture]:
    for name, values in heads.maps.items():
        title = f"share of the variance of {literal(name)} that one more head removes"
        layer = Layer(title, np.arange(len(values)), values, "YlOrRd", "share")
        # The best place comes first, so that in 3D the slices meet there. A borehole's value would only crowd it.
        others = [marker for marker in site.markers if marker.kind != "borehole"]
        marked = replace(site, markers=(Marker("", "best", np.array(heads.peaks[name].at)), *others))
        caption = f"Where one more head, with an error of {heads.error:.3g}, would tell most about {name}."
        yield Picture.of(f"{stem_for(name)}.next-head.png", MAPS, caption, plot_map, marked, [layer])


@pictures_of.register
def _of_adaptation(adapted: Adaptation, stem_for: Stems = str) -> Iterator[Picture]:
    if adapted.site is not None:
        yield Picture.of("mesh.png", MAPS, "The adapted mesh.", plot_mesh, adapted.site)
    yield Picture.of("gap.png", CHECKS, "How the gap between the two schemes closed.", plot_gaps, adapted)


def conductivity_picture(file: str, site: Site, values: Floats, is_median: bool = False) -> Picture:
    """One sample's conductivity on each cell, with the site's landmarks."""
    title = "median " * is_median + conductivity_name(site)
    layer = Layer(title, np.arange(len(values)), values, "cividis", "log", conductivity_unit(site))
    return Picture.of(file, SITE, f"The site, and its {title}.", plot_map, site, [layer])
