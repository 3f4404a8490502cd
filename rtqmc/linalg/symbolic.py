"""The symbolic factorization: from an ordering to a tree of dense fronts."""

from dataclasses import dataclass

from scipy import sparse

from rtqmc.base.arrays import Ints
from rtqmc.linalg.costs import front_cost
from rtqmc.linalg.sparse import Sparse


@dataclass(slots=True)
class Front:
    """Unknowns that are eliminated together, and the later unknowns that this updates."""

    pivots: list[int]
    border: list[int]
    height: int  # above the leaves of the tree
    cost: float


def elimination_levels(pattern: Sparse, order: Ints) -> list[list[Front]]:
    """The fronts by their height. A front absorbs a child wherever the zeros cost less than they save."""
    later = sparse.triu(pattern[order][:, order], 1, format="csr")
    starts, neighbours, unknowns = later.indptr.tolist(), later.indices.tolist(), order.tolist()
    waiting: dict[int, list[tuple[Front, set[int]]]] = {}
    levels: dict[int, list[Front]] = {}
    for step, unknown in enumerate(unknowns):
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
                front.height = max(front.height, child.height + 1)
                levels.setdefault(child.height, []).append(child)

        if border:
            waiting.setdefault(min(border), []).append((front, border))
        else:
            levels.setdefault(front.height, []).append(front)
    return [levels[height] for height in sorted(levels)]
