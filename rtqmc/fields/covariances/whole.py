"""A whole field: nothing is truncated, and yet the lattice steers the directions that matter.

The field is a Fourier series with independent normal coefficients η (see `embedding`). For any orthonormal columns V,

    η + V (ξ − Vᵀ η)

has the same law, so ξ can come from the lattice while η is noise that one more parameter seeds. V is chosen among the
strongest frequencies, to carry as much of the variance in the domain as it can. Measurements are then honoured by
adding the kriging of what the sample misses at the wells.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.fields.covariances.covariance import Covariance, kronecker_points
from rtqmc.fields.covariances.embedding import UNCORRELATED, Embedding
from rtqmc.fields.covariances.kriging import Kriging
from rtqmc.fields.covariances.noise import Noise, seeds_of
from rtqmc.linalg.sparse import Sparse
from rtqmc.qmc.rules import fixed_samples

PARAMETERS = 256  # the leading directions, and last the seed
_STRONG_FREQUENCIES, _TEST_POINTS = 512, 4096
_NEGLIGIBLE = 1e-9  # of the first direction's variance; rounding would decide weaker directions
_BLOCK_NODES = 2**17
_TRIAL_SAMPLES, _TRIAL_POINTS = 32, 512


class UntruncatedField:
    """The field on the box with these `bounds` (2, dim). It depends on nothing else of a mesh."""

    count, variance_share = PARAMETERS, 1.0

    def __init__(self, covariance: Covariance, bounds: Floats, kriging: Kriging | None, nodes: int | None) -> None:
        self.covariance, self.kriging, self.length = covariance, kriging, tuple(covariance.length.tolist())
        box = covariance.box_around(bounds)
        # Wells further off are independent of the sample, and so count only in the mean.
        self.near = None if kriging is None else _within(kriging, box, covariance.reach(UNCORRELATED))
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
        """For the frequencies; for the strong ones and the measurements' errors; and the frequencies' amplitudes."""
        count, pairs = self.grid.amplitudes.size, len(self._strong) + self.wells.shape[1]
        return Noise(0, count), Noise(count, count + pairs), self.grid.amplitudes.ravel().astype(np.float32)

    def sample(self, y: Floats, interpolation: Sparse) -> tuple[Floats, Floats]:
        """For y (B, parameters): the unconditioned field at some points (B, n), and standard errors (B, wells)."""
        (all_frequencies, others, amplitudes), seeds, strong = self._streams, seeds_of(y[:, -1]), self._strong
        pairs = others(seeds).astype(complex)
        noise = pairs[:, : len(strong)].view(float)
        steered = (noise + (y[:, :-1] - noise @ self._directions) @ self._directions.T).view(complex)
        steered *= self.grid.amplitudes.ravel()[strong]

        values = np.empty((len(y), interpolation.shape[0]))
        step = max(1, _BLOCK_NODES // int(np.prod(self.grid.shape)))  # what stays in the cache
        for start in range(0, len(y), step):
            block = slice(start, start + step)
            coefficients = all_frequencies(seeds[block], amplitudes)
            coefficients[:, strong] = steered[block]
            values[block] = (interpolation @ self.grid.transform(coefficients).T).T
        return values, pairs[:, len(strong) :].real


def _within(kriging: Kriging, box: Floats, reach: Floats) -> Kriging | None:
    is_near = ((box[0] - reach <= kriging.points.T) & (box[1] + reach >= kriging.points.T)).all(axis=1)
    if is_near.all():
        return kriging
    return Kriging(kriging.covariance, kriging.boreholes.where(is_near)) if is_near.any() else None


class FieldAtPoints:
    """A whole field at the points x (dim, n, Q); or, with `means` (n, n × Q), its mean over each group of Q."""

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

    def __call__(self, y: Floats) -> Floats:
        """The values (rows, B) for the field's own parameters (B, parameters)."""
        (values, errors), near = self.field.sample(y, self._interpolation), self.field.near
        fields = np.add(values[:, : self.rows].T, self._mean, order="C")
        if near is not None:
            fields -= self._to_wells @ near.solve((values[:, self.rows :] + near.boreholes.errors * errors).T)
        return fields
