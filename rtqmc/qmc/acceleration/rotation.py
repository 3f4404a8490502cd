"""Turns the parameters so that one output depends mostly on the first few."""

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.qmc.acceleration.probes import ROUNDING, Probes
from rtqmc.qmc.acceleration.taylor import STEP, Taylor
from rtqmc.qmc.acceleration.transform import Transform
from rtqmc.qmc.acceleration.widening import REACH, has_tails

_LEAST_MIXED = 0.002  # of the squared Hessian off its diagonal: a lattice integrates a plain sum best as it stands
_AXES_TO_CHECK = 3
_MOST_EIGENVECTORS = 24
_MOST_OFFSET = 1.0


def rotated(probes: Probes, budget: int) -> Transform | None:
    """The gradient comes first, and then the Hessian's eigenvectors. None, if that is unlikely to help.

    Unlike outputs cannot share a rotation, so there must be just one number to aim at.
    """
    columns, places = probes.columns, probes.transform.places
    if not columns.is_one_number or len(places) < 2:
        return None
    column, taylor = int(columns.starts[columns.is_watched][0]), Taylor(probes)
    taylor.add([[j, j] for j in range(min(len(places), budget // 4))])
    slope = float(np.linalg.norm(taylor.slopes[:, column]))
    if slope <= ROUNDING * abs(probes.centre[column]):
        return None
    gradient = taylor.slopes[:, column] / slope
    if not _is_smooth(probes, column, gradient, slope) or _levels_off(probes, column, taylor.curvatures[:, column]):
        return None
    offset = _growth_rate(probes, column, gradient)
    taylor.grow(budget)
    hessian = taylor.hessian(column) / slope
    if np.sum(np.diag(hessian) ** 2) >= (1 - _LEAST_MIXED) * np.sum(hessian**2):
        return None
    order = np.argsort(places)  # the leading directions get the rule's first coordinates, which are its best
    return Transform(places[order], np.ones(len(places)), _frame(gradient, hessian, len(places))[order], offset)


def _is_smooth(probes: Probes, column: int, gradient: Floats, slope: float) -> bool:
    """Whether the slope holds over a shorter step. Across a jump or a kink at the centre it does not."""
    odd, _ = probes.parts(probes.points(STEP / 4 * gradient[None]))
    return bool(abs(odd[0, column] / (STEP / 4 * slope) - 1) < 0.1)


def _levels_off(probes: Probes, column: int, curvatures: Floats) -> bool:
    """Whether the most curved axes have no tails. The plain rule then converges faster than a rotated one."""
    axes = np.eye(len(curvatures))[np.argsort(-np.abs(curvatures), kind="stable")[:_AXES_TO_CHECK]]
    near, far = (
        np.linalg.norm(probes.parts(probes.points(reach * axes))[1][:, column]) for reach in (REACH, 2 * REACH)
    )
    return not has_tails(near, far)


def _growth_rate(probes: Probes, column: int, gradient: Floats) -> float:
    """c, if the output goes like `a + b exp(c t)` along the gradient, and else 0.

    The weights of an offset of c cancel that factor. So does a constant factor in the conductivity, which scales a
    discharge, drop out of the error.
    """
    reaches = np.array([REACH, 2 * REACH])
    odd, even = (part[:, column] for part in probes.parts(probes.points(reaches[:, None] * gradient)))
    if not (odd > np.abs(even)).all():
        return 0.0
    near, far = np.log((odd + even) / (odd - even)) / reaches
    return float(np.clip(near, -_MOST_OFFSET, _MOST_OFFSET)) if abs(far - near) < abs(near) / 3 else 0.0


def _frame(gradient: Floats, hessian: Floats, size: int) -> Floats:
    """An orthogonal matrix with the leading directions as its first columns. The others stay near their axes."""
    across = np.eye(len(gradient)) - np.outer(gradient, gradient)
    curvatures, vectors = np.linalg.eigh(across @ hessian @ across)
    leading = np.argsort(-np.abs(curvatures))[: min(_MOST_EIGENVECTORS, len(gradient) - 1)]
    directions = np.pad(np.column_stack([gradient, vectors[:, leading]]), ((0, size - len(gradient)), (0, 0)))
    frame, triangle = np.linalg.qr(directions, mode="complete")
    frame[:, 0] *= np.sign(triangle[0, 0])
    return frame
