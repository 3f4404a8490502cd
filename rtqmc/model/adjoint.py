"""Derivatives of an output by all the parameters, from one more solve with the sample's own factor.

Every scheme's equations are symmetric. So for two solutions with the same coefficient, one of them starred,

    (f*, u) − ⟨h*, m⟩ + (F*, q) + g*·R + e*·flow − Q*·H

stays the same if the star changes sides. Here f, h, F, g and e are the source, the given flux, the force, the fixed
heads and the exchanges' heads, R are the `Residuals`, and Q and H are the screens' pumping and heads.
An output's partial derivatives, taken as the starred loads, make that sum its own change. With the star on the other
side, the sum gives that change for any change of the loads. A change of the coefficient acts as a force, and one of a
conductance as an exchange's head.

In a nonlinear problem all this holds for the frozen laws. Under a water table those also follow the heads, which gives
the adjoint a further load. That takes one solve with the transpose of the true Jacobian.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.discrete.blocks import WeightedForm
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.laws import Laws
from rtqmc.discrete.loads import PARTS, Loads
from rtqmc.fields.slopes import TableSlopes, TensorSlopes, differences
from rtqmc.fields.table import CoefficientTable
from rtqmc.fields.tensors import RandomTensor
from rtqmc.linalg.sparse import summation
from rtqmc.model.residuals import Residuals
from rtqmc.problem import Problem
from rtqmc.solvers.batch import Batch, Change


class Partials:
    """The partial derivatives of a number by what it reads of a `batch`. Each has a last axis of B samples, or of 1.

    `by_part` may hold the coefficients of the "head", the "trace" and the "primary" field, the values of the
    "secondary" field, the "exchange_flows", the "screen_heads", the "residuals" of all the trace's unknowns, and the
    loads "source", "pumping", "neumann_totals" and "exchange_heads". In time it may also hold the "stored" heads, which
    are u less the datum at the storage's exchanges. `by_table` holds the logarithm of the coefficient, at points other
    than the quadrature points. `by_y` (inputs, B) is for what it reads of the random inputs themselves.
    `by_ground` (cells, Q, B) is by the logarithm of the coefficient, less that of a water table's thickness.
    `by_tensor` holds the matrices of a random tensor, at points other than the quadrature points.

    Those of a `Change` are all in its two `sides`.
    """

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.by_part: dict[str, Floats] = {}
        self.by_table: dict[CoefficientTable, Floats] = {}
        self.by_tensor: dict[RandomTensor, Floats] = {}
        self.by_y = np.zeros((batch.discretization.problem.random.count, len(batch.y)))
        self.by_ground: Floats | float = 0.0
        self.sides: list[Partials] = [Partials(side) for side in batch.sides] if isinstance(batch, Change) else []

    def add(self, part: str, weights: Floats, cells: Ints | None = None) -> None:
        """Add to the derivatives by a part, on all cells or on these."""
        self.by_part[part] = self.by_part.get(part, 0.0) + self._on_all_cells(weights, cells)

    def add_values(self, of: str, weights: Floats, cells: Ints | None = None) -> None:
        """The same for a field's values at the quadrature points."""
        discretization, weights = self.batch.discretization, self._on_all_cells(weights, cells)
        if of == "u":
            self.add("head", discretization.head.transposed(weights))
        elif of == discretization.primary:
            self.add("primary", discretization.primary_space.transposed(weights))
        else:
            self.add("secondary", weights)

    def _on_all_cells(self, weights: Floats, cells: Ints | None) -> Floats:
        if cells is None:
            return weights
        spread = np.zeros((self.batch.discretization.mesh.cell_count, *weights.shape[1:]))
        np.add.at(spread, cells, weights)
        return spread


def behind_secondary(weights: Floats, vectors: Floats) -> Floats:
    """Weights on `−tensor × vectors` (n, dim, Q, B), as weights on a random tensor's matrices."""
    return -np.einsum("ciqb,cjqb->ijcqb", weights, vectors)


