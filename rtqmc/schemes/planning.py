"""Batch sizes and the choice of solver, from a fixed model of memory and time, so that a seed fixes the bits."""

import math
from dataclasses import dataclass

import numpy as np

from rtqmc.base.errors import InputError, SampleError
from rtqmc.base.memory import machine_memory, require_memory
from rtqmc.problem import Problem
from rtqmc.qmc.rules import fixed_samples
from rtqmc.schemes.catalogue import Scheme
from rtqmc.schemes.discretization import Discretization
from rtqmc.schemes.quadrature import rule
from rtqmc.schemes.solvers import DirectSolver

_DEFAULT_CELLS, _DEFAULT_GB = (20_000, 200_000), (0.95, 3.6)  # in 3D, always the larger
_SMALLEST_DEFAULT_BATCH = 8
_INTERPRETER_BYTES = 150e6
_BYTES_FOR_128 = 5e6  # a sample. A batch saves NumPy calls and loses cache; the best size falls as the root.
_SMALLEST_USEFUL_BATCH, _LARGEST_BATCH = 32, 256
_TRIAL_SAMPLES = 4


@dataclass(frozen=True)
class Plan:
    """Samples a batch, whether to iterate, modelled seconds a sample, and modelled peak bytes."""

    batch: int
    iterates: bool
    seconds: float
    memory: float


def table_bytes(problem: Problem, scheme: Scheme) -> float:
    """The memory of all that is tabulated once; refused at once if this machine lacks it."""
    mesh = problem.mesh
    points = len(rule(mesh.fem.refdom, scheme.quadrature)[1])
    functions = int(scheme.flux_element()._bfun_counts().sum())
    if scheme.name == "conforming":
        functions = max(functions, int(scheme.head_element()._bfun_counts().sum()))
    per_point = problem.coefficient.dimension + 4 * mesh.dim * functions + functions**2 / 2
    needed = _INTERPRETER_BYTES + 8.0 * mesh.cell_count * (points * per_point + 12 * functions**2 + 60)
    what = f"{scheme.label} with {problem.coefficient.dimension:,} modes on {mesh.cell_count:,} cells"
    require_memory(what, needed, "Use fewer cells or modes, or a lower degree or quadrature.")
    return needed


def trial_contrasts(discretization: Discretization) -> tuple[float, float]:
    """Over a few fixed samples: the weight's contrast, and its typical contrast against the weight at y = 0."""
    coefficient = discretization.problem.coefficient
    y = fixed_samples(_TRIAL_SAMPLES + 1, coefficient.dimension, coefficient.distribution)
    y[0] = 0.0
    try:
        weight, contrast = discretization.weights_for(y)
    except SampleError:
        return math.inf, math.inf  # the run will name a sample of its own
    ratios = weight[:, :, 1:] / weight[:, :, :1]
    return contrast, float(np.mean(ratios.max(axis=(0, 1)) / ratios.min(axis=(0, 1))))


def _by_default(discretization: Discretization, fixed: float, per_sample: float) -> float:
    """The samples that fit the default budget. Tiny batches are slow, so a costly model may take more."""
    mesh = discretization.mesh
    budget = _DEFAULT_GB[1] if mesh.dim == 3 else np.interp(mesh.cell_count, _DEFAULT_CELLS, _DEFAULT_GB)
    at_most = (1e9 * _DEFAULT_GB[1] - fixed) / per_sample
    if at_most < 1:
        at_most = (machine_memory() / 2 - fixed) / per_sample
    return max(float(1e9 * budget - fixed) / per_sample, min(_SMALLEST_DEFAULT_BATCH, at_most))


def plan(
    discretization: Discretization, solver: DirectSolver, choice: str, spread: float, memory_gb: float | None
) -> Plan:
    """The plan for `solver`'s system. `choice` is "auto", "cholesky" or "cg"."""
    cells, points = discretization.cells.weights.shape
    analysis, law, (_, rows, functions) = solver.analysis, solver.law, solver.coupling.shape
    dim, modes = discretization.mesh.dim, discretization.problem.coefficient.dimension
    shared_cost = cells * (points * (0.06 * modes + 4) + law.cost + 6 * rows * functions)
    shared_bytes = 8.0 * cells * (points * (2 + 3 * dim) + law.numbers + 2 * rows + 3 * functions)
    fixed = table_bytes(discretization.problem, discretization.scheme) + 12.0 * analysis.update_entries

    iterations = 15 * math.sqrt(spread)  # the classical bound for a reduction by 1e-13
    iteration_cost = 0.8 * analysis.entries + 30 * analysis.unknowns + cells * (law.numbers + 2 * rows * functions)
    iterates = choice == "cg" or (choice == "auto" and iterations * iteration_cost < analysis.cost)
    if iterates:
        fixed += 20.0 * analysis.entries
        cost, per_sample = min(iterations, 1e3) * iteration_cost, shared_bytes + 80.0 * analysis.unknowns
    else:
        cost = analysis.cost
        per_sample = shared_bytes + 9.0 * analysis.entries + 24.0 * analysis.largest_front**2

    affordable = (1e9 * memory_gb - fixed) / per_sample if memory_gb else _by_default(discretization, fixed, per_sample)
    if memory_gb and affordable < 1:
        raise InputError(
            f"the memory budget is {memory_gb:g} GB, and one sample at a time needs "
            f"{(fixed + per_sample) / 1e9:.2f} GB. Raise the budget, or use fewer cells or modes."
        )
    useful = min(_LARGEST_BATCH, max(_SMALLEST_USEFUL_BATCH, 128 * math.sqrt(_BYTES_FOR_128 / per_sample)))
    batch = 2 ** int(math.log2(max(1, min(useful, affordable))))
    require_memory("the factorization", fixed + batch * per_sample, "Lower the memory budget, or use fewer cells.")
    return Plan(batch, iterates, 1e-9 * (shared_cost + cost), fixed + batch * per_sample)
