"""Recognise a mesh by the digest that it had when an earlier release's reader gave it fewer names."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations, islice
from typing import Any

from rtqmc.mesh.mesh import Mesh
from rtqmc.mesh.names import unaliased

_MOST_GUESSES, _FEWEST_GUESSES, _MOST_CELLS_HASHED = 2048, 32, 2 * 10**7  # a few seconds in all


def is_mesh_of(mesh: Mesh, study: Mapping[str, Any]) -> bool:
    """Return whether a stored study's digest is that of `mesh` with some of its names and aliases left out.

    A match proves that the cells are the same, and so is every set that the study could name. The digest does not say
    which names it holds, so they are guessed: a wrong guess can only miss.
    """
    sets = {"regions": unaliased(mesh.regions), "boundaries": unaliased(mesh.boundaries)}
    groups: dict[tuple[str, str], set[tuple[str, str]]] = {}
    for kind, members in sets.items():
        for name in members:
            groups.setdefault((kind, _family(name, name in getattr(mesh, kind))), set()).add((kind, name))
    text = json.dumps(study)
    mentioned = {group for group, names in groups.items() if any(json.dumps(name) in text for _, name in names)}
    limit = min(_MOST_GUESSES, max(_FEWEST_GUESSES, _MOST_CELLS_HASHED // mesh.cell_count))
    for guess in islice(_nearest_first(list(groups), mentioned), limit):
        kept: dict[str, Any] = {kind: {} for kind in sets}
        for kind, name in (entry for group in guess for entry in groups[group]):
            kept[kind][name] = sets[kind][name]
        if replace(mesh, cell_arrays={}, **kept).digest == study["mesh"]["digest"]:
            return True
    return False


def _family(name: str, is_listed: bool) -> str:
    """Return the family of a name.

    A reader finds these all together or not at all: aliases, numbers, and names like `layer=2` or `Part.Set`.
    """
    return re.sub(r"^-?\d+$|(?<=[=.]).*", "#", name) if is_listed else ""


def _nearest_first(groups: list[Any], mentioned: set[Any]) -> Iterator[set[Any]]:
    """Yield subsets of the groups, by how little they differ from the mentioned ones, or from all."""
    for count in range(len(groups) + 1):
        for changed in combinations(groups, count):
            yield from (mentioned.symmetric_difference(changed), set(groups).difference(changed))
