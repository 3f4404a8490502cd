"""A fixed model of what the dense kernels cost, in nanoseconds. It picks kernels and shapes the fronts.

The constants are measured once and never at run time, so that a seed fixes the bits of a result. They are for single
precision. A `width` of 2 stands for double precision.
"""

from functools import lru_cache

CALL = 2500.0  # one NumPy call
STORED = 1.6  # one number of the factor, through all its passes over memory
SCATTERED = 0.3  # one number of a Schur update
TRANSPOSED = 0.7  # one number on its way to BLAS or back, in either precision
EINSUM_PRODUCT = 0.18  # one multiply-add by einsum across samples
BLAS_PRODUCT = 0.03  # one multiply-add by BLAS
BLAS_FRONT = 350.0  # starting BLAS for all the work on one front

EINSUM_PIVOTS = 24  # with more, they are eliminated in blocks
TYPICAL_MATRICES = 1000


def einsum_cost(pivots: int, border: int, batch: int, width: int = 1) -> float:
    """One sample's cost of a front's coupling and update, by einsum across so many lanes."""
    products = pivots * border * (pivots + border) / 2
    return width * EINSUM_PRODUCT * products + CALL * (2 * pivots + border) / batch


def blas_cost(pivots: int, border: int, width: int = 1) -> float:
    """The same by BLAS."""
    moved = pivots * (pivots + border) + border**2 / 2
    return BLAS_FRONT + TRANSPOSED * moved + width * BLAS_PRODUCT * pivots * border * (pivots + border)


@lru_cache(maxsize=2**16)
def front_cost(pivots: int, border: int) -> float:
    """One sample's cost of a front: eliminating it, its Schur update and its part in a solve."""
    moves = STORED * pivots * (pivots + border) + SCATTERED * border * (border + 11) / 2
    block = pivots**2 * (EINSUM_PRODUCT * min(pivots, EINSUM_PIVOTS) / 2 + 1 + BLAS_PRODUCT * pivots)
    return moves + block + min(einsum_cost(pivots, border, TYPICAL_MATRICES), blas_cost(pivots, border))


def step_overhead(pivots: int) -> float:
    """A batch's cost of the NumPy calls for the pivots of a group of fronts, however many it holds."""
    return CALL * (10 + 4 * pivots) + piece_overhead(pivots)


def piece_overhead(border: int) -> float:
    """The same for their borders."""
    return CALL * (20 + min(border, 20))
