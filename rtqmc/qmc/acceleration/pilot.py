"""Chooses a transform by fixed rules, from probes that depend on neither the seed nor the number of points."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from rtqmc.base.threads import one_thread
from rtqmc.qmc.acceleration.controls import FEWEST_SHIFTS
from rtqmc.qmc.acceleration.probes import ProbeError, Probes, Spread
from rtqmc.qmc.acceleration.rotation import rotated
from rtqmc.qmc.acceleration.transform import Transform
from rtqmc.qmc.acceleration.widening import widths
from rtqmc.qmc.integrand import Workload

_MOST_PLACES, _MOST_PRODUCTS = 128, 2**19  # each shift keeps the square of the first number
_MOST_PROBES = 1200
_PROBES_TO_WIDEN, _LEADING_AXES = 64, 8


@one_thread()
@np.errstate(all="ignore")  # the running sums report an overflow
def choose_transform(spread: Spread, workload: Workload, watched: Collection[str], shifts: int) -> Transform:
    """Rotate if there is just one number to aim at, and widen the directions whose tails lead the error."""
    parameters = range(workload.dimension) if workload.leading is None else workload.leading
    places = np.array(parameters[: min(_MOST_PLACES, math.isqrt(_MOST_PRODUCTS // shifts))], dtype=int)
    budget, made = min(workload.spare_samples, _MOST_PROBES), list[Probes]()

    def probes_of(transform: Transform) -> Probes:
        made.append(Probes(spread, workload, watched, transform))
        return made[-1]

    def widened(probes: Probes, axes: int) -> Transform:
        return replace(probes.transform, widths=widths(probes, min(axes, len(places))))

    chosen = Transform(places, np.ones(len(places)))
    try:
        plain = probes_of(chosen)
        if (turned := rotated(plain, max(_PROBES_TO_WIDEN, budget - _PROBES_TO_WIDEN))) is not None:
            turned = widened(probes_of(turned), _LEADING_AXES)
        # A rotation pays by gathering the tails in a few directions. One that has not done so is dropped.
        if turned is not None and turned.is_widened:
            chosen = turned
        # Widening for one output harms the others, unless the control variate makes that good.
        elif plain.columns.is_one_number or shifts >= FEWEST_SHIFTS:
            chosen = widened(plain, max(_LEADING_AXES, budget // 8))
    except ProbeError:
        pass
    return replace(chosen, pilot_solves=sum(probes.count for probes in made) * workload.solves)
