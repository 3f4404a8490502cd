"""The tables of a run's result."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.dates import Calendar
from rtqmc.results.acceleration import Acceleration
from rtqmc.results.distribution import End, Interval, Probability, Quantile
from rtqmc.results.estimate import Estimate, FieldEstimate
from rtqmc.results.iterations import Iterations
from rtqmc.results.level import Level
from rtqmc.results.posterior import Posterior, Spread
from rtqmc.results.tables import Table, number, percent, repair_notes, rounded, with_error
from rtqmc.results.zone import ZoneEstimate

_BALANCED = 1e-8  # a mass defect
_MOST_ROWS, _MOST_MAPS, _FEWEST_FOR_A_RANGE = 24, 6, 100
_VERDICTS = {True: "met", False: "NOT MET", None: "-"}


def result_tables(run: Mapping[str, Any], outputs: Mapping[str, Estimate], levels: Sequence[Level]) -> list[Table]:
    """The numbers, the series and the fields. `run` holds the other entries of a result's JSON."""
    rule, title = run["study"]["sampling"]["rule"], _title(run, levels)
    fields = {name: estimate for name, estimate in outputs.items() if isinstance(estimate, FieldEstimate)}
    series = {name: estimate for name, estimate in outputs.items() if estimate.times and name not in fields}
    steady = {name: estimate for name, estimate in outputs.items() if name not in fields | series}
    numbers = [row for name, estimate in steady.items() for row in _rows(name, estimate, run["solves"])]
    margin, mesh = "indicator" if rule == "sparse-grid" else "± (95%)", "mesh bias" if levels else "mesh error"
    headings = ["unit", "value" if rule == "none" else "mean", margin, "std dev", "5% to 95%", mesh, "tolerance"]
    headings.append("overall interval")
    hidden = {margin, "std dev", "tolerance"} if rule == "none" else set()
    notes = [
        f"The mean of {name} is over the {percent(e.distribution.levels[-1])} of the samples in which it is finite."
        for name, e in outputs.items()
        if e.distribution and e.distribution.levels[-1] < 1
    ]
    notes += run.get("output_notes", [])
    tables = [_table(title, ["output", *headings], numbers, hidden, notes)] if numbers else []
    if series and not numbers:
        tables.append(Table(title, ["output"], [], notes))
    tables += [_series_table(name, each, headings, hidden, run) for name, each in series.items()]
    if fields:
        headings = ["field", "unit", f"range of the {headings[1]}", margin, "std dev", mesh, "tolerance"]
        rows = [_field_row(label, each) for name, field in fields.items() for label, each in _by_time(name, field)]
        title, notes = ("Fields, with errors relative to their size", []) if tables else (title, notes)
        tables.append(_table(title, headings, rows, hidden, notes + _notes_on_times(fields, _MOST_MAPS)))
    return tables


