"""Checks on a problem's schedules: against the span of its run, and of the values that they take later on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from rtqmc.base.errors import InputError, warn
from rtqmc.fields.data import extremes
from rtqmc.fields.schedule import GAP, Schedule, usual_interval
from rtqmc.mesh.frame import point_text
from rtqmc.problem.conditions import Condition
from rtqmc.problem.timing import Timing

if TYPE_CHECKING:
    from rtqmc.problem.problem import Problem

_UNTYPICAL = 0.25  # the departure from a record's mean, over the mean of its size
_ROUNDING = 1e-12


def check_schedules(problem: Problem, time: Timing, schedules: Mapping[str, Schedule]) -> None:
    """Refuse or warn of `schedules`, which are by their keys."""
    if time.initial is None and not problem.signals:
        raise InputError(
            'the run starts from its steady state (initial = "steady"), and nothing changes after that. A constant '
            "rate is part of that state. To start a well at time 0, give pumping = { times = [0], values = [800] }. "
            "Any other schedule has its first value before its first time, unless it gives one as before."
        )
    is_idle = time.initial is None and min(signal.times[0] for signal in problem.signals) >= time.times[-1]
    if is_idle:
        warn(
            f"the run starts from its steady state, and nothing changes until {time.text(problem.change_times[1])}, "
            "which is not before its last time. Check that the schedules count from the start, in the same unit."
        )
    for what, schedule in () if is_idle else schedules.items():
        if (first := schedule.times[0]) > time.times[-1]:
            warn(
                f"{what} begins at {time.text(first)}, after the last of the run's times. Check that it counts from "
                "the start, in the same unit."
            )
        elif schedule.has_only_numbers and (interval := usual_interval(schedule.times)):
            _check_record(what, schedule, interval, time)
    for condition in (*problem.conditions, *problem.leaks):
        _check_later_values(problem, time, condition)


def _check_record(what: str, record: Schedule, interval: float, time: Timing) -> None:
    """A record at even intervals is meant to cover the run, and none of its values to stand for a long time."""
    first, last, values = record.times[0], record.times[-1], np.array(record.values)
    has_stopped = what.startswith("wells.") and not values[-1]
    if last + GAP * interval < time.times[-1] and not has_stopped:
        warn(
            f"{what} ends at {time.text(last)}, so its last value holds from then until {time.text(time.times[-1])}. "
            "Extend it, or end the run earlier."
        )
    if record.before is None and first > GAP * interval:
        warn(f"{what} begins at {time.text(first)}, so its first value holds until then. Extend it, or give before.")
    elif time.initial is None and (record.before is None or first < 0):
        start, mean = record.start[0], values.mean()
        if abs(start - mean) > _UNTYPICAL * np.abs(values).mean():
            remedy = "Give before" if first >= 0 else "Leave out what comes before the start, and give before"
            warn(
                f"the steady state at the start is that for the value {start:.4g} of {what}, whose mean is {mean:.4g}. "
                f"{remedy}, the value that has held for long."
            )


def _check_later_values(problem: Problem, time: Timing, condition: Condition) -> None:
    """The values at the start are checked with the discretization, as steady ones are."""
    for since, rate in extremes(condition.conductance)[1:]:
        if (values := problem.at_middles(condition, "conductance", rate)).min() < 0:
            raise InputError(
                f"{condition.key('conductance')} is {values.min():g}{time.since(since)}. Give a rate of 0 or more, and "
                "give rain as source."
            )
    if condition.bottom is None or condition.is_sink:
        return
    for since, head in extremes(condition.data)[1:]:
        heads = problem.at_middles(condition, "head", head)
        depths = heads - problem.at_middles(condition, "bottom", condition.bottom)
        if depths.min() < -_ROUNDING * np.abs(heads).max():
            place = point_text(problem.middles(condition)[:, np.argmin(depths)])
            raise InputError(
                f"{condition.key('head')} is {-depths.min():.6g} below its bottom at the point {place}"
                f"{time.since(since)}. Where it runs dry, give the elevation of the bed as its head."
            )
