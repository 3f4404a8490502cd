"""Head-dependent boundaries and leaky barriers, as exchange terms.

An exchange term carries the flow `conductance × (ℓ − head)`, where ℓ is a fixed combination of the unknowns. There is
one at each quadrature point, whose weight is part of its conductance:

    robin       ℓ is the trace m there, and the water leaves the domain
    barriers    ℓ is the jump of m, the head is zero, and the water crosses from the facet's first cell to its second
    leakage     ℓ is u there, and the water leaves the domain
    storage     ℓ is u there, and the water goes into storage; see `storage.py`
    screens     ℓ is the mean of u along an interval, and the water enters a well; see `screens.py`

So they add `Lᵀ diag(conductance) L` to the matrix, where L has each exchange's ℓ as a row.

River beds, drains and evaporation put bounds on the drop `ℓ − head`. Those are not linear; see `laws.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.errors import InputError, SampleError
from rtqmc.discrete.screens import Screens
from rtqmc.discrete.storage import Storage
from rtqmc.fem.spaces import Space, TraceSpace
from rtqmc.fields.data import Data
from rtqmc.fields.inputs import InputValues, Varying, varying, varying_on_facets, zeros
from rtqmc.linalg.sparse import Sparse, sparse_map
from rtqmc.mesh.frame import point_text
from rtqmc.problem import Problem
from rtqmc.problem.conditions import Condition

_ROUNDING = 1e-12


class _Law(NamedTuple):
    """The parts of some exchanges' law. Of the drop's bounds, those count that the condition has."""

    conductance: Varying
    head: Varying
    lower: Varying
    upper: Varying


@dataclass(frozen=True)
class _Group:
    """The exchanges of one condition. Each lies in one of `cells`, and on one of `facets` unless that is -1."""

    cells: Ints
    facets: Ints
    on_trace: Sparse
    on_head: Sparse
    law: _Law


class Exchanges:
    """All of a problem's exchanges. L is `on_trace` (exchanges, trace dofs) beside `on_head` (exchanges, cells × n).

    Each condition has its `rows`. The last ones are those `of_storage` and then those `of_screens`.
    Their `conductance` and `head` are 0 here, since each step in time or each sample decides them.
    """

    def __init__(
        self, problem: Problem, trace: TraceSpace, head: Space, quadrature: int, storage: Storage, screens: Screens
    ) -> None:
        found = {c: _on_facets(problem, c, trace, head, quadrature) for c in problem.of_kind("robin", "barriers")}
        found |= {condition: _in_cells(problem, condition, trace, head) for condition in problem.leaks}
        kept = {c: g for c, g in found.items() if not g.law.conductance.is_constant or g.law.conductance.columns.any()}
        self._groups = list(kept.values())
        groups = [*self._groups, _unset(storage.cells, sparse.csr_array((storage.count, trace.count)), storage.on_head)]
        groups.append(_unset(screens.cells, screens.means.on_trace, screens.means.on_head))
        self.cells, self.facets = np.hstack([(group.cells, group.facets) for group in groups])
        self.count = len(self.cells)
        self.of_screens = slice(self.count - screens.count, self.count)
        self.of_storage = slice(self.of_screens.start - storage.count, self.of_screens.start)
        self.on_trace = sparse.vstack([group.on_trace for group in groups], format="csr")
        self.on_head = sparse.vstack([group.on_head for group in groups], format="csr")
        self.is_barrier = np.isin(self.facets, problem.facets_of("barriers"))
        self.is_leakage = (self.facets < 0) & (np.arange(self.count) < self.of_storage.start)
        self._anchors_alone = problem.has_steady_state and not problem.of_kind("dirichlet")
        ends = np.cumsum([len(group.cells) for group in groups])
        rows = [slice(end - len(group.cells), end) for group, end in zip(groups, ends, strict=True)]
        self.rows = dict.fromkeys(found, slice(0, 0)) | dict(zip(kept, rows, strict=False))
        self.conductance, self.head, self._lower, self._upper = (
            sum((part.placed(own, (self.count,)) for part, own in zip(parts, rows, strict=True)), zeros((self.count,)))
            for parts in zip(*(group.law for group in groups), strict=True)
        )
        self._has_lower, self._has_upper = np.zeros((2, self.count, 1), dtype=bool)
        for condition, own in self.rows.items():
            self._has_lower[own], self._has_upper[own] = not condition.is_linear, condition.depth is not None

    def conductances(self, inputs: InputValues, time: float = 0.0) -> Floats:
        """Shape (exchanges, B), or (exchanges, 1) if they are not random."""
        values = self.conductance(inputs, time)
        if not self.conductance.is_constant and (is_negative := (values < 0).any(axis=0)).any():
            raise SampleError(
                f"{self.conductance.label} is negative for these random inputs. Use a lognormal or uniform input.",
                int(np.argmax(is_negative)),
            )
        if self._anchors_alone and not time and not (is_held := (values[~self.is_barrier] > 0).any(axis=0)).all():
            raise SampleError(
                f"{self.conductance.label} is zero for these random inputs, and nothing else fixes the head. "
                "Keep it above 0.",
                int(np.argmin(is_held)),
            )
        return values

    def bounds(self, inputs: InputValues, time: float = 0.0) -> tuple[Floats, Floats]:
        """The least and the largest drop that counts, each of shape (exchanges, B or 1).

        A river whose random stage falls below its bed has no water to lose.
        """
        lower = np.where(self._has_lower, np.minimum(self._lower(inputs, time), 0.0), -np.inf)
        return lower, np.where(self._has_upper, self._upper(inputs), np.inf)

    def net_source(self, source: Floats, flows: Floats) -> Floats:
        """The moments (cells, n, ·) of a source, less those of what the exchanges' `flows` (exchanges, B) leak away."""
        return source - (self.on_head.T @ flows).reshape(*source.shape[:2], -1) if self.on_head.nnz else source

    def weakest(self, medians: InputValues) -> float:
        """The least total conductance of any condition that has some."""
        totals = (float(group.law.conductance(medians).sum()) for group in self._groups)
        return min((total for total in totals if total > 0), default=np.inf)


