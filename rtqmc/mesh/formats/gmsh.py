"""Read Gmsh's formats 2.2 and 4.1, in text or binary.

meshio fails on files saved with SaveAll or SaveParametric, and loses one of two groups that share a name. It also
accepts a file that is truncated within its last number.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.text import decoded
from rtqmc.mesh.frame import NO_SURFACE, NO_VOLUME
from rtqmc.mesh.raw import CORNERS, Block, IdIndex, RawMesh, damaged, grouped, split_by_block, unsupported_cells

_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t]*(?:\r*\n|\Z)", re.MULTILINE)
_READ = ("MeshFormat", "PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "ParametricNodes", "Elements")
_RESULTS = {"NodeData", "ElementData", "ElementNodeData"}

_NAME = re.compile(r'\s*(?:(\d)\s+)?-?(\d+)\s+"?(.*?)"?\s*')
_ENTITY_WORDS = ("point", "curve", "surface", "volume")
_TAGS = "tags"  # each element's own number, by which $ElementData refers to it
_Key = tuple[int, int]  # a dimension and a tag


class _SectionNumbers:
    """The numbers of one section, read from the front. `layout` is None for text."""

    def __init__(self, section: str, body: bytes, layout: dict[str, np.dtype] | None) -> None:
        self._section, self._layout, self._at = section, layout, 0
        if not layout:
            body = body.replace(b"D+", b"e+").replace(b"D-", b"e-")  # as Fortran programs write exponents
        try:
            self._data = np.frombuffer(body, np.uint8) if layout else np.array(body.split(), dtype=float)
        except ValueError as error:
            raise self.fault(f"holds a word that is not a number ({str(error)[-40:].split(': ')[-1]})") from None

    def fault(self, detail: str) -> InputError:
        return damaged(f"the ${self._section} section {detail}")

    def table(self, rows: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Read `rows` records of (type, width) fields, as one (rows, width) array a field."""
        units = [width * (self._layout[type].itemsize if self._layout else 1) for type, width in columns]
        end = self._at + rows * sum(units)
        if rows < 0 or min(units) < 0 or end > len(self._data):
            raise self.fault("has fewer entries than it announces")
        records = self._data[self._at : end].reshape(rows, sum(units))
        self._at = end
        fields = []
        for (type, _), field in zip(columns, np.split(records, np.cumsum(units)[:-1], axis=1), strict=True):
            if self._layout:
                field = np.ascontiguousarray(field).view(self._layout[type])
            elif type != "double" and not ((field == np.rint(field)) & (np.abs(field) <= 2**53)).all():
                raise self.fault("has a fraction where a whole number belongs")
            fields.append(field.astype(float if type == "double" else np.int64))
        return fields

    def ints(self, count: int, type: str = "int") -> list[int]:
        return self.table(1, (type, count))[0][0].tolist()

    def sizes(self, count: int) -> list[int]:
        return self.ints(count, "size")

    def floats(self, count: int) -> Floats:
        return self.table(1, ("double", count))[0][0]

    def counted_ints(self) -> list[int]:
        return self.ints(self.sizes(1)[0])

    def remaining_ints(self) -> Ints:
        count = (len(self._data) - self._at) // (4 if self._layout else 1)
        return self.table(1, ("int", count))[0][0]

    def finish(self) -> None:
        rest = self._data[self._at :]
        if rest.tobytes().strip() if self._layout else rest.size:
            raise self.fault("has more entries than it announces")


