"""The few instants at which the flow is searched for the mesh's error in an output in time."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.discrete.balance import STORAGE
from rtqmc.model.series import itself
from rtqmc.model.solution_map import wells_named
from rtqmc.outputs.output import Output
from rtqmc.problem import Problem
from rtqmc.solvers.batch import Batch, Change
from rtqmc.solvers.transient.history import EXTREMES, History, Reading, distinct, lags

_MOST_INSTANTS, _LEAST_RATIO = 6, 3.0  # the second is that of the lags which one instant stands for


class Instants(NamedTuple):
    """Some `times` of the flow that is due to some `wells`, with their `lags` since the last change of the data, and
    their `ages` since the first.

    `places` says which of them stands for each time of a series. In what is taken over time all count together, by
    their `weights`.
    """

    times: tuple[float, ...]
    wells: tuple[str, ...]
    lags: tuple[float, ...]
    ages: tuple[float, ...]
    places: tuple[int, ...]
    weights: tuple[float, ...]

    @classmethod
    def of(cls, output: Output, problem: Problem) -> "Instants":
        """A mesh errs most just after a change. So among times of like lags, that with the shortest stands for all."""
        times, over = np.array(output.when_read.times_in(problem)), output.when_read.over_time
        if over is not None:
            changes = problem.change_times
            times = distinct(np.append(times, changes[(changes > times[0]) & (changes < times[-1])]))
        since, ages = lags_in(problem, times), lags_in(problem, times, changes=1)
        steps = np.log(since / since.min())
        bins = np.unique(steps // max(np.log(_LEAST_RATIO), 1.001 * steps.max() / _MOST_INSTANTS), return_inverse=True)[
            1
        ]
        order = np.lexsort((-times, steps.round(6)))
        chosen = np.sort(order[np.unique(bins[order], return_index=True)[1]])
        places = np.argsort(bins[chosen])[bins] if output.series_times(problem) else np.zeros(1, dtype=int)
        weights = np.ones(len(chosen)) if over is None or over in EXTREMES else since[chosen]
        weights *= (np.ptp(times) if over == "integral" else 1.0) / (weights.sum() if over else 1.0)
        wells = wells_named(problem, output.due_to_wells)
        first, *rest = (tuple(each.tolist()) for each in (times[chosen], since[chosen], ages[chosen], places, weights))
        return cls(first, wells, *rest)

    def reading(self) -> Reading:
        """That of the whole flows."""
        return Reading(itself, self.times, wells=self.wells)


def lags_in(problem: Problem, times: Floats, changes: int | None = None) -> Floats:
    """How long after the last of the first `changes` of the data each time is. One before any counts as the longest."""
    assert problem.time is not None
    starts = [[0.0]] * (not problem.has_steady_state) + [signal.times for signal in problem.signals]
    found = lags(times, np.unique(np.concatenate(starts))[:changes])
    return np.concatenate([np.full(len(times) - len(found), found.max() if len(found) else 1.0), found])


def crossing_times(history: History, outputs: Mapping[str, Output]) -> dict[str, tuple[Floats, Floats]]:
    """For each time of each output: its lag, and how long a change takes to cross the cells of its front.

    What is taken over time goes by its longest lag.
    """
    problem, found = history.discretization.problem, {}
    instants = {name: Instants.of(output, problem) for name, output in outputs.items()}
    readings = {each: each.reading() for each in instants.values()}
    flows = dict(zip(readings, history.read([*readings.values()]), strict=True))
    for name, each in instants.items():
        crossings, when = np.array([*map(_crossing_time, flows[each])]), outputs[name].when_read
        if when.over_time is None:
            found[name] = lags_in(problem, np.array(when.times_in(problem))), crossings[list(each.places)]
        else:
            found[name] = np.max(each.lags, keepdims=True), crossings[[np.argmax(each.lags)]]
    return found


def _crossing_time(flow: Batch) -> float:
    """The time S h² / T that a change takes to cross a cell: its median, by the water that the cells store or release."""
    whole = flow.sides[0] if isinstance(flow, Change) else flow
    discretization, mesh, storage = whole.discretization, whole.discretization.mesh, whole.discretization.storage
    inputs = discretization.problem.random.at(whole.y)
    (low, high), heads = discretization.storage_levels(inputs, np.zeros(1)), storage.at(whole.head)
    capacities = np.bincount(storage.cells, (storage.capacities_for(inputs) * (low <= heads) * (heads <= high))[:, 0])
    resistivities = np.exp(np.log(discretization.resistivity_of(whole.coefficient)[:, :, 0]).mean(axis=1))
    times = capacities * resistivities * mesh.cell_measures ** (2 / mesh.dim - 1)
    order: Ints = np.argsort(times)
    stored = np.cumsum(np.abs(flow.flows[STORAGE][order, 0]))
    return float(times[order[np.searchsorted(stored, stored[-1] / 2)]]) if stored[-1] else 0.0
