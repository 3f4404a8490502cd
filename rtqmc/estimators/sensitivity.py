"""Sobol' indices of a model's outputs, and maps of where the field matters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError, warn
from rtqmc.base.text import StrPath
from rtqmc.base.threads import one_thread
from rtqmc.estimators.estimate import label_of, warn_about_resolution
from rtqmc.estimators.integrand import ARRIVED, ModelIntegrand
from rtqmc.estimators.pick_freeze import COVARIANCE, FIELD_VARIANCE, FIRST, SQUARE, TOTAL, VARIANCE, PickFreeze
from rtqmc.estimators.site import site_of
from rtqmc.mesh.earlier import is_mesh_of
from rtqmc.model.model import Model, solution_map_of
from rtqmc.outputs.functional import Outputs, as_outputs
from rtqmc.qmc.integrate import Outcome
from rtqmc.qmc.intervals import ratio, scatter
from rtqmc.qmc.lattice import default_lattice
from rtqmc.qmc.run import Execution, open_run
from rtqmc.qmc.running_sums import RunningSums
from rtqmc.qmc.sampling import Sampling, SamplingOptions, student_factor
from rtqmc.qmc.source import PointSource
from rtqmc.results.sensitivity import Sensitivity, SobolIndices

_FEWEST_POINTS = 64  # squares have long tails, so fewer can meet a tolerance by chance
_FOR_SKEWNESS = 1.2  # Student's interval alone covered 86 to 94% for lognormal outputs, whose squares are very skewed
_BOREHOLE_ERROR = 0.02  # its variance, over the largest of ln K on any cell


def sensitivity(
    model: Model,
    outputs: Outputs,
    *,
    workers: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool | str = False,
    **sampling: Unpack[SamplingOptions],
) -> Sensitivity:
    """Share out each output's variance among the random inputs and the coefficient's fields.

    A sample takes two solves, and one more for each input if there are several.

    Args:
        model: It must have something random.
        outputs: As for `estimate`. A vector or a field counts by the sum of its components' variances.
        workers, checkpoint, progress, sampling: As for `estimate`. But either tolerance bounds the half-width of
            every index, and the outputs' own tolerances are left aside.

    >>> import rtqmc
    >>> normal = {"distribution": "normal", "mean": 50}
    >>> heads = {"left": normal | {"std": 2}, "right": normal | {"std": 1}}
    >>> mesh, sand = rtqmc.box_mesh([[0], [1]], [4]), rtqmc.Lognormal(quantity="conductivity")
    >>> problem = rtqmc.Problem(mesh, sand, dirichlet={"xmin": "left", "xmax": "right"}, random=heads)
    >>> shares = sensitivity(rtqmc.discretize(problem), {"discharge": rtqmc.Outflow("xmax")})
    >>> round(shares["discharge"]["left"].total, 2)
    0.8
    """
    options, integrand = Sampling.from_options(sampling), ModelIntegrand(solution_map_of(model), as_outputs(outputs))
    if not model.dimension:
        raise InputError("nothing is random, so there is no variance to share out. Add modes or a [random] input.")
    if options.rule == "sparse-grid":
        raise InputError("Sobol' indices need error bars, which a sparse grid lacks. Use another rule.")
    warn_about_resolution(integrand.model)
    pairs, goal = PickFreeze(integrand), max(options.tolerance or 0.0, options.relative_tolerance or 0.0)
    source = PointSource(
        _for_pairs(options, pairs.workload.dimension), pairs.workload.dimension, model.distribution, goal > 0, None
    )
    study = integrand.describe() | {"sampling": source.describe(), "estimator": "sensitivity"}
    watched = [prefix + name for name in integrand.outputs for prefix in (VARIANCE, FIRST, TOTAL)]
    execution = Execution(workers, checkpoint, label_of(progress, "sensitivity"))
    shares = _Shares(pairs, integrand.magnitudes())
    with open_run(source, watched, execution, study, integrand.fingerprints, partial(is_mesh_of, model.mesh)) as run:
        sums = run.single_level(pairs, [partial(shares.are_within, goal)] if goal else [], _FEWEST_POINTS)

    with one_thread():
        notes = {name: note for name in integrand.outputs if (note := shares.obstacle(sums, name))}
        indices = {name: shares.indices(sums, name) for name in integrand.outputs}
        maps = {name: _map(sums, name) for name in indices if COVARIANCE + name in sums.moments and name not in notes}
    for note in notes.values():
        warn(note)
    outcome, is_converged = Outcome.of(run, {}), not goal or shares.are_within(goal, sums)
    if not is_converged:
        warn(f"the tolerance was not reached with {outcome.solves:,} solves. Allow more points, or loosen it.")
    peaks = {name: tuple(model.mesh.centres[:, np.argmax(map_)].tolist()) for name, map_ in maps.items() if map_.any()}
    counts = outcome.points, outcome.shifts, outcome.solves, outcome.resumed_solves
    pilot_solves = 0 if outcome.acceleration is None else outcome.acceleration.pilot_solves
    site = site_of(model.problem, as_outputs(outputs))
    return Sensitivity(
        indices, maps, peaks, *counts, pilot_solves, is_converged, tuple(notes.values()), model.mesh.repairs, site
    )


def _for_pairs(options: Sampling, dimension: int) -> Sampling:
    """A vector that was made for the model knows nothing of pairs, and has half the dimensions."""
    is_too_long = options.rule == "lattice" and dimension > default_lattice().dimension
    return replace(options, lattice="default", rule="sobol" if is_too_long else options.rule)


class _Shares:
    """Reads the indices from the sums. A change below rounding of an output's `magnitudes` is no variance."""

    def __init__(self, pairs: PickFreeze, magnitudes: Mapping[str, float]) -> None:
        self.pairs, self.magnitudes = pairs, magnitudes

    def obstacle(self, sums: RunningSums, name: str) -> str | None:
        """Why an output has no indices, if so."""
        if ARRIVED + name in sums.moments and (sums.replicates(ARRIVED + name) != 1).any():
            return (
                f"In some samples no particle of {name!r} arrives, so it has no indices. Leave out `to`, if it has one."
            )
        size = max(self.magnitudes[name], float(np.sqrt(sums.mean(SQUARE + name))))
        if sums.mean(VARIANCE + name) <= (1e-10 * size) ** 2:
            return f"The output {name!r} does not vary in these samples, so it has no indices."
        return None

    def indices(self, sums: RunningSums, name: str) -> dict[str, SobolIndices]:
        """Of each input."""
        if self.obstacle(sums, name):
            return dict.fromkeys(self.pairs.inputs, SobolIndices())
        first, total = (_with_interval(sums, prefix, name) for prefix in (FIRST, TOTAL))
        return {
            key: SobolIndices(alone[0], in_total[0], (alone[1], alone[2]), (in_total[1], in_total[2]))
            for key, alone, in_total in zip(self.pairs.inputs, first, total, strict=True)
        }

    def are_within(self, tolerance: float, sums: RunningSums) -> bool:
        """Whether no index has a larger half-width."""
        return all(
            max(value - low, high - value) <= tolerance
            for name in self.magnitudes
            if not self.obstacle(sums, name)
            for prefix in (FIRST, TOTAL)
            for value, low, high in _with_interval(sums, prefix, name)
        )


def _with_interval(sums: RunningSums, prefix: str, name: str) -> list[list[float]]:
    """Each input's index and the two ends of its interval."""
    replicates, squared_errors = ratio(sums.statistics(prefix + name), sums.statistics(VARIANCE + name))
    reach = _FOR_SKEWNESS * student_factor(sums.shifts) * np.sqrt(squared_errors)
    return np.clip(replicates.mean(axis=0)[:, None] + np.outer(reach, [0, -1, 1]), 0, 1).tolist()


def _map(sums: RunningSums, name: str) -> Floats:
    """The squared correlation of the output with a measurement of ln K on each cell.

    Without an error of measurement, a cell beside a borehole could look valuable for what little it has left to vary.
    """
    covariances, variances = sums.replicates(COVARIANCE + name), sums.mean(FIELD_VARIANCE)
    squares = np.maximum(np.sum(covariances.mean(axis=0) ** 2 - scatter(covariances), axis=1), 0.0)
    measured = variances + _BOREHOLE_ERROR * (variances.max() or 1.0)
    return np.minimum(squares / measured / sums.mean(VARIANCE + name), 1.0)
