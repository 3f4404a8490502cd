"""Mixed derivatives of the discrete flux with respect to the parameters, exact to rounding.

Differentiating `a q + ∇u = 0` by the parameters in a set ν gives the same equations for ∂^ν q, with no source,
zero boundary data, and the force `Σ_{∅ ≠ m ⊆ ν} ∂^m a ∂^(ν∖m) q`. So the sample's factorization serves them all.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import whole_number
from rtqmc.base.errors import InputError
from rtqmc.base.threads import one_thread
from rtqmc.fields.coefficient import Affine
from rtqmc.schemes.batch import Batch
from rtqmc.schemes.model import Model
from rtqmc.schemes.route import State
from rtqmc.theory.regularity import series_of

MOST_ORDER = 8
Index = tuple[int, ...]


@one_thread()
def flux_derivatives(model: Model, y: ArrayLike, indices: Iterable[Iterable[int]]) -> dict[Index, Floats]:
    """∂^ν q_h at y, for each set ν of distinct parameters in `indices`, counted from 0.

    `(0, 2)` asks for ∂²q / ∂y[0] ∂y[2], and `()` for q. Each value is shaped as `Solution.values("flux")`:
    (dim, cells, Q), with a first axis of samples if y has one.
    """
    parameters = model._checked(y)
    wanted = [_checked_index(index, model.dimension) for index in indices]
    derivatives = Derivatives(model, np.atleast_2d(parameters))
    values = {index: derivatives[tuple(sorted(index))].flux.transpose(3, 1, 0, 2) for index in wanted}
    return {index: value[0] for index, value in values.items()} if parameters.ndim == 1 else values


def _checked_index(index: Iterable[int], dimension: int) -> Index:
    if not isinstance(index, Iterable):
        raise InputError(f"an index is {index!r}. Give each as a tuple of parameters, such as (0,) or (0, 2).")
    checked = tuple(whole_number("a parameter's number", j, 0, dimension - 1) for j in index)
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
    """∂^ν q and the force that drives it, each (cells, dim, Q, B), and the route's state."""

    flux: Floats
    force: Floats | None
    state: State


class Derivatives:
    """`derivatives[ν]` for a batch y (B, s) and sorted tuples ν. Lower derivatives are kept for higher ones."""

    def __init__(self, model: Model, y: Floats) -> None:
        self.series, self.discretization, self.route = (series_of(model), model._discretization, model._general_route())
        self._slopes = self.series.slopes(y)
        self._weight, contrast = self.discretization.weights_for(y)
        self.resistivity = self._weight if self.discretization.weight_is == "resistivity" else 1 / self._weight
        self._factored, drive = self.route.system.factor(self._weight, contrast, keep=True)
        state = self.route.state(*self.route.system.solve(self._factored, drive))
        flux = Batch(self.discretization, self.route, state, y, self._weight).values("flux")
        self._known: dict[Index, Derivative] = {(): Derivative(flux, None, state)}

    def __getitem__(self, index: Index) -> Derivative:
        if index not in self._known:
            terms = (self.relative(part)[:, None] * self[rest].flux for part, rest in splits(index))
            force = self.resistivity[:, None] * sum(terms)
            # A Gevrey coefficient's derivatives reach the denormal numbers, which have no digits to spare.
            scale = np.maximum(np.abs(force).max(axis=(0, 1, 2)), 1e-300)
            flux, state = self.route.forced(self._factored, self._weight, force / scale)
            self._known[index] = Derivative(scale * flux, force, tuple(scale * part for part in state))
        return self._known[index]

    def forget(self, index: Index) -> None:
        """Free a derivative's memory."""
        if index:
            self._known.pop(index, None)

    def relative(self, index: Index) -> Floats:
        """∂^ν a / a at the quadrature points, shape (cells, Q, B)."""
        table, a = self.discretization.weight.table, self.resistivity
        factors = [table[:, j].reshape(*a.shape[:2], 1) * self._slopes[:, j] for j in index]
        product: Floats = np.prod(factors, axis=0)
        is_conductivity = self.series.quantity == "conductivity"
        sign = (-1) ** len(index) if is_conductivity else 1
        if not isinstance(self.series, Affine):
            return sign * product
        if is_conductivity:
            return sign * math.factorial(len(index)) * product * a ** len(index)
        return product / a if len(index) == 1 else np.zeros_like(a)
