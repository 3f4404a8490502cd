"""The caller's function, evaluated in large batches and checked."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError

_VALUES_PER_CALL = 2**24
_FEWEST_PER_CALL = 256


class CentredFunction:
    """Gives f(y) − f(0), so that differences of rules do not cancel a large constant.

    The first call also evaluates `centre` = f(0).
    """

    def __init__(self, f: Callable[[Floats], Floats], dimension: int, sizes: Callable[[Floats], Floats]) -> None:
        self._f, self._sizes, self.dimension = f, sizes, dimension
        self.centre: Floats = np.empty(0)
        self.evaluations = 0

    def sizes(self, values: Floats) -> Floats:
        """The norm (k,) of each output in `values` (m,)."""
        sizes = np.array(self._sizes(values.copy()), dtype=float)
        if sizes.ndim != 1 or sizes.size == 0 or not ((sizes >= 0) & (sizes < np.inf)).all():
            raise InputError(f"sizes returned {sizes}. Return a flat array with a finite norm for each output.")
        return sizes

    def changes(self, groups: Iterable[tuple[list[int], Floats]]) -> Iterator[Floats]:
        """f − f(0), of shape (n, m), on each group: coordinates (d,) and their values (n, d), the rest 0."""
        waiting: list[tuple[list[int], Floats]] = []
        count = 0
        for group in groups:
            waiting.append(group)
            count += len(group[1])
            if count >= self._batch():
                yield from self._evaluate(waiting)
                waiting, count = [], 0
        if waiting:
            yield from self._evaluate(waiting)

    def _batch(self) -> int:
        if not self.evaluations:  # the number of values is not known yet
            return 4 * _FEWEST_PER_CALL
        return max(_VALUES_PER_CALL // max(self.dimension, len(self.centre)), _FEWEST_PER_CALL)

    def _evaluate(self, groups: list[tuple[list[int], Floats]]) -> list[Floats]:
        is_first = self.evaluations == 0
        bounds = np.cumsum([int(is_first), *(len(nodes) for _, nodes in groups)])
        y = np.zeros((bounds[-1], self.dimension))
        for start, (coordinates, nodes) in zip(bounds, groups, strict=False):
            y[start : start + len(nodes), coordinates] = nodes
        values = np.asarray(self._f(y))
        width = values.shape[-1] if is_first and values.ndim == 2 else len(self.centre)
        if values.shape != (len(y), width) or width == 0 or values.dtype.kind not in "biuf":
            raise InputError(
                f"the integrand returned {values.dtype} values of shape {values.shape} for {len(y)} points. "
                "Return real numbers, in a row of the same length for each point."
            )
        if not (finite := np.isfinite(values).all(axis=1)).all():
            point = y[finite.argmin()]
            moved = np.flatnonzero(point)
            place = ", ".join(f"y_{j + 1} = {point[j]:.6g}" for j in moved[:8]) or "y = 0"
            raise InputError(
                f"the integrand is not finite at {place}{', …' if len(moved) > 8 else ''}. "
                "Make it finite for all parameters."
            )
        if is_first:
            self.centre = values[0].astype(float)
        self.evaluations += len(y)
        return [*np.split(values - self.centre, bounds[:-1])[1:]]
