"""Refines a mesh where the mean error in the outputs arises."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import whole_number
from rtqmc.base.errors import InputError, located, quietly, warn
from rtqmc.base.progress import progress_bar
from rtqmc.base.threads import one_thread
from rtqmc.estimators.estimate import label_of
from rtqmc.estimators.mesh_error.bounds import brackets
from rtqmc.estimators.mesh_error.primal_dual import OutputGaps, SchemePair
from rtqmc.mesh import Mesh
from rtqmc.mesh.cells import kind_of
from rtqmc.mesh.mesh import Numbering
from rtqmc.mesh.refinement import bisect
from rtqmc.model.model import Model, solution_map_of
from rtqmc.model.solution_map import SolutionMap, due_to
from rtqmc.outputs.descriptions import site_of
from rtqmc.outputs.functional import Outputs, as_outputs
from rtqmc.outputs.output import Output
from rtqmc.problem import Problem
from rtqmc.qmc.rules import antithetic_samples
from rtqmc.qmc.run import Execution
from rtqmc.qmc.sampling import Sampling, SamplingOptions
from rtqmc.results.adaptation import Adaptation, AdaptationStep
from rtqmc.results.tables import percent

DEFAULT_MOST_CELLS, _MOST_STEPS = 100_000, 60
_LEAST_GROWTH, _MOST_GROWTH, _MOST_BISECTIONS = 1.08, 1.5, 2  # a step; the last for each dimension
_AIM = 0.85  # of the tolerance, since a few samples know the gap only roughly
_SMALLEST_CELL = 1e4  # in roundings of the coordinates

DEFAULT_TOLERANCE = 0.01
_SAMPLES = 16
_NEARLY_ZERO = 1e-3  # of the terms that cancel in an output


def adapt(
    model: Model,
    outputs: Outputs,
    *,
    most_cells: int = DEFAULT_MOST_CELLS,
    workers: Any = None,
    progress: bool = False,
    **sampling: Unpack[SamplingOptions],
) -> Adaptation:
    """Refine a model's mesh of simplices until `rt` and `conforming` nearly agree on every output.

    Args:
        model: The first mesh, the problem, and the scheme of the model that comes back.
        outputs: Linear ones steer by their adjoints, and all others by the energy.
        most_cells: No mesh has more.
        workers, progress, sampling: As for `estimate`. Here the tolerances are for the gap between the two schemes, by
            default 1% of each output. The others serve the run behind the `bounds`.

    >>> import rtqmc
    >>> ground = rtqmc.box_mesh([[-4, 0], [4, 1]], [16, 2])
    >>> ground = ground.with_boundaries({"lake": "y == 1 and x < -1", "tail": "y == 1 and x > 1"})
    >>> problem = rtqmc.Problem(ground, rtqmc.Lognormal(quantity="conductivity"), dirichlet={"lake": 1, "tail": 0})
    >>> adapted = adapt(rtqmc.discretize(problem), {"seepage": rtqmc.Outflow("tail")}, relative_tolerance=0.01)
    >>> [round(bound, 2) for bound in adapted.bounds["seepage"]]
    [0.35, 0.35]
    """
    options, named, first = Sampling.from_options(sampling), as_outputs(outputs), solution_map_of(model)
    most_cells = whole_number("most_cells", most_cells, 1)
    if not kind_of(first.mesh.fem).is_simplex:
        raise InputError(f"adapt cannot refine a {first.mesh.cell_type}. Use a mesh of triangles or tetrahedra.")
    for name, output in named.items():
        with located(f"outputs.{name}"):
            output.check_problem(first.problem)
    if options.tolerance is None and options.relative_tolerance is None:
        options = replace(options, relative_tolerance=DEFAULT_TOLERANCE)

    problem, meshes, steps = first.problem, [first.mesh], []
    with one_thread(), progress_bar(label_of(progress, "adapt"), "cells") as report:
        while True:
            means = mean_gaps(first, problem, named)
            gaps, excess, shares = weighed(means, options)
            steps.append(AdaptationStep(problem.mesh.cell_count, max(gaps.values()), gaps))
            report(problem.mesh.cell_count, most_cells)
            is_met = excess <= (1 if len(steps) == 1 else (1 + _AIM) / 2)
            if is_met or len(steps) > _MOST_STEPS:
                break
            if (finer := _refined(problem.mesh, shares, excess, most_cells)) is None:
                break
            meshes.append(_numbered_from(first.mesh, finer))
            with quietly():
                problem = problem.on(meshes[-1])
    adapted = first.on(meshes[-1]) if len(meshes) > 1 else first
    execution = Execution(workers, None, label_of(progress, "bounds"))
    found = brackets(adapted, named, options, execution, with_estimates=False)
    notes = [
        f"{name} has no adjoint, so its gap is that of the energy."
        for name, mean in means.items()
        if not mean.is_its_own
    ] + found.notes
    if excess > 1:
        warn(
            f"the gap is still {percent(steps[-1].gap)} on {steps[-1].cells:,} cells. Allow more cells, loosen the "
            "tolerance, or leave out an output that has no limit, such as the head at a well."
        )
    site, units = site_of(adapted.problem, named), {name: output.shown_as.unit for name, output in named.items()}
    return Adaptation(
        Model(adapted), _levels(meshes), tuple(steps), found.bounds, excess <= 1, tuple(notes), site, units
    )


def _refined(mesh: Mesh, shares: Floats, excess: float, most_cells: int) -> Mesh | None:
    """The next mesh; or None, if no useful step fits. Where the flow is smooth, a gap falls as cells^(−2 / dim)."""
    growth = float(np.clip((excess / _AIM) ** (mesh.dim / 3), _LEAST_GROWTH, _MOST_GROWTH))
    is_divisible = mesh.cell_measures / mesh.facet_measures[mesh.fem.t2f].max(axis=0) > _SMALLEST_CELL * mesh.rounding
    added = min(growth * mesh.cell_count, most_cells) - mesh.cell_count
    while added >= (_LEAST_GROWTH - 1) / 8 * mesh.cell_count:
        if not (times := _bisections(shares * is_divisible, added, mesh.dim)).any():
            return None
        if (finer := bisect(mesh, times).mesh).cell_count <= most_cells:
            return finer
        added /= 2
    return None


def _bisections(shares: Floats, added: float, dim: int) -> Ints:
    """How often to halve each cell, so as to add about so many where each new one gains most."""
    rounds = np.arange(_MOST_BISECTIONS * dim)[:, None]
    gains = shares * 2.0 ** (-rounds * (1 + 2 / dim))
    order = np.argsort(-gains, axis=None, kind="stable")
    chosen = order[: 1 + np.searchsorted(np.cumsum(2 ** (order // len(shares))), added)]
    return np.bincount(chosen[gains.ravel()[chosen] > 0] % len(shares), minlength=len(shares))


def _numbered_from(first: Mesh, mesh: Mesh) -> Mesh:
    """Cell values can be given for the first mesh and those before it, so only their numberings are kept."""
    kept: Sequence[Numbering] = mesh.numberings[: len(first.numberings) + 1]
    return replace(mesh, numberings=tuple(kept))


def _levels(meshes: Sequence[Mesh]) -> tuple[Mesh, ...]:
    """Back from the last, meshes that shrink about as under uniform refinement."""
    levels = list(meshes[1:][-1:])
    for mesh in reversed(meshes[1:-1]):
        if 2 * meshes[0].cell_count <= mesh.cell_count <= levels[0].cell_count / (0.8 * 2**mesh.dim):
            levels.insert(0, mesh)
    return tuple(levels)


class MeanGap(NamedTuple):
    """An output's `gap`, the `scale` that it is relative to, the cells' `parts`, and whether it is in its own units."""

    gap: float
    scale: float
    parts: Floats
    is_its_own: bool


def mean_gaps(first: SolutionMap, problem: Problem, outputs: Mapping[str, Output]) -> dict[str, MeanGap]:
    """Over a few fixed samples. What cancels between them is no error of the mean."""
    pair = SchemePair(problem, first.settings, first.settings.quadrature)
    gaps_of, importances = OutputGaps(pair, outputs), _importances(first.problem, problem.mesh)
    y = antithetic_samples(_SAMPLES if problem.dimension else 1, problem.dimension, problem.coefficient.distribution)
    size = min(part.plan.batch for part in pair.maps)
    values: Any = 0.0  # these two have a row for each component of each output
    parts: Any = 0.0
    for start in range(0, len(y), size):
        batches = pair.solve(y[start : start + size])
        rows = [(name, np.abs(gap.values).sum(), gap.parts.sum(axis=1)) for name, gap in gaps_of(batches, importances)]
        names, more_values, more_parts = map(np.array, zip(*rows, strict=True))
        values, parts = values + more_values / len(y), parts + more_parts / len(y)
    means = {}
    for name, output in outputs.items():
        floor = (
            _NEARLY_ZERO * output.size_of_terms(due_to(batches[0], output.due_to_wells))
            if name in gaps_of.linear
            else 0.0
        )
        scale, sizes = max(float(np.linalg.norm(values[names == name])), floor) or 1.0, np.abs(parts[names == name])
        gap = float(np.linalg.norm(sizes.sum(axis=1)))
        is_its_own = name in gaps_of.linear or (not output.is_users_own and output.is_the_total_energy())
        means[name] = MeanGap(gap, scale, sizes.sum(axis=0), is_its_own)
    return means


def weighed(means: Mapping[str, MeanGap], options: Sampling) -> tuple[dict[str, float], float, Floats]:
    """The relative gaps; the largest gap over its tolerance; and how much each cell counts for all outputs."""
    excesses, shares = [], []
    for gap, scale, parts, is_its_own in means.values():
        relative = options.relative_tolerance or (0.0 if is_its_own else DEFAULT_TOLERANCE)
        excesses.append(gap / max(relative * scale, (options.tolerance or 0.0) * is_its_own))
        shares.append(parts / (parts.sum() or 1.0) * excesses[-1] ** 2)  # an output that is nearly done asks for little
    return {name: mean.gap / mean.scale for name, mean in means.items()}, max(excesses), np.sum(shares, axis=0)


def _importances(first: Problem, mesh: Mesh) -> Floats:
    """A point well's infinite energy would draw all cells. So it fades out within the well's first cell."""
    importances = np.ones(mesh.cell_count)
    for well in first.wells.values():
        if well.at is not None and mesh.dim > 1:
            reach = first.mesh.cell_measures[well.cells].sum() ** (1 / mesh.dim)
            importances *= np.minimum(np.linalg.norm(mesh.centres.T - well.at, axis=1) / reach, 1.0) ** mesh.dim
    return importances[:, None]
