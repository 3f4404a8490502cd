"""The eigenvalue problem of a stationary kernel on a regular grid, from which the Karhunen-Loève modes follow."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import fft, linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from rtqmc.base.arrays import Floats, Ints
from rtqmc.fields.covariances.covariance import Kernel

# --- A stationary kernel on a regular grid, where it is a table over the lags between nodes.

_STENCIL = np.arange(-2, 3)
_WINDOW_WIDTH = 1.5
_WINDOW_REACH = 12
_BLOCK_ENTRIES = 2**21


def lag_table(kernel: Kernel, spacing: Floats, reach: Sequence[int]) -> Floats:
    """The kernel at the lags i · spacing with |i| ≤ reach along each axis; lag 0 is in the middle."""
    return _on_product(kernel, [h * np.arange(-n, n + 1) for h, n in zip(spacing, reach, strict=True)])


def lag_blocks(table: Floats, rows: Ints, columns: Ints) -> Iterator[Floats]:
    """The matrix table[row − column] for nodes (dim, m) and (dim, n), a block of rows at a time."""
    row_places = np.ravel_multi_index(tuple(rows), table.shape) + table.size // 2
    column_places = np.ravel_multi_index(tuple(columns), table.shape)
    for block in np.array_split(row_places, 1 + row_places.size * column_places.size // _BLOCK_ENTRIES):
        yield table.take(block[:, None] - column_places)


def peak_correction(kernel: Kernel, spacing: Floats) -> Floats:
    """What to add to the 5^dim middle entries of a lag table, so that sums over nodes integrate its peak.

    A rough or narrow kernel has variance on scales below the spacing, which a plain sum spreads over all
    eigenvalues. The corrected sum is exact for the kernel times a Gaussian window times any quartic.
    """
    rules = [_graded_rule(h) for h in spacing]
    nodes = np.arange(-_WINDOW_REACH, _WINDOW_REACH + 1.0)
    integrals = _on_product(kernel, [h * points for h, (points, _) in zip(spacing, rules, strict=True)])
    sums = lag_table(kernel, spacing, [_WINDOW_REACH] * len(spacing))
    floor, height = sums.min(), np.ptp(sums)
    integrals, sums = integrals - floor, sums - floor
    for points, weights in rules:
        integrals = np.tensordot(integrals, weights[:, None] * _cardinal(points), axes=(0, 0))
        sums = np.tensordot(sums, _cardinal(nodes), axes=(0, 0))
    correction = integrals - sums
    # Under this bound it is the graded rule's own error, and would swamp a smooth kernel's small eigenvalues.
    return correction * (np.abs(correction).max() > 1e-6 * height + 1e-13)


def _on_product(kernel: Kernel, axes: Sequence[Floats]) -> Floats:
    lags = np.array(np.meshgrid(*axes, indexing="ij", copy=False))
    return kernel(lags.reshape(len(axes), -1)).reshape(lags.shape[1:])


def _graded_rule(spacing: float) -> tuple[Floats, Floats]:
    """Gauss points and weights across the window, in spacings, on panels that shrink towards lag 0."""
    levels = 3 + max(0, round(np.log2(spacing) / 2))
    edges = np.concatenate([[0], 4.0 ** np.arange(-levels, 1), [2, 3.5, 5, 7, 9, _WINDOW_REACH]])
    abscissae, weights = leggauss(6)
    halves = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + halves * (1 + abscissae)).ravel()
    return np.concatenate([points, -points]), np.tile((halves * weights).ravel(), 2)


def _cardinal(points: Floats) -> Floats:
    """The windowed quartics that are 1 at one node of the stencil and 0 at the others, (points, 5)."""
    lagrange = np.vander(points, len(_STENCIL)) @ np.linalg.inv(np.vander(_STENCIL))
    return lagrange * np.exp((_STENCIL**2 - points[:, None] ** 2) / (2 * _WINDOW_WIDTH**2))


# --- Eigenpairs of a kernel on weighted grid nodes, in a basis that does not depend on the eigensolver.

_NEGLIGIBLE = 1e-12  # eigenvalues below this share of the first are rounding
_TIED = 3e-8  # a gap below this times √(λ_1 λ_j) is too small to fix ψ_j to eight digits
_REMEMBERED = 4
_SPARE = 12  # eigenpairs beyond those wanted, so that all copies of the last eigenvalue are found
_MOST_BOXES_A_NODE = 8  # an FFT runs over the empty boxes too


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """The leading part of the spectrum of Σ_i w_i table[· − i] φ(i), with weights w that sum to 1."""

    values: Floats
    """λ_j, falling, of shape (count,); exactly 0 where it is 0 to rounding."""
    sources: Floats
    """(nodes, count), such that √λ_j φ_j = Σ_i table[· − i] sources[i, j]."""
    lowest: float
    """The lowest eigenvalue that was computed."""


_recent: dict[bytes, Eigenpairs] = {}


def eigenpairs(table: Floats, filled: Floats, count: int, leading: int | None = None) -> Eigenpairs:
    """The first `count` eigenpairs for a lag table, on the nodes where the weights `filled` are not 0.

    With `leading`, no more than that many of them need be found, nor the lowest.
    """
    # Keyed by content, since a user's covariance may be changed in place between calls.
    key = hashlib.sha256(repr((filled.shape, count, leading)).encode() + table.tobytes() + filled.tobytes()).digest()
    known = _recent.pop(key, None)
    pairs = _recent[key] = known or _iterate(table, filled, count, leading) or _solve_densely(table, filled, count)
    for stale in list(_recent)[:-_REMEMBERED]:
        _recent.pop(stale, None)
    return pairs


def _iterate(table: Floats, filled: Floats, count: int, leading: int | None) -> Eigenpairs | None:
    """Find the leading eigenpairs by Lanczos' method. Return None where the dense solver should be used."""
    nodes = np.count_nonzero(filled)
    if leading is None or filled.size > _MOST_BOXES_A_NODE * nodes or nodes < 4 * leading:
        return None
    found = _leading_eigenpairs(table, filled, leading + _SPARE)
    if found is None or len(found[0]) <= leading:
        return None
    last_tie = _ties(found[0])[-1]  # it may go on beyond what was found
    if last_tie[0] < leading:
        return None
    pairs = _in_fixed_basis(*found, filled, count)
    return Eigenpairs(pairs.values[:leading], pairs.sources[:, :leading], pairs.lowest)


