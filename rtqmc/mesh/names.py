"""Named sets of cells or facets."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.base.checks import choices, spelled_as, unknown
from rtqmc.base.errors import InputError
from rtqmc.base.frozen import FrozenMapping

_ALIAS = "\0"
_Array = TypeVar("_Array", bound=np.ndarray)


def read_only(array: _Array) -> _Array:
    """Return `array`, closed to writing."""
    array.flags.writeable = False
    return array


class NamedSets(FrozenMapping):
    """An immutable mapping from names to sorted, distinct indices. Aliases are kept only in `with_aliases`."""

    def __init__(self, sets: Mapping[str, Ints]) -> None:
        self.with_aliases = {
            name: read_only(np.unique(members).astype(np.intp)) for name, members in with_aliases(sets).items()
        }
        super().__init__({name: members for name, members in self.with_aliases.items() if not is_alias(name)})

    def __reduce__(self) -> tuple[Any, ...]:
        return NamedSets, (self.with_aliases,)


def alias(name: str) -> str:
    """Return the key of a set that answers to `name` but is not listed, such as the number of a named group."""
    return _ALIAS + name


def is_alias(key: str) -> bool:
    """Return whether `alias` made the key."""
    return key.startswith(_ALIAS)


def with_aliases(sets: Mapping[str, Ints]) -> Mapping[str, Ints]:
    """Return all of `sets`, whether listed or not."""
    return sets.with_aliases if isinstance(sets, NamedSets) else sets


def unaliased(sets: Mapping[str, Ints]) -> dict[str, Ints]:
    """Return all of `sets` under the names that they answer to, for a file that has no aliases."""
    aliases = {key.removeprefix(_ALIAS): members for key, members in with_aliases(sets).items() if is_alias(key)}
    return {**sets, **{name: members for name, members in aliases.items() if name not in sets}}


def named_set(what: str, name: str, sets: Mapping[str, Ints], other_kind: str, others: Mapping[str, Ints]) -> Ints:
    """Return the set of that name. Users mix up regions and boundaries, so a name among the `others` is told so."""
    if (known := spelled_as(name, sets)) is not None:
        return sets[known]
    if isinstance(name, str) and alias(name) in with_aliases(sets):
        return with_aliases(sets)[alias(name)]
    if spelled_as(name, others) is not None:
        raise InputError(f"{name!r} is a {other_kind}, and a {what} is needed here. {choices(sets)}")
    raise unknown(what, name, sets)
