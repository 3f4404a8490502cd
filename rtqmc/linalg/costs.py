"""A fixed model of what the dense kernels cost, in nanoseconds. It picks kernels and shapes the fronts.

The constants are measured once and never at run time, so that a seed fixes the bits of a result.
"""

CALL = 2500.0  # one NumPy call
ENTRY = 2.0  # moving one number through memory: clear, gather, scatter or transpose
LANE_PRODUCT = 0.5  # one multiply-add by einsum across samples
BLAS_PRODUCT = 0.07  # one multiply-add by BLAS
BLAS_MATRIX = 300.0  # starting BLAS on one small matrix

BLAS_UPDATE_PIVOTS = 8  # from this many pivots on, the Schur update goes through BLAS
BLAS_PANEL_PIVOTS = 32  # and from this many on, the elimination too


def front_cost(pivots: int, border: int) -> float:
    """One sample's cost of a front: eliminating it, its Schur update and its part in a solve."""
    panel, triangle = pivots * (pivots + border), border * (border + 1) / 2
    moves = ENTRY * (3 * panel + triangle + 2 * border)
    if pivots < BLAS_UPDATE_PIVOTS:
        return moves + LANE_PRODUCT * pivots * (panel / 2 + 1.4 * triangle)
    update = BLAS_MATRIX + ENTRY * (pivots * border + triangle) / 2 + BLAS_PRODUCT * pivots * 2 * triangle
    if pivots < BLAS_PANEL_PIVOTS:
        return moves + update + LANE_PRODUCT * pivots * panel / 2
    return moves + update + ENTRY * 2 * panel + BLAS_PRODUCT * pivots * panel


def group_overhead(pivots: int, border: int) -> float:
    """A batch's cost of the NumPy calls for one group of fronts, however many it holds."""
    return CALL * (16 + 4 * pivots + (border / 3 if pivots < BLAS_UPDATE_PIVOTS else 0))
