"""Turns the parameters so that one output depends mostly on the first few."""

import numpy as np
from scipy.linalg import null_space

from rtqmc.base.arrays import Floats
from rtqmc.qmc.acceleration.probes import ROUNDING, Pilot
from rtqmc.qmc.acceleration.taylor import STEP, Taylor
from rtqmc.qmc.acceleration.ties import largest_first, ranks
from rtqmc.qmc.acceleration.transform import Transform
from rtqmc.qmc.acceleration.widening import REACH, has_tails
from rtqmc.qmc.rules import fixed_samples

_LEAST_MIXED = 0.002  # of the squared Hessian off its diagonal: a lattice integrates a plain sum best as it stands
_AXES_TO_CHECK = 3
_MOST_EIGENVECTORS = 24
_LEAST_OFFSET, _MOST_OFFSET = 1e-4, 1.0
_SLANT = 1e-3


def rotated(pilot: Pilot, budget: int) -> Transform | None:
    """The gradient comes first, and then the Hessian's eigenvectors. None, if that is unlikely to help.

    Unlike outputs cannot share a rotation, so there must be just one number to aim at.
    """
    columns, places = pilot.columns, pilot.transform.places
    if not columns.is_one_number or len(places) < 2:
        return None
    column, taylor = int(columns.starts[columns.is_watched][0]), Taylor(pilot)
    taylor.add([[j, j] for j in range(min(len(places), budget // 4))])
    slope, noise = float(np.linalg.norm(taylor.slopes[:, column])), float(pilot.noise[columns.is_watched][0])
    if slope <= ROUNDING * abs(pilot.centre[column]) + noise / STEP:
        return None
    gradient = taylor.slopes[:, column] / slope
    if not _is_smooth(pilot, column, gradient, slope):
        return None
    noise += ROUNDING * slope  # further out, the output and its rounding are larger
    if _levels_off(pilot, column, gradient, taylor.curvatures[:, column], noise):
        return None
    offset = _growth_rate(pilot, column, gradient, noise)
    taylor.grow(budget)
    hessian, noise = taylor.hessian(column) / slope, noise / STEP**2 / slope
    if np.sum(np.diag(hessian) ** 2) + noise**2 >= (1 - _LEAST_MIXED) * np.sum(hessian**2):
        return None
    order = np.argsort(places)  # the leading directions get the rule's first coordinates, which are its best
    return Transform(places[order], np.ones(len(places)), _frame(gradient, hessian, noise, len(places))[order], offset)


def _is_smooth(pilot: Pilot, column: int, gradient: Floats, slope: float) -> bool:
    """Whether the slope holds over a shorter step. Across a jump or a kink at the centre it does not."""
    odd, _ = pilot.parts(pilot.points(STEP / 4 * gradient[None]))
    return bool(abs(odd[0, column] / (STEP / 4 * slope) - 1) < 0.1)


def _levels_off(pilot: Pilot, column: int, gradient: Floats, curvatures: Floats, noise: float) -> bool:
    """Whether the gradient and the most curved axes have no tails. The plain rule then beats a rotated one.

    The axes alone would miss tails that come from mixed terms, as those of layers in series do.
    """
    axes = np.eye(len(curvatures))[largest_first(np.abs(curvatures), noise / STEP**2)[:_AXES_TO_CHECK]]
    lines = np.vstack([axes, gradient])
    near, far = (np.linalg.norm(pilot.parts(pilot.points(reach * lines))[1][:, column]) for reach in (REACH, 2 * REACH))
    return not has_tails(near, far, noise)


def _growth_rate(pilot: Pilot, column: int, gradient: Floats, noise: float) -> float:
    """c, if the output goes like `a + b exp(c t)` along the gradient, and else 0.

    The weights of an offset of c cancel that factor. So does a constant factor in the conductivity, which scales a
    discharge, drop out of the error.
    """
    reaches = np.array([REACH, 2 * REACH])
    odd, even = (part[:, column] for part in pilot.parts(pilot.points(reaches[:, None] * gradient)))
    if not (odd > np.abs(even) + noise).all():
        return 0.0
    near, far = np.log((odd + even) / (odd - even)) / reaches
    is_exponential = abs(far - near) < abs(near) / 3 and abs(near) > _LEAST_OFFSET
    return float(np.clip(near, -_MOST_OFFSET, _MOST_OFFSET)) if is_exponential else 0.0


def _frame(gradient: Floats, hessian: Floats, noise: float, size: int) -> Floats:
    """An orthogonal matrix: the gradient, the Hessian's leading eigenspaces across it, and then all the rest.

    An eigensolver leaves signs, and the basis of a repeated eigenvalue, to rounding. So each space gets the basis that
    follows the axes. These are slanted a little, so that no symmetry can make one of them orthogonal to its space.
    """
    across = null_space(gradient[None])
    curvatures, vectors = np.linalg.eigh(across.T @ hessian @ across)
    vectors, noise = np.pad(across @ vectors, ((0, size - len(gradient)), (0, 0))), noise * len(gradient)
    labels = np.where(np.abs(curvatures) > noise, 2 * ranks(np.abs(curvatures), noise) + (curvatures < 0), -1)
    axes = np.eye(size) + _SLANT * fixed_samples(size, size, "normal")
    columns = np.pad(gradient, (0, size - len(gradient)))[:, None]
    for label in np.unique(labels[labels >= 0]):
        if (count := columns.shape[1]) <= _MOST_EIGENVECTORS:
            space = vectors[:, labels == label]
            columns = np.hstack([columns, space @ _orthonormal(space.T @ axes[:, count : count + space.shape[1]])])
    return _orthonormal(np.hstack([columns, axes[:, columns.shape[1] :]]))


def _orthonormal(columns: Floats) -> Floats:
    """What Gram-Schmidt makes of them."""
    frame, triangle = np.linalg.qr(columns)
    return frame * np.copysign(1.0, np.diag(triangle))
