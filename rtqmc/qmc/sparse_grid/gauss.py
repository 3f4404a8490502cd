"""Gauss rules of odd size, which share their centre and no other node, and their tensor products."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm, roots_legendre

from rtqmc.base.arrays import Floats
from rtqmc.qmc.sparse_grid.indices import Index

# Growth by half keeps a level's change comparable to its error where convergence is slow.
_NODES = (1, 3, 5, 7, 11, 17, 25, 37, 55, 83, 125, 187, 281, 421)
TOP_LEVEL = len(_NODES) - 1
_LEAST_WEIGHT = 1e-40  # Hermite nodes beyond |y| ≈ 13 add nothing, and may overflow the integrand


class _Rule(NamedTuple):
    """The nodes and weights off the centre, and the centre's weight."""

    nodes: Floats
    weights: Floats
    centre: float


@cache
def _rule(distribution: str, level: int) -> _Rule:
    count = _NODES[level]
    nodes, weights = (roots_legendre if distribution == "uniform" else roots_hermitenorm)(count)
    nodes, weights = nodes / 2 if distribution == "uniform" else nodes, weights / weights.sum()
    kept = (np.arange(count) != count // 2) & (weights > _LEAST_WEIGHT)
    return _Rule(nodes[kept], weights[kept], weights[count // 2])


def block_size(distribution: str, index: Index) -> int:
    """The number of points in the block of `index`."""
    return math.prod(len(_rule(distribution, level).nodes) for level in Counter(index).values())


def block(distribution: str, index: Index) -> tuple[list[int], Floats, Floats]:
    """The points that `index` adds: the coordinates (d,) off the centre, nodes (n, d) and weights (n,)."""
    levels = Counter(index)
    return list(levels), *_tensor_rule(distribution, tuple(levels.values()))


@cache
def _tensor_rule(distribution: str, levels: tuple[int, ...]) -> tuple[Floats, Floats]:
    rules = [_rule(distribution, level) for level in levels]
    nodes = np.array(list(itertools.product(*(rule.nodes for rule in rules))))
    return nodes, np.prod(list(itertools.product(*(rule.weights for rule in rules))), axis=1)


def difference_terms(distribution: str, index: Index) -> Iterator[tuple[Index, float]]:
    """⊗_j (Q_{k_j} − Q_{k_j − 1}) as a combination of the weighted sums over blocks."""
    choices = []
    for j, level in Counter(index).items():
        centre = _rule(distribution, level).centre - _rule(distribution, level - 1).centre
        coarser = [((j,) * (level - 1), -1.0)] if level > 1 else []
        choices.append([((j,) * level, 1.0), ((), centre), *coarser])
    for choice in itertools.product(*choices):
        yield sum((part for part, _ in choice), ()), math.prod(factor for _, factor in choice)
