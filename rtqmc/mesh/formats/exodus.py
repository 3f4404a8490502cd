"""Exodus II files. Element blocks and element sets become regions, and side sets boundaries."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh.formats.containers import netcdf_file, padded_name, values_of
from rtqmc.mesh.formats.exodus_sides import ElementBlock, SideSet, side_blocks
from rtqmc.mesh.formats.labels import add_labels
from rtqmc.mesh.raw import NOT_FACETS, Block, RawMesh, damaged, ignored, shape_named, unreadable, unsupported_cells

# Programs spell the types freely, so only the start counts. The number of nodes gives the order.
_SHAPES = {
    r"SPH|CIR|POINT|NODE|PARTICLE": "vertex",
    r"BAR|BEAM|TRUSS|EDGE|LINE|ROD": "line",
    r"TRI|TSHELL": "triangle",
    r"QUA": "quad",
    r"TET": "tetra",
    r"HEX(?!SHELL)": "hexahedron",
    r"WED|PRISM|PENTA": "wedge",
    r"PYR": "pyramid",
}
_SHELLS = {2: "line", 3: "triangle", 4: "quad", 6: "triangle", 7: "triangle", 8: "quad", 9: "quad"}
_NOT_READ = {
    "node sets": ("ns", "num_node_sets", NOT_FACETS),
    "edge sets": ("es", "num_edge_sets", "use side sets"),
    "face sets": ("fs", "num_face_sets", "use side sets"),
    "edge blocks": ("ed", "num_ed_blk", "use side sets"),
    "face blocks": ("fa", "num_fa_blk", "use side sets"),
}


def parse_exodus(contents: bytes) -> RawMesh:
    """The mesh of an Exodus file in netCDF-3 or netCDF-4."""
    with netcdf_file(contents, "Exodus") as file:
        if "num_dim" not in file.dimensions:
            raise unreadable("Exodus", "it is a netCDF or HDF5 file of another kind")
        if not _size(file, "num_nodes"):
            return RawMesh(np.zeros((3, 0)), [])
        parts = dict(_element_blocks(file))
        blocks = [part.block for part in parts.values()]
        notes = add_labels(blocks, _element_variables(file, list(parts)), prefix_all=True)
        _add_element_sets(file, list(parts.values()), notes)
        facets = side_blocks(list(parts.values()), _side_sets(file, blocks, notes), _size(file, "num_dim"), notes)
        for what, (prefix, dimension, reason) in _NOT_READ.items():
            notes += ignored(f"the {what}", _names(file, prefix, dimension), reason)
        if _size(file, "num_elems_global") > _size(file, "num_elem"):
            notes.append("This is one part of a decomposed mesh. For the whole, join the parts with SEACAS's epu.")
        return RawMesh(_points(file), blocks + facets, tuple(notes))


def _size(file: Any, dimension: str) -> int:
    return len(file.dimensions[dimension]) if dimension in file.dimensions else 0


def _texts(file: Any, variable: str) -> list[str]:
    return [padded_name(row.tobytes()) for row in values_of(file[variable])] if variable in file.variables else []


def _names(file: Any, prefix: str, dimension: str) -> list[str]:
    """The name of each block or set of one kind, or else its id."""
    count = _size(file, dimension)
    has_ids = f"{prefix}_prop1" in file.variables
    ids = values_of(file[f"{prefix}_prop1"]).tolist() if has_ids else range(1, count + 1)
    names = _texts(file, f"{prefix}_names") or [""] * count
    return [name or str(number) for name, number in zip(names, ids, strict=True)]


def _points(file: Any) -> Floats:
    if "coord" in file.variables:
        return values_of(file["coord"]).astype(float)
    return np.array([values_of(file[f"coord{axis}"]) for axis in "xyz"[: _size(file, "num_dim")]], dtype=float)


def _element_blocks(file: Any) -> Iterator[tuple[int, ElementBlock]]:
    """The blocks that hold elements, with their numbers in the file."""
    first = 0
    for number, name in enumerate(_names(file, "eb", "num_el_blk"), 1):
        if not _size(file, f"num_el_in_blk{number}"):
            continue
        if f"connect{number}" not in file.variables:
            raise unsupported_cells("'polyhedron'")  # which is given by its faces
        variable = file[f"connect{number}"]
        type_name = str(variable.elem_type).strip().upper()
        nodes = values_of(variable).astype(np.int64).T - 1
        shape = _shape(type_name, len(nodes))
        block = Block(shape_named(shape, len(nodes)), nodes, {name: np.arange(nodes.shape[1])})
        yield number, ElementBlock(block, first, "SHELL" in type_name)
        first += block.count


def _shape(type_name: str, node_count: int) -> str:
    if type_name.startswith("SHELL") and node_count in _SHELLS:
        return _SHELLS[node_count]
    for start, shape in _SHAPES.items():
        if re.match(start, type_name):
            return shape
    raise unsupported_cells(repr(type_name))


def _element_variables(file: Any, block_numbers: list[int]) -> dict[str, np.ndarray]:
    """The first time step of the results on elements."""
    arrays = {}
    for number, name in enumerate(_texts(file, "name_elem_var"), 1):
        parts = [file.variables.get(f"vals_elem_var{number}eb{block}") for block in block_numbers]
        if parts and all(part is not None and len(part) for part in parts):
            arrays[name] = np.concatenate([part[0] for part in parts])
    return arrays


def _elements(file: Any, variable: str, count: int) -> Ints:
    """Sets count the elements in the file's order, whatever their ids. An empty set has no variable."""
    if variable not in file.variables:
        return np.zeros(0, dtype=np.int64)
    elements = values_of(file[variable]).astype(np.int64) - 1
    if ((elements < 0) | (elements >= count)).any():
        raise damaged(f"a set uses an element outside the {count} that there are")
    return elements


def _add_element_sets(file: Any, parts: list[ElementBlock], notes: list[str]) -> None:
    taken = {name for part in parts for name in part.block.groups}
    count = sum(part.block.count for part in parts)
    for number, name in enumerate(_names(file, "els", "num_elem_sets"), 1):
        elements = _elements(file, f"elem_els{number}", count)
        if not elements.size:
            notes += ignored("the empty element set", [name])
        group = f"element_set={name}" if name in taken else name
        for part in parts:
            if (members := elements[part.members(elements)] - part.first).size:
                part.block.groups[group] = np.union1d(part.block.groups.get(group, members), members)


def _side_sets(file: Any, blocks: list[Block], notes: list[str]) -> list[SideSet]:
    dim = max((block.dim for block in blocks), default=0)
    taken = {name for block in blocks if block.dim < dim for name in block.groups}
    count = sum(block.count for block in blocks)
    sets = []
    for number, name in enumerate(_names(file, "ss", "num_side_sets"), 1):
        elements = _elements(file, f"elem_ss{number}", count)
        if elements.size:
            sides = values_of(file[f"side_ss{number}"]).astype(np.int64) - 1
            sets.append(SideSet(f"side_set={name}" if name in taken else name, elements, sides))
        else:
            notes += ignored("the empty side set", [name])
    return sets
