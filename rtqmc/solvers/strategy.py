"""What every way of solving a discretization offers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from rtqmc.base.arrays import Floats
from rtqmc.discrete.discretization import Coefficients
from rtqmc.discrete.loads import Loads

State = tuple[Floats, ...]
"""What a strategy solves for, sample axis last, and ending with the links' flows (links, B). All that it recovers is
affine in the state, the loads and the Darcy moments, so the mean of a batch is recovered from their means."""

DarcyMoments = Callable[[], Floats]
"""Gives `(a q + force, r)` for the functions r of the flux space, shape (cells, n, B). Few recoveries need them."""


class Strategy(Protocol):
    """Solves for a batch of samples, and recovers the parts of the solution. Heads are relative to the datum."""

    unknowns: int  # of the global system

    def factor(self, linear: Any, coefficients: Coefficients, keep: bool) -> Any:
        """All that the `coefficients` decide, for `solve`. Unless `keep`, it lasts until the next call."""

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

    def factor(self, coefficients: Coefficients, keep: bool = False) -> Any:
        """See `Strategy.factor`."""
        return self.strategy.factor(self.linear, coefficients, keep)
