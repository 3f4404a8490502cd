"""The Karhunen-Loève modes of a covariance, with or without measurements.

Nyström's method finds them on a regular background grid, so they do not depend on the cells of the mesh.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.errors import InputError, warn
from rtqmc.base.memory import require_memory
from rtqmc.fields.covariances.covariance import NOT_A_COVARIANCE, Covariance, Kernel, kronecker_points
from rtqmc.fields.covariances.eigenpairs import eigenpairs, lag_blocks, lag_table, peak_correction, weighted_eigenpairs
from rtqmc.fields.covariances.kriging import Kriging
from rtqmc.fields.modes import ModeSet
from rtqmc.mesh import Mesh, locate

# --- A regular grid over the bounding box, weighted by the domain. It does not depend on the mesh's cells.

_MOST_BOXES = 2**19
_TEST_POINTS = 32
# Test points sit at irrational places in their box, so that no boundary passes through one.
_TEST_STRIDES = np.array([1, 7, 19])
_TEST_SHIFTS = np.sqrt([2.0, 6.0, 21.0]) % 1


@dataclass(frozen=True, eq=False)
class Background:
    """Equal boxes that tile the bounding box. Both arrays have one entry per box."""

    filled: Floats
    """The share of each box that lies in the domain."""
    near: Bools
    """True for every box that meets the domain, and for some that do not."""


def background(mesh: Mesh, extents: Floats, nodes: int) -> Background:
    """A grid of which about `nodes` boxes meet the domain.

    `extents` (dim,) are the sides of the bounding box in units in which the boxes should be cubes.
    """
    fill = mesh.measure / np.prod(mesh.bounds[1] - mesh.bounds[0])
    if fill > 1 - 1e-6:
        shape = _shape(extents, nodes)
        return Background(np.ones(shape), np.ones(shape, dtype=bool))
    boxes = min(nodes / fill, _MOST_BOXES)
    while True:
        shape = _shape(extents, boxes)
        near = _near(mesh, shape, nodes)
        filled = _filled(mesh, near)
        excess = np.count_nonzero(filled) / nodes
        if excess <= 1.1:
            # Unless the domain is slender, it costs little to serve the whole bounding box.
            return Background(filled, near | (near.size <= 4 * nodes))
        boxes /= excess


def _shape(extents: Floats, boxes: float) -> tuple[int, ...]:
    """The finest grid of at most `boxes` near cubes. Short sides get a little more than their share."""
    densities = np.exp(np.arange(-1.5, np.log(boxes), 0.001)) / extents.max()
    shapes = np.ceil(np.outer(densities, extents) + 0.7499)
    return tuple(int(side) for side in shapes[shapes.prod(axis=1) <= boxes * (1 + 1e-5)][-1])


def _near(mesh: Mesh, shape: tuple[int, ...], nodes: int) -> Bools:
    """The boxes that meet the bounding box of some cell."""
    fem, sides = mesh.fem, np.array(shape)[:, None, None]
    low, extent = fem.p.min(axis=1)[:, None, None], np.ptp(fem.p, axis=1)[:, None, None]
    while True:
        corners = (fem.p[:, fem.t] - low) / extent * sides
        first = np.maximum(corners.min(axis=1) - 1e-3, 0).astype(int)
        beyond = np.minimum(corners.max(axis=1) + 1 + 1e-3, sides[:, 0]).astype(int)
        near = _covered(first, beyond, shape)
        if near.sum() <= 4 * nodes or fem.nelements > nodes:
            return near
        fem = fem.refined()  # a long slanted cell has a bounding box that is mostly empty


def _covered(first: Ints, beyond: Ints, shape: tuple[int, ...]) -> Bools:
    """The union of the index ranges first ≤ i < beyond, each of shape (dim, n)."""
    jumps = np.zeros(np.add(shape, 1), dtype=int)
    for ends in itertools.product((0, 1), repeat=len(shape)):
        np.add.at(jumps, tuple(np.where(np.array(ends)[:, None], beyond, first)), (-1) ** sum(ends))
    for axis in range(len(shape)):
        jumps = jumps.cumsum(axis=axis)
    return jumps[tuple(map(slice, shape))] > 0


def _filled(mesh: Mesh, near: Bools) -> Floats:
    """The share of a small lattice of test points in each box that falls in the domain."""
    dim = mesh.dim
    offsets = (
        np.outer(_TEST_STRIDES[:dim], np.arange(_TEST_POINTS)) % _TEST_POINTS + _TEST_SHIFTS[:dim, None]
    ) / _TEST_POINTS
    places = (np.array(np.nonzero(near))[:, :, None] + offsets[:, None]).reshape(dim, -1)
    low, high = mesh.bounds
    inside = locate(mesh, low[:, None] + places * ((high - low) / near.shape)[:, None]) >= 0
    filled = np.zeros(near.shape)
    filled[near] = inside.reshape(-1, _TEST_POINTS).mean(axis=1)
    return filled


# --- Many cubic splines on one regular grid, of which only a part need be stored.

_GHOSTS = 2
_MARGIN = _GHOSTS + 22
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


def _convolution_splines(table: Floats, nodes: Ints, sources: Floats, near: Bools, bounds: Floats) -> Splines:
    """The splines through Σ_i table[· − nodes[:, i]] sources[i], valid in the boxes marked `near`."""
    stored = ndimage.maximum_filter(np.pad(near, _GHOSTS), size=2 * _GHOSTS + 1)
    rows = np.full(stored.shape, -1, dtype=np.int32)
    rows[stored] = np.arange(stored.sum())
    # Interpolation is a convolution too, so it is done once to the table and not to each function.
    blocks = lag_blocks(ndimage.spline_filter(table), np.array(np.nonzero(stored)), nodes + _GHOSTS)
    return Splines(bounds, rows, np.concatenate([block @ sources for block in blocks]))


# --- The Karhunen-Loève modes of a stationary covariance, by Nyström's method on a background grid.

# Modes computed -> grid nodes. All counts that share an entry share their modes, to rounding.
_NODES = {512: 2304, 1024: 4096, 2048: 8192}
MOST_EIGENMODES = max(_NODES)
_LEADING = (64, 128)  # up to these counts, Lanczos' method is sooner than a dense solve
_LOW_SHARE = 0.8
_MOST_LENGTHS_PER_BOX = 1000


def expand(
    correlation: Kernel, variance: float, length: Floats, count: int, mesh: Mesh, is_definite: bool = False
) -> ModeSet:
    """The first modes of the covariance variance · correlation(lag / length), with `length` (dim,).

    Unless it is known that it `is_definite`, that is checked on its whole spectrum.
    """
    grid, spacing, computed = _nystrom_grid(length, count, mesh)
    nodes = np.array(np.nonzero(grid.filled))
    table = lag_table(correlation, spacing, [side + _MARGIN for side in grid.filled.shape])
    if np.abs(table).max() > 1 + 1e-9 or np.abs(table - np.flip(table)).max() > 1e-9:
        raise InputError(f"the covariance is not even, or not largest at lag 0. {NOT_A_COVARIANCE}")
    correction = peak_correction(correlation, spacing)
    table += np.pad(correction, ((np.subtract(table.shape, correction.shape)) // 2)[:, None])
    leading = min((most for most in _LEADING if most >= count and is_definite), default=None)
    pairs = eigenpairs(table, grid.filled, computed, leading)
    if pairs.lowest < -1e-6 * pairs.values[0] - np.abs(correction).sum() / grid.filled.sum():
        raise InputError(f"the covariance has negative eigenvalues on this domain. {NOT_A_COVARIANCE}")

    share = min(float(pairs.values[:count].sum()), 1.0)
    _warn_if_truncated(count, share)
    sources = np.sqrt(variance) * pairs.sources[:, :count]
    eigenvalues = variance * mesh.measure * pairs.values[:count]
    eigenvalues.flags.writeable = False
    splines = _convolution_splines(table, nodes, sources, grid.near, mesh.bounds)
    missed = variance * mesh.measure * max(1 - share, 0.0)
    return ModeSet(
        count, splines, variance_share=share, eigenvalues=eigenvalues, missed=missed, length=tuple(length.tolist())
    )


def _nystrom_grid(length: Floats, count: int, mesh: Mesh) -> tuple[Background, Floats, int]:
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


def _warn_if_truncated(count: int, share: float) -> None:
    """Warn if the modes capture too small a `share` of the variance."""
    if share < _LOW_SHARE:
        warn(
            f"the {count} modes capture only {100 * share:.3g}% of the variance, so the field is smoother "
            "and varies less than its covariance says. Check the length. Raise count, or for a lognormal "
            "field leave it out to get the untruncated field."
        )


# --- The Karhunen-Loève modes of the covariance that kriging leaves, by Nyström's method.
#
# Each mode is the covariance of the conditioned field with one of its own principal components. So it vanishes at exact
# wells, and the modes together never have more than the kriging variance.


@dataclass(frozen=True, eq=False)
class _KernelSums:
    """Σ_i C(x − points_i) sources_ij."""

    covariance: Covariance
    points: Floats
    sources: Floats

    def __call__(self, x: Floats) -> Floats:
        blocks = self.covariance.blocks(self.covariance.scaled(x), self.points)
        return np.vstack([self.sources[:0], *(block @ self.sources for _, block in blocks)])


def conditioned_modes(kriging: Kriging, count: int, mesh: Mesh) -> ModeSet:
    """The first `count` modes on the domain of `mesh`, with the kriged mean."""
    covariance, filled = kriging.covariance, _nystrom_grid(kriging.covariance.length, count, mesh)[0].filled
    boxes, weights = np.array(np.nonzero(filled)), filled[filled > 0] / filled.sum()

    def in_boxes(places: Floats | float) -> Floats:
        sizes = np.diff(mesh.bounds, axis=0).T / np.array(filled.shape)[:, None]
        return mesh.bounds[0][:, None] + (boxes + places) * sizes

    nodes = covariance.scaled(in_boxes(0.5))
    explained = kriging.whitened(nodes)
    sources = weighted_eigenpairs(covariance.between(nodes, nodes) - explained.T @ explained, filled, count).sources
    at_wells = -kriging.solve(covariance.between(kriging.points, nodes) @ sources)
    modes = _KernelSums(covariance, np.hstack([nodes, kriging.points]), np.vstack([sources, at_wells]))

    # The modes fit the nodes best, so what they capture is measured between those.
    between_nodes = in_boxes(kronecker_points(*boxes.shape))
    eigenvalues = mesh.measure * weights @ modes(between_nodes) ** 2
    total = mesh.measure * weights @ kriging.variance(covariance.scaled(between_nodes))
    share = min(float(eigenvalues.sum() / total), 1.0) if total > 0 else 1.0
    _warn_if_truncated(count, share)
    length = tuple(covariance.length.tolist())
    missed = total * (1 - share)
    return ModeSet(
        count, modes, variance_share=share, eigenvalues=eigenvalues, missed=missed, length=length, mean=kriging.mean
    )
