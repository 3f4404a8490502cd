"""Solvers for the global systems `Σ_cells Eᵀ W E` of a batch of samples."""

from functools import cached_property
from threading import local
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg.cholesky import BatchCholesky, analyse
from rtqmc.linalg.layout import Layout
from rtqmc.linalg.sparse import sparse_map
from rtqmc.schemes.laws import Assembler, Law, Response


class DirectSolver:
    """Assembly straight into a batch of Cholesky factors.

    `dofs` (cells, n) numbers the unknowns, with -1 for fixed values. `coupling` (cells, rows, n) is E, and
    any rows beyond the law's size count with W = 1.
    """

    def __init__(self, dofs: Ints, coupling: Floats, law: Law) -> None:
        self.dofs, self.coupling, self.law = dofs, coupling, law
        self.unknowns = int(dofs.max()) + 1
        rows, columns = np.triu_indices(dofs.shape[1])
        self.analysis = analyse(sparse_map(dofs[:, rows], dofs[:, columns], 1.0, (self.unknowns,) * 2))
        self.batch = 1

    def __getstate__(self) -> dict[str, Any]:
        """Workers make their own maps, which are many times the size of the analysis."""
        return {name: value for name, value in vars(self).items() if name not in ("_spare", "maps")}

    @cached_property
    def _spare(self) -> local:
        """Each thread's storage from its last batch: fresh memory costs a page fault every few numbers."""
        return local()

    @cached_property
    def maps(self) -> tuple[Layout, Assembler, Ints, Floats]:
        """The layout for batches of `batch`, the assembler, and the constant entries with their rows."""
        layout, size = self.analysis.layout(self.batch), self.law.size
        rows, columns = np.broadcast_arrays(self.dofs[:, :, None], self.dofs[:, None, :])
        # Two of a cell's functions may be one unknown, whose diagonal entry then takes both halves.
        upper = ~np.tri(rows.shape[1], k=-1, dtype=bool)
        wanted = (rows >= 0) & (columns >= 0) & (upper | (rows == columns))
        targets = np.full(rows.shape, -1)
        targets[wanted] = layout.positions(rows[wanted], columns[wanted])

        rest = self.coupling[:, size:]
        constant = np.bincount(targets[wanted], (rest.transpose(0, 2, 1) @ rest)[wanted], layout.size)
        held = np.flatnonzero(constant)
        assembler = self.law.assembler(self.coupling[:, :size], targets, layout.size)
        return layout, assembler, held, constant[held, None]

    def release(self) -> None:
        """Give back this thread's storage."""
        vars(self._spare).clear()

    def factor(self, response: Response, samples: int, keep: bool = False) -> BatchCholesky:
        """The factors. Unless `keep`, they last only until this thread's next call."""
        layout, assemble, held, constant = self.maps
        spare = {} if keep else vars(self._spare)
        if len(spare.get("storage", ())) < layout.size * samples or not layout.size:
            spare.clear()
            spare["storage"] = np.empty(layout.size * samples)
        storage = spare["storage"][: layout.size * samples].reshape(layout.size, samples)
        storage.fill(0.0)
        storage[held] = constant
        assemble(response, storage)
        return BatchCholesky(layout, storage)
