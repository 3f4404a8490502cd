"""Conditions on facets and cells: fixed heads, fixed fluxes, barriers and head-dependent boundaries.

Each key of `[problem]` in `CONDITION_TYPES` checks what the user typed, and turns that into `Condition`s. All other
code sees only those, and tells them apart by their `kind`.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.base.checks import checked_table
from rtqmc.base.errors import InputError, located
from rtqmc.fields.data import Data, by_region, check_data, tied_to
from rtqmc.mesh import Mesh

_EXCHANGE_KEYS = ("conductance", "head")
_ROBIN_EXAMPLE = "{ river = { conductance = 2.0, head = 50.0 } }"


@dataclass(frozen=True, eq=False)
class Condition:
    """One entry of the `table` of that key in a study. `name` is that of its boundary or region, or None for all.

    Its `kind` says what it does on its `members`:

        dirichlet   the head on these facets is `data`
        neumann     the outward flux density on these facets is `data`
        robin       water leaves through these facets at `conductance × (u − data)`
        leakage     the same from these cells
        barriers    water crosses these facets at `conductance` times the jump of u
    """

    table: str
    kind: str
    name: str | None
    members: Ints
    data: Data = 0.0
    conductance: Data = 0.0

    @property
    def label(self) -> str:
        """Its key in a study file."""
        return self.table if self.name is None else f"{self.table}.{self.name}"

    @property
    def facets(self) -> Ints:
        """Its `members`, for all kinds but leakage."""
        return self.members

    @property
    def is_dirichlet(self) -> bool:
        """Whether it fixes the head."""
        return self.kind == "dirichlet"

    def key(self, part: str) -> str:
        """The key of its "head" or its "conductance"."""
        return f"{self.label}.{part}" if self.table in ("robin", "leakage") else self.label


class ConditionType(NamedTuple):
    """A key of `[problem]`. Both functions take the key, its value and the mesh.

    `check` gives the value as checked data, which it must accept again for another mesh. `conditions` takes those.
    """

    check: Callable[[str, Any, Mesh], Any]
    conditions: Callable[[str, Any, Mesh], Iterator[Condition]]
    is_head_dependent: bool = False


def _check_heads(key: str, value: Any, mesh: Mesh) -> Any:
    return tied_to(mesh, key, check_data(key, value, by_name=True))


def _check_by_boundary(key: str, table: Any, mesh: Mesh) -> dict[str, Data]:
    if not isinstance(table, Mapping):
        values = "flux densities" if key == "neumann" else "conductances"
        raise InputError(f"{key} is {table!r}. Give a table from boundary names to {values}.")
    return tied_to(mesh, key, {name: check_data(f"{key}.{name}", data) for name, data in table.items()})


def _check_exchanges(key: str, table: Any, mesh: Mesh) -> dict[str, Any]:
    """A table by name of `{conductance, head}`, or one such entry by itself."""
    if not isinstance(table, Mapping):
        example = "{ conductance = 1e-4, head = 55.0 }" if key == "leakage" else _ROBIN_EXAMPLE
        raise InputError(f"{key} is {table!r}. Give a table, such as {example}.")
    if _is_bare(table):
        return _check_exchange(key, table, mesh)
    return {name: _check_exchange(f"{key}.{name}", entry, mesh) for name, entry in table.items()}


def _check_exchange(what: str, entry: Any, mesh: Mesh) -> dict[str, Data]:
    with located(what):
        keys = checked_table(entry, _EXCHANGE_KEYS, _EXCHANGE_KEYS)
    return tied_to(mesh, what, {key: check_data(f"{what}.{key}", keys[key]) for key in _EXCHANGE_KEYS})


def _is_bare(table: Mapping[str, Any]) -> bool:
    return any(key in table for key in _EXCHANGE_KEYS) and not all(
        isinstance(entry, Mapping) and "conductance" in entry for entry in table.values()
    )


def _by_boundary(key: str, table: Mapping[str, Any], mesh: Mesh) -> Iterator[tuple[str, Ints, Any]]:
    """Each entry's name, facets and value."""
    for name, entry in table.items():
        with located(key):
            facets = mesh.boundary(name)
        yield name, facets, entry


