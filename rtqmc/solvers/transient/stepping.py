"""A problem in time that is not linear, by implicit steps of second order.

A step has two stages (Alexander's L-stable SDIRK method). Each is a steady problem with leakage into storage, and the
method advances the stored water, so it conserves mass. Steps land on every change of the data and on every time that
is read. Between two landings they have equal lengths. The same way is then gone in half as many, and a third of the
difference at its end estimates the error. If that is too large, it is gone again in more steps.

The flows without some wells take the same steps as the whole one, so that their differences are as accurate.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from copy import copy
from itertools import islice, pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import SampleError
from rtqmc.discrete.discretization import Coefficients
from rtqmc.discrete.laws import Laws
from rtqmc.discrete.loads import Loads
from rtqmc.fields.times import SAME_TIME
from rtqmc.linalg.dense import largest
from rtqmc.solvers.batch import Batch, Change
from rtqmc.solvers.nonlinear import Iteration, NonlinearFlow
from rtqmc.solvers.transient.history import EXTREMES, History, Reading, distinct

GAMMA = 1 - math.sqrt(0.5)  # the share of a step at which its first stage lies
_PER_DECADE, _MOST_INSTANTS = 10, 384  # further landings, for what is taken over time
_FIRST_STEPS, _MOST_STEPS = 4, 2**13  # between two landings
_MOST_RETRIES = 3  # after a stage that does not converge
_SAFETY = 1.2
_NO_ROOM = " In time, a closed basin may not fall dry throughout, nor fill to its top unless it has a storage too."
_AT_WORST = 3.0  # the error that any one place may have, over the tolerance
_NOISE, _LEAST_ACCURACY = 10.0, 1e-10  # differences below so many times the iteration's accuracy are no error in time


class Stage(NamedTuple):
    """One flow at one time: the heads that stand for its `stored` water, and its unknowns `x`, both less the datum."""

    stored: Floats
    x: Floats
    batch: Any
    shortfalls: Any = 0.0


Stages = dict[tuple[str, ...], Stage]
"""The flows at one time, by the wells that are off in each."""


class SteppedFlow:
    """Solves the problem of a `nonlinear` flow in time."""

    def __init__(self, nonlinear: NonlinearFlow) -> None:
        self.nonlinear = nonlinear

    def solve(self, coefficients: Coefficients, for_many_loads: bool = False) -> SteppedHistory:
        """The flow of a batch. All its samples take the same steps."""
        return SteppedHistory(self.nonlinear, coefficients, for_many_loads)


class SteppedHistory(History):
    """The flow of a batch."""

    def __init__(self, flow: NonlinearFlow, coefficients: Coefficients, for_many_loads: bool) -> None:
        super().__init__(flow.discretization, coefficients)
        self.flow, self._for_many_loads = flow, for_many_loads
        self._datum = self.discretization.load_table.at(self.inputs).datum
        self.levels = self.discretization.storage_levels(self.inputs, self._datum)

    def _pass(self, readings: Sequence[Reading]) -> list[Any]:
        landings, stages = self.landings(readings), self.first_stages(readings)
        record, control = _Record(readings), _Control(self, stages)
        record.land(0.0, stages)
        for start, stop in pairwise(landings):
            try:
                stages, record = self._advance(stages, start, stop, record, control)
            except SampleError as error:
                is_closed = not self.discretization.problem.of_kind("dirichlet", "robin")
                cause = f"between the times {start:g} and {stop:g}, {error.cause}{_NO_ROOM * is_closed}"
                raise SampleError(cause, error.index) from None
            record.land(stop, stages)
        self.shortfalls = np.maximum(self.shortfalls, record.shortfalls / (landings[-1] or 1.0))
        return record.values()

    def landings(self, readings: Sequence[Reading]) -> Floats:
        """The times that steps end on, from 0 to the last that is read."""
        changes, end = self.discretization.problem.change_times, max(reading.times[-1] for reading in readings)
        instants = [reading.instants(self.discretization, _PER_DECADE, _MOST_INSTANTS) for reading in readings]
        return distinct(np.concatenate([changes[changes <= end], *instants]))

    def _advance(
        self, stages: Stages, start: float, stop: float, record: _Record, control: _Control
    ) -> tuple[Stages, _Record]:
        """From one landing to the next, in as many steps as the tolerance needs."""
        if count := self.fixed_counts.get((start, stop)):
            self.counts[start, stop] = count
            return self._march(stages, start, stop, count, record), record
        count, coarse, retries = control.steps, None, 0
        while True:
            try:
                rough = coarse or (count // 2, self._march(stages, start, stop, count // 2, None))
                fine = self._march(stages, start, stop, count, trial := record.copy())
            except SampleError:
                if (retries := retries + 1) > _MOST_RETRIES:
                    raise
                count, coarse = 4 * count, None
                continue
            errors = control.errors(fine, rough[1]) / ((count / rough[0]) ** 2 - 1)
            needed = 2 * math.ceil(_SAFETY * count * math.sqrt(errors.max() / self.time.tolerance) / 2)
            if errors.max() <= self.time.tolerance:
                control.accept(fine, max(needed, count // 4 * 2, 2))
                self.errors, self.counts[start, stop] = np.maximum(self.errors, errors), count
                return fine, trial
            if count >= _MOST_STEPS:
                cause = f"{count:,} steps do not reach time.tolerance. Loosen it, or add times in between."
                raise SampleError(cause, int(errors.argmax()))
            count, coarse = min(max(needed, 2 * count), 8 * count), (count, fine)

    def _march(self, stages: Stages, start: float, stop: float, count: int, record: _Record | None) -> Stages:
        """So many equal steps."""
        steps = self.steps(stages, length := (stop - start) / count, stop)
        for first, stages in islice(steps, count):
            if record is not None:
                record.step(start, stop, length, first, stages)
        return stages

    def steps(self, stages: Stages, length: float, time: float) -> Iterator[tuple[Stages, Stages]]:
        """Both stages of one step after another, with the data of this time."""
        table = self.discretization.load_table
        coefficients = self.discretization.with_storage(self.coefficients, 1 / (GAMMA * length), time)
        whole = table.at(self.inputs, time)
        loads = {off: table.without(off, whole) if off else whole for off in stages}
        while True:
            first = {off: self._stage(coefficients, loads[off], at.stored, at.x, off) for off, at in stages.items()}
            stages = {
                off: self._stage(
                    coefficients,
                    loads[off],
                    at.stored + (1 / GAMMA - 1) * (first[off].stored - at.stored),
                    first[off].x,
                    off,
                )
                for off, at in stages.items()
            }
            yield first, stages

    def _stage(self, coefficients: Coefficients, loads: Loads, heads: Floats, x: Floats, off: tuple[str, ...]) -> Stage:
        """A cell that has run dry cannot give more, whatever its last rate foretells."""
        heads = np.maximum(heads, np.where(self.discretization.storage.is_yield[:, None], self.levels[0], -np.inf))
        laws = Laws(self.discretization, coefficients, self.discretization.load_table.with_stored(loads, heads))
        return self._stage_of(self.flow.solve_from(x, laws, self._for_many_loads, off))

    def _stage_of(self, batch: Batch) -> Stage:
        iteration = cast(Iteration, batch.iteration)
        self.solves += iteration.solves
        batch.factor.release()
        stored = self.discretization.storage.at(batch.head - self._datum)
        return Stage(np.clip(stored, *self.levels), iteration.x, batch, iteration.shortfalls)

    def first_stages(self, readings: Sequence[Reading]) -> Stages:
        """Those at time 0. With given initial heads, they have a solution only if it is read."""
        offs = list(dict.fromkeys([(), *(reading.wells for reading in readings)]))
        is_read = any(reading.times[0] == 0 for reading in readings)
        if self.discretization.problem.has_steady_state:
            whole = self.flow.solve(self.coefficients, self.discretization.loads_for(self.y), self._for_many_loads)
            iteration = cast(Iteration, whole.iteration)
            return {off: self._stage_of(iteration.without(off) if off else whole) for off in offs}
        coefficients, loads = self._at_the_start()
        stored = np.clip(loads.exchange_heads[self.discretization.exchanges.of_storage], *self.levels)
        # The iteration starts from the flow that these heads would have if nothing depended on them.
        linear = self.flow.operator.factor(coefficients).solve(loads)
        x = linear.strategy.trace_unknowns(linear.state, loads)
        x = x if self.discretization.is_primal else np.vstack([x, (linear.head - self._datum).reshape(-1, len(self.y))])
        batch = self._stage(coefficients, loads, stored, x, ()).batch if is_read else None
        return dict.fromkeys(offs, Stage(stored + np.zeros(len(self.y)), x, batch))


class _Control:
    """Errors in the stored water's heads count against their largest change since the start.

    That holds for the whole flow and for the part that is due to each set of wells, both in the root mean square and,
    more loosely, at the worst place. `steps` are those to try next.
    """

    def __init__(self, history: SteppedHistory, first: Stages) -> None:
        measures, table = history.discretization.storage.measures, history.discretization.water_table
        self._shares, self._first, self._changes = measures / measures.sum(), self._parts(first), np.finfo(float).tiny
        self._noise = _NOISE * max(history.coefficients.accuracy, _LEAST_ACCURACY)
        self._thickness, self.steps = 0.0 if table is None else table.typical, _FIRST_STEPS

    def errors(self, fine: Stages, coarse: Stages) -> Floats:
        """The relative difference of two ways to one time, shape (B,)."""
        sizes = self._norms(self._parts(fine) - self._parts(coarse))
        is_real = sizes[1] > self._noise * (largest(fine[()].x) + self._thickness)
        on_average, at_worst = np.where(is_real, sizes, 0.0) / self._largest(fine)
        return np.maximum(on_average, at_worst / _AT_WORST).max(axis=0)

    def accept(self, stages: Stages, steps: int) -> None:
        """Go on from these."""
        self._changes, self.steps = self._largest(stages), steps

    def _largest(self, stages: Stages) -> Any:
        return np.maximum(self._changes, self._norms(self._parts(stages) - self._first))

    def _parts(self, stages: Stages) -> Floats:
        return np.array([stages[()].stored - (stage.stored if off else 0.0) for off, stage in stages.items()])

    def _norms(self, parts: Floats) -> Floats:
        return np.array([np.sqrt(self._shares @ parts**2), np.abs(parts).max(axis=1)])


class _Record:
    """What the readings have seen so far, and the volume that the wells have fallen short by."""

    def __init__(self, readings: Sequence[Reading]) -> None:
        self._series: dict[Reading, list[Any]] = {reading: [] for reading in readings}
        self._over: dict[Reading, Any] = {}
        self.shortfalls: Any = 0.0

    def copy(self) -> _Record:
        """For steps that may be taken back."""
        other = copy(self)
        vars(other)["_over"] = dict(self._over)
        return other

    def land(self, time: float, stages: Stages) -> None:
        """Take all that is read at this time. Extremes count only here, since the steps between may overshoot."""
        for reading, found in self._series.items():
            if reading.over is None and is_within(reading.times[len(found) : len(found) + 1], time):
                found.append(_measured(reading, stages))
            elif reading.over in EXTREMES and is_within(reading.times, time):
                value = _measured(reading, stages)
                self._over[reading] = EXTREMES[reading.over](self._over.get(reading, value), value)

    def step(self, start: float, stop: float, length: float, first: Stages, last: Stages) -> None:
        """Take a step between two landings. Integrals have the method's own weights, so that flows add up exactly."""
        weighted = ((1 - GAMMA) * length, first), (GAMMA * length, last)
        self.shortfalls = self.shortfalls + sum(weight * each[()].shortfalls for weight, each in weighted)
        for reading in self._series:
            if reading.over not in (None, *EXTREMES) and reading.times[0] < (start + stop) / 2 < reading.times[-1]:
                integral = sum(weight * _measured(reading, each) for weight, each in weighted)
                self._over[reading] = self._over.get(reading, 0.0) + integral

    def values(self) -> list[Any]:
        """Those of each reading."""
        return [
            found
            if reading.over is None
            else self._over[reading] / (np.ptp(reading.times) if reading.over == "mean" else 1.0)
            for reading, found in self._series.items()
        ]


def is_within(times: Sequence[float], time: float) -> bool:
    """Whether a landing lies from the first of some times to the last."""
    return bool(times) and times[0] * (1 - 2 * SAME_TIME) <= time <= times[-1] * (1 + 2 * SAME_TIME)


def _measured(reading: Reading, stages: Stages) -> Any:
    return reading.measure(flow_of(reading, stages))


def flow_of(reading: Reading, stages: Stages) -> Any:
    """The batch that a reading measures."""
    batch = stages[()].batch
    if reading.wells:
        batch = Change(batch, stages[reading.wells].batch)
        batch.wells = reading.wells
    return batch
