"""A batch that waits to be solved, by one solver or sample by sample with whichever of two suits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rtqmc.base.arrays import Bools, Floats
from rtqmc.discrete.discretization import Coefficients, Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.model.batch import Batch
from rtqmc.solvers import stream
from rtqmc.solvers.strategy import Solver, State

Wells = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Request:
    """The samples y (B, s) with their `coefficients`, and the sets of wells whose `parts` are wanted too."""

    discretization: Discretization
    y: Floats
    coefficients: Coefficients
    parts: Sequence[Wells]

    def by(self, solver: Solver) -> Batch:
        """The solutions, from one factorization of each sample."""
        with np.errstate(all="ignore"):
            solve = partial(solver.strategy.solve, solver.factor(self.coefficients))
            return self._batch(solver, lambda _, loads: solve(loads))

    def by_stream_function(self, solver: Solver, general_solver: Callable[[], Solver]) -> Batch | None:
        """Samples of too high a contrast take their fluxes from the general solver. None if most of them would."""
        contrasts = stream.felt_contrasts(self.discretization, self.coefficients)
        is_mild = contrasts <= stream.MOST_CONTRAST
        if 2 * is_mild.sum() <= len(self.y):
            return None
        as_felt = replace(self, coefficients=replace(self.coefficients, contrast=float(contrasts[is_mild].max())))
        if is_mild.all():
            return as_felt.by(solver)
        mild, harsh = as_felt.of_samples(is_mild).by(solver), self.of_samples(~is_mild).by(general_solver())
        places = np.argsort(np.argsort(~is_mild, kind="stable"))

        def merged(wells: Wells, _: Loads) -> State:
            fluxes = np.concatenate([mild.due_to(wells).primary, harsh.due_to(wells).primary], axis=2)
            return fluxes.take(places, axis=2), np.zeros((0, len(self.y)))

        return self._batch(solver, merged)

    def of_samples(self, chosen: Bools) -> "Request":
        """The same for some of the samples."""
        return replace(self, y=self.y[chosen], coefficients=self.coefficients.of_samples(chosen))

    def _batch(self, solver: Solver, state_for: Callable[[Wells, Loads], State]) -> Batch:
        discretization, weight = self.discretization, self.coefficients.weight

        def solved(wells: Wells, loads: Loads) -> Batch:
            batch = Batch(discretization, solver.strategy, state_for(wells, loads), loads, self.y, weight)
            batch.wells = wells
            return batch

        whole, of_wells = solved((), discretization.loads_for(self.y)), discretization.load_table.of_wells
        whole.parts = {wells: solved(wells, of_wells(wells, whole.loads)) for wells in self.parts}
        return whole
