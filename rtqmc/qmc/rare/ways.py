"""Finds the ways in which a rare event can happen.

A way is a design point: a point of the event that is nearer to the origin, and so likelier, than those around it.
Searches start from the origin, and then from widely spread points of the event that no known way explains. Nothing
here depends on the seed.
"""

from collections.abc import Callable

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.qmc.rules import fixed_samples

Margins = Callable[[Floats], Floats]
"""How far standard normal points, one a row, are into the event: above 0 in it."""

_RADII = np.arange(0.5, 9.1, 0.5)  # beyond them, a probability is below 1e-19
_STEP, _TURNS, _MOST_ITERATIONS, _LEAST_GAIN = 0.05, np.array([1.0, 0.5, 0.2]), 8, 0.01
_START_WIDTHS, _START_PAIRS, _START_AXES, _AXIS_REACH = (2.0, 3.5), 96, 16, 6.5
_MOST_SEARCHES, _MOST_FAILED_SEARCHES = 24, 4
_SAME_POINT, _EXPLAINED = 0.9, 0.6  # the cosine between two ways; how far along a way a point must be
_SIDESTEP = 0.4


def find_design_points(margins: Margins, count: int) -> Floats:
    """The design points (ways, count), the likeliest first."""
    starts = np.vstack([width * fixed_samples(_START_PAIRS, count, "normal") for width in _START_WIDTHS])
    starts = np.vstack([_AXIS_REACH * np.eye(count)[:_START_AXES], starts])
    starts = np.vstack([starts, -starts])
    depths = margins(starts)
    found, start, failures = np.zeros((0, count)), np.zeros(count), 0
    for _ in range(_MOST_SEARCHES):
        if (design_point := _descend(margins, start, found)) is None:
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


def _descend(margins: Margins, point: Floats, known: Floats) -> Floats | None:
    """Turn the ray from the origin towards the gradient, for as long as it then enters the event sooner.

    This is the iteration of Hasofer, Lind, Rackwitz and Fiessler, with the step found along the ray. So it does as well
    on any increasing function of the output. It gives None if it finds nothing, or a way that is `known`.
    """
    best = np.inf, np.inf
    for iteration in range(_MOST_ITERATIONS):
        old, slopes = unit(point), _steepest(margins, point)
        turns = _TURNS if iteration else np.array([1.0, 0.0])
        rays = unit(np.outer(turns, slopes) + np.outer(1 - turns, old))
        along = margins((rays[:, None] * _RADII[:, None]).reshape(-1, len(point))).reshape(len(rays), -1)
        scores = [_entry(row) for row in along]
        if (score := min(scores)) >= best:
            break
        is_settled = score[0] > (1 - _LEAST_GAIN) * best[0]
        best, ray = score, rays[scores.index(score)]
        point = ray * min(score[0], _RADII[-1] / 2 if score[0] == np.inf else np.inf)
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


def ridges(margins: Margins, design_point: Floats, steps: int) -> tuple[Floats, Floats]:
    """Directions across a way (k, count), and how the event's edge bends in each: 0 if flat, and 1 if as a sphere does.

    Along a ridge, where it bends most, the event is nearly as likely as at the way itself. A channel of high
    conductivity that could as well lie a little to one side is such a case. They come from `steps` of Lanczos' method.
    """
    radius, normal = np.linalg.norm(design_point), _steepest(margins, design_point)
    basis, images = [unit(design_point)], [np.zeros(len(design_point))]
    starts = fixed_samples(steps, len(design_point), "normal") / np.arange(1, len(design_point) + 1) ** 0.5
    for start in starts[: len(design_point) - 1]:
        fresh = images[-1] + 1e-3 * start  # so that it goes on where the edge is flat
        for _ in range(2):
            fresh = unit(fresh - np.array(basis).T @ (np.array(basis) @ fresh))
        basis.append(fresh)
        images.append(radius * (_steepest(margins, design_point + _SIDESTEP * fresh) - normal) / _SIDESTEP)
    across = np.array(basis)[1:]
    bends = across @ np.array(images)[1:].T
    values, vectors = np.linalg.eigh((bends + bends.T) / 2)
    return (vectors.T @ across)[::-1], values[::-1]


def _steepest(margins: Margins, point: Floats) -> Floats:
    """The direction of the gradient, or 0 where there is none."""
    values = margins(point + _STEP * np.vstack([np.zeros(len(point)), np.eye(len(point))]))
    return unit(np.nan_to_num(values[1:] - values[0], posinf=0.0, neginf=0.0))


def unit(vectors: Floats) -> Floats:
    """Along the last axis. Zero stays zero."""
    vectors = vectors / np.maximum(np.abs(vectors).max(axis=-1, keepdims=True), 1e-300)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1.0)
