"""Read Kratos model parts (.mdpa).

meshio takes the ids of nodes for their positions, so it joins the wrong nodes unless they are numbered in order from 1.
It also drops properties and sub-model parts, and can take triangles for second-order lines.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh.formats.text import Cursor, as_integers, decoded, numbers, uncommented
from rtqmc.mesh.raw import (
    NOT_FACETS,
    Block,
    IdIndex,
    RawMesh,
    damaged,
    grouped,
    ignored,
    shape_named,
    unreadable,
    unsupported_cells,
)

_FORMAT = "Kratos MDPA"
_MARK = re.compile(rb"(?m)^[ \t]*(Begin|End)[ \t]+(\w+)[ \t]*([^\r\n]*)")
_KINDS = ("Elements", "Conditions", "Geometries")
# An element's name is its program's choice, so its dimension and its number of nodes give its shape.
_SHAPES = {
    1: {1: "vertex", 2: "line", 3: "line"},
    2: {1: "vertex", 2: "line", 3: "triangle", 4: "quad", 6: "triangle", 8: "quad", 9: "quad"},
    3: {1: "vertex", 2: "line", 3: "triangle", 4: "tetra", 5: "pyramid", 6: "wedge", 10: "tetra", 15: "wedge"}
    | dict.fromkeys((8, 20, 27), "hexahedron"),
}
_NAMED_DIMS = {r"Line(?!ar)|Truss|Beam": 1, r"Triangle|Quadrilateral|Surface|Shell|Membrane": 2, r"Tetra|Hexa|Prism": 3}


class _MdpaBlock(NamedTuple):
    kind: str
    name: str
    body: bytes
    part: str  # the sub-model parts around it, joined by dots


class _EntityList(NamedTuple):
    kind: str
    ids: Ints
    properties: Ints
    block: Block


def parse_mdpa(contents: bytes) -> RawMesh:
    """Read elements and conditions, named by their sub-model parts, and by their properties if these differ."""
    sections = list(_sections(uncommented(contents, b"//")))
    tables = [_table(section, 4) for section in sections if section.kind == "Nodes"]
    if not tables:
        raise unreadable(_FORMAT, "it has no Nodes")
    nodes = np.vstack(tables)
    node_ids = IdIndex("node", as_integers(nodes[:, 0], _FORMAT))
    space_dim = int((nodes[:, 1:] != nodes[:1, 1:]).any(axis=0).sum())
    lists = [_entities(each, node_ids, space_dim) for each in sections if each.kind in _KINDS and each.body.strip()]

    for kind in _KINDS:
        same_kind = [entities for entities in lists if entities.kind == kind]
        if same_kind and np.ptp(np.concatenate([entities.properties for entities in same_kind])):
            for entities in same_kind:
                entities.block.groups.update(grouped(entities.properties))
        for section in sections:
            if section.kind == f"SubModelPart{kind}":
                _add_part(section, same_kind)
    blocks = [entities.block for entities in lists]
    named = {name for block in blocks for name in block.groups}
    on_nodes = [each.part for each in sections if each.kind == "SubModelPartNodes" and each.part not in named]
    notes = ignored("the sub-model parts of nodes", on_nodes, NOT_FACETS)
    notes += ignored("the Mesh blocks", [each.name for each in sections if each.kind == "Mesh"], "use sub-model parts")
    notes += ignored("the elemental data", [each.name for each in sections if each.kind == "ElementalData"])
    return RawMesh(nodes[:, 1:].T, blocks, tuple(notes))


def _sections(contents: bytes) -> Iterator[_MdpaBlock]:
    opened: list[re.Match[bytes]] = []
    end = 0
    for mark in _MARK.finditer(contents):
        end = mark.end()
        if mark[1] == b"Begin":
            opened.append(mark)
        elif opened and opened[-1][2] == mark[2]:
            begin = opened.pop()
            part = b".".join(outer[3].strip() for outer in opened if outer[2] == b"SubModelPart")
            body = contents[begin.end() : mark.start()]
            yield _MdpaBlock(decoded(begin[2]), decoded(begin[3].strip()), body, decoded(part))
    if opened:
        raise damaged(f"the {decoded(opened[-1][2])} block never ends")
    if end and (rest := contents[end:].strip()) and b"Begin".startswith(rest):
        raise damaged("it ends within a line")


def _table(section: _MdpaBlock, width: int) -> Floats:
    values = numbers(section.body.split(), _FORMAT)
    if len(values) % width:
        raise unreadable(_FORMAT, f"the rows of a {section.kind} block do not all have {width} numbers")
    return values.reshape(-1, width)


def _entities(section: _MdpaBlock, node_ids: IdIndex, space_dim: int) -> _EntityList:
    table = as_integers(_table(section, Cursor(section.body, _FORMAT).next_width()), _FORMAT).T
    has_properties = section.kind != "Geometries"
    nodes = node_ids.positions(table[1 + has_properties :])
    dim = max(space_dim - (section.kind == "Conditions"), 1)
    dim = next((named for pattern, named in _NAMED_DIMS.items() if re.search(pattern, section.name)), dim)
    shape = _SHAPES[dim].get(len(nodes))
    if shape is None:
        raise unsupported_cells(repr(section.name))
    properties = table[1] if has_properties else np.zeros_like(table[0])
    return _EntityList(section.kind, table[0], properties, Block(shape_named(shape, len(nodes)), nodes))


def _add_part(section: _MdpaBlock, lists: list[_EntityList]) -> None:
    """Add a sub-model part as a group. The members of a sub-model part belong to the parts around it too."""
    ids = as_integers(_table(section, 1)[:, 0], _FORMAT)
    path = section.part.split(".")
    for entities in lists:
        members = np.flatnonzero(np.isin(entities.ids, ids))
        for depth in range(len(path)):
            entities.block.add_to_group(".".join(path[: depth + 1]), members)
