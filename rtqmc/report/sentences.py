"""A result's answers in plain words."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.errors import InputError
from rtqmc.estimators.comparison import Comparison
from rtqmc.report.series import Clock
from rtqmc.results.adaptation import Adaptation, between
from rtqmc.results.distribution import End, Interval, Probability
from rtqmc.results.estimate import Estimate, FieldEstimate
from rtqmc.results.posterior import Spread
from rtqmc.results.result import Result
from rtqmc.results.sensitivity import Sensitivity
from rtqmc.results.site import Site
from rtqmc.results.summary import (
    answer_cells,
    defect_text,
    field_range,
    is_balanced,
    is_lower_limit,
    likely_range,
    mean_text,
    mesh_error_of,
    relative_error,
    span,
    spread_cells,
)
from rtqmc.results.tables import listed, percent, rounded, with_error
from rtqmc.results.zone import ZoneEstimate

_NOWHERE = {"stagnant": "stagnates", "late": "is still under way at max_time"}  # by the kind of a particle's end


class Answer(NamedTuple):
    """What was found for one output, in full sentences. It is `doubtful` if a goal was missed."""

    name: str
    headline: str
    findings: list[str]
    trust: str
    doubtful: bool = False
    meaning: str = ""


@singledispatch
def answers_of(outcome: object) -> Iterator[Answer]:
    """Those of a `Result`, `Comparison`, `Sensitivity` or `Adaptation`."""
    raise InputError(
        f"a report cannot be made of {type(outcome).__name__}. Give what estimate, compare, sensitivity or adapt gave."
    )


@answers_of.register
def _of_result(result: Result) -> Iterator[Answer]:
    is_random, site = result.is_random, result.site or Site(None)
    clock = Clock.of(result)
    for name, whole in result.outputs.items():
        estimate = whole.at(whole.times[-1]) if whole.times else whole
        unit, measure, subject = _unit(estimate), 0.0, _with_ends(_subject(name, site), estimate.ends)
        if isinstance(estimate, FieldEstimate):
            measure = 0.0 if result.site is None else site.mesh.cell_measures[estimate.cells].sum()
            headline, findings = (
                _field_headline(estimate, subject, is_random),
                list(_field_findings(estimate, is_random)),
            )
        elif isinstance(estimate, ZoneEstimate):
            headline, findings = _areas(estimate, subject, site.units.time, is_random)
        else:
            headline = f"{subject} is {_mean(estimate)}{unit}{' on average' * is_random}{_overall(estimate)}"
            headline = f"{subject} is not finite in any sample" if np.all(np.isinf(estimate.mean)) else headline
            findings = (
                list(_findings(estimate, result.solves)) if is_random else list(map(_fact, estimate.probabilities))
            )
            findings += map(_ending, estimate.ends)
        if whole.times:
            headline = f"{clock.words(whole.times[-1])}, {headline}"
            findings += _course(whole, clock, is_random) if len(whole.times) > 1 else ()
        if result.posterior is not None and name in result.posterior.prior:
            findings.append(_without_observations(result.posterior.prior[name], unit))
        trust, meaning = _trust(estimate, is_random, measure), site.meanings.get(name, "")
        if result.time_error:
            trust += f" The error from time is estimated at {percent(result.time_error)} of the change in the heads."
        yield Answer(name, _sentence(headline), findings, trust, estimate.converged is False, meaning)
    for well in result.dry_wells:
        trust = "The other answers are for what it really pumps."
        yield Answer(well.name, f"The {well.in_words(is_random, 'time' in result.study)}.", [], trust, doubtful=True)


def _subject(name: str, site: Site | None) -> str:
    """An output's noun phrase. A clause at its end is closed with a comma, since a verb follows."""
    phrase = (site and site.subjects.get(name)) or f"the output “{name}”"
    return phrase + "," * bool(re.search(r", [a-z][^”]*$|, caused by", phrase))


