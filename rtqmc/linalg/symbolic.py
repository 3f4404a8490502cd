"""The symbolic factorization: from an ordering to a tree of dense fronts."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Ints
from rtqmc.linalg.costs import EINSUM_PIVOTS, front_cost
from rtqmc.linalg.sparse import Sparse


@dataclass(slots=True)
class Front:
    """Unknowns that are eliminated together, and the later unknowns that this updates."""

    pivots: list[int]
    border: list[int]
    height: int  # above the leaves of the tree
    cost: float


def elimination_levels(pattern: Sparse, order: Ints) -> list[list[Front]]:
    """The fronts by their height. A front absorbs a child wherever the zeros cost less than they save.

    The last node of `pattern` is the ground, which is not in the `order` and is never eliminated.
    """
    ground, order = len(order), np.append(order, len(order))
    later = sparse.triu(pattern[order][:, order], 1, format="csr")
    starts, neighbours, unknowns = later.indptr.tolist(), later.indices.tolist(), order.tolist()
    waiting: dict[int, list[tuple[Front, set[int]]]] = {}
    levels: dict[int, list[Front]] = {}
    for step, unknown in enumerate(unknowns[:-1]):
        children = waiting.pop(step, [])
        border = set(neighbours[starts[step] : starts[step + 1]])
        for _, child_border in children:
            border |= child_border
        border.discard(step)

        front = Front([unknown], [], 0, front_cost(1, len(border)))
        for child, child_border in sorted(children, key=lambda pair: -len(pair[1])):
            merged_cost = front_cost(len(child.pivots) + len(front.pivots), len(border))
            adds_no_zeros = len(child_border) == len(front.pivots) + len(border)
            if adds_no_zeros or merged_cost <= child.cost + front.cost:
                front.pivots = child.pivots + front.pivots
                front.height = max(front.height, child.height)
                front.cost = merged_cost
            else:
                child.border = [unknowns[index] for index in child_border]
                front.height = max(front.height, _place(child, levels) + 1)

        if (parent := min(border, default=ground)) < ground:
            waiting.setdefault(parent, []).append((front, border))
        else:
            front.border = list(border)
            _place_root(front, levels)
    return [levels[height] for height in sorted(levels)]


def _place_root(front: Front, levels: dict[int, list[Front]]) -> None:
    """A root may hang on the ground by one edge. In ever smaller parts, none of its blocks is nearly singular."""
    pivots, height = front.pivots, front.height
    while pivots:
        count = len(pivots) - len(pivots) // 4
        first, pivots = pivots[:count], pivots[count:]
        border = pivots + front.border
        height = _place(Front(first, border, height, front_cost(count, len(border))), levels) + 1


def _place(front: Front, levels: dict[int, list[Front]]) -> int:
    """Add a finished front to `levels`, as a chain of narrower ones if that is cheaper. Gives its top's height."""
    chain, pivots = [front], front.pivots
    if (count := -(-len(pivots) // EINSUM_PIVOTS)) > 1:
        ends = pairwise(len(pivots) * index // count for index in range(count + 1))
        costs = {(a, b): front_cost(b - a, len(pivots) - b + len(front.border)) for a, b in ends}
        if sum(costs.values()) < front.cost:
            chain = [
                Front(pivots[a:b], pivots[b:] + front.border, front.height + link, cost)
                for link, ((a, b), cost) in enumerate(costs.items())
            ]
    for link in chain:
        levels.setdefault(link.height, []).append(link)
    return chain[-1].height
