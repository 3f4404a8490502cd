"""Netgen's .vol files. meshio does not know the layout of recent versions."""

import re

import numpy as np

from rtqmc.base.errors import InputError
from rtqmc.mesh.raw import Block, RawMesh, damaged, grouped, unsupported_cells

_SURFACE_TYPES = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8"}
_VOLUME_TYPES = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 20: "hexahedron20"}
_Rows = list[list[str]]


def parse_netgen(text: str) -> RawMesh:
    """The points, elements, materials and boundary names of a .vol file."""
    text, end, _ = re.sub(r"\r\n?", "\n", text).partition("\nendmesh")
    if not end:
        raise damaged("the word endmesh is missing")
    pieces = re.split(r"^([a-z]\w*)[ \t]*$", re.sub(r"(?m)^#.*", "", text), flags=re.MULTILINE)
    sections = dict(zip(pieces[1::2], pieces[2::2], strict=True))
    try:
        dim = int(sections.get("dimension", 3))
        names = {dim: _names(sections, "materials"), dim - 1: _names(sections, "bcnames")}
        points = np.array(_rows(sections, "points"), dtype=float).T
        blocks = [
            *_elements(_rows(sections, "volumeelements"), 0, 1, _VOLUME_TYPES, names.get(3, {})),
            *_elements(_rows(sections, "surfaceelements(gi|uv)?"), 1, 4, _SURFACE_TYPES, names.get(2, {})),
        ]
        if dim < 3:
            blocks += _segments(sections, names[1])
        if dim == 1:
            ends = np.array(_rows(sections, "pointelements"), dtype=int).reshape(-1, 2).T
            blocks.append(Block("vertex", ends[:1] - 1, grouped(ends[1], names[0])))
    except InputError:
        raise
    except (ValueError, IndexError, KeyError, OverflowError):
        raise damaged("a line does not follow any Netgen layout that is supported") from None
    if any(block.dim == dim - 1 for block in blocks) and not any(block.dim == dim for block in blocks):
        raise InputError(f"there is a boundary but no {dim}D cells. Generate the whole mesh before saving it.")
    return RawMesh(points, blocks)


def _rows(sections: dict[str, str], pattern: str) -> _Rows:
    """The words of each line of the section whose name matches, which starts with its length."""
    for name, body in sections.items():
        if re.fullmatch(pattern, name):
            (count,), *rows = filter(None, map(str.split, body.split("\n")))
            if int(count) != len(rows):
                raise damaged(f"the {name} section announces {count} lines and has {len(rows)}")
            return rows
    return []


def _names(sections: dict[str, str], section: str) -> dict[int, str]:
    return {int(number): " ".join(words) for number, *words in _rows(sections, section) if words}


def _elements(rows: _Rows, label_at: int, count_at: int, types: dict[int, str], names: dict[int, str]) -> list[Block]:
    blocks = []
    for count in dict.fromkeys(row[count_at] for row in rows):
        if int(count) not in types:
            raise unsupported_cells(f"'{count} nodes'")
        end = count_at + 1 + int(count)
        table = np.array([row[:end] for row in rows if row[count_at] == count], dtype=int).T
        blocks.append(
            Block(types[int(count)], table[np.arange(count_at + 1, end)] - 1, grouped(table[label_at], names))
        )
    return blocks


def _segments(sections: dict[str, str], names: dict[int, str]) -> list[Block]:
    if rows := _rows(sections, "edgesegmentsgi3"):
        table = np.array([(row[6], row[0], row[1]) for row in rows], dtype=int).T
        descriptors = enumerate(_rows(sections, "edgedescriptors"), 1)
        names = names | {number: " ".join(row[8:]) for number, row in descriptors if row[8:]}
        return [Block("line", table[1:] - 1, grouped(table[0] + 1, names))]
    if rows := _rows(sections, "edgesegments(gi2?)?"):
        table = np.array([(row[0], row[2], row[3]) for row in rows], dtype=int).T
        return [Block("line", table[1:] - 1, grouped(table[0], names))]
    if any(re.fullmatch(r"edgesegments(?!(gi[23]?)?$).*", name) for name in sections):
        raise InputError("this layout of Netgen's edge segments is not supported. Export in Gmsh2 format.")
    return []
