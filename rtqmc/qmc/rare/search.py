"""Finds the ways in which a rare event can happen.

A way is a design point: a point of the event that is nearer to the origin, and so likelier, than those around it.
Searches start from the origin, and then from widely spread points of the event that no known way explains. Nothing
here depends on the seed.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, softmax

from rtqmc.base.arrays import Floats, Ints
from rtqmc.qmc.rare.mixture import Mixture
from rtqmc.qmc.rules import fixed_samples

Margins = Callable[[Floats], Floats]
"""How far standard normal points (n, s) are into the event: above 0 in it, and NaN where there is no value."""

_RADII = np.arange(0.5, 9.1, 0.5)  # beyond them, a probability is below 1e-19
_STEP, _TURNS, _MOST_ITERATIONS, _LEAST_GAIN = 0.05, np.array([1.0, 0.5, 0.2]), 8, 0.01
_SCOUT_WIDTHS, _SCOUT_PAIRS, _SCOUT_AXES, _AXIS_REACH = (2.0, 3.5), 96, 16, 6.5
_MOST_SEARCHES, _MOST_IN_VAIN = 24, 4
_SAME_WAY, _EXPLAINED = 0.9, 0.6  # the cosine between two ways; how far along a way a point must be
_NEGLIGIBLE = np.log(1e-4)  # of the likeliest way's probability
_TRIALS, _TRIAL_SAMPLES, _FEWEST_HITS = 3, 512, 8
_WIDE_SHARE, _EVEN_SHARE = 0.15, 0.3


def search_solves(places: int) -> int:
    """About how many samples `aim` takes."""
    return 10 * (places + len(_TURNS) * len(_RADII)) + 2 * len(_SCOUT_WIDTHS) * _SCOUT_PAIRS + _TRIALS * _TRIAL_SAMPLES


def aim(margins: Margins, dimension: int, places: Ints) -> Mixture | None:
    """A mixture that moves the parameters at `places` to the event; or None, if none is found that helps."""

    def at_places(x: Floats) -> Floats:
        z = np.zeros((len(x), dimension))
        z[:, places] = x
        return np.nan_to_num(margins(z), nan=-np.inf, posinf=np.inf, neginf=-np.inf)

    centres = _ways(at_places, len(places))
    if not len(centres):
        return None
    chances = log_ndtr(-np.linalg.norm(centres, axis=1))
    is_kept = chances > chances.max() + _NEGLIGIBLE
    mixture: Mixture | None = Mixture(places, centres[is_kept], _evened(np.append(softmax(chances[is_kept]), 0.0)))
    for trial in range(_TRIALS):
        mixture = mixture and _tuned(mixture, margins, fixed_samples(_TRIAL_SAMPLES, dimension, "normal", trial + 1))
    return mixture


def _ways(margins: Margins, count: int) -> Floats:
    """The design points (ways, count), the likeliest first."""
    scouts = np.vstack([width * fixed_samples(_SCOUT_PAIRS, count, "normal") for width in _SCOUT_WIDTHS])
    scouts = np.vstack([_AXIS_REACH * np.eye(count)[:_SCOUT_AXES], scouts])
    scouts = np.vstack([scouts, -scouts])
    depths = margins(scouts)
    ways, start, in_vain = np.zeros((0, count)), np.zeros(count), 0
    for _ in range(_MOST_SEARCHES):
        if (way := _descend(margins, start, ways)) is None:
            in_vain += 1
        else:
            ways = np.vstack([ways, way])
        if len(ways):
            along = (scouts @ ways.T / np.sum(ways**2, axis=1)).max(axis=1)
            merits = np.where((depths > 0) & (along < _EXPLAINED), -along, -np.inf)
        else:
            merits = depths
        if in_vain >= _MOST_IN_VAIN or merits.max() == -np.inf:
            break
        best = np.argmax(merits)
        start, depths[best] = scouts[best], -np.inf
    return ways[np.argsort(np.linalg.norm(ways, axis=1), kind="stable")]


def _descend(margins: Margins, point: Floats, known: Floats) -> Floats | None:
    """Turn the ray from the origin towards the gradient, for as long as it then enters the event sooner.

    This is the iteration of Hasofer, Lind, Rackwitz and Fiessler, with the step found along the ray. So it does as well
    on any increasing function of the output. It gives None if it finds nothing, or a way that is `known`.
    """
    best = np.inf, np.inf
    for iteration in range(_MOST_ITERATIONS):
        old, values = _unit(point), margins(point + _STEP * np.vstack([np.zeros(len(point)), np.eye(len(point))]))
        slopes = _unit(np.nan_to_num(values[1:] - values[0], posinf=0.0, neginf=0.0))
        turns = _TURNS if iteration else np.array([1.0, 0.0])
        rays = _unit(np.outer(turns, slopes) + np.outer(1 - turns, old))
        along = margins((rays[:, None] * _RADII[:, None]).reshape(-1, len(point))).reshape(len(rays), -1)
        scores = [_entry(row) for row in along]
        if (score := min(scores)) >= best:
            break
        is_settled = score[0] > (1 - _LEAST_GAIN) * best[0]
        best, ray = score, rays[scores.index(score)]
        point = ray * min(score[0], _RADII[-1] / 2 if score[0] == np.inf else np.inf)
        if (_unit(known) @ ray > _SAME_WAY).any():
            return None
        if is_settled:
            break
    return point if best[0] < np.inf and point.any() else None


def _entry(margins: Floats) -> tuple[float, float]:
    """The radius at which a ray with these margins enters the event; or ∞, and by how much it misses."""
    if not (margins > 0).any():
        return np.inf, -float(margins.max())
    inside = int(np.argmax(margins > 0))
    before, after = margins[max(inside - 1, 0)], margins[inside]
    overshoot = after / (after - before) if inside and np.isfinite(after - before) else 0.5
    return float(_RADII[inside] - overshoot * _RADII[0]), 0.0


def _tuned(mixture: Mixture, margins: Margins, z: Floats) -> Mixture | None:
    """One step of the cross-entropy method, on the centres' lengths and the shares.

    A design point knows nothing of the event's curvature, or of the noise of a whole field.
    """
    z = mixture.draw(z)
    if np.isnan(depths := margins(z)).any():
        return None
    hits = z[depths > 0]
    if len(hits) < _FEWEST_HITS:
        return Mixture(mixture.places, 1.15 * mixture.centres, mixture.shares)
    claims = mixture.weights(hits)[:, None] * softmax(mixture.log_densities(hits), axis=1)
    claims /= claims.sum()
    shares, lengths = claims.sum(axis=0), np.linalg.norm(mixture.centres, axis=1)
    along = hits[:, mixture.places] @ _unit(mixture.centres).T
    trust = np.sum(claims**2)  # the weight of a typical hit, which the old length gets too
    lengths = (np.sum(claims[:, :-1] * along, axis=0) + trust * lengths) / (shares[:-1] + trust)
    return Mixture(mixture.places, _unit(mixture.centres) * np.maximum(lengths, _RADII[0])[:, None], _evened(shares))


def _evened(shares: Floats) -> Floats:
    """Shares that starve no part, since a few hits may have misjudged it."""
    shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE * np.append(np.full(len(shares) - 1, 1 / (len(shares) - 1)), 0)
    shares *= 1 - _WIDE_SHARE
    shares[-1] += _WIDE_SHARE
    return shares


def _unit(vectors: Floats) -> Floats:
    """Along the last axis. Zero stays zero."""
    vectors = vectors / np.maximum(np.abs(vectors).max(axis=-1, keepdims=True), 1e-300)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1.0)
