"""The discharge through a boundary, into a river or a leaky region, or across an interior line."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.checks import coordinates, flag, spelled_as
from rtqmc.base.errors import InputError
from rtqmc.discrete.balance import FACET_FLUX, LINE_SINKS, SOURCES, Flows
from rtqmc.discrete.discretization import Discretization
from rtqmc.fem.integration import Sides
from rtqmc.fields.inputs import InputValues
from rtqmc.mesh import Mesh
from rtqmc.mesh.names import unaliased
from rtqmc.model.adjoint import Differentiable, Partials
from rtqmc.outputs.adjoints import SolvedFlowsTransposed, fixed_load, force_load
from rtqmc.outputs.facets import Boundary, check_boundary, facets_of, signs_along, signs_leaving
from rtqmc.outputs.output import IF_GIVEN, AdjointLoad, LinearOutput, Measure, Output, names, quoted
from rtqmc.outputs.residual import ResidualFlows, cell_weights
from rtqmc.problem import Problem
from rtqmc.problem.conditions import SINKS, Condition
from rtqmc.schemes import Scheme
from rtqmc.solvers.batch import Batch

_STORAGE = "storage"
_TABLES = ("leakage", *SINKS, _STORAGE)


@dataclass(frozen=True)
class Outflow(LinearOutput):
    """∫ q̂·n over a named boundary or a list of them, with n outward.

    On a line with a Dirichlet or Robin condition, or in a region with leakage, drains or evaporation, it is the
    water that leaves. The flow across a line needs its positive side stated: by a `direction` vector that crosses it,
    or as the flow `leaving` a named region, which also serves for closed curves. `recover` makes the outflows of a
    scheme that is not conservative balance, by taking them from the residual.

    Args:
        boundary: The name of a boundary, line or leaky region, or a list of them. "leakage", "drains" and "evaporation"
            are all of those, and a name such as "drains.field" is one entry of them. In time, "storage" is all that
            goes into storage.
        direction: A vector that crosses a line, for the flow across it.
        leaving: A region's name, for the flow out of it across a line.
        recover: Whether to take it from the residual.
        due_to: The names of wells. The output is then the change that they cause.

    It also takes the keywords of every `Output`.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> round(Outflow("outlet")(solution), 9), round(Outflow("inlet")(solution), 9)
    (2.0, -2.0)
    """

    boundary: Boundary
    direction: Sequence[float] | None = None
    leaving: str | None = None
    recover: bool = field(default=False, kw_only=True, metadata=IF_GIVEN)
    kind = "outflow"
    may_have_bounds = True

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(boundary=check_boundary(self.boundary), recover=flag("recover", self.recover))
        if self.direction is not None:
            object.__setattr__(self, "direction", coordinates("direction", self.direction, 1, "[1, 0]"))
            if self.leaving is not None:
                raise InputError("both direction and leaving are given. Keep one.")

    def check(self, mesh: Mesh) -> None:
        """Refuse a boundary that the mesh lacks, or a direction or region that names no one side of it."""
        self.weights(mesh)

    def check_problem(self, problem: Problem) -> None:
        """Refuse an interior line through which no water can leave, unless its positive side is stated."""
        super().check_problem(problem)
        for name in self._others(problem.mesh):
            if not _is_storage(problem.mesh, name):
                _conditions_named(problem, name)
            elif problem.time is None:
                raise InputError("steady flow stores nothing, so nothing flows into storage. Add [time].")
        facets, across, _ = self.weights(problem.mesh)
        if not np.isin(facets[across == 0], problem.facets_of("dirichlet", "robin")).all():
            raise InputError(
                f"{self.boundary!r} runs through the inside of the domain, where no side is the outer one. "
                'Add a direction, such as direction = [1, 0], or a region, as in leaving = "name".'
            )

    def bind(self, discretization: Discretization) -> Measure:
        """Find the facets and their signs."""
        measure = _OutflowMeasure(discretization, self)
        return Differentiable(measure, measure.transposed)

    def with_recovery(self) -> Output:
        """With `recover`."""
        return self if self.recover or self.is_users_own else replace(self, recover=True)

    def convergence_order(self, scheme: Scheme) -> int:
        """A flux that balances gives a discharge as accurately as the energy."""
        return scheme.flux_order * (2 if scheme.is_conservative or self.recover else 1)

    def size_of_terms(self, batch: Batch) -> float:
        """All that crosses the domain's boundary, or leaves it inside."""
        flows, outer = batch.solved_flows, batch.discretization.mesh.fem.boundary_facets()
        leaving = flows | {FACET_FLUX: flows[FACET_FLUX][outer]}
        return sum(float(np.abs(values).sum(axis=0).mean()) for values in leaving.values())

    def adjoint_loads(self, discretization: Discretization) -> list[AdjointLoad]:
        """A head of 1 where the water leaves. Across a line a jump of 1: in a wall itself, or by a force beside it."""
        problem, mesh, exchanges = discretization.problem, discretization.mesh, discretization.exchanges
        facets, across, _ = self.weights(mesh)
        if (across[mesh.fem.f2t[1, facets] >= 0] != 0).any():
            in_wall = np.isin(facets, problem.facets_of("barriers"))
            jumps = np.bincount(facets[in_wall], across[in_wall], mesh.fem.nfacets + 1)[exchanges.facets, None]
            force = _force_of_jump(mesh, facets[~in_wall], across[~in_wall])
            return [force_load(discretization, force, False, exchange_heads=jumps.astype(float))]
        fixed, heads = np.intersect1d(facets, problem.facets_of("dirichlet")), discretization.loads.zero().dirichlet
        heads[discretization.trace.points_on(fixed, discretization.facet_quadrature).functions.indices] = 1.0
        is_named = self.counted_exchanges(discretization) | np.isin(exchanges.facets, facets)
        return [fixed_load(discretization, dirichlet=heads, exchange_heads=1.0 * is_named[:, None])]

    def why_no_bounds(self, mixed: Discretization, inputs: InputValues) -> str | None:
        """Between just two fixed heads the discharge is the energy over their difference, and has its bounds."""
        problem, loads = mixed.problem, mixed.load_table.at(inputs)
        if self.due_to_wells or loads.source.any() or loads.pumping.any() or loads.neumann.any() or problem.leaks:
            return "sources, wells, leakage or given fluxes drive the flow too"
        if not all(
            problem.is_constant_on_facets(c, c.conductance, inputs) for c in problem.of_kind("robin", "barriers")
        ):
            return "a conductance varies along a facet"
        heads = np.concatenate([problem.on_facets(c, c.data, inputs) for c in problem.of_kind("dirichlet", "robin")])
        is_named = np.isin(problem.facets_of("dirichlet", "robin"), facets_of(problem.mesh, self.boundary))
        is_two = all(len(part) and not np.ptp(part, axis=(0, 1)).any() for part in (heads[is_named], heads[~is_named]))
        if self._is_across or not is_two:
            return "it is not all that flows to one of just two fixed heads"
        return None

    def in_words(self) -> str:
        """For the report."""
        if self.boundary == _STORAGE and not self._is_across:
            return "the flow into storage"
        return f"the flow {'across' if self._is_across else 'out of the ground through'} {quoted(self.boundary)}"

    def sign_in_words(self) -> str:
        """For the report."""
        if self.boundary == _STORAGE and not self._is_across:
            return "A negative value is a release."
        return "" if self._is_across else "A negative value is an inflow."

    def boundaries_to_draw(self) -> tuple[str, ...]:
        """Its own."""
        return names("boundary", self.boundary, "boundaries")

    @property
    def _is_across(self) -> bool:
        return self.direction is not None or self.leaving is not None

    def weights(self, mesh: Mesh) -> tuple[Ints, Floats, Floats]:
        """The facets, and how much each counts the flux across it and the water that leaves the domain in it."""
        regions = self._others(mesh)
        if regions and self._is_across:
            raise InputError(
                f"{next(iter(regions))!r} is a region, and direction and leaving are for lines. Drop them."
            )
        lines = [name for name in names("boundary", self.boundary, "boundaries") if name not in regions]
        facets = facets_of(mesh, lines) if lines else np.zeros(0, dtype=int)
        if self.direction is not None:
            return facets, signs_along(mesh, self.boundary, tuple(self.direction)), np.zeros(len(facets))
        if self.leaving is not None:  # the flux across a river is the mean of its two sides'
            return facets, signs_leaving(mesh, self.boundary, self.leaving), np.full(len(facets), 0.5)
        return facets, np.where(mesh.fem.f2t[1, facets] < 0, 1.0, 0.0), np.ones(len(facets))

    def counted_exchanges(self, discretization: Discretization) -> Bools:
        """Those that it counts, besides any on its facets."""
        problem, exchanges = discretization.problem, discretization.exchanges
        is_counted = np.zeros(exchanges.count, dtype=bool)
        for name in self._others(problem.mesh):
            if _is_storage(problem.mesh, name):
                is_counted[exchanges.of_storage] = True
                continue
            conditions, cells = _conditions_named(problem, name)
            for rows in (exchanges.rows[condition] for condition in conditions):
                is_counted[rows] |= np.isin(exchanges.cells[rows], cells)
        return is_counted & ~np.isin(exchanges.facets, self.weights(problem.mesh)[0])

    def _others(self, mesh: Mesh) -> list[str]:
        """Those of its names that are a region's or a condition's, and no boundary's."""
        listed = (name for name in names("boundary", self.boundary, "boundaries") if not mesh.has_boundary(name))
        regions = unaliased(mesh.regions)
        return [name for name in listed if spelled_as(name, regions) or spelled_as(name.split(".")[0], _TABLES)]


