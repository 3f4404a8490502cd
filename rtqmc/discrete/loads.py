"""All that drives a flow: the source, the wells and the boundary data, on a scheme's spaces."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.checks import one_of
from rtqmc.discrete.boundary import DirichletData, NeumannData
from rtqmc.discrete.exchange import Exchanges
from rtqmc.discrete.screens import Screens
from rtqmc.discrete.storage import Storage
from rtqmc.fem.integration import cell_vectors
from rtqmc.fem.spaces import Space
from rtqmc.fields.inputs import InputValues, Varying, varying, varying_by_region, zeros
from rtqmc.fields.schedule import Signal
from rtqmc.linalg.dense import cellwise
from rtqmc.linalg.sparse import Sparse, sparse_map
from rtqmc.mesh import reference_coordinates
from rtqmc.problem import Problem
from rtqmc.problem.wells import Well

_MOST_KEPT_PARTS = 8  # a strategy prepares constant loads only once, which costs memory for each
PARTS = ("source", "pumping", "neumann", "neumann_totals", "dirichlet", "exchange_heads", "datum")


@dataclass(frozen=True, eq=False)
class Loads:
    """A right-hand side. The last axis of each array has one column for each sample, or one for all.

    Heads are solved for relative to each cell's `datum`, so that a large mean head costs no digits.
    """

    source: Floats  # (cells, n, ·): (f, v) for the functions of the head's space, with the wells that have no screen
    pumping: Floats  # (wells, ·)
    dirichlet: Floats  # (trace dofs, ·): the fixed values of the trace less the datum, and 0 elsewhere
    neumann: Floats  # (trace dofs, ·): ⟨h, μ⟩
    neumann_totals: Floats  # (Neumann facets, ·): ∫ h
    exchange_heads: Floats  # (exchanges, ·), less the datum
    datum: Floats  # (cells, 1, ·)
    force: Floats | None = None  # (cells, dim, Q, ·): F in `a q + ∇u = −F`
    guess: Floats | None = None  # (dofs, B): the unknowns of a trace system, if they are nearly known
    _derived: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def each(self, change: Callable[[Floats], Floats]) -> "Loads":
        """The loads with each of their arrays changed."""
        arrays = {part.name: getattr(self, part.name) for part in fields(self) if part.init}
        changed: dict[str, Any] = {name: change(array) for name, array in arrays.items() if array is not None}
        return replace(self, **changed)

    def of_samples(self, chosen: Bools) -> "Loads":
        """Those of some of the samples."""
        return self.each(lambda part: part if part.shape[-1] == 1 else part[..., chosen]) if self.is_random else self

    def zero(self) -> "Loads":
        """No loads, on the same spaces."""
        return replace(self, force=None, guess=None).each(lambda array: np.zeros_like(array[..., :1]))

    def __add__(self, other: "Loads") -> "Loads":
        """The sum of two that have no force."""
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in PARTS})

    def derived(self, name: str, make: Callable[["Loads"], Any]) -> Any:
        """`make(self)`, computed once. Loads that are the same for all samples serve batch after batch."""
        if name not in self._derived:
            self._derived[name] = make(self)
        return self._derived[name]

    @property
    def is_random(self) -> bool:
        """Whether they differ from sample to sample."""
        parts = self.source, self.pumping, self.dirichlet, self.neumann, self.exchange_heads, self.datum
        return any(part.shape[-1] > 1 for part in parts)

    @property
    def has_boundary_data(self) -> bool:
        """Whether any given head or flux is not zero."""
        return bool(self.dirichlet.any() or self.datum.any() or self.neumann.any() or self.exchange_heads.any())


class LoadTable:
    """A problem's `Loads` as a function of its random inputs. `wells` (cells × n, wells) spreads a unit of pumping."""

    def __init__(
        self,
        problem: Problem,
        form: Any,
        head: Space,
        dirichlet: DirichletData,
        neumann: NeumannData,
        exchanges: Exchanges,
        storage: Storage,
        screens: Screens,
    ) -> None:
        mesh, medians = problem.mesh, problem.random.medians
        self.problem, self._shape = problem, (mesh.cell_count, head.table.shape[3])
        density = varying_by_region(
            "source", problem.source, mesh, head.cells.points(), np.arange(mesh.cell_count), medians
        )
        self._density, self.source_density = density if not density.is_constant else None, density(medians)[..., 0]
        self.wells = _well_moments(problem, head)
        pumping = _pumping(problem)
        source = _moments(form, head, density)
        if problem.wells:
            source += pumping.mapped(self._pumped)

        datums = _datums(problem, dirichlet, exchanges, storage)
        below = datums.times(np.full(len(datums.columns), -1.0))
        heads = dirichlet.heads + below.mapped(partial(_rows, problem.parts[dirichlet.points.cells]))
        # A screen's head is found relative to one datum, though it may join parts that have different ones.
        in_screens = datums.mapped(partial(_rows, problem.parts[screens.lowest_cells[screens.wells]]))
        self.initial = storage.initial + below.mapped(partial(_rows, problem.parts[storage.cells]))  # less the datum
        self._of_storage, has_head = exchanges.of_storage, ~exchanges.is_barrier
        has_head[exchanges.of_storage] = False
        self._parts = {
            "source": source,
            "pumping": pumping,
            "dirichlet": dirichlet.projected(heads),
            "neumann": neumann.moments,
            "neumann_totals": neumann.totals,
            "exchange_heads": exchanges.head
            + in_screens.placed(exchanges.of_screens, (exchanges.count,))
            + below.mapped(partial(_rows, problem.parts[exchanges.cells])).times(has_head),
            "datum": datums.mapped(partial(_rows, problem.parts[:, None])),
        }
        self.is_constant = all(part.is_constant for part in self._parts.values())
        self.at_medians = Loads(**{name: part(medians) for name, part in self._parts.items()})
        self.nothing = self.at_medians.zero()
        self._of_wells: dict[Collection[str], Loads] = {}

    def at(self, inputs: InputValues, time: float = 0.0) -> Loads:
        """The loads of a batch."""
        if self.is_constant:
            return self.at_medians
        return Loads(**{name: part(inputs, time) for name, part in self._parts.items()})

    def change(self, signal: Signal, inputs: InputValues) -> Loads:
        """What a unit of the signal adds to them."""
        parts: dict[str, Any] = {
            name: part.changes[signal](inputs) for name, part in self._parts.items() if signal in part.changes
        }
        return replace(self.nothing, **parts)

    def with_stored(self, loads: Loads, heads: Floats) -> Loads:
        """The same loads with these heads, less the datum, for the storage's exchanges."""
        given = loads.exchange_heads
        joined = np.array(np.broadcast_to(given, (len(given), max(given.shape[1], heads.shape[1]))), order="C")
        joined[self._of_storage] = heads
        return replace(loads, exchange_heads=joined)

    def has_even_source(self, inputs: InputValues) -> bool:
        """Whether the source is constant on each cell, for these random inputs."""
        density = self.source_density if self._density is None else self._density(inputs)
        return bool(np.ptp(density, axis=1).max() <= 1e-9 * np.abs(density).max())

    def of_wells(self, names: tuple[str, ...], loads: Loads) -> Loads:
        """The part of `loads` that comes from these wells."""
        if loads is self.at_medians and names in self._of_wells:
            return self._of_wells[names]
        chosen = [one_of("well", name, self.problem.wells) for name in names]
        pumping = loads.pumping * np.isin(list(self.problem.wells), chosen)[:, None]
        alone = replace(self.nothing, source=self._pumped(pumping), pumping=pumping)
        is_kept = loads is self.at_medians and len(self._of_wells) < _MOST_KEPT_PARTS
        return self._of_wells.setdefault(names, alone) if is_kept else alone

    def without(self, names: tuple[str, ...], loads: Loads) -> Loads:
        """The rest of `loads`."""
        return self.with_pumping(loads, loads.pumping - self.of_wells(names, loads).pumping)

    def with_pumping(self, loads: Loads, pumping: Floats) -> Loads:
        """The same loads with other rates."""
        return replace(loads, source=loads.source + self._pumped(pumping - loads.pumping), pumping=pumping)

    def _pumped(self, pumping: Floats) -> Floats:
        return -(self.wells @ pumping).reshape(*self._shape, -1)