class _GmshFile:
    """A Gmsh file, cut into its sections."""

    def __init__(self, contents: bytes) -> None:
        self.bodies: dict[str, bytes] = {}
        self.element_data: list[bytes] = []  # a file may have many such sections
        at = 0
        if b"\n" not in contents:
            contents = contents.replace(b"\r", b"\n")
        while opening := _OPENING.search(contents, at):
            name = opening[1].decode()
            at = contents.find(b"$End" + opening[1], opening.end())
            if at < 0:
                raise damaged(f"the ${name} section never ends")
            body = contents[opening.end() : at]
            if self.bodies.setdefault(name, body) != body and name in _READ:
                raise InputError(f"there are two ${name} sections. Merge the meshes in Gmsh and save them as one.")
            if name == "ElementData":
                self.element_data.append(body)
            at += len(b"$End")
        if "MeshFormat" not in self.bodies:
            if b"$MeshFormat".startswith(contents.strip()):
                raise damaged("it ends within its first word")
            raise InputError(
                "there is no $MeshFormat section, so this is not a Gmsh mesh. "
                "Save it from Gmsh in format 4.1 or 2.2, or convert it to .vtu."
            )
        line, _, probe = self.bodies["MeshFormat"].lstrip().partition(b"\n")
        header = re.fullmatch(rb"(2(?:\.[012])?|4\.1)\s+([01])\s+([48])\s*", line)
        if not header:
            raise InputError(
                f"the Gmsh format {line[:20].decode('latin-1').strip()!r} is not supported. "
                "Save the mesh in format 4.1 or 2.2 (Mesh.MshFileVersion)."
            )
        self.version = int(header[1][:1])
        self.layout = None
        if header[2] == b"1":
            order = "<" if probe.startswith(b"\x01") else ">"
            codes = {"int": "i4", "size": f"i{int(header[3])}", "double": "f8"}
            self.layout = {type: np.dtype(order + code) for type, code in codes.items()}

    def numbers(self, name: str) -> _SectionNumbers:
        return _SectionNumbers(name, self._body(name), self.layout)

    def counted(self, name: str) -> tuple[int, _SectionNumbers]:
        """Return a section of format 2, whose first line is a count in text."""
        line, _, rest = self._body(name).lstrip().partition(b"\n")
        return _SectionNumbers(name, line, None).ints(1)[0], _SectionNumbers(name, rest, self.layout)

    def _body(self, name: str) -> bytes:
        if name in self.bodies:
            return self.bodies[name]
        if self.bodies.keys() & _RESULTS:
            raise InputError(f"this Gmsh file holds results but no ${name} section. Give the file with their mesh.")
        raise InputError(
            f"there is no ${name} section: no mesh was generated, or the file is truncated. "
            "Generate the mesh and save it again."
        )


def parse_gmsh(contents: bytes) -> RawMesh:
    """Read the nodes, elements and physical groups of a .msh file."""
    file = _GmshFile(contents)
    notes: list[str] = []
    if file.version == 2:
        (tags, points), blocks = _nodes_2(file), _elements_2(file)
    else:
        (tags, points), blocks = _nodes_4(file), _elements_4(file, notes)

    filled = {(block.dim, int(tag)) for block in blocks for tag in block.groups}
    names = _physical_names(file.bodies.get("PhysicalNames", b""), filled)
    if empty := [name for key, name in names.items() if key not in filled]:
        _require_cells(max(dim for dim, _ in names), blocks)
        hint = "" if filled else " Mesh.SaveAll does this in format 2.2: turn it off, or save in format 4.1."
        notes.append(f"Dropped the named groups that hold no elements: {', '.join(map(repr, empty))}.{hint}")
    for dim, tag in filled - set(names):
        if any(key[0] == dim and name == str(tag) for key, name in names.items()):
            raise InputError(f"'{tag}' is both the name of one group and the number of another. Name them both.")

    node_ids = IdIndex("node", tags)
    named = [Block(block.type, node_ids.positions(block.nodes), _named(block, names)) for block in blocks]
    if file.element_data and blocks:
        for name, values in _element_data(file, np.concatenate([block.arrays[_TAGS] for block in blocks])).items():
            for block, part in split_by_block(values, named):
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
    """Return meshio's name for a Gmsh element type, and its number of nodes."""
    from meshio.gmsh import gmsh_to_meshio_type

    if code not in gmsh_to_meshio_type:
        raise unsupported_cells(f"{code} (in Gmsh's numbering)")
    name = gmsh_to_meshio_type[code]
    return name, CORNERS.get(name) or int(re.sub(r"\D", "", name))


