"""Number the nodes and elements of all instances together from zero, and put the nodes in place.

The cards are first sorted into scopes, because each instance numbers and names things on its own, and so does the
assembly.
"""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, located
from rtqmc.mesh.formats.abaqus.cards import (
    GENERATORS,
    PARAMETERS,
    Card,
    data_lines,
    fields,
    key_of,
    labels,
    look_up,
    real_table,
    refuse_substitution,
    whole_numbers,
)
from rtqmc.mesh.limits import LARGEST_COORDINATE, require_memory_to_parse
from rtqmc.mesh.raw import DIMS, Block, IdIndex, damaged, listed, shape_named, unsupported_cells

# The shapes, by the number of nodes.
_LINES = {2: "line", 3: "line"}
_SURFACES = {3: "triangle", 4: "quad", 6: "triangle", 8: "quad", 9: "quad"}
_SOLIDS = {4: "tetra", 5: "pyramid", 6: "wedge", 10: "tetra", 15: "wedge"} | dict.fromkeys((8, 20, 27), "hexahedron")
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

NOTHING = np.zeros(0, dtype=int)


@dataclass(eq=False)
class Scope:
    """The cards of a part, of an instance, or, without a name, of the assembly and all that lies outside it."""

    name: str = ""
    key: str = ""
    opening: Card | None = None
    cards: list[Card] = field(default_factory=list)


def split_scopes(cards: list[Card], notes: list[str]) -> list[Scope]:
    """Return the instances, each with the cards of its part before its own, and then the assembly."""
    parts, instances, assembly = _nested(cards)
    if not instances:
        if parts:
            notes.append(
                "There is no *INSTANCE, so each part was read once, where it is defined. Check that the file is whole."
            )
        return [*parts.values(), assembly]

    sources = {instance: _part_of(instance, parts) for instance in instances.values()}
    sizes = {part: sum(len(card.data) + 1 for card in part.cards) for part in parts.values()}
    size = sum(sizes.get(part, 0) for part in sources.values())
    require_memory_to_parse("placing the instances", size, "Use a coarser mesh or fewer instances.")
    for instance, part in sources.items():
        # A *SYSTEM without data keeps the part's last coordinate system from reaching the instance's own nodes.
        instance.cards = [*part.cards, Card("SYSTEM"), *instance.cards]
    placed = set(sources.values())
    if unused := [part.name for part in parts.values() if part not in placed]:
        notes.append(f"Left out the parts that have no *INSTANCE: {listed(unused)}.")
    return [*instances.values(), assembly]


def _nested(cards: list[Card]) -> tuple[dict[str, Scope], dict[str, Scope], Scope]:
    defined: dict[str, dict[str, Scope]] = {"PART": {}, "INSTANCE": {}}
    assembly = Scope()
    current = assembly
    assembly_is_open = False
    for card in cards:
        if card.keyword in defined:
            with located(card):
                current = _opened(card, defined[card.keyword])
        elif card.keyword in ("END PART", "END INSTANCE", "ASSEMBLY", "END ASSEMBLY", "STEP"):
            current = assembly
            assembly_is_open = card.keyword == "ASSEMBLY" or (assembly_is_open and card.keyword == "END INSTANCE")
        else:
            current.cards.append(card)
    if current.opening:
        raise damaged(f"{current.opening} has no *END {current.opening.keyword}")
    if assembly_is_open:
        raise damaged("*ASSEMBLY has no *END ASSEMBLY")
    return defined["PART"], defined["INSTANCE"], assembly


def _opened(card: Card, siblings: dict[str, Scope]) -> Scope:
    if {"LIBRARY", "INSTANCE"} & card.parameters.keys():
        raise InputError("importing an instance from an earlier analysis is not supported. Give that analysis's file.")
    key = key_of(card.parameters.get("NAME", ""))
    if key in siblings:
        raise InputError(f"this name is used twice. Rename one {card.keyword.lower()}.")
    siblings[key] = Scope(card.value("NAME") or card.keyword.title(), key, card)
    return siblings[key]


