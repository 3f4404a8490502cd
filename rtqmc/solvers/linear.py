"""Linear solvers for a batch of global systems."""

from collections.abc import Callable
from functools import cached_property, partial
from threading import local
from typing import Any, Protocol

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.discretization import Coefficients
from rtqmc.linalg.cholesky import BatchCholesky, SharedCholesky, SingleFactor
from rtqmc.linalg.iterative import RefinedCholesky, conjugate_gradients
from rtqmc.linalg.layout import Layout
from rtqmc.solvers.system import Assembler, GlobalSystem, Matrices

_LARGEST_KEPT_BYTES = 31 * 2**20

Solve = Callable[[Floats, float], Floats]
"""Takes right-hand sides (unknowns, B) and the relative accuracy that is wanted, if the solver iterates."""


class LinearSolver(Protocol):
    """A way to solve one `GlobalSystem`."""

    is_refined: bool  # whether it corrects its solutions itself, and may fail where double precision would not

    def factor(self, matrices: Matrices, keep: bool) -> Solve:
        """Ready the matrices of a batch. Unless `keep`, they last only until this thread's next call."""


class _Lazy:
    """Workers make their own index maps, which are many times the size of what they are made from."""

    system: GlobalSystem
    is_refined = False

    def release(self) -> None:
        """Give back any storage that this thread keeps from batch to batch."""

    @cached_property
    def _assembly(self) -> Assembler:
        return Assembler(self.system)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


class BatchedCholesky(_Lazy):
    """Factors all samples at once. The layout is tuned for `batch` of them, and serves any other number too."""

    def __init__(self, system: GlobalSystem, batch: int, is_single_precision: bool = False) -> None:
        """`is_single_precision` factors in single precision, and refines each solution in double."""
        self.system, self.batch, self.is_refined = system, batch, is_single_precision

    def factor(self, matrices: Matrices, keep: bool) -> Solve:
        """The numeric work waits for the first solve."""
        entries, storage = self._assembly(matrices), self._storage(matrices.samples, keep)
        if self.is_refined:
            return RefinedCholesky(self.system.network, self._layout, entries, storage).solve
        factors = BatchCholesky(self._layout, entries, storage)
        return lambda rhs, _: factors.solve(rhs)

    def _storage(self, samples: int, keep: bool) -> Floats:
        size, spare = self._layout.size, {} if keep else vars(self._spare)
        if "storage" not in spare or len(spare["storage"]) < size * samples:
            spare.clear()
            spare["storage"] = np.empty(size * samples, self._layout.dtype)
        return spare["storage"][: size * samples].reshape(size, samples)

    def release(self) -> None:
        """Give back this thread's storage."""
        vars(self._spare).clear()

    @cached_property
    def _spare(self) -> local:
        """Each thread's storage from its last batch: fresh memory would have to be mapped in again."""
        return local()

    @cached_property
    def _layout(self) -> Layout:
        # glibc raises its threshold for unmapping memory to the largest block that it has seen freed. After this
        # one it keeps a batch's arrays for the next batch, which saves a tenth of the time.
        np.empty(_LARGEST_KEPT_BYTES, dtype=np.uint8)
        return self.system.analysis.layout(self.batch, np.float32 if self.is_refined else np.float64)


class OneByOne(_Lazy):
    """SuperLU for a lone sample, which then need not wait for the symbolic factorization."""

    def __init__(self, system: GlobalSystem) -> None:
        self.system = system

    def factor(self, matrices: Matrices, keep: bool) -> Solve:
        """Factor the one matrix."""
        factors = SingleFactor(self.system.network.matrix(self._assembly(matrices)[:, 0]))
        return lambda rhs, _: factors.solve(rhs)


class ConjugateGradients(_Lazy):
    """Iterates on all samples at once, preconditioned with the one factor for the `reference` coefficients."""

    def __init__(self, system: GlobalSystem, reference: Coefficients) -> None:
        self.system, self.reference = system, reference

    def factor(self, matrices: Matrices, keep: bool) -> Solve:
        """Nothing is factored for the batch."""
        product = partial(self.system.network.product, self._assembly(matrices))
        return partial(conjugate_gradients, product, self._preconditioner.solve)

    @cached_property
    def _preconditioner(self) -> SharedCholesky:
        matrices = Matrices(self.system.local.at(self.reference.weight), self.reference.conductances, 1)
        layout = self.system.analysis.layout(1)
        return SharedCholesky(BatchCholesky(layout, self._assembly(matrices), np.empty((layout.size, 1))))
