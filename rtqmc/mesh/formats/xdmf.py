"""Read the unstructured grids of an XDMF file, whose arrays are in its text or in an HDF5 or binary file beside it.

meshio refuses a file with more than one grid, which is how FEniCS stores the tags of cells and facets.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.text import read_bytes
from rtqmc.mesh.formats.containers import hdf5_array
from rtqmc.mesh.formats.labels import add_labels, is_bookkeeping
from rtqmc.mesh.formats.text import as_float32, as_integers, count_of, numbers, record_starts, xml_root
from rtqmc.mesh.formats.vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, VtkGrid, blocks_of
from rtqmc.mesh.limits import LARGEST_FILE
from rtqmc.mesh.raw import Block, RawMesh, damaged, ignored, split_by_block, unreadable, unsupported_cells

_FORMAT = "XDMF"
_THROUGH_PARAVIEW = "Open it in ParaView, apply Merge Blocks, and save the result as .vtu."
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}

# The start of a type's name, VTK's type for any order of that shape, and the number of corners.
_SHAPES = {
    "polyvertex": (POLY_VERTEX, 1),
    "polyline": (POLY_LINE, 2),
    "polygon": (POLYGON, 3),
    "edge": (68, 2),
    "tri": (69, 3),
    "quad": (70, 4),
    "tet": (71, 4),
    "hex": (72, 8),
    "wedge": (73, 6),
    "pyramid": (74, 5),
}
# A mixed list has a code before each cell. Codes 1 to 3 are followed by the number of nodes.
_MIXED = {
    **{1: "polyvertex", 2: "polyline", 3: "polygon", 4: "tri", 5: "quad", 6: "tet", 7: "pyramid", 8: "wedge", 9: "hex"},
    **{34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8", 38: "tet_10", 48: "hex_20", 49: "hex_24", 50: "hex_27"},
}
_LAST_COUNTED = 3


def _setting(element: Element, *names: str, default: str = "") -> str:
    """Return an attribute that goes by several names, in lower case."""
    return next((element.attrib[name] for name in names if name in element.attrib), default).strip().lower()


class _DataItems:
    """Gives the values of the <DataItem> elements of the file with this `root`, in `folder`."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._root = root
        self._folder = folder

    def under(self, parent: Element) -> list[np.ndarray]:
        """Return the arrays of an element, which has at least one."""
        items = self.referred(parent).findall("DataItem")
        if not items:
            raise unreadable(_FORMAT, f"a <{parent.tag}> has no <DataItem>", _THROUGH_PARAVIEW)
        return [self._values(self.referred(item)) for item in items]

    def referred(self, element: Element) -> Element:
        """Return the element that this one stands for."""
        reference = element.get("Reference")
        if reference is None:
            return element
        path = ((element.text or "") if reference == "XML" else reference).strip()
        try:
            target = self._root.find("." + path.removeprefix("/Xdmf"))
        except (SyntaxError, KeyError, TypeError):  # ElementTree knows only a part of XPath
            target = None
        if target is None:
            raise unreadable(_FORMAT, f"the reference {path[:80]!r} cannot be followed", _THROUGH_PARAVIEW)
        return target

    def _values(self, item: Element) -> np.ndarray:
        if (item_type := _setting(item, "ItemType", "Type", default="uniform")) != "uniform":
            raise unreadable(_FORMAT, f"arrays of type {item_type!r} are not read", _THROUGH_PARAVIEW)
        text = (item.text or "").strip()
        storage = _setting(item, "Format", default="xml")
        if storage == "hdf":
            file, _, name = text.rpartition(":")
            return hdf5_array(self._folder / file, name, _FORMAT)

        type_name = _setting(item, "NumberType", "DataType", default="float")
        size = 1 if "char" in type_name else count_of(item, "Precision", _FORMAT, "4")
        if storage not in ("xml", "binary") or type_name not in _KINDS or size not in (1, 2, 4, 8):
            raise unreadable(_FORMAT, f"arrays of {type_name!r} in {storage!r} are not read", _THROUGH_PARAVIEW)
        values: np.ndarray
        if storage == "binary":
            data = read_bytes(self._folder / text, LARGEST_FILE)[count_of(item, "Seek", _FORMAT, "0") :]
            order = ">" if _setting(item, "Endian") == "big" else "<"
            values = np.frombuffer(data, f"{order}{_KINDS[type_name]}{size}", len(data) // size)
        else:
            values = numbers(text.encode().split(), _FORMAT)
            if type_name != "float":
                values = as_integers(values, _FORMAT)
            elif size == 4:
                values = as_float32(values)
        shape = np.abs(as_integers(numbers(item.get("Dimensions", "").encode().split(), _FORMAT), _FORMAT)).tolist()
        shape = shape or [len(values)]
        if len(values) < math.prod(shape):
            raise damaged(f"an array has {len(values)} of its {math.prod(shape)} values")
        return values[: math.prod(shape)].reshape(shape)


@dataclass
class _Submesh:
    """A list of cells, with the arrays and sets of all the grids that repeat it."""

    grid: VtkGrid
    first_point: int
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    sets: dict[str, Ints] = field(default_factory=dict)


def parse_xdmf(path: Path, contents: bytes) -> RawMesh:
    """Read all grids at the first time step, named by their cell attributes and cell sets."""
    root = xml_root(contents, _FORMAT)
    if root.find(".//*[@href]") is not None:
        raise unreadable(_FORMAT, "it includes other XML files", _THROUGH_PARAVIEW)
    items = _DataItems(root, path.parent)
    notes: list[str] = []
    clouds: list[Floats] = []
    parts: list[_Submesh] = []
    for grid in _grids(root.findall("Domain/Grid"), notes):
        topology = items.referred(_own_or_first(grid, root, "Topology"))
        if "mesh" in _setting(topology, "TopologyType", "Type"):
            raise unreadable(_FORMAT, "it holds a structured grid", _THROUGH_PARAVIEW)
        points = _points(items.referred(_own_or_first(grid, root, "Geometry")), items)
        part = _part(_grid_of(topology, points, items), clouds, parts)
        _add_names(part, grid, items, notes)
    if not parts:
        raise unreadable(_FORMAT, "it holds no grid", "Give the file that holds the mesh.")

    blocks: list[Block] = []
    labelled: dict[int, set[str]] = {}  # the first arrays in each dimension, which alone give bare numbers
    for part in parts:
        own, parents = blocks_of(part.grid, np.arange(len(part.grid.types)))
        arrays = {name: values[parents] for name, values in part.arrays.items()}
        if own and arrays:
            is_other = labelled.setdefault(own[0].dim, set(arrays)) != set(arrays)
            notes += add_labels(own, arrays, _physical_names(root), prefix_all=is_other)
        for block, cells in split_by_block(parents, own):
            sets = {name: np.flatnonzero(np.isin(cells, members)) for name, members in part.sets.items()}
            groups = block.groups | {name: members for name, members in sets.items() if members.size}
            blocks.append(Block(block.type, block.nodes + part.first_point, groups, block.arrays))
    return RawMesh(np.vstack(clouds).T, blocks, tuple(dict.fromkeys(notes)))


def _grids(elements: list[Element], notes: list[str]) -> Iterator[Element]:
    """Yield the grids that hold no others."""
    for grid in elements:
        inner = grid.findall("Grid")
        if _setting(grid, "GridType") == "subset":
            notes += ignored("the subset", [grid.get("Name", "")])
        elif not inner:
            yield grid
        elif _setting(grid, "CollectionType") == "temporal" and len(inner) > 1:
            notes.append(f"Read the first of {len(inner)} time steps.")
            yield from _grids(inner[:1], notes)
        else:
            yield from _grids(inner, notes)


def _own_or_first(grid: Element, root: Element, tag: str) -> Element:
    """Find a grid's geometry or topology. A grid without its own geometry or topology includes the file's only one."""
    found = grid.findall(tag) or root.findall(f".//{tag}")
    if len({"".join(element.itertext()).strip() for element in found}) != 1 and grid.find(tag) is None:
        found = [] if tag == "Geometry" else found[:1]  # the other topologies are those of tags
    if not found:
        raise unreadable(_FORMAT, f"the <{tag}> of the grid {grid.get('Name', '')!r} is not clear", _THROUGH_PARAVIEW)
    return found[0]


def _points(geometry: Element, items: _DataItems) -> Floats:
    """Return the points of a <Geometry>, with shape (n, 3)."""
    layout = _setting(geometry, "GeometryType", "Type", default="xyz")
    arrays = [array.ravel() for array in items.under(geometry)]
    if layout in ("x", "xy", "xyz") and not arrays[0].size % len(layout):
        points = arrays[0].reshape(-1, len(layout))
    elif layout in ("x_y", "x_y_z") and [len(array) for array in arrays] == [len(arrays[0])] * len(layout[::2]):
        points = np.column_stack(arrays)
    else:
        raise unreadable(_FORMAT, f"its points do not fit a known layout ({layout.upper()})", _THROUGH_PARAVIEW)
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def _part(grid: VtkGrid, clouds: list[Floats], parts: list[_Submesh]) -> _Submesh:
    """Return the part with these cells, which is added, as are its points, if it is new."""
    number = next((k for k, cloud in enumerate(clouds) if np.array_equal(cloud, grid.points)), len(clouds))
    if number == len(clouds):
        clouds.append(grid.points)
    first_point = sum(map(len, clouds[:number]))
    for part in parts:
        is_alike = part.first_point == first_point and np.array_equal(part.grid.types, grid.types)
        if is_alike and np.array_equal(part.grid.connectivity, grid.connectivity):
            return part
    parts.append(_Submesh(grid, first_point))
    return parts[-1]


def _add_names(part: _Submesh, grid: Element, items: _DataItems, notes: list[str]) -> None:
    count = len(part.grid.types)
    for attribute in grid.findall("Attribute"):
        name, centre = attribute.get("Name", ""), _setting(attribute, "Center")
        if centre in ("face", "edge"):
            notes += ignored(f"the {centre} attribute", [name], "give the facets a grid of their own")
        elif centre == "cell" and not is_bookkeeping(name) and (values := items.under(attribute)[0]).size == count:
            part.arrays[name] = values.ravel()
    for members in grid.findall("Set"):
        name = members.get("Name", "")
        if _setting(members, "SetType", "Type") != "cell":
            notes += ignored("the set", [name], "only sets of cells are read")
            continue
        part.sets[name] = as_integers(items.under(members)[0], _FORMAT).ravel()
        if ((part.sets[name] < 0) | (part.sets[name] >= count)).any():
            raise damaged(f"the set {name!r} uses a cell outside the {count} that there are")


def _physical_names(root: Element) -> dict[int, dict[int, str]]:
    """Return Gmsh's names by dimension and number, which meshio keeps as XML within an <Information>."""
    names: dict[int, dict[int, str]] = {}
    for information in root.iter("Information"):
        if (information.text or "").lstrip().startswith("<main"):
            for entry in xml_root((information.text or "").encode(), _FORMAT):
                if (entry.text or "").strip().isdecimal():
                    names.setdefault(count_of(entry, "dim", _FORMAT), {})[int(entry.text or "")] = entry.get("key", "")
    return names


def _grid_of(topology: Element, points: Floats, items: _DataItems) -> VtkGrid:
    """Return the cells of a <Topology>."""
    name = _setting(topology, "TopologyType", "Type")
    if "Order" in topology.attrib:
        raise unreadable(_FORMAT, "its cells have their own order of nodes", _THROUGH_PARAVIEW)
    table = as_integers(items.under(topology)[0], _FORMAT)
    base = count_of(topology, "BaseOffset", _FORMAT, "0")
    if name == "mixed":
        starts, sizes, types = _mixed(table.ravel())
        return VtkGrid(points, table.ravel() - base, starts, sizes, types)
    code, size = _type(name)
    if name.startswith("poly"):
        size = max(count_of(topology, "NodesPerElement", _FORMAT, str(table.shape[1] if table.ndim == 2 else size)), 1)
    if table.size % size:
        raise unreadable(_FORMAT, f"its cells of type {name!r} do not have {size} nodes each")
    starts = np.arange(0, table.size, size)
    return VtkGrid(points, table.ravel() - base, starts, np.full(len(starts), size), np.full(len(starts), code))


def _type(name: str) -> tuple[int, int]:
    """Return VTK's type and the number of nodes, for a name such as `triangle_6`."""
    for start, (code, corners) in _SHAPES.items():
        if name.startswith(start):
            return code, int(re.sub(r"\D", "", name) or corners)
    raise unsupported_cells(repr(name))


def _mixed(values: Ints) -> tuple[Ints, Ints, Ints]:
    types, sizes = np.zeros((2, max(_MIXED) + 2), dtype=np.int64)
    for code, name in _MIXED.items():
        types[code], sizes[code] = _type(name)
    # Each entry is read as if a cell began there. The true beginnings are then picked out.
    is_counted = values <= _LAST_COUNTED
    node_counts = np.where(is_counted, np.roll(values, -1), sizes.take(values, mode="clip"))
    starts = record_starts(1 + is_counted + node_counts)[:-1]
    if (unknown := np.setdiff1d(values[starts], list(_MIXED))).size:
        raise unsupported_cells(f"{unknown[0]} (in XDMF's numbering)")
    return starts + 1 + is_counted[starts], node_counts[starts], types[values[starts]]
