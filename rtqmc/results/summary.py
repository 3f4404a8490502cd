"""The tables of a run's result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rtqmc.base.frozen import FrozenMapping, thawed
from rtqmc.results.estimate import Estimate, FieldEstimate
from rtqmc.results.tables import Table, as_vector, number, repair_notes, with_error

if TYPE_CHECKING:
    from rtqmc.results.result import Result


@dataclass(frozen=True)
class Level:
    """One level of a multilevel run. `outputs[name]` has the level's "correction", "variance" and "error".

    The correction is the mean difference from the level before, and the variance that of the difference; for a
    field they are its L² norm and None. `seconds` is the time spent on the level, earlier runs' included.
    """

    cells: int
    points: int
    seconds: float
    outputs: Mapping[str, Mapping[str, Any]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "outputs", FrozenMapping(self.outputs))

    def to_dict(self) -> dict[str, Any]:
        """The level as `result.json` holds it."""
        return thawed(vars(self))


def result_tables(result: "Result") -> list[Table]:
    """The outputs, and the levels if there are any."""
    study, is_sparse = result.study, result.study["sampling"]["rule"] == "sparse-grid"
    cells = result.levels[-1].cells if result.levels else study["mesh"]["cells"]
    if is_sparse:
        effort = "a sparse grid"
    else:
        effort = f"{len(result.levels)} levels" if result.levels else f"{result.points:,} points"
        effort += f" × {result.shifts} shifts"
    resumed = f" ({result.resumed_solves:,} resumed)" if result.resumed_solves else ""
    title = (
        f"{study['scheme']['name']} of degree {study['scheme']['degree']} on {cells:,} cells, {effort}: "
        f"{result.solves:,} solves{resumed} in {result.seconds:.1f} s"
    )

    columns = {
        "output": list(result.outputs),
        "mean": [_mean(estimate) for estimate in result.outputs.values()],
        "± (95%)": [_margin(estimate) for estimate in result.outputs.values()],
        "indicator" if is_sparse else "rms error": [number(e.error) for e in result.outputs.values()],
        "mesh bias": [number(estimate.bias) for estimate in result.outputs.values()],
        "std dev": [_deviation(estimate) for estimate in result.outputs.values()],
        "rate": [number(estimate.rate, ".2f") for estimate in result.outputs.values()],
        "guaranteed": [number(estimate.guaranteed_rate, ".2f") for estimate in result.outputs.values()],
        "tolerance": [{True: "met", False: "NOT MET", None: "-"}[e.converged] for e in result.outputs.values()],
    }
    columns = {heading: cells for heading, cells in columns.items() if heading == "output" or set(cells) != {"-"}}
    notes = [_range(name, field) for name, field in result.fields.items()]
    caveat = " (this scheme's outflows do not balance)" if study["scheme"]["name"] in ("edg", "conforming") else ""
    notes.append(f"Mass defect of the mean flux: {result.mass_defect:.1e}{caveat}")
    if result.variance_share is not None:
        notes.append(f"The modes capture {result.variance_share:.1%} of the field's variance.")
    if is_sparse:
        notes.append("A sparse grid's error is an indicator, not a confidence interval.")
        scalars = {name: estimate for name, estimate in result.outputs.items() if name not in result.fields}
        if unsure := [name for name, estimate in scalars.items() if estimate.variance is None]:
            notes.append(f"It cannot vouch for the variance of {', '.join(unsure)}: use more points, or a lattice.")
    notes += repair_notes(result.repairs)
    outputs = Table(title, list(columns), list(zip(*columns.values(), strict=True)), notes)
    return [outputs, _level_table(result.levels)] if result.levels else [outputs]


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


def _level_table(levels: tuple[Level, ...]) -> Table:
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
