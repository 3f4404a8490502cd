"""The global system that is left when each cell's own unknowns are eliminated. Every scheme ends here.

With d the differences of a cell's trace values m from its first one, the cell's unknowns are `z = W (r − E d)`
and its flux moments `Eᵀ z + g`. Those must sum to the Neumann data. Constants drive no flow, so differences
lose nothing; they keep their digits where m is nearly constant, and they balance each cell by construction.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import SampleError
from rtqmc.linalg.cholesky import TOO_STIFF, SharedCholesky
from rtqmc.linalg.conjugate_gradients import conjugate_gradients
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.sparse import sparse_map
from rtqmc.schemes.discretization import Discretization
from rtqmc.schemes.laws import Law, Response
from rtqmc.schemes.solvers import DirectSolver

_IMBALANCE = 1e-11  # of a facet, over the largest flux moment
_HIGH_CONTRAST = 1e5  # beyond it, heads can be wrong where too little flows to show as an imbalance
_STALLED = 1e-8  # corrections of the heads that have stopped shrinking are rounding, and may be this large
_MOST_CORRECTIONS = 25


@dataclass(frozen=True)
class Factored:
    """A batch's W, and a function that solves its global systems to a relative accuracy."""

    response: Response
    solve: Callable[[Floats, float], Floats]
    contrast: float
    samples: int


class CondensedSystem:
    """`coupling` (cells, rows, n) is E on all of a cell's trace functions, and `moments` (cells, n) is g.

    Rows of E beyond the law's size have W = 1 and r = 0.
    """

    def __init__(self, discretization: Discretization, law: Law, coupling: Floats, moments: Floats) -> None:
        self.discretization, self.law, self.trace = discretization, law, discretization.trace
        self.coupling = np.ascontiguousarray(coupling[:, :, 1:])
        self.transposed = np.ascontiguousarray(self.coupling.transpose(0, 2, 1))
        dofs, self.free = self.trace.dofs, np.flatnonzero(~self.trace.fixed)
        rows = np.arange(dofs[:, 1:].size).reshape(len(dofs), -1)
        shape = rows.size, self.trace.count
        self.differences = sparse_map(rows, dofs[:, 1:], 1.0, shape) - sparse_map(rows, dofs[:, :1], 1.0, shape)
        self.free_differences = self.differences[:, self.free].tocsr()
        self.summation = self.free_differences.T.tocsr()

        self.excess = (np.bincount(dofs.ravel(), moments.ravel(), shape[1]) - self.trace.outflow)[self.free, None]
        self.largest_moment = np.abs(moments).max()
        self.boundary_push = cellwise(self.coupling, self._by_cell(self.differences @ self.trace.values[:, None]))
        numbering = np.where(self.trace.fixed, -1, np.cumsum(~self.trace.fixed) - 1)
        self.solver = DirectSolver(numbering[dofs], coupling, law, discretization.mesh.centres)
        self.iterates = False

    def factor(self, weight: Floats, contrast: float, keep: bool = False) -> tuple[Factored, Floats | None]:
        """Ready the batch of `weight` (cells, Q, B) for solves; also gives r."""
        response, drive = self.law.at(weight)
        samples = weight.shape[2]
        if self.iterates:
            solve = partial(conjugate_gradients, partial(self._product, response), self.preconditioner.solve)
            return Factored(response, solve, contrast, samples), drive
        factor = self.solver.factor(response, samples, keep)
        return Factored(response, lambda rhs, _: factor.solve(rhs), contrast, samples), drive

    @cached_property
    def preconditioner(self) -> SharedCholesky:
        """The factor of the matrix at y = 0."""
        weight, _ = self.discretization.weight(np.zeros((1, self.discretization.problem.coefficient.dimension)))
        return SharedCholesky(self.solver.factor_batch(self.law.at(weight)[0], 1, keep=True))

    def solve(self, factored: Factored, drive: Floats | None, data: bool = True) -> tuple[Floats, Floats, Floats]:
        """m (dofs, B), d (cells, n − 1, B) and z (cells, rows, B). Without `data`, only r drives the flow."""
        response, excess = factored.response, self.excess * data
        m = np.repeat(self.trace.values[:, None] * data, factored.samples, axis=1)
        z = self._respond(response, self.boundary_push * data, drive, factored.samples)
        moments = cellwise(self.transposed, z)
        # A push that the first solve absorbs whole leaves no flux to measure an imbalance against.
        floor = self.largest_moment if data else _largest(moments)
        m[self.free] = factored.solve(self._sum(moments) + excess, 1e-13)
        d = self._by_cell(self.differences @ m)
        z = self._respond(response, cellwise(self.coupling, d), drive)

        settled = np.full(factored.samples, factored.contrast < _HIGH_CONTRAST)
        size: Floats = np.full(factored.samples, np.inf)
        for _ in range(_MOST_CORRECTIONS):
            moments = cellwise(self.transposed, z)
            imbalance = self._sum(moments) + excess
            needed = _largest(imbalance) / _IMBALANCE
            # Some of the cells mostly show flux enough, and then the rest need not be read.
            sound = settled & (needed <= np.maximum(_largest(moments[::16]), floor))
            if not sound.all():
                sound = settled & (needed <= np.maximum(_largest(moments), floor))
            if sound.all():
                return m, d, z
            # The flux is corrected itself: recomputing it from m would lose the digits just won.
            step = factored.solve(imbalance, 1e-5)
            step_differences = self._by_cell(self.free_differences @ step)
            m[self.free] += step
            d += step_differences
            z += self._respond(response, cellwise(self.coupling, step_differences), None)
            size, last_size, heads = _largest(step), size, _largest(m)
            settled |= (size <= _IMBALANCE * heads) | ((size > last_size / 2) & (size <= _STALLED * heads))
        raise SampleError(f"the fluxes cannot be balanced in double precision. {TOO_STIFF}", int(np.argmin(sound)))

    def _respond(self, response: Response, push: Floats, drive: Floats | None, samples: int = 0) -> Floats:
        """`W (r − push)`. It overwrites `push`, unless that is one column to be spread over `samples`."""
        size, z = self.law.size, np.empty((*push.shape[:2], samples)) if samples else push
        np.subtract(0.0 if drive is None else drive, push[:, :size], out=z[:, :size])
        np.negative(push[:, size:], out=z[:, size:])
        response.apply(z[:, :size])
        return z

    def _product(self, response: Response, x: Floats) -> Floats:
        push = cellwise(self.coupling, self._by_cell(self.free_differences @ x))
        response.apply(push[:, : self.law.size])
        return self._sum(cellwise(self.transposed, push))

    def _sum(self, moments: Floats) -> Floats:
        return self.summation @ moments.reshape(-1, moments.shape[2])

    def _by_cell(self, values: Floats) -> Floats:
        return values.reshape(len(self.coupling), -1, values.shape[1])


def _largest(values: Floats) -> Floats:
    """The largest magnitude for each sample."""
    samples = values.shape[-1]
    # Long rows let NumPy reduce with vector instructions.
    rows = values.reshape(-1, samples * np.gcd(values.size // samples, 8))
    both = np.maximum(rows.max(axis=0, initial=0.0), -rows.min(axis=0, initial=0.0))
    return both.reshape(-1, samples).max(axis=0)
