"""The sparse grid on the driver's integrands and workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError, SampleError
from rtqmc.base.memory import require_memory
from rtqmc.base.progress import progress_bar
from rtqmc.base.threads import one_thread
from rtqmc.parallel.workers import open_workers
from rtqmc.qmc.chunks import chunk_size, named_sample
from rtqmc.qmc.integrand import Integrand
from rtqmc.qmc.moments import Moments
from rtqmc.qmc.run import Execution
from rtqmc.qmc.sampling import Tolerance
from rtqmc.qmc.sparse_grid import adaptive_sparse_grid
from rtqmc.qmc.tally import Statistics


@dataclass(frozen=True)
class _Rows:
    """For each y one row: all quantities, then the squared departures from y = 0 of those with a variance."""

    integrand: Integrand
    centres: dict[str, Floats]

    @one_thread()
    def __call__(self, y: Floats) -> Floats:
        batch = self.integrand.workload.batch
        return np.vstack([self._rows(y[start : start + batch]) for start in range(0, len(y), batch)])

    def _rows(self, y: Floats) -> Floats:
        values = {key: part.mean for key, part in _each_sample(self.integrand, y).items()}
        squares = [(values[key] - centre) ** 2 for key, centre in self.centres.items()]
        return np.hstack([part.reshape(len(y), -1) for part in (*values.values(), *squares)])


@one_thread()
def _each_sample(integrand: Integrand, y: Floats) -> dict[str, Moments]:
    try:
        return integrand(y, len(y))
    except SampleError as error:
        raise named_sample(error, "a point of the sparse grid", y) from None


def run_sparse_grid(
    integrand: Integrand,
    watched: Sequence[str],
    tolerances: Mapping[str, Tolerance],
    most_evaluations: int,
    execution: Execution,
) -> tuple[dict[str, Statistics], int]:
    """Each quantity's statistics, with the indicators of the `watched` ones as errors; and the points used."""
    if execution.checkpoint is not None:
        raise InputError("a sparse grid has no running sums to checkpoint. Leave the checkpoint out.")
    workload = integrand.workload
    at_zero = _each_sample(integrand, np.zeros((1, workload.dimension)))
    rows = _Rows(integrand, {key: part.mean[0] for key, part in at_zero.items() if part.squares is not None})
    widths = [part.mean.size for part in at_zero.values()] + [centre.size for centre in rows.centres.values()]
    slices = [slice(*ends) for ends in pairwise(np.cumsum([0, *widths]).tolist())]
    places = dict(zip(at_zero, slices, strict=False))
    square_places = dict(zip(rows.centres, slices[len(at_zero) :], strict=True))
    used, step = 0, chunk_size(workload)

    def is_done(estimate: Floats, indicators: Floats) -> bool:
        errors = dict(zip(watched, indicators, strict=True))
        return all(errors[key] <= goal.allowed(estimate[places[key]]) for key, goal in tolerances.items())

    with open_workers(execution.workers) as workers, progress_bar(execution.label) as report:

        def evaluate(y: Floats) -> Floats:
            nonlocal used
            held = used + len(y) if tolerances else most_evaluations
            require_memory("the sparse grid", 12.0 * held * sum(widths), "Use fewer points, or a lattice.")
            pieces, values = [y[start : start + step] for start in range(0, len(y), step)], []
            for piece in workers.map(rows, pieces, len(y) * workload.seconds, workload.memory):
                values.append(piece)
                used += len(piece)
                report(used, most_evaluations)
            return np.vstack(values)

        grid = adaptive_sparse_grid(
            evaluate,
            workload.dimension,
            workload.distribution,
            most_evaluations=most_evaluations,
            sizes=lambda row: np.array([np.linalg.norm(row[places[key]]) for key in watched]),
            done=is_done if tolerances else None,
        )
        report(used, used)

    statistics = {}
    for key, part in at_zero.items():
        mean, variance = grid.estimate[places[key]].reshape(part.mean.shape[1:]), None
        if key in square_places:  # some weights are negative, so a variance of about zero can come out below it
            squares = grid.estimate[square_places[key]].reshape(mean.shape)
            variance = np.maximum(squares - (mean - rows.centres[key]) ** 2, 0.0)
        steps = grid.history if key in watched else ()
        history = tuple((int(count), float(errors[list(watched).index(key)])) for count, errors in steps)
        statistics[key] = Statistics(mean, None, variance, history)
    return statistics, grid.evaluations
