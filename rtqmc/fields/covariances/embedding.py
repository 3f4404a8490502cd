"""Circulant embedding: a stationary field as a Fourier series, on a periodic grid that is larger than its box.

    Z(node) = Σ_k weight_k Re(amplitude_k η_k exp(i k · node))

The sum is over the half of the frequencies that a real FFT keeps, and the parts of each η_k are standard normal.
Everything here is in the scaled coordinates of a `Covariance`.
"""

import itertools
from typing import Any

import numpy as np
from scipy import fft

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError, warn
from rtqmc.base.memory import require_memory
from rtqmc.fields.covariances.covariance import Covariance
from rtqmc.fields.covariances.lags import Kernel
from rtqmc.fields.covariances.nystrom import NOT_A_COVARIANCE
from rtqmc.linalg.sparse import Sparse, sparse_map

UNCORRELATED = 1e-3  # the period exceeds the box by the lag at which the correlation has fallen to this
_USUAL_NODES = {1: 2**13, 2: 2**17, 3: 2**19}
_MOST_NODES = 2**21
_NODES_TO_FADE = 7  # at least, out to the lag at which the correlation is 0.2
_NODES_ACROSS = 32  # at least, along the box's diagonal, if the field is rough
_MOST_STEP_VARIOGRAM = 0.25
_MOST_CLIPPED = 0.01
_BYTES_PER_NODE = 100
_SPARE_NODES = 3
_OFFSETS = np.sqrt([2.0, 6.0, 21.0]) % 1  # so that no mesh has its points on the edges between nodes


