"""How Abaqus compares the names of parts, instances, sets and surfaces, and what they are called in the mesh."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TypeVar

_Value = TypeVar("_Value")
_MOST_LISTED = 5


def key_of(name: str) -> str:
    """What identifies a name as written: case never counts, and blanks count only in quotes."""
    return (name.replace('"', "") if '"' in name else "".join(name.split())).casefold()


def look_up(name: str, table: Mapping[str, _Value]) -> _Value | None:
    """The entry for a name whose quotes are gone, in a table by `key_of`."""
    return table.get(name.casefold(), table.get(key_of(name)))


def mesh_names(names: list[tuple[str, str]]) -> list[str]:
    """For each pair of instance and name, the plain name if it is unambiguous, and else `Instance.Name`."""
    uses = Counter(name.casefold() for _, name in names)
    plain = {name for instance, name in names if not instance or uses[name.casefold()] == 1}
    chosen = []
    for instance, name in names:
        if instance and uses[name.casefold()] > 1:
            name = f"{instance}.{name}"
            while name in plain:
                name += "'"
        chosen.append(name)
    return chosen


def listed(names: Iterable[str]) -> str:
    """The first few distinct names, for a message."""
    distinct = list(dict.fromkeys(names))
    text = ", ".join(repr(name[:80]) for name in distinct[:_MOST_LISTED])
    return f"{text} and {len(distinct) - _MOST_LISTED:,} more" if len(distinct) > _MOST_LISTED else text
