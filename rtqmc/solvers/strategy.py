"""What every way of solving a discretization offers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from rtqmc.base.arrays import Floats
from rtqmc.discrete.loads import Loads

State = tuple[Floats, ...]
"""What a strategy solves for, sample axis last. All that it recovers is affine in the state, the loads and the
Darcy moments, so the mean of a batch is recovered from their means."""

DarcyMoments = Callable[[], Floats]
"""Gives `(a q + force, r)` for the functions r of the flux space, shape (cells, n, B). Few recoveries need them."""


class Strategy(Protocol):
    """Solves for a batch of samples, and recovers the parts of the solution. Heads are relative to the datum."""

    unknowns: int  # of the global system

    def factor(self, linear: Any, weight: Floats, contrast: float, keep: bool) -> Any:
        """All that the `weight` (cells, Q, B) decides, for `solve`. Unless `keep`, it lasts until the next call."""

    def solve(self, factors: Any, loads: Loads) -> State:
        """The state for these loads."""

    def primary(self, state: State, loads: Loads) -> Floats:
        """The coefficients (cells, n, B) of the primary vector field."""

    def head(self, state: State, loads: Loads, moments: DarcyMoments) -> Floats:
        """The coefficients (cells, n, B) of u."""

    def trace(self, state: State, loads: Loads, moments: DarcyMoments) -> Floats:
        """The coefficients (cells, n, B) of the trace on each cell's sides."""

    def side_flux(self, state: State, loads: Loads) -> Floats | None:
        """The numerical flux out of each side (cells, sides, B), or None if that is just q·n."""


@dataclass(frozen=True)
class Solver:
    """A strategy, with the `LinearSolver` for its global system, or None if it has its own."""

    strategy: Strategy
    linear: Any

    def factor(self, weight: Floats, contrast: float, keep: bool = False) -> Any:
        """See `Strategy.factor`. `contrast` is as `Discretization.weights_for` gives it."""
        return self.strategy.factor(self.linear, weight, contrast, keep)
