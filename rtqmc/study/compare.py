"""Several schemes on one mesh and the same points."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from rtqmc.base.checks import whole_number
from rtqmc.base.errors import InputError
from rtqmc.base.text import StrPath
from rtqmc.base.threads import one_thread
from rtqmc.mesh.limits import MOST_REFINEMENTS
from rtqmc.outputs.difference import LevelDifference
from rtqmc.outputs.integrand import FACET_FLUX, MEAN, ModelIntegrand, Outputs, as_outputs
from rtqmc.parallel.workers import Workers, open_workers
from rtqmc.qmc.integrate import Outcome
from rtqmc.qmc.rules import fixed_samples
from rtqmc.qmc.run import Execution
from rtqmc.qmc.sampling import Sampling, SamplingOptions, student_factor
from rtqmc.qmc.source import PointSource
from rtqmc.results.estimate import Estimate
from rtqmc.results.result import Result
from rtqmc.schemes.catalogue import choose_scheme
from rtqmc.schemes.model import Model, require_model
from rtqmc.study.bias import Change, mesh_bias, observed_order
from rtqmc.study.comparison import Comparison, SchemeRun
from rtqmc.study.estimate import points_for, run_estimate, tolerances_of

DEFAULT_SCHEMES = ("rt", "ldg-h", "ldg-h:1", "edg", "conforming")


def compare(
    model: Model,
    outputs: Outputs,
    schemes: Sequence[str] = DEFAULT_SCHEMES,
    *,
    refinements: int = 0,
    workers: Any = None,
    checkpoints: StrPath | None = None,
    progress: bool = False,
    **sampling: Unpack[SamplingOptions],
) -> Comparison:
    """Run `model`'s problem with each of `schemes`, such as "rt" or "ldg-h:1", on the same points.

    The model's tau, quadrature, solver and memory budget carry over. With a tolerance, the first scheme decides
    the number of points. `refinements` repeats each run on that many refined meshes. `checkpoints` is a folder.
    The other keywords are those of `estimate`.
    """
    options, named = Sampling.from_options(sampling), as_outputs(outputs)
    _check(require_model(model), schemes, refinements, options)
    runs: dict[str, SchemeRun] = {}
    with open_workers(workers) as pool:
        runner = _Runner(options, pool, checkpoints, progress)
        for label in schemes:
            integrand = ModelIntegrand(model.with_scheme(label), named)
            result, outcome = runner.run(integrand)
            rounding = integrand.rounding(result)
            meshes = _refine(runner, integrand, outcome, refinements, rounding)
            first = next(iter(runs.values())).result if runs else result
            flux = outcome.statistics[FACET_FLUX].mean[:, None]
            runs[label] = SchemeRun(
                result,
                integrand.model.unknowns,
                meshes[0]["seconds_per_sample"],
                integrand.model._discretization.balance.cell_defects(flux)[:, 0],
                {name: _paired_difference(result[name], first[name], rounding[name]) for name in named},
                tuple(meshes),
            )
    return Comparison(runs)


def _check(model: Model, schemes: Sequence[str], refinements: int, options: Sampling) -> None:
    if isinstance(schemes, str) or not schemes:
        raise InputError(f'schemes is {schemes!r}. Give a list, such as ["rt", "ldg-h:1"].')
    mesh = model.mesh
    labels = [choose_scheme(mesh.cell_type, scheme).label for scheme in schemes]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"the scheme {repeated[0]} is named twice. Name each once.")
    if options.rule == "sparse-grid":
        raise InputError("a sparse grid would give each scheme points of its own. Compare with another rule.")
    mesh.require_room_to_refine(whole_number("refinements", refinements, 0, MOST_REFINEMENTS), "Use fewer refinements.")


@dataclasses.dataclass
class _Runner:
    """The first run fixes the vector and the number of points for all later ones."""

    options: Sampling
    pool: Workers
    checkpoints: StrPath | None
    progress: bool
    source: PointSource | None = None

    def run(self, integrand: ModelIntegrand) -> tuple[Result, Outcome]:
        model = integrand.model
        name = f"checkpoint-{model.scheme.name}-{model.scheme.degree}-{model.mesh.cell_count}.npz"
        checkpoint = None if self.checkpoints is None else Path(self.checkpoints) / name
        label = f"{model.scheme.label} on {model.mesh.cell_count:,} cells" if self.progress else None
        source = self.source or points_for(integrand, self.options)
        tolerances = {} if self.source else tolerances_of(integrand.outputs, self.options)
        result, outcome = run_estimate(integrand, source, tolerances, 1, Execution(self.pool, checkpoint, label))
        self.source = source.fixed_at(result.points)
        return result, outcome


def _refine(
    runner: _Runner, integrand: ModelIntegrand, outcome: Outcome, times: int, rounding: Mapping[str, float]
) -> list[dict[str, Any]]:
    """The entries of `SchemeRun.meshes`."""
    meshes, changes = [_cost(integrand)], {name: list[Change]() for name in integrand.outputs}
    for _ in range(times):
        step, coarser = LevelDifference(integrand), outcome
        integrand, outcome = step.fine, runner.run(step.fine)[1]
        meshes.append(_cost(integrand))
        for name, steps in changes.items():
            coarse, fine = (np.asarray(run.statistics[MEAN + name].replicates) for run in (coarser, outcome))
            steps.append(Change.above(rounding[name], fine - [step.on_fine_mesh(name, mean) for mean in coarse]))
    for name, steps in changes.items():
        scheme, is_field, sizes = integrand.model.scheme, name in integrand.fields, [step.size for step in steps]
        tail = mesh_bias(sizes, scheme, is_field) if sizes else None
        for level, mesh in enumerate(meshes):
            mesh["outputs"][name] = {
                "change": sizes[level - 1] if level else None,
                "order": observed_order(steps[level - 2], steps[level - 1], scheme, is_field) if level > 1 else None,
                "error": None if tail is None else sum(sizes[level:]) + tail,
            }
    return meshes


@one_thread()
def _cost(integrand: ModelIntegrand) -> dict[str, Any]:
    """A batch is timed here, on one thread, since a run's own time depends on its workers and checkpoint."""
    model, seconds = integrand.model, []
    y = fixed_samples(model.batch_size, model.dimension, model.distribution)
    for _ in range(3):
        start = time.perf_counter()
        integrand(y, 1)
        seconds.append((time.perf_counter() - start) / len(y))
    return {
        "cells": model.mesh.cell_count,
        "unknowns": model.unknowns,
        "seconds_per_sample": min(seconds),
        "outputs": {},
    }


def _paired_difference(estimate: Estimate, first: Estimate, rounding: float) -> dict[str, Any]:
    change = Change.above(rounding, np.asarray(estimate.replicates) - np.asarray(first.replicates))
    half_width = student_factor(len(change.gaps)) * change.error
    return {"mean": change.mean.tolist(), "error": change.error, "half_width": half_width}
