"""The Karhunen-Loève modes of a stationary covariance, by Nyström's method on a background grid."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import whole_number
from rtqmc.base.errors import InputError, warn
from rtqmc.base.memory import require_memory
from rtqmc.fields.background import background
from rtqmc.fields.data import describe, evaluate
from rtqmc.fields.eigenpairs import eigenpairs
from rtqmc.fields.lags import Kernel, lag_table, peak_correction
from rtqmc.fields.modes import ModeSet
from rtqmc.fields.spline import MARGIN, convolution_splines
from rtqmc.mesh import Mesh

# Modes computed -> grid nodes. All counts that share an entry share their modes exactly.
_NODES = {512: 2304, 1024: 4096, 2048: 8192}
MOST_EIGENMODES = max(_NODES)
_LOW_SHARE = 0.8
_MOST_LENGTHS_PER_BOX = 1000
_NOT_A_COVARIANCE = "Give a covariance: an even, positive definite function of the lag."


@dataclass(frozen=True)
class KarhunenLoeve:
    """ψ_j = √λ_j φ_j, where ∫_D C(x − x′) φ_j(x′) dx′ = λ_j φ_j(x) and ∫_D φ_j² = 1.

    `covariance` is C. It takes lags (dim, n) to values (n,), as `cov_spatial` of a GSTools model does.
    """

    covariance: Callable[[Floats], ArrayLike]
    count: int

    def __post_init__(self) -> None:
        if not callable(self.covariance):
            raise InputError(
                f"covariance is {reprlib.repr(self.covariance)}. Give a function of lags of shape (dim, n), "
                "such as model.cov_spatial for a GSTools model."
            )
        object.__setattr__(self, "count", whole_number("count", self.count, 1, MOST_EIGENMODES))

    def on(self, mesh: Mesh) -> ModeSet:
        """The modes on the domain that `mesh` covers. Their `length` is the lag at which C is halved."""

        def covariance(lags: Floats) -> Floats:
            return evaluate("the covariance", self.covariance, mesh, lags)

        variance = float(covariance(np.zeros((mesh.dim, 1)))[0])
        if variance <= 0:
            raise InputError(f"the covariance is {variance:g} at lag 0. Give a covariance, not a variogram.")
        sides = np.diag(mesh.bounds[1] - mesh.bounds[0])
        length = np.array([side.sum() * _halving(covariance, side, variance) for side in sides])
        return expand(lambda u: covariance(u * length[:, None]) / variance, variance, length, self.count, mesh)

    def describe(self) -> dict[str, Any]:
        """The parameters, in the manner of a study file."""
        return {"kind": "karhunen-loeve", "count": self.count, "covariance": describe(self.covariance)}


def expand(correlation: Kernel, variance: float, length: Floats, count: int, mesh: Mesh) -> ModeSet:
    """The first modes of the covariance variance · correlation(lag / length), with `length` (dim,)."""
    computed = min(most for most in _NODES if most >= count)
    require_memory(f"finding {count} modes", 32 * _NODES[computed] ** 2, "Ask for fewer modes.")
    # Rounded, so that neither units nor map coordinates change a single bit of the eigenproblem.
    extents = np.array([float(f"{extent:.7g}") for extent in (mesh.bounds[1] - mesh.bounds[0]) / length])
    grid = background(mesh, extents, _NODES[computed])
    nodes, spacing = np.array(np.nonzero(grid.filled)), extents / grid.filled.shape
    if nodes.shape[1] < 2 * count:
        raise InputError(
            f"the domain fills too little of its bounding box to resolve {count} modes. "
            "Turn it to lie along an axis, or ask for fewer modes."
        )
    if spacing.max() > _MOST_LENGTHS_PER_BOX:
        raise InputError(
            f"the domain is {extents.max():.3g} correlation lengths across, so the modes would capture "
            "next to none of the variance. Check that the length is in the mesh's units."
        )

    table = lag_table(correlation, spacing, [side + MARGIN for side in grid.filled.shape])
    if np.abs(table).max() > 1 + 1e-9 or np.abs(table - np.flip(table)).max() > 1e-9:
        raise InputError(f"the covariance is not even, or not largest at lag 0. {_NOT_A_COVARIANCE}")
    correction = peak_correction(correlation, spacing)
    table += np.pad(correction, ((np.subtract(table.shape, correction.shape)) // 2)[:, None])
    pairs = eigenpairs(table, grid.filled, computed)
    if pairs.lowest < -1e-6 * pairs.values[0] - np.abs(correction).sum() / grid.filled.sum():
        raise InputError(f"the covariance has negative eigenvalues on this domain. {_NOT_A_COVARIANCE}")

    share = min(float(pairs.values[:count].sum()), 1.0)
    if share < _LOW_SHARE:
        warn(
            f"the {count} modes capture only {100 * share:.3g}% of the variance, so the field is smoother "
            "and varies less than its covariance says. Raise count, and check the correlation length."
        )
    sources = np.sqrt(variance) * pairs.sources[:, :count]
    eigenvalues = variance * mesh.measure * pairs.values[:count]
    eigenvalues.flags.writeable = False
    splines = convolution_splines(table, nodes, sources, grid.near, mesh.bounds)
    missed = variance * mesh.measure * max(1 - share, 0.0)
    return ModeSet(
        count, splines, variance_share=share, eigenvalues=eigenvalues, missed=missed, length=tuple(length.tolist())
    )


def _halving(covariance: Kernel, side: Floats, variance: float) -> float:
    """The first multiple of the lag `side` at which the covariance is half the variance; 1 if none is."""
    multiples = np.concatenate([[0], 2.0 ** np.arange(-40, 21)])
    for _ in range(12):  # each round narrows the bracket 64-fold, down to rounding
        beyond = int(np.argmax(covariance(np.outer(side, multiples)) < variance / 2))
        if beyond == 0:
            break
        multiples = np.linspace(multiples[beyond - 1], multiples[beyond], 65)
    return float(multiples[-1]) if 2.0**-40 < multiples[-1] < 2.0**20 else 1.0