def _with_ends(subject: str, ends: Sequence[End]) -> str:
    """A travel time with no `to` names the places that its particles reached, if they are few."""
    places = [_place(end) for end in ends if end.value > 0 and end.kind not in _NOWHERE]
    if not 0 < len(places) <= 3:
        return subject
    return re.sub("wherever it (leaves|enters) the aquifer", lambda _: " or ".join(places), subject)


def _sentence(words: str) -> str:
    return f"{words[0].upper()}{words[1:]}."


def _unit(estimate: Estimate) -> str:
    return f" {estimate.unit}" if estimate.unit else ""


def _overall(estimate: Estimate) -> str:
    """A number's overall interval in brackets, unless that says no more than the number does."""
    text = "-" if np.ndim(estimate.mean) else span(estimate.overall_interval)
    return f" ({text})" if " " in text else ""


def _mean(estimate: Estimate) -> str:
    """With no digit that either error takes away. Four will do, unless it varies only beyond them."""
    error = max(estimate.half_width or estimate.error, mesh_error_of(estimate) or 0.0)
    deviation = np.sqrt(0.0 if estimate.variance is None else estimate.variance)
    enough = np.minimum(
        1e-2 * np.abs(estimate.mean), np.where(deviation > 1e-9 * np.abs(estimate.mean), deviation, np.inf)
    )
    return with_error(estimate.mean, np.maximum(10 * error, enough))


def _findings(estimate: Estimate, samples: int) -> Iterator[str]:
    unit = _unit(estimate)
    if estimate.distribution is not None and (share := estimate.distribution.levels[-1]) < 1:
        yield f"It is finite in {percent(share)} of the samples, and the average is over those."
    if (ends := likely_range(estimate, samples)) is not None:
        is_open = ends[1] == "inf"
        words = (
            f"19 cases out of 20 it is at least {ends[0]}"
            if is_open
            else f"nine cases out of ten it lies between {ends[0]} and {ends[1]}"
        )
        yield f"In about {words}{unit}."
    elif estimate.variance is not None and samples > 1:
        yield f"Its standard deviation is {rounded(np.sqrt(estimate.variance), 3)}{unit}."
    for quantile in estimate.quantiles:
        value, interval = answer_cells(quantile)
        if (overall := span(quantile.overall_interval)) != "-":
            interval = overall
        interval = re.sub("-?inf", "an unknown limit", interval.replace("-inf to inf", "too few samples for limits"))
        if math.isinf(quantile.value):
            yield f"The chance that it is finite is less than {100 * quantile.level:.10g}%."
        else:
            yield f"There is a {100 * quantile.level:.10g}% chance that it is {value}{unit} or less ({interval})."
    for part in estimate.probabilities:
        yield f"The chance that it is {part.label}{unit} is {_chance(part)}."


def _course(series: Estimate, clock: Clock, is_random: bool) -> Iterator[str]:
    """When a series is at its extremes, and when each of its answers is at its worst."""
    times, unit = series.times or (), _unit(series)
    if isinstance(series, FieldEstimate):
        subject = "its mean" if is_random else "it"
        yield f"Over all its {len(times):,} times, {subject} takes values of {field_range(series)}{unit}."
        return
    if np.ndim(series.mean) > 1:
        error = max(series.at(times[-1]).half_width or 0.0, 1e-3 * np.abs(series.mean).max())
        top, bottom = (with_error(ends, 10 * error) + unit for ends in (series.mean.max(0), series.mean.min(0)))
        values = "averages" if is_random else "values"
        yield f"Among its {len(times):,} times, its highest {values} are {top}, and its lowest are {bottom}."
        return
    low, high = (times[index] for index in (series.mean.argmin(), series.mean.argmax()))
    if np.ptp(series.mean) <= 1e-10 * np.abs(series.mean).max():
        yield f"It is the same{' on average' * is_random} at all its {len(times):,} times."
    else:
        yield (
            f"Among its {len(times):,} times, {'its average' if is_random else 'it'} is highest {clock.words(high)} "
            f"({_mean(series.at(high))}{unit}) and lowest {clock.words(low)} ({_mean(series.at(low))}{unit})."
        )
    for index, quantile in enumerate(series.quantiles if is_random else ()):
        word, place_of = ("lowest", np.argmin) if quantile.level < 0.5 else ("highest", np.argmax)
        value = answer_cells(series.at(time := times[place_of(quantile.value)]).quantiles[index])[0]
        yield f"Its {quantile.label} is {word} {clock.words(time)} ({value}{unit})."
    for index, part in enumerate(series.probabilities):
        then = series.at(time := times[part.value.argmax()]).probabilities[index]
        event, extreme = f"{part.label}{unit}", "max" if part.side == "above" else "min"
        if not is_random:
            yield (
                f"Of these times, it is first {event} {clock.words(time)}."
                if then.value
                else f"It is {event} at none of these times."
            )
        else:
            when = f"greatest {clock.words(time)}, when it is" if then.value else "at each of these times"
            yield (
                f"The chance that it is {event} is {when} {_chance(then)}. The chance that it is ever so may be "
                f'greater; over_time = "{extreme}" gives that.'
            )


