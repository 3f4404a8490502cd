"""Read MED files, as Salome and Gmsh write them. An element has one family, and a family lists its groups.

meshio fails on a family without groups, on several time steps, and on element types such as the 27-node hexahedron. It
takes cylindrical coordinates for Cartesian ones without an error.
"""

from typing import Any

import numpy as np

from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.containers import hdf5_file, padded_name, values_of
from rtqmc.mesh.formats.labels import add_labels
from rtqmc.mesh.names import alias
from rtqmc.mesh.raw import NOT_FACETS, Block, RawMesh, grouped, ignored, shape_named, unreadable, unsupported_cells

# MED lists the corners of a 3D cell as the mirror image of VTK's order. A cell may have either orientation here.
_TYPES = {
    "vertex": ("PO1",),
    "line": ("SE2", "SE3", "SE4"),
    "triangle": ("TR3", "TR6", "TR7"),
    "quad": ("QU4", "QU8", "QU9"),
    "tetra": ("TE4", "T10"),
    "hexahedron": ("HE8", "H20", "H27"),
    "wedge": ("PE6", "P15", "P18"),
    "pyramid": ("PY5", "P13"),
}
_SHAPES = {code: shape for shape, codes in _TYPES.items() for code in codes}
_UNSUPPORTED = {"POG": "polygon", "PO2": "polygon", "POE": "polyhedron"}
_NAME_LENGTH = 80
_EVERY_ELEMENT = "MED_NO_PROFILE_INTERNAL"


def parse_med(contents: bytes) -> RawMesh:
    """Read the one mesh of a file in MED format 2.3, 3 or 4."""
    with hdf5_file(contents, "MED") as file:
        name, mesh = _only_mesh(file)
        notes: list[str] = []
        step = mesh
        if "NOE" not in mesh:  # since version 3, a mesh has a state for each time step
            step = mesh[min(mesh)]
            if len(mesh) > 1:
                notes.append(f"Read the first of the mesh's {len(mesh)} time steps.")
        coordinates = step["NOE/COO"]
        points = values_of(coordinates).reshape(-1, int(coordinates.attrs["NBR"])).astype(float)

        # Edges and faces are elements too, unless they are stored apart as parts of the cells.
        elements = dict(step.get("MAI", {}))
        notes += ignored("the separate lists of faces and edges", [key for key in ("FAC", "ARE") if key in step])
        blocks = [_block(code, group) for code, group in elements.items()]
        labels = [
            values_of(group["FAM"]) if "FAM" in group else np.zeros(block.count, dtype=int)
            for block, group in zip(blocks, elements.values(), strict=True)
        ]
        all_families = step["FAS"] if "FAS" in step else file.get(f"FAS/{name}", {})
        families = _families(all_families.get("ELEME", {}))
        arrays = _fields(file, list(elements), blocks)
        if families:
            notes += _add_groups(blocks, labels, families)
        elif any("FAM" in group for group in elements.values()):
            arrays = {"cell_tags": np.concatenate(labels), **arrays}
        notes += add_labels(blocks, arrays, prefix_all=bool(families))
        on_nodes = _families(all_families.get("NOEUD", {}))
        notes += ignored("the groups of nodes", [group for names in on_nodes.values() for group in names], NOT_FACETS)
        return RawMesh(points, blocks, tuple(notes))


def _only_mesh(file: Any) -> tuple[str, Any]:
    meshes = dict(file.get("ENS_MAA", {}))
    if not meshes:
        raise unreadable("MED", "it holds no mesh", "Give the file that holds the mesh.")
    if len(meshes) > 1:
        names = ", ".join(map(repr, meshes))
        raise InputError(f"this MED file holds {len(meshes)} meshes: {names}. Export the one you want by itself.")
    name, mesh = meshes.popitem()
    if mesh.attrs.get("TYP", 0):
        raise unreadable("MED", "its mesh is a structured grid", "Export it as an unstructured mesh.")
    if mesh.attrs.get("REP", 0) in (1, 2):
        raise unreadable("MED", "its coordinates are cylindrical or spherical", "Export Cartesian coordinates.")
    return name, mesh


def _block(code: str, group: Any) -> Block:
    if code not in _SHAPES:
        raise unsupported_cells(repr(_UNSUPPORTED.get(code, code)))
    if "NOD" not in group:
        raise unreadable("MED", "its cells are given by their faces", "Export it with nodal connectivity.")
    node_count = int(code.lstrip("ABCDEFGHIJKLMNOPQRSTUVWXYZ"))
    nodes = values_of(group["NOD"]).astype(np.int64).reshape(node_count, int(group["NOD"].attrs["NBR"])) - 1
    return Block(shape_named(_SHAPES[code], node_count), nodes)


def _families(folder: Any) -> dict[int, list[str]]:
    """Return the names of the groups of each family that has some."""
    families = {}
    for family in folder.values():
        characters = values_of(family["GRO/NOM"]).tobytes() if "GRO/NOM" in family else b""
        names = [padded_name(characters[at : at + _NAME_LENGTH]) for at in range(0, len(characters), _NAME_LENGTH)]
        if any(names):
            families[int(family.attrs["NUM"])] = [name for name in names if name]
    return families


def _add_groups(blocks: list[Block], labels: list[np.ndarray], families: dict[int, list[str]]) -> list[str]:
    for block, block_labels in zip(blocks, labels, strict=True):
        if block_labels.shape != (block.count,):
            raise unreadable("MED", "its elements do not have one family each")
        parts: dict[str, list[np.ndarray]] = {}
        for family, members in grouped(block_labels).items():
            for name in (*families.get(int(family), []), alias(family)):
                parts.setdefault(name, []).append(members)
        block.groups.update({name: np.concatenate(members) for name, members in parts.items()})
    filled = {name for block in blocks for name in block.groups}
    return ignored("the empty groups", [name for names in families.values() for name in names if name not in filled])


def _fields(file: Any, codes: list[str], blocks: list[Block]) -> dict[str, np.ndarray]:
    """Return the fields with one time step and one value for every element."""
    arrays = {}
    for name, field in file.get("CHA", {}).items():
        if len(field) != 1 or not codes:
            continue
        parts = [field[min(field)].get(f"MAI.{code}/{_EVERY_ELEMENT}/CO") for code in codes]
        fits = all(part is not None and part.shape == (block.count,) for part, block in zip(parts, blocks, strict=True))
        if fits:
            arrays[name] = np.concatenate([values_of(part) for part in parts])
    return arrays
