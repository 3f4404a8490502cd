"""Fill-reducing orderings."""

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg.sparse import Sparse
from rtqmc.linalg.superlu import SYMMETRIC, SparseLU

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
