"""The cells of an XDMF grid, in VTK's terms. The two order the corners alike."""

import re
from xml.etree.ElementTree import Element

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh.formats.cursor import record_starts, whole
from rtqmc.mesh.formats.vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, Grid
from rtqmc.mesh.formats.xdmf_items import FORMAT, THROUGH_PARAVIEW, DataItems, setting
from rtqmc.mesh.formats.xml_text import count_of
from rtqmc.mesh.raw import unreadable, unsupported_cells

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


def grid_of(topology: Element, points: Floats, items: DataItems) -> Grid:
    """The cells of a <Topology>."""
    name = setting(topology, "TopologyType", "Type")
    if "Order" in topology.attrib:
        raise unreadable(FORMAT, "its cells have their own order of nodes", THROUGH_PARAVIEW)
    table = whole(items.under(topology)[0], FORMAT)
    base = count_of(topology, "BaseOffset", FORMAT, "0")
    if name == "mixed":
        starts, sizes, types = _mixed(table.ravel())
        return Grid(points, table.ravel() - base, starts, sizes, types)
    code, size = _type(name)
    if name.startswith("poly"):
        size = max(count_of(topology, "NodesPerElement", FORMAT, str(table.shape[1] if table.ndim == 2 else size)), 1)
    if table.size % size:
        raise unreadable(FORMAT, f"its cells of type {name!r} do not have {size} nodes each")
    starts = np.arange(0, table.size, size)
    return Grid(points, table.ravel() - base, starts, np.full(len(starts), size), np.full(len(starts), code))


def _type(name: str) -> tuple[int, int]:
    """VTK's type and the number of nodes, for a name such as `triangle_6`."""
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
