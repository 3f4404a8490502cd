"""Gmsh formats 2.2 and 4.1. meshio loses groups that overlap or share a name, and fails on SaveAll."""

import re

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.gmsh_data import element_data
from rtqmc.mesh.formats.gmsh_sections import Numbers, Sections
from rtqmc.mesh.formats.text import decoded
from rtqmc.mesh.frame import NO_SURFACE, NO_VOLUME
from rtqmc.mesh.raw import Block, Numbering, RawMesh, damaged, grouped, unsupported_cells

_NAME = re.compile(r'\s*(?:(\d)\s+)?-?(\d+)\s+"?(.*?)"?\s*')
_FIRST_ORDER_NODES = {1: 2, 2: 3, 3: 4, 4: 4, 5: 8, 6: 6, 7: 5, 15: 1}
_ENTITY_WORDS = ("point", "curve", "surface", "volume")
_TAGS = "tags"  # each element's own number, by which $ElementData refers to it
_Key = tuple[int, int]  # a dimension and a tag


def parse_gmsh(contents: bytes) -> RawMesh:
    """The nodes, elements and physical groups of a .msh file."""
    sections = Sections(contents)
    notes: list[str] = []
    if sections.version == 2:
        (tags, points), blocks = _nodes_2(sections), _elements_2(sections)
    else:
        (tags, points), blocks = _nodes_4(sections), _elements_4(sections, notes)

    filled = {(block.dim, int(tag)) for block in blocks for tag in block.groups}
    names = _physical_names(sections.bodies.get("PhysicalNames", b""), filled)
    if empty := [name for key, name in names.items() if key not in filled]:
        _require_cells(max(dim for dim, _ in names), blocks)
        hint = "" if filled else " Mesh.SaveAll does this in format 2.2: turn it off, or save in format 4.1."
        notes.append(f"Dropped the named groups that hold no elements: {', '.join(map(repr, empty))}.{hint}")
    for dim, tag in filled - set(names):
        if any(key[0] == dim and name == str(tag) for key, name in names.items()):
            raise InputError(f"'{tag}' is both the name of one group and the number of another. Name them both.")

    positions = Numbering("node", tags)(np.concatenate([np.zeros(0, int), *(b.nodes.ravel() for b in blocks)]))
    starts = np.cumsum([0] + [block.nodes.size for block in blocks])
    named = [
        Block(block.type, positions[start:end].reshape(block.nodes.shape), _named(block, names))
        for block, start, end in zip(blocks, starts, starts[1:], strict=False)
    ]
    if sections.element_data and blocks:
        ends = np.cumsum([block.count for block in blocks])[:-1]
        for name, values in element_data(sections, np.concatenate([block.arrays[_TAGS] for block in blocks])).items():
            for block, part in zip(named, np.split(values, ends), strict=True):
                block.arrays[name] = part
    return RawMesh(points.T, named, tuple(notes))


def _physical_names(body: bytes, filled: set[_Key]) -> dict[_Key, str]:
    names = {}
    for line in decoded(body).strip().split("\n")[1:]:
        if match := _NAME.fullmatch(line):
            tag = int(match[2])
            # In format 2.0 a name has no dimension, and holds for every group with its number.
            dims = [int(match[1])] if match[1] else [dim for dim in range(4) if (dim, tag) in filled] or [0]
            names.update({(dim, tag): match[3] or match[2] for dim in dims})
        elif line.strip():
            raise damaged(f"{line[:40]!r} in $PhysicalNames is not a dimension, a number and a name")
    return names


def _named(block: Block, names: dict[_Key, str]) -> dict[str, Ints]:
    groups: dict[str, Ints] = {}
    for tag, members in block.groups.items():
        name = names.get((block.dim, int(tag)), tag)
        groups[name] = np.concatenate([groups.get(name, members[:0]), members])
    return groups


def _require_cells(dim: int, blocks: list[Block]) -> None:
    """Refuse a file that holds only the boundary of a geometry of dimension `dim`."""
    saved = max((block.dim for block in blocks), default=0)
    if saved == 1 < dim:
        raise InputError(f"there are lines but no 2D or 3D cells, though the geometry is {dim}D. {NO_SURFACE}")
    if saved == 2 < dim:
        raise InputError(f"there are surface elements but no 3D cells, though the geometry is 3D. {NO_VOLUME}")


def _element_type(code: int) -> tuple[str, int]:
    """meshio's name for a Gmsh element type, and its number of nodes."""
    from meshio.gmsh import gmsh_to_meshio_type

    if code not in gmsh_to_meshio_type:
        raise unsupported_cells(f"{code} (in Gmsh's numbering)")
    name = gmsh_to_meshio_type[code]
    return name, _FIRST_ORDER_NODES.get(code) or int(re.sub(r"\D", "", name))


