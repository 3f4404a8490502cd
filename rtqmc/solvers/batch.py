"""The solutions of a batch of samples. Each part is computed when it is first asked for."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.balance import FACET_FLUX, Flows
from rtqmc.discrete.discretization import Coefficients, Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.fields.tensors import SampledTensor, Tensor, directions
from rtqmc.linalg.dense import cellwise
from rtqmc.solvers.strategy import State, Strategy

if TYPE_CHECKING:
    from rtqmc.solvers.nonlinear import Iteration
    from rtqmc.solvers.operator import Factor
    from rtqmc.solvers.trace_system import Factors, TraceStrategy

FIELDS = ("u", "gradient", "flux")


class Recovered(ABC):
    """All that is affine in a strategy's state and the secondary vector field: of samples, or of their means."""

    def __init__(self, discretization: Discretization, strategy: Strategy, state: State, loads: Loads) -> None:
        self.discretization, self.strategy, self.state, self.loads = discretization, strategy, state, loads
        self._values: dict[str, Floats] = {}

    @abstractmethod
    def _secondary(self) -> Floats:
        """The vector field that is `−coefficient × tensor × primary`, at the quadrature points."""

    @abstractmethod
    def log_conductivity(self) -> Floats:
        """The mean of ln K over each cell, before any anisotropy, shape (cells, B)."""

    @cached_property
    def primary(self) -> Floats:
        """The coefficients of the primary vector field."""
        return self.strategy.primary(self.state, self.loads)

    @cached_property
    def head(self) -> Floats:
        """The coefficients of u."""
        return self._above_datum(self.strategy.head(self.state, self.loads, self._darcy_moments))

    @property
    def water_level(self) -> Floats:
        """The same, unless it is a `Change` under a water table."""
        return self.head

    @cached_property
    def trace(self) -> Floats:
        """The coefficients (cells, n, B) of the trace on each cell's sides."""
        return self._above_datum(self.strategy.trace(self.state, self.loads, self._darcy_moments))

    def _above_datum(self, heads: Floats) -> Floats:
        if self.loads.datum.any():
            heads += self.loads.datum
        return heads

    def _darcy_moments(self) -> Floats:
        return -self.discretization.flux.moments(self.values("gradient"))

    def values(self, of: str) -> Floats:
        """One of `FIELDS` at the quadrature points, shape (cells, components, Q, B)."""
        if of not in self._values:
            if of == "u":
                self._values[of] = self.discretization.head.values(self.head)
            elif of == self.discretization.primary:
                self._values[of] = self.discretization.primary_space.values(self.primary)
            else:
                self._values[of] = self._secondary()
        return self._values[of]

    def coefficients(self, of: str) -> Floats:
        """The field's coefficients (cells, n, B) in its space, after projection if it does not lie there."""
        if of == "u":
            return self.head
        if of == self.discretization.primary == "flux":
            return self.primary
        return self.discretization.flux.project(self.values(of))

    @property
    def exchange_flows(self) -> Floats:
        """The flow at each point of the head-dependent boundaries, shape (exchanges, B)."""
        return self.state[-1]

    @property
    def side_flux(self) -> Floats:
        """The numerical flux out of each cell through each of its sides, shape (cells, sides, B)."""
        sides = self.strategy.side_flux(self.state, self.loads)
        return cellwise(self.discretization.outflows, self.coefficients("flux")) if sides is None else sides

    @cached_property
    def solved_flows(self) -> dict[str, Floats]:
        """Those of the `flows` that the solution decides."""
        return self.discretization.balance.solved_flows(self.side_flux, self.exchange_flows)

    @property
    def flows(self) -> Flows:
        """Where the water goes."""
        return self.solved_flows | self.discretization.balance.given_flows(self.loads)

    @property
    def facet_flux(self) -> Floats:
        """The flux through each facet, out of its first cell, shape (facets, B)."""
        return self.solved_flows[FACET_FLUX]

    @cached_property
    def facet_trace(self) -> Floats:
        """The mean of the trace over each facet, shape (facets, B)."""
        return self.discretization.balance.facet_means(cellwise(self.discretization.side_means, self.trace))