def _is_storage(mesh: Mesh, name: str) -> bool:
    """A region of that name comes first."""
    return bool(spelled_as(name, [_STORAGE])) and not spelled_as(name, unaliased(mesh.regions))


def _conditions_named(problem: Problem, name: str) -> tuple[list[Condition], Ints]:
    """The conditions that a region or a key stands for, and the cells in which they count."""
    mesh, regions = problem.mesh, unaliased(problem.mesh.regions)
    if (region := spelled_as(name, regions)) is None:
        keys = {each: [each.family, each.label] for each in problem.with_heads}
        if not (found := [each for each, own in keys.items() if spelled_as(name, own)]):
            raise InputError(f"the problem has no {name}, so nothing flows out there. Add it, or name a boundary.")
        return found, np.arange(mesh.cell_count)
    if not (found := [leak for leak in problem.leaks if np.isin(leak.members, regions[region]).any()]):
        raise InputError(
            f"{name!r} is a region with no leakage, so it has no outflow. Name a boundary; or for the flow out "
            "of a region, a line along its edge and the region under leaving."
        )
    meant = [leak for leak in found if spelled_as(leak.name or "", [region])] or found
    if len(tables := {leak.family for leak in meant}) > 1:
        raise InputError(
            f"water leaves {name!r} by {' and '.join(sorted(tables))}. Say which you mean, as in "
            f"{meant[-1].label!r}, or give a list of such names."
        )
    return [leak for leak in found if leak.family in tables], regions[region]