def _dirichlet(key: str, heads: Any, mesh: Mesh) -> Iterator[Condition]:
    everywhere = [(None, mesh.fem.boundary_facets(), heads)]
    for name, facets, head in _by_boundary(key, heads, mesh) if isinstance(heads, Mapping) else everywhere:
        yield Condition(key, "dirichlet", name, facets, head)


def _neumann(key: str, table: Any, mesh: Mesh) -> Iterator[Condition]:
    for name, facets, density in _by_boundary(key, table, mesh):
        if (mesh.fem.f2t[1, facets] >= 0).any():
            raise InputError(
                f"{key}.{name}: {name!r} runs through the inside of the domain, where no side is the outer one. "
                "For a wall use barriers, for a river robin or dirichlet, and for a given rate wells."
            )
        yield Condition(key, "neumann", name, facets, density)


def _robin(key: str, table: Any, mesh: Mesh) -> Iterator[Condition]:
    if _is_bare(table):
        raise InputError(f"{key} needs the name of a boundary or a line, as in {_ROBIN_EXAMPLE}.")
    for name, facets, entry in _by_boundary(key, table, mesh):
        yield Condition(key, "robin", name, facets, entry["head"], entry["conductance"])


def _leakage(key: str, table: Any, mesh: Mesh) -> Iterator[Condition]:
    cells = np.arange(mesh.cell_count)
    if _is_bare(table):
        yield Condition(key, "leakage", None, cells, table["head"], table["conductance"])
        return
    for name, inside in by_region(key, table, mesh, cells, must_cover=False):
        yield Condition(key, "leakage", name, cells[inside], table[name]["head"], table[name]["conductance"])


def _barriers(key: str, table: Any, mesh: Mesh) -> Iterator[Condition]:
    for name, facets, conductance in _by_boundary(key, table, mesh):
        is_inner = mesh.fem.f2t[1, facets] >= 0
        if not is_inner.all() and conductance != 0:
            raise InputError(
                f"{key}.{name}: {name!r} lies on the edge of the mesh, so nothing is behind it to leak to. "
                "Use an interior line. If it is a crack, set merge = true to close it first."
            )
        yield Condition(key, "barriers", name, facets[is_inner], conductance=conductance)


CONDITION_TYPES = {
    "dirichlet": ConditionType(_check_heads, _dirichlet),
    "neumann": ConditionType(_check_by_boundary, _neumann),
    "robin": ConditionType(_check_exchanges, _robin, is_head_dependent=True),
    "leakage": ConditionType(_check_exchanges, _leakage, is_head_dependent=True),
    "barriers": ConditionType(_check_by_boundary, _barriers),
}


def conditions_of(tables: Mapping[str, Any], mesh: Mesh) -> tuple[tuple[Condition, ...], tuple[Condition, ...]]:
    """Those of the checked `tables` on facets, and those on cells. A facet takes one condition, and so does a cell."""
    found = [each for key, table in tables.items() for each in CONDITION_TYPES[key].conditions(key, table, mesh)]
    on_facets, on_cells = (
        tuple(each for each in found if (each.kind == "leakage") == leaks) for leaks in (False, True)
    )
    _require_separate(on_facets, mesh.fem.nfacets, "facet")
    _require_separate(on_cells, mesh.cell_count, "cell")
    return on_facets, on_cells


def _require_separate(conditions: tuple[Condition, ...], count: int, what: str) -> None:
    owners = np.full(count, -1)
    for index, condition in enumerate(conditions):
        if (taken := owners[condition.members].max(initial=-1)) >= 0:
            other = conditions[taken].label
            remedy = (
                "A bare dirichlet value, like the default 0, covers the whole boundary: "
                "give it by boundary name instead."
                if other == "dirichlet"
                else "Keep one of them, or use boundaries that do not overlap."
            )
            raise InputError(f"{other} and {condition.label} put two conditions on one {what}. {remedy}")
        owners[condition.members] = index
