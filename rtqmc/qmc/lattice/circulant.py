"""The points of a base-2 rule, ordered so that a search over all components is a convolution.

The odd numbers modulo 2^m are ±5^i, i < 2^(m−2), and kernels do not see the sign. So a coordinate
takes the values 0, ½ and a ring {5^i / 2^m} for each m ≥ 2, and the component ±5^a turns each ring by
a places. The rule of 2^m points is the first 2^(m−1) + 1 entries. `a` is called a component's turn.
"""

import numpy as np
from scipy import fft

from rtqmc.base.arrays import Floats, Ints


def class_count(level: int) -> int:
    """The number of odd components modulo 2^level, with z and −z counted once."""
    return 1 << max(level - 2, 0)


class Rings:
    """The layout for 2^level points. `x` holds its values, and `components[a]` is ±5^a, folded below n/2."""

    def __init__(self, level: int) -> None:
        self.level = level
        points = 1 << max(level, 2)
        powers = np.ones(1, dtype=np.int64)
        while len(powers) < class_count(level):
            powers = np.concatenate([powers, powers * pow(5, len(powers), points) % points])
        self.components: Ints = np.minimum(powers, points - powers)
        self._rings = [slice(class_count(m) + 1, 2 * class_count(m) + 1) for m in range(2, level + 1)]
        rings = [powers[: class_count(m)] % 2**m / 2**m for m in range(2, level + 1)]
        self.x: Floats = np.concatenate([[0.0, 0.5][: level + 1], *rings])
        self._spectra_of: Floats | None = None

    def turns(self, vector: Ints) -> Ints:
        """The turn of each odd component."""
        points = 1 << max(self.level, 2)
        residues = vector % points
        return np.argsort(self.components)[np.minimum(residues, points - residues) // 2]

    def turned(self, values: Floats, turn: int) -> Floats:
        """f({k z / n}) from f(k / n), for the component z of that turn."""
        return np.concatenate([values[:2], *(np.roll(values[ring], -turn) for ring in self._rings)])

    def means(self, values: Floats) -> Floats:
        """The mean of `values` over the rule of each level 0 … `level`."""
        sums = np.concatenate([values[:2], [2 * values[ring].sum() for ring in self._rings]])
        return np.cumsum(sums) / 2.0 ** np.arange(self.level + 1)

    def ring_means(self, theta: Floats, other: Floats) -> list[Floats]:
        """For each level and every turn, the rings' part of the mean of turned(theta) · other."""
        if theta is not self._spectra_of:
            self._spectra_of, self._spectra = theta, [fft.rfft(theta[ring]) for ring in self._rings]
        means: list[Floats] = [np.zeros(1), np.zeros(1)]
        for level, (ring, spectrum) in enumerate(zip(self._rings, self._spectra, strict=True), 2):
            mean = fft.irfft(spectrum * fft.rfft(other[ring]).conj(), class_count(level))
            mean *= 2.0 ** (1 - level)
            mean.reshape(-1, len(means[-1]))[:] += means[-1] / 2
            means.append(mean)
        return means[: self.level + 1]
