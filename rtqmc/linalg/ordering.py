"""Fill-reducing orderings."""

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg.sparse import Sparse
from rtqmc.linalg.superlu import SYMMETRIC, SparseLU

_LEAF_CLIQUES = 16
_SHARES = (0.5, 0.45, 0.55, 0.4, 0.6)


def minimum_degree_order(pattern: Sparse) -> Ints:
    """The unknowns in SuperLU's fill-reducing order, for a symmetric pattern of positive numbers."""
    # SciPy gives the ordering only with a factorization. Dropping all fill makes that one cheap.
    dominant = pattern + sparse.diags_array(1e3 * (pattern.sum(axis=1) + 1))
    factor = SparseLU(dominant, incomplete=True, drop_tol=1.0, fill_factor=1.0, **SYMMETRIC)
    return np.argsort(factor.column_permutation)


def dissection_stages(cliques: Ints, centres: Floats) -> Ints:
    """Nested dissection: for each unknown a stage, such that lower stages should be eliminated first.

    Each row of `cliques` lists coupled unknowns, padded with -1, and lies at a column of `centres`. All parts
    of one depth are halved at once, each by the plane, of several tried, that cuts the fewest unknowns.
    """
    count, dim = int(cliques.max()) + 1, len(centres)
    owners, unknowns = np.nonzero(cliques >= 0)[0], cliques[cliques >= 0]
    by_unknown = owners[np.argsort(unknowns, kind="stable")]
    starts = np.searchsorted(np.sort(unknowns), np.arange(count))
    angles = np.arange(6) * np.pi / 6
    directions = np.column_stack([np.cos(angles), np.sin(angles)]) if dim == 2 else np.eye(dim)
    sorted_along = np.argsort(directions @ centres, kind="stable")

    parts, stages = np.zeros(len(cliques), dtype=np.int64), np.zeros(count, dtype=np.int64)
    for depth in range(levels := max(0, int(np.log2(len(cliques) / _LEAF_CLIQUES)))):
        sizes, part_of = np.bincount(parts, minlength=2**depth), parts[by_unknown[starts]]
        fewest, sides, cut = np.full(2**depth, np.inf), np.zeros(len(parts), bool), np.zeros(count, bool)
        for along in sorted_along:
            ranks = np.empty(len(parts))
            ranks[along[np.argsort(parts[along], kind="stable")]] = np.arange(len(parts))
            places = (ranks - (np.cumsum(sizes) - sizes)[parts]) / sizes[parts]
            low, high = (ufunc.reduceat(places[by_unknown], starts) for ufunc in (np.minimum, np.maximum))
            for share in _SHARES:
                is_cut = (low < share) & (high >= share) & (stages == 0)
                scores = np.bincount(part_of[is_cut], minlength=2**depth) / (share * (1 - share))
                is_better = scores < fewest
                fewest[is_better] = scores[is_better]
                np.copyto(sides, places >= share, where=is_better[parts])
                np.copyto(cut, is_cut, where=is_better[part_of])
        stages[cut] = levels - depth
        parts = 2 * parts + sides
    return stages
