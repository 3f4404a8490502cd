"""How a model is solved: the strategy, the linear solver and the batch size.

All are chosen from a fixed model of memory and time, never by the clock, so that a seed fixes the bits of a result.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.errors import InputError, SampleError
from rtqmc.base.memory import affordable_budget, machine_memory, require_memory
from rtqmc.discrete.blocks import WeightedForm, hybridized_blocks
from rtqmc.discrete.discretization import Discretization
from rtqmc.fem.elements import function_count
from rtqmc.fem.integration import rule
from rtqmc.fields.coefficient import Series
from rtqmc.fields.covariances.untruncated import UntruncatedField
from rtqmc.model.settings import Settings
from rtqmc.problem import Problem
from rtqmc.qmc.rules import fixed_samples
from rtqmc.schemes import PrimalScheme, Scheme
from rtqmc.schemes.catalogue import is_built_in
from rtqmc.solvers import stream
from rtqmc.solvers.condensation import Condensation
from rtqmc.solvers.elimination import has_one_rank
from rtqmc.solvers.leaky import FluxCondensation
from rtqmc.solvers.linear import BatchedCholesky, ConjugateGradients
from rtqmc.solvers.plain import PlainStrategy
from rtqmc.solvers.primal import PrimalStrategy
from rtqmc.solvers.strategy import Solver
from rtqmc.solvers.system import GlobalSystem

_DEFAULT_CELLS, _DEFAULT_GB = (20_000, 200_000), (0.95, 3.6)  # in 3D, always the larger
_SMALLEST_DEFAULT_BATCH = 8
_INTERPRETER_BYTES = 150e6
# A larger batch saves NumPy calls and loses cache. The best size is 128 at this many bytes a sample, and falls
# with their square root.
_BYTES_FOR_128 = 5e6
_SMALLEST_USEFUL_BATCH, _LARGEST_BATCH = 32, 256
_NANOSECONDS_A_NODE = 14  # of a whole field's grid
_FEWEST_FOR_SINGLE = 800  # unknowns
_MOST_BASE_FOR_SINGLE, _MOST_FOR_SINGLE = 1e4, 1e8  # contrasts. The base's may be a jump, which costs more digits
_ALLOWED_ERROR = 2e-9
_LEAST_SPREAD = 1.4  # the spread sees neither random conductances nor the farther samples of a run
_TRIAL_SAMPLES = 4
_CONTRAST_MARGIN = 3  # a run's samples reach further than the few that are tried


@dataclass(frozen=True)
class Plan:
    """The `solver` ("cholesky", "cg" or "superlu"), samples a batch, and modelled seconds a sample and peak bytes.

    With `is_single_precision` the factors are in that, and the solutions are refined. In a run, that stops at the
    relative `allowed_error`.
    """

    solver: str
    batch: int
    seconds: float
    memory: float
    is_single_precision: bool = False
    allowed_error: float = 0.0


class Contrasts(NamedTuple):
    """The weight's contrast at y = 0; over a few fixed samples; and as the stream function would feel it in those.

    `spread` is the typical contrast of a sample's weight over that at y = 0.
    """

    base: float = math.inf
    sampled: float = math.inf
    felt: float = math.inf
    spread: float = math.inf


def table_bytes(problem: Problem, scheme: Scheme) -> float:
    """The memory of all that is tabulated once; refused at once if this machine lacks it."""
    mesh = problem.mesh
    points = len(rule(mesh.fem.refdom, scheme.quadrature)[1])
    functions = function_count(scheme.flux_element())
    if isinstance(scheme, PrimalScheme):
        functions = max(functions, function_count(scheme.head_element()))
    per_point = _tabulated(problem) + 4 * mesh.dim * functions + functions**2 / 2
    needed = _INTERPRETER_BYTES + 8.0 * mesh.cell_count * (points * per_point + 12 * functions**2 + 60)
    if measurements := getattr(problem.coefficient, "measurements", None):
        needed += 4.0 * measurements.describe()["wells"] ** 2  # the factor of the kriging matrix
    what = f"{scheme.label} with {_tabulated(problem):,} modes or wells on {mesh.cell_count:,} cells"
    require_memory(what, needed, "Use fewer cells or modes, or a lower degree or quadrature.")
    return needed


def field_seconds(problem: Problem) -> float:
    """The part of a sample's time that goes to whole fields' grids, and so is the same on any mesh."""
    return 1e-9 * _NANOSECONDS_A_NODE * _grid_nodes(problem)


def _grid_nodes(problem: Problem) -> int:
    return sum(
        math.prod(piece.field.grid.shape) for piece in problem.pieces if isinstance(piece.field, UntruncatedField)
    )


def _tabulated(problem: Problem) -> int:
    """How many numbers the coefficient keeps for each point: one for each mode, or in a whole field for each well."""
    series = problem.coefficient
    if not isinstance(series, Series) or not series.has_whole_field:
        return series.dimension
    wells = 0 if series.measurements is None else series.measurements.describe()["wells"]
    return int(wells + sum(family.count or 0 for family in series.families.values()))


class Planner:
    """Chooses the `strategy` at once, and on request the `plan` and the solvers that follow from it."""

    def __init__(self, discretization: Discretization, settings: Settings) -> None:
        self.discretization, self.settings = discretization, settings
        self._contrasts = _trial_contrasts(discretization)
        form = WeightedForm(discretization)
        self._has_closed_form = form.is_standard
        if not form.is_standard:
            form.check_replaced()
        self.strategy: Any
        if settings.solver == "superlu" or not self._has_closed_form:
            self.strategy = PlainStrategy(discretization)
            return
        is_mild = _CONTRAST_MARGIN * self._contrasts.felt < stream.MOST_CONTRAST
        may_stream = is_mild and settings.solver != "cg" and is_built_in(discretization.scheme)
        numbering = stream.stream_numbering(discretization) if may_stream else None
        self.strategy = self.general_strategy if numbering is None else stream.StreamFunction(discretization, numbering)

    @cached_property
    def general_strategy(self) -> Condensation | FluxCondensation | PrimalStrategy:
        """The fast strategy that serves any mesh, contrast and loads."""
        if not self._has_closed_form:
            raise InputError(
                f"this needs the standard weighted form, which the scheme {self.discretization.scheme.name} replaces. "
                "Use another scheme for it."
            )
        discretization, scheme = self.discretization, self.discretization.scheme
        if discretization.is_primal:
            return PrimalStrategy(discretization)
        blocks = hybridized_blocks(discretization)
        if discretization.links.on_head.nnz or not (is_built_in(scheme) or has_one_rank(scheme.name, blocks.S)):
            return FluxCondensation(discretization, blocks)
        return Condensation(discretization, blocks)

    @property
    def prefers_one_by_one(self) -> bool:
        """Whether SuperLU solves a lone sample sooner than the symbolic factorization could be made."""
        is_free_to_choose = self.settings.solver == "auto" and not isinstance(self.strategy, PlainStrategy)
        return is_free_to_choose and self.discretization.mesh.dim < 3 and self.strategy.unknowns > 0

    def plan(self) -> Plan:
        """The plan for the strategy. It makes the symbolic factorization."""
        discretization = self.discretization
        tables = table_bytes(discretization.problem, discretization.scheme)
        if isinstance(self.strategy, PlainStrategy):
            return Plan("superlu", 4, 4e-6 * self.strategy.unknowns, tables + 4e3 * self.strategy.unknowns)
        is_stream, contrasts = isinstance(self.strategy, stream.StreamFunction), self._contrasts
        is_single_precision = contrasts.base <= _MOST_BASE_FOR_SINGLE and contrasts.sampled <= _MOST_FOR_SINGLE
        is_single_precision &= self.strategy.unknowns >= _FEWEST_FOR_SINGLE
        choice, system = "cholesky" if is_stream else self.settings.solver, self.strategy.system
        solver, nanoseconds, fixed, per_sample = _costs(
            discretization, system, choice, contrasts.spread, is_single_precision
        )
        fixed += tables
        batch = self._batch_size(fixed, per_sample)
        require_memory("the factorization", fixed + batch * per_sample, "Lower the memory budget, or use fewer cells.")
        is_single_precision &= solver == "cholesky"
        allowed_error = _ALLOWED_ERROR if is_single_precision and is_stream and self.settings.solver == "auto" else 0.0
        return Plan(solver, batch, 1e-9 * nanoseconds, fixed + batch * per_sample, is_single_precision, allowed_error)

    def solver(self, strategy: Any, plan: Plan) -> Solver:
        """A complete solver for batches."""
        if isinstance(strategy, PlainStrategy):
            return Solver(strategy, None)
        if plan.solver != "cg":
            return Solver(strategy, BatchedCholesky(strategy.system, plan.batch, plan.is_single_precision))
        at_zero = self.discretization.coefficients_for(np.zeros((1, self.discretization.problem.dimension)))
        return Solver(strategy, ConjugateGradients(strategy.system, at_zero))

    def _batch_size(self, fixed: float, per_sample: float) -> int:
        memory_gb = self.settings.memory_gb
        affordable = (1e9 * memory_gb - fixed) / per_sample if memory_gb else self._fit_by_default(fixed, per_sample)
        if memory_gb and affordable < 1:
            raise InputError(
                f"the memory budget is {memory_gb:g} GB, and one sample at a time needs "
                f"{(fixed + per_sample) / 1e9:.2f} GB. Raise the budget, or use fewer cells or modes."
            )
        useful = min(_LARGEST_BATCH, max(_SMALLEST_USEFUL_BATCH, 128 * math.sqrt(_BYTES_FOR_128 / per_sample)))
        return 2 ** int(math.log2(max(1, min(useful, affordable))))

    def _fit_by_default(self, fixed: float, per_sample: float) -> float:
        """The samples that fit the default budget. Tiny batches are slow, so a costly model may take more."""
        mesh = self.discretization.mesh
        gigabytes = _DEFAULT_GB[1] if mesh.dim == 3 else float(np.interp(mesh.cell_count, _DEFAULT_CELLS, _DEFAULT_GB))
        at_most = (affordable_budget(1e9 * _DEFAULT_GB[1]) - fixed) / per_sample
        if at_most < 1:
            at_most = (machine_memory() / 2 - fixed) / per_sample
        return max((affordable_budget(1e9 * gigabytes) - fixed) / per_sample, min(_SMALLEST_DEFAULT_BATCH, at_most))


def _trial_contrasts(discretization: Discretization) -> Contrasts:
    problem = discretization.problem
    y = fixed_samples(_TRIAL_SAMPLES + 1, problem.dimension, problem.coefficient.distribution)
    y[0] = 0.0
    try:
        coefficients = discretization.coefficients_for(y)
    except SampleError:
        return Contrasts()  # the run will name a sample of its own
    ratios = coefficients.weight[:, :, 1:] / coefficients.weight[:, :, :1]
    return Contrasts(
        base=discretization.contrast_with(float(coefficients.weight[..., 0].max() / coefficients.weight[..., 0].min())),
        sampled=coefficients.contrast,
        felt=float(stream.felt_contrasts(discretization, coefficients).max()),
        spread=float(np.mean(ratios.max(axis=(0, 1)) / ratios.min(axis=(0, 1)))),
    )


def _costs(
    discretization: Discretization, system: GlobalSystem, choice: str, spread: float, is_single_precision: bool
) -> tuple[str, float, float, float]:
    """The solver for a `choice` that may be "auto"; its nanoseconds a sample; and its bytes, fixed and a sample."""
    cells, points = discretization.cells.weights.shape
    _, rows, functions = system.coupling.shape
    analysis, local, dim = system.analysis, system.local, discretization.mesh.dim
    modes, grid_nodes = _tabulated(discretization.problem), _grid_nodes(discretization.problem)
    cell_cost = (
        cells * (points * (0.06 * modes + 4) + local.cost + 6 * rows * functions) + _NANOSECONDS_A_NODE * grid_nodes
    )
    cell_bytes = 8.0 * cells * (points * (2 + 3 * dim) + local.numbers + 2 * rows + 3 * functions)
    cell_bytes += 8.0 * (
        4 * discretization.links.count + (0 if discretization.load_table.is_constant else 8 * cells * functions)
    )
    index_bytes = 9.0 * analysis.update_entries

    # The classical bound for a reduction by 1e-13.
    iterations = 15 / math.atanh(1 / math.sqrt(min(max(spread, _LEAST_SPREAD), 1e30)))
    iteration_cost = 0.8 * analysis.entries + 30 * system.unknowns + 3 * system.network.size
    factor_cost = analysis.cost + 2 * analysis.entries if is_single_precision else 1.8 * analysis.cost
    if choice == "cg" or (choice == "auto" and iterations * iteration_cost < factor_cost):
        cost = cell_cost + min(iterations, 1e3) * iteration_cost
        return "cg", cost, index_bytes + 20.0 * analysis.entries, cell_bytes + 80.0 * system.unknowns
    factor_bytes = (4 if is_single_precision else 8) * (1.1 * analysis.entries + 2 * analysis.largest_front**2)
    return "cholesky", cell_cost + factor_cost, index_bytes, cell_bytes + factor_bytes
