"""The norms of the paper's assumptions, and the scheme's stability constant."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from rtqmc.base.arrays import Floats
from rtqmc.linalg.dense import cellwise
from rtqmc.schemes.discretization import Discretization
from rtqmc.schemes.uncondensed import UncondensedRoute
from rtqmc.theory.derivatives import Derivative, Derivatives


class Norms:
    """Norms of a batch's derivatives, each of shape (B,)."""

    def __init__(self, derivatives: Derivatives) -> None:
        self.derivatives, discretization = derivatives, derivatives.discretization
        self.weights, self.is_stabilized = discretization.cells.weights, bool(discretization.scheme.tau)
        if self.is_stabilized:
            sides = discretization.sides()
            self._side_weights = discretization.tau[:, None] * sides.weights
            self._head_on_sides = sides.basis(discretization.head.element)[:, 0]
            self._trace_on_sides = discretization.trace.basis(sides)[0, 0]

    def inner(self, first: Floats, second: Floats) -> Floats:
        """The L² product of two vector fields (cells, dim, Q, B)."""
        return np.einsum("cq,ckqb,ckqb->b", self.weights, first, second)

    def plain(self, derivative: Derivative) -> Floats:
        """‖q‖."""
        return np.sqrt(self.inner(derivative.flux, derivative.flux))

    def energy(self, derivative: Derivative) -> Floats:
        """‖√a q‖."""
        return np.sqrt(self.inner(self.derivatives.resistivity[:, None] * derivative.flux, derivative.flux))

    def scheme(self, derivative: Derivative) -> Floats:
        """The scheme's norm: the root of ‖√a q‖² + ‖√τ (u − m)‖²."""
        if not self.is_stabilized:
            return self.energy(derivative)
        route, trace = self.derivatives.route, self.derivatives.discretization.trace
        u = route.head(derivative.state, NotImplemented) - trace.datum[:, None, None]
        if derivative.force is not None:  # the source's part in u does not depend on y
            u -= route.u0  # type: ignore[union-attr]
        jumps = cellwise(self._head_on_sides, u) - self._trace_on_sides @ derivative.state[0][trace.dofs]
        penalty = np.einsum("cq,cqb->b", self._side_weights, jumps**2)
        return np.sqrt(self.energy(derivative) ** 2 + penalty)


def stability_constant(discretization: Discretization, resistivity: float) -> float:
    """The least C_S with ‖q_h‖ ≤ C_S √a ‖f‖ for all f, at this constant a and zero boundary data.

    ‖q_h‖² = (f, u_h), so C_S² a is the largest eigenvalue of f → u_h. That grows with a, but no faster than a, so
    the constant holds for every coefficient whose maximum is at least `resistivity`.
    """
    route, head = UncondensedRoute(discretization), discretization.head
    value = resistivity if discretization.weight_is == "resistivity" else 1 / resistivity
    factor = route.factor(np.full(discretization.cells.weights.shape, value))[1]
    load_of = np.linalg.inv(head.orthonormal)  # its transpose takes orthonormal coordinates of f to moments

    def solution(source: Floats) -> Floats:
        u = np.zeros(route.size)
        u[route.free] = factor.solve(route.load_vector(load_of.mT @ source.reshape(len(load_of), -1, 1))[route.free])
        return (load_of @ u[route.u][:, :, None]).ravel()

    size = route.u.size
    if size < 20:
        largest = np.linalg.eigvalsh([solution(row) for row in np.eye(size)])[-1]
    else:
        operator = LinearOperator((size, size), solution, dtype=float)
        largest = eigsh(operator, 1, which="LA", v0=np.ones(size), return_eigenvectors=False)[0]
    return float(np.sqrt(largest / resistivity))
