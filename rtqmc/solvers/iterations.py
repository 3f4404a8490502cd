"""Two ways to solve the nonlinear `Equations`: a fast one for a whole batch, and a sturdy one for a hard sample.

No decision for a sample depends on the others in its batch.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.errors import SampleError
from rtqmc.linalg.dense import dots, largest
from rtqmc.solvers.equations import Correction, Equations, Iterate
from rtqmc.solvers.linear import LinearSolver

_DEPTH = 3  # of Anderson's mixing
_CONTRACTION = 0.6  # a correction over the last one, beyond which a new factor is needed
_ROUNDING = 1e-9  # corrections that have stopped shrinking may be this large, over the equations' scale

MOST_NEWTON_STEPS = 600
_MOST_AT_ONE_SMOOTHING, _LEAST_DAMPING, _MOST_FORCED = 30, 0.005, 2
_WIDENING, _MOST_NARROWING, _LEAST_NARROWING = 30.0, 10.0, 1.05  # of the smoothing
_ON_THE_WAY = 1e-4  # the tolerance while the smoothing is still too wide

Linearize = Callable[[Equations, Iterate], Correction]
"""Factors the Jacobian."""


class Outcome(NamedTuple):
    """Where each sample stands, and the `steps` that it took. The `first` of those had this size."""

    x: Floats
    is_converged: Bools
    steps: Ints
    first: Floats


def anderson(equations: Equations, linear: LinearSolver, x: Floats, tolerance: float) -> Outcome:
    """Picard's iteration with one factor and Anderson's mixing. A sample stops when its corrections stop shrinking."""
    at, free = equations.anchored_at(x), equations.system.free
    solve, x, mixing = equations.picard(linear, at.frozen), at.x.copy(), _Mixing()
    is_active, steps = np.ones(equations.samples, dtype=bool), np.zeros(equations.samples, dtype=int)
    is_converged, sizes = ~is_active, [np.full(equations.samples, np.inf)]
    while True:
        correction = solve(at.imbalance)
        sizes.append(largest(correction))
        steps += is_active
        is_shrinking = sizes[-1] < _CONTRACTION * sizes[-2]
        is_converged |= is_active & (sizes[-1] <= np.where(is_shrinking, tolerance, _ROUNDING) * equations.scale(x))
        is_moving = is_active & is_shrinking
        x[free] += mixing.step(np.where(is_moving, correction, 0.0), is_moving)
        if not (is_active := is_moving & ~is_converged).any():
            return Outcome(x, is_converged, steps, sizes[1])
        at = equations.at(x)


class _Mixing:
    """Anderson's method: of the last few iterates, go on from the mix whose correction would be least."""

    def __init__(self) -> None:
        self._last: tuple[Floats, Floats] | None = None  # the correction, and the step that was taken for it
        self._changes: list[tuple[Floats, Floats]] = []  # of the correction, and of the corrected iterate

    def step(self, correction: Floats, is_moving: Bools) -> Floats:
        step = correction
        if self._last is not None:
            change = correction - self._last[0]
            self._changes = [*self._changes[1 - _DEPTH :], (change, change + self._last[1])]
            gram = np.array([[dots(a, b) for a, _ in self._changes] for b, _ in self._changes]).T
            gram += np.eye(len(self._changes)) * (1e-10 * gram + np.finfo(float).tiny)
            wanted = np.array([dots(change, correction) for change, _ in self._changes]).T
            weights = np.linalg.solve(gram, wanted[:, :, None])[:, :, 0].T * is_moving
            step = correction - sum(weight * moved for weight, (_, moved) in zip(weights, self._changes, strict=True))
        self._last = correction, step
        return step


def continuation(equations: Equations, linearize: Linearize, x: Floats, tolerance: float) -> tuple[Floats | None, int]:
    """The solution of one sample if it is found, and the steps taken.

    Where Newton's method fails, the laws are smoothed until it succeeds, and then sharpened again in stages.
    """
    smoothing, reached, narrowing, total = 1.0, None, _MOST_NARROWING, 0
    while total < MOST_NEWTON_STEPS - _MOST_AT_ONE_SMOOTHING and narrowing > _LEAST_NARROWING and smoothing < 1e12:
        found, steps = _newton(
            equations.smoothed(smoothing), linearize, x, tolerance if smoothing == 1 else _ON_THE_WAY
        )
        total += steps
        if smoothing == 1 and found is not None:
            return found, total
        if found is not None:
            x, reached, narrowing = found, smoothing, min(narrowing**1.5, _MOST_NARROWING)
        elif reached is not None:
            narrowing = (reached / smoothing) ** 0.5
        smoothing = smoothing * _WIDENING if reached is None else max(1.0, reached / narrowing)
    return None, total


def _newton(equations: Equations, linearize: Linearize, x: Floats, tolerance: float) -> tuple[Floats | None, int]:
    """A step is halved until the next one, with the same Jacobian, would be shorter (Deuflhard's monotonicity test)."""
    free, damping, steps, forced = equations.system.free, 1.0, 0, 0
    with suppress(np.linalg.LinAlgError, SampleError):
        for steps in range(1, _MOST_AT_ONE_SMOOTHING + 1):
            at = equations.anchored_at(x)
            solve, step = linearize(equations, at), np.zeros_like(x)
            step[free] = solve(at.imbalance)
            damping, scale = min(1.0, 4 * max(damping, _LEAST_DAMPING)), equations.scale(at.x)[0]
            while damping > _LEAST_DAMPING**4:
                following = solve(equations.at(at.x + damping * step).imbalance)
                if np.linalg.norm(following) <= (1 - damping / 4) * np.linalg.norm(step):
                    break
                if np.abs(step).max() <= max(tolerance, _ROUNDING) * scale:
                    return at.x, steps
                damping /= 2
            if damping < _LEAST_DAMPING:  # x may be at a kink, which the next Jacobian must see from just beyond
                damping, forced = 2 * damping, forced + 1
            if forced > _MOST_FORCED:
                break
            x = at.x + damping * step
            if damping == 1 and np.abs(following).max() <= tolerance * scale:
                x[free] += following
                return x, steps
    return None, steps
