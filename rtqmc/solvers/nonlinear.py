"""Steady flow whose laws depend on the head: one iteration above the operator.

Every sample starts from the solution at y = 0. Rounds of Anderson's method then run on the batch, each with a new
factor for the samples that are left. Those that make no headway go to Newton's method one by one. A last solve by the
operator, with the laws frozen, gives a flux that balances to rounding, and checks the heads by a second route.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, SampleError
from rtqmc.discrete.balance import spread_sources
from rtqmc.discrete.discretization import Coefficients
from rtqmc.discrete.laws import ClosedBasins, Frozen, Laws
from rtqmc.discrete.loads import Loads
from rtqmc.linalg.dense import largest
from rtqmc.mesh.frame import point_text
from rtqmc.solvers.batch import Batch
from rtqmc.solvers.equations import Correction, Equations, Iterate
from rtqmc.solvers.iterations import Outcome, anderson, continuation
from rtqmc.solvers.operator import Operator
from rtqmc.solvers.system import Assembler

_FINEST = 1e-11  # tolerance, over the equations' scale
_AGREEMENT = 1e-4  # of the last solve with the heads that it was frozen at, over the same
_MOST_ROUNDS = 30
_HEADWAY = 0.5  # the first correction of a round, over that of the round before


class NonlinearFlow:
    """Solves the problem of an `operator` that is not linear."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.discretization = operator, operator.discretization
        self.strategy, self.basins = operator.trace_strategy, ClosedBasins(self.discretization)
        try:
            if self.basins.count:
                self.basins.require_balance(self._laws_at_zero())
        except SampleError as error:
            raise InputError(error.cause) from None

    def solve(self, coefficients: Coefficients, loads: Loads, for_many_loads: bool = False) -> Batch:
        """The solutions of a batch. The first sample that has none raises a `SampleError`."""
        return self.solve_from(self._median, Laws(self.discretization, coefficients, loads), for_many_loads)

    def solve_from(self, start: Floats, laws: Laws, for_many_loads: bool, off: tuple[str, ...] = ()) -> Batch:
        """The same from the free unknowns `start`. The wells that are `off` are so in the laws' loads already."""
        with np.errstate(all="ignore"):
            equations = Equations(self.strategy, self.basins, laws)
            x, steps = self._iterate(equations, equations.with_fixed(start))
            m, frozen = x[: self.discretization.trace.count], equations.at(x).frozen
        self._require_sense(laws, m, frozen)
        factor = self.operator.factor(laws.frozen_coefficients(frozen), for_many_loads)
        batch = factor.solve(laws.frozen_loads(frozen))
        differences = batch.strategy.trace_unknowns(batch.state, batch.loads) - m
        if not (agrees := largest(differences) <= _AGREEMENT * equations.scale(m)).all():
            raise self._failure(np.argmin(agrees))
        batch.iteration = Iteration(self, laws, x, frozen, steps + 1, off, for_many_loads)
        return batch

    def _iterate(self, equations: Equations, start: Floats) -> tuple[Floats, Ints]:
        tolerance = max(equations.laws.coefficients.accuracy, _FINEST)
        if self.basins.count:
            self.basins.require_balance(equations.laws)
        x, steps = start.copy(), np.zeros(equations.samples, dtype=int)
        is_converged, is_left, last = steps > 0, steps == 0, np.full(equations.samples, np.inf)
        for _ in range(_MOST_ROUNDS):
            if (
                not is_left.any()
                or (found := self._round(equations.of_samples(is_left), x[:, is_left], tolerance)) is None
            ):
                break
            x[:, is_left], is_converged[is_left] = found.x, found.is_converged
            steps[is_left] += found.steps
            # Without a water table each round is a step of Newton's method, and need not be shorter than the last.
            has_headway = found.first < (np.inf if equations.laws.saturation is None else _HEADWAY * last[is_left])
            last[is_left] = found.first
            is_left[is_left.copy()] = has_headway & ~found.is_converged
        for sample in np.flatnonzero(~is_converged):
            alone = equations.of_samples(np.arange(equations.samples) == sample)
            solution, more = continuation(alone, self._linearize, start[:, [sample]], tolerance)
            if solution is None:
                raise self._failure(sample)
            x[:, sample], steps[sample] = solution[:, 0], steps[sample] + more
        return x, steps

    def _round(self, equations: Equations, x: Floats, tolerance: float) -> Outcome | None:
        for linear in self.operator.trace_solvers(equations.samples):
            with suppress(SampleError):
                return anderson(equations, linear, np.ascontiguousarray(x), tolerance)
        return None

    def _linearize(self, equations: Equations, at: Iterate) -> Correction:
        """Without a water table the Jacobian is Picard's matrix, whose own solver is much the faster in 3D."""
        if equations.laws.saturation is None and self.discretization.mesh.dim == 3:
            return equations.picard([*self.operator.trace_solvers(1)][-1], at.frozen)
        return equations.newton(at, self.assemble)

    def _require_sense(self, laws: Laws, m: Floats, frozen: Frozen) -> None:
        """Refuse what solves the equations only because dry ground conducts a little, or has no one solution."""
        if (is_loose := self.basins.are_loose(laws, frozen.sides).any(axis=0)).any():
            raise SampleError(
                "every river, drain and evaporation of a closed basin is at its bound, so nothing sets the head there. "
                "Pump less, or give the basin a fixed head.",
                int(np.argmax(is_loose)),
            )
        if laws.saturation is None:
            return
        discretization, flows = self.discretization, self.discretization.balance.given_flows(laws.loads)
        taken = np.maximum(-spread_sources(flows), 0.0)
        is_drawn = np.broadcast_to(taken > _FINEST * np.abs(laws.loads.source).max(), (len(taken), m.shape[1])).copy()
        beside = discretization.mesh.fem.f2t[0, discretization.neumann.facets]
        np.logical_or.at(is_drawn, beside, laws.loads.neumann_totals > 0)
        if is_drawn.any() and (is_wrong := is_drawn & (laws.saturation.heights(m).mean(axis=1) < 0)).any():
            sample, cell = np.argwhere(is_wrong.T)[0]
            raise SampleError(
                f"the ground is dry at {point_text(discretization.mesh.centres[:, cell])}, where a negative source or "
                "a given outflow takes water. Use evaporation, a drain or a well, which take only what is there.",
                int(sample),
            )

    def _failure(self, sample: Any) -> SampleError:
        return SampleError(
            "the heads do not converge. Check that no given outflow takes more than can reach it. Else refine the mesh "
            "where the ground falls dry, or lower the conductance of drains.",
            int(sample),
        )

    def _laws_at_zero(self) -> Laws:
        y = np.zeros((1, self.discretization.problem.dimension))
        return Laws(self.discretization, self.discretization.coefficients_for(y), self.discretization.loads_for(y))

    @cached_property
    def _median(self) -> Floats:
        """The free unknowns at y = 0. They start as those of the linear problem, but with no ground dry."""
        start = np.zeros((self.strategy.unknowns, 1))
        with suppress(SampleError), np.errstate(all="ignore"):  # a run's own samples may still have solutions
            laws, free = self._laws_at_zero(), self.strategy.system.free
            equations = Equations(self.strategy, self.basins, laws)
            x = equations.linear_solution(next(self.operator.trace_solvers(1)))
            if laws.saturation is not None:
                wet = laws.saturation.bottom + laws.saturation.table.typical
                np.maximum.at(x, self.strategy.system.all_dofs, wet)
            start = x[free]
            start = self._iterate(equations, equations.with_fixed(start))[0][free]
        return start

    @cached_property
    def assemble(self) -> Assembler:
        """For the Jacobians."""
        return Assembler(self.strategy.system)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "assemble"}


