"""Eigenpairs of a kernel on weighted grid nodes, in a basis that does not depend on the eigensolver."""

import hashlib
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rtqmc.base.arrays import Floats, Ints
from rtqmc.fields.covariances.lags import lag_blocks
from rtqmc.fields.covariances.lanczos import leading_eigenpairs

_NEGLIGIBLE = 1e-12  # eigenvalues below this share of the first are rounding
_TIED = 3e-8  # a gap below this times √(λ_1 λ_j) is too small to fix ψ_j to eight digits
_REMEMBERED = 4
_SPARE = 12  # eigenpairs beyond those wanted, so that the last one's tie is whole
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
    pairs = _recent[key] = known or _iterate(table, filled, count, leading) or _solve(table, filled, count)
    for stale in list(_recent)[:-_REMEMBERED]:
        _recent.pop(stale, None)
    return pairs


def _iterate(table: Floats, filled: Floats, count: int, leading: int | None) -> Eigenpairs | None:
    nodes = np.count_nonzero(filled)
    if leading is None or filled.size > _MOST_BOXES_A_NODE * nodes or nodes < 4 * leading:
        return None
    found = leading_eigenpairs(table, filled, leading + _SPARE)
    if found is None or len(found[0]) <= leading:
        return None
    last_tie = _ties(found[0])[-1]  # it may go on beyond what was found
    if last_tie[0] < leading:
        return None
    pairs = _in_fixed_basis(*found, filled, count)
    return Eigenpairs(pairs.values[:leading], pairs.sources[:, :leading], pairs.lowest)


def _solve(table: Floats, filled: Floats, count: int) -> Eigenpairs:
    nodes = np.array(np.nonzero(filled))
    return weighted_eigenpairs(np.concatenate(list(lag_blocks(table, nodes, nodes))), filled, count)


def weighted_eigenpairs(matrix: Floats, filled: Floats, count: int) -> Eigenpairs:
    """The same for any kernel, given as its matrix on those nodes, which is overwritten."""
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
    roots = _roots(filled)
    references = roots * _reference_functions((np.argwhere(filled) + 0.5) / filled.shape, count)
    values, sources = np.zeros(count), np.zeros((len(roots), count))
    for tie in _ties(spectrum):
        if (wanted := tie[tie < count]).size:
            # Gram-Schmidt on the probes' projections fixes signs, and the basis of a repeated eigenvalue.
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