def _part_of(instance: Scope, parts: dict[str, Scope]) -> Scope:
    name = instance.opening.value("PART") if instance.opening else ""
    if part := look_up(name, parts):
        return part
    if any(card.keyword == "NODE" for card in instance.cards):  # the instance holds its own mesh
        return Scope()
    raise InputError(f"{instance.opening}: the part {name[:80]!r} is not defined. Add its *PART, or correct the name.")


class _ElementType(NamedTuple):
    name: str
    family: str
    shape: str
    node_count: int


def _element_type(name: str) -> _ElementType | None:
    """Return the type of this name, or None for a mass, a spring or another element that is no part of the domain."""
    if _NO_CELLS.fullmatch(name):
        return None
    if beam := _BEAM.fullmatch(name):
        return _ElementType(name, "beam", "line", 3 if beam["order"] == "2" else 2)
    if name == "STRI65":  # six nodes, with five unknowns each
        return _ElementType(name, "shell", "triangle", 6)
    for family, (pattern, shapes) in _FAMILIES.items():
        match = re.fullmatch(rf"(?:{pattern})(\d\d?)(?:[A-Z]+\d?)?", name)
        if match and (count := int(match[1])) in shapes:
            return _ElementType(name, family, shapes[count], count)
    for pattern, reason in _REFUSED.items():
        if re.fullmatch(pattern, name):
            raise InputError(f"{name[:20]} {reason}")
    raise unsupported_cells(repr(name[:20]))


def _read_elements(kind: _ElementType, data: str) -> tuple[Ints, Ints]:
    """Read the elements' numbers, and the numbers of their nodes with the corners first, shape (nodes, elements)."""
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
    return table[0], table[[1, 3, 2]] if kind.shape == "line" and kind.node_count == 3 else table[1:]


def _read_element_numbers(data: str) -> Ints:
    """Read only the numbers of elements that are left out, whose nodes may be blank or belong to other instances."""
    return labels([line.partition(",")[0] for line in data_lines(data) if "," in line])


class _ElementTable(NamedTuple):
    """The elements of one card, whose positions run on from `start`."""

    kind: _ElementType
    start: int
    nodes: Ints

    @property
    def dim(self) -> int:
        return DIMS[self.kind.shape]


@dataclass
class AbaqusAssembly:
    """Elements that are left out have positions too, so that sets may list them, but they are in no table."""

    points: Floats = field(default_factory=lambda: np.zeros((3, 0)))
    tables: list[_ElementTable] = field(default_factory=list)
    element_count: int = 0
    numbers: dict[Scope, IdIndex] = field(default_factory=dict)
    card_positions: dict[Scope, list[Ints]] = field(default_factory=dict)  # for each *ELEMENT card in turn

    @cached_property
    def dim(self) -> int:
        return max((table.dim for table in self.tables), default=0)

    @cached_property
    def table_of(self) -> Ints:
        """The index of each element's table, or -1."""
        indices = np.full(self.element_count, -1)
        for index, table in enumerate(self.tables):
            indices[table.start : table.start + table.nodes.shape[1]] = index
        return indices

    def blocks(self, sets: dict[str, Ints]) -> list[Block]:
        """Return a block for each table, with its share of the sets of sorted positions."""
        groups: list[dict[str, Ints]] = [{} for _ in self.tables]
        for name, positions in sets.items():
            kept = positions[self.table_of[positions] >= 0]
            indices, starts = np.unique(self.table_of[kept], return_index=True)
            for index, members in zip(indices, np.split(kept, starts)[1:], strict=True):
                groups[index][name] = members - self.tables[index].start
        types = [shape_named(table.kind.shape, table.kind.node_count) for table in self.tables]
        return [Block(type, table.nodes, named) for type, table, named in zip(types, self.tables, groups, strict=True)]


