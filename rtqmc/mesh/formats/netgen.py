"""Read Netgen's .vol files.

meshio fails on the files of recent versions of Netgen, because it does not know their `facedescriptors` section.
"""

import re

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.text import decoded
from rtqmc.mesh.raw import Block, RawMesh, damaged, grouped, unsupported_cells

_SURFACE_TYPES = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8"}
_VOLUME_TYPES = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 20: "hexahedron20"}
_MAYBE_PERIODIC = {"1", "2"}  # the other types of identification only guide the mesher
_Rows = list[list[str]]


def parse_netgen(contents: bytes) -> RawMesh:
    """Read the points, elements, materials and boundary names of a .vol file."""
    sections = _sections(decoded(contents))
    try:
        dim = int(sections.get("dimension", 3))
        names = {dim: _names(sections, "materials"), dim - 1: _names(sections, "bcnames")}
        points = np.array(_rows(sections, "points"), dtype=float).T
        volumes = _rows(sections, "volumeelements")
        surfaces = _rows(sections, "surfaceelements(gi|uv)?")
        descriptors = _rows(sections, "facedescriptors") if dim == 2 else []
        surface_labels = _descriptor_numbers(surfaces, descriptors) if descriptors else _column(surfaces, 1)
        blocks = [
            *_elements(volumes, _column(volumes, 0), 1, _VOLUME_TYPES, names.get(3, {})),
            *_elements(surfaces, surface_labels, 4, _SURFACE_TYPES, names.get(2, {})),
        ]
        notes = _notes(sections, descriptors)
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
        hint = " For a planar shape, give OCCGeometry dim=2." if dim == 3 else ""
        raise InputError(f"there is a boundary but no {dim}D cells. Generate the whole mesh before saving it.{hint}")
    return RawMesh(points, blocks, notes)


def _sections(text: str) -> dict[str, str]:
    """Return the text under each heading."""
    text, *end = re.split(r"(?m)^[ \t]*endmesh", re.sub(r"\r\n?", "\n", text), maxsplit=1)
    if not end:
        raise damaged("the word endmesh is missing")
    pieces = re.split(r"(?m)^[ \t]*([a-z]\w*)[ \t]*$", re.sub(r"(?m)^[ \t]*#.*", "", text))
    sections: dict[str, str] = {}
    for heading, body in zip(pieces[1::2], pieces[2::2], strict=True):
        if body.strip():  # the name of an identification also stands alone on a line, but has nothing under it
            sections[heading] = body
        else:
            sections.setdefault(heading, body)
    return sections


def _rows(sections: dict[str, str], pattern: str) -> _Rows:
    """Return the words of each line of the section whose name matches, which starts with its length."""
    for name, body in sections.items():
        if re.fullmatch(pattern, name):
            (count,), *rows = filter(None, map(str.split, body.split("\n")))
            if int(count) != len(rows):
                raise damaged(f"the {name} section announces {count} lines and has {len(rows)}")
            return rows
    return []


def _names(sections: dict[str, str], section: str) -> dict[int, str]:
    return {int(number): " ".join(words) for number, *words in _rows(sections, section) if words}


def _column(rows: _Rows, index: int) -> Ints:
    return np.array([row[index] for row in rows], dtype=int)


def _descriptor_numbers(surfaces: _Rows, descriptors: _Rows) -> Ints:
    """Return each cell's material.

    In 2D, that is the number of its face descriptor, which its line repeats instead of naming it.
    """
    numbers = {_descriptor_key(row): number for number, row in enumerate(descriptors, 1)}
    table = np.array([row[:4] for row in surfaces], dtype=int).reshape(-1, 4)
    keys, firsts, key_of_cell = np.unique(table, axis=0, return_index=True, return_inverse=True)
    # Netgen appends the descriptors that are not listed, as it meets them.
    unlisted = (key for key in map(tuple, keys[np.argsort(firsts)].tolist()) if key not in numbers)
    numbers |= {key: number for number, key in enumerate(unlisted, len(descriptors) + 1)}
    return np.array([numbers[tuple(key)] for key in keys.tolist()], dtype=int)[key_of_cell.ravel()]


def _descriptor_key(row: list[str]) -> tuple[int, ...]:
    """Return a face descriptor as the lines of its elements give it."""
    surface, inside, outside, _, condition = map(int, row[:5])
    return surface + 1, condition, inside, outside


def _elements(rows: _Rows, labels: Ints, count_at: int, types: dict[int, str], names: dict[int, str]) -> list[Block]:
    blocks = []
    counts = _column(rows, count_at)
    for count in dict.fromkeys(counts.tolist()):
        if count not in types:
            raise unsupported_cells(f"'{count} nodes'")
        chosen = np.flatnonzero(counts == count)
        table = np.array([rows[index][count_at + 1 :][:count] for index in chosen.tolist()], dtype=int)
        blocks.append(Block(types[count], table.reshape(len(chosen), count).T - 1, grouped(labels[chosen], names)))
    return blocks


def _notes(sections: dict[str, str], descriptors: _Rows) -> tuple[str, ...]:
    """Return what NGSolve would take from the file, and this mesh does not have."""
    notes = []
    types = sections.get("identificationtypes", "").split()[1:]
    has_pairs = sections.get("identifications", "").split()[1:]
    if has_pairs and (not types or _MAYBE_PERIODIC.intersection(types)):
        notes.append("Ignored the periodic identifications: the identified sides are ordinary boundaries.")
    if "curvedelements" in sections:
        notes.append("Ignored the curving of the cells: their edges are straight.")
    if len({_descriptor_key(row) for row in descriptors}) < len(descriptors):
        notes.append("Some face descriptors are identical, so their cells all have the material of the last one.")
    renumbered = any(int(row[4]) != number for number, row in enumerate(descriptors, 1))
    if renumbered and "edgesegmentsgi3" not in sections:
        notes.append(
            "Numbered the materials by face descriptor, as NGSolve now does. "
            "The older version that wrote this file may have used the descriptors' bc numbers: check the regions."
        )
    return tuple(notes)


def _segments(sections: dict[str, str], names: dict[int, str]) -> list[Block]:
    if rows := _rows(sections, "edgesegmentsgi3"):
        table = np.array([(row[6], row[0], row[1]) for row in rows], dtype=int).T
        descriptors = enumerate(_rows(sections, "edgedescriptors"), 1)
        names = {number: " ".join(row[8:]) for number, row in descriptors if row[8:]} | names
        return [Block("line", table[1:] - 1, grouped(table[0] + 1, names))]
    if rows := _rows(sections, "edgesegments(gi2?)?"):
        table = np.array([(row[0], row[2], row[3]) for row in rows], dtype=int).T
        return [Block("line", table[1:] - 1, grouped(table[0], names))]
    if any(re.fullmatch(r"edgesegments(?!(gi[23]?)?$).*", name) for name in sections):
        raise InputError("this layout of Netgen's edge segments is not supported. Export in Gmsh2 format.")
    return []
