"""Samples a stationary Gaussian field by circulant embedding, with no truncation of its series."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, linalg, sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, warn
from rtqmc.base.memory import require_memory
from rtqmc.fields.covariances.covariance import NOT_A_COVARIANCE, Covariance, Kernel, kronecker_points
from rtqmc.fields.covariances.kriging import Kriging
from rtqmc.linalg.sparse import Sparse, sparse_map
from rtqmc.qmc.rules import fixed_samples

# --- Normal numbers that are a pure function of one parameter, for a whole batch at once.
#
# NumPy's generators take one seed at a time. SplitMix64 (Steele, Lea and Flood) is a hash of a counter, so it
# vectorises over seeds, and its stream can never change.

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_STEPS_PER_UNIT = 2.0**40  # of a parameter; coarser than rounding, so that its last bits do not count


def seeds_of(parameters: Floats) -> Any:
    """A seed for each parameter. It is 0 where the parameter is."""
    return _mixed(np.rint(np.fmod(parameters, 2.0**20) * _STEPS_PER_UNIT).astype(np.int64).view(np.uint64))


def _mixed(bits: Any) -> Any:
    for shift, factor in _ROUNDS:
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


class Noise:
    """The pairs of normal numbers from `start` to `stop` of each seed's stream. The seed 0 gives zeros."""

    def __init__(self, start: int, stop: int) -> None:
        self._counters = np.arange(start + 1, stop + 1, dtype=np.uint64) * _GOLDEN

    def __call__(self, seeds: Any, scales: Any = 1.0) -> Any:
        """Complex numbers (seeds, pairs) in single precision, whose two parts have the deviations `scales`."""
        halves = _mixed(seeds[:, None] + self._counters).astype("<u8", copy=False).view("<i4").astype(np.float32)
        radii, angles = halves.reshape(len(seeds), 2, -1).swapaxes(0, 1)
        angles *= np.float32(np.pi * 2.0**-31)
        radii = np.sqrt(-2 * np.log((np.abs(radii) + np.float32(0.5)) * np.float32(2.0**-31)))
        radii *= scales
        radii[seeds == 0] = 0.0
        pairs = np.empty(radii.shape, dtype=np.complex64)
        np.multiply(radii, np.cos(angles), out=pairs.real)
        np.multiply(radii, np.sin(angles), out=pairs.imag)
        return pairs


# --- Circulant embedding: a stationary field as a Fourier series, on a periodic grid that is larger than its box.
#
#     Z(node) = Σ_k weight_k Re(amplitude_k η_k exp(i k · node))
#
# The sum is over the half of the frequencies that a real FFT keeps, and the parts of each η_k are standard normal.
# Everything here is in the scaled coordinates of a `Covariance`.

