"""Conditions on facets and cells: fixed heads, fixed fluxes, and exchanges through a conductance."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.base.checks import checked_table
from rtqmc.base.errors import InputError, located
from rtqmc.fields.data import Data, by_region, check_data, tied_to
from rtqmc.mesh import Mesh

_EXCHANGE_KEYS = ("conductance", "head")


@dataclass(frozen=True, eq=False)
class Condition:
    """One entry of `dirichlet`, `neumann`, `robin`, `barriers` or `leakage`, which is its `kind`.

    `name` is that of its boundary or region, or None for the whole. `data` is the head or the flux density.
    """

    kind: str
    name: str | None
    members: Ints  # facets, or for leakage cells
    data: Data = 0.0
    conductance: Data = 0.0

    @property
    def label(self) -> str:
        """Its key in a study file."""
        return self.kind if self.name is None else f"{self.kind}.{self.name}"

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
        return f"{self.label}.{part}" if self.kind in ("robin", "leakage") else self.label


def check_named(what: str, table: Any, values: str, mesh: Mesh) -> dict[str, Data]:
    """A table of data by boundary."""
    if not isinstance(table, Mapping | None):
        raise InputError(f"{what} is {table!r}. Give a table from boundary names to {values}.")
    return tied_to(mesh, what, {name: check_data(f"{what}.{name}", data) for name, data in (table or {}).items()})


def check_exchanges(what: str, table: Any, mesh: Mesh, may_be_bare: bool) -> dict[str, Any]:
    """A table by name of `{conductance, head}`; or, if it `may_be_bare`, one such entry by itself."""
    if not isinstance(table, Mapping | None):
        raise InputError(f"{what} is {table!r}. Give a table, such as {_example(may_be_bare)}.")
    if table and _is_bare(table):
        if not may_be_bare:
            raise InputError(f"{what} needs the name of a boundary or a line, as in {_example(False)}.")
        return _exchange(what, table, mesh)
    return {name: _exchange(f"{what}.{name}", entry, mesh) for name, entry in (table or {}).items()}


def _is_bare(table: Mapping[str, Any]) -> bool:
    return any(key in table for key in _EXCHANGE_KEYS) and not all(
        isinstance(entry, Mapping) and "conductance" in entry for entry in table.values()
    )


def _example(is_bare: bool) -> str:
    return "{ conductance = 1e-4, head = 55.0 }" if is_bare else "{ river = { conductance = 2.0, head = 50.0 } }"


def _exchange(what: str, entry: Any, mesh: Mesh) -> dict[str, Data]:
    with located(what):
        keys = checked_table(entry, _EXCHANGE_KEYS, _EXCHANGE_KEYS)
    return tied_to(mesh, what, {key: check_data(f"{what}.{key}", keys[key]) for key in _EXCHANGE_KEYS})


def facet_conditions(mesh: Mesh, tables: Mapping[str, Any]) -> tuple[Condition, ...]:
    """The conditions of the checked `tables`, by kind. A facet takes one."""
    conditions = tuple(condition for kind, table in tables.items() for condition in _of_kind(mesh, kind, table))
    owners = np.full(mesh.fem.nfacets, -1)
    for index, condition in enumerate(conditions):
        if (taken := owners[condition.facets].max(initial=-1)) >= 0:
            other = conditions[taken].label
            mend = (
                "A bare dirichlet value, like the default 0, covers the whole boundary: "
                "give it by boundary name instead."
                if other == "dirichlet"
                else "Keep one of them, or use boundaries that do not overlap."
            )
            raise InputError(f"{other} and {condition.label} put two conditions on one facet. {mend}")
        owners[condition.facets] = index
    return conditions


def _of_kind(mesh: Mesh, kind: str, table: Any) -> Iterator[Condition]:
    if not isinstance(table, Mapping):
        yield Condition(kind, None, mesh.fem.boundary_facets(), table)
        return
    for name, entry in table.items():
        with located(kind):
            facets = mesh.boundary(name)
        is_inner = mesh.fem.f2t[1, facets] >= 0
        if kind == "neumann" and is_inner.any():
            raise InputError(
                f"neumann.{name}: {name!r} runs through the inside of the domain, where no side is the outer one. "
                "For a wall use barriers, for a river robin or dirichlet, and for a given rate wells."
            )
        if kind == "barriers" and not is_inner.all() and entry != 0:
            raise InputError(
                f"barriers.{name}: {name!r} lies on the edge of the mesh, so nothing is behind it to leak to. "
                "Use an interior line. If it is a crack, set merge = true to close it first."
            )
        if kind == "robin":
            yield Condition(kind, name, facets, entry["head"], entry["conductance"])
        elif kind == "barriers":
            yield Condition(kind, name, facets[is_inner], conductance=entry)
        else:
            yield Condition(kind, name, facets, entry)


def leakage_conditions(mesh: Mesh, leakage: Mapping[str, Any]) -> tuple[Condition, ...]:
    """The leakage of the whole mesh, or of each region that has any."""
    cells = np.arange(mesh.cell_count)
    if leakage and _is_bare(leakage):
        return (Condition("leakage", None, cells, leakage["head"], leakage["conductance"]),)
    return tuple(
        Condition("leakage", name, cells[inside], leakage[name]["head"], leakage[name]["conductance"])
        for name, inside in by_region("leakage", leakage, mesh, cells, must_cover=False)
    )
