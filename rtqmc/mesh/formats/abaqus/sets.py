"""Element sets and surfaces, which become the regions and boundaries of the mesh.

A set lists elements and other sets, of its own scope or of an instance. A surface lists faces of elements; one that
cannot be used is left out with a note.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, reduce
from graphlib import CycleError, TopologicalSorter

import numpy as np

from rtqmc.base.arrays import Bools, Ints
from rtqmc.base.errors import InputError, located
from rtqmc.base.memory import require_memory
from rtqmc.mesh.formats.abaqus.assembly import NOTHING, AbaqusAssembly, Scope
from rtqmc.mesh.formats.abaqus.cards import (
    Card,
    data_lines,
    fields,
    key_of,
    labels,
    look_up,
    real_table,
    spelled_out,
    squeezed,
    whole_numbers,
)
from rtqmc.mesh.raw import FACET_SHAPES, Block, listed
from rtqmc.mesh.topology import distinct_sets

_BYTES_PER_MEMBER = 32  # an integer, and its copies on the way to the mesh
_UNCHECKED_MEMBERS = 10**6

_MOST_FACES = 6
# The corners of the faces S1, S2, ..., counted from one as in Abaqus's element library.
_FACES = {
    "line": [[1], [2]],
    "triangle": [[1, 2], [2, 3], [3, 1]],
    "quad": [[1, 2], [2, 3], [3, 4], [4, 1]],
    "tetra": [[1, 2, 3], [1, 4, 2], [2, 4, 3], [3, 4, 1]],
    "hexahedron": [[1, 2, 3, 4], [5, 8, 7, 6], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 8, 4], [4, 8, 5, 1]],
}
# A shell's edges are E1, E2, ...: its S1 and S2 are its two sides.
_PREFIXES = {"solid": ["S"], "plane": ["S", "E"], "shell": ["E"], "truss": ["END"], "beam": ["END"]}
_LABEL = re.compile(r"(?P<prefix>[A-Z]+)(?P<number>[1-6])")

_COMBINATIONS: dict[str, Callable[[Ints, Ints], Ints]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}


@dataclass(eq=False)
class _ElementSet:
    name: str
    pieces: list[Ints] = field(default_factory=list)
    forward_references: list["_ElementSet"] = field(default_factory=list)  # sets that it names before they are defined

    def members(self) -> Ints:
        return np.unique(np.concatenate([NOTHING, *self.pieces]))


class ElementSets:
    """The sets of every scope, as positions in the assembly."""

    def __init__(self, assembly: AbaqusAssembly, notes: list[str]) -> None:
        self._numbers = assembly.numbers
        *instances, self._top = assembly.numbers
        self._instances = {scope.key: scope for scope in instances}
        self._sets = {scope: _declared(scope) for scope in assembly.numbers}
        self._with_gaps: list[str] = []
        self._member_count = 0
        for scope, card_positions in assembly.card_positions.items():
            self._fill(scope, iter(card_positions))
        self._add_forward_references()
        if self._with_gaps:
            notes.append(f"Skipped the numbers of no element in the ranges of the sets {listed(self._with_gaps)}.")

    def by_name(self) -> dict[str, Ints]:
        """Return the sorted members of every set, under its name in the mesh."""
        owned = [(scope, entry) for scope, sets in self._sets.items() for entry in sets.values()]
        names = _mesh_names([(scope.name, entry.name) for scope, entry in owned])
        return {name: entry.members() for name, (_, entry) in zip(names, owned, strict=True)}

    def members(self, scope: Scope, entries: list[str]) -> Ints:
        """Return the elements that these numbers and names of sets stand for."""
        positions, sets = self._resolved(scope, entries)
        return np.concatenate([positions, *(entry.members() for entry in sets)])

    def readings(self, scope: Scope, entry: str) -> Iterator[tuple[Scope, str]]:
        """Yield each scope and name that `entry` may mean: `Name`, `Instance.Name` or `Assembly.Instance.Name`."""
        words = entry.replace('"', "").split(".")
        yield scope, ".".join(words)
        for start in (0, 1):
            for end in range(start + 1, len(words)):
                if instance := look_up(".".join(words[start:end]), self._instances):
                    yield instance, ".".join(words[end:])
        if sole := self._sole_instance(scope):
            yield sole, ".".join(words)

    def _sole_instance(self, scope: Scope) -> Scope | None:
        """Return the only instance, if `scope` is the assembly.

        Files that are edited by hand often leave out the instance's name where there is only one.
        """
        return next(iter(self._instances.values())) if scope is self._top and len(self._instances) == 1 else None

    def _numbering_scope(self, scope: Scope) -> Scope:
        return scope if self._numbers[scope].count else self._sole_instance(scope) or scope

    def _fill(self, scope: Scope, card_positions: Iterator[Ints]) -> None:
        for card in scope.cards:
            if card.keyword == "ELEMENT":
                positions = next(card_positions)
                if card.value("ELSET"):
                    self._sets[scope][key_of(card.parameters["ELSET"])].pieces.append(positions)
            elif card.keyword == "ELSET":
                with located(card):
                    self._add(self._sets[scope][key_of(card.required("ELSET"))], card, self._source(card, scope))

    def _source(self, card: Card, scope: Scope) -> Scope:
        """Return the scope whose elements and sets the card lists."""
        if "INSTANCE" not in card.parameters:
            return scope
        if instance := look_up(card.value("INSTANCE"), self._instances) or self._sole_part(scope):
            return instance
        raise InputError("this instance is not defined. Add its *INSTANCE, or correct the name.")

    def _sole_part(self, scope: Scope) -> Scope | None:
        """Return the one mesh of a file from which the *INSTANCE card was removed."""
        sole = self._sole_instance(scope) or scope
        has_instances = sole.opening is not None and sole.opening.keyword == "INSTANCE"
        return None if has_instances or len(self._instances) > 1 else sole

    def _add(self, target: _ElementSet, card: Card, source: Scope) -> None:
        if "GENERATE" in card.parameters:
            self._extend(target, self._ranges(card, source))
            return
        positions, sets = self._resolved(source, fields(card.data))
        target.pieces.append(positions)
        for other in sets:
            if other.pieces and not other.forward_references:  # Abaqus takes what the other set holds at this point
                self._extend(target, [other.members()])
            elif other is not target:
                target.forward_references.append(other)

    def _extend(self, target: _ElementSet, pieces: Iterable[Ints]) -> None:
        """Add members to a set, if they fit in memory.

        A short line can stand for every element, so a small file can ask for more memory than there is.
        """
        for piece in pieces:
            target.pieces.append(piece)
            self._member_count += len(piece)
            if self._member_count > _UNCHECKED_MEMBERS:
                require_memory("holding the sets", _BYTES_PER_MEMBER * self._member_count, "Remove some of them.")

    def _ranges(self, card: Card, scope: Scope) -> Iterator[Ints]:
        numbers = self._numbers[self._numbering_scope(scope)]
        lines = [line if "," in line else ",".join(line.split()) for line in data_lines(card.data)]
        for first, last, step in whole_numbers(real_table(lines, 3)).tolist():
            step = step or 1
            if last < first or step < 0:
                raise InputError(f"{first}, {last}, {step} is not a range. Give the first, the last and the step.")
            positions = numbers.in_range(first, last, step)
            if len(positions) <= (last - first) // step:
                self._with_gaps.append(card.value("ELSET"))
            yield positions

    def _resolved(self, scope: Scope, entries: list[str]) -> tuple[Ints, list[_ElementSet]]:
        """Return the positions of the elements among the entries, and the sets among them."""
        numbered = {self._numbering_scope(scope): [entry for entry in entries if entry.isdecimal()]}
        sets = []
        for entry in (entry for entry in entries if not entry.isdecimal()):
            for owner, name in self.readings(scope, entry):
                if found := look_up(name, self._sets[owner]):
                    sets.append(found)
                    break
                if name.isdecimal():
                    numbered.setdefault(owner, []).append(name)
                    break
            else:
                raise InputError(f"the set {entry[:40]!r} is used but never defined. Define it, or correct the name.")
        positions = [self._numbers[owner].positions(labels(words)) for owner, words in numbered.items()]
        return np.concatenate(positions), sets

    def _add_forward_references(self) -> None:
        waiting = {
            entry: entry.forward_references
            for sets in self._sets.values()
            for entry in sets.values()
            if entry.forward_references
        }
        try:
            for entry in TopologicalSorter(waiting).static_order():
                self._extend(entry, (other.members() for other in entry.forward_references))
        except CycleError as error:
            names = listed(entry.name for entry in error.args[1])
            raise InputError(f"the sets {names} are defined by each other. Define one of them first.") from None


def _declared(scope: Scope) -> dict[str, _ElementSet]:
    """Return the scope's sets, still empty, each in its first spelling."""
    sets: dict[str, _ElementSet] = {}
    for card in scope.cards:
        if card.keyword in ("ELEMENT", "ELSET") and card.value("ELSET"):
            sets.setdefault(key_of(card.parameters["ELSET"]), _ElementSet(card.value("ELSET")))
    return sets


