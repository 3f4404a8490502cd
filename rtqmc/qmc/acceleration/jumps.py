"""Looks for jumps along a line, by differences of a high order at two scales."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtqmc.base.arrays import Floats
from rtqmc.qmc.acceleration.probes import Pilot
from rtqmc.qmc.acceleration.ties import TIED, largest_first

_REACH, _POINTS, _ORDER = 4.0, 65, 6
_SMOOTH = 1e-4  # of the values nearby; single precision stays below it
_MOST_ZOOMS, _MOST_GROWTH = 4, 1e3
_MOST_STEPS_OF_A_COUNT = 4


def jumps_along(pilot: Pilot, direction: Floats, noise: Floats) -> bool:
    """Whether a watched output that is not a count jumps by more than its `noise`.

    Where its differences are largest, they are taken again at a finer step. A jump's stay as large, unlike a kink's,
    and stand alone, unlike those of rounding.
    """
    if pilot.workload.is_smooth or not direction.any():
        return False
    columns = pilot.columns
    is_watched = np.repeat(columns.is_watched, columns.sizes)

    def scan(steps: Floats) -> tuple[Floats, Floats]:
        points = pilot.points(steps[:, None] * direction)
        values = (pilot(points) / pilot.transform.tilt(points)[:, None])[:, is_watched]
        return values, np.abs(np.diff(values, _ORDER, axis=0))

    steps = np.linspace(-_REACH, _REACH, _POINTS)
    values, differences = scan(steps)
    nearby = sliding_window_view(np.abs(values), _ORDER + 1, axis=0).max(axis=-1)
    roughness = np.nan_to_num(differences / (nearby + np.abs(pilot.centre[is_watched]) / 100))
    worst, is_rough = (roughness >= (1 - TIED) * roughness.max(axis=0)).argmax(axis=0), roughness.max(axis=0) > _SMOOTH
    # The noise was measured at the centre. It grows with the terms that cancel, as the other outputs show.
    sizes = np.abs(pilot.centre[is_watched])
    growth = np.clip(np.abs(values).max() / sizes.max(), 1.0, _MOST_GROWTH) if sizes.any() else 1.0
    is_rough &= differences.max(axis=0) > growth * np.repeat(noise, columns.sizes[columns.is_watched])
    changes = np.abs(np.diff(values, axis=0)) > _SMOOTH * differences.max(axis=0)
    is_rough &= changes.sum(axis=0) > _MOST_STEPS_OF_A_COUNT
    starts = worst[is_rough][largest_first(differences.max(axis=0)[is_rough])]
    for start in list(dict.fromkeys(starts))[:_MOST_ZOOMS]:
        _, finer = scan(np.linspace(steps[start], steps[start + _ORDER], _POINTS))
        stands_out = finer.max(axis=0) > np.maximum(0.4 * differences[start], 100 * np.median(finer, axis=0))
        if (is_rough & (worst == start) & stands_out).any():
            return True
    return False
