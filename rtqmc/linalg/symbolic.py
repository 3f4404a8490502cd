"""The symbolic phase of the Cholesky factorization: an order for the unknowns, and a tree of dense fronts."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg.sparse import Sparse
from rtqmc.linalg.superlu import SYMMETRIC, SparseLU

# --- Fill-reducing orderings.

_LEAF_CLIQUES = 8
_LEAST_SHARE = 0.3
_ANGLES = np.arange(8) * np.pi / 8
_DIAGONALS = [[1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]]
_DIRECTIONS = {
    1: np.eye(1),
    2: np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]),
    3: np.vstack([np.eye(3), _DIAGONALS]),
}


def minimum_degree_order(pattern: Sparse) -> Ints:
    """The unknowns in SuperLU's fill-reducing order, for a symmetric pattern of positive numbers."""
    # SciPy gives the ordering only with a factorization. Dropping all fill makes that one cheap.
    dominant = pattern + sparse.diags_array(1e3 * (pattern.sum(axis=1) + 1))
    factor = SparseLU(dominant, incomplete=True, drop_tol=1.0, fill_factor=1.0, **SYMMETRIC)
    return np.argsort(factor.column_permutation)


def dissection_stages(cliques: Ints, centres: Floats) -> Ints:
    """Nested dissection: for each unknown a stage, such that lower stages should be eliminated first.

    Each row of `cliques` lists coupled unknowns, padded with -1, and lies at a column of `centres`. All parts
    of one depth are cut at once, each by the plane, among all in several directions, that cuts the fewest unknowns
    for the balance that it gives.
    """
    count, size = int(cliques.max()) + 1, len(cliques)
    by_unknown = np.argsort(cliques[cliques >= 0], kind="stable")
    owners, unknowns = np.nonzero(cliques >= 0)[0][by_unknown], cliques[cliques >= 0][by_unknown]
    orders = list(np.argsort(_DIRECTIONS[len(centres)] @ centres, kind="stable"))  # by part, and along a direction
    sizes, cut_at, depth = np.array([size]), np.zeros(count, dtype=np.int64), 0
    while len(unknowns) and sizes.max() >= 2 * _LEAF_CLIQUES:
        depth += 1
        firsts, parts = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        shares = (np.arange(size) - firsts[parts]) / sizes[parts]
        is_allowed = (np.minimum(shares, 1 - shares) >= _LEAST_SHARE) & (sizes[parts] >= 2 * _LEAF_CLIQUES)
        starts = np.flatnonzero(np.diff(unknowns, prepend=-1))
        least, is_beyond = np.full(len(sizes), np.inf), np.zeros(size, dtype=bool)
        for order in orders:
            ranks = np.empty(size, dtype=np.int64)
            ranks[order] = np.arange(size)
            scores = np.full(size, np.inf)
            np.divide(_cut_sizes(ranks[owners], starts, size), shares * (1 - shares), out=scores, where=is_allowed)
            best = np.minimum.reduceat(scores, firsts)
            places = np.minimum.reduceat(np.where(scores == best[parts], np.arange(size), size), firsts)
            is_better, least = (best < least)[parts], np.minimum(best, least)
            is_beyond[order[is_better]] = (np.arange(size) >= places[parts])[is_better]

        sides = is_beyond[owners]
        cut_at[unknowns[starts][np.logical_or.reduceat(sides, starts) > np.logical_and.reduceat(sides, starts)]] = depth
        owners, unknowns = owners[cut_at[unknowns] == 0], unknowns[cut_at[unknowns] == 0]
        orders = [order[np.argsort(2 * parts + is_beyond[order], kind="stable")] for order in orders]
        sizes = np.bincount(2 * parts + is_beyond[orders[0]])
        sizes = sizes[sizes > 0]
    return np.where(cut_at > 0, depth + 1 - cut_at, 0)


def _cut_sizes(ranks: Ints, starts: Ints, size: int) -> Ints:
    """How many unknowns a cut just before each rank splits. Each one's cliques have the `ranks` from its start on."""
    low, high = (np.bincount(end.reduceat(ranks, starts) + 1, minlength=size + 1) for end in (np.minimum, np.maximum))
    return np.cumsum(low - high)[:-1]


# --- A fixed model of what the dense kernels cost, in nanoseconds. It picks kernels and shapes the fronts.
#
# The constants are measured once and never at run time, so that a seed fixes the bits of a result. They are for single
# precision. A `width` of 2 stands for double precision.

_CALL = 2500.0  # one NumPy call
_STORED = 1.6  # one number of the factor, through all its passes over memory
_SCATTERED = 0.3  # one number of a Schur update
_TRANSPOSED = 0.7  # one number on its way to BLAS or back, in either precision
_EINSUM_PRODUCT = 0.18  # one multiply-add by einsum across samples
_BLAS_PRODUCT = 0.03  # one multiply-add by BLAS
_BLAS_FRONT = 350.0  # starting BLAS for all the work on one front

EINSUM_PIVOTS = 24  # with more, they are eliminated in blocks
_TYPICAL_MATRICES = 1000


def einsum_cost(pivots: int, border: int, batch: int, width: int = 1) -> float:
    """Return one sample's cost of a front's coupling and update, if einsum works on a `batch` of so many matrices."""
    products = pivots * border * (pivots + border) / 2
    return width * _EINSUM_PRODUCT * products + _CALL * (2 * pivots + border) / batch


def blas_cost(pivots: int, border: int, width: int = 1) -> float:
    """Return one sample's cost of a front's coupling and update, if BLAS does the work."""
    moved = pivots * (pivots + border) + border**2 / 2
    return _BLAS_FRONT + _TRANSPOSED * moved + width * _BLAS_PRODUCT * pivots * border * (pivots + border)


@lru_cache(maxsize=2**16)
def front_cost(pivots: int, border: int) -> float:
    """One sample's cost of a front: eliminating it, its Schur update and its part in a solve."""
    moves = _STORED * pivots * (pivots + border) + _SCATTERED * border * (border + 11) / 2
    block = pivots**2 * (_EINSUM_PRODUCT * min(pivots, EINSUM_PIVOTS) / 2 + 1 + _BLAS_PRODUCT * pivots)
    return moves + block + min(einsum_cost(pivots, border, _TYPICAL_MATRICES), blas_cost(pivots, border))


def step_overhead(pivots: int) -> float:
    """A batch's cost of the NumPy calls for the pivots of a group of fronts, however many it holds."""
    return _CALL * (10 + 4 * pivots) + piece_overhead(pivots)


def piece_overhead(border: int) -> float:
    """Return a batch's cost of the NumPy calls for the borders of a group of fronts."""
    return _CALL * (20 + min(border, 20))


# --- The symbolic factorization: from an ordering to a tree of dense fronts.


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