@dataclass(frozen=True, eq=False)
class Iteration:
    """How a batch's nonlinear problem was solved: by so many linear `solves` (B,), to `x` and the `frozen` laws."""

    flow: NonlinearFlow
    laws: Laws
    x: Floats
    frozen: Frozen
    solves: Ints
    off: tuple[str, ...]  # the wells that do not pump
    for_many_loads: bool

    @property
    def trace(self) -> Floats:
        """The trace's unknowns, relative to the datum."""
        return self.x[: self.flow.discretization.trace.count]

    @property
    def shortfalls(self) -> Floats:
        """How much less each well pumps than was asked, shape (wells, B)."""
        shortfalls = self.laws.loads.pumping - self.frozen.pumping
        return np.broadcast_to(shortfalls, (len(shortfalls), len(self.solves)))

    def without(self, wells: tuple[str, ...]) -> Batch:
        """The solutions with these wells turned off."""
        discretization = self.flow.discretization
        laws = Laws(discretization, self.laws.coefficients, discretization.load_table.without(wells, self.laws.loads))
        return self.flow.solve_from(self.x[self.flow.strategy.system.free], laws, self.for_many_loads, wells)

    def transposed_feedback(self) -> Callable[[Floats], Floats]:
        """See `Equations`."""
        equations = Equations(self.flow.strategy, self.flow.basins, self.laws)
        return equations.transposed_feedback(self.flow.assemble, equations.at(self.x))