def _moments(form: Any, head: Space, density: Varying) -> Varying:
    """The scheme's load form. It is linear in f, so for a random f its values for f = 1 at each point are tabulated."""
    basis = head.cells.basis(head.element)
    if density.is_constant:
        return Varying(density.label, cell_vectors(form, basis, f=density.columns[..., 0])[:, :, None])
    units = np.eye(basis.dx.shape[1])[:, None]
    return density.mapped(partial(cellwise, np.stack([cell_vectors(form, basis, f=unit) for unit in units], axis=2)))


def _pumping(problem: Problem) -> Varying:
    mesh, count = problem.mesh, len(problem.wells)
    total = zeros((count,))
    for index, (name, well) in enumerate(problem.wells.items()):
        cell = well.cells[:1]
        rate = varying(f"wells.{name}.pumping", well.pumping, mesh, mesh.centres[:, cell], cell, problem.random.medians)
        total += rate.placed([index], (count,))
    return total


def _well_moments(problem: Problem, head: Space) -> Sparse:
    functions = head.table.shape[3]
    shape = problem.mesh.cell_count * functions, len(problem.wells)
    matrix = sparse_map(np.zeros(0, dtype=int), np.zeros(0, dtype=int), 0.0, shape)
    for index, well in enumerate(problem.wells.values()):
        if well.screen is None:
            rows = well.cells[:, None] * functions + np.arange(functions)
            matrix += sparse_map(rows, np.array(index), unit_well(well, head), shape)
    return matrix


