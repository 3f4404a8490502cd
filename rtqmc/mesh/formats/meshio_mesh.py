"""A raw mesh from one of meshio's."""

from typing import Any

import numpy as np

from rtqmc.mesh.convert import indices, real_array
from rtqmc.mesh.formats.labels import add_labels, is_bookkeeping
from rtqmc.mesh.raw import NOT_FACETS, Block, RawMesh, ignored

_POLYGONS = {3: "triangle", 4: "quad"}


def raw_from_meshio(mesh: Any, notes: list[str]) -> RawMesh:
    """Cell sets and cell arrays give the groups. `notes` come before those made here."""
    points = real_array("the points", mesh.points).T
    numbers = [number for number, cells in enumerate(mesh.cells) if len(cells.data)]
    blocks = [_block(mesh.cells[number], points.shape[-1]) for number in numbers]

    sizes = [len(cells.data) for cells in mesh.cells]
    partial = [name for name, parts in mesh.cell_data.items() if [len(part) for part in parts] != sizes]
    arrays = {
        name: np.concatenate([np.ravel(parts[number]) for number in numbers])
        for name, parts in mesh.cell_data.items()
        if blocks and [np.size(part) for part in parts] == sizes
    }
    notes = notes + ignored("the cell arrays", partial, "they do not have one value a cell")
    notes += add_labels(blocks, arrays)
    notes += ignored("the sets of nodes", mesh.point_sets, NOT_FACETS)

    for name, sets in mesh.cell_sets.items():
        for number, block in zip(numbers, blocks, strict=True):
            if not is_bookkeeping(name) and number < len(sets) and sets[number] is not None:
                members = indices(f"the cell set {name!r}", sets[number], block.count)
                if members.size:
                    block.groups[name] = members
    return RawMesh(points, blocks, tuple(notes))


def _block(cells: Any, point_count: int) -> Block:
    nodes = indices("the nodes of the cells", cells.data, point_count).T
    return Block(_POLYGONS.get(len(nodes), "polygon") if cells.type.startswith("polygon") else cells.type, nodes)
