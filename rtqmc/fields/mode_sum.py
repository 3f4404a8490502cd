"""The sum Σ ξ(y_j) ψ_j over all of a coefficient's fields, at fixed points."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.fields.covariances.untruncated import FieldAtPoints, UntruncatedField
from rtqmc.fields.modes import ModeSet
from rtqmc.fields.pieces import FieldPiece
from rtqmc.linalg.sparse import Sparse, sparse_map
from rtqmc.mesh import Mesh

_BLOCK_NUMBERS = 2**19  # of a table, while it is filled
_CACHE_NUMBERS = 2**16  # of a batch of values, between the product and what is done with it


class ModeSum:
    """One row for each of the points x (dim, n, Q) of `cells`; or with `shares` (n, Q), for each cell's mean.

    `offset` is added to every sample. `columns` holds the parameters of the modes that are tabulated.
    """

    def __init__(
        self,
        pieces: Sequence[FieldPiece],
        mesh: Mesh,
        cells: Ints,
        x: Floats,
        offset: Any,
        shares: Floats | None = None,
    ) -> None:
        self._x, self._shares, self._offset = x, shares, offset
        self._per_cell = x.shape[2] if shares is None else 1
        self.rows = len(cells) * self._per_cell
        self._pieces = [(piece, np.flatnonzero(piece.holds(mesh, cells))) for piece in pieces]
        finite = [piece.parameters for piece in pieces if isinstance(piece.field, ModeSet)]
        self.columns = np.concatenate([np.zeros(0, dtype=int), *(np.r_[parameters] for parameters in finite)])

    def __getstate__(self) -> dict[str, Any]:
        """Workers fill their own tables: receiving them would need twice their memory."""
        return {name: value for name, value in vars(self).items() if name not in ("table", "_untruncated_fields")}

    @cached_property
    def table(self) -> Floats:
        """The modes, and in a last column the offset with their kriged means: shape (rows, columns + 1)."""
        table = np.zeros((self.rows, len(self.columns) + 1))
        table[:, -1] = self._offset
        for rows, parameters, values, mean in self.mode_blocks():
            first = int(np.searchsorted(self.columns, parameters.start))
            table[rows, first : first + values.shape[1]] = values
            table[rows, -1] += mean
        return table

    def mode_blocks(self) -> Iterator[tuple[Ints, slice, Floats, Any]]:
        """For some rows of one field at a time: those rows, its parameters, its modes there, and its mean."""
        for piece, members in self._pieces:
            if not isinstance(field := piece.field, ModeSet):
                continue
            step = max(1, _BLOCK_NUMBERS // (field.count * self._x.shape[2]))
            for start in range(0, len(members), step):
                block = members[start : start + step]
                x, means = self._x[:, block].reshape(len(self._x), -1), self._means(block)
                values, mean = field(x), np.zeros(x.shape[1]) if field.mean is None else field.mean(x)
                if means is not None:
                    values, mean = means @ values, means @ mean
                yield self._rows_of(block), piece.parameters, values, mean

    @cached_property
    def _untruncated_fields(self) -> list[tuple[Ints, slice, FieldAtPoints]]:
        return [
            (self._rows_of(members), piece.parameters, FieldAtPoints(field, self._x[:, members], self._means(members)))
            for piece, members in self._pieces
            if isinstance(field := piece.field, UntruncatedField) and len(members)
        ]

    def _rows_of(self, members: Ints) -> Ints:
        return (members[:, None] * self._per_cell + np.arange(self._per_cell)).ravel()

    def _means(self, members: Ints) -> Sparse | None:
        if self._shares is None:
            return None
        points = np.arange(self._shares[members].size).reshape(len(members), -1)
        return sparse_map(np.arange(len(members))[:, None], points, self._shares[members], (len(members), points.size))

    def blocks(self, amplitudes: Floats, sign: float, out: Floats) -> Iterator[tuple[slice, Floats]]:
        """Fill `out` (rows, B) with `sign` times the sum for ξ(y) (B, s). Give each block while it is cached."""
        factors = sign * np.vstack([amplitudes[:, self.columns].T, np.ones(len(amplitudes))])
        untruncated = self._untruncated_values(amplitudes)
        step = max(1, _CACHE_NUMBERS // len(amplitudes))
        for start in range(0, self.rows, step):
            rows = slice(start, start + step)
            block = np.matmul(self.table[rows], factors, out=out[rows])
            if untruncated is not None:
                (np.add if sign > 0 else np.subtract)(block, untruncated[rows], out=block)
            yield rows, block

    def _untruncated_values(self, y: Floats) -> Floats | None:
        if not self._untruncated_fields:
            return None
        parts = [(rows, field(y[:, parameters])) for rows, parameters, field in self._untruncated_fields]
        if len(parts[0][0]) == self.rows:
            return parts[0][1]
        values = np.zeros((self.rows, len(y)))
        for rows, part in parts:
            values[rows] = part
        return values
