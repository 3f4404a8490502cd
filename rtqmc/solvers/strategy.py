"""What every way of solving a discretization offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from rtqmc.base.arrays import Floats
from rtqmc.discrete.discretization import Coefficients
from rtqmc.discrete.loads import Loads

State = tuple[Floats, ...]
"""What a strategy solves for, with the sample axis last, and ending with the exchange flows. All that it recovers is
affine in the state, the loads and the Darcy moments, so the mean of a batch is recovered from their means."""

DarcyMoments = Callable[[], Floats]
"""Gives `(a q + force, r)` for the functions r of the flux space, shape (cells, n, B). Few recoveries need them."""


class Strategy(ABC):
    """Solves for a batch of samples, and recovers the parts of the solution. Heads are relative to the datum."""

    unknowns: int  # of the global system
    system: Any  # the `GlobalSystem` for a linear solver, or None if it solves its own
    takes_any_loads = True  # or only those that could be a problem's data, and not those of every adjoint
    has_exact_balance = False  # whether it conserves mass however roughly its system is solved

    @abstractmethod
    def factor(self, linear: Any, coefficients: Coefficients) -> Any:
        """All that the `coefficients` decide, for `solve`."""

    @abstractmethod
    def solve(self, factors: Any, loads: Loads) -> State:
        """The state for these loads."""

    @abstractmethod
    def primary(self, state: State, loads: Loads) -> Floats:
        """The coefficients (cells, n, B) of the primary vector field."""

    @abstractmethod
    def head(self, state: State, loads: Loads, moments: DarcyMoments) -> Floats:
        """The coefficients (cells, n, B) of u."""

    @abstractmethod
    def trace(self, state: State, loads: Loads, moments: DarcyMoments) -> Floats:
        """The coefficients (cells, n, B) of the trace on each cell's sides."""

    def trace_unknowns(self, state: State, loads: Loads) -> Floats:
        """The same as one value for each of the trace's unknowns, shape (dofs, B). Nonlinear problems need it."""
        raise NotImplementedError

    @abstractmethod
    def side_flux(self, state: State, loads: Loads) -> Floats | None:
        """The numerical flux out of each side (cells, sides, B), or None if that is just q·n."""
