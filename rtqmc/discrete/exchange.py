"""Head-dependent boundaries and leaky barriers, as exchange terms.

An exchange term carries the flow `conductance × (ℓ − head)`, where ℓ is a fixed combination of the unknowns. There is
one at each quadrature point, whose weight is part of its conductance:

    robin       ℓ is the trace m there, and the water leaves the domain
    barriers    ℓ is the jump of m, the head is zero, and the water crosses from the facet's first cell to its second
    leakage     ℓ is u there, and the water leaves the domain
    screens     ℓ is the mean of u along an interval, and the water enters a well; see `screens.py`

So they add `Lᵀ diag(conductance) L` to the matrix, where L has each exchange's ℓ as a row.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, SampleError
from rtqmc.discrete.boundary import data_at
from rtqmc.discrete.screens import Screens
from rtqmc.fem.spaces import Space, TraceSpace
from rtqmc.fields.inputs import InputValues, Varying, varying, zeros
from rtqmc.linalg.sparse import Sparse, sparse_map
from rtqmc.mesh.frame import point_text
from rtqmc.problem import Problem
from rtqmc.problem.conditions import Condition


@dataclass(frozen=True)
class _Group:
    """The exchanges of one condition. Each lies in one of `cells`, and on one of `facets` unless that is -1."""

    cells: Ints
    facets: Ints
    on_trace: Sparse
    on_head: Sparse
    conductance: Varying
    head: Varying


class Exchanges:
    """All of a problem's exchanges. L is `on_trace` (exchanges, trace dofs) beside `on_head` (exchanges, cells × n).

    The last rows are those `of_screens`. Their `conductance` and `head` are 0 here, since each sample decides them.
    """

    def __init__(self, problem: Problem, trace: TraceSpace, head: Space, quadrature: int, screens: Screens) -> None:
        groups = [_on_facets(problem, c, trace, head, quadrature) for c in problem.of_kind("robin", "barriers")]
        groups += [_in_cells(problem, condition, trace, head) for condition in problem.leaks]
        self._groups = groups = [g for g in groups if not g.conductance.is_constant or g.conductance.columns.any()]
        unset, inside, means = zeros((screens.count,)), np.full(screens.count, -1), screens.means
        groups = [*groups, _Group(screens.cells, inside, means.on_trace, means.on_head, unset, unset)]
        self.cells, self.facets = np.hstack([(group.cells, group.facets) for group in groups])
        self.count = len(self.cells)
        self.of_screens = slice(self.count - screens.count, self.count)
        self.on_trace = sparse.vstack([group.on_trace for group in groups], format="csr")
        self.on_head = sparse.vstack([group.on_head for group in groups], format="csr")
        self.is_barrier = np.isin(self.facets, problem.facets_of("barriers"))
        self.is_leakage = (self.facets < 0) & (np.arange(self.count) < self.of_screens.start)
        self._anchors_alone = not problem.of_kind("dirichlet")
        self.conductance = self.head = zeros((self.count,))
        start = 0
        for group in groups:
            rows = slice(start, start := start + len(group.cells))
            self.conductance += group.conductance.placed(rows, (self.count,))
            self.head += group.head.placed(rows, (self.count,))

    def conductances(self, inputs: InputValues) -> Floats:
        """Shape (exchanges, B), or (exchanges, 1) if they are not random."""
        values = self.conductance(inputs)
        if not self.conductance.is_constant and (is_negative := (values < 0).any(axis=0)).any():
            raise SampleError(
                f"{self.conductance.label} is negative for these random inputs. Use a lognormal or uniform input.",
                int(np.argmax(is_negative)),
            )
        if self._anchors_alone and not (is_held := (values[~self.is_barrier] > 0).any(axis=0)).all():
            raise SampleError(
                f"{self.conductance.label} is zero for these random inputs, and nothing else fixes the head. "
                "Keep it above 0.",
                int(np.argmin(is_held)),
            )
        return values

    def net_source(self, source: Floats, flows: Floats) -> Floats:
        """The moments (cells, n, ·) of a source, less those of what the exchanges' `flows` (exchanges, B) leak away."""
        return source - (self.on_head.T @ flows).reshape(*source.shape[:2], -1) if self.on_head.nnz else source

    def weakest(self, medians: InputValues) -> float:
        """The least total conductance of any condition that has some."""
        totals = (float(group.conductance(medians).sum()) for group in self._groups)
        return min((total for total in totals if total > 0), default=np.inf)


def _on_facets(problem: Problem, condition: Condition, trace: TraceSpace, head: Space, quadrature: int) -> _Group:
    points = trace.points_on(condition.facets, quadrature)
    conductance = data_at(problem, [condition], points, "conductance")
    _require_not_negative(condition, conductance(problem.random.medians), points.x)
    on_trace = points.functions - trace.across(points) if condition.kind == "barriers" else points.functions
    return _Group(
        points.cells,
        points.facets,
        on_trace,
        sparse.csr_array((len(points.cells), _size(head))),
        conductance.times(points.weights),
        data_at(problem, [condition], points),
    )


def _in_cells(problem: Problem, condition: Condition, trace: TraceSpace, head: Space) -> _Group:
    cells, medians = condition.members, problem.random.medians
    weights, table = head.cells.weights[cells], head.table[cells, 0]
    x, owners = head.cells.points()[:, cells].reshape(problem.mesh.dim, -1), np.repeat(cells, weights.shape[1])
    conductance = varying(condition.key("conductance"), condition.conductance, problem.mesh, x, owners, medians)
    _require_not_negative(condition, conductance(medians), x)
    functions = table.shape[2]
    columns = (cells[:, None] * functions + np.arange(functions))[:, None]
    on_head = sparse_map(
        np.arange(weights.size).reshape(*weights.shape, 1), columns, table, (weights.size, _size(head))
    )
    return _Group(
        owners,
        np.full(len(owners), -1),
        sparse.csr_array((len(owners), trace.count)),
        on_head,
        conductance.times(weights.ravel()),
        varying(condition.key("head"), condition.data, problem.mesh, x, owners, medians),
    )


def _require_not_negative(condition: Condition, conductance: Floats, x: Floats) -> None:
    if (conductance < 0).any():
        worst = int(np.argmin(conductance))
        raise InputError(
            f"{condition.key('conductance')} is {conductance[worst, 0]:g} at the point {point_text(x[:, worst])}. "
            "Give a conductance of 0 or more."
        )


def _size(head: Space) -> int:
    return len(head.table) * head.table.shape[3]
