"""Element sets, which list elements and other sets, of their own scope or of an instance."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.base.errors import InputError, located
from rtqmc.base.memory import require_memory
from rtqmc.mesh.formats.abaqus.assembly import NOTHING, Assembly
from rtqmc.mesh.formats.abaqus.cards import Card, fields
from rtqmc.mesh.formats.abaqus.data import data_lines, labels, real_table, whole
from rtqmc.mesh.formats.abaqus.names import key_of, listed, look_up, mesh_names
from rtqmc.mesh.formats.abaqus.scopes import Scope

_BYTES_PER_MEMBER = 32  # an integer, and its copies on the way to the mesh
_UNCHECKED_MEMBERS = 10**6


@dataclass(eq=False)
class _Set:
    name: str
    pieces: list[Ints] = field(default_factory=list)
    awaited: list["_Set"] = field(default_factory=list)  # sets that it names before they are defined

    def members(self) -> Ints:
        return np.unique(np.concatenate([NOTHING, *self.pieces]))


class ElementSets:
    """The sets of every scope, as positions in the assembly."""

    def __init__(self, assembly: Assembly, notes: list[str]) -> None:
        self._numbers = assembly.numbers
        *instances, self._top = assembly.numbers
        self._instances = {scope.key: scope for scope in instances}
        self._sets = {scope: _declared(scope) for scope in assembly.numbers}
        self._with_gaps: list[str] = []
        self._member_count = 0
        for scope, card_positions in assembly.card_positions.items():
            self._fill(scope, iter(card_positions))
        self._add_awaited()
        if self._with_gaps:
            notes.append(f"Skipped the numbers of no element in the ranges of the sets {listed(self._with_gaps)}.")

    def by_name(self) -> dict[str, Ints]:
        """The sorted members of every set, under its name in the mesh."""
        owned = [(scope, entry) for scope, sets in self._sets.items() for entry in sets.values()]
        names = mesh_names([(scope.name, entry.name) for scope, entry in owned])
        return {name: entry.members() for name, (_, entry) in zip(names, owned, strict=True)}

    def members(self, scope: Scope, entries: list[str]) -> Ints:
        """The elements that these numbers and names of sets stand for."""
        positions, sets = self._resolved(scope, entries)
        return np.concatenate([positions, *(entry.members() for entry in sets)])

    def readings(self, scope: Scope, entry: str) -> Iterator[tuple[Scope, str]]:
        """Each scope and plain name that `entry` may mean: `Name`, `Instance.Name` or `Assembly.Instance.Name`."""
        words = entry.replace('"', "").split(".")
        yield scope, ".".join(words)
        for start in (0, 1):
            for end in range(start + 1, len(words)):
                if instance := look_up(".".join(words[start:end]), self._instances):
                    yield instance, ".".join(words[end:])
        if sole := self._sole_instance(scope):
            yield sole, ".".join(words)

    def _sole_instance(self, scope: Scope) -> Scope | None:
        """Files that are edited by hand often leave out the instance's name where there is only one."""
        return next(iter(self._instances.values())) if scope is self._top and len(self._instances) == 1 else None

    def _numbering_scope(self, scope: Scope) -> Scope:
        return scope if self._numbers[scope].sorted.size else self._sole_instance(scope) or scope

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
        """The scope whose elements and sets the card lists."""
        if "INSTANCE" not in card.parameters:
            return scope
        if instance := look_up(card.value("INSTANCE"), self._instances) or self._sole_part(scope):
            return instance
        raise InputError("this instance is not defined. Add its *INSTANCE, or correct the name.")

    def _sole_part(self, scope: Scope) -> Scope | None:
        """The one mesh of a file from which the *INSTANCE card was removed."""
        sole = self._sole_instance(scope) or scope
        has_instances = sole.opening is not None and sole.opening.keyword == "INSTANCE"
        return None if has_instances or len(self._instances) > 1 else sole

    def _add(self, target: _Set, card: Card, source: Scope) -> None:
        if "GENERATE" in card.parameters:
            self._extend(target, self._ranges(card, source))
            return
        positions, sets = self._resolved(source, fields(card.data))
        target.pieces.append(positions)
        for other in sets:
            if other.pieces and not other.awaited:  # Abaqus takes what the other set holds at this point
                self._extend(target, [other.members()])
            elif other is not target:
                target.awaited.append(other)

    def _extend(self, target: _Set, pieces: Iterable[Ints]) -> None:
        """A short line can stand for every element, so a small file can ask for more memory than there is."""
        for piece in pieces:
            target.pieces.append(piece)
            self._member_count += len(piece)
            if self._member_count > _UNCHECKED_MEMBERS:
                require_memory("holding the sets", _BYTES_PER_MEMBER * self._member_count, "Remove some of them.")

    def _ranges(self, card: Card, scope: Scope) -> Iterator[Ints]:
        numbers = self._numbers[self._numbering_scope(scope)]
        lines = [line if "," in line else ",".join(line.split()) for line in data_lines(card.data)]
        for first, last, step in whole(real_table(lines, 3)).tolist():
            step = step or 1
            if last < first or step < 0:
                raise InputError(f"{first}, {last}, {step} is not a range. Give the first, the last and the step.")
            positions = numbers.in_range(first, last, step)
            if len(positions) <= (last - first) // step:
                self._with_gaps.append(card.value("ELSET"))
            yield positions

    def _resolved(self, scope: Scope, entries: list[str]) -> tuple[Ints, list[_Set]]:
        """The positions of the elements among the entries, and the sets among them."""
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

    def _add_awaited(self) -> None:
        waiting = {entry: entry.awaited for sets in self._sets.values() for entry in sets.values() if entry.awaited}
        try:
            for entry in TopologicalSorter(waiting).static_order():
                self._extend(entry, (other.members() for other in entry.awaited))
        except CycleError as error:
            names = listed(entry.name for entry in error.args[1])
            raise InputError(f"the sets {names} are defined by each other. Define one of them first.") from None


def _declared(scope: Scope) -> dict[str, _Set]:
    """The scope's sets, still empty, each in its first spelling."""
    sets: dict[str, _Set] = {}
    for card in scope.cards:
        if card.keyword in ("ELEMENT", "ELSET") and card.value("ELSET"):
            sets.setdefault(key_of(card.parameters["ELSET"]), _Set(card.value("ELSET")))
    return sets
