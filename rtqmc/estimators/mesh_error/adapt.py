"""Refines a mesh where the mean error in the outputs arises."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import whole_number
from rtqmc.base.errors import InputError, located, quietly, warn
from rtqmc.base.progress import progress_bar
from rtqmc.base.threads import one_thread
from rtqmc.estimators.estimate import label_of, points_for, run_estimate
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.estimators.mesh_error.check import MeshCheck
from rtqmc.estimators.mesh_error.primal_dual import Gap, SchemePair, notes_on_bounds
from rtqmc.estimators.posterior.conditioning import TypicalSamples
from rtqmc.mesh import Mesh
from rtqmc.mesh.cells import kind_of
from rtqmc.mesh.mesh import Numbering, selected_anew
from rtqmc.mesh.refinement import bisect
from rtqmc.model.model import Model, solution_map_of
from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.bound import MEAN
from rtqmc.outputs.descriptions import site_of
from rtqmc.outputs.functional import Outputs, as_outputs
from rtqmc.outputs.output import Output
from rtqmc.qmc.lattice import default_lattice
from rtqmc.qmc.quantiles import Questions
from rtqmc.qmc.run import Execution
from rtqmc.qmc.sampling import Sampling, SamplingOptions, Tolerance
from rtqmc.results.adaptation import Adaptation, AdaptationStep
from rtqmc.results.tables import percent

DEFAULT_MOST_CELLS, _MOST_STEPS = 100_000, 60
_LEAST_GROWTH, _MOST_GROWTH, _MOST_BISECTIONS = 1.08, 1.5, 2  # a step; the last for each dimension
_AIM = 0.85  # of the tolerance, since a few samples know the gap only roughly
_SMALLEST_CELL = 1e4  # in roundings of the coordinates

DEFAULT_TOLERANCE = 0.01
_SAMPLES = 16
_NEARLY_ZERO = 1e-3  # of the terms that cancel in an output
_MOST_POINTS, _SECONDS, _SHARP = 1024, 15.0, 0.02  # for bounds; the last is a half-width over the gap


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
        outputs: Linear ones steer by their adjoints, and all others by the energy. In time, a few instants stand
            for each.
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
    y = TypicalSamples(first, _SAMPLES).first(_SAMPLES if problem.dimension else 1)
    # The observed values steer too, until their gaps are within their errors.
    observed = {f"observations.{name}": each for name, each in problem.observations.items()}
    steering = {**named, **{name: each.output for name, each in observed.items()}}
    allowed = dict.fromkeys(named, Tolerance(options.tolerance, options.relative_tolerance))
    allowed |= {name: Tolerance(float(np.linalg.norm(each.errors)), None) for name, each in observed.items()}
    with one_thread(), progress_bar(label_of(progress, "adapt"), "cells") as report:
        while True:
            with quietly():
                found = SchemePair(problem, first).gaps(steering, y, first.problem)
            gaps, excess, shares = _weighed(found, allowed)
            steps.append(AdaptationStep(problem.mesh.cell_count, max(gaps.values()), gaps))
            report(problem.mesh.cell_count, most_cells)
            is_met = excess <= (1 if len(steps) == 1 else (1 + _AIM) / 2)
            if is_met or len(steps) > _MOST_STEPS:
                break
            if (finer := _refined(problem.mesh, shares, excess, most_cells)) is None:
                break
            meshes.append(_numbered_from(first.mesh, selected_anew(finer)))
            with quietly():
                problem = problem.on(meshes[-1])
    adapted = first.on(meshes[-1]) if len(meshes) > 1 else first
    found = {name: found[name] for name in named}
    bounds, notes = _bounds(adapted, named, found, options, Execution(workers, None, label_of(progress, "bounds")))
    notes[:0] = [
        f"{name} has no adjoint, so its gap is that of the energy." for name in named if not found[name].is_its_own
    ]
    if problem.time is not None:
        notes.append("In time, a gap is only a guide to the error. Read the mesh error of a run on the new mesh.")
    if observed:
        notes.append("The gaps are those of the posterior's samples. The observed values steer the mesh too.")
    if excess > 1:
        warn(
            f"the gap is still {percent(steps[-1].gap)} on {steps[-1].cells:,} cells. Allow more cells, loosen the "
            "tolerance, or leave out an output that has no limit, such as the head at a well."
        )
    site, units = site_of(adapted.problem, named), {name: output.shown_as.unit for name, output in named.items()}
    return Adaptation(Model(adapted), _levels(meshes), tuple(steps), bounds, excess <= 1, tuple(notes), site, units)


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


def _weighed(gaps: Mapping[str, Gap], allowed: Mapping[str, Tolerance]) -> tuple[dict[str, float], float, Floats]:
    """The relative gaps; the largest gap over its tolerance; and how much each cell counts for all outputs."""
    relative_gaps, excesses, shares = {}, [], []
    for name, gap in gaps.items():
        scale = max(float(np.linalg.norm(np.abs(gap.ends.mean(axis=0)).mean(axis=1))), _NEARLY_ZERO * gap.terms) or 1.0
        relative = allowed[name].relative or (0.0 if gap.is_its_own else DEFAULT_TOLERANCE)
        relative_gaps[name] = gap.size / scale
        excesses.append(gap.size / max(relative * scale, (allowed[name].absolute or 0.0) * gap.is_its_own))
        # An output that is nearly done asks for little.
        shares.append(gap.shares * excesses[-1] ** 2)
    return relative_gaps, max(excesses), np.sum(shares, axis=0)


def _bounds(
    model: SolutionMap, outputs: Mapping[str, Output], gaps: Mapping[str, Gap], options: Sampling, execution: Execution
) -> tuple[dict[str, tuple[float, float]], list[str]]:
    """Those of the outputs that have any, and notes on the others. They are sampled until that adds little."""
    notes = notes_on_bounds(gaps)
    plain = {name: replace(outputs[name], questions=Questions()) for name, gap in gaps.items() if gap.are_bounds}
    if not plain:
        return {}, notes
    with quietly():
        integrand = ModelIntegrand(model.with_scheme("rt"), plain)
    affordable = 2 ** int(np.log2(1 + _SECONDS / (options.shifts * integrand.workload.seconds)))
    points = max(min(options.points or _MOST_POINTS, affordable, _MOST_POINTS), 16)
    rule = "lattice" if model.dimension <= default_lattice().dimension else "sobol"
    tolerances = {MEAN + name: Tolerance(_SHARP * gaps[name].size, _SHARP * 1e-9) for name in plain}
    with quietly():
        source = points_for(integrand, Sampling(rule, points=points, seed=options.seed))
        result, *_ = run_estimate(integrand, source, tolerances, 1, execution)
    return dict(MeshCheck(result, integrand, seconds=_SECONDS, refinements=0).intervals_of_gaps(are_bounds=True)), notes