class _OutflowMeasure:
    def __init__(self, discretization: Discretization, outflow: Outflow) -> None:
        facets, across, into = outflow.weights(discretization.mesh)
        lines = discretization.balance.place_among_lines(facets)
        self.terms = {FACET_FLUX: (facets, across), LINE_SINKS: (lines[lines >= 0], into[lines >= 0])}
        self.on_exchanges = 1.0 * outflow.counted_exchanges(discretization)
        self.recovered, self.on_cells = None, None
        self.of_solved_flows: SolvedFlowsTransposed | None = None  # most runs need no adjoint
        if outflow.recover and not discretization.scheme.is_conservative:
            self.recovered, self.on_cells = ResidualFlows(discretization), cell_weights(discretization, facets, across)

    def __call__(self, batch: Batch) -> Floats:
        flows = batch.solved_flows if self.recovered is None else self.recovered(batch)
        total = np.sum([weights @ flows[key][rows] for key, (rows, weights) in self.terms.items() if len(rows)], axis=0)
        total = total + self.on_exchanges @ batch.exchange_flows
        return (
            total if self.on_cells is None else total - self.on_cells @ batch.discretization.balance.imbalances(flows)
        )

    def transposed(self, weights: Floats, partials: Partials) -> None:
        discretization = partials.batch.discretization
        on_cells = np.zeros(discretization.mesh.cell_count) if self.on_cells is None else self.on_cells
        flows: Flows = discretization.balance.behind_imbalances(-np.outer(on_cells, weights))
        partials.add("source", flows[SOURCES][:, None])
        partials.add("exchange_flows", np.outer(self.on_exchanges, weights))
        for key, (rows, shares) in self.terms.items():
            flows[key][rows] += np.outer(shares, weights)
        self.of_solved_flows = self.of_solved_flows or SolvedFlowsTransposed(discretization)
        self.of_solved_flows(flows if self.recovered is None else self.recovered.transposed(flows, partials), partials)


def _force_of_jump(mesh: Mesh, facets: Ints, signs: Floats) -> Floats:
    cells, vectors = mesh.fem.f2t[0, facets], np.zeros((mesh.cell_count, mesh.dim))
    if not len(cells):
        return vectors
    sides = Sides(mesh, 1, cells)
    normals = sides.normals[:, np.arange(len(cells)), np.argmax(sides.facets == facets[:, None], axis=1)].T
    np.add.at(vectors, cells, normals * (signs * mesh.facet_measures[facets] / mesh.cell_measures[cells])[:, None])
    return vectors
