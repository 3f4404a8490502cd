"""Read Exodus II files. Element blocks and element sets become regions, and side sets become boundaries.

meshio drops the side sets and the names of the blocks, and fails on common spellings of element types such as `tetra4`.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh.formats.containers import netcdf_file, padded_name, values_of
from rtqmc.mesh.formats.labels import add_labels
from rtqmc.mesh.raw import (
    FACET_SHAPES,
    NOT_FACETS,
    Block,
    RawMesh,
    damaged,
    ignored,
    shape_named,
    unreadable,
    unsupported_cells,
)
from rtqmc.mesh.topology import edge_keys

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

# The corners of sides 1, 2, ... A shell's sides 1 and 2 are its faces, and its edges follow.
_SIDES = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}


class _ElementBlock(NamedTuple):
    """A block, the position of its first element in the file, and whether its type is a shell."""

    block: Block
    first: int
    is_shell: bool

    def members(self, elements: Ints) -> Ints:
        """Return which of these elements are in the block."""
        return np.flatnonzero((elements >= self.first) & (elements < self.first + self.block.count))


class _SideSet(NamedTuple):
    """Elements and their sides, both counted from zero."""

    name: str
    elements: Ints
    sides: Ints


def parse_exodus(contents: bytes) -> RawMesh:
    """Read the mesh of an Exodus file in netCDF-3 or netCDF-4."""
    with netcdf_file(contents, "Exodus") as file:
        if "num_dim" not in file.dimensions:
            raise unreadable("Exodus", "it is a netCDF or HDF5 file of another kind")
        if not _size(file, "num_nodes"):
            return RawMesh(np.zeros((3, 0)), [])
        parts = dict(_element_blocks(file))
        blocks = [part.block for part in parts.values()]
        notes = add_labels(blocks, _element_variables(file, list(parts)), prefix_all=True)
        _add_element_sets(file, list(parts.values()), notes)
        facets = _side_blocks(list(parts.values()), _side_sets(file, blocks, notes), _size(file, "num_dim"), notes)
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
    """Return the name of each block or set of one kind, or else its id."""
    count = _size(file, dimension)
    has_ids = f"{prefix}_prop1" in file.variables
    ids = values_of(file[f"{prefix}_prop1"]).tolist() if has_ids else range(1, count + 1)
    names = _texts(file, f"{prefix}_names") or [""] * count
    return [name or str(number) for name, number in zip(names, ids, strict=True)]


def _points(file: Any) -> Floats:
    if "coord" in file.variables:
        return values_of(file["coord"]).astype(float)
    return np.array([values_of(file[f"coord{axis}"]) for axis in "xyz"[: _size(file, "num_dim")]], dtype=float)


def _element_blocks(file: Any) -> Iterator[tuple[int, _ElementBlock]]:
    """Yield the blocks that hold elements, with their numbers in the file."""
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
        yield number, _ElementBlock(block, first, "SHELL" in type_name)
        first += block.count


def _shape(type_name: str, node_count: int) -> str:
    if type_name.startswith("SHELL") and node_count in _SHELLS:
        return _SHELLS[node_count]
    for start, shape in _SHAPES.items():
        if re.match(start, type_name):
            return shape
    raise unsupported_cells(repr(type_name))


def _element_variables(file: Any, block_numbers: list[int]) -> dict[str, np.ndarray]:
    """Return the first time step of the results on elements."""
    arrays = {}
    for number, name in enumerate(_texts(file, "name_elem_var"), 1):
        parts = [file.variables.get(f"vals_elem_var{number}eb{block}") for block in block_numbers]
        if parts and all(part is not None and len(part) for part in parts):
            arrays[name] = np.concatenate([part[0] for part in parts])
    return arrays


def _elements(file: Any, variable: str, count: int) -> Ints:
    """Return the elements of a set.

    Sets count the elements in the file's order, whatever their ids. An empty set has no variable.
    """
    if variable not in file.variables:
        return np.zeros(0, dtype=np.int64)
    elements = values_of(file[variable]).astype(np.int64) - 1
    if ((elements < 0) | (elements >= count)).any():
        raise damaged(f"a set uses an element outside the {count} that there are")
    return elements


def _add_element_sets(file: Any, parts: list[_ElementBlock], notes: list[str]) -> None:
    taken = {name for part in parts for name in part.block.groups}
    count = sum(part.block.count for part in parts)
    for number, name in enumerate(_names(file, "els", "num_elem_sets"), 1):
        elements = _elements(file, f"elem_els{number}", count)
        if not elements.size:
            notes += ignored("the empty element set", [name])
        group = f"element_set={name}" if name in taken else name
        for part in parts:
            part.block.add_to_group(group, elements[part.members(elements)] - part.first)


def _side_sets(file: Any, blocks: list[Block], notes: list[str]) -> list[_SideSet]:
    dim = max((block.dim for block in blocks), default=0)
    taken = {name for block in blocks if block.dim < dim for name in block.groups}
    count = sum(block.count for block in blocks)
    sets = []
    for number, name in enumerate(_names(file, "ss", "num_side_sets"), 1):
        elements = _elements(file, f"elem_ss{number}", count)
        if elements.size:
            sides = values_of(file[f"side_ss{number}"]).astype(np.int64) - 1
            sets.append(_SideSet(f"side_set={name}" if name in taken else name, elements, sides))
        else:
            notes += ignored("the empty side set", [name])
    return sets


def _side_blocks(parts: list[_ElementBlock], sets: list[_SideSet], space_dim: int, notes: list[str]) -> list[Block]:
    """Return the sides as blocks of facets, each in the group of its set."""
    dim = max((part.block.dim for part in parts), default=0)
    triangles = [part for part in parts if part.block.shape == "triangle" and not part.is_shell]
    shell_triangles = space_dim == 3 and (dim == 3 or _numbered_as_shells(triangles, parts, sets, notes))
    blocks, on_faces = [], []
    for part in parts:
        if part.block.shape not in _SIDES:  # points have no sides, and prisms and pyramids are refused later
            continue
        table = _side_table(part.block, part.is_shell or (shell_triangles and part.block.shape == "triangle"), dim)
        for name, elements, sides in sets:
            members = part.members(elements)
            for side in np.unique(sides[members]).tolist():
                if not 0 <= side < len(table):
                    raise unreadable("Exodus", f"the side set {name!r} uses side {side + 1} of a {part.block.shape}")
                nodes = part.block.nodes[:, elements[members[sides[members] == side]] - part.first][table[side]]
                facets = Block(FACET_SHAPES[len(nodes)], nodes, {name: np.arange(nodes.shape[1])})
                if facets.dim < dim:
                    blocks.append(facets)
                else:
                    on_faces.append(name)
    notes += ignored("the shell faces in the side sets", on_faces, "the boundaries of a plane mesh are edges")
    return blocks


def _side_table(block: Block, is_shell: bool, mesh_dim: int) -> list[list[int]]:
    itself = list(range(len(block.corners)))
    if block.shape == "line" and mesh_dim > 1:
        return [itself, itself]
    return [itself, itself, *_SIDES[block.shape]] if is_shell and block.dim == 2 else _SIDES[block.shape]


def _numbered_as_shells(
    triangles: list[_ElementBlock], parts: list[_ElementBlock], sets: list[_SideSet], notes: list[str]
) -> bool:
    """Return whether the edges of triangles in 3D are sides 3 to 5, as in the standard, or 1 to 3, as in a plane."""
    corners, sides, mixed = [], [], False
    for side_set in sets:
        for part in triangles:
            members = part.members(side_set.elements)
            corners.append(part.block.corners[:, side_set.elements[members] - part.first])
            sides.append(side_set.sides[members])
            mixed |= 2 in sides[-1] and sides[-1].min() < 2  # one set would hardly hold both faces and edges
    side = np.concatenate([np.zeros(0, dtype=int), *sides])
    if not side.size or side.max() > 2 or side.min() < 0:
        return True

    # The numbers fit both. Prefer the numbering that puts the sides on the outline of the mesh.
    nodes, each = np.hstack(corners), np.arange(len(side))
    outline = _outline([part.block for part in parts if part.block.dim == 2])
    as_plane = np.isin(edge_keys(nodes[side, each], nodes[(side + 1) % 3, each]), outline).mean()
    as_shell = (np.isin(edge_keys(nodes[0], nodes[1]), outline) & (side == 2)).mean()
    is_shell = not mixed and (as_shell >= as_plane or as_plane < 0.5)
    notes.append(
        f"Took the edges of the triangles to be sides {'3 to 5' if is_shell else '1 to 3'}, which the file "
        "leaves open. Check the boundaries, or save the mesh with two coordinates."
    )
    return bool(is_shell)


def _outline(blocks: list[Block]) -> Ints:
    """Return the keys of the edges that have one cell."""
    keys = [edge_keys(block.corners, np.roll(block.corners, 1, axis=0)).ravel() for block in blocks]
    distinct, counts = np.unique(np.concatenate(keys), return_counts=True)
    return distinct[counts == 1]
