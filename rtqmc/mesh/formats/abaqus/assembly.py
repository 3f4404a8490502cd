"""The nodes and elements of all scopes, numbered together from zero."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, located
from rtqmc.mesh.formats.abaqus.cards import GENERATORS, PARAMETERS, Card
from rtqmc.mesh.formats.abaqus.coordinates import IDENTITY, local_system, placement, read_nodes
from rtqmc.mesh.formats.abaqus.data import refuse_substitution
from rtqmc.mesh.formats.abaqus.elements import ElementType, element_type, read_element_numbers, read_elements
from rtqmc.mesh.formats.abaqus.names import listed
from rtqmc.mesh.formats.abaqus.scopes import Scope
from rtqmc.mesh.raw import Block, Numbering, damaged

NOTHING = np.zeros(0, dtype=int)


class Table(NamedTuple):
    """The elements of one card, whose positions run on from `start`."""

    kind: ElementType
    start: int
    nodes: Ints

    @property
    def dim(self) -> int:
        return Block(self.kind.cell, self.nodes).dim


class ElementNumbers:
    """One scope's element numbers. A look-up costs what it returns, since a file may have thousands of sets."""

    def __init__(self, numbers: Ints, start: int) -> None:
        order = np.argsort(numbers)
        self.sorted = numbers[order]
        self._positions = start + order
        twice = self.sorted[1:][np.diff(self.sorted) == 0]
        if twice.size:
            raise InputError(f"element {twice[0]} is defined twice. Renumber the mesh and save it again.")

    def positions(self, numbers: Ints) -> Ints:
        """The positions of elements that must exist."""
        places = np.searchsorted(self.sorted, numbers)
        missing = numbers[places == np.searchsorted(self.sorted, numbers, side="right")]
        if missing.size:
            raise damaged(f"element {missing[0]} is used but never defined")
        return self._positions[places]

    def in_range(self, first: int, last: int, step: int) -> Ints:
        """The positions of those elements of a range that exist."""
        span = slice(*np.searchsorted(self.sorted, [first, last + 1]))
        return self._positions[span][(self.sorted[span] - first) % step == 0]


@dataclass
class Assembly:
    """Elements that are left out have positions too, so that sets may list them, but they are in no table."""

    points: Floats = field(default_factory=lambda: np.zeros((3, 0)))
    tables: list[Table] = field(default_factory=list)
    element_count: int = 0
    numbers: dict[Scope, ElementNumbers] = field(default_factory=dict)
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
        """A block for each table, with its share of the sets of sorted positions."""
        groups: list[dict[str, Ints]] = [{} for _ in self.tables]
        for name, positions in sets.items():
            kept = positions[self.table_of[positions] >= 0]
            indices, starts = np.unique(self.table_of[kept], return_index=True)
            for index, members in zip(indices, np.split(kept, starts)[1:], strict=True):
                groups[index][name] = members - self.tables[index].start
        return [Block(table.kind.cell, table.nodes, named) for table, named in zip(self.tables, groups, strict=True)]


def assemble(scopes: list[Scope], from_meshio: bool, notes: list[str]) -> Assembly:
    """Read and place the nodes and elements of each scope."""
    assembly = Assembly()
    points = []
    tables_of: dict[Scope, list[Table]] = {}
    node_count = 0
    for scope in scopes:
        for card in scope.cards:
            _check_supported(card, notes)
        node_numbers, scope_points = _nodes(scope, notes)
        tables = _elements(scope, assembly, from_meshio, notes)
        tables_of[scope] = _renumbered(tables, node_numbers, node_count)
        points.append(scope_points)
        node_count += len(node_numbers)
    assembly.points = np.hstack(points)
    assembly.tables = _domain_tables(tables_of, notes)
    return assembly


def _domain_tables(tables_of: dict[Scope, list[Table]], notes: list[str]) -> list[Table]:
    """An instance with only elements of a lower dimension is a body of its own, such as a rigid tool or a pile."""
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
    system = IDENTITY
    for card in scope.cards:
        with located(card):
            if card.keyword == "SYSTEM":
                system = local_system(card)
            elif card.keyword == "NODE":
                numbers, points = read_nodes(card)
                all_numbers.append(numbers)
                all_points.append(system(points))
    numbers = np.concatenate(all_numbers)
    points = np.hstack(all_points)
    if scope.opening and scope.opening.keyword == "INSTANCE":
        with located(scope.opening):
            refuse_substitution(scope.opening)
            points = placement(scope.opening)(points)
    lasts = np.sort(len(numbers) - 1 - np.unique(numbers[::-1], return_index=True)[1])
    if len(lasts) < len(numbers):
        example = np.delete(numbers, lasts)[0]
        notes.append(f"Kept the last definition of the nodes that have several, such as node {example}.")
    return numbers[lasts], points[:, lasts]


def _elements(scope: Scope, assembly: Assembly, from_meshio: bool, notes: list[str]) -> list[Table]:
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
                numbers = read_element_numbers(card.data)
            else:
                numbers, nodes = read_elements(kind, card.data)
                if numbers.size:
                    tables.append(Table(kind, assembly.element_count, nodes))
        all_numbers.append(numbers)
        assembly.card_positions[scope].append(assembly.element_count + np.arange(len(numbers)))
        assembly.element_count += len(numbers)
    assembly.numbers[scope] = ElementNumbers(np.concatenate(all_numbers), first)
    return tables


def _type_of(card: Card, from_meshio: bool, notes: list[str]) -> ElementType | None:
    card.required("TYPE")
    name = card.choice("TYPE")
    if from_meshio and name == "CAX4P":
        notes.append("Read the axisymmetric type CAX4P as planar, because meshio calls every quadrilateral so.")
        name = "CPE4P"
    kind = element_type(name)
    if kind is None:
        notes.append(f"Left out the elements of type {name[:20]}, which are not cells of the domain.")
    return kind


def _renumbered(tables: list[Table], node_numbers: Ints, first_node: int) -> list[Table]:
    """The tables with positions for node numbers. All are looked up at once, since each look-up reads every node."""
    flat = np.concatenate([NOTHING, *(table.nodes.ravel() for table in tables)])
    positions = first_node + Numbering("node", node_numbers)(flat)
    pieces = np.split(positions, np.cumsum([table.nodes.size for table in tables], dtype=int))[:-1]
    return [table._replace(nodes=piece.reshape(table.nodes.shape)) for table, piece in zip(tables, pieces, strict=True)]
