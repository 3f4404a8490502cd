"""A fixed model of what the dense kernels cost, in nanoseconds. It picks kernels and shapes the fronts.

The constants are measured once and never at run time, so that a seed fixes the bits of a result.
"""

CALL = 1700.0  # one NumPy call
STORED = 4.0  # one number of the factor, through all its passes over memory
SCATTERED = 1.5  # one number of a Schur update
LANE_PRODUCT = 0.5  # one multiply-add by einsum across samples
BLAS_PRODUCT = 0.07  # one multiply-add by BLAS
PIVOT_BLOCK = 5.0  # one number of a pivot block, besides its products
BLAS_FRONT = 100.0  # starting BLAS on one front

BLAS_PIVOTS = 3  # from this many pivots on, a front's products go through BLAS
LANE_PIVOTS = 20  # with more, they are eliminated in blocks


def front_cost(pivots: int, border: int) -> float:
    """One sample's cost of a front: eliminating it, its Schur update and its part in a solve."""
    panel = pivots * (pivots + border)
    moves = STORED * panel + SCATTERED * border * (border + 5) / 2
    if pivots < BLAS_PIVOTS:
        return moves + LANE_PRODUCT * pivots * (panel / 2 + border**2)
    pivot_block = pivots**2 * (LANE_PRODUCT * min(pivots, LANE_PIVOTS) / 2 + PIVOT_BLOCK)
    return moves + pivot_block + BLAS_FRONT + 1.5 * panel + BLAS_PRODUCT * panel * (pivots + border)


def group_overhead(pivots: int) -> float:
    """A batch's cost of the NumPy calls for one group of fronts, however many it holds."""
    return CALL * (30 + 5 * pivots)
