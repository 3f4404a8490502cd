"""The norms of the paper's assumptions, and the scheme's stability constant."""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from rtqmc.base.arrays import Floats
from rtqmc.discrete.blocks import hybridized_blocks
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.whole_system import WholeSystem
from rtqmc.fields.tensors import FixedTensor
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.superlu import SparseLU
from rtqmc.theory.derivatives import Derivative, Derivatives


class Norms:
    """Norms of a batch's derivatives, each of shape (B,)."""

    def __init__(self, derivatives: Derivatives) -> None:
        self.derivatives, discretization = derivatives, derivatives.discretization
        self.weights = discretization.cells.weights
        self._blocks = hybridized_blocks(discretization) if discretization.scheme.is_stabilized else None

    def inner(self, first: Floats, second: Floats) -> Floats:
        """The L² product of two vector fields (cells, dim, Q, B)."""
        return np.einsum("cq,ckqb,ckqb->b", self.weights, first, second)

    def plain(self, derivative: Derivative) -> Floats:
        """‖q‖."""
        return np.sqrt(self.inner(derivative.flux, derivative.flux))

    def energy(self, derivative: Derivative) -> Floats:
        """‖√a q‖."""
        return np.sqrt(self.inner(self.derivatives.resisted(derivative.flux), derivative.flux))

    def scheme(self, derivative: Derivative) -> Floats:
        """The scheme's norm: the root of ‖√a q‖² + s(u − m, u − m), with s its stabilization."""
        if self._blocks is None:
            return self.energy(derivative)
        # The form ignores constants, so each cell's mean trace is taken off, to keep the digits of the jumps.
        level = derivative.unit.trace.mean(axis=1, keepdims=True)
        u, m, blocks = derivative.unit.head - level, derivative.unit.trace - level, self._blocks
        on_head = cellwise(blocks.S, u) - 2 * cellwise(blocks.T, m)
        penalty = np.einsum("cnb,cnb->b", u, on_head) + np.einsum("cnb,cnb->b", m, cellwise(blocks.G, m))
        return np.sqrt(self.energy(derivative) ** 2 + derivative.scale**2 * np.maximum(penalty, 0.0))


def stability_constant(discretization: Discretization, resistivity: float) -> float:
    """The least C_S with ‖q_h‖ ≤ C_S √a ‖f‖ for all f, at this constant a and zero boundary data.

    ‖q_h‖² = (f, u_h), so C_S² a is the largest eigenvalue of f → u_h. That grows with a, but no faster than a, so
    the constant holds for every coefficient whose maximum is at least `resistivity`.
    """
    whole, head = WholeSystem(discretization), discretization.head
    coefficient = discretization.resistivity_of(np.full(discretization.cells.weights.shape, resistivity))
    assert isinstance(discretization.tensor, FixedTensor)
    matrix = whole.matrix(whole.weighted_form(coefficient, discretization.tensor), discretization.conductances[:, 0])
    factors = SparseLU(matrix[whole.free][:, whole.free])
    no_loads = discretization.loads.zero()
    load_of = np.linalg.inv(head.orthonormal)  # its transpose takes orthonormal coordinates of f to moments

    def solution(source: Floats) -> Floats:
        loads = replace(no_loads, source=load_of.mT @ source.reshape(len(load_of), -1, 1))
        u = np.zeros(whole.size)
        u[whole.free] = factors.solve(whole.vectors(loads)[0][whole.free, 0])
        return (load_of @ u[whole.u][:, :, None]).ravel()

    size = whole.u.size
    if size < 20:
        largest = np.linalg.eigvalsh([solution(row) for row in np.eye(size)])[-1]
    else:
        operator = LinearOperator((size, size), solution, dtype=float)
        largest = eigsh(operator, 1, which="LA", v0=np.ones(size), return_eigenvectors=False)[0]
    return float(np.sqrt(largest / resistivity))
