"""The constants of the Gevrey assumption, `‖∂^ν a / a‖∞ ≤ C_G (|ν|!)^σ b^ν` for ν in {0, 1}^s."""

from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.fields.coefficient import Affine, Series
from rtqmc.model.solution_map import SolutionMap

_BLOCK_POINTS = 4096


@dataclass(frozen=True)
class Regularity:
    """`b` (s,), σ, C_G, and the infimum `p` of the powers for which Σ b_j^p is finite, if it is known.

    Random inputs are outside the theory, and their b_j is 0.
    `bounds` holds the least and the largest value that the coefficient's affine series, or its base, can take.
    """

    b: Floats
    sigma: float
    c_g: float
    p: float | None
    bounds: tuple[float, float]


def series_of(model: SolutionMap, user: str = "the theory") -> Series:
    """The model's coefficient, if the theory can know its derivatives."""
    if not isinstance(coefficient := model.problem.coefficient, Series):
        raise InputError("the derivatives of a CustomCoefficient are not known. Use Affine or Lognormal.")
    model.problem.require_finite_series(user)
    if model.scheme.averaging != "none":
        raise InputError(f'{user} needs the derivatives of the coefficient point by point. Use averaging = "none".')
    return coefficient


def regularity(model: SolutionMap) -> Regularity:
    """The constants of the model's coefficient, with suprema taken over the quadrature points.

    With ξ' at most L: a lognormal field has b_j = L sup|ψ_j|, and an affine one b_j = L sup(|ψ_j| / least), where
    least(x) is its smallest possible value. An affine conductivity K gives ∂^ν a / a = ± |ν|! Π ∂_j K / K, which
    the factorial with σ ≥ 1 covers. So C_G = 1 throughout.
    """
    series, coefficient = series_of(model), model.discretization.coefficient
    largest, bounds = np.zeros(series.dimension), []
    for start in range(0, len(coefficient.base), _BLOCK_POINTS):
        rows = slice(start, start + _BLOCK_POINTS)
        modes, base = coefficient.mode_sum.table[rows, :-1], coefficient.base[rows]
        if isinstance(series, Affine):
            least = base + series.least_sum(modes)
            bounds += [least.min(), (base - series.least_sum(-modes)).max()]
            modes = modes / least[:, None]
        else:
            bounds += [base.min(), base.max()]
        largest = np.maximum(largest, np.abs(modes).max(axis=0))
    p = None if model.problem.modes is None else model.problem.modes.summability
    extremes = float(min(bounds)), float(max(bounds))
    b = np.pad(series.largest_slope * largest, (model.problem.random.count, 0))
    return Regularity(b, series.gevrey or 1.0, 1.0, p, extremes)