def _nodes_2(file: _GmshFile) -> tuple[Ints, Floats]:
    if "ParametricNodes" not in file.bodies:
        count, numbers = file.counted("Nodes")
        tags, points = numbers.table(count, ("int", 1), ("double", 3))
        numbers.finish()
        return tags[:, 0], points
    count, numbers = file.counted("ParametricNodes")
    rows = []
    for _ in range(count):
        tag, point, entity = numbers.table(1, ("int", 1), ("double", 3), ("int", 2))
        numbers.floats(int(entity[0, 0]) % 3)  # nodes on points and in volumes have no parameters
        rows.append((tag[0, 0], point[0]))
    numbers.finish()
    return np.array([tag for tag, _ in rows], dtype=int), np.reshape([point for _, point in rows], (-1, 3))


def _elements_2(file: _GmshFile) -> list[Block]:
    count, numbers = file.counted("Elements")
    values = numbers.remaining_ints()
    blocks = []
    for (code, tag_count), starts in _record_starts(numbers, values, count, bool(file.layout)).items():
        name, width = _element_type(code)
        first = np.array(starts, dtype=int)
        physical = np.abs(values[first]) if tag_count else np.zeros_like(first)
        tags = values[first - (1 if file.layout else 3)]  # in text, the type and the count of tags lie between
        groups = grouped(physical, untagged=0)
        blocks.append(Block(name, values[first + tag_count + np.arange(width)[:, None]], groups, {_TAGS: tags}))
    return blocks


def _record_starts(numbers: _SectionNumbers, values: Ints, count: int, binary: bool) -> dict[_Key, list[int]]:
    """Return where the tags of each element begin, by type and number of tags. Records differ in length."""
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


def _nodes_4(file: _GmshFile) -> tuple[Ints, Floats]:
    numbers = file.numbers("Nodes")
    tags, points = [np.zeros(0, dtype=int)], [np.zeros((0, 3))]
    for _ in range(numbers.sizes(4)[0]):
        (dim, _, parametric), (count,) = numbers.ints(3), numbers.sizes(1)
        tags.append(numbers.table(count, ("size", 1))[0][:, 0])
        points.append(numbers.table(count, ("double", 3), ("double", dim if parametric else 0))[0])
    numbers.finish()
    return np.concatenate(tags), np.vstack(points)


def _entities(file: _GmshFile) -> dict[_Key, list[int]]:
    """Return the physical tags of each entity of the geometry, or of its partition if there is one."""
    partitioned = "PartitionedEntities" in file.bodies
    if not partitioned and "Entities" not in file.bodies:
        return {}
    numbers = file.numbers("PartitionedEntities" if partitioned else "Entities")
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


def _elements_4(file: _GmshFile, notes: list[str]) -> list[Block]:
    entities, numbers = _entities(file), file.numbers("Elements")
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


def _element_data(file: _GmshFile, tags: Ints) -> dict[str, Floats]:
    """Return each scalar view's first time step, for the elements with these `tags`.

    An element that it leaves out has NaN.
    """
    arrays: dict[str, Floats] = {}
    for name, own_tags, values in _scalar_views(file):
        order = np.argsort(own_tags)
        places = order[np.minimum(np.searchsorted(own_tags[order], tags), len(order) - 1)]
        arrays.setdefault(name, np.where(own_tags[places] == tags, values[places], np.nan))
    return arrays


def _scalar_views(file: _GmshFile) -> Iterator[tuple[str, Ints, Floats]]:
    for body in file.element_data:
        # A view that cannot be read is no fault of the mesh. A study that asks for it is told that it is not there.
        with suppress(InputError, ValueError, IndexError):
            headers = []
            for _ in ("strings", "reals", "integers"):
                count, _, body = body.lstrip().partition(b"\n")
                *lines, body = body.split(b"\n", int(count))
                headers.append(lines)
            components, elements = int(headers[2][1]), int(headers[2][2])
            if components == 1 and elements:
                tags, values = _SectionNumbers("ElementData", body, file.layout).table(
                    elements, ("int", 1), ("double", 1)
                )
                yield decoded(headers[0][0]).strip().strip('"'), tags[:, 0], values[:, 0]