@dataclass(frozen=True)
class Differentiable:
    """An output that is bound to a discretization, and has an adjoint.

    `transposed` adds the partial derivatives of a sum of its `values`. The weights have their shape, with B or 1 last.
    """

    values: Callable[[Batch], Floats]
    transposed: Callable[[Floats, Partials], None]

    def __call__(self, batch: Batch) -> Floats:
        """The values."""
        return self.values(batch)


def for_changes(measure: Callable[[Batch], Floats]) -> Callable[[Batch], Floats]:
    """The same measure, which also takes a `Change`: as the difference of its values on the two sides."""
    values = partial(_of_change, measure)
    if isinstance(measure, Differentiable):
        return Differentiable(values, partial(_of_change_transposed, measure))
    return values


def _of_change(measure: Callable[[Batch], Floats], batch: Batch) -> Floats:
    return measure(batch.sides[0]) - measure(batch.sides[1]) if isinstance(batch, Change) else measure(batch)


def _of_change_transposed(measure: Differentiable, weights: Floats, partials: Partials) -> None:
    for sign, side in zip((1.0, -1.0), partials.sides or [partials], strict=False):
        measure.transposed(sign * weights, side)


class Slopes(NamedTuple):
    """Derivatives `by_y` (s, B), in which untruncated fields count as fixed, and `by_untruncated` values of tables."""

    by_y: Floats
    by_untruncated: dict[CoefficientTable, Floats]

    @classmethod
    def zero(cls, problem: Problem, samples: int) -> "Slopes":
        """To add to."""
        return cls(np.zeros((problem.dimension, samples)), {})

    def add_by_inputs(self, changes: Floats, weights: Floats) -> None:
        """Add those of a weighted sum of values whose `changes` (inputs, ..., B) by the random inputs are known."""
        rows, weights = (-1, changes.shape[-1]), np.broadcast_to(weights, changes.shape[1:])
        self.by_y[: len(changes)] += np.einsum(
            "jnb,nb->jb", changes.reshape(len(changes), *rows), weights.reshape(rows)
        )

    def by_long_y(self, problem: Problem) -> Floats:
        """Shape (B, `full_dimension`)."""
        slopes = np.zeros((self.by_y.shape[1], problem.full_dimension))
        slopes[:, : problem.dimension] = self.by_y.T
        for table, weights in self.by_untruncated.items():
            table.mode_sum.add_transposed(weights, slopes[:, problem.random.count :])
        return slopes


Given = Callable[[Floats], tuple[Loads, Floats]]
"""The loads and the conductances of a solve, for the random inputs' parameters (B, inputs)."""