def _solve_densely(table: Floats, filled: Floats, count: int) -> Eigenpairs:
    nodes = np.array(np.nonzero(filled))
    return weighted_eigenpairs(np.concatenate(list(lag_blocks(table, nodes, nodes))), filled, count)


def weighted_eigenpairs(matrix: Floats, filled: Floats, count: int) -> Eigenpairs:
    """Find the eigenpairs of any kernel, given as its matrix on the nodes. The matrix is overwritten."""
    roots = _roots(filled)
    matrix *= roots
    matrix *= roots.T
    spectrum, vectors = linalg.eigh(matrix.T, driver="evd", overwrite_a=True)
    return _in_fixed_basis(spectrum[::-1], vectors[:, ::-1], filled, count)


def _roots(filled: Floats) -> Floats:
    return np.sqrt(filled[filled > 0] / filled.sum())[:, None]


def _ties(spectrum: Floats) -> list[Ints]:
    """The places of the eigenvalues that are not negligible, in groups that cannot be told apart."""
    kept = spectrum[spectrum > _NEGLIGIBLE * spectrum[0]]
    return np.split(np.arange(len(kept)), np.flatnonzero(-np.diff(kept) > _TIED * np.sqrt(kept[0] * kept[1:])) + 1)


def _in_fixed_basis(spectrum: Floats, vectors: Floats, filled: Floats, count: int) -> Eigenpairs:
    """Choose the signs of the eigenvectors, and the basis for a repeated eigenvalue, by a fixed rule."""
    roots = _roots(filled)
    references = roots * _reference_functions((np.argwhere(filled) + 0.5) / filled.shape, count)
    values, sources = np.zeros(count), np.zeros((len(roots), count))
    for tie in _ties(spectrum):
        if (wanted := tie[tie < count]).size:
            # Gram-Schmidt on the projected references fixes signs, and the basis of a repeated eigenvalue.
            turn, triangle = np.linalg.qr(vectors[:, tie].T @ references[:, : wanted.size])
            turn *= np.copysign(1, np.diag(triangle))
            sources[:, wanted] = (roots * vectors[:, tie] / np.sqrt(spectrum[tie])) @ turn
            values[wanted] = spectrum[wanted]
    return Eigenpairs(values, sources, float(spectrum[-1]))


def _reference_functions(places: Floats, count: int) -> Floats:
    """Fixed positive functions without symmetry, at places (nodes, dim) in the unit box: (nodes, count).

    Their smooth part makes different grids agree; their rough part reaches every eigenvector.
    """
    random = np.random.RandomState(0)  # the one generator whose stream NumPy promises never to change
    waves = random.uniform(1, 7, (count, places.shape[1] + 1))
    rough = random.uniform(-0.01, 0.01, (count, len(places))).T
    return 1.1 + np.cos(places @ waves[:, 1:].T + waves[:, 0]) + rough


# --- The leading eigenpairs of a stationary kernel by Lanczos' method, with its products taken by FFT.

_MOST_RESTARTS = 30
_CHECK_TOLERANCE = 1e-3


def _leading_eigenpairs(table: Floats, filled: Floats, count: int) -> tuple[Floats, Floats] | None:
    """At most `count` falling eigenvalues, none missed, and their vectors; None if the iteration is slow to converge.

    The matrix is √w_i table[i − j] √w_j on the nodes where `filled`, which is w up to a factor, is not 0.
    """
    product, size = _product(table, filled), np.count_nonzero(filled)
    starts = np.random.RandomState(0).uniform(-1, 1, (2, size))

    def largest(times: Callable[[Floats], Floats], k: int, start: Floats, tolerance: float) -> tuple[Floats, Floats]:
        operator = LinearOperator((size, size), times, dtype=float)
        return eigsh(operator, k, which="LA", v0=start, tol=tolerance, maxiter=_MOST_RESTARTS)

    try:
        values, vectors = largest(product, count, starts[0], 0)
        # One start can miss a copy of a repeated eigenvalue. Another finds the largest of all that are left.
        (left,), _ = largest(lambda x: product(x) - vectors @ (values * (x @ vectors)), 1, starts[1], _CHECK_TOLERANCE)
    except ArpackError:
        return None
    sure = np.flatnonzero(values > left * (1 + 10 * _CHECK_TOLERANCE))[::-1]
    return values[sure], vectors[:, sure]


def _product(table: Floats, filled: Floats) -> Callable[[Floats], Floats]:
    shape = [fft.next_fast_len(2 * side - 1, real=True) for side in filled.shape]
    lags = tuple(slice(n // 2 - side + 1, n // 2 + side) for n, side in zip(table.shape, filled.shape, strict=True))
    spectrum, nodes = fft.rfftn(table[lags], shape), np.nonzero(filled)
    results = tuple(along + side - 1 for along, side in zip(nodes, filled.shape, strict=True))
    roots, grid = np.sqrt(filled[nodes] / filled.sum()), np.zeros(filled.shape)

    def product(x: Floats) -> Floats:
        grid[nodes] = roots * x
        return roots * fft.irfftn(spectrum * fft.rfftn(grid, shape), shape)[results]

    return product
