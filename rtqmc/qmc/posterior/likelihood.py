"""What the samplers know of a model and its data.

The prior is that of a long vector v of independent standard normal numbers. The residuals r, each over its error,
depend on v only through a shorter vector z = L v, such as a field's values on the cells. The posterior's density is
`exp(−(|v|² + |r|²) / 2)`. The data move v only within the range of Lᵀ, so most work is done on z and on the *dual*
vectors w with v = Lᵀ w. The product of Lᵀ w with any v is then that of w with z.

Arrays of z, w and r have the samples along their last axis, and arrays of v along their first, as y does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import SampleError
from rtqmc.qmc.moments import FACTORIZATIONS, UNSOLVED

_ENTRIES_A_NUMBER = 64  # of a matrix, whose product costs a third of two transforms of so many numbers
_STEP = 1e-4  # of a difference, in standard deviations


class Evaluation(NamedTuple):
    """The `residuals` (m, B), and the map from weights on them (m, B or 1) to the `gradient` by z."""

    residuals: Floats
    gradient: Callable[[Floats], Floats]


class Likelihood(ABC):
    """`count` residuals of a z of this `size`. Its `factorizations` are those that this process has made for it.

    If the model's iteration can fail, it also counts the samples that were `unsolved`.

    A gradient is nearly free if it reuses the evaluation's factor. Otherwise its `gradient_cost`, in evaluations,
    decides between gradients and differences. `noise` is the least change of a residual that is worth seeking.
    """

    count: int
    size: int
    full_dimension: int  # of v
    batch: int
    memory: float  # in bytes, at the peak
    seconds: float  # for one evaluation, by a model that involves no clock
    factorizations = 0
    gradient_cost = noise = 0.0
    unsolved: int | None = None
    matrix: Floats | None = None  # L Lᵀ, if it is tabulated

    @abstractmethod
    def expand(self, points: Floats) -> Floats:
        """The v of a rule's standard normal points."""

    @abstractmethod
    def reduce(self, v: Floats) -> Floats:
        """L v."""

    @abstractmethod
    def lift(self, w: Floats) -> Floats:
        """Lᵀ w."""

    @abstractmethod
    def parameters(self, v: Floats) -> Floats:
        """The model's own long y."""

    @abstractmethod
    def evaluate(self, z: Floats) -> Evaluation:
        """It raises a `SampleError` if the model has no value for one of the samples."""

    def covariance(self, w: Floats) -> Floats:
        """L Lᵀ w."""
        if self.matrix is not None:
            return self.matrix @ w
        parts = [self.reduce(self.lift(w[:, i : i + self.batch])) for i in range(0, w.shape[1], self.batch)]
        return np.hstack([w[:, :0], *parts])

    def jacobian(self, z: Floats, found: Evaluation, combinations: Floats) -> Floats:
        """The gradients (size, n) of some `combinations` (m, n) of the residuals that were `found` for one sample."""
        size, count = self.size, combinations.shape[1]
        if not self.gradient_cost:
            return np.hstack([found.gradient(each[:, None]) for each in combinations.T])
        if 2 * size <= (1 + self.gradient_cost) * count:
            moves = _STEP * np.hstack([np.eye(size), -np.eye(size)])
            moved = np.hstack([self(z + each).residuals for each in self.batches(moves)]).T @ combinations
            return (moved[:size] - moved[size:]) / (2 * _STEP)
        # Copies of the sample share the work of a batch.
        return np.hstack([self(z.repeat(each.shape[1], 1)).gradient(each) for each in self.batches(combinations)])

    def derivatives(
        self, z: Floats, found: Evaluation, combinations: Floats, directions: Floats, sizes: Floats
    ) -> Floats:
        """Those (B, k, k) of k combinations along k `directions` (size, k), on which the samples vary by `sizes`."""
        if self.gradient_cost > 1:
            moved = (self(z + _STEP * size * way[:, None]) for way, size in zip(directions.T, sizes, strict=True))
            changes = np.array([combinations.T @ (each.residuals - found.residuals) for each in moved])
            return changes.reshape(len(sizes), len(sizes), z.shape[1]).T / (_STEP * sizes)
        slopes = np.empty((z.shape[1], len(sizes), len(sizes)))
        for row, weights in enumerate(combinations.T):
            slopes[:, row] = found.gradient(weights[:, None]).T @ directions
        return slopes

    def batches(self, columns: Floats) -> list[Floats]:
        """These columns, so many at a time as can be evaluated together."""
        return np.split(columns, range(self.batch, columns.shape[1], self.batch), axis=1)

    def counting_anew(self) -> "Likelihood":
        """A copy with counts of its own, since threads may share this object."""
        other = copy(self)
        other.factorizations, other.unsolved = 0, None if self.unsolved is None else 0
        return other

    def counts(self, samples: int) -> dict[str, float]:
        """Those for each of so many samples, which each take one more factorization, by their keys in the sums."""
        found = {FACTORIZATIONS: 1 + self.factorizations / samples}
        return found | ({} if self.unsolved is None else {UNSOLVED: self.unsolved / samples})

    def tabulated(self) -> "Likelihood":
        """A copy whose `covariance` is a matrix, if that is small and much quicker than the transforms."""
        other, most = copy(self), min(_ENTRIES_A_NUMBER * self.full_dimension, self.memory / 32)
        if self.size < self.full_dimension and self.size**2 <= most:
            other.matrix, other.memory = self.covariance(np.eye(self.size)), self.memory + 8 * self.size**2
        return other

    def __call__(self, z: Floats) -> Evaluation:
        """Evaluate, with NaN for the samples that have no value. A trial step may go where no real sample does."""
        kept, found = np.flatnonzero(np.isfinite(z).all(axis=0)), None
        while found is None and len(kept):
            try:
                with np.errstate(all="ignore"):
                    found = self.evaluate(z.take(kept, axis=1))
            except SampleError as error:
                kept = np.delete(kept, error.index)

        def on_all(rows: int, values: Floats | float) -> Floats:
            whole = np.full((rows, z.shape[1]), np.nan)
            whole[:, kept] = values
            return whole

        def gradient(weights: Floats) -> Floats:
            if found is None:
                return on_all(len(z), np.nan)
            try:
                with np.errstate(all="ignore"):
                    slopes = found.gradient(weights if weights.shape[1] == 1 else weights.take(kept, axis=1))
            except SampleError as error:
                return self(np.where(np.arange(z.shape[1]) == kept[error.index], np.nan, z)).gradient(weights)
            return slopes if len(kept) == z.shape[1] else on_all(len(z), slopes)

        return Evaluation(on_all(self.count, np.nan if found is None else found.residuals), gradient)