class Adjoint:
    """All that the adjoint problems of a discretization share."""

    def __init__(self, discretization: Discretization) -> None:
        if not WeightedForm(discretization).is_standard:
            raise InputError(
                f"derivatives need the standard weighted form, which the scheme {discretization.scheme.name} replaces. "
                "Use another scheme."
            )
        self.discretization = discretization

    def __call__(self, partials: Partials) -> Slopes:
        """The total derivatives."""
        slopes = Slopes.zero(self.discretization.problem, len(partials.batch.y))
        for side in partials.sides or [partials]:
            if Adjoint not in (batch := side.batch).shared:
                batch.shared[Adjoint] = self.changes_by_input(batch, partial(self._steady, batch.wells))
            self.add(side, batch.shared[Adjoint], batch.shared, slopes)
        return slopes

    def add(self, partials: Partials, changes: Mapping[str, Floats], shared: dict[object, Any], to: Slopes) -> Batch:
        """Add the total derivatives through one solve, whose `changes_by_input` are given. Return its adjoint.

        `shared` keeps work for other solves of the same samples.
        """
        batch, loads, (by_y, by_untruncated) = partials.batch, self._loads(partials), to
        on_yields: Floats | float = 0.0
        solution = batch.factor.solve(loads)
        if batch.iteration is not None and self.discretization.water_table is not None:
            solution = batch.factor.solve(batch.iteration.adjoint_loads(loads, *self._by_laws(partials, solution)))
            on_yields = batch.iteration.laws.behind_yields(batch.iteration.frozen, self._by_rate(partials, solution))
        by_table = {self.discretization.coefficient: self._by_coefficient(partials, solution)} | partials.by_table
        for table, on_logarithms in by_table.items():
            if table is self.discretization.coefficient:
                on_logarithms = on_logarithms + on_yields + partials.by_ground
            if (key := (TableSlopes, table)) not in shared:
                shared[key] = TableSlopes(table, batch.y, batch.factor.coefficients.untruncated.get(table))
            if (on_untruncated := shared[key].add_to(by_y, on_logarithms)) is not None:
                by_untruncated[table] = by_untruncated.get(table, 0.0) + on_untruncated
        by_tensor = partials.by_tensor
        if isinstance(tensor := self.discretization.tensor, RandomTensor):
            primary = batch.coefficient[:, None] * batch.values(self.discretization.primary)
            by_tensor = by_tensor | {tensor: behind_secondary(self._by_secondary(partials, solution), primary)}
        for tensor, on_matrices in by_tensor.items():
            if (TensorSlopes, tensor) not in shared:
                shared[TensorSlopes, tensor] = TensorSlopes(tensor, batch.y, self.discretization.problem.random.source)
            shared[TensorSlopes, tensor].add_to(by_y, on_matrices)
        by_y[: len(partials.by_y)] += partials.by_y
        for name, own in changes.items():
            weights = self._by_thickness(by_table) if name == "thickness" else self._by_load(name, partials, solution)
            to.add_by_inputs(own, weights)
        return solution

    def _by_secondary(self, partials: Partials, solution: Batch) -> Floats:
        """The output's derivatives by a change that the coefficient makes in the secondary field."""
        discretization = self.discretization
        weights = discretization.cells.weights[:, None, :, None] * (1 if discretization.is_primal else -1)
        on_secondary = weights * solution.values(discretization.primary)
        if "secondary" in partials.by_part:
            on_secondary += partials.by_part["secondary"]
        return on_secondary

    def _by_coefficient(self, partials: Partials, solution: Batch) -> Floats:
        """The output's derivatives by the logarithm of the coefficient, shape (cells, Q, B)."""
        discretization, batch = self.discretization, partials.batch
        secondary = batch.values("flux" if discretization.is_primal else "gradient")
        on_coefficient = np.einsum("ckqb,ckqb->cqb", self._by_secondary(partials, solution), secondary)
        if discretization.screens.count:
            on_screens = -batch.screen_losses * solution.exchange_flows[discretization.exchanges.of_screens]
            on_coefficient += discretization.screens.behind_conductances(on_screens, batch.coefficient)
        return on_coefficient

    def _by_laws(self, partials: Partials, solution: Batch) -> tuple[Floats, Floats]:
        """Those by the logarithm of the frozen thickness, and by the frozen rates."""
        by_table = {self.discretization.coefficient: self._by_coefficient(partials, solution)} | partials.by_table
        return self._by_thickness(by_table), self._by_rate(partials, solution)

    def _by_thickness(self, by_table: Mapping[CoefficientTable, Floats]) -> Floats:
        """A cell's thickness scales the conductivity at all points in it."""
        count = self.discretization.mesh.cell_count
        parts = [
            summation(table.cells, count, table.power) @ weights.sum(axis=1) for table, weights in by_table.items()
        ]
        return sum(parts[1:], parts[0])

    def _by_rate(self, partials: Partials, solution: Batch) -> Floats:
        """A well's rate is part of the source too."""
        on_source = self._by_load("source", partials, solution)
        in_source = self.discretization.load_table.wells.T @ on_source.reshape(-1, on_source.shape[2])
        return self._by_load("pumping", partials, solution) - in_source

    def _loads(self, partials: Partials) -> Loads:
        discretization, parts, zero = self.discretization, partials.by_part, self._no_loads
        source, primary, force = parts.get("head", zero.source), parts.get("primary"), None
        if "stored" in parts:
            source = source + (discretization.storage.on_head.T @ parts["stored"]).reshape(*source.shape[:2], -1)
        if "secondary" in parts:
            weights = partials.batch.tensor.applied(parts["secondary"]) * partials.batch.coefficient[:, None]
            primary = (0.0 if primary is None else primary) - discretization.primary_space.transposed(weights)
        if primary is not None and discretization.is_primal:  # whose coefficients are differences of those of u
            source = source + np.concatenate([-primary.sum(axis=1, keepdims=True), primary], axis=1)
        elif primary is not None:
            force = discretization.flux.with_moments(primary)
        neumann = zero.neumann
        if "trace" in parts:
            neumann = np.zeros((len(neumann), parts["trace"].shape[-1]))
            np.subtract.at(neumann, discretization.trace.dofs, parts["trace"])
        fixed, heads = parts.get("residuals", zero.dirichlet), parts.get("exchange_flows", zero.exchange_heads)
        loads = replace(zero, source=source, neumann=neumann, force=force, dirichlet=fixed, exchange_heads=heads)
        return replace(loads, pumping=-parts["screen_heads"]) if "screen_heads" in parts else loads

    def _steady(self, wells: tuple[str, ...], y: Floats) -> tuple[Loads, Floats]:
        discretization, loads = self.discretization, self.discretization.loads_for(y)
        conductances = discretization.exchanges.conductance(discretization.problem.random.at(y))
        return discretization.load_table.of_wells(wells, loads) if wells else loads, conductances

    def changes_by_input(self, batch: Batch, given: Given) -> Mapping[str, Floats]:
        """The derivatives (inputs, ..., B) of the loads and conductances that are random, and of ln thickness."""
        discretization, random = self.discretization, self.discretization.problem.random

        def data(y: Floats) -> dict[str, Floats]:
            loads, conductances = given(y)
            found = {"conductances": conductances}
            if (iteration := batch.iteration) is not None:
                coefficients = replace(iteration.laws.coefficients, y=y, conductances=conductances)
                laws = Laws(discretization, coefficients, discretization.load_table.without(iteration.off, loads))
                frozen = laws.at(iteration.x, iteration.frozen.sides)
                loads, found = laws.frozen_loads(frozen), {"conductances": laws.conductances(frozen.sides)}
                found |= {} if frozen.thickness is None else {"thickness": np.log(frozen.thickness)}
            return {name: getattr(loads, name) for name in PARTS} | found

        return differences(data, batch.y[:, : random.count], random.count, random.source)

    def _by_load(self, name: str, partials: Partials, solution: Batch) -> Floats:
        """The output's derivatives by one of the loads, or by the conductances."""
        parts, zero, screens = partials.by_part, self._no_loads, self.discretization.screens
        if name == "source":
            return solution.head + parts.get("source", 0.0)
        if name == "pumping":
            given = solution.loads.exchange_heads[self.discretization.exchanges.of_screens]
            return parts.get(name, 0.0) + screens.by_well @ given - solution.screen_heads
        if name == "neumann":
            return -self.discretization.trace.unknowns_of(solution.trace)
        if name == "dirichlet":
            residuals = np.zeros((len(zero.dirichlet), len(solution.y)))
            residuals[self._residuals.fixed] = self._residuals(solution)
            return residuals
        if name == "exchange_heads":
            return solution.exchange_flows + parts.get(name, 0.0)
        if name == "conductances":
            conductances = solution.factor.coefficients.conductances
            conductances = np.where(conductances > 0, conductances, np.inf)
            return -partials.batch.exchange_flows / conductances * solution.exchange_flows / conductances
        if name == "datum":  # which is added to the heads that are solved for
            to_cells = summation(screens.lowest_cells, self.discretization.mesh.cell_count)
            on_screens = (to_cells @ parts.get("screen_heads", zero.pumping))[:, None]
            return sum((parts[of].sum(axis=1, keepdims=True) for of in ("head", "trace") if of in parts), on_screens)
        return parts.get(name, getattr(zero, name))

    @cached_property
    def _no_loads(self) -> Loads:
        return self.discretization.loads.zero()

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals(self.discretization)
