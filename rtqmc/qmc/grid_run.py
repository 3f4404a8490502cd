"""The sparse grid on a run's integrand and workers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import SampleError
from rtqmc.base.memory import require_memory
from rtqmc.base.threads import one_thread
from rtqmc.qmc.chunks import chunk_size, named_sample
from rtqmc.qmc.integrand import Integrand
from rtqmc.qmc.moments import Moments, distinct_values, jumps, union
from rtqmc.qmc.run import Outcome, Run
from rtqmc.qmc.running_sums import Statistics
from rtqmc.qmc.sampling import Tolerance
from rtqmc.qmc.sparse_grid import adaptive_sparse_grid
from rtqmc.qmc.sparse_grid.adaptive import RowLayout

_FEWEST_OFF_AXIS = 32
_SMALLEST_JUMP = 1e-9  # of a value; the grid has long converged on anything less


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


class _OffAxisValues:
    """The distinct values at the points with no zero coordinate. On the grid's axes, symmetry alone repeats them."""

    def __init__(self, places: Mapping[str, slice]) -> None:
        self.places, self.count = places, 0
        self.distinct: dict[str, Floats | None] = {}

    def add(self, y: Floats, rows: Floats) -> None:
        off_axis = rows[y.all(axis=1)]
        if len(off_axis):
            self.count += len(off_axis)
            for key, place in self.places.items():
                values = distinct_values(off_axis[:, place].T)
                self.distinct[key] = union(self.distinct.get(key, values), values)

    def jumps(self, key: str) -> bool:
        """Whether a quantity takes few values, which differ by more than rounding."""
        distinct = self.distinct.get(key)
        if distinct is None or self.count < _FEWEST_OFF_AXIS:
            return False
        return bool((jumps(distinct, self.count) > _SMALLEST_JUMP * np.abs(distinct[:, 0])).any())


@one_thread()
def _each_sample(integrand: Integrand, y: Floats) -> dict[str, Moments]:
    try:
        return integrand(y, len(y))
    except SampleError as error:
        raise named_sample(error, "a point of the sparse grid", y) from None


def sparse_grid_outcome(run: Run, integrand: Integrand, tolerances: Mapping[str, Tolerance]) -> Outcome:
    """Each quantity's statistics. The errors of those that the run watches are the grid's indicators."""
    watched, most_evaluations = list(run.watched), run.source.most_points * run.source.sampling.shifts
    workload = integrand.workload
    at_zero = _each_sample(integrand, np.zeros((1, workload.dimension)))
    columns = RowLayout(at_zero, watched)
    rows = _Rows(integrand, columns.centres)
    seen = _OffAxisValues({key: columns.means[key] for key in watched if key in columns.centres})
    used, step = 0, chunk_size(workload)

    def is_done(estimate: Floats, indicators: Floats) -> bool:
        errors = dict(zip(watched, indicators, strict=False))
        return all(
            seen.jumps(key) or errors[key] <= goal.allowed(estimate[columns.means[key]])
            for key, goal in tolerances.items()
        )

    def evaluate(y: Floats) -> Floats:
        nonlocal used
        held = used + len(y) if tolerances else most_evaluations
        require_memory("the sparse grid", 12.0 * held * columns.width, "Use fewer points, or a lattice.")
        pieces, values = [y[start : start + step] for start in range(0, len(y), step)], []
        for piece in run.workers.map(rows, pieces, len(y) * workload.seconds, workload.memory):
            values.append(piece)
            used += len(piece)
            run.report(used, most_evaluations)
        table = np.vstack(values)
        seen.add(y, table)
        return table

    grid = adaptive_sparse_grid(
        evaluate,
        workload.dimension,
        workload.distribution,
        most_evaluations=most_evaluations,
        sizes=columns.sizes,
        steering=len(watched),
        done=is_done if tolerances else None,
    )
    run.report(used, used)

    statistics, variances = {}, columns.variances(grid)
    for key, shape in columns.shapes.items():
        steps = grid.history if key in watched else ()
        history = tuple((int(count), float(errors[watched.index(key)])) for count, errors in steps)
        is_smooth = not seen.jumps(key)
        statistics[key] = Statistics(
            grid.estimate[columns.means[key]].reshape(shape),
            None,
            variances.get(key) if is_smooth else None,
            history,
            distinct=seen.distinct.get(key),
            is_error_trusted=is_smooth,
        )
    return Outcome(statistics, grid.evaluations, 1, grid.evaluations * workload.solves, 0)
