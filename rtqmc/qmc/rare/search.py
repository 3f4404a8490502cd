"""From the ways in which a rare event can happen, to a mixture that samples them."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, softmax

from rtqmc.base.arrays import Floats, Ints
from rtqmc.qmc.rare.mixture import Mixture
from rtqmc.qmc.rare.ways import Margins, find_design_points, ridges, unit
from rtqmc.qmc.rules import fixed_samples

_NEGLIGIBLE = np.log(1e-4)  # of the likeliest way's probability
_LANCZOS_STEPS, _MOST_RIDGE_SOLVES = 14, 16_000
_MOST_RIDGES, _MOST_BEND, _WIDEST = 6, 0.8, 3.0
_TRIALS, _TRIAL_SAMPLES, _FEWEST_HITS = 3, 768, 8
_PRIOR_HITS = 4  # what the mixture before a trial counts as
_WIDE_SHARE, _EVEN_SHARE, _SHORTEST = 0.1, 0.3, 0.5


def search_solves(places: int) -> int:
    """About how many samples `find_mixture` takes."""
    return (10 + _LANCZOS_STEPS) * places + 1000 + _TRIALS * _TRIAL_SAMPLES


def find_mixture(margins: Margins, dimension: int, places: Ints) -> Mixture | None:
    """A mixture that moves the parameters at `places` to the event, if one is found. A margin may be NaN."""

    def at_places(x: Floats) -> Floats:
        z = np.zeros((len(x), dimension))
        z[:, places] = x
        return np.nan_to_num(margins(z), nan=-np.inf, posinf=np.inf, neginf=-np.inf)

    if not len(centres := find_design_points(at_places, len(places))):
        return None
    chances = log_ndtr(-np.linalg.norm(centres, axis=1))
    centres, chances = (part[chances > chances.max() + _NEGLIGIBLE] for part in (centres, chances))
    axes, bends = np.zeros((len(centres), _MOST_RIDGES, len(places))), np.zeros((len(centres), _MOST_RIDGES))
    for index, centre in enumerate(centres[: _MOST_RIDGE_SOLVES // (_LANCZOS_STEPS * len(places))]):
        directions, values = (part[:_MOST_RIDGES] for part in ridges(at_places, centre, _LANCZOS_STEPS))
        axes[index, : len(values)], bends[index, : len(values)] = directions, values
    widths = (1 - np.clip(bends, 0, _MOST_BEND)) ** -0.5  # of the event's own distribution, by Laplace's method
    mixture = Mixture(places, centres, axes, widths, _evened(np.append(softmax(chances), 0.0)))
    for trial in range(_TRIALS):
        mixture = _tuned(mixture, margins, fixed_samples(_TRIAL_SAMPLES, dimension, "normal", trial + 1))
    return mixture


def _tuned(mixture: Mixture, margins: Margins, z: Floats) -> Mixture:
    """One step of the cross-entropy method, on the centres' lengths, the widths and the shares.

    A way knows only its own surroundings, and nothing of the noise of a whole field.
    """
    z = mixture.draw(z)
    hits = z[margins(z) > 0]
    if len(hits) < _FEWEST_HITS:
        return replace(mixture, centres=1.15 * mixture.centres)
    claims = mixture.weights(hits)[:, None] * softmax(mixture.log_densities(hits), axis=1)
    claims /= claims.sum()
    shares, prior = claims.sum(axis=0), _PRIOR_HITS * np.sum(claims**2)
    x, directions, totals = hits[:, mixture.places], unit(mixture.centres), shares[:-1, None] + prior
    along = np.sum(claims[:, :-1] * (x @ directions.T), axis=0)[:, None]
    lengths = (along + prior * np.linalg.norm(mixture.centres, axis=1, keepdims=True)) / totals
    squares = np.einsum("nw,wkn->wk", claims[:, :-1], (mixture.axes @ x.T) ** 2)
    widths = np.clip(np.sqrt((squares + prior * mixture.widths**2) / totals), 1.0, _WIDEST)
    return replace(mixture, centres=directions * np.maximum(lengths, _SHORTEST), widths=widths, shares=_evened(shares))


def _evened(shares: Floats) -> Floats:
    """Shares that starve no part, since a few hits may have misjudged it."""
    shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE * np.append(np.full(len(shares) - 1, 1 / (len(shares) - 1)), 0)
    shares *= 1 - _WIDE_SHARE
    shares[-1] += _WIDE_SHARE
    return shares
