"""Eigenpairs of a kernel on weighted grid nodes, in a basis that does not depend on the eigensolver."""

import hashlib
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rtqmc.base.arrays import Floats
from rtqmc.fields.covariances.lags import lag_blocks

_NEGLIGIBLE = 1e-12  # eigenvalues below this share of the first are rounding
_TIED = 3e-8  # a gap below this times √(λ_1 λ_j) is too small to fix ψ_j to eight digits
_REMEMBERED = 4


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """The leading part of the spectrum of Σ_i w_i table[· − i] φ(i), with weights w that sum to 1."""

    values: Floats
    """λ_j, falling, of shape (count,); exactly 0 where it is 0 to rounding."""
    sources: Floats
    """(nodes, count), such that √λ_j φ_j = Σ_i table[· − i] sources[i, j]."""
    lowest: float
    """The lowest eigenvalue of all."""


_recent: dict[bytes, Eigenpairs] = {}


def eigenpairs(table: Floats, filled: Floats, count: int) -> Eigenpairs:
    """The first `count` eigenpairs for a lag table, on the nodes where the weights `filled` are not 0."""
    # Keyed by content, since a user's covariance may be changed in place between calls.
    key = hashlib.sha256(repr((filled.shape, count)).encode() + table.tobytes() + filled.tobytes()).digest()
    known = _recent.pop(key, None)
    pairs = _recent[key] = known or _solve(table, filled, count)
    for stale in list(_recent)[:-_REMEMBERED]:
        _recent.pop(stale, None)
    return pairs


def _solve(table: Floats, filled: Floats, count: int) -> Eigenpairs:
    nodes = np.array(np.nonzero(filled))
    return weighted_eigenpairs(np.concatenate(list(lag_blocks(table, nodes, nodes))), filled, count)


def weighted_eigenpairs(matrix: Floats, filled: Floats, count: int) -> Eigenpairs:
    """The same for any kernel, given as its matrix on those nodes, which is overwritten."""
    nodes = np.array(np.nonzero(filled))
    roots = np.sqrt(filled[filled > 0] / filled.sum())[:, None]
    matrix *= roots
    matrix *= roots.T
    spectrum, vectors = linalg.eigh(matrix.T, driver="evd", overwrite_a=True)
    spectrum, vectors = spectrum[::-1], vectors[:, ::-1]

    kept = spectrum[spectrum > _NEGLIGIBLE * spectrum[0]]
    gaps = np.flatnonzero(-np.diff(kept) > _TIED * np.sqrt(kept[0] * kept[1:])) + 1
    probes = roots * _probes((nodes.T + 0.5) / filled.shape, count)
    values, sources = np.zeros(count), np.zeros((len(roots), count))
    for tie in np.split(np.arange(len(kept)), gaps):
        if (wanted := tie[tie < count]).size:
            # Gram-Schmidt on the probes' projections fixes signs, and the basis of a repeated eigenvalue.
            turn, triangle = np.linalg.qr(vectors[:, tie].T @ probes[:, : wanted.size])
            turn *= np.copysign(1, np.diag(triangle))
            sources[:, wanted] = (roots * vectors[:, tie] / np.sqrt(kept[tie])) @ turn
            values[wanted] = kept[wanted]
    return Eigenpairs(values, sources, float(spectrum[-1]))


def _probes(places: Floats, count: int) -> Floats:
    """Fixed positive functions without symmetry, at places (nodes, dim) in the unit box: (nodes, count).

    Their smooth part makes different grids agree; their rough part reaches every eigenvector.
    """
    random = np.random.RandomState(0)  # the one generator whose stream NumPy promises never to change
    waves = random.uniform(1, 7, (count, places.shape[1] + 1))
    rough = random.uniform(-0.01, 0.01, (count, len(places))).T
    return 1.1 + np.cos(places @ waves[:, 1:].T + waves[:, 0]) + rough