class Batch(Recovered):
    """The solutions for some `loads`, in the samples y (B, s) of a `factor`."""

    wells: tuple[str, ...] = ()  # those that it is due to, if it is such a part of a solution
    iteration: Iteration | None = None  # if the factor and the loads are those of a nonlinear problem, frozen

    def __init__(self, factor: Factor, loads: Loads, strategy: Strategy, state: State) -> None:
        super().__init__(factor.discretization, strategy, state, loads)
        self.factor, self.y, self.coefficient = factor, factor.coefficients.y, factor.coefficients.in_cells
        self.shared: dict[object, Any] = {}  # work that several outputs need, under keys of their own

    @property
    def tensor(self) -> Tensor:
        """The one that multiplies the `coefficient` in these samples."""
        return self.factor.coefficients.tensor

    def log_conductivity(self) -> Floats:
        """From the coefficient that was factored."""
        if "ln K" not in self._values:
            self._values["ln K"] = log_conductivity_of(self.discretization, self.factor.coefficients)
        return self._values["ln K"]

    @cached_property
    def thickness(self) -> Floats:
        """The aquifer's mean saturated thickness in each cell, shape (cells, B)."""
        coefficients, discretization = self.factor.coefficients, self.discretization
        at_points = np.broadcast_to(coefficients.thickness(discretization.coefficient), self.coefficient.shape)
        return (discretization.cells.averaging @ at_points)[:, 0]

    @property
    def screen_losses(self) -> Floats:
        """How far the head in a screen is below the scheme's mean head along each interval, shape (intervals, B)."""
        rows = self.discretization.exchanges.of_screens
        return self.discretization.screens.losses(
            self.exchange_flows[rows], self.factor.coefficients.conductances[rows]
        )

    @property
    def screen_heads(self) -> Floats:
        """The head in each well that has a screen, and 0 for the others: shape (wells, B)."""
        screens = self.discretization.screens
        return screens.by_well @ (screens.means(self.head, self.trace) - self.screen_losses)

    def cell_energies(self) -> Floats:
        """∫ a q·q over each cell, shape (cells, B)."""
        weights = self.discretization.cells.weights
        return -np.einsum("cq,ckqb,ckqb->cb", weights, self.values("gradient"), self.values("flux"))

    def root_mean_square(self, of: str) -> float:
        """The size of one of `FIELDS`, over the domain and the samples."""
        weights, values = self.discretization.cells.weights, self.values(of)
        return float(np.sqrt(np.einsum("cq,ckqb,ckqb->", weights, values, values) / weights.sum() / len(self.y)))

    def _secondary(self) -> Floats:
        primary, force = self.values(self.discretization.primary), self.loads.force
        tensor = self.tensor
        if force is not None and self.discretization.is_primal:
            return -tensor.applied(primary + force) * self.coefficient[:, None]
        values = tensor.applied(primary) * self.coefficient[:, None]
        np.negative(values, out=values)
        return values if force is None else values - force


class Response(Batch):
    """The solutions for no loads but these `heads` of the storage's exchanges, as one linear solve gives them.

    Many outputs need only their unknowns `x`, so all else waits until it is asked for.
    """

    strategy: TraceStrategy

    def __init__(self, factor: Factor, strategy: TraceStrategy, factors: Factors, heads: Floats) -> None:
        self.factor, self.y, self.coefficient = factor, factor.coefficients.y, factor.coefficients.in_cells
        self.discretization, self.strategy, self._values, self.shared = factor.discretization, strategy, {}, {}
        self._matrices, self._heads, self.x = factors.matrices, heads, strategy.respond(factors, heads)

    @cached_property
    def loads(self) -> Loads:  # type: ignore[override]
        """Those heads."""
        table = self.discretization.load_table
        return table.with_stored(table.nothing, self._heads)

    @cached_property
    def state(self) -> State:  # type: ignore[override]
        """From x."""
        return self.strategy.state_of(*self.strategy.system.parts_at(self._matrices, self.x, self.loads.exchange_heads))

    @cached_property
    def head(self) -> Floats:
        """The coefficients of u."""
        return self.strategy.head((self.x,), self.discretization.load_table.nothing, self._darcy_moments)


