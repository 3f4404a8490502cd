"""Mixed derivatives of the discrete flux with respect to the parameters, exact to rounding.

Differentiating `a q + ∇u = 0` by the parameters in a set ν gives the same equations for ∂^ν q, with no source,
zero boundary data, and the force `Σ_{∅ ≠ m ⊆ ν} ∂^m a ∂^(ν∖m) q`. So the sample's factorization serves them all.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import whole_number
from rtqmc.base.errors import InputError
from rtqmc.base.threads import one_thread
from rtqmc.discrete.discretization import TO_ROUNDING
from rtqmc.fields.coefficient import Affine
from rtqmc.model.model import Model, solution_map_of
from rtqmc.model.solution_map import SolutionMap
from rtqmc.solvers.batch import Batch
from rtqmc.theory.regularity import series_of

MOST_ORDER = 8
Index = tuple[int, ...]


@one_thread()
def flux_derivatives(model: Model, y: ArrayLike, indices: Iterable[Iterable[int]]) -> dict[Index, Floats]:
    """∂^ν q_h at y, for each set ν of distinct parameters in `indices`, counted from 0.

    `(0, 2)` asks for ∂²q / ∂y[0] ∂y[2], and `()` for q. Each value is shaped as `Solution.values("flux")`:
    (dim, cells, Q), with a first axis of samples if y has one. The parameters must be the coefficient's.

    Args:
        model: One whose coefficient is a finite series.
        y: The parameters, of shape (s,) or (samples, s).
        indices: The sets ν.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> round(float(flux_derivatives(model, [0.0], [(0,)])[0,].mean()), 9)
    0.5
    """
    solution_map = solution_map_of(model)
    parameters = solution_map.checked(y)
    wanted = [_checked_index(index, model.problem.random.count, model.dimension) for index in indices]
    derivatives = Derivatives(solution_map, np.atleast_2d(parameters))
    values = {index: derivatives[tuple(sorted(index))].flux.transpose(3, 1, 0, 2) for index in wanted}
    return {index: value[0] for index, value in values.items()} if parameters.ndim == 1 else values


def _checked_index(index: Iterable[int], first: int, dimension: int) -> Index:
    if not isinstance(index, Iterable):
        raise InputError(f"an index is {index!r}. Give each as a tuple of parameters, such as (0,) or (0, 2).")
    checked = tuple(whole_number("the number of a mode's parameter", j, first, dimension - 1) for j in index)
    if len(set(checked)) < len(checked) or len(checked) > MOST_ORDER:
        raise InputError(f"the index {checked} is not allowed. Name at most {MOST_ORDER} parameters, each once.")
    return checked


def splits(index: Index) -> Iterator[tuple[Index, Index]]:
    """Every non-empty subset of `index`, with the rest."""
    for size in range(1, len(index) + 1):
        for part in combinations(index, size):
            yield part, tuple(j for j in index if j not in part)


@dataclass(frozen=True)
class Derivative:
    """∂^ν of a batch of solutions: `scale` (B,) times the solutions in `unit`."""

    unit: Batch
    scale: Floats

    @cached_property
    def flux(self) -> Floats:
        """∂^ν q, shape (cells, dim, Q, B)."""
        return self.scale * self.unit.values("flux")

    @property
    def force(self) -> Floats:
        """The force that drives it, of the same shape."""
        return self.scale * np.asarray(self.unit.loads.force)


class Derivatives:
    """`derivatives[ν]` for a batch y (B, s) and sorted tuples ν. Lower derivatives are kept for higher ones."""

    def __init__(self, model: SolutionMap, y: Floats) -> None:
        self.series, self.discretization = series_of(model), model.discretization
        if model.problem.time is not None:
            raise InputError(
                "the theory's derivatives are those of steady flow, and this problem is in time. Use Model.gradient, "
                "or leave [time] out."
            )
        if not model.problem.is_linear:
            raise InputError(
                "the theory's derivatives are those of a linear problem, and this one has a water table, a drain, "
                "evaporation or a river bed. Use Model.gradient, or leave those out."
            )
        if self.discretization.screens.count:
            raise InputError(
                "the theory's derivatives do not cover a well with a screen. Use Model.gradient, or a well without one."
            )
        self._slopes, self._first_mode = self.series.slopes(y), model.problem.random.count
        solution = model.solve(y, TO_ROUNDING)
        self.resistivity, self._solve = self.discretization.resistivity_of(solution.coefficient), solution.factor.solve
        self._tensor = solution.tensor
        self._known: dict[Index, Derivative] = {(): Derivative(solution, np.ones(len(y)))}

    def __getitem__(self, index: Index) -> Derivative:
        if index not in self._known:
            terms = (self.relative(part)[:, None] * self[rest].flux for part, rest in splits(index))
            force = self.resisted(reduce(np.add, terms))
            # A Gevrey coefficient's derivatives reach the denormal numbers, which have no digits to spare.
            scale = np.maximum(np.abs(force).max(axis=(0, 1, 2)), 1e-300)
            self._known[index] = Derivative(
                self._solve(replace(self.discretization.loads.zero(), force=force / scale)), scale
            )
        return self._known[index]

    def resisted(self, flux: Floats) -> Floats:
        """`a q`, with a's tensor, for values (cells, dim, Q, B)."""
        return self.resistivity[:, None] * self._tensor.applied(flux, self.discretization.is_primal)

    def forget(self, index: Index) -> None:
        """Free a derivative's memory."""
        if index:
            self._known.pop(index, None)

    def relative(self, index: Index) -> Floats:
        """∂^ν a / a at the quadrature points, shape (cells, Q, B)."""
        table, a = self.discretization.coefficient.mode_sum.table, self.resistivity
        factors = [table[:, j - self._first_mode].reshape(*a.shape[:2], 1) * self._slopes[:, j] for j in index]
        product: Floats = np.prod(factors, axis=0)
        is_conductivity = self.series.quantity == "conductivity"
        sign = (-1) ** len(index) if is_conductivity else 1
        if not isinstance(self.series, Affine):
            return sign * product
        if is_conductivity:
            return sign * math.factorial(len(index)) * product * a ** len(index)
        return product / a if len(index) == 1 else np.zeros_like(a)