_UNCORRELATED = 1e-3  # the period exceeds the box by the lag at which the correlation has fallen to this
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
        periods = extents + covariance.reach(_UNCORRELATED)
        if not np.isfinite(periods).all():
            raise InputError(
                "the covariance does not fall to zero, so the untruncated field cannot be sampled. Give a count."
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
        """Return the spectrum of the correlation plus its nearest periodic images, scaled to sum to 1."""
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
            kept_part = (slice(None),) * axis + (slice(kept),)
            values = fft.ifft(values, axis=axis, norm="forward", overwrite_x=True)[kept_part]
        fields = fft.irfft(values, self.shape[-1], norm="forward")[..., : self.kept[-1]]
        return fields.astype(float).reshape(len(fields), -1)

    def transposed(self, weights: Floats) -> Floats:
        """Weights on the kept nodes (samples, nodes) as weights on the two parts of each η, in turn."""
        values = fft.rfft(weights.reshape(-1, *self.kept), self.shape[-1])
        for axis, size in enumerate(self.shape[:-1], 1):
            values = fft.fft(values, size, axis=axis, overwrite_x=True)
        values *= self.amplitudes * self.weights
        return values.reshape(len(weights), -1).view(float)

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


# --- An untruncated field: the lattice gives its leading directions, and noise gives all the others.
#
# The field is a Fourier series with independent normal coefficients η, as above. For any orthonormal columns V,
#
#     η + V (ξ − Vᵀ η)
#
# has the same law, so ξ can come from the lattice while η is noise that one more parameter seeds. V is chosen among the
# strongest frequencies, to carry as much of the variance in the domain as it can. Measurements are then honoured by
# adding the kriging of what the sample misses at the wells.
#
# A seed has no derivative. So the *long* form of the parameters also lists the noise: the parts of each η, and then the
# errors at the wells. The field is affine in that form, and the seed is not used.

PARAMETERS = 256  # the leading directions, and last the seed
_STRONG_FREQUENCIES, _TEST_POINTS = 512, 4096
_NEGLIGIBLE = 1e-9  # of the first direction's variance; rounding would decide weaker directions
_BLOCK_NODES = 2**17
_TRIAL_SAMPLES, _TRIAL_POINTS = 32, 512


class UntruncatedField:
    """A field on the box with these `bounds` (2, dim). It does not depend on the cells of a mesh."""

    count, variance_share = PARAMETERS, 1.0

    def __init__(self, covariance: Covariance, bounds: Floats, kriging: Kriging | None, nodes: int | None) -> None:
        self.covariance, self.kriging, self.length = covariance, kriging, tuple(covariance.length.tolist())
        box = covariance.box_around(bounds)
        # Wells further off are independent of the sample, and so count only in the mean.
        self.near = None if kriging is None else _within(kriging, box, covariance.reach(_UNCORRELATED))
        self.wells = np.zeros((len(bounds.T), 0)) if self.near is None else self.near.points
        corners = np.hstack([box.T, self.wells])
        self.grid = Embedding(covariance, np.array([corners.min(axis=1), corners.max(axis=1)]), nodes)

        strengths = (self.grid.amplitudes * self.grid.weights).ravel()
        # Symmetric frequencies tie, and rounding must not choose among them.
        order = np.argsort(-strengths * (1 + 1e-4 * kronecker_points(1, len(strengths))[0]), kind="stable")
        self._strong: Ints = order[:_STRONG_FREQUENCIES]
        test_points = bounds[0][:, None] + np.diff(bounds, axis=0).T * kronecker_points(len(bounds.T), _TEST_POINTS)
        self._directions = self._leading_directions(covariance.scaled(test_points), strengths[self._strong])
        if self.near is not None:
            self._require_stable(self.near, test_points[:, :_TRIAL_POINTS])

    @property
    def noise_count(self) -> int:
        """How many numbers the seed stands for."""
        return 2 * self.grid.amplitudes.size + self.wells.shape[1]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_streams"}

    def _leading_directions(self, test_points: Floats, strengths: Floats) -> Floats:
        """V, whose rows are the real and imaginary parts of the strong frequencies' η, in turn."""
        shape = np.array(self.grid.shape)[:, None]
        indices = np.array(np.unravel_index(self._strong, self.grid.amplitudes.shape))
        frequencies = 2 * np.pi * ((indices + shape // 2) % shape - shape // 2) / shape

        def waves(points: Floats) -> Floats:
            return (strengths * np.exp(-1j * (self.grid.places(points).T @ frequencies))).view(float)

        values = waves(test_points)
        if self.near is not None:
            weights = self.near.solve(waves(self.wells))
            for start in range(0, _TEST_POINTS, _TRIAL_POINTS):
                block = slice(start, start + _TRIAL_POINTS)
                values[block] -= self.covariance.between(test_points[:, block], self.wells) @ weights
        variances, vectors = linalg.eigh(values.T @ values, driver="evd")
        leading = vectors[:, variances > _NEGLIGIBLE * variances[-1]][:, ::-1][:, : PARAMETERS - 1]
        # Signs follow a rule, not the eigensolver. The first direction raises the field.
        signs = np.copysign(1.0, (1.1 + np.cos(np.arange(len(values)))) @ values @ leading)
        return np.pad(leading * signs, ((0, 0), (0, PARAMETERS - 1 - len(signs))))

    def _require_stable(self, near: Kriging, x: Floats) -> None:
        """Kriging between close wells of a smooth field can amplify the grid's small errors beyond all bounds."""
        sampler, allowed = FieldAtPoints(self, x[:, :, None], None), near.variance(self.covariance.scaled(x))
        samples = sampler(fixed_samples(_TRIAL_SAMPLES, PARAMETERS, "normal")) - sampler(np.zeros((1, PARAMETERS)))
        allowed += self.covariance.variance * (3 * self.grid.step_variogram + 0.003)
        if ((samples**2).mean(axis=1) > 3 * allowed).any():
            raise near.too_close(int(np.argmax(near.precisions())))

    @cached_property
    def _streams(self) -> tuple[Noise, Noise, Any]:
        """The noise for all frequencies, the noise for the strong ones and the wells' errors, and the amplitudes."""
        count, pairs = self.grid.amplitudes.size, len(self._strong) + self.wells.shape[1]
        return Noise(0, count), Noise(count, count + pairs), self.grid.amplitudes.ravel().astype(np.float32)

    def write_noise(self, y: Floats, out: Floats) -> None:
        """Fill `out` (B, `noise_count`) with the numbers that the seeds of y (B, parameters) stand for."""
        (all_frequencies, others, _), seeds = self._streams, seeds_of(y[:, -1])
        (eta, errors), pairs = self._parts(out), others(seeds)
        for block in self._blocks(len(y)):
            eta[block] = all_frequencies(seeds[block])
        eta[:, self._strong], errors[:] = pairs[:, : len(self._strong)], pairs[:, len(self._strong) :].real

    def sample(self, y: Floats, interpolation: Sparse, noise: Floats | None) -> tuple[Floats, Floats]:
        """Sample the unconditioned field for y (B, parameters), with this `noise` or else that of its seeds.

        Return its values (B, n) at the points of the `interpolation`, and standard normal errors (B, wells) for the
        wells.
        """
        (all_frequencies, others, singles), amplitudes = self._streams, self.grid.amplitudes.ravel()
        seeds, strong = seeds_of(y[:, -1]), self._strong
        if noise is None:
            pairs = others(seeds).astype(complex)
            of_strong, errors = pairs[:, : len(strong)].view(float), pairs[:, len(strong) :].real
        else:
            eta, errors = self._parts(noise)
            of_strong = eta.take(strong, axis=1).view(float)
        steered = (of_strong + (y[:, :-1] - of_strong @ self._directions) @ self._directions.T).view(complex)
        steered *= amplitudes[strong]

        values = np.empty((len(y), interpolation.shape[0]))
        for block in self._blocks(len(y)):
            coefficients = all_frequencies(seeds[block], singles) if noise is None else eta[block] * amplitudes
            coefficients[:, strong] = steered[block]
            values[block] = (interpolation @ self.grid.transform(coefficients).T).T
        return values, errors

    def add_transposed(self, values: Floats, errors: Floats, interpolation: Sparse, y: Floats, noise: Floats) -> None:
        """The transpose of `sample`: weights on its `values` and `errors` are added to those on y and the `noise`."""
        on_eta, on_errors = self._parts(noise)
        on_errors += errors
        for block in self._blocks(len(y)):
            weights = self.grid.transposed((interpolation.T @ values[block].T).T).view(complex)
            on_leading = weights.take(self._strong, axis=1).view(float) @ self._directions
            weights[:, self._strong] -= (on_leading @ self._directions.T).view(complex)
            y[block, :-1] += on_leading
            on_eta[block] += weights

    def _parts(self, noise: Floats) -> tuple[Any, Floats]:
        """Views of η and of the errors at the wells."""
        count = 2 * self.grid.amplitudes.size
        return noise[:, :count].view(complex), noise[:, count:]

    def _blocks(self, samples: int) -> list[slice]:
        step = max(1, _BLOCK_NODES // int(np.prod(self.grid.shape)))  # what stays in the cache
        return [slice(start, start + step) for start in range(0, samples, step)]


def _within(kriging: Kriging, box: Floats, reach: Floats) -> Kriging | None:
    """Return the kriging of only those wells that lie within `reach` of the box, or None if there are none."""
    is_near = ((box[0] - reach <= kriging.points.T) & (box[1] + reach >= kriging.points.T)).all(axis=1)
    if is_near.all():
        return kriging
    return Kriging(kriging.covariance, kriging.boreholes.where(is_near)) if is_near.any() else None


class FieldAtPoints:
    """An untruncated field at the points x (dim, n, Q); or, with `means` (n, n × Q), its mean over each group of Q."""

    def __init__(self, field: UntruncatedField, x: Floats, means: Sparse | None) -> None:
        self.field, points = field, field.covariance.scaled(x.reshape(len(x), -1))
        at_points = field.grid.interpolation(points)
        at_rows = at_points if means is None else means @ at_points
        self.rows = at_rows.shape[0]
        self._interpolation = sparse.vstack([at_rows, field.grid.interpolation(field.wells)], format="csr")
        self._mean, self._to_wells = np.zeros((self.rows, 1)), np.empty((self.rows, field.wells.shape[1]))
        if field.kriging is None:
            return
        group, wells = 1 if means is None else x.shape[2], field.kriging.boreholes.names
        near = slice(0) if field.near is None else np.isin(wells, field.near.boreholes.names)
        shares = np.ones(points.shape[1]) if means is None else means.sum(axis=0)
        for block, covariances in field.covariance.blocks(points, field.kriging.points, group):
            rows = slice(block.start // group, block.stop // group)
            averaged = (shares[block].reshape(-1, 1, group) @ covariances.reshape(-1, group, len(wells)))[:, 0]
            self._mean[rows, 0], self._to_wells[rows] = averaged @ field.kriging.weights, averaged[:, near]

    def __call__(self, y: Floats, noise: Floats | None = None) -> Floats:
        """The values (rows, B) for the field's own parameters (B, parameters), and in the long form its `noise`."""
        values, errors = self.field.sample(y, self._interpolation, noise)
        near = self.field.near
        fields = np.add(values[:, : self.rows].T, self._mean, order="C")
        if near is not None:
            fields -= self._to_wells @ near.solve((values[:, self.rows :] + near.boreholes.errors * errors).T)
        return fields

    def add_transposed(self, weights: Floats, y: Floats, noise: Floats) -> None:
        """Add weights on the values (rows, B) to those on the long form of the parameters."""
        near, on_wells = self.field.near, -self._to_wells.T @ weights
        if near is not None:
            on_wells = near.solve(on_wells)
        errors = on_wells.T * (0.0 if near is None else near.boreholes.errors)
        self.field.add_transposed(np.vstack([weights, on_wells]).T, errors, self._interpolation, y, noise)