class Change(Batch):
    """The solutions of a nonlinear problem, less those `without` some wells.

    No one operator gives it, so it has no factor and no coefficient. What needs those is taken of the two `sides`.
    """

    def __init__(self, whole: Batch, without: Batch) -> None:
        state = tuple(first - second for first, second in zip(whole.state, without.state, strict=True))
        loads = whole.loads.zero()
        loads = replace(
            loads, source=whole.loads.source - without.loads.source, pumping=whole.loads.pumping - without.loads.pumping
        )
        Recovered.__init__(self, whole.discretization, whole.strategy, state, loads)
        self.sides, self.y, self.shared = (whole, without), whole.y, {}

    @cached_property
    def thickness(self) -> Floats:
        """Its change."""
        return self.sides[0].thickness - self.sides[1].thickness

    @cached_property
    def water_level(self) -> Floats:
        """The coefficients of the change in u, where a head in dry ground counts as one at the bottom."""
        if (table := self.discretization.water_table) is None:
            return self.head
        floors = table.floors(self.discretization.problem.random.at(self.y))
        return np.maximum(self.sides[0].head, floors) - np.maximum(self.sides[1].head, floors)

    def _secondary(self) -> Floats:
        of = "flux" if self.discretization.is_primal else "gradient"
        return self.sides[0].values(of) - self.sides[1].values(of)


class Means(Recovered):
    """The means over `groups` equal runs of a batch's samples. Averaging first leaves little to recover."""

    def __init__(self, batch: Batch, groups: int, sample_weights: Floats | None = None) -> None:
        self.batch, self.groups, self._shares = batch, groups, None
        if sample_weights is not None:
            by_group = sample_weights.reshape(groups, -1)
            self._shares = by_group / by_group.sum(axis=1, keepdims=True)
        state, loads = tuple(map(self.group_means, batch.state)), batch.loads
        if loads.is_random:
            loads = loads.each(lambda part: self.group_means(part) if part.shape[-1] > 1 else part)
        super().__init__(batch.discretization, batch.strategy, state, loads)

    def log_conductivity(self) -> Floats:
        """That of each group's geometric mean."""
        return self.group_means(self.batch.log_conductivity())

    @property
    def thickness(self) -> Floats:
        """Each group's mean."""
        return self.group_means(self.batch.thickness)

    @property
    def water_level(self) -> Floats:
        """Each group's mean."""
        return self.group_means(self.batch.water_level) if self.discretization.water_table else self.head

    def group_means(self, values: Floats) -> Floats:
        """Those of any values whose last axis is the samples."""
        size, shape = values.shape[-1] // self.groups, (*values.shape[:-1], self.groups)
        if self._shares is None:
            return (values.reshape(-1, size) @ np.full(size, 1 / size)).reshape(shape)
        return (values.reshape(-1, self.groups, size).swapaxes(0, 1) @ self._shares[:, :, None]).T.reshape(shape)

    def _secondary(self) -> Floats:
        batch, space = self.batch, self.discretization.primary_space
        if self.groups > 1 or isinstance(batch, Change):
            return self.group_means(batch.values("flux" if self.discretization.is_primal else "gradient"))
        # One product sums over the samples, without forming any sample's values at the points.
        primary = batch.primary if self._shares is None else batch.primary * (len(batch.y) * self._shares)
        if not isinstance(tensor := batch.tensor, SampledTensor):
            means = np.einsum("ckqn,cqn->ckq", space.table, batch.coefficient @ primary.mT)[..., None] / -len(batch.y)
            return tensor.applied(means)
        if tensor.components.shape[2] == 1:
            sums = batch.coefficient[:, None] @ (tensor.components * primary[:, None]).mT
        else:
            sums = batch.factor.coefficients.weights @ primary.mT
        along, (cells, dim, *rest) = directions(space.table.shape[1]), space.table.shape
        table = (along @ space.table.reshape(cells, dim, -1)).reshape(cells, -1, *rest)
        return (along.T @ np.einsum("cpqn,cpqn->cpq", table, sums.reshape(table.shape)))[..., None] / -len(batch.y)


def log_conductivity_of(discretization: Discretization, coefficients: Coefficients) -> Floats:
    """The mean of ln K over each cell, shape (cells, B). An aquifer's thickness is no part of it."""
    weights, table = discretization.cells.weights, discretization.coefficient
    logarithms = np.log(coefficients.in_cells)
    if table.thickness is not None:
        logarithms -= table.power * np.log(coefficients.thickness(table))
    return ((table.power * weights / weights.sum(axis=1, keepdims=True))[:, None] @ logarithms)[:, 0]
