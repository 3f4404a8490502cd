"""How much each cell adds to the mean gaps of the outputs, against their tolerances."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.estimators.gaps import OutputGaps, SchemePair
from rtqmc.mesh import Mesh
from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.adjoints import has_adjoints
from rtqmc.outputs.integrals import Energy
from rtqmc.outputs.output import Output
from rtqmc.problem import Problem
from rtqmc.qmc.rules import antithetic_samples
from rtqmc.qmc.sampling import Sampling

DEFAULT_TOLERANCE = 0.01
_SAMPLES = 16
_NEARLY_ZERO = 1e-3  # of the terms that cancel in an output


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
        factored = pair.factored(y[start : start + size])
        rows = [(name, np.abs(gap.values).sum(), gap.parts.sum(axis=1)) for name, gap in gaps_of(factored, importances)]
        names, more_values, more_parts = map(np.array, zip(*rows, strict=True))
        values, parts = values + more_values / len(y), parts + more_parts / len(y)
    means = {}
    for name, output in outputs.items():
        floor = (
            _NEARLY_ZERO * output.size_of_terms(factored[0].due_to(output.due_to_wells))
            if name in gaps_of.linear
            else 0.0
        )
        scale, sizes = max(float(np.linalg.norm(values[names == name])), floor) or 1.0, np.abs(parts[names == name])
        gap = float(np.linalg.norm(sizes.sum(axis=1)))
        means[name] = MeanGap(gap, scale, sizes.sum(axis=0), has_own_gap(output, problem.mesh.dim))
    return means


def weighed(means: Mapping[str, MeanGap], options: Sampling) -> tuple[dict[str, float], float, Floats]:
    """The relative gaps; the largest gap over its tolerance; and how much each cell counts for all outputs."""
    excesses, shares = [], []
    for gap, scale, parts, is_its_own in means.values():
        relative = options.relative_tolerance or (0.0 if is_its_own else DEFAULT_TOLERANCE)
        excesses.append(gap / max(relative * scale, (options.tolerance or 0.0) * is_its_own))
        shares.append(parts / (parts.sum() or 1.0) * excesses[-1] ** 2)  # an output that is nearly done asks for little
    return {name: mean.gap / mean.scale for name, mean in means.items()}, max(excesses), np.sum(shares, axis=0)


def has_own_gap(output: Output, dim: int) -> bool:
    """Whether the gap is in the output's units, and not the energy's standing in."""
    is_the_energy = isinstance(output, Energy) and output.region is None and not output.is_users_own
    return is_the_energy or has_adjoints(output, dim)


def _importances(first: Problem, mesh: Mesh) -> Floats:
    """A point well's infinite energy would draw all cells. So it fades out within the well's first cell."""
    importances = np.ones(mesh.cell_count)
    for well in first.wells.values():
        if well.at is not None and mesh.dim > 1:
            reach = first.mesh.cell_measures[well.cells].sum() ** (1 / mesh.dim)
            importances *= np.minimum(np.linalg.norm(mesh.centres.T - well.at, axis=1) / reach, 1.0) ** mesh.dim
    return importances[:, None]
