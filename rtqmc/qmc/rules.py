"""Randomized point sets. Points are addressed by shift and index, so any worker can make any of them."""

from collections.abc import Sequence
from threading import Lock
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtri

from rtqmc.base.arrays import Floats, Ints

_EDGE = 2.0**-53
_BITS = 32
_SOBOL_DIMENSIONS = 21_201  # SciPy has direction numbers for no more
_PADDING_STREAMS = 2**31  # beyond any shift, so that the padding is independent of the scrambling
_sobol_lock = Lock()


class Rule(Protocol):
    """Independent randomizations of one sequence in the unit cube, whose first 2^m points are a rule."""

    def points(self, shift: int, start: int, stop: int) -> Floats:
        """Points `start` to `stop − 1` of one randomization, shape (stop − start, s)."""


def parameters(points: Floats, distribution: str) -> Floats:
    """Points of the unit cube as "uniform" parameters on [−½, ½], or as standard "normal" ones."""
    return points - 0.5 if distribution == "uniform" else ndtri(np.clip(points, _EDGE, 1 - _EDGE))


def generator_for(seed: int, level: int, shift: int) -> np.random.Generator:
    """The random numbers of one randomization, independent of all others."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(level, shift))))


class ShiftedLattice:
    """`{φ(k) z + Δ}`, with φ the radical inverse in base 2, and then perhaps the tent map."""

    def __init__(self, vector: Ints | Sequence[int], shifts: int, seed: int, level: int, tent: bool) -> None:
        self.vector, self.tent = np.array(vector, dtype=np.uint64), tent
        self.shifts = np.array([generator_for(seed, level, shift).random(len(vector)) for shift in range(shifts)])

    def points(self, shift: int, start: int, stop: int) -> Floats:
        bits = np.arange(max(stop - 1, 1).bit_length(), dtype=np.uint64)
        digits = (np.arange(start, stop, dtype=np.uint64)[:, None] >> bits) & np.uint64(1)
        mirrored = (digits << (np.uint64(_BITS - 1) - bits)).sum(axis=1, keepdims=True)
        points = ((mirrored * self.vector) & np.uint64(2**_BITS - 1)) * 2.0**-_BITS + self.shifts[shift]
        points -= np.floor(points)
        return 1 - np.abs(2 * points - 1) if self.tent else points


class MonteCarlo:
    """Independent uniform points."""

    def __init__(self, dimension: int, seed: int, level: int) -> None:
        self.dimension, self.seed, self.level = dimension, seed, level

    def points(self, shift: int, start: int, stop: int) -> Floats:
        generator = generator_for(self.seed, self.level, shift)
        generator.bit_generator.advance(start * self.dimension)  # type: ignore[attr-defined]
        return generator.random((stop - start, self.dimension))


class Sobol:
    """SciPy's scrambled Sobol' sequence, scrambled afresh for each shift.

    Beyond its last dimension it is padded with independent uniform numbers, which keeps every estimate unbiased.
    """

    def __init__(self, dimension: int, seed: int, level: int) -> None:
        self.dimension, self.seed, self.level = min(dimension, _SOBOL_DIMENSIONS), seed, level
        self._padding = MonteCarlo(dimension - self.dimension, seed, level)
        self._engines: dict[int, Any] = {}  # skipping ahead costs as much as drawing, so they keep their place

    def points(self, shift: int, start: int, stop: int) -> Floats:
        from scipy.stats import qmc

        with _sobol_lock:
            if shift not in self._engines:
                self._engines[shift] = qmc.Sobol(self.dimension, seed=generator_for(self.seed, self.level, shift))
            engine = self._engines[shift]
            if engine.num_generated > start:
                engine.reset()
            if engine.num_generated < start:
                engine.fast_forward(start - engine.num_generated)
            points = engine.random(stop - start) + 2.0**-31  # the middle of each of SciPy's 2^30 steps
        return np.hstack([points, self._padding.points(_PADDING_STREAMS + shift, start, stop)])


def fixed_samples(count: int, dimension: int, distribution: str, seed: int = 0) -> Floats:
    """Independent parameters (count, dimension) that are the same on every machine."""
    return parameters(MonteCarlo(dimension, seed, 0).points(0, 0, count), distribution)


def antithetic_samples(count: int, dimension: int, distribution: str) -> Floats:
    """Return fixed parameters as `fixed_samples` does, but in pairs: each y is followed by −y."""
    half = fixed_samples(-(-count // 2), dimension, distribution)
    return np.stack([half, -half], axis=1).reshape(2 * len(half), dimension)[:count]
