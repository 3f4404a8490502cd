"""The element library: which shape each of Abaqus's types has, and how its data lines are read."""

import re
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.abaqus.data import data_lines, labels
from rtqmc.mesh.raw import damaged, unsupported_cells

_LINES = {2: "line", 3: "line3"}
_SURFACES = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_SOLIDS = {
    4: "tetra",
    5: "pyramid",
    6: "wedge",
    8: "hexahedron",
    10: "tetra10",
    15: "wedge15",
    20: "hexahedron20",
    27: "hexahedron27",
}
# A name is a family, a count of nodes, and letters that change only the physics or the integration, as in CPE8RP.
_FAMILIES = {
    "truss": (r"T[23]D|R2D|RB[23]D|(?:DCC?|AC)1D", _LINES),
    "plane": (r"CP[SE]G?|(?:DC|EM|[DAF])?C2D|WARP2D", _SURFACES),
    "shell": (r"(?:SF)?M3D|R3D|D?S|STRI", _SURFACES),
    "solid": (r"(?:DC|EM|QE|[DAEF])?C3D|Q3D|SC|CSS|F3D(?=8)", _SOLIDS),
}
_BEAM = re.compile(r"(?:B|PIPE)[23](?P<order>[123])[A-Z]*")  # the orders 1 and 3 have two nodes
_NO_CELLS = re.compile(
    r"MASS|ROTARYI|HEATCAP|(?:SPRING|DASHPOT)[12A]|CONN[23]D2|JOINT\w+|D?GAP\w*|DCOUP[23]D|ITS\w+|D|A?CIN(?!AX)\w+"
)
_REFUSED = {
    r"[A-Z]*AX\w*": "is axisymmetric, and flow is solved in a plane or in space. Revolve the mesh into a 3D one, "
    "or change the type to a planar one such as CPE4 if planar flow is what you mean.",
    r"COH\w+|GK\w+": "is a cohesive or gasket element, which is not supported. "
    "Mesh the joint as a thin region of solid elements, or remove it.",
    r"V?U\d+": "is a user element, whose shape the file does not give. "
    "Change the type to the standard one with the same nodes, such as CPE4 or C3D8.",
    r"Z\d+": "is a substructure, which is not supported. Give the file that defines its mesh.",
}


class ElementType(NamedTuple):
    """`cell` is meshio's name for the shape."""

    name: str
    family: str
    cell: str
    node_count: int


def element_type(name: str) -> ElementType | None:
    """The type of this name, or None for one that is no part of the domain: a mass, a spring, an infinite element."""
    if _NO_CELLS.fullmatch(name):
        return None
    if beam := _BEAM.fullmatch(name):
        count = 3 if beam["order"] == "2" else 2
        return ElementType(name, "beam", _LINES[count], count)
    if name == "STRI65":  # six nodes, with five unknowns each
        return ElementType(name, "shell", "triangle6", 6)
    for family, (pattern, cells) in _FAMILIES.items():
        match = re.fullmatch(rf"(?:{pattern})(\d\d?)(?:[A-Z]+\d?)?", name)
        if match and (count := int(match[1])) in cells:
            return ElementType(name, family, cells[count], count)
    for pattern, reason in _REFUSED.items():
        if re.fullmatch(pattern, name):
            raise InputError(f"{name[:20]} {reason}")
    raise unsupported_cells(repr(name[:20]))


def read_elements(kind: ElementType, data: str) -> tuple[Ints, Ints]:
    """The elements' numbers, and the numbers of their nodes with the corners first, shape (nodes, elements)."""
    rows = [line.replace(",", " ").split() for line in data_lines(data)]
    width = 1 + kind.node_count
    if kind.family == "beam":  # one more node may give the cross-section's direction
        rows = [row[:width] if len(row) == width + 1 else row for row in rows]
    values = labels([word for row in rows for word in row])

    # An element may go on over several lines, but each starts on a new one.
    line_ends = np.cumsum([len(row) for row in rows], dtype=int)
    starts = np.arange(0, len(values), width)
    broken = starts[~np.isin(starts + width, line_ends)]
    if broken.size:
        cause = f"element {values[broken[0]]} of type {kind.name} does not have {kind.node_count} nodes"
        if len(rows) > 1 and len({len(row) for row in rows}) == 1:
            raise InputError(f"{cause}: every line gives {len(rows[0]) - 1}. Correct the TYPE.")
        raise damaged(cause)
    table = values.reshape(-1, width).T
    return table[0], table[[1, 3, 2]] if kind.cell == "line3" else table[1:]


def read_element_numbers(data: str) -> Ints:
    """Only the numbers of elements that are left out, whose nodes may be blank or belong to other instances."""
    return labels([line.partition(",")[0] for line in data_lines(data) if "," in line])
