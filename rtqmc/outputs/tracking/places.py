"""The names at which particles can start or end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.base.checks import spelled_as, unknown
from rtqmc.base.errors import InputError
from rtqmc.mesh.topology import components
from rtqmc.problem import Problem


class Place(NamedTuple):
    """A named boundary, line, well, leakage, drain, evaporation or source."""

    name: str
    kind: str


SOURCE, LATE = Place("source", "source"), Place("max_time", "late")
ANY_WELL = "any well"


def leak_places(problem: Problem) -> list[Place]:
    """Named as in the water balance. Those that share a name go by their keys, such as "drains.field"."""
    names = [leak.name or leak.table for leak in problem.leaks]
    pairs = zip(names, problem.leaks, strict=True)
    return [Place(name if names.count(name) == 1 else leak.label, leak.table) for name, leak in pairs]


def place_named(problem: Problem, name: str) -> Place:
    """A well; or a boundary or line of the mesh, whose kind is then "boundary"; or else a sink spread over cells."""
    well = spelled_as(name, problem.wells)
    if problem.mesh.has_boundary(name):
        if well is not None:
            raise InputError(f"{name!r} names both a well and a boundary. Rename the well.")
        return Place(spelled_as(name, problem.mesh.boundaries) or name, "boundary")
    if well is not None:
        return Place(well, "well")
    spread = {place.name: place for place in (SOURCE, *leak_places(problem))}
    if (known := spelled_as(name, spread)) is None:
        raise unknown("boundary, line or well", name, [*problem.mesh.boundaries, *problem.wells, *spread])
    return spread[known]


def ends_named(problem: Problem, names: Sequence[str]) -> list[str]:
    """The names, with "any well" spelled out, unless something is so called."""
    if ANY_WELL not in names or ANY_WELL in problem.wells or problem.mesh.has_boundary(ANY_WELL):
        return list(names)
    if not problem.wells:
        raise InputError(f"the problem has no well, so no particle can end in {ANY_WELL!r}. Name another end.")
    return [*(name for name in names if name != ANY_WELL), *problem.wells]


def closed_facets(problem: Problem) -> Ints:
    """The outer facets that no water can cross."""
    opened = [c.facets for c in problem.of_kind("dirichlet", "robin", "neumann") if c.kind != "neumann" or c.data != 0]
    return np.setdiff1d(problem.mesh.fem.boundary_facets(), np.concatenate([np.zeros(0, dtype=int), *opened]))


class WellGroup(NamedTuple):
    """Wells that share cells, which a particle cannot tell apart: their numbers, and all their `cells`."""

    wells: Ints
    cells: Ints
    are_points: bool


def well_groups(problem: Problem) -> list[WellGroup]:
    """Every well is in one, and most are alone."""
    wells = list(problem.wells.values())
    if not wells:
        return []
    cells = np.concatenate([well.cells for well in wells])
    numbers = np.repeat(np.arange(len(wells)), [len(well.cells) for well in wells])
    last_in = np.zeros(problem.mesh.cell_count, dtype=int)
    last_in[cells] = numbers
    labels = components(len(wells), np.array([numbers, last_in[cells]]))
    groups = (np.flatnonzero(labels == label) for label in np.unique(labels))
    return [
        WellGroup(own, np.unique(cells[np.isin(numbers, own)]), all(wells[i].at is not None for i in own))
        for own in groups
    ]
