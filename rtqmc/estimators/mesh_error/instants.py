"""The few instants at which the flow is searched for the mesh's error in an output in time."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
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
    lags: tuple[float, ...]
    ages: tuple[float, ...]
    weights: tuple[float, ...]
    places: tuple[int, ...]
    wells: tuple[str, ...]

    @classmethod
    def of(cls, output: Output, problem: Problem) -> "Instants":
        """A mesh errs most just after a change. So among times of like lags, that with the shortest stands for all."""
        times, over = np.array(output.when_read.times_in(problem)), output.when_read.over_time
        if over is not None:
            changes = problem.change_times
            times = distinct(np.append(times, changes[(changes > times[0]) & (changes < times[-1])]))
        since, ages = _lags(problem, times), _lags(problem, times, changes=1)
        logarithms = np.log(since / since.min())
        width = max(np.log(_LEAST_RATIO), 1.001 * logarithms.max() / _MOST_INSTANTS)
        _, bins = np.unique(logarithms // width, return_inverse=True)
        order = np.lexsort((-times, logarithms.round(6)))  # among equal lags, the latest comes first
        chosen = np.sort(order[np.unique(bins[order], return_index=True)[1]])
        places = np.argsort(bins[chosen])[bins].tolist() if output.series_times(problem) else [0]
        weights = np.ones(len(chosen)) if over is None or over in EXTREMES else since[chosen]
        weights *= (np.ptp(times) if over == "integral" else 1.0) / (weights.sum() if over else 1.0)
        rows = np.array([times[chosen], since[chosen], ages[chosen], weights]).tolist()
        return cls._make([*map(tuple, rows), tuple(places), wells_named(problem, output.due_to_wells)])


def flows_at(history: History, instants: Iterable[Instants]) -> dict[Instants, list[Batch]]:
    """The flow at each of them, from one pass through time."""
    readings = {each: Reading(itself, each.times, wells=each.wells) for each in instants}
    return dict(zip(readings, history.read([*readings.values()]), strict=True))


def _lags(problem: Problem, times: Floats, changes: int | None = None) -> Floats:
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
    flows = flows_at(history, instants.values())
    for name, each in instants.items():
        crossings, when = np.array([*map(_crossing_time, flows[each])]), outputs[name].when_read
        if when.over_time is None:
            found[name] = _lags(problem, np.array(when.times_in(problem))), crossings[list(each.places)]
        else:
            found[name] = np.max(each.lags, keepdims=True), crossings[[np.argmax(each.lags)]]
    return found


def _crossing_time(flow: Batch) -> float:
    """The median of S h² / T over the cells, by the water that each stores or releases in the first sample."""
    whole = flow.sides[0] if isinstance(flow, Change) else flow
    discretization, mesh, storage = whole.discretization, whole.discretization.mesh, whole.discretization.storage
    inputs = discretization.problem.random.at(whole.y)
    (low, high), heads = discretization.storage_levels(inputs, np.zeros(1)), storage.at(whole.head)
    capacities = np.bincount(storage.cells, (storage.capacities_for(inputs) * (low <= heads) * (heads <= high))[:, 0])
    resistivities = np.exp(np.log(discretization.resistivity_of(whole.coefficient)[:, :, 0]).mean(axis=1))
    times = capacities * resistivities * mesh.cell_measures ** (2 / mesh.dim - 1)
    order = np.argsort(times)
    stored = np.cumsum(np.abs(flow.flows[STORAGE][order, 0]))
    return float(times[order[np.searchsorted(stored, stored[-1] / 2)]]) if stored[-1] else 0.0
