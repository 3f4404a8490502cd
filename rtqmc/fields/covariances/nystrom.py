"""The Karhunen-Loève modes of a stationary covariance, by Nyström's method on a background grid."""

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError, warn
from rtqmc.base.memory import require_memory
from rtqmc.fields.covariances.background import Background, background
from rtqmc.fields.covariances.eigenpairs import eigenpairs
from rtqmc.fields.covariances.lags import Kernel, lag_table, peak_correction
from rtqmc.fields.covariances.spline import MARGIN, convolution_splines
from rtqmc.fields.modes import ModeSet
from rtqmc.mesh import Mesh

# Modes computed -> grid nodes. All counts that share an entry share their modes, to rounding.
_NODES = {512: 2304, 1024: 4096, 2048: 8192}
MOST_EIGENMODES = max(_NODES)
_LEADING = (64, 128)  # up to these counts, Lanczos' method is sooner than a dense solve
_LOW_SHARE = 0.8
_MOST_LENGTHS_PER_BOX = 1000
NOT_A_COVARIANCE = "Give a covariance: an even, positive definite function of the lag."


def expand(
    correlation: Kernel, variance: float, length: Floats, count: int, mesh: Mesh, is_definite: bool = False
) -> ModeSet:
    """The first modes of the covariance variance · correlation(lag / length), with `length` (dim,).

    Unless it is known that it `is_definite`, that is checked on its whole spectrum.
    """
    grid, spacing, computed = nystrom_grid(length, count, mesh)
    nodes = np.array(np.nonzero(grid.filled))
    table = lag_table(correlation, spacing, [side + MARGIN for side in grid.filled.shape])
    if np.abs(table).max() > 1 + 1e-9 or np.abs(table - np.flip(table)).max() > 1e-9:
        raise InputError(f"the covariance is not even, or not largest at lag 0. {NOT_A_COVARIANCE}")
    correction = peak_correction(correlation, spacing)
    table += np.pad(correction, ((np.subtract(table.shape, correction.shape)) // 2)[:, None])
    leading = min((most for most in _LEADING if most >= count and is_definite), default=None)
    pairs = eigenpairs(table, grid.filled, computed, leading)
    if pairs.lowest < -1e-6 * pairs.values[0] - np.abs(correction).sum() / grid.filled.sum():
        raise InputError(f"the covariance has negative eigenvalues on this domain. {NOT_A_COVARIANCE}")

    share = min(float(pairs.values[:count].sum()), 1.0)
    warn_if_truncated(count, share)
    sources = np.sqrt(variance) * pairs.sources[:, :count]
    eigenvalues = variance * mesh.measure * pairs.values[:count]
    eigenvalues.flags.writeable = False
    splines = convolution_splines(table, nodes, sources, grid.near, mesh.bounds)
    missed = variance * mesh.measure * max(1 - share, 0.0)
    return ModeSet(
        count, splines, variance_share=share, eigenvalues=eigenvalues, missed=missed, length=tuple(length.tolist())
    )


def nystrom_grid(length: Floats, count: int, mesh: Mesh) -> tuple[Background, Floats, int]:
    """The grid for `count` modes, its spacing in correlation lengths, and how many modes it serves."""
    computed = min(most for most in _NODES if most >= count)
    require_memory(f"finding {count} modes", 32 * _NODES[computed] ** 2, "Ask for fewer modes.")
    # Rounded, so that neither units nor map coordinates change a single bit of the eigenproblem.
    extents = np.array([float(f"{extent:.7g}") for extent in (mesh.bounds[1] - mesh.bounds[0]) / length])
    grid = background(mesh, extents, _NODES[computed])
    spacing = extents / grid.filled.shape
    if np.count_nonzero(grid.filled) < 2 * count:
        raise InputError(
            f"the domain fills too little of its bounding box to resolve {count} modes. "
            "Turn it to lie along an axis, or ask for fewer modes."
        )
    if spacing.max() > _MOST_LENGTHS_PER_BOX:
        raise InputError(
            f"the domain is {extents.max():.3g} correlation lengths across, so the modes would capture "
            "next to none of the variance. Check that the length is in the mesh's units."
        )
    return grid, spacing, computed


def warn_if_truncated(count: int, share: float) -> None:
    """Warn if the modes capture too small a `share` of the variance."""
    if share < _LOW_SHARE:
        warn(
            f"the {count} modes capture only {100 * share:.3g}% of the variance, so the field is smoother "
            "and varies less than its covariance says. Check the length. Raise count, or for a lognormal "
            "field leave it out to get the whole field."
        )
