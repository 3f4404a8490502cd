"""Normal numbers that are a pure function of one parameter, for a whole batch at once.

NumPy's generators take one seed at a time. SplitMix64 (Steele, Lea and Flood) is a hash of a counter, so it vectorises
over seeds, and its stream can never change.
"""

from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats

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
