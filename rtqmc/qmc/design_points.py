"""Finds a proposal distribution for the importance sampling of a rare event.

It is a mixture of normal distributions around the design points of the event, tuned by the cross-entropy method.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

from rtqmc.base.arrays import Floats, Ints
from rtqmc.qmc.rules import fixed_samples, parameters
from rtqmc.results.storage import Stored

# --- The proposal distribution, and its importance weights.

_SAME_DIRECTION = 0.05  # a singular value of the centres, over the largest


@dataclass(frozen=True, eq=False)
class Mixture(Stored):
    """A mixture of normal distributions for the parameters at `places`, whose components have these `shares`.

    There is a component around each of the `centres` (design points, places). Its standard deviation is 1, except along
    its orthonormal `axes` (design points, k, places), where it is `widths` (design points, k). One last component is
    centred at the origin, but is so wide in the span of the centres that it reaches as far. It covers what lies between
    the design points and opposite them.
    """

    places: Ints
    centres: Floats
    axes: Floats
    widths: Floats
    shares: Floats

    @cached_property
    def _parts(self) -> list[tuple[Floats, Floats, Floats]]:
        span = linalg.orth(self.centres.T, _SAME_DIRECTION).T
        width = np.sqrt(max(1.0, np.sum(self.centres**2, axis=1).min() / len(span)))
        wide = np.zeros(len(self.places)), span, np.full(len(span), width)
        return [*zip(self.centres, self.axes, self.widths, strict=True), wide]

    def draw(self, z: Floats) -> Floats:
        """The samples for standard normal z (n, s).

        The first of the places, where a rule is at its best, picks the part and then runs towards its centre.
        """
        x, ends = z[:, self.places], np.cumsum(self.shares)
        uniform = ndtr(x[:, 0])
        parts = np.searchsorted(ends[:-1], uniform)
        x[:, 0] = parameters(1 - (ends[parts] - uniform) / self.shares[parts], "normal")
        mirrors = np.vstack([self.centres, self.centres[:1]])
        mirrors[:, 0] += np.copysign(np.linalg.norm(mirrors, axis=1), mirrors[:, 0])
        normals = (mirrors / np.linalg.norm(mirrors, axis=1, keepdims=True))[parts]
        x -= 2 * normals * np.sum(normals * x, axis=1, keepdims=True)
        for part, (centre, axes, widths) in enumerate(self._parts):
            x[parts == part] += centre + ((widths - 1) * (x[parts == part] @ axes.T)) @ axes
        moved = z.copy()
        moved[:, self.places] = x
        return moved

    def log_densities(self, z: Floats) -> Floats:
        """The logarithm of each part's share of the density at z, over the standard normal one. Shape (n, parts)."""
        x = z[:, self.places]
        logarithms = [
            (x - centre / 2) @ centre + ((x - centre) @ axes.T) ** 2 @ (1 - widths**-2) / 2 - np.log(widths).sum()
            for centre, axes, widths in self._parts
        ]
        return np.column_stack(logarithms) + np.log(self.shares)

    def weights(self, z: Floats) -> Floats:
        """Return the importance weights of samples that were drawn from the mixture."""
        return np.exp(-logsumexp(self.log_densities(z), axis=1))


# --- The search for design points.
#
# A design point is a point of the event that is nearer to the origin, and so likelier, than those around it.
# Searches start from the origin, and then from widely spread points of the event that no known one explains. Nothing
# here depends on the seed.

Margins = Callable[[Floats], Floats]
"""How far standard normal points, one a row, are into the event: above 0 in it."""
Gradient = Callable[[Floats], Floats]
"""That of the margins at one point, times any positive number."""

