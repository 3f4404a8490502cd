"""Sorts cards into scopes. Each instance numbers and names things on its own, and so does the assembly."""

from dataclasses import dataclass, field

from rtqmc.base.errors import InputError, located
from rtqmc.base.memory import require_memory
from rtqmc.mesh.formats.abaqus.cards import Card
from rtqmc.mesh.formats.abaqus.data import MEMORY_PER_BYTE
from rtqmc.mesh.formats.abaqus.names import key_of, listed, look_up
from rtqmc.mesh.raw import damaged


@dataclass(eq=False)
class Scope:
    """The cards of a part, of an instance, or, without a name, of the assembly and all that lies outside it."""

    name: str = ""
    key: str = ""
    opening: Card | None = None
    cards: list[Card] = field(default_factory=list)


def split_scopes(cards: list[Card], notes: list[str]) -> list[Scope]:
    """The instances, each with the cards of its part before its own, and then the assembly."""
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
    require_memory("placing the instances", MEMORY_PER_BYTE * size, "Use a coarser mesh or fewer instances.")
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
