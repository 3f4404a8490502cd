"""Regions and boundaries from the cell sets and integer cell arrays of a meshio mesh."""

import re
from typing import Any

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.mesh.convert import indices, real_array
from rtqmc.mesh.limits import MOST_NAMES
from rtqmc.mesh.raw import Block, RawMesh, damaged, grouped

# Arrays that are known to hold materials, the surest first.
_LABEL_ARRAYS = (
    r"gmsh:physical",
    r".*material.*|mat(_?ids?)?",
    r".*:(ref|tag)|cellentityids|cell_tags",
    r".*(region|zone|subdomain).*",
)
_BOOKKEEPING = r"gmsh:(geometrical|bounding_entities)|vtk.*|.*(global|original|bulk).*ids?|cell_ids"
_UNTAGGED = {"gmsh:physical": 0, "CellEntityIds": -1}
_POLYGONS = {3: "triangle", 4: "quad"}


def raw_from_meshio(mesh: Any) -> RawMesh:
    """The values of the array of materials name groups; other integer arrays give names like `layer=2`."""
    points = real_array("the points", mesh.points).T
    notes: list[str] = []
    arrays = _label_arrays(mesh, notes)
    main = next((name for known in _LABEL_ARRAYS for name in arrays if _matches(known, name)), None)
    if len(arrays) == 1:
        (main,) = arrays
    if main is not None:
        notes.append(f"Named the groups by the values of the cell array {main!r}.")

    blocks = []
    for number, cells in enumerate(mesh.cells):
        if not len(cells.data):
            continue
        block = _block(cells, points.shape[-1])
        for array, labels in arrays.items():
            names = _physical_names(mesh, block.dim) if array == "gmsh:physical" else {}
            groups = grouped(labels[number], names, _UNTAGGED.get(array))
            block.groups.update({name if array == main else f"{array}={name}": at for name, at in groups.items()})
        for name, sets in mesh.cell_sets.items():
            if not _matches(_BOOKKEEPING, name) and number < len(sets) and sets[number] is not None:
                members = indices(f"the cell set {name!r}", sets[number], block.count)
                if members.size:
                    block.groups[name] = members
        blocks.append(block)
    return RawMesh(points, blocks, tuple(notes))


def _matches(pattern: str, name: str) -> bool:
    return re.fullmatch(pattern, name, re.IGNORECASE) is not None


def _block(cells: Any, point_count: int) -> Block:
    if cells.type.startswith("polyhedron"):
        return Block("polyhedron", np.zeros((0, 0), dtype=int))  # which refuses the type by name
    nodes = indices("the nodes of the cells", cells.data, point_count).T
    if cells.type == "pixel":
        return Block("quad", nodes[[0, 1, 3, 2]])
    return Block(_POLYGONS.get(len(nodes), "polygon") if cells.type.startswith("polygon") else cells.type, nodes)


def _label_arrays(mesh: Any, notes: list[str]) -> dict[str, list[Ints]]:
    """The cell arrays that hold labels, each with one part a block."""
    arrays: dict[str, list[Ints]] = {}
    sizes = [len(cells.data) for cells in mesh.cells]
    for name, parts in mesh.cell_data.items():
        if [len(part) for part in parts] != sizes:
            raise damaged(f"the cell array {name!r} does not have one value a cell")
        if not sizes or _matches(_BOOKKEEPING, name) or [np.size(part) for part in parts] != sizes:
            continue
        values = np.concatenate([np.ravel(part) for part in parts])
        known = any(_matches(pattern, name) for pattern in _LABEL_ARRAYS)
        whole = known and values.dtype.kind == "f" and ((values == np.rint(values)) & (abs(values) < 2**53)).all()
        if values.dtype.kind not in "iu" and not whole:
            continue
        distinct = len(np.unique(values))
        if not known and (distinct > MOST_NAMES or distinct == len(values) > 20):
            notes.append(f"Ignored the cell array {name!r}, whose {distinct} values do not look like regions.")
        else:
            arrays[name] = np.split(values.astype(np.int64), np.cumsum(sizes)[:-1])
    return arrays


def _physical_names(mesh: Any, dim: int) -> dict[int, str]:
    entries = ((name, np.ravel(entry)) for name, entry in mesh.field_data.items())
    return {int(entry[0]): name for name, entry in entries if len(entry) == 2 and entry[1] == dim}
