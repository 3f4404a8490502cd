"""A particle's path across one cell, in the lowest-order Raviart-Thomas flux with the cell's outflows F.

On a simplex of pore volume V, with S = Σ F, the coordinates follow `dλ/dτ = S λ − F`, where τ = t / (dim V). So the
path is straight, and it leaves by the side with the largest F / λ. On a box each pair of opposite sides does the same,
with its own S and τ = t / V. That is Pollock's method, and the Piola map carries it over to boxes of any shape.
"""

from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.outputs.tracking.cells import TrackedCells

_NEARLY_ZERO = 1e-100
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


class Crossing(NamedTuple):
    """The `side` by which each particle leaves, its `coordinates` there, and the `duration` for a pore volume of 1.

    Nothing else is meaningful for one that `is_stuck`.
    """

    side: Ints
    coordinates: Floats
    duration: Floats
    is_stuck: Bools


def cross(tracked: TrackedCells, cells: Ints, coordinates: Floats, outflows: Floats, least: Floats) -> Crossing:
    """Of n particles with `coordinates` and `outflows` (sides a cell, n). A flow below `least` is rounding."""
    coordinates = np.maximum(coordinates, _NEARLY_ZERO)
    if not tracked.kind.is_simplex:
        return _across_box(tracked, cells, coordinates, outflows, least)
    rates, net = outflows / coordinates, outflows.sum(axis=0)
    fastest = rates.max(axis=0)
    approach = fastest - net
    side = _first(rates == fastest)
    coordinates *= (fastest - rates) / approach
    return Crossing(
        side, coordinates, tracked.kind.dim * _duration(net, approach), np.minimum(fastest, approach) <= least
    )


def _across_box(tracked: TrackedCells, cells: Ints, coordinates: Floats, outflows: Floats, least: Floats) -> Crossing:
    pairs, flows = coordinates.reshape(-1, 2, len(cells)), outflows.reshape(-1, 2, len(cells))
    rates, net = flows / pairs, flows.sum(axis=1)
    fastest = rates.max(axis=1)
    approach = fastest - net
    durations = np.where(np.minimum(fastest, approach) > least, _duration(net, approach), np.inf)
    duration = durations.min(axis=0)
    is_exit = ((durations == duration)[:, None] & (rates == fastest[:, None])).reshape(coordinates.shape)
    velocities = net[:, None] * pairs - flows

    def after(time: Floats) -> Floats:
        exponents = np.minimum(net * time, 700.0) + _NEARLY_ZERO
        return (pairs + velocities * (time * np.expm1(exponents) / exponents)[:, None]).reshape(coordinates.shape)

    ends, is_stuck = np.where(is_exit, 0.0, after(duration)), duration == np.inf
    if not tracked.mesh.is_affine:
        stretches = [tracked.stretches(cells, after(duration * (1 + node) / 2)) for node in _NODES]
        duration = duration * np.sum(_WEIGHTS[:, None] / 2 * stretches, axis=0)
    return Crossing(_first(is_exit), ends, duration, is_stuck)


def _duration(net: Floats, approach: Floats) -> Floats:
    """`log(1 + net / approach) / net`, which stays accurate as `net` goes to 0."""
    growth = net / approach + _NEARLY_ZERO
    return np.log1p(growth) / (growth * approach)


def _first(flags: Bools) -> Ints:
    """The first row that is set in each column, or else the last. For so few rows this beats `argmax`."""
    is_before = ~flags[0]
    rows = is_before.astype(np.intp)
    for row in flags[1:-1]:
        is_before &= ~row
        rows += is_before
    return rows
