"""Orders that rounding cannot change. Symmetry makes exact ties common, and the last digits must not break them."""

import numpy as np

from rtqmc.base.arrays import Floats, Ints

TIED = 1e-4  # relative; a second difference keeps few digits


def ranks(sizes: Floats, noise: float = 0.0) -> Ints:
    """0 for the largest of the sizes, 1 for the next, and so on. Those that nearly agree share a rank."""
    order = np.argsort(-sizes)
    falling, found = sizes[order], np.zeros(len(sizes), dtype=int)
    found[order[1:]] = np.cumsum(-np.diff(falling) > TIED * falling[:-1] + noise)
    return found


def largest_first(sizes: Floats, noise: float = 0.0) -> Ints:
    """The places of the sizes from the largest down. Ties keep their order."""
    return np.argsort(ranks(sizes, noise), kind="stable")
