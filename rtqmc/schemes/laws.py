"""How a cell's local unknowns z follow from the differences d of its trace values: `z = W (r − E d)`.

W and r depend on the sample, E does not. The cell adds `Eᵀ W E` to the global matrix. A law tabulates all
that it can once; its `at` gives a `Response` for a batch of weights (cells, Q, B).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg.dense import cellwise, invert
from rtqmc.linalg.sparse import add_product, scatter, sparse_map

_BLOCK_ROWS = 512
_BLOCK_NUMBERS = 2**16  # of cell matrices at a time, so that they are assembled from the cache


class Response(Protocol):
    """W for a batch of samples."""

    def apply(self, vectors: Floats) -> None:
        """Multiply `vectors` (cells, nz, B) by W in place."""


Assembler = Callable[[Response, Floats], None]


class Law(Protocol):
    """What is known of W before the sample is."""

    size: int  # nz
    numbers: int  # that a response holds for each cell and sample
    cost: float  # modelled nanoseconds for each cell and sample

    def at(self, weight: Floats) -> tuple[Response, Floats | None]:
        """W, and r (cells, nz, B or 1) unless it is zero."""

    def assembler(self, coupling: Floats, targets: Ints, size: int) -> Assembler:
        """A function that sums `couplingᵀ W coupling` (cells, n, n) into the rows `targets` of a cleared storage."""


@dataclass(frozen=True)
class Scalars:
    """W that multiplies each of k groups of a cell's unknowns by one number."""

    factors: Floats  # (cells, k, B)

    def apply(self, vectors: Floats) -> None:
        """Multiply in place. The groups interleave, as the points of a vector field's components do."""
        points = self.factors.shape[1]
        for start in range(0, vectors.shape[1], points):
            vectors[:, start : start + points] *= self.factors