def _without_observations(prior: Spread, unit: str) -> str:
    mean, _, ends = spread_cells(prior)
    if mean == "inf":
        return "Without the observations it is finite in no sample."
    within = "" if ends == "-" else f", and {ends}{unit} in 19 cases out of 20"
    return f"Without the observations it would be {mean}{unit} on average{within}."


def _fact(part: Probability) -> str:
    doubt = ", but the mesh's error could change that" if part.overall_interval == (0, 1) else ""
    return f"It is {'' if part.value else 'not '}{part.label}{doubt}."


def _areas(zone: ZoneEstimate, subject: str, time_unit: str, is_random: bool) -> tuple[str, list[str]]:
    """The headline, and a finding for each time."""
    ends, unit = zone.overall_interval or zone.interval or (zone.mean, zone.mean), _unit(zone)
    deviations = np.sqrt(0.0 * zone.mean if zone.variance is None else zone.variance)
    areas, findings = [], []
    for time, area, std, low, high in zip(zone.within, *map(np.ravel, (zone.mean, deviations, *ends)), strict=True):
        within = within_words(time, time_unit)
        areas.append(f"{rounded(area, 3)}{unit} {within}")
        interval = span(Interval(low, high)) if high - low > 1e-6 * area else "-"
        parts = [f"a 95% interval of {interval}{unit}{' for its average' * is_random}"] * (" " in interval)
        parts += [f"a standard deviation of {rounded(std, 2)}{unit} among the samples"] * bool(std > 1e-6 * area)
        findings += [f"The area {within} has {listed(parts)}."] if parts else []
    return f"{subject} is {'on average ' * is_random}{listed(areas)}", findings


def within_words(time: float, unit: str) -> str:
    """Such as "within 50 d"."""
    return f"within {time:.15g} {unit}" if unit else f"within a time of {time:.15g}"


def _ending(end: End) -> str:
    return f"The chance that a particle {_NOWHERE.get(end.kind, f'ends at {_place(end)}')} is {_chance(end)}."


def _place(end: End) -> str:
    return "the source" if end.kind == "source" else f"the {end.kind} “{end.name}”"


def _chance(part: Probability | End) -> str:
    def text(share: float) -> str:
        if 0 < part.value < 1e-3 and share > 1e-15:
            return f"1 in {float(f'{1 / share:.2g}'):,.0f}"
        return "nearly 100%" if 0.9995 < share < 1 else percent(share) if share else "0%"

    low, high = (
        isinstance(part, Probability) and part.mesh_error is not None and part.overall_interval
    ) or part.interval
    if low == high:
        return text(part.value)
    if part.value in (0, 1):
        return f"at most about {percent(high)}" if part.value == 0 else f"at least about {percent(low)}"
    return f"{text(part.value)} ({text(low)} to {text(high)})"


