"""Mean fields, and their pointwise variance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import flag
from rtqmc.base.errors import InputError, warn
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.transfer import prolongation
from rtqmc.fem.integration import Cells
from rtqmc.linalg.dense import cellwise
from rtqmc.mesh import Mesh, Refinement
from rtqmc.model.solution import Solution, batch_of, shaped_like
from rtqmc.model.solution_map import due_to
from rtqmc.outputs.bound import BoundOutput, Quantity
from rtqmc.outputs.output import SUBJECTS, LinearOutput, Measure, pointwise_order
from rtqmc.outputs.region import OfFieldInRegion, cells_in, region_in_words, why_flow_has_no_limit
from rtqmc.qmc.inquiry import Answers, is_settled
from rtqmc.qmc.integrate import to_estimate
from rtqmc.qmc.intervals import probability_interval, probability_of
from rtqmc.qmc.run import Goal, Outcome, Run
from rtqmc.qmc.running_sums import RunningSums
from rtqmc.qmc.sampling import Tolerance, student_factor
from rtqmc.results.estimate import Estimate, FieldEstimate
from rtqmc.schemes import Scheme
from rtqmc.solvers.batch import Batch, Recovered

# In front of an output's name, these are keys of its sums, and so part of the checkpoint format.
_CENTRES = "centres:"  # the values at the cells' centres, for their variance
_MAP, _SHARE = "map:", "share:"  # where each of its events holds, and on what share of the region


class BoundField(BoundOutput):
    """A field is summed in orthonormal coordinates (cells, n), so the Euclidean norm of its error is the L² norm."""

    is_field = True
    output: Field
    parents: Ints  # of a refined field: each cell's place in the coarse one
    transfer: Floats  # and the matrix from that cell's coordinates to its own

    def __init__(self, name: str, output: Field, discretization: Discretization, cells: Ints | None = None) -> None:
        super().__init__(name, output, discretization)
        self.cells = cells_in(discretization.mesh, output.region) if cells is None else cells
        self._space = discretization.space_of(output.of)

    def values(self, batch: Recovered) -> Floats:
        """The orthonormal coordinates, shape (cells, n, B)."""
        return cellwise(self._to_coordinates, batch.coefficients(self.output.of)[self.cells])

    def at_centres(self, batch: Batch) -> Floats:
        """Shape (cells, B) for u, and else (cells, dim, B)."""
        return self._centre_values(batch.coefficients(self.output.of)[self.cells])

    def quantities(self, batch: Batch, with_counts: bool) -> dict[str, Quantity]:
        """Each sample's field is recovered only for a variance or a map of probabilities."""
        quantities, events = {}, self.output.questions.events if with_counts else ()
        values = self._measured(batch) if events or self.output.variance else np.zeros(0)
        if events:
            holds = np.array([event.holds(values) for event in events], dtype=float)
            measures = self.discretization.mesh.cell_measures[self.cells]
            shares = np.where(holds.all(axis=1), 1.0, measures @ holds / measures.sum())
            quantities = {_MAP + self.name: Quantity(holds, is_by_cell=True), _SHARE + self.name: Quantity(shares)}
        return quantities | ({_CENTRES + self.name: Quantity(values, is_by_cell=True)} if self.output.variance else {})

    def columns(self) -> dict[str, str | list[str]]:
        """A field is not listed."""
        return {}

    def goals(self, tolerance: Tolerance, run: Run) -> list[Goal]:
        """That of the mean, and of any probabilities."""
        of_maps: list[Goal] = [partial(self._are_settled, tolerance, run)] if self.output.questions else []
        return super().goals(tolerance, run) + of_maps

    def refining(self, coarse: BoundOutput, refinement: Refinement) -> BoundField:
        """A box would select a slightly different region on each mesh, so it keeps the coarse one's."""
        assert isinstance(coarse, BoundField)
        cells = np.flatnonzero(np.isin(refinement.cell_parents, coarse.cells))
        fine = BoundField(self.name, self.output, self.discretization, cells)
        transfer = prolongation(coarse.discretization, self.discretization, refinement, self.output.of)
        fine.parents, fine.transfer = np.searchsorted(coarse.cells, refinement.cell_parents[cells]), transfer[cells]
        return fine

    def from_coarse(self, values: Floats) -> Floats:
        """The same field, in the finer space."""
        return cellwise(self.transfer, values[self.parents])

    def variance_from_coarse(self, variance: Floats) -> Floats:
        """Each cell gets its parent's."""
        return variance[self.parents]

    def comparable(self, mean: Floats, rule: Cells) -> Floats:
        """The values at the rule's points, times the roots of their weights."""
        values = np.einsum(
            "ckqn,cnj,cj->ckq", self._space.table_at(rule.X, self.cells), self._basis, mean, optimize=True
        )
        return values * np.sqrt(rule.weights[self.cells])[:, None]

    @cached_property
    def _basis(self) -> Floats:
        return self._space.orthonormal[self.cells]

    @cached_property
    def _to_coordinates(self) -> Floats:
        return np.linalg.inv(self._basis)

    @cached_property
    def _centre_table(self) -> Floats:
        centre = self.discretization.mesh.fem.refdom.p.mean(axis=1, keepdims=True)
        return self._space.table_at(centre, self.cells)[:, :, 0]

    def _bind(self) -> Measure:
        return self.at_centres

    def _centre_values(self, coefficients: Floats) -> Floats:
        values = cellwise(self._centre_table, coefficients)
        return values[:, 0] if self.output.of == "u" else values

    def _are_settled(self, tolerance: Tolerance, run: Run, sums: RunningSums) -> bool:
        shares, grain = sums.replicates(_SHARE + self.name), Outcome.of(run, {}).grain
        return all(
            is_settled(probability_of(event, shares[:, index], grain), tolerance, sums.points / run.source.most_points)
            for index, event in enumerate(self.output.questions.events)
        )

    def _mean_estimate(self, outcome: Outcome, tolerance: Tolerance | None) -> Estimate:
        statistics = outcome.statistics[self.key]
        variance = outcome.statistics[_CENTRES + self.name].variance if self.output.variance else None
        if self.output.variance and variance is None:
            warn(f"the sparse grid cannot vouch for the variance of {self.name!r}, so it is left out. Use a lattice.")
        whole = to_estimate(replace(statistics, replicates=None), outcome, tolerance, may_be_rare=False)
        norm, interval, replicates = float(np.linalg.norm(whole.mean)), None, None
        if whole.interval is not None:
            reach = student_factor(outcome.shifts) * whole.error
            interval = norm - reach, norm + reach
        if statistics.replicates is not None:  # each shift's field along the mean field: their mean is the norm
            replicates = np.einsum("rcn,cn->r", statistics.replicates, whole.mean / (norm or 1.0))
        mean = self._centre_values(cellwise(self._basis, whole.mean[:, :, None]))[..., 0]
        return FieldEstimate(
            mean,
            variance,
            whole.error,
            interval,
            whole.history,
            whole.converged,
            replicates,
            norm=norm,
            cells=self.cells,
        )

    def _answers(self, outcome: Outcome) -> Answers:
        if not (events := self.output.questions.events):
            return Answers()
        shares, maps = (np.asarray(outcome.statistics[prefix + self.name].replicates) for prefix in (_SHARE, _MAP))
        values, low, high = probability_interval(maps, outcome.grain)
        errors = np.maximum(values - low, high - values)
        probabilities = (
            replace(probability_of(event, shares[:, index], outcome.grain), map=values[index], map_error=errors[index])
            for index, event in enumerate(events)
        )
        return Answers(probabilities=tuple(probabilities))


