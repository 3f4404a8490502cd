"""The paper's three errors, estimated: truncation in s, discretization in h, and cubature."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from rtqmc.base.checks import whole_number
from rtqmc.base.frozen import FrozenMapping
from rtqmc.fields.modes import ListedModes, ModeSet
from rtqmc.outputs.difference import LevelDifference
from rtqmc.outputs.integrand import MEAN, ModelIntegrand, Outputs, as_outputs
from rtqmc.outputs.truncation import TruncationSteps
from rtqmc.parallel.workers import open_workers
from rtqmc.qmc.integrand import Integrand
from rtqmc.qmc.lattice import default_lattice
from rtqmc.qmc.run import Execution, open_run
from rtqmc.qmc.sampling import Sampling, SamplingOptions, Tolerance
from rtqmc.qmc.source import PointSource
from rtqmc.qmc.tally import Tally
from rtqmc.results.result import Result
from rtqmc.results.tables import Table, Tabulated, number, with_error
from rtqmc.schemes.model import Model, require_model
from rtqmc.study.bias import mesh_bias, remainder
from rtqmc.study.estimate import run_estimate

_MENDS = {"truncation": "more modes", "discretization": "finer mesh", "cubature": "more points"}
_FEWEST_POINTS, _MOST_POINTS = 4, 256  # of a paired run
_ACCURACY, _NEGLIGIBLE = 0.3, 0.02  # a paired run's half-width: over its mean, or over the cubature error
_FASTEST_TRUNCATION_FALL = 256.0
_MOST_CELLS_BY_DEFAULT = 100_000


@dataclass(frozen=True)
class Errors:
    """One output's three errors, in its own units; for a field, in the L² norm."""

    truncation: float
    discretization: float
    cubature: float

    @property
    def largest(self) -> str:
        """The name of the error to improve first."""
        return max(_MENDS, key=lambda name: getattr(self, name))


@dataclass(frozen=True, eq=False, repr=False)
class Budget(Tabulated):
    """The plain `result`, and the `Errors` of each output."""

    result: Result
    outputs: Mapping[str, Errors]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The budget as `result.json` holds it."""
        outputs = {name: vars(errors) | {"largest": errors.largest} for name, errors in self.outputs.items()}
        return {"format": 1, "outputs": outputs, "notes": list(self.notes), "result": self.result.to_dict()}

    def _tables(self) -> list[Table]:
        rows = [
            (
                name,
                with_error(self.result[name].headline, max(vars(errors).values())),
                *map(number, vars(errors).values()),
                _MENDS[errors.largest],
            )
            for name, errors in self.outputs.items()
        ]
        return [Table("Estimated errors", ("output", "mean", *_MENDS, "improve with"), rows, self.notes)]


def budget(
    model: Model,
    outputs: Outputs,
    *,
    refinements: int | None = None,
    workers: Any = None,
    progress: bool = False,
    **sampling: Unpack[SamplingOptions],
) -> Budget:
    """Split each output's error into its three parts.

    Cubature is the error of `estimate` with these keywords. The other two are extrapolated from paired runs: with
    a half and a quarter of the modes, and on `refinements` finer meshes (2, or 1 if that would be very large).
    """
    options, integrand = (Sampling.from_options(sampling), ModelIntegrand(require_model(model), as_outputs(outputs)))
    if refinements is None:
        refinements = 2 if model.mesh.cell_count * 4**model.mesh.dim <= _MOST_CELLS_BY_DEFAULT else 1
    steps = [LevelDifference(integrand)]
    for _ in range(whole_number("refinements", refinements, 1, 4) - 1):
        steps.append(LevelDifference(steps[-1].fine))
    keys, notes = [MEAN + name for name in integrand.outputs], []

    with open_workers(workers) as pool:

        def execution(label: str) -> Execution:
            return Execution(pool, None, label if progress else None)

        result = run_estimate(integrand, options, 1, execution("cubature"))[0]
        goals = {MEAN + name: Tolerance(_NEGLIGIBLE * e.error, _ACCURACY) for name, e in result.outputs.items()}
        refined = [_paired_run(step, goals, options, execution(f"refinement {i}")) for i, step in enumerate(steps, 1)]
        truncation = dict.fromkeys(keys, 0.0)
        if isinstance(getattr(model.problem.coefficient, "modes", None), ListedModes):
            notes.append("The listed modes are the whole coefficient, so nothing is truncated.")
        else:
            cuts = TruncationSteps(integrand)
            cut_goals = {name: goal for key, goal in goals.items() for name in cuts.keys_of(key)}
            tally = _paired_run(cuts, cut_goals, options, execution("truncation"))
            for key in keys:
                changes = [float(np.linalg.norm(tally.statistics(name).mean)) for name in cuts.keys_of(key)]
                truncation[key] = _truncation_error(changes, model.problem.modes, cuts.steps[-1][0])
    if refinements == 1:
        notes.append("With one refinement, first order in h is assumed, which may overstate that error.")

    errors = {
        name: Errors(truncation[MEAN + name], _mesh_error(name, steps, refined), result[name].error)
        for name in integrand.outputs
    }
    return Budget(result, FrozenMapping(errors), tuple(notes))


def _paired_run(integrand: Integrand, goals: Mapping[str, Tolerance], options: Sampling, execution: Execution) -> Tally:
    """Only the size of a mean difference is wanted, so the points double just until that is known."""
    dimension = integrand.workload.dimension
    rule = "lattice" if dimension <= default_lattice().dimension else "sobol"
    source = PointSource(
        Sampling(rule, points=min(max(options.points or _MOST_POINTS, 16), _MOST_POINTS), seed=options.seed),
        dimension,
        True,
        None,
    )
    with open_run(source, execution, {}, dict) as run:
        return run.single_level(integrand, goals, _FEWEST_POINTS)


def _truncation_error(changes: list[float], modes: ModeSet | None, fewer: int) -> float:
    """Fine modes move a mean in proportion to their variance, so the last step is scaled by what is left out."""
    if modes is None or modes.eigenvalues is None or modes.missed is None:
        return remainder(changes, _FASTEST_TRUNCATION_FALL)
    last_step = float(modes.eigenvalues[fewer:].sum())
    return changes[-1] * modes.missed / last_step if last_step else 0.0


def _mesh_error(name: str, steps: list[LevelDifference], tallies: list[Tally]) -> float:
    corrections = [tally.statistics(MEAN + name).mean for tally in tallies]
    total = corrections[0]
    for step, correction in zip(steps[1:], corrections[1:], strict=True):
        total = step.on_fine_mesh(name, total) + correction
    sizes, coarsest = [float(np.linalg.norm(correction)) for correction in corrections], steps[0].coarse
    return float(np.linalg.norm(total)) + mesh_bias(sizes, coarsest.model.scheme, name in coarsest.fields)