_RADII = np.arange(0.5, 9.1, 0.5)  # beyond them, a probability is below 1e-19
_STEP, _TURNS, _MOST_ITERATIONS, _LEAST_GAIN = 0.05, np.array([1.0, 0.5, 0.2]), 8, 0.01
_START_WIDTHS, _START_PAIRS, _START_AXES, _AXIS_REACH = (2.0, 3.5), 96, 16, 6.5
_MOST_SEARCHES, _MOST_FAILED_SEARCHES = 24, 4
_SAME_POINT, _EXPLAINED = 0.9, 0.6  # the cosine between two design points; how far towards one a point must be
_SIDESTEP, _NUDGE = 0.4, 0.01


def _find_design_points(margins: Margins, steepest: Gradient, count: int) -> Floats:
    """Return the design points in `count` dimensions, one a row, with the likeliest first."""
    starts = np.vstack([width * fixed_samples(_START_PAIRS, count, "normal") for width in _START_WIDTHS])
    starts = np.vstack([_AXIS_REACH * np.eye(count)[:_START_AXES], starts])
    starts = np.vstack([starts, -starts])
    depths = margins(starts)
    found, start, failures = np.zeros((0, count)), np.zeros(count), 0
    for _ in range(_MOST_SEARCHES):
        if (design_point := _descend(margins, steepest, start, found)) is None:
            failures += 1
        else:
            found = np.vstack([found, design_point])
        if len(found):
            along = (starts @ found.T / np.sum(found**2, axis=1)).max(axis=1)
            merits = np.where((depths > 0) & (along < _EXPLAINED), -along, -np.inf)
        else:
            merits = depths
        if failures >= _MOST_FAILED_SEARCHES or merits.max() == -np.inf:
            break
        best = np.argmax(merits)
        start, depths[best] = starts[best], -np.inf
    return found[np.argsort(np.linalg.norm(found, axis=1), kind="stable")]


def _descend(margins: Margins, steepest: Gradient, point: Floats, known: Floats) -> Floats | None:
    """Turn the ray from the origin towards the gradient, for as long as it then enters the event sooner.

    This is the iteration of Hasofer, Lind, Rackwitz and Fiessler, with the step found along the ray. So it does as well
    on any increasing function of the output. It gives None if it finds nothing, or a point that is `known`.
    """
    best = np.inf, np.inf
    for iteration in range(_MOST_ITERATIONS):
        old, slopes = unit(point), steepest(point)
        turns = _TURNS if iteration else np.array([1.0, 0.0])
        rays = unit(np.outer(turns, slopes) + np.outer(1 - turns, old))
        along = margins((rays[:, None] * _RADII[:, None]).reshape(-1, len(point))).reshape(len(rays), -1)
        scores = [_entry(row) for row in along]
        if (score := min(scores)) >= best:
            break
        is_settled = score[0] > (1 - _LEAST_GAIN) * best[0]
        best, ray = score, rays[scores.index(score)]
        point = ray * (_RADII[-1] / 2 if score[0] == np.inf else score[0])  # halfway out, if the ray misses the event
        if (unit(known) @ ray > _SAME_POINT).any():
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


def ridges(steepest: Gradient, design_point: Floats, steps: int) -> tuple[Floats, Floats]:
    """Return directions (k, count) across a design point, and the curvature of the event's boundary in each.

    A curvature is 0 if the boundary is flat, and 1 if it bends as the sphere around the origin does. Along a ridge,
    where it bends most, the event is nearly as likely as at the design point itself. A channel of high conductivity
    that could as well lie a little to one side is such a case. They come from `steps` of Lanczos' method.
    """
    radius, normal = np.linalg.norm(design_point), steepest(design_point)
    basis, images = [unit(design_point)], [np.zeros(len(design_point))]
    starts = fixed_samples(steps, len(design_point), "normal") / np.arange(1, len(design_point) + 1) ** 0.5
    for start in starts[: len(design_point) - 1]:
        fresh = images[-1] + 1e-3 * start  # so that it goes on where the edge is flat
        for _ in range(2):
            fresh = unit(fresh - np.array(basis).T @ (np.array(basis) @ fresh))
        basis.append(fresh)
        images.append(radius * (steepest(design_point + _SIDESTEP * fresh) - normal) / _SIDESTEP)
    across = np.array(basis)[1:]
    bends = across @ np.array(images)[1:].T
    values, vectors = np.linalg.eigh((bends + bends.T) / 2)
    return (vectors.T @ across)[::-1], values[::-1]


