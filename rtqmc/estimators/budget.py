"""The paper's three errors, estimated: truncation in s, discretization in h, and cubature."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Unpack

import numpy as np

from rtqmc.base.checks import whole_number
from rtqmc.base.frozen import FrozenMapping
from rtqmc.estimators.comparison import notes_on_series
from rtqmc.estimators.difference import LevelDifference
from rtqmc.estimators.estimate import check_answerable, label_of, points_for, run_estimate, tolerances_of
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.estimators.mesh_error.check import MeshCheck
from rtqmc.estimators.truncation import Truncation, is_truncated
from rtqmc.model.model import Model, solution_map_of
from rtqmc.outputs.functional import Outputs, as_outputs
from rtqmc.parallel.workers import open_workers
from rtqmc.qmc.rules import fixed_samples
from rtqmc.qmc.run import Execution
from rtqmc.qmc.sampling import Sampling, SamplingOptions
from rtqmc.results.adaptation import between, bound_notes
from rtqmc.results.result import Result
from rtqmc.results.storage import Document, Stored
from rtqmc.results.tables import Table, Tabulated, number, repair_notes, with_error

_REMEDIES = {
    "truncation": "more modes",
    "discretization": "finer mesh",
    "cubature": "more points",
    "time": "tighter time.tolerance",
}
_NEGLIGIBLE = 0.02  # of the cubature error
_MOST_CELLS_BY_DEFAULT = 100_000
_SECONDS_FOR_THE_MESH = 20.0  # by the cost model


@dataclass(frozen=True)
class Errors(Stored):
    """One output's three errors, in its own units; for a field, in the L² norm.

    Rounding counts as zero, and an error that could not be told as infinite.
    """

    truncation: float
    discretization: float
    cubature: float
    _stored: ClassVar[tuple[str, ...]] = ("truncation", "discretization", "cubature", "largest")

    @property
    def largest(self) -> str:
        """The name of the error to improve first, or "none" if the output is exact."""
        name = max(vars(self), key=lambda name: getattr(self, name))
        return name if getattr(self, name) else "none"


@dataclass(frozen=True)
class ErrorsInTime(Errors):
    """The same, with that from `time`. For a series, each is the Euclidean norm over its times."""

    time: float
    _stored = ("truncation", "discretization", "cubature", "time", "largest")


@dataclass(frozen=True, eq=False, repr=False)
class Budget(Tabulated, Document):
    """The `result` of a run with `mesh_check`, and the `Errors` of each output.

    `bounds` holds `(low, high)` for the mean without any mesh error, where the two schemes are known to enclose it.
    For other linear outputs `adjoint_intervals` holds an estimate of the same.

    Attributes:
        outputs: For each name, its "truncation", "discretization" and "cubature" errors, and which is the "largest".
            A problem in time adds that from "time".
        notes: Sentences on what could not be estimated.

    >>> import numpy as np
    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> errors = rtqmc.budget(model, {"discharge": rtqmc.Outflow("outlet")}, points=16)
    >>> low, high = errors.bounds["discharge"]
    >>> bool(low < np.exp(1 / 8) < high)
    True
    """

    result: Result
    outputs: Mapping[str, Errors]
    notes: tuple[str, ...]
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    adjoint_intervals: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)
    _stored = ("outputs", "notes", "result")

    def to_dict(self) -> dict[str, Any]:
        """As `result.json` holds it."""
        document = super().to_dict()
        for key, ranges in (("bounds", self.bounds), ("adjoint_interval", self.adjoint_intervals)):
            for name, ends in ranges.items():
                document["outputs"][name][key] = list(ends)
        return document

    def _tables(self) -> list[Table]:
        rows = [
            (
                name,
                with_error(self.result[name].headline, max(filter(math.isfinite, vars(errors).values()))),
                *(number(size) if size else "0" for size in vars(errors).values()),
                _REMEDIES.get(errors.largest, "nothing"),
            )
            for name, errors in self.outputs.items()
        ]
        estimates = [
            f"By its adjoint, the exact mean of {name} is likely between {between(*ends)}."
            for name, ends in self.adjoint_intervals.items()
        ]
        notes = [*bound_notes(self.bounds), *estimates, *notes_on_series(self.result), *self.notes]
        notes += repair_notes(self.result.repairs)
        return [
            Table(
                "Estimated errors" + " of the posterior's means" * bool(self.result.posterior),
                ("output", "mean", *vars(next(iter(self.outputs.values()))), "improve with"),
                rows,
                notes,
            )
        ]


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

    Cubature is the error of `estimate` with these keywords, and discretization its `mesh_error`, for which more time
    is taken than a run would. Truncation is extrapolated from paired runs with half of the modes, on finer meshes too.

    Args:
        model, outputs: As for `estimate`.
        refinements: How many uniform refinements to use. By default they are chosen by their cost.
        workers, progress, sampling: As for `estimate`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> errors = budget(model, {"discharge": rtqmc.Outflow("outlet")}, points=16)
    >>> errors.to_dict()["outputs"]["discharge"]["largest"]  # this mesh is exact, and no mode is left out
    'cubature'
    """
    options = Sampling.from_options(sampling)
    integrand = ModelIntegrand(solution_map_of(model), as_outputs(outputs))
    check_answerable(integrand.outputs, options, 1, lists_samples=False)
    if refinements is not None:
        model.mesh.require_room_to_refine(whole_number("refinements", refinements, 1, 4), "Use fewer refinements.")
    steps = _steps_for_truncation(integrand, refinements)

    with open_workers(workers) as pool:
        source, tolerances = points_for(integrand, options), tolerances_of(integrand.outputs, options)
        result, *_ = run_estimate(
            integrand, source, tolerances, 1, Execution(pool, None, label_of(progress, "cubature"))
        )
        rounding = integrand.rounding(result.outputs)
        negligible = {name: max(_NEGLIGIBLE * result[name].error, rounding[name]) for name in integrand.outputs}
        truncation, notes = Truncation(integrand, steps, result.outputs, options, pool, progress).errors(negligible)
    del steps
    check = MeshCheck(result, integrand, seconds=_SECONDS_FOR_THE_MESH, refinements=refinements)
    result, errors = check.result, {}
    for name, estimate in result.outputs.items():
        of_mesh = math.inf if estimate.mesh_error is None else float(np.linalg.norm(estimate.mesh_error))
        sizes = [truncation[name], of_mesh, estimate.error]
        sizes += [] if model.problem.time is None else [check.error_from_time(name)]
        errors[name] = (Errors if model.problem.time is None else ErrorsInTime)(
            *(size if size > rounding[name] else 0.0 for size in sizes)
        )
    intervals = (FrozenMapping(check.intervals_of_gaps(are_bounds)) for are_bounds in (True, False))
    return Budget(result, FrozenMapping(errors), (*result.mesh_notes, *check.notes_on_bounds, *notes), *intervals)


def _steps_for_truncation(integrand: ModelIntegrand, refinements: int | None) -> list[LevelDifference]:
    """The uniform refinements on which modes are left out. Each is tried, so that any refusal precedes the run."""
    model, steps = integrand.model, list[LevelDifference]()
    if is_truncated(model.problem) and not model.problem.has_posterior:
        is_small = model.mesh.cell_count * 4**model.mesh.dim <= _MOST_CELLS_BY_DEFAULT
        for _ in range(refinements or 1 + is_small):
            steps.append(LevelDifference(steps[-1].fine if steps else integrand))
            steps[-1](fixed_samples(2, model.dimension, model.distribution), 1)
    return steps
