"""The tables of a result's quantiles, probabilities and particles' ends."""

import math
from collections.abc import Mapping

from rtqmc.results.distribution import End, Probability, Quantile
from rtqmc.results.estimate import Estimate
from rtqmc.results.tables import Table, number, with_error


def answer_tables(outputs: Mapping[str, Estimate]) -> list[Table]:
    """Those that have any rows."""
    asked, ends, notes = [], [], []
    for name, estimate in outputs.items():
        asked += [
            (name, f"{100 * part.level:.10g}% quantile", *answer_cells(part), number(part.mesh_error))
            for part in estimate.quantiles
        ]
        for part in estimate.probabilities:
            asked.append(
                (name, f"{'chance' if part.map is None else 'mean share'} {part.label}", *answer_cells(part), "-")
            )
            notes += _notes(name, part)
        ends += [(name, end.name, end.kind, *answer_cells(end)) for end in estimate.ends]
    headings = ["output", "question", "answer", "95% interval"] + ["mesh error"] * any(row[-1] != "-" for row in asked)
    tables = [
        Table("Quantiles and probabilities", headings, [row[: len(headings)] for row in asked], notes),
        Table("Where the particles end", ("output", "end", "kind", "chance", "95% interval"), ends),
    ]
    return [table for table in tables if table.rows]


def answer_cells(answer: Quantile | Probability | End) -> tuple[str, str]:
    """Its value and its interval, with the digits that the interval leaves."""
    gaps = [abs(end - answer.value) for end in answer.interval if math.isfinite(end)]
    error = max(gaps, default=0.0) / 2 or 1e-4 * abs(answer.value)
    low, high = (with_error(end, error) for end in answer.interval)
    return with_error(answer.value, error), f"{low} to {high}"


def _notes(name: str, probability: Probability) -> list[str]:
    event = f"{name} {probability.label}"
    if probability.map is not None:
        return [f"The chance of {event} runs from {probability.map.min():.3g} to {probability.map.max():.3g} by cell."]
    if ways := probability.ways:
        return [
            f"Samples were aimed at {event}; {'1 way was' if ways == 1 else f'{ways} ways were'} found to reach it."
        ]
    if probability.value == 0 < probability.half_width:
        return [f"No sample had {event}, so only an upper bound is known."]
    return []