def unit(vectors: Floats) -> Floats:
    """Scale vectors along the last axis to length 1. Zero stays zero."""
    vectors = vectors / np.maximum(np.abs(vectors).max(axis=-1, keepdims=True), 1e-300)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1.0)


# --- From the design points to a mixture that samples around them.

_NEGLIGIBLE = np.log(1e-4)  # of the likeliest design point's probability
_LANCZOS_STEPS, _MOST_RIDGE_SOLVES = 14, 16_000
_MOST_RIDGES, _MOST_BEND, _WIDEST = 6, 0.8, 3.0
_TRIALS, _TRIAL_SAMPLES, _FEWEST_HITS = 3, 768, 8
_PRIOR_HITS = 4  # what the mixture before a trial counts as
_WIDE_SHARE, _EVEN_SHARE, _SHORTEST = 0.1, 0.3, 0.5


def search_solves(for_a_gradient: int) -> int:
    """Return about how many solves `find_mixture` takes, if a gradient takes so many."""
    return (10 + _LANCZOS_STEPS) * for_a_gradient + 1000 + _TRIALS * _TRIAL_SAMPLES


def find_mixture(margins: Margins, gradient: Gradient | None, dimension: int, places: Ints) -> Mixture | None:
    """A mixture that moves the parameters at `places` to the event, if one is found. A margin may be NaN.

    Finite differences stand in for a missing `gradient`.
    """
    nudge = _NUDGE * unit(fixed_samples(1, len(places), "normal"))  # off any saddle that symmetry makes

    def placed(x: Floats) -> Floats:
        z = np.zeros((len(x), dimension))
        z[:, places] = x
        return z

    def at_places(x: Floats) -> Floats:
        return np.nan_to_num(margins(placed(x)), nan=-np.inf, posinf=np.inf, neginf=-np.inf)

    def steepest(point: Floats) -> Floats:
        """The direction of the gradient, or 0 where there is none."""
        if gradient is not None:
            return unit(gradient(placed(point + nudge)[0])[places])
        values = at_places(point + _STEP * np.vstack([np.zeros(len(point)), np.eye(len(point))]))
        return unit(np.nan_to_num(values[1:] - values[0], posinf=0.0, neginf=0.0))

    if not len(centres := _find_design_points(at_places, steepest, len(places))):
        return None
    chances = log_ndtr(-np.linalg.norm(centres, axis=1))
    centres, chances = (part[chances > chances.max() + _NEGLIGIBLE] for part in (centres, chances))
    axes, bends = np.zeros((len(centres), _MOST_RIDGES, len(places))), np.zeros((len(centres), _MOST_RIDGES))
    for index, centre in enumerate(centres[: _MOST_RIDGE_SOLVES // (_LANCZOS_STEPS * len(places))]):
        directions, values = (part[:_MOST_RIDGES] for part in ridges(steepest, centre, _LANCZOS_STEPS))
        axes[index, : len(values)], bends[index, : len(values)] = directions, values
    widths = (1 - np.clip(bends, 0, _MOST_BEND)) ** -0.5  # of the event's own distribution, by Laplace's method
    mixture = Mixture(places, centres, axes, widths, _evened(np.append(softmax(chances), 0.0)))
    for trial in range(_TRIALS):
        mixture = _tuned(mixture, margins, fixed_samples(_TRIAL_SAMPLES, dimension, "normal", trial + 1))
    return mixture


def _tuned(mixture: Mixture, margins: Margins, z: Floats) -> Mixture:
    """One step of the cross-entropy method, on the centres' lengths, the widths and the shares.

    A design point describes only its own surroundings, and says nothing of the noise of an untruncated field.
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