def _unset(cells: Ints, on_trace: Sparse, on_head: Sparse) -> _Group:
    return _Group(cells, np.full(len(cells), -1), on_trace, on_head, _Law(*[zeros(cells.shape)] * 4))


def _on_facets(problem: Problem, condition: Condition, trace: TraceSpace, head: Space, quadrature: int) -> _Group:
    points = trace.points_on(condition.facets, quadrature)
    on_trace = points.functions - trace.across(points) if condition.kind == "barriers" else points.functions
    on_head = sparse.csr_array((len(points.cells), _size(head)))
    law = _law(problem, condition, varying_on_facets, points.x, points.facets, points.weights)
    return _Group(points.cells, points.facets, on_trace, on_head, law)


def _in_cells(problem: Problem, condition: Condition, trace: TraceSpace, head: Space) -> _Group:
    cells = condition.members
    weights, table = head.cells.weights[cells], head.table[cells, 0]
    x, owners = head.cells.points()[:, cells].reshape(problem.mesh.dim, -1), np.repeat(cells, weights.shape[1])
    functions = table.shape[2]
    columns = (cells[:, None] * functions + np.arange(functions))[:, None]
    on_head = sparse_map(
        np.arange(weights.size).reshape(*weights.shape, 1), columns, table, (weights.size, _size(head))
    )
    law = _law(problem, condition, varying, x, owners, weights.ravel())
    return _Group(owners, np.full(len(owners), -1), sparse.csr_array((len(owners), trace.count)), on_head, law)


def _law(
    problem: Problem, condition: Condition, on: Callable[..., Varying], x: Floats, owners: Ints, weights: Floats
) -> _Law:
    """At the quadrature points x (dim, n), which lie in the facets or cells `owners`."""
    medians, none = problem.random.medians, zeros(weights.shape)

    def at(part: str, data: Data) -> Varying:
        return on(condition.key(part), data, problem.mesh, x, owners, medians)

    def require(is_wrong: Bools, part: str, values: Varying, remedy: str) -> None:
        if is_wrong.any():
            worst = int(np.argmax(is_wrong))
            value, place = values(medians)[worst, 0], point_text(x[:, worst])
            raise InputError(f"{condition.key(part)} is {value:g} at the point {place}. {remedy}")

    conductance, head = at("conductance", condition.conductance), at("head", condition.data)
    what = "conductance" if condition.depth is None else "rate"
    require(conductance(medians) < 0, "conductance", conductance, f"Give a {what} of 0 or more.")
    if condition.depth is not None:
        depth = at("depth", condition.depth)
        require(depth(medians) <= 0, "depth", depth, "Give the depth below the surface at which evaporation ends.")
        return _Law(_quotient(conductance.times(weights), depth), head + depth.times(-1.0), none, depth)
    if condition.bottom is None or condition.is_sink:
        return _Law(conductance.times(weights), head, none, none)
    lower = (bottom := at("bottom", condition.bottom)) + head.times(-1.0)
    is_above = lower(medians) > _ROUNDING * np.abs(head(medians))
    require(is_above, "bottom", bottom, "That is above its head. Give the elevation of the bed, or use a drain.")
    return _Law(conductance.times(weights), head, lower, none)


def _quotient(rate: Varying, depth: Varying) -> Varying:
    if depth.is_constant:
        return rate.times(1 / depth.columns[:, 0])
    changes = {signal: _quotient(part, depth) for signal, part in rate.changes.items()}
    return Varying(rate.label, np.zeros((len(rate.columns), 1)), ((),), (partial(_divided, rate, depth),), changes)


def _divided(rate: Varying, depth: Varying, inputs: InputValues) -> Floats:
    if not (is_deep := ((depths := depth(inputs)) > 0).all(axis=0)).all():
        cause = f"{depth.label} is not positive for these random inputs. Use a lognormal or uniform input."
        raise SampleError(cause, int(np.argmin(is_deep)))
    return rate(inputs) / depths


def _size(head: Space) -> int:
    return len(head.table) * head.table.shape[3]