class MeanLaw:
    """For z constant on the cell: W is the mean of the weight, or one over that.

    `tests` (cells, 1 or 1 + nz, Q) takes the mean, and the part of r that is linear in the weight.
    """

    def __init__(self, size: int, tests: Floats, inverts: bool, drive: Floats | None = None) -> None:
        self.size, self.tests, self.inverts, self.drive = size, tests, inverts, drive
        self.numbers, self.cost = tests.shape[1], 20.0 * size

    def at(self, weight: Floats) -> tuple[Response, Floats | None]:
        """W and r."""
        moments = cellwise(self.tests, weight)
        mean = 1 / moments[:, :1] if self.inverts else np.ascontiguousarray(moments[:, :1])
        return Scalars(mean), moments[:, 1:] if self.numbers > 1 else self.drive

    def assembler(self, coupling: Floats, targets: Ints, size: int) -> Assembler:
        """The global matrix is one sparse product with the cells' numbers."""
        cells = np.arange(len(coupling))[:, None, None]
        assembly = sparse_map(targets, cells, coupling.transpose(0, 2, 1) @ coupling, (size, len(cells)))
        step = max(_BLOCK_ROWS, size // 256)
        parts = [(slice(start, start + step), assembly[start : start + step]) for start in range(0, size, step)]

        def assemble(response: Scalars, storage: Floats) -> None:
            factors = np.ascontiguousarray(response.factors[:, 0])
            for rows, part in parts:  # each part is still in the cache from being cleared
                storage[rows].fill(0.0)
                add_product(part, factors, storage[rows])

        return assemble  # type: ignore[return-value]


class PointLaw:
    """For z given at the quadrature points, component by component: W is the weight there."""

    def __init__(self, dim: int, points: int, functions: int) -> None:
        self.dim, self.size, self.numbers = dim, dim * points, functions**2 // 2
        self.cost = 8.0 * self.size + (3 + 0.1 * points) * self.numbers

    def at(self, weight: Floats) -> tuple[Response, Floats | None]:
        """W, with r = 0."""
        return Scalars(weight), None

    def assembler(self, coupling: Floats, targets: Ints, size: int) -> Assembler:
        """Cell matrices are linear in the weight, and that map is tabulated."""
        rows, columns = np.triu_indices(coupling.shape[2])
        parts = coupling.reshape(len(coupling), self.dim, -1, coupling.shape[2])
        table = np.einsum("ckqp,ckqp->cpq", parts[..., rows], parts[..., columns], order="C")
        assembly = scatter(targets[:, rows, columns], size)

        def assemble(response: Scalars, storage: Floats) -> None:
            storage.fill(0.0)
            add_product(assembly, cellwise(table, response.factors).reshape(-1, storage.shape[1]), storage)

        return assemble  # type: ignore[return-value]


@dataclass(frozen=True)
class Inverses:
    """W as dense matrices (nz, nz, cells, B), for one block of cells after another."""

    blocks: list[tuple[slice, Floats]]

    def apply(self, vectors: Floats) -> None:
        """Multiply in place."""
        for cells, inverse in self.blocks:
            part = vectors[cells].transpose(1, 0, 2)
            part[...] = np.einsum("ijcb,jcb->icb", inverse, np.ascontiguousarray(part))


class MatrixLaw:
    """The general case: W inverts the weighted mass matrix of `functions` (cells, dim, Q, nz), plus `fixed`.

    r is `drive_tests @ weight` if that is given, or else the constant `drive`.
    """

    def __init__(
        self,
        functions: Floats,
        weights: Floats,
        fixed: Floats | None,
        drive_tests: Floats | None = None,
        drive: Floats | None = None,
    ) -> None:
        self.size = size = functions.shape[3]
        self.numbers, self.cost = size * (size + 1), 0.5 * size**3 + 8.0 * size**2
        self.drive_tests, self.drive = drive_tests, drive
        rows, columns = np.triu_indices(size)
        self.row_starts = np.searchsorted(rows, np.arange(size + 1))
        self.table = np.zeros((len(functions), len(rows), weights.shape[1]))
        for component in functions.transpose(1, 0, 3, 2):
            self.table += component[:, rows] * component[:, columns] * weights[:, None]
        self.fixed = None if fixed is None else np.ascontiguousarray(fixed[:, rows, columns].T[:, :, None])

    def at(self, weight: Floats) -> tuple[Response, Floats | None]:
        """W and r."""
        size, samples, blocks = self.size, weight.shape[2], []
        step = max(_BLOCK_NUMBERS // size**2 // samples, 256 // samples, 1)
        for start in range(0, len(weight), step):
            cells = slice(start, start + step)
            packed = cellwise(self.table[cells], weight[cells]).transpose(1, 0, 2)
            upper = np.zeros((size, size, *packed.shape[1:]))
            for row, (first, last) in enumerate(zip(self.row_starts, self.row_starts[1:], strict=False)):
                if self.fixed is None:
                    upper[row, row:] = packed[first:last]
                else:
                    np.add(packed[first:last], self.fixed[first:last, cells], out=upper[row, row:])
            blocks.append((cells, invert(upper.reshape(size, size, -1)).reshape(upper.shape)))
        return Inverses(blocks), self.drive if self.drive_tests is None else cellwise(self.drive_tests, weight)

    def assembler(self, coupling: Floats, targets: Ints, size: int) -> Assembler:
        """Two products with the coupling, one block of cells at a time."""
        transposed = np.ascontiguousarray(coupling.transpose(0, 2, 1))
        assemblies: dict[tuple[int, int], object] = {}

        def assemble(response: Inverses, storage: Floats) -> None:
            storage.fill(0.0)
            for cells, inverse in response.blocks:
                if (key := (cells.start, cells.stop)) not in assemblies:
                    assemblies[key] = scatter(targets[cells], size)
                half = transposed[cells, None] @ inverse.transpose(2, 0, 1, 3)
                matrices = transposed[cells] @ half.reshape(*half.shape[:2], -1)
                add_product(assemblies[key], matrices.reshape(-1, storage.shape[1]), storage)

        return assemble  # type: ignore[return-value]
