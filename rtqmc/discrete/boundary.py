"""Dirichlet and Neumann data on a trace space."""

from functools import partial

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.fem.spaces import FacetPoints, TraceSpace
from rtqmc.fields.inputs import Varying, varying_on_facets, zeros
from rtqmc.linalg.sparse import Sparse
from rtqmc.linalg.superlu import SparseLU
from rtqmc.problem import Problem
from rtqmc.problem.conditions import Condition


def data_at(problem: Problem, conditions: list[Condition], points: FacetPoints) -> Varying:
    """The head or the flux density of `conditions` at `points` on their facets."""
    total = zeros(points.weights.shape)
    for condition in conditions:
        on = np.isin(points.facets, condition.facets)
        x, facets = points.x[:, on], points.facets[on]
        values = varying_on_facets(condition.label, condition.data, problem.mesh, x, facets, problem.random.medians)
        total += values.placed(on, on.shape)
    return total


class NeumannData:
    """The `moments` ⟨h, μ⟩ for each trace function, and the `totals` ∫ h over each of the `facets`.

    The functions `elsewhere` vanish on those facets.
    """

    def __init__(self, problem: Problem, trace: TraceSpace, quadrature: int) -> None:
        self.facets = np.sort(problem.facets_of("neumann"))
        points = trace.points_on(self.facets, quadrature)
        densities = data_at(problem, problem.of_kind("neumann"), points)
        self.moments = densities.times(points.weights).mapped(points.functions.T.dot)
        self.elsewhere = np.bincount(points.functions.indices, minlength=trace.count) == 0
        self.totals = densities.mapped(points.integration().dot)


class DirichletData:
    """Which unknowns of the trace are `fixed`, and the `heads` at the `points` of their facets."""

    def __init__(self, problem: Problem, trace: TraceSpace, quadrature: int) -> None:
        self.points = trace.points_on(problem.facets_of("dirichlet"), quadrature)
        self.heads = data_at(problem, problem.of_kind("dirichlet"), self.points)
        self.fixed = np.zeros(trace.count, dtype=bool)
        self.fixed[self.points.functions.indices] = True

    def projected(self, heads: Varying) -> Varying:
        """The L² projection of `heads`, given at the points, as values of all trace unknowns."""
        functions = self.points.functions[:, self.fixed].tocsr()
        nearby = np.zeros(functions.shape[1], dtype=int)  # for each function, a point of its support
        entries = functions.tocoo()
        nearby[entries.col] = entries.row
        projection = partial(_project, functions, self.points.weights, nearby)
        return heads.mapped(projection).placed(self.fixed, self.fixed.shape)


def _project(functions: Sparse, weights: Floats, nearby: Ints, heads: Floats) -> Floats:
    """Only the departure from a nearby value is projected. So constant data stay exactly constant, and rounding drives
    no flow along a very conductive boundary."""
    values = heads[nearby]
    if not len(values):
        return values
    entries = functions.tocoo()
    departures = np.zeros_like(heads)
    np.add.at(departures, entries.row, entries.data[:, None] * (heads[entries.row] - values[entries.col]))
    tests = functions.T * weights
    return values + SparseLU(tests @ functions).solve(tests @ departures)