def _nodes_2(sections: Sections) -> tuple[Ints, Floats]:
    if "ParametricNodes" not in sections.bodies:
        count, numbers = sections.counted("Nodes")
        tags, points = numbers.table(count, ("int", 1), ("double", 3))
        numbers.finish()
        return tags[:, 0], points
    count, numbers = sections.counted("ParametricNodes")
    rows = []
    for _ in range(count):
        tag, point, entity = numbers.table(1, ("int", 1), ("double", 3), ("int", 2))
        numbers.floats(int(entity[0, 0]) % 3)  # nodes on points and in volumes have no parameters
        rows.append((tag[0, 0], point[0]))
    numbers.finish()
    return np.array([tag for tag, _ in rows], dtype=int), np.reshape([point for _, point in rows], (-1, 3))


def _elements_2(sections: Sections) -> list[Block]:
    count, numbers = sections.counted("Elements")
    values = numbers.remaining_ints()
    blocks = []
    for (code, tag_count), starts in _record_starts(numbers, values, count, bool(sections.layout)).items():
        name, width = _element_type(code)
        first = np.array(starts, dtype=int)
        physical = np.abs(values[first]) if tag_count else np.zeros_like(first)
        tags = values[first - (1 if sections.layout else 3)]  # in text, the type and the count of tags lie between
        groups = grouped(physical, {}, untagged=0)
        blocks.append(Block(name, values[first + tag_count + np.arange(width)[:, None]], groups, {_TAGS: tags}))
    return blocks


def _record_starts(numbers: Numbers, values: Ints, count: int, binary: bool) -> dict[_Key, list[int]]:
    """Where the tags of each element begin, by type and number of tags. Records differ in length."""
    starts: dict[_Key, list[int]] = {}
    widths: dict[int, int] = {}
    flat, at = values.data, 0
    while count > 0 and at + 3 <= len(values):
        first, second, tag_count = flat[at], flat[at + 1], flat[at + 2]
        code, run, numbered = (first, second, 1) if binary else (second, 1, 0)
        if code not in widths:
            widths[code] = _element_type(code)[1]
        step = numbered + tag_count + widths[code]
        begin, at = at + 3 + numbered, at + 3 + run * step
        if run < 1 or tag_count < 0 or at > len(values):
            break
        starts.setdefault((code, tag_count), []).extend(range(begin, at, step))
        count -= run
    if count or at != len(values):
        raise numbers.fault("does not have the entries that it announces")
    return starts


def _nodes_4(sections: Sections) -> tuple[Ints, Floats]:
    numbers = sections.numbers("Nodes")
    tags, points = [np.zeros(0, dtype=int)], [np.zeros((0, 3))]
    for _ in range(numbers.sizes(4)[0]):
        (dim, _, parametric), (count,) = numbers.ints(3), numbers.sizes(1)
        tags.append(numbers.table(count, ("size", 1))[0][:, 0])
        points.append(numbers.table(count, ("double", 3), ("double", dim if parametric else 0))[0])
    numbers.finish()
    return np.concatenate(tags), np.vstack(points)


def _entities(sections: Sections) -> dict[_Key, list[int]]:
    """The physical tags of each entity of the geometry, or of its partition if there is one."""
    partitioned = "PartitionedEntities" in sections.bodies
    if not partitioned and "Entities" not in sections.bodies:
        return {}
    numbers = sections.numbers("PartitionedEntities" if partitioned else "Entities")
    if partitioned:
        numbers.ints(2 * numbers.sizes(2)[1])  # ghost entities
    entities = {}
    for dim, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            tag, parent_dim = numbers.ints(1)[0], dim
            if partitioned:
                parent_dim = numbers.ints(2)[0]
                numbers.counted_ints()
            numbers.floats(6 if dim else 3)
            physical = numbers.counted_ints()
            entities[dim, tag] = physical if parent_dim == dim else []
            if dim:
                numbers.counted_ints()
    return entities


def _elements_4(sections: Sections, notes: list[str]) -> list[Block]:
    entities, numbers = _entities(sections), sections.numbers("Elements")
    blocks, meshed = [], set()
    for _ in range(numbers.sizes(4)[0]):
        (dim, entity, code), (count,) = numbers.ints(3), numbers.sizes(1)
        name, width = _element_type(code)
        tags, nodes = numbers.table(count, ("size", 1), ("size", width))
        if count:
            groups: dict[str, Ints] = {str(abs(t)): np.arange(count) for t in entities.get((dim, entity), []) if t}
            blocks.append(Block(name, nodes.T, groups, {_TAGS: tags[:, 0]}))
            meshed.add((dim, entity))
    numbers.finish()
    top = max((dim for dim, _ in entities), default=0)
    _require_cells(top, blocks)
    if left_out := [tag for dim, tag in entities if dim == top and (dim, tag) not in meshed]:
        notes.append(
            f"Left out {len(left_out)} {_ENTITY_WORDS[top]}(s), such as number {left_out[0]}, "
            "for which no cells were saved. If they belong to the domain, put them in a physical group."
        )
    return blocks
