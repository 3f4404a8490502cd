"""The solutions at each of a run's times, as users see them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import finite_number
from rtqmc.base.errors import InputError
from rtqmc.fields.times import SAME_TIME
from rtqmc.model.solution import Solution, on_rule
from rtqmc.solvers.batch import Batch
from rtqmc.solvers.transient.history import History, Reading


class _Pass(NamedTuple):
    solutions: list[Solution]
    errors: Floats
    solves: Ints
    shortfalls: Floats


def _stacked(name: str) -> property:
    def values(self: SolutionSeries) -> Floats:
        return self._over_times(lambda solution: getattr(solution, name))

    return property(values, doc=f"The `{name}` of a `Solution`, at each time.")


class SolutionSeries(Solution):
    """What `Model.solve` gives for a problem in time. An output that is called on it gives its series.

    Its arrays have an axis of times in front, after any of samples. The two mass defects are the largest of any time,
    and the water balance is that of the last one. Its arrays come from one pass through time, which is kept, and each
    output that is called on it takes a pass of its own. Its `history` and `is_single` are internal, so do not call the
    class yourself.

    >>> import rtqmc
    >>> time, sand = {"times": [0.1, 10], "initial": 0.0}, rtqmc.Lognormal(quantity="conductivity")
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), sand, dirichlet={"inlet": 1}, storage=1.0, time=time)
    >>> solution = rtqmc.discretize(problem).solve()
    >>> solution.u.shape, solution.at(10).u.shape, rtqmc.Average("u")(solution).round(2).tolist()
    ((2, 32), (32,), [0.36, 1.0])
    """

    def __init__(self, history: Callable[[], History], is_single: bool = False) -> None:
        self._history, self._is_single, self._discretization = history, is_single, history().discretization

    u, gradient, flux, resistivity, thickness, shortfalls = map(
        _stacked, ("u", "gradient", "flux", "resistivity", "thickness", "shortfalls")
    )
    facet_flux, facet_trace, cell_defects, local_defects = map(
        _stacked, ("facet_flux", "facet_trace", "cell_defects", "local_defects")
    )
    cell_outflows, cell_leakage = map(_stacked, ("cell_outflows", "cell_leakage"))

    @property
    def times(self) -> Floats:
        """Those of the problem."""
        return np.array(self._batch.time.times)

    @property
    def time_error(self) -> Any:
        """The relative error from time, which `time.tolerance` bounds: a number."""
        return self._public(self._solved.errors)

    @property
    def iterations(self) -> Any:
        """How many linear solves it took for all its times: a number."""
        counts = self._solved.solves.copy()
        return int(counts[0]) if self._is_single else counts

    @property
    def mean_shortfalls(self) -> Floats:
        """How much less each well pumps than was asked, on average from 0 to the last time: shape (wells,)."""
        return np.asarray(self._public(self._solved.shortfalls))

    @property
    def cell_sources(self) -> Floats:
        """∫ f over each cell at each time, with the wells and with what storage releases."""
        return self._over_times(lambda solution: np.broadcast_to(solution.cell_sources, solution.u.shape))

    @property
    def water_balance(self) -> Any:
        """That at the last time."""
        return self._solutions[-1].water_balance

    @property
    def mass_defect(self) -> Any:
        """The largest of any time."""
        return self._public(np.max([np.atleast_1d(each.mass_defect) for each in self._solutions], axis=0))

    @property
    def local_mass_defect(self) -> Any:
        """The largest of any time."""
        return self._public(np.max([np.atleast_1d(each.local_mass_defect) for each in self._solutions], axis=0))

    def at(self, time: float) -> Solution:
        """The `Solution` at a time. One that is not among the problem's takes another pass through time."""
        if (time := finite_number("time", time)) < 0:
            raise InputError(f"time is {time:g}, and the run starts at 0. Give a later one.")
        if len(places := np.flatnonzero(np.isclose(self.times, time, SAME_TIME, 0.0))):
            return self._solutions[places[0]]
        return self._on_own_rule(self._read((time,)).solutions[0])

    def values(self, of: str) -> Floats:
        """As for a `Solution`, at each time."""
        return self._over_times(lambda solution: solution.values(of))

    def error(self, of: str, exact: Any) -> Any:
        """Refused, since an exact solution holds at one time. Use `at(time).error`."""
        raise InputError("an exact solution holds at one time, and this is a series. Use at(time).error(of, exact).")

    def to_skfem(self, of: str) -> tuple[Any, Floats]:
        """As for a `Solution`, with the coefficients at each time."""
        return self._solutions[0].to_skfem(of)[0], self._over_times(lambda solution: solution.to_skfem(of)[1])

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, at {len(self.times):,} time{'s' * (len(self.times) > 1)}>"

    @property
    def _batch(self) -> History:  # type: ignore[override]
        """A history keeps all that was read from it, users' functions included. So each reader gets a new one."""
        return self._history()

    @cached_property
    def _solved(self) -> _Pass:
        return self._read(self._batch.time.times)

    @property
    def _solutions(self) -> list[Solution]:
        return [self._on_own_rule(solution) for solution in self._solved.solutions]

    def _on_own_rule(self, solution: Solution) -> Solution:
        return solution if self._fine is None else on_rule(solution, self._fine)

    def _read(self, times: tuple[float, ...]) -> _Pass:
        batches: list[Batch] = (history := self._batch).read([Reading(itself, times)])[0]
        for batch in batches:
            batch.factor.release()
        solutions = [Solution(batch, self._is_single) for batch in batches]
        return _Pass(solutions, history.errors, history.solves.copy(), history.shortfalls)

    def _over_times(self, values_of: Callable[[Solution], Any]) -> Floats:
        return np.stack([values_of(solution) for solution in self._solutions], axis=0 if self._is_single else 1)


def itself(batch: Batch) -> Batch:
    """The measure that keeps the whole solution."""
    return batch