def _mesh_names(names: list[tuple[str, str]]) -> list[str]:
    """For each pair of instance and name, return the plain name if it is unambiguous, and else `Instance.Name`."""
    uses = Counter(name.casefold() for _, name in names)
    plain = {name for instance, name in names if not instance or uses[name.casefold()] == 1}
    chosen = []
    for instance, name in names:
        if instance and uses[name.casefold()] > 1:
            name = f"{instance}.{name}"
            while name in plain:
                name += "'"
        chosen.append(name)
    return chosen


class _Faces:
    """The faces of the elements of the highest dimension."""

    def __init__(self, assembly: AbaqusAssembly) -> None:
        self._counts = np.zeros(assembly.element_count, dtype=int)
        prefixes = {prefix for family in _PREFIXES.values() for prefix in family}
        self._accepts = {prefix: np.zeros(assembly.element_count, dtype=bool) for prefix in prefixes}
        tables = [table for table in assembly.tables if table.kind.shape in _FACES]
        cells = [(table, np.array(_FACES[table.kind.shape]) - 1) for table in tables]
        width = max((faces.shape[1] for table, faces in cells if table.dim == assembly.dim), default=1)
        self.type = FACET_SHAPES[width]
        self._corners = np.zeros((width, assembly.element_count, _MOST_FACES), dtype=int)
        for table, faces in cells:
            if table.dim == assembly.dim and faces.shape[1] == width:
                span = slice(table.start, table.start + table.nodes.shape[1])
                self._counts[span] = len(faces)
                self._corners[:, span, : len(faces)] = table.nodes[faces].transpose(1, 2, 0)
                for prefix in _PREFIXES[table.kind.family]:
                    self._accepts[prefix][span] = True

    def corners(self, codes: Ints) -> Ints:
        """Return the positions of the faces' nodes, shape (corners, faces)."""
        return self._corners[:, codes // _MOST_FACES, codes % _MOST_FACES]

    def labelled(self, cells: Ints, label: str) -> Ints:
        """Return the face of each cell that has this label, such as S2. No label means all their free faces."""
        if not self._counts[cells].all():
            raise InputError("it is on elements that are not cells of the domain")
        if not label:
            codes = self._all_faces(cells)
            return self._with_extent(codes[self._is_free[codes]])
        match = _LABEL.fullmatch(label)
        if match and match["prefix"] in self._accepts:
            number = int(match["number"])
            if self._accepts[match["prefix"]][cells].all() and (number <= self._counts[cells]).all():
                return self._with_extent(_MOST_FACES * cells + number - 1)
        raise InputError(f"{label[:20]!r} is not a facet of its cells")

    def _all_faces(self, cells: Ints) -> Ints:
        rows, indices = np.nonzero(np.arange(_MOST_FACES) < self._counts[cells, None])
        return _MOST_FACES * cells[rows] + indices

    def _with_extent(self, codes: Ints) -> Ints:
        """Drop the degenerate faces. A triangle that is stored as a quadrilateral has an edge from a node to itself."""
        return codes[np.diff(np.sort(self.corners(codes), axis=0), axis=0).all(axis=0)]

    @cached_property
    def _is_free(self) -> Bools:
        """For each code, whether no other cell has the same face."""
        codes = self._all_faces(np.arange(len(self._counts)))
        places = distinct_sets(self.corners(codes))[1]
        free = np.zeros(_MOST_FACES * len(self._counts), dtype=bool)
        free[codes] = np.bincount(places)[places] == 1
        return free


@dataclass
class _Surface:
    instance: str
    name: str
    faces: Ints = field(default_factory=NOTHING.copy)
    reason: str = ""  # why it cannot be used


_Surfaces = dict[Scope, dict[str, _Surface]]


def surface_blocks(assembly: AbaqusAssembly, sets: ElementSets, taken: set[str], notes: list[str]) -> list[Block]:
    """Return a block of facets for each surface.

    `taken` holds the names that element sets already give to boundaries.
    """
    cards = [(scope, card) for scope in assembly.numbers for card in scope.cards if card.keyword == "SURFACE"]
    if not cards:
        return []
    faces = _Faces(assembly)
    surfaces: _Surfaces = {scope: {} for scope in assembly.numbers}
    for scope, card in cards:
        key = key_of(card.parameters.get("NAME", ""))
        surface = surfaces[scope].setdefault(key, _Surface(scope.name, card.value("NAME")))
        try:
            surface.faces = np.union1d(surface.faces, _faces_of(card, scope, sets, faces, surfaces))
        except InputError as error:
            surface.reason = str(error)

    usable = []
    unusable: dict[str, list[str]] = {}
    for surface in (surface for named in surfaces.values() for surface in named.values()):
        if surface.reason or not surface.faces.size:
            unusable.setdefault(surface.reason or "it has no faces", []).append(surface.name)
        else:
            usable.append(surface)
    notes += [f"Ignored the *SURFACE {listed(names)}: {reason}." for reason, names in unusable.items()]

    blocks = []
    for name, surface in zip(_mesh_names([(s.instance, s.name) for s in usable]), usable, strict=True):
        if name in taken:
            notes.append(f"Called the surface {name!r} '{name}.surface', because an element set has its name.")
            name += ".surface"
        blocks.append(Block(faces.type, faces.corners(surface.faces), {name: np.arange(len(surface.faces))}))
    return blocks


def _faces_of(card: Card, scope: Scope, sets: ElementSets, faces: _Faces, surfaces: _Surfaces) -> Ints:
    if not card.value("NAME"):
        raise InputError("it has no name")
    if "CROP" in card.parameters:
        raise InputError("CROP is not supported")
    if "COMBINE" in card.parameters:
        return _combined(card, scope, sets, surfaces)
    if not "ELEMENT".startswith(card.choice("TYPE")):
        raise InputError(f"it is of type {card.choice('TYPE')[:20]!r}, and a boundary needs element faces")
    entries: dict[str, list[str]] = {}
    for line in data_lines(card.data):
        entry, label, *_ = [*fields(line), ""]
        entries.setdefault(squeezed(label), []).append(entry)
    try:
        cells = {label: sets.members(scope, words) for label, words in entries.items()}
    except InputError:
        raise InputError("it lists an element or a set that is not defined") from None
    return np.concatenate([NOTHING, *(faces.labelled(members, label) for label, members in cells.items())])


def _combined(card: Card, scope: Scope, sets: ElementSets, surfaces: _Surfaces) -> Ints:
    operation = _COMBINATIONS.get(spelled_out(card.choice("COMBINE", "UNION"), _COMBINATIONS))
    if operation is None:
        raise InputError("this kind of COMBINE is not supported")
    operands = []
    for entry in fields(card.data):
        found = (look_up(name, surfaces[owner]) for owner, name in sets.readings(scope, entry))
        operand = next(filter(None, found), None)
        if operand is None or operand.reason:
            raise InputError("it combines a surface that is ignored or not yet defined")
        operands.append(operand.faces)
    return reduce(operation, operands) if operands else NOTHING