def _field_headline(field: FieldEstimate, subject: str, is_random: bool) -> str:
    mean = f"the {'geometric ' * bool(field.is_geometric)}mean of " * is_random
    verb = "ranges from" if " to " in (values := field_range(field)) else "is"
    return f"{'the size of ' * field.is_vector}{mean}{subject} {verb} {values}{_unit(field)}"


def _field_findings(field: FieldEstimate, is_random: bool) -> Iterator[str]:
    if field.deviations is not None and is_random:
        deviation = rounded(field.deviations.max(), 3)
        if field.is_geometric:
            yield f"Where it is least certain, the standard deviation of its natural logarithm is {deviation}."
        else:
            yield f"Where it is least certain, its standard deviation is {deviation}{_unit(field)}."
    for quantile in field.quantiles:
        values, margin = answer_cells(quantile)
        yield (
            f"At each place there is a {100 * quantile.level:.10g}% chance that it is at most the value on the map "
            f"of the {quantile.label}. That map shows {values}{_unit(field)}, and its 95% interval is {margin}."
        )
    for part in field.probabilities:
        yield f"The share of the region in which it is {part.label}{_unit(field)} is on average {_chance(part)}."


def _trust(estimate: Estimate, is_random: bool, measure: float) -> str:
    """A field's errors are in the L² norm, so they are divided by the root of its `measure`, if known."""

    def size(error: float) -> str:
        if isinstance(estimate, FieldEstimate):
            if not (estimate.norm and measure):
                return f"{relative_error(estimate, error)} of the field's size"
            return f"{rounded(error / np.sqrt(measure), 2)}{_unit(estimate)} at a typical place"
        return f"{rounded(error, 2)}{_unit(estimate)}{' over all its values together' * (np.size(estimate.mean) > 1)}"

    if np.any(np.isinf(estimate.headline)):
        return "There is no finite value to give an error for."
    if not is_random:
        parts = ["Nothing is random, so there is no sampling error."]
    elif estimate.half_width is None:
        parts = [f"The sparse grid suggests an error of {size(estimate.error)}, which is no confidence interval."]
    else:
        parts = [f"Sampling leaves the average uncertain by ± {size(estimate.half_width)}, at 95% confidence."]
    if (mesh := mesh_error_of(estimate)) is None or (not mesh and is_lower_limit(estimate)):
        parts.append("The error from the mesh is not known; see the checks at the end.")
    else:
        about = "at least" if is_lower_limit(estimate) else "about"
        parts.append(f"The mesh adds an error of {about} {size(mesh)}." if mesh else "No error from the mesh showed.")
        if not isinstance(estimate, FieldEstimate) and _overall(estimate):
            parts.insert(0, "The ranges in brackets allow for sampling and the mesh together.")
    parts += ["The tolerance that was asked for was not reached."] * (estimate.converged is False)
    return " ".join(parts)


@answers_of.register
def _of_comparison(comparison: Comparison) -> Iterator[Answer]:
    runs = comparison.schemes
    defects = {label: (run.result.mass_defect, run.result.local_mass_defect) for label, run in runs.items()}
    tight = [label for label in runs if is_balanced(*defects[label])]
    findings = [
        f"{label} has a mass defect of {defect_text(*defects[label])}, and takes "
        f"{rounded(1e3 * run.seconds_per_sample, 2)} ms a sample."
        for label, run in runs.items()
    ]
    trust = "The defect is the worst imbalance of any cell, relative to the flow. The times are this machine's."
    yield Answer("Mass", f"Mass is conserved by {listed(tight or ['none of the schemes'])}.", findings, trust)
    first = next(iter(runs.values()))
    cells = first.meshes[0]["cells"]
    for name, entry in first.distances.items():
        best = runs[entry["reference"]].result[name]
        findings = [_scheme_finding(label, run, name) for label, run in runs.items()]
        trust = (
            f"The best estimate at hand is that of {entry['reference']} on {entry['reference_cells']:,} cells. "
            "It has an error of its own, which only a finer mesh can show."
        )
        value = field_range(best) if isinstance(best, FieldEstimate) else _mean(best)
        doubtful = any(run.result[name].converged is False for run in runs.values())
        subject = _subject(name, first.result.site).removesuffix(",")
        subject += f", at its {len(best.times):,} times" if best.times else ""
        headline = f"On {cells:,} cells, {entry['reference']} gives {value}{_unit(best)} for {subject}."
        yield Answer(name, headline, findings, trust, doubtful)


