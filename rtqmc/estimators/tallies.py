"""What a run counts in a problem that is not linear: its iterations, and the wells that run dry."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rtqmc.base.errors import warn
from rtqmc.outputs.bound import Quantity
from rtqmc.problem import Problem
from rtqmc.qmc.running_sums import Statistics
from rtqmc.results.iterations import DryWell, Iterations
from rtqmc.solvers.batch import Batch

_ITERATIONS, _DRY_WELLS = "iterations", "dry wells"  # keys of sums, and so part of the checkpoint format
_COUNTS = np.arange(1024)  # sums hold only means, so the most iterations are read from a histogram


def tallies(batch: Batch) -> dict[str, Quantity]:
    """The quantities to sum."""
    if batch.iteration is None:
        return {}
    counts, shortfalls = np.minimum(batch.iteration.solves, _COUNTS[-1]), batch.iteration.shortfalls
    found = {_ITERATIONS: 1.0 * (counts == _COUNTS[:, None])}
    found |= {_DRY_WELLS: np.array([shortfalls > 0, shortfalls])} if len(shortfalls) else {}
    return {key: Quantity(values, has_variance=False) for key, values in found.items()}


def tallied(problem: Problem, statistics: Mapping[str, Statistics]) -> dict[str, Any]:
    """The fields of a `Result` that those sums give. It warns of dry wells."""
    if _ITERATIONS not in statistics:
        return {}
    shares, dry = statistics[_ITERATIONS].mean, []
    if _DRY_WELLS in statistics:
        for name, share, shortfall in zip(problem.wells, *statistics[_DRY_WELLS].mean.tolist(), strict=True):
            dry += [DryWell(name, min(max(share, 0.0), 1.0), max(shortfall, 0.0))] if share or shortfall else []
    for well in dry:
        warn(f"the {well.in_words(problem.dimension > 0)}.")
    return {"iterations": Iterations(float(shares @ _COUNTS), int(_COUNTS[shares != 0].max())), "dry_wells": tuple(dry)}
