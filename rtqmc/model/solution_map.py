"""The map from parameters to solutions, for the package's own use. Users see it through `Model`."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError, SampleError
from rtqmc.base.threads import one_thread
from rtqmc.discrete.checks import check_discretization
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.mesh import Mesh
from rtqmc.model.batch import Batch
from rtqmc.model.plan import Plan, Planner, table_bytes
from rtqmc.model.request import Request
from rtqmc.model.settings import Settings
from rtqmc.problem import Problem
from rtqmc.schemes import Scheme
from rtqmc.schemes.catalogue import SchemeChoice
from rtqmc.solvers import stream
from rtqmc.solvers.linear import OneByOne
from rtqmc.solvers.strategy import Solver


class Factored:
    """The factorizations for y (B, s), which serve any loads. `loads` are the samples' own."""

    def __init__(self, discretization: Discretization, solver: Solver, y: Floats) -> None:
        self.discretization, self.y, coefficients = discretization, y, discretization.coefficients_for(y)
        self.weight, self.loads = coefficients.weight, discretization.loads_for(y)
        self._strategy, self._factors = solver.strategy, solver.factor(coefficients, keep=True)

    def solve(self, loads: Loads) -> Batch:
        """The solutions for these loads."""
        state = self._strategy.solve(self._factors, loads)
        return Batch(self.discretization, self._strategy, state, loads, self.y, self.weight)

    def due_to(self, wells: tuple[str, ...]) -> Batch:
        """The samples' own solutions; or, if any are named, the part that these wells cause."""
        batch = self.solve(self.discretization.load_table.of_wells(wells, self.loads) if wells else self.loads)
        batch.wells = wells
        return batch


class SolutionMap:
    """A discretization and its solvers. The `plan` needs a symbolic factorization, so it waits until it is needed."""

    @one_thread()
    def __init__(self, problem: Problem, scheme: Scheme, settings: Settings) -> None:
        self.problem, self.scheme, self.settings, self.mesh = problem, scheme, settings, problem.mesh
        self.dimension, self.distribution = problem.dimension, problem.coefficient.distribution
        table_bytes(problem, scheme)  # refuses work that cannot fit
        self.discretization = Discretization(problem, scheme)
        check_discretization(self.discretization)
        self.planner = Planner(self.discretization, settings)
        self.strategy = self.planner.strategy

    @cached_property
    def plan(self) -> Plan:
        """How batches are solved."""
        return self.planner.plan()

    @cached_property
    def batch_solver(self) -> Solver:
        """The solver that the plan describes."""
        return self.planner.solver(self.strategy, self.plan)

    @cached_property
    def general_solver(self) -> Solver:
        """A solver that takes any loads and any contrast. It is the `batch_solver` if that can."""
        general = self.planner.general_strategy
        if general is self.strategy and not self.plan.is_single_precision:
            return self.batch_solver
        return self.planner.solver(general, replace(self.plan, is_single_precision=False))

    @cached_property
    def _lone_solver(self) -> Solver:
        if not self.planner.prefers_one_by_one:
            return self.batch_solver
        return Solver(self.strategy, OneByOne(self.strategy.system))

    @one_thread()
    def solve(
        self, y: Floats, due_to: Collection[tuple[str, ...]] = (), is_precise: bool = False, is_for_sums: bool = False
    ) -> Batch:
        """The solutions for y (B, s), which is not checked.

        The parts that are `due_to` each set of wells are solved for at once, with the same factorization.
        Solutions that are to be differenced need `is_precise`, which balances them to rounding. Those that are
        only summed may have the plan's `allowed_error`.
        """
        coefficients = replace(self.discretization.coefficients_for(y), is_precise=is_precise)
        if is_for_sums:
            coefficients = replace(coefficients, allowed_error=self.plan.allowed_error)
        request = Request(self.discretization, y, coefficients, [wells for wells in due_to if wells])
        solver = self._lone_solver if len(y) == 1 else self.batch_solver
        is_stream = isinstance(self.strategy, stream.StreamFunction)
        try:
            batch = request.by_stream_function(solver, lambda: self.general_solver) if is_stream else request.by(solver)
        except SampleError:
            if not (is_stream or (solver.linear is not None and solver.linear.is_refined)):
                raise
            batch = None
        if batch is None:
            solver.linear.release()
            batch = request.by(self.general_solver)
        batch.solve_again = partial(self.solve, y)
        return batch

    def factored(self, y: Floats) -> Factored:
        """For other loads than the problem's own, such as those of a derivative or an adjoint."""
        return Factored(self.discretization, self.general_solver, y)

    def checked(self, y: ArrayLike) -> Floats:
        """A user's y as an array (s,) or (samples, s), if it holds parameters of this model."""
        try:
            parameters = np.array(y, dtype=float)
        except (TypeError, ValueError):
            raise InputError("y is not an array of real numbers. Give one number for each parameter.") from None
        if parameters.ndim not in (1, 2) or parameters.shape[-1] != self.dimension or 0 in parameters.shape[:-1]:
            raise InputError(
                f"y has shape {parameters.shape}, and the model has {self.dimension} parameters. "
                f"Give that many values, or an array of shape (samples, {self.dimension})."
            )
        is_uniform = self.distribution == "uniform"
        if not (allowed := np.abs(parameters) <= 0.5 if is_uniform else np.isfinite(parameters)).all():
            wanted = "values from -0.5 to 0.5" if is_uniform else "finite values"
            raise InputError(f"y holds {parameters[~allowed][0]}. Give {wanted}.")
        return parameters

    def on(self, mesh: Mesh) -> "SolutionMap":
        """The same problem and scheme on another mesh of the domain."""
        problem = self.problem.on(mesh)
        settings = replace(self.settings, tau=self.scheme.tau or self.settings.tau)  # levels must agree on τ
        return SolutionMap(problem, settings.scheme_for(problem, self.scheme), settings)

    def with_scheme(self, choice: SchemeChoice) -> "SolutionMap":
        """The same problem and settings with another scheme."""
        return SolutionMap(self.problem, self.settings.scheme_for(self.problem, choice), self.settings)

    def describe(self) -> dict[str, Any]:
        """The model in the words of a study file."""
        return self.problem.describe() | {"scheme": self.scheme.describe()}
