"""A route is one way to solve a discretization for a batch of samples."""

from typing import Protocol

from rtqmc.base.arrays import Floats

State = tuple[Floats, ...]
"""What a route solves for, sample axis last. All that it recovers is affine in the state and the moments, so
the mean of a batch is recovered from their means."""


class Moments(Protocol):
    """Gives `(a q, r)` for the functions r of the flux space, shape (cells, n, B), if a route asks."""

    def __call__(self) -> Floats: ...


class Route(Protocol):
    """Solves, and recovers the solution's parts."""

    def solve(self, weight: Floats, contrast: float) -> State:
        """The state for `weight` (cells, Q, B), whose `contrast` is as `Discretization.weights_for` gives it."""

    def primary(self, state: State) -> Floats:
        """The coefficients (cells, n, B) of the primary vector field."""

    def head(self, state: State, moments: Moments) -> Floats:
        """The coefficients (cells, n, B) of u."""

    def side_flux(self, state: State) -> Floats | None:
        """The numerical flux out of each side (cells, sides, B), or None if that is just q·n."""