def assemble(scopes: list[Scope], from_meshio: bool, notes: list[str]) -> AbaqusAssembly:
    """Read and place the nodes and elements of each scope."""
    assembly = AbaqusAssembly()
    points = []
    tables_of: dict[Scope, list[_ElementTable]] = {}
    node_count = 0
    for scope in scopes:
        for card in scope.cards:
            _check_supported(card, notes)
        node_numbers, scope_points = _nodes(scope, notes)
        tables = _element_tables(scope, assembly, from_meshio, notes)
        index = IdIndex("node", node_numbers, node_count)
        tables_of[scope] = [table._replace(nodes=index.positions(table.nodes)) for table in tables]
        points.append(scope_points)
        node_count += len(node_numbers)
    assembly.points = np.hstack(points)
    assembly.tables = _domain_tables(tables_of, notes)
    return assembly


def _domain_tables(tables_of: dict[Scope, list[_ElementTable]], notes: list[str]) -> list[_ElementTable]:
    """Keep the instances of the highest dimension.

    An instance with only elements of a lower dimension is a body of its own, such as a rigid tool or a pile.
    """
    dims = {scope: max(table.dim for table in tables) for scope, tables in tables_of.items() if tables}
    highest = max(dims.values(), default=0)
    if bodies := [scope.name or "the assembly" for scope, dim in dims.items() if dim < highest]:
        notes.append(f"Left out the elements of {listed(bodies)}, of which none is {highest}D.")
    return [table for scope, dim in dims.items() if dim == highest for table in tables_of[scope]]


def _check_supported(card: Card, notes: list[str]) -> None:
    if card.keyword in GENERATORS:
        raise InputError(
            f"*{card.keyword} generates, copies or moves some of the mesh, which is not supported. "
            "Give a file that lists every node and element, as Abaqus/CAE writes it."
        )
    if card.keyword in ("NODE", "ELEMENT", "ELSET", "SYSTEM"):
        with located(card):
            refuse_substitution(card)
        if unknown := [key for key in card.parameters if key not in PARAMETERS[card.keyword]]:
            notes.append(f"Ignored the unknown parameter(s) {listed(unknown)} of *{card.keyword}.")


def _nodes(scope: Scope, notes: list[str]) -> tuple[Ints, Floats]:
    all_numbers = [NOTHING]
    all_points: list[Floats] = [np.zeros((3, 0))]
    system = _IDENTITY
    for card in scope.cards:
        with located(card):
            if card.keyword == "SYSTEM":
                system = _local_system(card)
            elif card.keyword == "NODE":
                numbers, points = _read_nodes(card)
                all_numbers.append(numbers)
                all_points.append(system(points))
    numbers = np.concatenate(all_numbers)
    points = np.hstack(all_points)
    if scope.opening and scope.opening.keyword == "INSTANCE":
        with located(scope.opening):
            refuse_substitution(scope.opening)
            points = _placement(scope.opening)(points)
    lasts = np.sort(len(numbers) - 1 - np.unique(numbers[::-1], return_index=True)[1])
    if len(lasts) < len(numbers):
        example = np.delete(numbers, lasts)[0]
        notes.append(f"Kept the last definition of the nodes that have several, such as node {example}.")
    return numbers[lasts], points[:, lasts]


def _element_tables(scope: Scope, assembly: AbaqusAssembly, from_meshio: bool, notes: list[str]) -> list[_ElementTable]:
    """Give the scope's elements their positions in `assembly`. The tables still hold the file's node numbers."""
    first = assembly.element_count
    tables = []
    all_numbers = [NOTHING]
    assembly.card_positions[scope] = []
    for card in scope.cards:
        if card.keyword != "ELEMENT":
            continue
        with located(card):
            kind = _type_of(card, from_meshio, notes)
            if kind is None:
                numbers = _read_element_numbers(card.data)
            else:
                numbers, nodes = _read_elements(kind, card.data)
                if numbers.size:
                    tables.append(_ElementTable(kind, assembly.element_count, nodes))
        all_numbers.append(numbers)
        assembly.card_positions[scope].append(assembly.element_count + np.arange(len(numbers)))
        assembly.element_count += len(numbers)
    assembly.numbers[scope] = IdIndex("element", np.concatenate(all_numbers), first)
    return tables


