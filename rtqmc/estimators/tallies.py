"""What a run counts besides its outputs: its iterations, the wells that run dry, and its error from time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import warn
from rtqmc.outputs.bound import Quantity
from rtqmc.problem import Problem
from rtqmc.qmc.running_sums import RunningSums, Statistics
from rtqmc.results.iterations import DryWell, Iterations
from rtqmc.solvers.batch import Batch
from rtqmc.solvers.transient.history import History

# Keys of sums, and so part of the checkpoint format.
TALLIES = _ITERATIONS, _DRY_WELLS, _SOLVES, _TIME_ERROR = "iterations", "dry wells", "solves in time", "time error"
# Sums hold only means, so a largest value is read from a histogram: of a count, or of a number's first two digits.
_COUNTS = np.arange(1024)
_LEVELS = np.array([0.0, *(float(f"{digits}e{power}") for power in range(-13, 7) for digits in range(10, 100))])


def tallies(flow: Batch | History) -> dict[str, Quantity]:
    """The quantities to sum."""
    shortfalls: Floats
    if isinstance(flow, History):
        found, shortfalls = {_TIME_ERROR: _histogram(flow.errors, _LEVELS)}, np.zeros(0)
        if not flow.discretization.problem.is_linear:
            found[_SOLVES], shortfalls = np.vstack([flow.solves, _histogram(flow.solves, _LEVELS)]), flow.shortfalls
    elif flow.iteration is not None:
        found, shortfalls = {_ITERATIONS: _histogram(flow.iteration.solves, _COUNTS)}, flow.iteration.shortfalls
    else:
        return {}
    found |= {_DRY_WELLS: np.array([shortfalls > 0, shortfalls])} if len(shortfalls) else {}
    return {key: Quantity(values, has_variance=False) for key, values in found.items()}


def _histogram(values: Any, levels: Any) -> Floats:
    """For each sample, 1 at the first of the levels that is not below its value."""
    return 1.0 * (np.searchsorted(levels[:-1], values) == np.arange(len(levels))[:, None])


def of_a_level(fine: Mapping[str, Quantity], coarse: Mapping[str, Quantity]) -> dict[str, Quantity]:
    """Those of a multilevel correction: the change in the dry wells, and the others on the finer mesh."""
    return {
        key: Quantity(fine[key].values - (key == _DRY_WELLS) * coarse[key].values, has_variance=False)
        for key in TALLIES
        if key in fine
    }


def over_levels(key: str, sums_by_level: Sequence[RunningSums]) -> Floats:
    """The dry wells on the finest mesh, or the others of the samples of all levels."""
    means = np.array([sums.mean(key) for sums in sums_by_level])
    return means.sum(axis=0) if key == _DRY_WELLS else np.average(means, 0, [sums.points for sums in sums_by_level])


def tallied(problem: Problem, statistics: Mapping[str, Statistics]) -> dict[str, Any]:
    """The fields of a `Result` that those sums give. It warns of dry wells."""
    found, dry = dict[str, Any](), []
    if _DRY_WELLS in statistics:
        for name, share, shortfall in zip(problem.wells, *statistics[_DRY_WELLS].mean.tolist(), strict=True):
            dry += [DryWell(name, min(max(share, 0.0), 1.0), max(shortfall, 0.0))] if max(share, shortfall) > 0 else []
    for well in dry:
        warn(f"the {well.in_words(problem.dimension > 0, problem.time is not None)}.")
    if _ITERATIONS in statistics:
        seen = _COUNTS[(shares := statistics[_ITERATIONS].mean) != 0]
        mean = np.clip(shares @ _COUNTS, seen[0], seen[-1])  # a sparse grid has negative weights
        found["iterations"] = Iterations(float(mean), int(seen[-1]))
    if _SOLVES in statistics:
        most = _LEVELS[statistics[_SOLVES].mean[1:] != 0][-1]
        found["iterations"] = Iterations(float(np.clip(statistics[_SOLVES].mean[0], 1, most)), int(most))
    if _TIME_ERROR in statistics:
        found["time_error"] = float(_LEVELS[statistics[_TIME_ERROR].mean != 0][-1])
    return found | {"dry_wells": tuple(dry)}
