"""Derivatives of a coefficient by its parameters."""

from collections.abc import Callable, Mapping

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.fields.coefficient import Series
from rtqmc.fields.table import CoefficientTable
from rtqmc.fields.tensors import RandomTensor

_STEP = 2.0**-15  # of a standard normal parameter. Truncation and rounding then both cost about 1e-10


def differences(
    function: Callable[[Floats], Mapping[str, Floats]], y: Floats, count: int, distribution: str
) -> dict[str, Floats]:
    """The derivatives (count, ..., B) by the first parameters of y (B, s), of those named values that change.

    This is for users' expressions and functions, which have no derivatives of their own. It involves no solve.
    """
    slopes: dict[str, Floats] = {}
    for column in range(count):
        ahead, behind, step, edge = y.copy(), y.copy(), np.full(len(y), _STEP), np.inf
        if distribution == "uniform":  # a normal input is steep near the ends
            step, edge = step * np.maximum(0.5 - np.abs(y[:, column]), _STEP), 0.5
        ahead[:, column], behind[:, column] = (np.clip(y[:, column] + way, -edge, edge) for way in (step, -step))
        higher, lower = function(ahead), function(behind)
        for name, values in higher.items():
            if (change := values - lower[name]).any():
                slope = change / (ahead - behind)[:, column]
                slopes.setdefault(name, np.zeros((count, *slope.shape)))[column] = slope
    return slopes


class TableSlopes:
    """The derivatives of the logarithm of a table's values, for y (B, s) and perhaps given `untruncated` values."""

    def __init__(self, table: CoefficientTable, y: Floats, untruncated: Floats | None) -> None:
        series, self._first = table.coefficient, table.inputs.count
        count = self._first * table.uses_inputs if isinstance(series, Series) else y.shape[1]
        if untruncated is None:
            untruncated = table.untruncated(y)
        y = y[:, : self._first + series.dimension]
        self._has_untruncated, self._onto_modes = untruncated is not None, None
        if isinstance(series, Series):
            self._mode_sum, self._onto_modes = table.onto_modes(y, untruncated)
            self._amplitudes = series.slopes(y[:, self._first + self._mode_sum.columns]).T
        found = differences(lambda at: {"": np.log(table(at, untruncated)[0])}, y, count, series.distribution)
        self._by_differences = found.get("")

    def add_to(self, by_y: Floats, weights: Floats) -> Floats | None:
        """Add the derivatives of a sum with `weights` (n, Q, B), and return those by the untruncated values."""
        if self._by_differences is not None:
            by_y[: len(self._by_differences)] += np.einsum("jcqb,cqb->jb", self._by_differences, weights)
        if self._onto_modes is None:
            return None
        on_sum = self._onto_modes(weights)
        if len(columns := self._mode_sum.columns):
            by_y[self._first + columns] += self._amplitudes * (self._mode_sum.table[:, :-1].T @ on_sum)
        return on_sum if self._has_untruncated else None


class TensorSlopes:
    """The derivatives of a random tensor's matrices, for y (B, s) of this distribution."""

    def __init__(self, tensor: RandomTensor, y: Floats, distribution: str) -> None:
        found = differences(lambda at: {"": tensor.at(at).matrices}, y[:, : tensor.count], tensor.count, distribution)
        self._slopes = found.get("")

    def add_to(self, by_y: Floats, weights: Floats) -> None:
        """Add the derivatives of a sum with `weights` (dim, dim, n, Q, B)."""
        if self._slopes is not None:
            shared = tuple(axis for axis in (2, 3) if self._slopes.shape[axis + 1] == 1)
            by_y[: len(self._slopes)] += np.einsum("sijcqb,ijcqb->sb", self._slopes, weights.sum(shared, keepdims=True))
