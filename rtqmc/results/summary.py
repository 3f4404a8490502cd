"""The tables of a run's result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rtqmc.results.acceleration import Acceleration
from rtqmc.results.estimate import Estimate, FieldEstimate
from rtqmc.results.level import Level
from rtqmc.results.tables import Table, as_vector, number, percent, repair_notes, with_error

_BALANCED = 1e-8  # a mass defect


def result_tables(run: Mapping[str, Any], outputs: Mapping[str, Estimate], levels: Sequence[Level]) -> list[Table]:
    """The outputs, and the levels if there are any. `run` holds the other entries of a result's JSON."""
    is_sparse = run["study"]["sampling"]["rule"] == "sparse-grid"
    columns = {
        "output": list(outputs),
        "mean": [_mean(estimate) for estimate in outputs.values()],
        "± (95%)": [_margin(estimate) for estimate in outputs.values()],
        "indicator" if is_sparse else "rms error": [number(e.error) for e in outputs.values()],
        "mesh bias": [number(estimate.bias) for estimate in outputs.values()],
        "mesh error": [number(None if levels else estimate.mesh_error) for estimate in outputs.values()],
        "std dev": [_deviation(estimate) for estimate in outputs.values()],
        "rate": [number(estimate.rate, ".2f") for estimate in outputs.values()],
        "guaranteed": [number(estimate.guaranteed_rate, ".2f") for estimate in outputs.values()],
        "tolerance": [{True: "met", False: "NOT MET", None: "-"}[e.converged] for e in outputs.values()],
    }
    if run["study"]["sampling"]["rule"] == "none":
        columns = {"output": columns["output"], "value": columns["mean"]} | {
            key: columns[key] for key in ("mesh bias", "mesh error")
        }
    columns = {heading: cells for heading, cells in columns.items() if heading == "output" or set(cells) != {"-"}}
    rows = list(zip(*columns.values(), strict=True))
    table = Table(_title(run, levels, is_sparse), list(columns), rows, _notes(run, outputs, is_sparse))
    return [table, _level_table(levels)] if levels else [table]


def _title(run: Mapping[str, Any], levels: Sequence[Level], is_sparse: bool) -> str:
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


def _notes(run: Mapping[str, Any], outputs: Mapping[str, Estimate], is_sparse: bool) -> list[str]:
    fields = {name: estimate for name, estimate in outputs.items() if isinstance(estimate, FieldEstimate)}
    notes = [_range(name, field) for name, field in fields.items()]
    notes += [
        f"The mean of {name} is over the {percent(e.distribution.levels[-1])} of the samples in which it is finite."
        for name, e in outputs.items()
        if e.distribution and e.distribution.levels[-1] < 1
    ]
    caveat = " (this scheme's outflows do not balance)" if run["mass_defect"] > _BALANCED else ""
    notes.append(f"Mass defect of the mean flux: {run['mass_defect']:.1e}{caveat}")
    if run["variance_share"] is not None:
        notes.append(f"The modes capture {run['variance_share']:.1%} of the field's variance.")
    if run["acceleration"] is not None:
        notes.append(str(Acceleration.from_dict(run["acceleration"])))
        if any(probability.ways for estimate in outputs.values() for probability in estimate.probabilities):
            notes[-1] = f"The pilot and the search for rare events took {run['pilot_solves']:,} more solves."
    if is_sparse:
        notes.append("A sparse grid's error is an indicator, not a confidence interval.")
        if unsure := [name for name, estimate in outputs.items() if estimate.variance is None and name not in fields]:
            notes.append(f"It cannot vouch for the variance of {', '.join(unsure)}: use more points, or a lattice.")
    return notes + run["mesh_notes"] + repair_notes(run["repairs"])


def _mean(estimate: Estimate) -> str:
    if isinstance(estimate, FieldEstimate):
        return "norm " + with_error(estimate.norm, estimate.error)
    if estimate.interval is None or not estimate.half_width:
        return with_error(estimate.mean, estimate.error)
    return with_error(estimate.mean, (estimate.interval[1] - estimate.mean) * estimate.error / estimate.half_width)


def _margin(estimate: Estimate) -> str:
    if estimate.interval is None or np.ndim(estimate.headline) == 0:
        return number(estimate.half_width)
    return as_vector([number(part) for part in np.ravel(estimate.interval[1] - estimate.mean)])


def _range(name: str, field: FieldEstimate) -> str:
    sizes, of = (field.mean, "") if field.mean.ndim == 1 else (np.linalg.norm(field.mean, axis=1), " in length")
    return f"The mean of {name} runs from {sizes.min():.4g} to {sizes.max():.4g}{of}."


def _deviation(estimate: Estimate) -> str:
    if estimate.variance is None:
        return "-"
    deviation = np.sqrt(estimate.variance)
    if isinstance(estimate, FieldEstimate):
        return f"up to {deviation.max():.3g}"
    return with_error(deviation, deviation.max() / 100)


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