def _series_table(name: str, series: Estimate, headings: list[str], hidden: set[str], run: Mapping[str, Any]) -> Table:
    """A row for each time, and a column for each question. `headings` are those of a number's row."""
    rows, components = [], min(np.size(series.mean[0]), _MOST_ROWS)
    for time in shown_times(series, most := max(_MOST_MAPS, _MOST_ROWS // components)):
        own = replace(one := series.at(time), converged=None, unit="", bias=None)
        label = time_label(run["study"], time) + " " * (components > 1)
        answers = [_with_margin(part) for part in _parts(one)]
        rows += [[*row, *answers] for row in _rows(label, own, run["solves"])]
    notes = _notes_on_times({name: series}, most)
    if series.converged is not None:
        notes.append(f"Its tolerance, for all times together, is {_VERDICTS[series.converged]}.")
    if series.mesh_error is None and series.bias is not None:
        notes.append(f"Its error from the mesh is {number(series.bias)}, for all times together.")
    title = f"{name}{f' ({series.unit})' * bool(series.unit)}, at each time"
    return _table(title, ["time", *headings, *map(_question, _parts(series))], rows, hidden, notes)


def time_label(study: Mapping[str, Any], time: float) -> str:
    """With its date, if the study has a start."""
    return Calendar.of(study["time"].get("start"), study["time"].get("unit")).label(time)


def _with_margin(answer: Quantile | Probability) -> str:
    margin = "(open)" if answer.half_width == math.inf else f"± {answer.half_width:.1e}" * (answer.half_width > 0)
    return f"{answer_cells(answer)[0]} {margin}".strip()


def _parts(estimate: Estimate) -> list[Quantile | Probability]:
    return [*estimate.quantiles, *estimate.probabilities]


def shown_times(series: Estimate, most: int) -> list[float]:
    """All, or else evenly many with the first, the last, and those of the lowest and the highest mean."""
    if len(times := series.times or ()) <= most:
        return list(times)
    values = series.headline.reshape(len(times), -1)
    sizes = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    places = {*np.linspace(0, len(times) - 1, most - 2).round().astype(int), sizes.argmin(), sizes.argmax()}
    return [times[place] for place in sorted(places)]


def _notes_on_times(outputs: Mapping[str, Estimate], most: int) -> list[str]:
    return [
        f"{name} has {len(each.times):,} times. Those shown include the two at which its mean is lowest and highest."
        for name, each in outputs.items()
        if each.times and len(each.times) > most
    ]


def _by_time(name: str, field: Any) -> list[tuple[str, Any]]:
    """Itself, or some of its times; each with a label."""
    return [(f"{name} at {time:.10g}", field.at(time)) for time in shown_times(field, _MOST_MAPS)] or [(name, field)]


def check_tables(run: Mapping[str, Any], outputs: Mapping[str, Estimate], levels: Sequence[Level]) -> list[Table]:
    """What a numerical analyst asks next: the rates, the levels and the notes on the run."""
    rule = run["study"]["sampling"]["rule"]
    headings = ["output", "indicator" if rule == "sparse-grid" else "rms error", "rate", "guaranteed"]
    rows = [
        (name, number(e.error), number(e.rate, ".2f"), number(e.guaranteed_rate, ".2f")) for name, e in outputs.items()
    ]
    table = _table("Checks", headings, [] if rule == "none" else rows, set(), _notes(run, outputs))
    return [_level_table(levels), table] if levels else [table]


def _table(
    title: str, headings: list[str], rows: Sequence[Sequence[str]], hidden: set[str], notes: Sequence[str] = ()
) -> Table:
    """Without the columns that are `hidden` or empty."""
    is_filled = [any(row[index] not in ("-", "") for row in rows) for index in range(len(headings))]
    kept = [
        index for index, heading in enumerate(headings) if not index or (is_filled[index] and heading not in hidden)
    ]
    return Table(title, [headings[index] for index in kept], [[row[index] for index in kept] for row in rows], notes)


def _rows(name: str, estimate: Estimate, samples: int) -> Iterator[list[str]]:
    """One for each component. A vector's mesh error and tolerance are norms, so they get a row of their own."""
    means, spread = np.ravel(estimate.mean), likely_range(estimate, samples)
    margins = (
        np.ravel(estimate.interval[1] - estimate.mean) if estimate.interval else np.full(len(means), estimate.error)
    )
    errors = margins * estimate.error / (estimate.half_width or estimate.error or 1.0)
    if samples == 1 and estimate.mesh_error:
        errors = np.full(len(means), estimate.mesh_error)
    whole = [_mesh_cell(estimate), _VERDICTS[estimate.converged]]
    own = whole if len(means) == 1 else ["", ""]
    for index, place in enumerate(itertools.islice(np.ndindex(np.shape(estimate.mean)), _MOST_ROWS)):
        deviation = "-" if estimate.variance is None else rounded(np.ravel(estimate.variance)[index] ** 0.5, 3)
        label = name + (str(list(place)) if place else "")
        label = f"{name} {estimate.labels[index]}" if isinstance(estimate, ZoneEstimate) else label
        overall = estimate.overall_interval and Interval(*(np.ravel(end)[index] for end in estimate.overall_interval))
        numbers = (
            with_error(means[index], errors[index]),
            number(margins[index] if np.isfinite(means[index]) else None),
            deviation,
        )
        yield [label, estimate.unit, *numbers, "-" if spread is None else " to ".join(spread), *own, span(overall)]
    if len(means) > _MOST_ROWS:
        yield [f"... {len(means):,} in all", *[""] * 8]
    if len(means) > 1 and whole != ["-", "-"]:
        yield [f"{name} as a whole", estimate.unit, *[""] * 4, *whole, ""]


def _field_row(name: str, field: FieldEstimate) -> list[str]:
    deviation = "-" if field.deviations is None else f"up to {rounded(field.deviations.max(), 3)}"
    deviation += " in ln" if field.is_geometric and field.deviations is not None else ""
    errors = relative_error(field, field.half_width or field.error), relative_error(field, mesh_error_of(field))
    errors = errors[0], ">" * is_lower_limit(field) + errors[1]
    label = f"|{name}|" if field.is_vector else name
    return [label, field.unit, field_range(field), errors[0], deviation, errors[1], _VERDICTS[field.converged]]


def mesh_error_of(estimate: Estimate) -> float | None:
    """On several levels, that is the bias."""
    return estimate.mesh_error if estimate.bias is None else estimate.bias


def is_lower_limit(answer: Estimate | Quantile | Probability) -> bool:
    """Whether its error from the mesh is known only to be at least its `mesh_error`."""
    if answer.mesh_error is None or answer.overall_interval is None:
        return False
    return bool(np.any(np.isinf(answer.overall_interval) & np.isfinite(answer.interval or 0.0)))


def _mesh_cell(answer: Estimate | Quantile | Probability) -> str:
    return ">" * is_lower_limit(answer) + number(
        mesh_error_of(answer) if isinstance(answer, Estimate) else answer.mesh_error
    )


def span(interval: Interval | None) -> str:
    """An interval of numbers, with the digits that tell its ends apart."""
    if interval is None or np.isinf(interval).all():
        return "-"
    low, high = interval
    if np.isinf(interval).any():
        return f"at least {rounded(low, 4)}" if high == np.inf else f"at most {rounded(high, 4)}"
    return " to ".join(dict.fromkeys(with_error(end, (high - low) or 1e-4 * abs(end)) for end in interval))


def likely_range(estimate: Estimate, samples: int, tail: float = 0.05) -> tuple[str, str] | None:
    """The range of a scalar's distribution less each `tail`, if it varies and there are samples enough to tell them."""
    if (distribution := estimate.distribution) is None or samples < _FEWEST_FOR_A_RANGE:
        return None
    low, high = np.interp([tail, 1 - tail], distribution.levels, distribution.values, right=np.inf)
    if not high > low + 1e-10 * abs(low):
        return None
    resolution = (high - low if np.isfinite(high) else abs(low)) / 10
    return with_error(low, resolution), with_error(high, resolution)


def field_range(field: FieldEstimate) -> str:
    """The lowest and highest value of its mean; for a vector, of the length."""
    return _range(field.sizes, bool(field.is_geometric))


def _range(sizes: Floats, is_wide: bool) -> str:
    if is_wide:  # its ends may be decades apart
        return " to ".join(dict.fromkeys(rounded(end, 3) for end in (sizes.min(), sizes.max())))
    resolution = max(np.ptp(sizes) / 10, 1e-4 * np.abs(sizes).max())
    ends = (with_error(end * (abs(end) > 1e-9 * resolution), resolution) for end in (sizes.min(), sizes.max()))
    return " to ".join(dict.fromkeys(ends))


def relative_error(field: FieldEstimate, error: float | None) -> str:
    """An error of a field in the L² norm, as a percentage of that norm."""
    return "0%" if error == 0 else "-" if error is None or not field.norm else percent(error / field.norm)


def mean_text(estimate: Estimate) -> str:
    """The mean, with the digits that sampling leaves."""
    return with_error(estimate.mean, estimate.error)


def is_balanced(defect: float, local_defect: float | None) -> bool:
    """Whether a flux with these mass defects counts as conservative."""
    return max(defect, local_defect or 0.0) <= _BALANCED


def defect_text(defect: float, local_defect: float | None) -> str:
    """The mass defect; and if the flux is not conservative, the local one too."""
    if is_balanced(defect, local_defect):
        return f"{defect:.1e}"
    local = f", and {local_defect:.1e} of a cell's own flows" if local_defect else ""
    return f"{defect:.1e}{local} (this scheme's outflows do not balance)"


def _title(run: Mapping[str, Any], levels: Sequence[Level]) -> str:
    is_sparse = run["study"]["sampling"]["rule"] == "sparse-grid"
    scheme, cells = run["study"]["scheme"], levels[-1].cells if levels else run["study"]["mesh"]["cells"]
    size = f"{len(levels)} levels" if levels else f"{run['points']:,} points"
    effort = "a sparse grid" if is_sparse else f"{size} × {run['shifts']} shifts"
    if run["study"]["sampling"]["rule"] == "none":
        effort = "with nothing random"
    resumed = f" ({run['resumed_solves']:,} resumed)" if run["resumed_solves"] else ""
    return (
        f"{scheme['name']} of degree {scheme['degree']} on {cells:,} cells, {effort}: "
        f"{run['solves']:,} solve{'s' * (run['solves'] > 1)}{resumed} in {run['seconds']:.1f} s"
    )


def _notes(run: Mapping[str, Any], outputs: Mapping[str, Estimate]) -> list[str]:
    fields = [name for name, estimate in outputs.items() if isinstance(estimate, FieldEstimate)]
    notes = [f"Mass defect of the mean flux: {defect_text(run['mass_defect'], run['local_mass_defect'])}"]
    if run.get("time_error") is not None:
        notes[0] += ", at the last time"
        notes.append(f"Relative error from time: {run['time_error']:.1e}, by its largest estimate in any sample")
    if run.get("iterations"):
        notes.append(Iterations(**run["iterations"]).in_words())
    if run["variance_share"] is not None:
        notes.append(f"The modes capture {run['variance_share']:.1%} of the field's variance.")
    if run["acceleration"] is not None:
        notes.append(str(Acceleration.from_dict(run["acceleration"])))
        if any(probability.ways for estimate in outputs.values() for probability in estimate.probabilities):
            notes[-1] = f"The pilot and the search for rare events took {run['pilot_solves']:,} more solves."
    if run["study"]["sampling"]["rule"] == "sparse-grid":
        notes.append("A sparse grid's error is an indicator, not a confidence interval.")
        if unsure := [name for name, estimate in outputs.items() if estimate.variance is None and name not in fields]:
            notes.append(f"It cannot vouch for the variance of {', '.join(unsure)}: use more points, or a lattice.")
    return notes + run["mesh_notes"] + repair_notes(run["repairs"])


def _level_table(levels: Sequence[Level]) -> Table:
    rows = []
    for index, level in enumerate(levels):
        effort = [str(index), f"{level.cells:,}", f"{level.points:,}", f"{level.seconds:.1f}"]
        for name, entry in level.outputs.items():
            variance = None if entry["variance"] is None else float(np.sum(entry["variance"]))
            correction = with_error(entry["correction"], entry["error"])
            rows.append([*effort, name, correction, number(variance), number(entry["error"])])
            effort = [""] * len(effort)
    headings = "level", "cells", "points", "seconds", "output", "correction", "variance", "rms error"
    return Table("Levels", headings, rows)


def answer_tables(outputs: Mapping[str, Estimate]) -> list[Table]:
    """Those that have any rows. A series of numbers has its answers in its own table."""
    asked, ends, notes = [], [], []
    listed = {name: each for name, each in outputs.items() if not each.times or isinstance(each, FieldEstimate)}
    for name, estimate in (pair for entry in listed.items() for pair in _by_time(*entry)):
        parts = _parts(estimate)
        asked += [(name, _question(p), *answer_cells(p), _mesh_cell(p), span(p.overall_interval)) for p in parts]
        notes += [note for part in estimate.probabilities for note in _notes_on_rare_event(name, part)]
        ends += [(name, end.name, end.kind, *answer_cells(end)) for end in estimate.ends]
    headings = ["output", "question", "answer", "95% interval", "mesh error", "overall interval"]
    tables = [
        _table("Quantiles and probabilities", headings, asked, set(), notes),
        Table("Where the particles end", ("output", "end", "kind", "chance", "95% interval"), ends),
    ]
    return [table for table in tables if table.rows]


def _question(part: Quantile | Probability) -> str:
    if isinstance(part, Quantile):
        return part.label
    return f"{'chance' if part.map is None else 'mean share'} {part.label}"


def answer_cells(answer: Quantile | Probability | End) -> tuple[str, str]:
    """Its value and its interval, with the digits that the interval leaves. A quantile's map has a range instead."""
    if isinstance(answer, Quantile) and answer.map is not None:
        share = answer.half_width / answer.value if answer.value else math.inf if answer.half_width else 0.0
        margin = "open" if share == math.inf else f"± {percent(share) if share else '0%'} of its size"
        return _range(answer.map, 0 < 100 * answer.map.min() < answer.map.max()), margin
    gaps = [abs(end - answer.value) for end in answer.interval if math.isfinite(end)]
    error = max(gaps, default=0.0) / 2 or 1e-4 * abs(answer.value)
    low, high = (with_error(end, error) for end in answer.interval)
    return with_error(answer.value, error), f"{low} to {high}"


def _notes_on_rare_event(name: str, probability: Probability) -> list[str]:
    event = f"{name} {probability.label}"
    if probability.map is not None:
        return [f"The chance of {event} runs from {probability.map.min():.3g} to {probability.map.max():.3g} by cell."]
    if count := probability.ways:
        return [f"The chance of {event} is from importance sampling around {count} design point{'s' * (count > 1)}."]
    if probability.value == 0 < probability.half_width:
        return [f"No sample had {event}, so only an upper bound is known."]
    return []


# --- What observations did to a run.


def posterior_sentence(posterior: Posterior) -> str:
    """How the answers were conditioned, and what their samples are worth."""
    count = len(posterior.fit)
    data = f"{count:,} observed value{'s' * (count > 1)}" if count else "the boreholes"
    return (
        f"The answers are conditioned on {data}, by {posterior.method}. The "
        f"samples are worth {posterior.effective_samples:,.0f} independent ones, which is "
        f"{percent(posterior.effective_share)} of their number."
    )


def posterior_tables(
    posterior: Posterior | None, study: Mapping[str, Any], outputs: Mapping[str, Estimate], samples: int
) -> list[Table]:
    """The fit, and the inputs and the answers with and without the observations. A prior has none."""
    if posterior is None:
        return []
    priors = {keys["name"]: keys for keys in study.get("random", ())}
    inputs = [(name, _prior_in_words(priors[name]), *spread_cells(each)) for name, each in posterior.inputs.items()]
    answers = []
    for name, prior in posterior.prior.items():
        estimate = outputs[name]
        deviation = math.nan if estimate.variance is None else estimate.variance**0.5
        mean, std, _ = spread_cells(Spread(estimate.mean, deviation, Interval()))
        ends = " to ".join(likely_range(estimate, samples, 0.025) or "-")
        answers += [(name, estimate.unit, "with", mean, std, ends), ("", "", "without", *spread_cells(prior))]
    headings = ["mean", "std dev", "2.5% to 97.5%"]
    title = "Answers with and without the observations"
    data, notes = ("observations", []) if posterior.fit else ("boreholes", [posterior_sentence(posterior)])
    tables = [
        _fit_table(posterior),
        Table(f"Random inputs, given the {data}", ["input", "prior", *headings], inputs, notes),
        _table(
            title,
            ["output", "unit", "observations", *headings],
            answers,
            set(),
            ["The rows without them are from a short run."],
        ),
    ]
    return [table for table in tables if table.rows]


def spread_cells(spread: Spread) -> tuple[str, str, str]:
    """Its mean, its standard deviation and its range, with the digits that the deviation leaves."""
    if spread.std is None or not math.isfinite(spread.std):  # a stored infinity is None
        return "inf" if spread.mean is None else rounded(spread.mean, 4), "-", span(spread.interval)
    return with_error(spread.mean, spread.std), rounded(spread.std, 3), span(spread.interval)


def _prior_in_words(keys: Mapping[str, Any]) -> str:
    numbers = [f"{key} {value:.10g}" for key, value in keys.items() if key not in ("name", "distribution")]
    return ", ".join([keys["distribution"], *numbers])


def _fit_table(posterior: Posterior) -> Table:
    fits, title = posterior.fit, "Measured and simulated"
    misfit = math.hypot(*(fit.score for fit in fits)) / math.sqrt(len(fits) or 1)
    if len(fits) > _MOST_ROWS:
        title += f": the {_MOST_ROWS} largest residuals of {len(fits):,}"
        fits = tuple(sorted(fits, key=lambda fit: -abs(fit.score))[:_MOST_ROWS])
    rows = [
        (
            f.name,
            f.unit,
            f"{f.value:.10g}",
            f"{f.error:.4g}",
            with_error(f.mean, f.error),
            rounded(f.std, 2),
            f"{f.score:z.1f}",
        )
        for f in fits
    ]
    notes = [
        f"A residual is simulated less measured. Over the errors, their root mean square is {misfit:.2f}; "
        "up to about 1 is a good fit.",
        posterior_sentence(posterior),
    ]
    headings = ["observation", "unit", "measured", "error", "simulated", "std dev", "residual / error"]
    return _table(title, headings, rows, set(), notes)
