"""Looks for jumps along a line, by differences of a high order at two scales."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtqmc.base.arrays import Floats
from rtqmc.qmc.acceleration.probes import Probes

_REACH, _POINTS, _ORDER = 4.0, 65, 6
_NOISE = 1e-4  # of the values nearby; single precision stays below it
_MOST_ZOOMS = 4
_MOST_VALUES_OF_A_COUNT = _POINTS // 4


class Jumps(NamedTuple):
    """Whether a watched output jumps that takes few values, and whether one does that also varies smoothly."""

    in_a_count: bool = False
    in_another: bool = False


def jumps_along(probes: Probes, direction: Floats) -> Jumps:
    """Where the differences are largest, they are taken again at a finer step. Only a jump's stay as large."""
    if probes.workload.is_smooth or not direction.any():
        return Jumps()
    columns = probes.columns
    is_watched = np.repeat(columns.is_watched, columns.sizes)

    def scan(steps: Floats) -> tuple[Floats, Floats]:
        points = probes.points(steps[:, None] * direction)
        values = (probes(points) / probes.transform.tilt(points)[:, None])[:, is_watched]
        return values, np.abs(np.diff(values, _ORDER, axis=0))

    steps = np.linspace(-_REACH, _REACH, _POINTS)
    values, differences = scan(steps)
    nearby = sliding_window_view(np.abs(values), _ORDER + 1, axis=0).max(axis=-1)
    roughness = np.nan_to_num(differences / (nearby + np.abs(probes.centre[is_watched]) / 100))
    worst, is_rough = roughness.argmax(axis=0), roughness.max(axis=0) > _NOISE
    is_jump = np.zeros_like(is_rough)
    for start in np.unique(worst[is_rough])[:_MOST_ZOOMS]:
        _, finer = scan(np.linspace(steps[start], steps[start + _ORDER], _POINTS))
        is_jump |= is_rough & (worst == start) & (finer.max(axis=0) > 0.4 * differences[start])
    changes = np.abs(np.diff(values, axis=0)) > _NOISE * differences.max(axis=0)
    is_count = changes.sum(axis=0) < _MOST_VALUES_OF_A_COUNT
    return Jumps(bool((is_jump & is_count).any()), bool((is_jump & ~is_count).any()))
