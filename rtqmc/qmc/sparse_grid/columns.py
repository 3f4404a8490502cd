"""Means and variances as one row of numbers for a sparse grid, and the variances that the grid can vouch for."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.qmc.moments import Moments
from rtqmc.qmc.sparse_grid.adaptive import SparseGridResult

_VARIANCE_ACCURACY = 0.1  # the most that its indicator may be of a variance that is reported
_ROUNDING = 1e-12  # of a mean: a smaller standard deviation is as good as none
_MOST_COMPONENTS_JUDGED_SINGLY = 64


class RowLayout:
    """Where the quantities and their squares lie in a row, and which norms of it the grid keeps indicators for."""

    def __init__(self, at_zero: Mapping[str, Moments], watched: Sequence[str]) -> None:
        self.shapes = {key: part.mean.shape[1:] for key, part in at_zero.items()}
        self.centres = {key: part.mean[0] for key, part in at_zero.items() if part.squares is not None}
        widths = [part.mean.size for part in at_zero.values()] + [centre.size for centre in self.centres.values()]
        slices = [slice(*ends) for ends in pairwise(np.cumsum([0, *widths]).tolist())]
        self.width, self.watched = sum(widths), watched
        self.means = dict(zip(at_zero, slices, strict=False))
        self.squares = dict(zip(self.centres, slices[len(at_zero) :], strict=True))

    def sizes(self, row: Floats) -> Floats:
        """The norm of each watched quantity; then for each variance, the sizes of its mean and of its squares."""
        norms = [np.linalg.norm(row[self.means[key]]) for key in self.watched]
        parts = [_parts(row[places[key]]) for key in self.centres for places in (self.means, self.squares)]
        return np.concatenate([norms, *parts])

    def variances(self, grid: SparseGridResult) -> dict[str, Floats]:
        """The variances whose indicators are small enough to vouch for them."""
        variances, start = {}, len(self.watched)
        for key, centre in self.centres.items():
            mean = grid.estimate[self.means[key]]
            shift = mean - centre.ravel()
            variance = grid.estimate[self.squares[key]] - shift**2
            count = len(_parts(mean))
            of_mean = grid.indicators[start : start + count]
            of_squares = np.maximum(grid.indicators, grid.shortfalls)[start + count : start + 2 * count]
            start += 2 * count
            largest_shift = np.abs(shift) if count == len(mean) else np.abs(shift).max()
            # Some weights are negative, so a variance can come out below zero, which is an error too.
            doubt = of_squares + (2 * largest_shift + of_mean) * of_mean + _parts(np.minimum(variance, 0.0))
            variance = np.maximum(variance, 0.0)
            if (doubt <= _VARIANCE_ACCURACY * _parts(variance) + (_ROUNDING * np.linalg.norm(mean)) ** 2).all():
                variances[key] = variance.reshape(centre.shape)
        return variances


def _parts(values: Floats) -> Floats:
    """The size of each component of a short vector, or the norm of a long one, such as a field."""
    return np.abs(values) if len(values) <= _MOST_COMPONENTS_JUDGED_SINGLY else np.array([np.linalg.norm(values)])
