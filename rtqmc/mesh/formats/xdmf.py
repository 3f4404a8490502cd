"""XDMF files with unstructured grids: a mesh, its parts, and the grids of tags that FEniCS adds to it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh.formats.cursor import whole
from rtqmc.mesh.formats.labels import add_labels, is_bookkeeping
from rtqmc.mesh.formats.vtk_cells import Grid, blocks_of
from rtqmc.mesh.formats.xdmf_items import FORMAT, THROUGH_PARAVIEW, DataItems, setting
from rtqmc.mesh.formats.xdmf_topology import grid_of
from rtqmc.mesh.formats.xml_text import count_of, xml_root
from rtqmc.mesh.raw import Block, RawMesh, damaged, ignored, unreadable


@dataclass
class _Part:
    """A list of cells, with the arrays and sets of all the grids that repeat it."""

    grid: Grid
    first_point: int
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    sets: dict[str, Ints] = field(default_factory=dict)


def parse_xdmf(path: Path, contents: bytes) -> RawMesh:
    """All grids at the first time step, named by their cell attributes and cell sets."""
    root = xml_root(contents, FORMAT)
    if root.find(".//*[@href]") is not None:
        raise unreadable(FORMAT, "it includes other XML files", THROUGH_PARAVIEW)
    items = DataItems(root, path.parent)
    notes: list[str] = []
    clouds: list[Floats] = []
    parts: list[_Part] = []
    for grid in _grids(root.findall("Domain/Grid"), notes):
        topology = items.referred(_own_or_first(grid, root, "Topology"))
        if "mesh" in setting(topology, "TopologyType", "Type"):
            raise unreadable(FORMAT, "it holds a structured grid", THROUGH_PARAVIEW)
        points = _points(items.referred(_own_or_first(grid, root, "Geometry")), items)
        part = _part(grid_of(topology, points, items), clouds, parts)
        _add_names(part, grid, items, notes)
    if not parts:
        raise unreadable(FORMAT, "it holds no grid", "Give the file that holds the mesh.")

    blocks: list[Block] = []
    labelled: dict[int, set[str]] = {}  # the first arrays in each dimension, which alone give bare numbers
    for part in parts:
        own, parents = blocks_of(part.grid, np.arange(len(part.grid.types)))
        arrays = {name: values[parents] for name, values in part.arrays.items()}
        if own and arrays:
            is_other = labelled.setdefault(own[0].dim, set(arrays)) != set(arrays)
            notes += add_labels(own, arrays, _physical_names(root), prefix_all=is_other)
        for block, cells in zip(own, np.split(parents, np.cumsum([block.count for block in own])), strict=False):
            sets = {name: np.flatnonzero(np.isin(cells, members)) for name, members in part.sets.items()}
            groups = block.groups | {name: members for name, members in sets.items() if members.size}
            blocks.append(Block(block.type, block.nodes + part.first_point, groups, block.arrays))
    return RawMesh(np.vstack(clouds).T, blocks, tuple(dict.fromkeys(notes)))


def _grids(elements: list[Element], notes: list[str]) -> Iterator[Element]:
    """The grids that hold no others."""
    for grid in elements:
        inner = grid.findall("Grid")
        if setting(grid, "GridType") == "subset":
            notes += ignored("the subset", [grid.get("Name", "")])
        elif not inner:
            yield grid
        elif setting(grid, "CollectionType") == "temporal" and len(inner) > 1:
            notes.append(f"Read the first of {len(inner)} time steps.")
            yield from _grids(inner[:1], notes)
        else:
            yield from _grids(inner, notes)


def _own_or_first(grid: Element, root: Element, tag: str) -> Element:
    """A grid without its own geometry or topology includes the file's only one."""
    found = grid.findall(tag) or root.findall(f".//{tag}")
    if len({"".join(element.itertext()).strip() for element in found}) != 1 and grid.find(tag) is None:
        found = [] if tag == "Geometry" else found[:1]  # the other topologies are those of tags
    if not found:
        raise unreadable(FORMAT, f"the <{tag}> of the grid {grid.get('Name', '')!r} is not clear", THROUGH_PARAVIEW)
    return found[0]


def _points(geometry: Element, items: DataItems) -> Floats:
    """Shape (n, 3)."""
    layout = setting(geometry, "GeometryType", "Type", default="xyz")
    arrays = [array.ravel() for array in items.under(geometry)]
    if layout in ("x", "xy", "xyz") and not arrays[0].size % len(layout):
        points = arrays[0].reshape(-1, len(layout))
    elif layout in ("x_y", "x_y_z") and [len(array) for array in arrays] == [len(arrays[0])] * len(layout[::2]):
        points = np.column_stack(arrays)
    else:
        raise unreadable(FORMAT, f"its points do not fit a known layout ({layout.upper()})", THROUGH_PARAVIEW)
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def _part(grid: Grid, clouds: list[Floats], parts: list[_Part]) -> _Part:
    """The part with these cells, which is added, as are its points, if it is new."""
    number = next((k for k, cloud in enumerate(clouds) if np.array_equal(cloud, grid.points)), len(clouds))
    if number == len(clouds):
        clouds.append(grid.points)
    first_point = sum(map(len, clouds[:number]))
    for part in parts:
        is_alike = part.first_point == first_point and np.array_equal(part.grid.types, grid.types)
        if is_alike and np.array_equal(part.grid.connectivity, grid.connectivity):
            return part
    parts.append(_Part(grid, first_point))
    return parts[-1]


def _add_names(part: _Part, grid: Element, items: DataItems, notes: list[str]) -> None:
    count = len(part.grid.types)
    for attribute in grid.findall("Attribute"):
        name, centre = attribute.get("Name", ""), setting(attribute, "Center")
        if centre in ("face", "edge"):
            notes += ignored(f"the {centre} attribute", [name], "give the facets a grid of their own")
        elif centre == "cell" and not is_bookkeeping(name) and (values := items.under(attribute)[0]).size == count:
            part.arrays[name] = values.ravel()
    for members in grid.findall("Set"):
        name = members.get("Name", "")
        if setting(members, "SetType", "Type") != "cell":
            notes += ignored("the set", [name], "only sets of cells are read")
            continue
        part.sets[name] = whole(items.under(members)[0], FORMAT).ravel()
        if ((part.sets[name] < 0) | (part.sets[name] >= count)).any():
            raise damaged(f"the set {name!r} uses a cell outside the {count} that there are")


def _physical_names(root: Element) -> dict[int, dict[int, str]]:
    """Gmsh's names by dimension and number, which meshio keeps as XML within an <Information>."""
    names: dict[int, dict[int, str]] = {}
    for information in root.iter("Information"):
        if (information.text or "").lstrip().startswith("<main"):
            for entry in xml_root((information.text or "").encode(), FORMAT):
                if (entry.text or "").strip().isdecimal():
                    names.setdefault(count_of(entry, "dim", FORMAT), {})[int(entry.text or "")] = entry.get("key", "")
    return names
