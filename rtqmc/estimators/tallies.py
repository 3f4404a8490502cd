"""What a run counts in a problem that is not linear: its iterations, and the wells that run dry."""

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

TALLIES = _ITERATIONS, _DRY_WELLS = "iterations", "dry wells"  # keys of sums, and so part of the checkpoint format
_COUNTS = np.arange(1024)  # sums hold only means, so the most iterations are read from a histogram


def tallies(batch: Batch) -> dict[str, Quantity]:
    """The quantities to sum."""
    if batch.iteration is None:
        return {}
    counts, shortfalls = np.minimum(batch.iteration.solves, _COUNTS[-1]), batch.iteration.shortfalls
    found = {_ITERATIONS: 1.0 * (counts == _COUNTS[:, None])}
    found |= {_DRY_WELLS: np.array([shortfalls > 0, shortfalls])} if len(shortfalls) else {}
    return {key: Quantity(values, has_variance=False) for key, values in found.items()}


def of_a_level(fine: Mapping[str, Quantity], coarse: Mapping[str, Quantity]) -> dict[str, Quantity]:
    """Those of a multilevel correction: the change in the dry wells, and the iterations on the finer mesh."""
    return {
        key: Quantity(fine[key].values - (key == _DRY_WELLS) * coarse[key].values, has_variance=False)
        for key in TALLIES
        if key in fine
    }


def over_levels(key: str, sums_by_level: Sequence[RunningSums]) -> Floats:
    """The dry wells on the finest mesh, or the iterations of the samples of all levels."""
    means = np.array([sums.mean(key) for sums in sums_by_level])
    return means.sum(axis=0) if key == _DRY_WELLS else np.average(means, 0, [sums.points for sums in sums_by_level])


def tallied(problem: Problem, statistics: Mapping[str, Statistics]) -> dict[str, Any]:
    """The fields of a `Result` that those sums give. It warns of dry wells."""
    if _ITERATIONS not in statistics:
        return {}
    shares, dry = statistics[_ITERATIONS].mean, []
    if _DRY_WELLS in statistics:
        for name, share, shortfall in zip(problem.wells, *statistics[_DRY_WELLS].mean.tolist(), strict=True):
            dry += [DryWell(name, min(max(share, 0.0), 1.0), max(shortfall, 0.0))] if max(share, shortfall) > 0 else []
    for well in dry:
        warn(f"the {well.in_words(problem.dimension > 0)}.")
    seen = _COUNTS[shares != 0]
    mean = np.clip(shares @ _COUNTS, seen[0], seen[-1])  # a sparse grid has negative weights
    return {"iterations": Iterations(float(mean), int(seen[-1])), "dry_wells": tuple(dry)}
