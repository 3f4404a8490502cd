"""A problem and its outputs, reduced to what maps show."""

from collections.abc import Iterator, Mapping

import numpy as np

from rtqmc.outputs.integrals import Integral
from rtqmc.outputs.outflow import Outflow
from rtqmc.outputs.output import Output
from rtqmc.outputs.point import Point
from rtqmc.outputs.travel_time import TravelTime
from rtqmc.problem import Problem
from rtqmc.results.site import Line, Marker, Site
from rtqmc.results.tables import rounded


def site_of(problem: Problem, outputs: Mapping[str, Output]) -> Site:
    """The site, on the problem's mesh."""
    windows = {name: output.shown_as.window for name, output in outputs.items() if output.shown_as.window}
    own = tuple(name for name, output in outputs.items() if output.is_users_own)
    return Site(problem.mesh, _lines(problem, outputs), tuple(_markers(problem, outputs)), windows, own)


def _lines(problem: Problem, outputs: Mapping[str, Output]) -> tuple[Line, ...]:
    lines = [Line(condition.name or "", condition.kind, condition.facets) for condition in problem.conditions]
    named = [output.boundary or () for output in outputs.values() if isinstance(output, Outflow | Integral)]
    for name in dict.fromkeys(name for names in named for name in ([names] if isinstance(names, str) else names)):
        facets = problem.mesh.boundary(name) if problem.mesh.has_boundary(name) else None
        if facets is not None and not any(np.isin(facets, line.facets).all() for line in lines):
            lines.append(Line(name, "output", facets))
    return tuple(lines)


def _markers(problem: Problem, outputs: Mapping[str, Output]) -> Iterator[Marker]:
    mesh = problem.mesh
    for name, well in problem.wells.items():
        yield Marker(name, "well", mesh.centres[:, well.cells].mean(axis=1) if well.at is None else np.array(well.at))
    for name, output in outputs.items():
        if isinstance(output, Point):
            points = np.reshape(output.at, (-1, mesh.dim))
            for number, at in enumerate(points, 1):
                yield Marker(name if len(points) == 1 else f"{name} {number}", "probe", at)
        elif isinstance(output, TravelTime) and not isinstance(output.start, str):
            yield Marker(name, "start", np.ravel(output.start))
    if (measurements := getattr(problem.coefficient, "measurements", None)) is not None:
        boreholes = measurements.boreholes(mesh)
        for value, at in zip(boreholes.values, boreholes.x.T, strict=True):
            yield Marker(rounded(value, 3), "borehole", at)
