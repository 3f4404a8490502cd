"""Conditions on facets and cells: fixed heads, fixed fluxes, barriers and head-dependent boundaries.

Each key of `[problem]` in `CONDITION_TYPES` checks what the user typed, and turns that into `Condition`s. All other
code sees only those, and tells them apart by their `kind`.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.base.checks import checked_table, spelled_as, unknown
from rtqmc.base.errors import InputError, located
from rtqmc.fields.data import Data, by_region, check_data, tied_to
from rtqmc.mesh import Mesh
from rtqmc.mesh.names import unaliased


class _Keys(NamedTuple):
    """What a table of head-dependent boundaries calls the parts of a `Condition`, and an `example` of it."""

    example: str
    conductance: str = "conductance"
    head: str = "head"
    bottom: str | None = None  # the only one that may be left out
    depth: str | None = None

    @property
    def synonyms(self) -> dict[str, str]:
        """The key that a user may mean by another word."""
        return {word: key for part, words in _OTHER_WORDS.items() if (key := getattr(self, part)) for word in words}


_KEYS = {
    "robin": _Keys("{ river = { conductance = 2.0, head = 50.0 } }", bottom="bottom"),
    "leakage": _Keys("{ conductance = 1e-4, head = 55.0 }", bottom="bottom"),
    "drains": _Keys("{ ditch = { conductance = 1.0, level = 28.0 } }", head="level"),
    "evaporation": _Keys("{ rate = 2e-3, surface = 35.0, depth = 2.0 }", "rate", "surface", depth="depth"),
}
SINKS = ("drains", "evaporation")
_OTHER_WORDS = {  # for those parts, mostly MODFLOW's
    "conductance": ("cond", "evtr"),
    "head": ("head", "level", "stage", "bhead", "elev", "elevation", "surf"),
    "bottom": ("rbot", "bed"),
    "depth": ("exdp", "extinction_depth"),
}


@dataclass(frozen=True, eq=False)
class Condition:
    """One entry of the `table` of that key in a study. `name` is that of its boundary or region, or None for all.

    Its `kind` says what it does on its `members`:

        dirichlet   the head on these facets is `data`
        neumann     the outward flux density on these facets is `data`
        robin       water leaves through these facets at `conductance × (u − data)`
        leakage     the same from these cells
        barriers    water crosses these facets at `conductance` times the jump of u

    In the two laws with u, that counts as no lower than any `bottom`. With a `depth`, the flow instead rises from 0 at
    that depth below `data` to all of `conductance` at `data`, and stays there.
    """

    table: str
    kind: str
    name: str | None
    members: Ints
    data: Data = 0.0
    conductance: Data = 0.0
    bottom: Data | None = None
    depth: Data | None = None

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

    @property
    def is_sink(self) -> bool:
        """Whether it only takes water, as drains and evaporation do. Those may share a place with other conditions."""
        return self.table in SINKS

    @property
    def family(self) -> str:
        """Its table if it is a sink, and else its kind."""
        return self.table if self.is_sink else self.kind

    @property
    def is_linear(self) -> bool:
        """Whether its flow has no bound."""
        return self.bottom is None and self.depth is None

    def key(self, part: str) -> str:
        """The key of its "head", "conductance", "bottom" or "depth"."""
        if self.table not in _KEYS:
            return self.label
        return f"{self.label}.{getattr(_KEYS[self.table], part) or _KEYS[self.table].head}"


class ConditionType(NamedTuple):
    """A key of `[problem]`. Both functions take the key, its value and the mesh.

    `check` gives the value as checked data, which it must accept again for another mesh. `conditions` takes those.
    """

    check: Callable[[str, Any, Mesh], Any]
    conditions: Callable[[str, Any, Mesh], Iterator[Condition]]
    is_head_dependent: bool = False


def _check_heads(key: str, value: Any, mesh: Mesh) -> Any:
    return tied_to(mesh, key, check_data(key, value, by_name=True, in_time=True))


def _check_by_boundary(key: str, table: Any, mesh: Mesh) -> dict[str, Data]:
    if not isinstance(table, Mapping):
        values = "flux densities" if key == "neumann" else "conductances"
        raise InputError(f"{key} is {table!r}. Give a table from boundary names to {values}.")
    checked = {name: check_data(f"{key}.{name}", data, in_time=key == "neumann") for name, data in table.items()}
    return tied_to(mesh, key, checked)


def _check_exchanges(key: str, table: Any, mesh: Mesh) -> dict[str, Any]:
    """A table by name of entries such as `{conductance, head}`, or one such entry by itself."""
    if not isinstance(table, Mapping):
        raise InputError(f"{key} is {table!r}. Give a table, such as {_KEYS[key].example}.")
    if _is_bare(key, table):
        return _check_exchange(key, _KEYS[key], table, mesh)
    return {name: _check_exchange(f"{key}.{name}", _KEYS[key], entry, mesh) for name, entry in table.items()}


def _check_exchange(what: str, keys: _Keys, entry: Any, mesh: Mesh) -> dict[str, Data]:
    known = [key for key in keys[1:] if key]
    with located(what):
        given = checked_table(entry, known, [key for key in known if key != keys.bottom], keys.synonyms)
    scheduled = keys.head, "rate"
    checked = {key: check_data(f"{what}.{key}", given[key], in_time=key in scheduled) for key in known if key in given}
    return tied_to(mesh, what, checked)


def _is_bare(key: str, table: Mapping[str, Any]) -> bool:
    return any(each in table for each in (*_KEYS[key][1:], *_KEYS[key].synonyms)) and not all(
        isinstance(entry, Mapping) and _KEYS[key].conductance in entry for entry in table.values()
    )


def _exchange(key: str, kind: str, name: str | None, members: Ints, entry: Mapping[str, Data]) -> Condition:
    """A drain is a river whose bed is at its stage."""
    keys = _KEYS[key]
    bottom = entry[keys.head] if key == "drains" else entry.get("bottom")
    return Condition(key, kind, name, members, entry[keys.head], entry[keys.conductance], bottom, entry.get("depth"))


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
    if _is_bare(key, table):
        raise InputError(f"{key} needs the name of a boundary or a line, as in {_KEYS[key].example}.")
    for name, facets, entry in _by_boundary(key, table, mesh):
        yield _exchange(key, "robin", name, facets, entry)


def _leakage(key: str, table: Any, mesh: Mesh) -> Iterator[Condition]:
    cells = np.arange(mesh.cell_count)
    if _is_bare(key, table):
        yield _exchange(key, "leakage", None, cells, table)
        return
    for name, inside in by_region(key, table, mesh, cells, must_cover=False):
        yield _exchange(key, "leakage", name, cells[inside], table[name])


def _sinks(key: str, table: Any, mesh: Mesh) -> Iterator[Condition]:
    """On the whole mesh, or on boundaries, lines and regions by name."""
    in_cells = table
    if not _is_bare(key, table):
        regions = unaliased(mesh.regions)
        in_cells = {name: entry for name, entry in table.items() if not mesh.has_boundary(name)}
        for name in table:
            if (name in in_cells) == (spelled_as(name, regions) is None):
                if name not in in_cells:
                    raise InputError(f"{key}.{name}: {name!r} names both a boundary and a region. Rename one of them.")
                with located(key):
                    raise unknown("boundary, line or region", name, [*unaliased(mesh.boundaries), *regions])
        yield from _robin(key, {name: entry for name, entry in table.items() if name not in in_cells}, mesh)
    if in_cells and key == "evaporation" and mesh.has_elevation:
        raise InputError(
            "in 3D and in a section, evaporation acts on a boundary. Name it, as in "
            f"evaporation = {{ top = {_KEYS[key].example} }}."
        )
    yield from _leakage(key, in_cells, mesh)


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
} | dict.fromkeys(SINKS, ConditionType(_check_exchanges, _sinks, is_head_dependent=True))
SYNONYMS = {  # of the keys of `[problem]`, with MODFLOW's packages
    **dict.fromkeys(("recharge", "rch"), "source"),
    **dict.fromkeys(("river", "rivers", "riv", "ghb"), "robin"),
    **{"chd": "dirichlet", "drn": "drains", "evt": "evaporation", "hfb": "barriers", "wel": "wells"},
}


def conditions_of(tables: Mapping[str, Any], mesh: Mesh) -> tuple[tuple[Condition, ...], tuple[Condition, ...]]:
    """Those of the checked `tables` on facets, and those on cells.

    A facet takes one condition, and so does a cell. A drain and evaporation may join any that leaves the head free.
    """
    found = [each for key, table in tables.items() for each in CONDITION_TYPES[key].conditions(key, table, mesh)]
    on_facets, on_cells = (
        tuple(each for each in found if (each.kind == "leakage") == leaks) for leaks in (False, True)
    )
    for conditions, count, what in ((on_facets, mesh.fem.nfacets, "facet"), (on_cells, mesh.cell_count, "cell")):
        _require_separate([each for each in conditions if not each.is_sink], count, what)
        for key in SINKS:
            _require_separate([c for c in conditions if c.table in ("dirichlet", "barriers", key)], count, what)
    return on_facets, on_cells


def _require_separate(conditions: list[Condition], count: int, what: str) -> None:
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
