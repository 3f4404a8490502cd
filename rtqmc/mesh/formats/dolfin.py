"""Read DOLFIN's XML meshes, and the cell functions that dolfin-convert writes beside them.

meshio drops the markers under <domains>, does not read intervals, and gives a missing vertex arbitrary coordinates.
"""

import glob
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import located
from rtqmc.base.text import read_bytes
from rtqmc.mesh.formats.labels import add_labels
from rtqmc.mesh.formats.text import as_integers, as_utf8, count_of, numbers, xml_root
from rtqmc.mesh.limits import LARGEST_FILE
from rtqmc.mesh.raw import FACET_SHAPES, Block, RawMesh, damaged, grouped, ignored, unreadable

_FORMAT = "DOLFIN XML"
_CELLS = {"interval": ("line", 2), "triangle": ("triangle", 3), "tetrahedron": ("tetra", 4)}


def parse_dolfin(path: Path, contents: bytes) -> RawMesh:
    """Read the mesh, named by its <domains> and by the cell functions in files such as `mesh_physical_region.xml`."""
    mesh = xml_root(contents, _FORMAT).find("mesh")
    if mesh is None:
        raise unreadable(_FORMAT, "it holds no <mesh>", "Give the file that holds the mesh.")
    cell_type = mesh.get("celltype", "")
    if cell_type not in _CELLS:
        raise unreadable(_FORMAT, f"only simplices are read, and its cells are of type {cell_type!r}")
    shape, width = _CELLS[cell_type]
    points = _indexed(mesh.find("vertices"), list("xyz"[: count_of(mesh, "dim", _FORMAT)]))
    cells = Block(shape, as_integers(_indexed(mesh.find("cells"), [f"v{k}" for k in range(width)]), _FORMAT))
    notes = ignored("the mesh data", [entry.get("name", "") for entry in mesh.findall("data/*")])
    functions = _cell_functions(path, cells, notes)
    notes += add_labels([cells], functions)

    blocks = [cells]
    for markers in mesh.findall("domains/mesh_value_collection[value]"):
        dim = count_of(markers, "dim", _FORMAT)
        owners, sides, values = as_integers(_columns(list(markers), ["cell_index", "local_entity", "value"]), _FORMAT)
        if ((owners < 0) | (owners >= cells.count) | (sides < 0)).any():
            raise damaged("a marker is on a cell that is not there")
        if dim == cells.dim:
            prefix = "domain=" if functions else ""
            cells.groups.update({prefix + name: owners[at] for name, at in grouped(values).items()})
        elif dim == cells.dim - 1:
            blocks.append(_facets(cells, owners, sides, values))
        else:
            notes.append(f"Ignored the markers on entities of dimension {dim}.")
    return RawMesh(points, blocks, tuple(notes))


def _columns(entries: list[Element], attributes: list[str]) -> Floats:
    words = [entry.get(attribute, f"no {attribute}").encode() for attribute in attributes for entry in entries]
    return numbers(words, _FORMAT).reshape(len(attributes), len(entries))


def _indexed(parent: Element | None, attributes: list[str]) -> Floats:
    """Return the attributes of a list's entries, in the order of their indices."""
    if parent is None:
        raise unreadable(_FORMAT, "it lacks its vertices or its cells")
    table = _columns(list(parent), ["index", *attributes])
    table = table[:, np.argsort(table[0])]
    if len(parent) != count_of(parent, "size", _FORMAT) or (table[0] != np.arange(len(parent))).any():
        raise damaged(f"<{parent.tag}> does not have the entries that it announces")
    return table[1:]


def _facets(cells: Block, owners: Ints, sides: Ints, values: Ints) -> Block:
    """Return the marked facets. With a cell's vertices sorted, facet k lies opposite vertex k. In 1D it is vertex k."""
    corners = np.sort(cells.nodes[:, owners], axis=0)
    if (sides >= len(corners)).any():
        raise damaged("a marker is on a facet that is not there")
    places = np.arange(cells.dim)[:, None]
    rows = sides[None] if cells.dim == 1 else places + (places >= sides)
    return Block(FACET_SHAPES[cells.dim], np.take_along_axis(corners, rows, 0), grouped(values))


def _cell_functions(path: Path, cells: Block, notes: list[str]) -> dict[str, np.ndarray]:
    functions, others = {}, []
    for file in sorted(path.parent.glob(f"{glob.escape(path.stem)}_*.xml")):
        name = file.stem[len(path.stem) + 1 :]
        contents = as_utf8(read_bytes(file, LARGEST_FILE))
        if "." in name or b"<mesh_function" not in contents[:4096]:
            continue
        with located(file.name):
            function = xml_root(contents, _FORMAT).find("mesh_function")
            if function is None or (function.get("dim"), len(function)) != (str(cells.dim), cells.count):
                others.append(file.name)
                continue
            values = _indexed(function, ["value"])[0]
            functions[name] = as_integers(values, _FORMAT) if function.get("type") in ("int", "uint") else values
    notes += ignored("the files", others, "only lists of one value a cell are read")
    return functions
