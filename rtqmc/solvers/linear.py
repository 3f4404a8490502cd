"""Linear solvers for a batch of global systems."""

from collections.abc import Callable
from functools import cached_property, partial
from threading import local
from typing import Any, Protocol

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.discretization import Coefficients
from rtqmc.linalg.cholesky import BatchCholesky, SharedCholesky
from rtqmc.linalg.conjugate_gradients import conjugate_gradients
from rtqmc.linalg.single import SingleFactor, SingleLayout
from rtqmc.solvers.system import Assembly, GlobalSystem, Matrices

_LARGEST_KEPT_BYTES = 31 * 2**20

Solve = Callable[[Floats, float], Floats]
"""Takes right-hand sides (unknowns, B) and the relative accuracy that is wanted, which a direct solver ignores."""


class LinearSolver(Protocol):
    """A way to solve one `GlobalSystem`."""

    def factor(self, matrices: Matrices, keep: bool) -> Solve:
        """Ready the matrices of a batch. Unless `keep`, they last only until this thread's next call."""


class _Lazy:
    """Workers make their own index maps, which are many times the size of what they are made from."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


class BatchedCholesky(_Lazy):
    """Factors all samples at once. The layout is tuned for `batch` of them, and serves any other number too."""

    def __init__(self, system: GlobalSystem, batch: int) -> None:
        self.system, self.batch = system, batch

    def factor(self, matrices: Matrices, keep: bool) -> Solve:
        """Assemble straight into the storage of the factors."""
        factors = self.factors(matrices, keep)
        return lambda rhs, _: factors.solve(rhs)

    def factors(self, matrices: Matrices, keep: bool) -> BatchCholesky:
        """The factors themselves."""
        layout, spare = self._assembly.layout, {} if keep else vars(self._spare)
        samples = matrices.samples
        if "storage" not in spare or len(spare["storage"]) < layout.size * samples:
            spare.clear()
            spare["storage"] = np.empty(layout.size * samples)
        storage = spare["storage"][: layout.size * samples].reshape(layout.size, samples)
        return BatchCholesky(layout, self._assembly(matrices, storage))

    def release(self) -> None:
        """Give back this thread's storage."""
        vars(self._spare).clear()

    @cached_property
    def _spare(self) -> local:
        """Each thread's storage from its last batch: fresh memory would have to be mapped in again."""
        return local()

    @cached_property
    def _assembly(self) -> Assembly:
        # glibc raises its threshold for unmapping memory to the largest block that it has seen freed. After this
        # one it keeps a batch's arrays for the next batch, which saves a tenth of the time.
        np.empty(_LARGEST_KEPT_BYTES, dtype=np.uint8)
        return Assembly(self.system, self.system.analysis.layout(self.batch))


class OneByOne(_Lazy):
    """SuperLU for a lone sample, which then need not wait for the symbolic factorization."""

    def __init__(self, system: GlobalSystem) -> None:
        self.system = system

    def factor(self, matrices: Matrices, keep: bool) -> Solve:
        """Factor the one matrix."""
        layout = self._assembly.layout
        factors = SingleFactor(layout, self._assembly(matrices, np.empty((layout.size, 1))))
        return lambda rhs, _: factors.solve(rhs)

    def release(self) -> None:
        """It keeps no storage."""

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(self.system, SingleLayout(self.system.pattern()))


class ConjugateGradients(_Lazy):
    """Iterates on all samples at once, preconditioned with the one factor for the `reference` coefficients.

    `product(matrices, x)` applies the matrices of a batch without assembling them.
    """

    def __init__(
        self, system: GlobalSystem, product: Callable[[Matrices, Floats], Floats], reference: Coefficients
    ) -> None:
        self.system, self.product, self.reference = system, product, reference

    def factor(self, matrices: Matrices, keep: bool) -> Solve:
        """Nothing is factored for the batch."""
        return partial(conjugate_gradients, partial(self.product, matrices), self._preconditioner.solve)

    @cached_property
    def _preconditioner(self) -> SharedCholesky:
        matrices = Matrices(self.system.local.at(self.reference.weight), self.reference.conductances, 1)
        return SharedCholesky(BatchedCholesky(self.system, 1).factors(matrices, keep=True))