def unit_well(well: Well, head: Space) -> Floats:
    """(f, v) on the well's cells, for an f of total 1."""
    if well.at is None:
        weights = head.cells.weights[well.cells]
        return np.einsum("cq,cqn->cn", weights, head.table[well.cells, 0]) / weights.sum()
    x = np.repeat(np.array(well.at)[:, None, None], len(well.cells), axis=1)
    return head.table_at(reference_coordinates(head.cells.mesh, well.cells, x), well.cells)[:, 0, 0] / len(well.cells)


def _datums(problem: Problem, dirichlet: DirichletData, exchanges: Exchanges, storage: Storage) -> Varying:
    """For each part of the domain, the given head at the point where it is lowest at the inputs' medians.

    A part whose given heads are all one random number then has exactly no flow in every sample. It does not
    change in time, and a closed basin takes it from its initial heads.
    """
    count, medians = len(dirichlet.points.cells), problem.random.medians
    shape = (count + exchanges.count,)
    heads = dirichlet.heads.placed(slice(count), shape) + exchanges.head.placed(slice(count, None), shape)
    stored = count + np.arange(exchanges.count)[exchanges.of_storage]
    heads = heads.at_start + storage.initial.placed(stored, shape)
    parts = problem.parts[np.concatenate([dirichlet.points.cells, exchanges.cells])]
    is_idle = np.concatenate(
        [np.zeros(count, dtype=bool), exchanges.is_barrier | (exchanges.conductance(medians)[:, 0] == 0)]
    )
    is_idle[stored] = problem.has_steady_state
    order = np.lexsort([heads(medians)[:, 0], is_idle, parts])
    return heads.mapped(partial(_rows, order[np.searchsorted(parts[order], np.arange(problem.parts.max() + 1))]))


def _rows(rows: Ints, values: Floats) -> Floats:
    return values[rows]