@dataclass(frozen=True)
class Field(OfFieldInRegion, LinearOutput):
    """The mean field of "u", the "gradient" or the "flux", with its error in the L² norm over the region.

    Values, and with `variance` their variances, are reported at the cells' centres. A box selects whole
    cells, by their centres. Called on a solution, it gives that solution's values at the centres.
    For "u", `above` and `below` give a map of the probability at the centres.

    Args:
        of: "u" for the head, its "gradient", or the "flux".
        region: A region's name, or a box `[[x0, y0], [x1, y1]]`. By default the whole mesh.
        variance: Whether to estimate the variance at each cell too.
        due_to: The names of wells. The output is then the change that they cause.

    It also takes the keywords of every `Output`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> flux = rtqmc.estimate(model, {"flux": Field("flux", variance=True)}, points=64)["flux"]
    >>> flux.mean.shape, flux.variance.shape
    ((32, 1), (32, 1))
    """

    variance: bool = False
    kind = "field"
    bound_as = BoundField

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "variance", flag("variance", self.variance))

    def check_questions(self) -> None:
        """Refuse all but the probabilities of u."""
        if self.questions.quantiles:
            raise InputError('a field has no quantiles. Ask for them at a point, or map "u" with above or below.')
        if self.questions and self.of != "u":
            raise InputError(f'above and below map a field of "u", and this is one of the {self.of}. Leave them out.')

    def check(self, mesh: Mesh) -> None:
        """Refuse a region that holds no cell."""
        super().check(mesh)
        cells_in(mesh, self.region)

    def bind(self, discretization: Discretization) -> Measure:
        """The values at the centres of the region's cells."""
        return BoundField("", self, discretization).at_centres

    def convergence_order(self, scheme: Scheme) -> int:
        """That of the field's values."""
        return pointwise_order(self.of, scheme)

    def size_of_terms(self, batch: Batch) -> float:
        """The field's root mean square."""
        return batch.root_mean_square(self.of)

    def why_no_limit(self, mesh: Mesh, well_cells: Ints) -> str | None:
        """The flux at a point well has no norm."""
        return None if self.of == "u" else why_flow_has_no_limit(mesh, self.region, well_cells)

    def in_words(self) -> str:
        """For the report."""
        return f"the {SUBJECTS[self.of]} throughout {region_in_words(self.region)}"

    def in_a_table(self, solution: Solution) -> Any:
        """Its norm."""
        return self.norm(solution)

    def norm(self, solution: Solution) -> Any:
        """The L² norm over the region of one solution's field, or of each in a batch."""
        batch = batch_of(solution)
        self.check_problem(batch.discretization.problem)
        coordinates = BoundField("", self, batch.discretization).values(due_to(batch, self.due_to_wells))
        return shaped_like(solution, np.sqrt(np.einsum("cnb,cnb->b", coordinates, coordinates)))