def _type_of(card: Card, from_meshio: bool, notes: list[str]) -> _ElementType | None:
    card.required("TYPE")
    name = card.choice("TYPE")
    if from_meshio and name == "CAX4P":
        notes.append("Read the axisymmetric type CAX4P as planar, because meshio calls every quadrilateral so.")
        name = "CPE4P"
    kind = _element_type(name)
    if kind is None:
        notes.append(f"Left out the elements of type {name[:20]}, which are not cells of the domain.")
    return kind


class _Motion(NamedTuple):
    """The rigid motion x ↦ rotation x + shift."""

    rotation: Floats
    shift: Floats

    def __call__(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):  # coordinates that are not finite are refused with the mesh's checks
            return self.rotation @ points + self.shift[:, None]


_IDENTITY = _Motion(np.eye(3), np.zeros(3))


def _read_nodes(card: Card) -> tuple[Ints, Floats]:
    """Read the numbers of a *NODE card's nodes, and their rectangular coordinates, shape (3, nodes)."""
    table = real_table(data_lines(card.data), 4).T
    points = table[1:]
    system = card.choice("SYSTEM", "R")
    if "CYLINDRICAL".startswith(system):
        radius, angle, height = points
        cos, sin = _cos_and_sin(angle)
        points = np.array([radius * cos, radius * sin, height])
    elif system != "RC" and not "RECTANGULAR".startswith(system):
        raise InputError("this coordinate system is not supported. Give rectangular or cylindrical coordinates.")
    return whole_numbers(table[0]), points


def _local_system(card: Card) -> _Motion:
    """Return the motion to a local system.

    A *SYSTEM card gives the origin, then maybe a point on the x axis, then maybe one in the x-y plane.
    """
    lines = data_lines(card.data)
    if not lines:
        return _IDENTITY
    table = _finite_table(lines, 6)
    origin = table[0, :3]
    if len(lines) == 1 and not fields(",".join(lines[0].split(",")[3:])):
        return _Motion(np.eye(3), origin)
    along_x = table[0, 3:] - origin
    if len(lines) == 1:  # the z axis stays, and the x axis is projected onto the x-y plane
        along_x[2] = 0
        z = np.array([0.0, 0.0, 1.0])
    else:
        z = _unit(np.cross(along_x, table[1, :3] - origin))
    x = _unit(along_x)
    return _Motion(np.column_stack([x, np.cross(z, x), z]), origin)


def _placement(card: Card) -> _Motion:
    """Return the motion that places an instance.

    An *INSTANCE card gives a translation, and then a rotation by two points on its axis and an angle.
    """
    lines = data_lines(card.data)
    table = _finite_table(lines, 7)
    if len(lines) == 1 and table[0, 3:].any():  # the translation's line was left blank
        table = np.vstack([np.zeros(7), table])
    if len(table) > 2 or table[:1, 3:].any():
        raise InputError("the data lines are not a translation followed by a rotation. Correct them.")
    translation = table[0, :3] if lines else np.zeros(3)
    if len(table) < 2 or not table[1, 6]:
        return _Motion(np.eye(3), translation)
    pivot = table[1, :3]
    axis = _unit(table[1, 3:6] - pivot)
    cos, sin = _cos_and_sin(table[1, 6])
    rotation = cos * np.eye(3) + sin * np.cross(np.eye(3), axis) + (1 - cos) * np.outer(axis, axis)  # Rodrigues
    return _Motion(rotation, rotation @ (translation - pivot) + pivot)


def _cos_and_sin(degrees: Floats) -> tuple[Floats, Floats]:
    """Return values that are exact at right angles, so that a mesh turned into a coordinate plane lies in it."""
    from scipy.special import cosdg, sindg

    return cosdg(degrees), sindg(degrees)


def _finite_table(lines: list[str], width: int) -> Floats:
    table = real_table(lines, width)
    if not (np.abs(table) < LARGEST_COORDINATE).all():
        raise InputError(f"a number is not finite, or is beyond {LARGEST_COORDINATE:g}. Correct it.")
    return table


def _unit(vector: Floats) -> Floats:
    length = np.linalg.norm(vector)
    if not length:
        raise InputError("the points do not define an axis or a plane. Move them apart.")
    return vector / length
