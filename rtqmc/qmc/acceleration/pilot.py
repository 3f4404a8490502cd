"""Chooses a transform by fixed rules, from probes that depend on neither the seed nor the number of points."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from rtqmc.base.threads import one_thread
from rtqmc.qmc.acceleration.controls import FEWEST_SHIFTS
from rtqmc.qmc.acceleration.jumps import jumps_along
from rtqmc.qmc.acceleration.probes import Pilot, PilotError, Spread
from rtqmc.qmc.acceleration.rotation import rotated
from rtqmc.qmc.acceleration.transform import Transform
from rtqmc.qmc.acceleration.widening import find_tails, widths
from rtqmc.qmc.chunks import Task
from rtqmc.qmc.integrand import Workload
from rtqmc.qmc.moments import Moments

_MOST_PLACES, _MOST_PRODUCTS = 128, 2**19  # each shift keeps the square of the first number
_MOST_EVALUATIONS = 1200
_EVALUATIONS_FOR_WIDTHS, _LEADING_AXES = 64, 8
_SCANNED_DIRECTIONS = 3
_NO_TRANSFORM = Transform(np.zeros(0, dtype=int), np.zeros(0))


@one_thread()
@np.errstate(all="ignore")  # the running sums report an overflow
def choose_transform(spread: Spread, workload: Workload, watched: Collection[str], shifts: int) -> Transform:
    """The transform for a run. One with no places leaves the sampling plain, and has no control variate either."""
    parameters = range(workload.dimension) if workload.leading is None else workload.leading
    places = np.array(parameters[: min(_MOST_PLACES, math.isqrt(_MOST_PRODUCTS // shifts))], dtype=int)
    samples: list[int] = []

    def counted(tasks: Sequence[Task], count: int) -> Iterator[dict[str, Moments]]:
        samples.append(count)
        return spread(tasks, count)

    def pilot_for(transform: Transform) -> Pilot:
        # Whatever a function raises at a probe, it may do well at every sample. If not, it raises that again there.
        return Pilot(counted, workload, watched, transform, Exception)

    try:
        chosen = _chosen(pilot_for, Transform(places, np.ones(len(places))), shifts)
    except PilotError:
        chosen = _NO_TRANSFORM
    return replace(chosen, pilot_solves=sum(samples) * workload.solves)


def _chosen(pilot_for: Callable[[Transform], Pilot], identity: Transform, shifts: int) -> Transform:
    """Rotate if there is just one number to aim at, and widen the directions whose tails lead the error."""
    plain = pilot_for(identity)
    budget = min(plain.workload.spare_samples, _MOST_EVALUATIONS)
    if (turned := rotated(plain, max(_EVALUATIONS_FOR_WIDTHS, budget - _EVALUATIONS_FOR_WIDTHS))) is not None:
        turned = _with_widths(pilot_for(turned), _LEADING_AXES)
        if turned.is_scaled or turned is _NO_TRANSFORM:  # else it has not gathered the tails, and is of no use
            return turned
    # Widening for one output harms the others, unless the control variate makes that good.
    if shifts < FEWEST_SHIFTS and not plain.columns.is_one_number:
        return _NO_TRANSFORM
    return _with_widths(plain, max(_LEADING_AXES, budget // 8))


def _with_widths(pilot: Pilot, axes: int) -> Transform:
    """The probes' transform with its widths; or none at all, if an output jumps along the most curved directions.

    All shifts can count a jump alike, so that it shows in no scatter. A count has a floor under its error for that.
    Any other output is covered only by the scatter of its smooth part, which must then not be taken away.
    """
    tails = find_tails(pilot, min(axes, len(pilot.transform.places)))
    diagonal = np.eye(len(pilot.transform.places))[tails.directions[:_SCANNED_DIRECTIONS]].sum(axis=0)
    if jumps_along(pilot, diagonal, tails.noise):
        return _NO_TRANSFORM
    return replace(pilot.transform, widths=widths(pilot, tails))