def _scheme_finding(label: str, run: Any, name: str) -> str:
    estimate, distance = run.result[name], run.distance_text(label, name)
    words = {"reference": "is the best estimate", "same": "equals the best estimate"}
    verdict = words.get(distance, f"is {distance} from the best estimate")
    if isinstance(estimate, FieldEstimate):
        return f"The field of {label} {verdict}."
    margin = f" ± {rounded(estimate.half_width, 2)}" if estimate.half_width else ""
    return f"{label} gives {mean_text(estimate)}{margin}{_unit(estimate)}, which {verdict}."


@answers_of.register
def _of_sensitivity(shares: Sensitivity) -> Iterator[Answer]:
    for name, inputs in shares.outputs.items():
        ranked = sorted(inputs.items(), key=lambda item: -(item[1].total or 0.0))
        intervals = [indices.total_interval for _, indices in ranked if indices.total_interval is not None]
        of_head, subject = list(_next_head(shares, name)), _subject(name, shares.site)
        if len(intervals) < len(ranked):
            yield Answer(
                name, _sentence(f"{subject} has no variance to share out"), of_head, "The notes below say why."
            )
            continue
        findings = [_share(key, indices) for key, indices in ranked]
        findings += [shares.borehole_note(name)] if name in shares.peaks else []
        is_clear = len(ranked) == 1 or intervals[0][0] > intervals[1][1]
        trust = "The ranges are 95% intervals. What inputs cause together counts for each, so the sum can pass 100%."
        leaders = f"“{ranked[0][0]}”" if is_clear else f"“{ranked[0][0]}” or “{ranked[1][0]}”"
        if of_head:
            trust += " The head's share is of the variance that any observations leave, and the others of the prior's."
        headline = _sentence(f"{subject} depends most on {leaders}")
        yield Answer(name, headline, findings + of_head, trust, not shares.converged)


def _next_head(shares: Sensitivity, name: str) -> Iterator[str]:
    if shares.next_head is not None and name in shares.next_head.peaks:
        at, share, interval = shares.next_head.cells(name)
        yield f"One more head would help most at {at}. It would remove about {share} ({interval}) of the variance."


def _share(key: str, indices: Any) -> str:
    low, high = indices.total_interval
    if high < 0.005:
        return f"Next to none of its variance comes from “{key}”."
    interacts = indices.first_interval[1] < low
    alone = f" Without its interplay with the other inputs, that is {indices.first:.0%}." * interacts
    return f"About {indices.total:.0%} ({low:.0%} to {high:.0%}) of its variance comes from “{key}”.{alone}"


@answers_of.register
def _of_adaptation(adapted: Adaptation) -> Iterator[Answer]:
    first, last = adapted.steps[0], adapted.steps[-1]
    for name, gap in last.gaps.items():
        findings = [
            f"The gap, a measure of how much two schemes disagree, was {percent(first.gaps[name])} on "
            f"{first.cells:,} cells, and is {percent(gap)} on {last.cells:,}.",
            *(note for note in adapted.notes if note.startswith(f"{name} ")),
        ]
        subject = _subject(name, adapted.site)
        if name in adapted.bounds:
            unit = adapted.units.get(name, "")
            headline = f"the mean of {subject} lies between {between(*adapted.bounds[name])} {unit}".strip()
            trust = "These are bounds on the mean with no mesh error at all, with a margin for sampling."
        else:
            headline, trust = (
                f"{subject} has a gap of {percent(gap)}",
                "The gap suggests the size of the mesh's error, and is no bound.",
            )
        yield Answer(name, _sentence(headline), findings, trust, not adapted.converged)
