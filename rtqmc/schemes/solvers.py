"""Direct solvers for the global systems `Σ_cells Eᵀ W E` of a batch of samples."""

from functools import cached_property
from threading import local
from typing import Any

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg.cholesky import Analysis, BatchCholesky, analyse
from rtqmc.linalg.ordering import dissection_stages
from rtqmc.linalg.single import SingleFactor, SingleLayout
from rtqmc.linalg.sparse import Sparse, add_product, sparse_map
from rtqmc.schemes.laws import Law, Response

_LARGEST_KEPT_BYTES = 31 * 2**20
_FEWEST_CELLS_TO_DISSECT = {1: 64, 2: 8000, 3: 1000}  # below these, minimum degree is as good


class Assembly:
    """The map from a batch's W into the storage of `layout`."""

    def __init__(self, solver: "DirectSolver", layout: Any) -> None:
        self.layout, size = layout, solver.law.size
        rows, columns = np.broadcast_arrays(solver.dofs[:, :, None], solver.dofs[:, None, :])
        # Two of a cell's functions may be one unknown, whose diagonal entry then takes both halves.
        upper = ~np.tri(rows.shape[1], k=-1, dtype=bool)
        wanted = (rows >= 0) & (columns >= 0) & (upper | (rows == columns))
        targets = np.full(rows.shape, -1)
        targets[wanted] = layout.positions(rows[wanted], columns[wanted])

        rest = solver.coupling[:, size:]
        constant = np.bincount(targets[wanted], (rest.mT @ rest)[wanted], layout.size)
        self._constant = sparse.csc_array(constant[:, None].astype(float))
        self._assemble = solver.law.assembler(solver.coupling[:, :size], targets, layout.size)

    def __call__(self, response: Response, storage: Floats) -> Floats:
        """Fill `storage`, shape (layout.size, B)."""
        self._assemble(response, storage)
        add_product(self._constant, np.ones((1, storage.shape[1])), storage)
        return storage


class DirectSolver:
    """Assembly straight into a batch of Cholesky factors.

    `dofs` (cells, n) numbers the unknowns, with -1 for fixed values. `coupling` (cells, rows, n) is E, and any
    rows beyond the law's size count with W = 1. `centres` (dim, cells) guide the ordering.
    """

    def __init__(self, dofs: Ints, coupling: Floats, law: Law, centres: Floats) -> None:
        self.dofs, self.coupling, self.law, self.centres = dofs, coupling, law, centres
        self.unknowns = int(dofs.max()) + 1
        self.batch = 1  # that the layout is tuned for; set before the first batch
        self.batches_singles = True

    def __getstate__(self) -> dict[str, Any]:
        """Workers make their own maps, which are many times the size of the analysis."""
        return {name: value for name, value in vars(self).items() if name not in ("_spare", "_batched", "_single")}

    @cached_property
    def analysis(self) -> Analysis:
        """The symbolic factorization."""
        is_large = len(self.dofs) >= _FEWEST_CELLS_TO_DISSECT[len(self.centres)] and self.unknowns
        return analyse(self._pattern(), dissection_stages(self.dofs, self.centres) if is_large else None)

    def factor(self, response: Response, samples: int, keep: bool = False) -> BatchCholesky | SingleFactor:
        """The factors. Unless `keep`, they last only until this thread's next call."""
        if samples == 1 and self.unknowns and not self.batches_singles:
            return SingleFactor(self._single.layout, self._single(response, np.empty((self._single.layout.size, 1))))
        return self.factor_batch(response, samples, keep)

    def factor_batch(self, response: Response, samples: int, keep: bool) -> BatchCholesky:
        """As `factor`, by the batched Cholesky even for one sample."""
        layout, spare = self._batched.layout, {} if keep else vars(self._spare)
        if "storage" not in spare or len(spare["storage"]) < layout.size * samples:
            spare.clear()
            spare["storage"] = np.empty(layout.size * samples)
        storage = spare["storage"][: layout.size * samples].reshape(layout.size, samples)
        return BatchCholesky(layout, self._batched(response, storage))

    def release(self) -> None:
        """Give back this thread's storage."""
        vars(self._spare).clear()

    @cached_property
    def _spare(self) -> local:
        """Each thread's storage from its last batch: fresh memory would have to be mapped in again."""
        return local()

    @cached_property
    def _batched(self) -> Assembly:
        # Freeing one large block teaches glibc to keep a batch's arrays, not unmap them: a tenth of the time.
        np.empty(_LARGEST_KEPT_BYTES, dtype=np.uint8)
        return Assembly(self, self.analysis.layout(self.batch))

    @cached_property
    def _single(self) -> Assembly:
        return Assembly(self, SingleLayout(self._pattern()))

    def _pattern(self) -> Sparse:
        rows, columns = np.triu_indices(self.dofs.shape[1])
        return sparse_map(self.dofs[:, rows], self.dofs[:, columns], 1.0, (self.unknowns,) * 2)
