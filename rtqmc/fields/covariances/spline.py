"""Many cubic splines on one regular grid, of which only a part need be stored."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.fields.covariances.lags import lag_blocks

_GHOSTS = 2
MARGIN = _GHOSTS + 22
"""How far a lag table must reach beyond the grid: the spline filter forgets its edge as 0.27^distance."""

# Row k holds the coefficients of t^k in the four cubic B-splines that are not 0 on [0, 1].
_B_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


@dataclass(frozen=True, eq=False)
class Splines:
    """Tensor-product cubic splines with knots at the centres of equal boxes, and two more on every side."""

    bounds: Floats
    """(2, dim): the corners of the region that the boxes tile."""
    rows: Ints
    """For each knot its row of `coefficients`, or −1 if it has none."""
    coefficients: Floats

    def __call__(self, x: Floats) -> Floats:
        """The values (P, count) at the points x (dim, P)."""
        points = x.shape[1]
        knots, weights = np.zeros((points, 1), dtype=int), np.ones((points, 1))
        covered = np.ones(points, dtype=bool)
        for coordinate, low, high, side in zip(x, *self.bounds, self.rows.shape, strict=True):
            place = (coordinate - low) / (high - low) * (side - 2 * _GHOSTS) + _GHOSTS - 0.5
            covered &= (place >= 1) & (place < side - 2)
            start, rest = np.divmod(np.where(covered, place, 1), 1)
            along = start.astype(int)[:, None] + np.arange(-1, 3)
            splines = np.vander(rest, 4, increasing=True) @ _B_SPLINES
            size = (points, 4 * knots.shape[1])
            knots = (side * knots[:, :, None] + along[:, None]).reshape(size)
            weights = (weights[:, :, None] * splines[:, None]).reshape(size)
        rows = self.rows.take(knots)
        covered &= (rows >= 0).all(axis=1)
        if not covered.all():
            raise InputError(
                f"the point {tuple(x[:, np.argmin(covered)].tolist())} is outside the domain on which "
                "the modes were computed. Give points in the mesh."
            )
        starts = rows.shape[1] * np.arange(points + 1)
        matrix = sparse.csr_array((weights.ravel(), rows.ravel(), starts), (points, len(self.coefficients)))
        return matrix @ self.coefficients


def convolution_splines(table: Floats, nodes: Ints, sources: Floats, near: Bools, bounds: Floats) -> Splines:
    """The splines through Σ_i table[· − nodes[:, i]] sources[i], valid in the boxes marked `near`."""
    stored = ndimage.maximum_filter(np.pad(near, _GHOSTS), size=2 * _GHOSTS + 1)
    rows = np.full(stored.shape, -1, dtype=np.int32)
    rows[stored] = np.arange(stored.sum())
    # Interpolation is a convolution too, so it is done once to the table and not to each function.
    blocks = lag_blocks(ndimage.spline_filter(table), np.array(np.nonzero(stored)), nodes + _GHOSTS)
    return Splines(bounds, rows, np.concatenate([block @ sources for block in blocks]))
