"""Make regions and boundaries from arrays that hold one label for each element."""

import re
from collections.abc import Mapping

import numpy as np

from rtqmc.mesh.limits import MOST_NAMES
from rtqmc.mesh.names import alias
from rtqmc.mesh.raw import Block, grouped, split_by_block

# Arrays that are known to hold materials, the surest first.
_LABEL_ARRAYS = (
    r"gmsh:physical",
    r".*material.*|mat(_?ids?)?",
    r".*:(ref|tag)|cellentityids|cell_tags",
    r".*(region|zone|subdomain).*",
)
_BOOKKEEPING = r"gmsh:(geometrical|bounding_entities)|vtk.*|.*(global|original|bulk).*ids?|cell_ids"
_UNTAGGED = {"gmsh:physical": 0, "CellEntityIds": -1}


def add_labels(
    blocks: list[Block],
    arrays: Mapping[str, np.ndarray],
    physical_names: Mapping[int, dict[int, str]] | None = None,
    prefix_all: bool = False,
) -> list[str]:
    """Give the blocks the arrays that run over all their elements, and the groups that those name. Return the notes.

    The values of the array of materials name groups; other arrays give names like `layer=2`, as all do with
    `prefix_all`, which keeps the bare values as aliases. `physical_names` holds Gmsh's names, by dimension and number.
    """
    notes: list[str] = []
    usable = {name: values for name, values in arrays.items() if _holds_labels(name, values, notes)}
    main = _main_array(usable)
    if main is not None and not prefix_all:
        notes.append(f"Named the groups by the values of the cell array {main!r}.")

    for array, values in arrays.items():
        if values.size and values.dtype.kind in "iuf" and not is_bookkeeping(array):
            for block, part in split_by_block(values, blocks):
                block.arrays[array] = part
    for array, values in usable.items():
        texts: dict[int, str] = {}
        untagged = _UNTAGGED.get(array)
        if values.dtype.kind == "U":
            distinct, values = np.unique(values, return_inverse=True)
            texts = dict(enumerate(distinct.tolist()))
            untagged = 0 if texts[0] == "" else None
        for block, labels in split_by_block(values.astype(np.int64), blocks):
            names = physical_names.get(block.dim, {}) if physical_names and array == "gmsh:physical" else texts
            for name, members in grouped(labels, names, untagged).items():
                if array == main:
                    block.groups[alias(name) if prefix_all else name] = members
                if array != main or prefix_all:
                    block.groups[f"{array}={name}"] = members
    return notes


def is_bookkeeping(name: str) -> bool:
    """Return whether an array or a set is one that programs keep for themselves."""
    return _matches(_BOOKKEEPING, name)


def may_hold_labels(name: str, is_real: bool) -> bool:
    """Return whether an array may name groups. Real numbers are labels only under a name that says so."""
    return not is_bookkeeping(name) and (not is_real or _is_known(name))


def _matches(pattern: str, name: str) -> bool:
    return re.fullmatch(pattern, name, re.IGNORECASE) is not None


def _is_known(name: str) -> bool:
    return any(_matches(pattern, name) for pattern in _LABEL_ARRAYS)


def _main_array(arrays: dict[str, np.ndarray]) -> str | None:
    # Numbers go first, so that an array of names beside them does not rename their groups.
    numeric = [name for name, values in arrays.items() if values.dtype.kind != "U"]
    names = numeric or list(arrays)
    if len(names) == 1:
        return names[0]
    return next((name for known in _LABEL_ARRAYS for name in names if _matches(known, name)), None)


def _holds_labels(name: str, values: np.ndarray, notes: list[str]) -> bool:
    is_real = values.dtype.kind == "f"
    if not values.size or values.dtype.kind not in "iufU" or not may_hold_labels(name, is_real):
        return False
    if is_real and not ((values == np.rint(values)) & (abs(values) < 2**53)).all():
        notes.append(f"Ignored the cell array {name!r}, whose values are not whole numbers.")
        return False
    distinct = len(np.unique(values))
    if not _is_known(name) and (distinct > MOST_NAMES or distinct == len(values) > 20):
        notes.append(f"Ignored the cell array {name!r}, whose {distinct} values do not look like regions.")
        return False
    return True
