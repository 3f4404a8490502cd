"""What tables, maps and the report say of a study's outputs and of its site."""

from collections.abc import Iterator, Mapping

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.outputs.output import Output
from rtqmc.problem import Problem
from rtqmc.results.site import Line, Marker, Site
from rtqmc.results.tables import rounded


def notes_on(outputs: Mapping[str, Output], problem: Problem) -> tuple[str, ...]:
    """What the outputs rest on, as notes below a table."""
    texts = {name: _assumptions(output, problem) for name, output in outputs.items()}
    return tuple(f"{name} takes {text}." for name, text in texts.items() if text)


def _assumptions(output: Output, problem: Problem) -> str:
    return (output.assumptions_in_words if problem.aquifer is None else output.assumptions_with_aquifer)(problem.mesh)


def notes_on_prior(problem: Problem, subject: str) -> tuple[str, ...]:
    """What a result leaves out if it takes the parameters as they are before any data. Each starts with `subject`."""
    notes = [f"{subject} for the prior: the study's observations are not used."] * bool(problem.observations)
    if problem.prior.has_posterior:
        notes.append(
            f"{subject} for the random inputs as they are stated: the boreholes condition the field, but unlike in a "
            "run they do not narrow the inputs of its base."
        )
    return tuple(notes)


def site_of(problem: Problem, outputs: Mapping[str, Output]) -> Site:
    """The site, on the problem's mesh."""
    windows = {name: output.shown_as.window for name, output in outputs.items() if output.shown_as.window}
    subjects, meanings = {}, {}
    for name, output in outputs.items():
        # A user's code may do anything with the keys of the class that it extends.
        if not output.is_users_own and output.in_words():
            (subjects[name], sign), assumptions = output.meaning_in_words(), _assumptions(output, problem)
            meanings[name] = (sign + f" This assumes {assumptions}." * bool(assumptions)).strip()
    markers = tuple(_markers(problem, outputs))
    return Site(
        problem.mesh,
        _lines(problem, outputs),
        markers,
        windows,
        meanings,
        subjects,
        has_aquifer=problem.aquifer is not None,
        bottom=_bottom(problem),
    )


def _bottom(problem: Problem) -> Floats | None:
    if problem.aquifer is None or not problem.has_water_table:
        return None
    cells, centres = np.arange(problem.mesh.cell_count), problem.mesh.centres[:, :, None]
    return problem.aquifer.surface(problem, "bottom", cells, centres)(problem.random.medians).ravel()


def _lines(problem: Problem, outputs: Mapping[str, Output]) -> tuple[Line, ...]:
    lines = [Line(condition.name or "", condition.family, condition.facets) for condition in problem.conditions]
    for name in dict.fromkeys(name for output in outputs.values() for name in output.boundaries_to_draw()):
        facets = problem.mesh.boundary(name) if problem.mesh.has_boundary(name) else None
        if facets is not None and not any(np.isin(facets, line.facets).all() for line in lines):
            lines.append(Line(name, "output", facets))
    return tuple(lines)


def _markers(problem: Problem, outputs: Mapping[str, Output]) -> Iterator[Marker]:
    mesh = problem.mesh
    for name, well in problem.wells.items():
        yield Marker(name, "well", mesh.centres[:, well.cells].mean(axis=1) if well.at is None else np.array(well.at))
    for name, output in outputs.items():
        points = output.points_to_draw()
        for number, (kind, at) in enumerate(points, 1):
            yield Marker(name if len(points) == 1 else f"{name} {number}", kind, at)
    if (measurements := getattr(problem.coefficient, "measurements", None)) is not None:
        boreholes = measurements.boreholes(mesh)
        for label, value, at in zip(boreholes.labels, boreholes.values, boreholes.x.T, strict=True):
            yield Marker(f"{label}: " * bool(label) + rounded(value, 3), "borehole", at)
    for observation in problem.observations.values():
        yield from (Marker("", "observation", at) for _, at in observation.output.points_to_draw())
