"""Sparse Cholesky factorization of a batch of matrices that share a pattern.

>>> from scipy import sparse
>>> upper = sparse.coo_array([[2.0, -1.0], [0.0, 2.0]])
>>> layout = analyse(upper).layout(batch=2)
>>> storage = np.zeros((layout.size, 2))
>>> storage[layout.positions(upper.row, upper.col)] = upper.data[:, None] * [1.0, 4.0]
>>> BatchCholesky(layout, storage).solve(np.ones((2, 2))).round(12).tolist()
[[1.0, 0.25], [1.0, 0.25]]
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import SampleError
from rtqmc.linalg.costs import group_overhead
from rtqmc.linalg.dense import lanes_first
from rtqmc.linalg.fronts import fronts_in
from rtqmc.linalg.layout import Layout
from rtqmc.linalg.ordering import minimum_degree_order
from rtqmc.linalg.schedule import schedule
from rtqmc.linalg.sparse import Sparse, add_product
from rtqmc.linalg.symbolic import Front, elimination_levels

_TYPICAL_BATCH = 64
TOO_STIFF = (
    "The contrast times the cells' squared aspect ratio should stay below about 1e13: lower either, "
    'or try rt with solver = "superlu".'
)
NOT_DEFINITE = f"the matrix is not positive definite in double precision. {TOO_STIFF}"


@dataclass(frozen=True)
class Analysis:
    """The symbolic factorization of a pattern."""

    unknowns: int
    levels: list[list[Front]]
    entries: int  # numbers in one factor, before padding
    update_entries: int  # numbers in all its Schur updates
    largest_front: int
    cost: float  # modelled nanoseconds for one factorization and solve

    def layout(self, batch: int) -> Layout:
        """Index maps tuned for batches of this many samples. They serve any other number too."""
        return Layout(self.unknowns, schedule(self.levels, batch))


def analyse(matrix: Sparse, stages: Ints | None = None) -> Analysis:
    """Order and analyse the pattern of `matrix` and its transpose. Stored zeros count as entries.

    The order is minimum degree, or that within the given `stages` if the cost model prefers it.
    """
    entries = sparse.coo_array(matrix)
    pattern = sparse.csr_array((np.ones(entries.nnz), (entries.row, entries.col)), entries.shape)
    pattern = pattern + pattern.T
    orders = [minimum_degree_order(pattern) if pattern.shape[0] else np.arange(0)]
    if stages is not None:
        orders.append(orders[0][np.argsort(stages[orders[0]], kind="stable")])
    return min((_analyse_order(pattern, order) for order in orders), key=lambda analysis: analysis.cost)


def _analyse_order(pattern: Sparse, order: Ints) -> Analysis:
    levels = elimination_levels(pattern, order) if len(order) else []
    fronts = [front for level in levels for front in level]
    pivots, border = np.array([(len(f.pivots), len(f.border)) for f in fronts], np.int64).reshape(-1, 2).T
    calls = sum(group_overhead(max(len(front.pivots) for front in level)) for level in levels)
    return Analysis(
        unknowns=pattern.shape[0],
        levels=levels,
        entries=int(pivots @ (pivots + border)),
        update_entries=int(border @ (border + 1)) // 2,
        largest_front=int(np.max(pivots + border, initial=0)),
        cost=sum(front.cost for front in fronts) + calls / _TYPICAL_BATCH,
    )


class BatchCholesky:
    """The factors of the matrices in `storage`, shape (layout.size, samples), which they overwrite.

    The first solve does the factoring, so that its forward pass finds each front still in the cache.
    """

    def __init__(self, layout: Layout, storage: Floats) -> None:
        self.layout, self.storage, self._is_factored = layout, storage, False
        self.fronts = [fronts_in(storage[step.entries], step.pivots, len(step.border)) for step in layout.steps]
        storage[layout.padding] = 1.0

    @np.errstate(all="ignore")
    def solve(self, rhs: Floats) -> Floats:
        """Solve each sample's system for its own column of `rhs`, shape (unknowns, samples)."""
        samples = self.storage.shape[1]
        x = np.zeros((self.layout.slot_count, samples))
        x[self.layout.slots] = rhs
        parts = [
            (step, fronts, x[step.slots].reshape(step.pivots, -1))
            for step, fronts in zip(self.layout.steps, self.fronts, strict=True)
        ]
        for step, fronts, own in parts:
            if not self._is_factored:
                add_product(step.subtract_update, fronts.factor().reshape(-1, samples), self.storage)
            own[...] = np.einsum("ijl,jl->il", fronts.block, own)
            add_product(step.subtract_border, fronts.pass_on(own).reshape(-1, samples), x)
        if not self._is_factored:
            self._require_definite()
            self._is_factored = True
        for step, fronts, own in reversed(parts):
            rest = own - fronts.take_in(x.take(step.border, axis=0).reshape(-1, own.shape[1]))
            np.einsum("ijl,il->jl", fronts.block, rest, out=own)
        return x.take(self.layout.slots, axis=0)

    def _require_definite(self) -> None:
        # A pivot that fails spoils all that follow it, so the last one of each tree tells.
        inverse_pivots = self.storage[self.layout.last_pivots]
        sound = ((inverse_pivots > 0) & (inverse_pivots < np.inf)).all(axis=0)
        if not sound.all():
            raise SampleError(NOT_DEFINITE, int(np.argmin(sound)))


class SharedCholesky:
    """One matrix's factor, applied to many right-hand sides at once by BLAS."""

    def __init__(self, factor: BatchCholesky) -> None:
        self.layout = factor.layout
        factor.solve(np.zeros((len(self.layout.slots), 1)))
        self._matrices = [(lanes_first(f.block), np.ascontiguousarray(f.reduced())) for f in factor.fronts]

    def solve(self, rhs: Floats) -> Floats:
        """Solve for every column of `rhs`, shape (unknowns, columns)."""
        columns = rhs.shape[1]
        x = np.zeros((self.layout.slot_count, columns))
        x[self.layout.slots] = rhs
        parts = [
            (step, *matrices, x[step.slots].reshape(step.pivots, -1, columns).transpose(1, 0, 2))
            for step, matrices in zip(self.layout.steps, self._matrices, strict=True)
        ]
        for step, inverse, reduced, own in parts:
            own[...] = inverse @ own
            passed_on = np.empty((*step.border.shape, columns))
            np.matmul(reduced.mT, own, out=passed_on.transpose(1, 0, 2))
            add_product(step.subtract_border, passed_on.reshape(-1, columns), x)
        for step, inverse, reduced, own in reversed(parts):
            np.matmul(inverse.mT, own - reduced @ x.take(step.border.T, axis=0), out=own)
        return x.take(self.layout.slots, axis=0)