class Embedding:
    """A grid of `shape` nodes at one `spacing`, of which the first `kept` along each axis cover the `box`."""

    def __init__(self, covariance: Covariance, box: Floats, nodes: int | None) -> None:
        self.correlation, self.low, dim = covariance.correlation, box[0], box.shape[1]
        # Rounded, so that neither units nor map coordinates change the grid.
        extents = np.array([float(f"{extent:.7g}") for extent in box[1] - box[0]])
        periods = extents + covariance.reach(UNCORRELATED)
        if not np.isfinite(periods).all():
            raise InputError(
                "the covariance does not fall to zero, so the whole field cannot be sampled. Give a count."
            )
        self.spacing = float(periods.prod() / (nodes or _default_nodes(covariance, extents, periods))) ** (1 / dim)
        self.kept = tuple(int(extent / self.spacing) + _SPARE_NODES for extent in extents)
        self.shape = tuple(_fast_size(int(p / self.spacing) + _SPARE_NODES) for p in periods)
        require_memory("the field's grid", _BYTES_PER_NODE * np.prod(self.shape, dtype=float), "Lower grid_nodes.")

        self.is_smooth, self.step_variogram = _roughness(self.correlation, dim, self.spacing)
        self._warn_if_coarse(extents)
        last = np.arange(self.shape[-1] // 2 + 1)
        self.weights = np.where((last == 0) | (2 * last == self.shape[-1]), 1.0, 2.0)
        self.amplitudes = np.sqrt(covariance.variance * self._spectrum() / self.weights)

    def _warn_if_coarse(self, extents: Floats) -> None:
        remedy = f"Check that the length is in the mesh's units, or raise grid_nodes above {np.prod(self.shape):,}"
        if self.step_variogram > _MOST_STEP_VARIOGRAM:
            warn(
                f"the field's grid is too coarse for its covariance: neighbouring nodes have a correlation of only "
                f"{1 - self.step_variogram:.2f}, and nothing finer is sampled. {remedy}."
            )
        elif not self.is_smooth and (across := np.linalg.norm(extents) / self.spacing) < _NODES_ACROSS / 3:
            warn(
                f"the field's grid is too coarse for the domain, which is only {across:.2g} nodes across, since the "
                f"correlation reaches far beyond it. {remedy}, or give a count."
            )

    def _spectrum(self) -> Floats:
        """That of the correlation plus its nearest periodic images, which is not negative, scaled to a sum of 1."""
        table = np.zeros(self.shape)
        for turns in itertools.product((0, 1), repeat=len(self.shape) - 1):
            axes = [self.spacing * (np.arange(n) - turn * n) for n, turn in zip(self.shape, (*turns, 0), strict=True)]
            lags = np.array(np.meshgrid(*axes, indexing="ij", copy=False)).reshape(len(axes), -1)
            table += self.correlation(lags).reshape(self.shape)
        # The other images mirror these, so they only double the real part. The two halves share one plane.
        table[..., 0] /= 2
        spectrum = fft.rfftn(table).real
        positive = np.where(spectrum > 1e-13 * spectrum.max(), spectrum, 0.0)
        total = (positive * self.weights).sum()
        if ((positive - spectrum) * self.weights).sum() > _MOST_CLIPPED * total:
            raise InputError(f"the covariance has a negative spectrum in {len(self.shape)}D. {NOT_A_COVARIANCE}")
        return positive / total

    def transform(self, coefficients: Any) -> Floats:
        """The fields (samples, kept nodes) with the `coefficients` amplitude × η, of shape (samples, frequencies)."""
        values = coefficients.reshape(-1, *self.amplitudes.shape)
        for axis, kept in enumerate(self.kept[:-1], 1):
            values = fft.ifft(values, axis=axis, norm="forward", overwrite_x=True)[
                (slice(None),) * axis + (slice(kept),)
            ]
        fields = fft.irfft(values, self.shape[-1], norm="forward")[..., : self.kept[-1]]
        return fields.astype(float).reshape(len(fields), -1)

    def places(self, points: Floats) -> Floats:
        """Points (dim, n) in units of the grid."""
        return (points - self.low[:, None]) / self.spacing + _OFFSETS[: len(points), None]

    def interpolation(self, points: Floats) -> Sparse:
        """The matrix from the kept nodes to points (dim, n). Each point gets the full variance.

        Linear interpolation would smooth a rough field, so that takes its nearest node.
        """
        places, (dim, count) = self.places(points), points.shape
        if ((places < 0) | (places >= np.array(self.kept)[:, None] - 1)).any():
            raise InputError("a point is outside the domain for which the field was made. Give points in the mesh.")
        corners = np.array(list(itertools.product((0, 1), repeat=dim))).T[:, : 2**dim if self.is_smooth else 1]
        first, rest = np.divmod(places if self.is_smooth else np.rint(places), 1)
        weights = np.where(corners[:, None], rest[:, :, None], 1 - rest[:, :, None]).prod(axis=0)
        lags = self.spacing * (corners[:, :, None] - corners[:, None])
        among_corners = self.correlation(lags.reshape(dim, -1)).reshape(lags.shape[1:])
        weights /= np.sqrt(((weights @ among_corners) * weights).sum(axis=1, keepdims=True))
        nodes = np.ravel_multi_index(tuple(first.astype(int)[:, :, None] + corners[:, None]), self.kept)
        return sparse_map(np.arange(count)[:, None], nodes, weights, (count, int(np.prod(self.kept))))


def _default_nodes(covariance: Covariance, extents: Floats, periods: Floats) -> float:
    """The usual number, unless the length is very short, or a rough field's very long."""
    dim, coarsest = len(extents), float(covariance.reach(0.2).min()) / _NODES_TO_FADE
    if not _roughness(covariance.correlation, dim, (periods.prod() / _USUAL_NODES[dim]) ** (1 / dim))[0]:
        coarsest = min(coarsest, float(np.linalg.norm(extents)) / _NODES_ACROSS)
    return float(np.clip(periods.prod() / coarsest**dim, _USUAL_NODES[dim], _MOST_NODES))


def _roughness(correlation: Kernel, dim: int, spacing: float) -> tuple[bool, float]:
    """Whether the field is smooth on the scale of the spacing, and the share of its variance that one step shows."""
    half, whole = 1 - correlation(np.hstack([np.eye(dim) / 2, np.eye(dim)]) * spacing).reshape(2, dim)
    return bool((half <= 0.35 * whole).all()), float(whole.max())  # a quarter if differentiable, a half at a cusp


def _fast_size(least: int) -> int:
    """The next product of 2, 3 and 5. SciPy's `next_fast_len` may change, and every sample would change with it."""
    odd = (3**threes * 5**fives for threes in range(22) for fives in range(15))
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in odd)
