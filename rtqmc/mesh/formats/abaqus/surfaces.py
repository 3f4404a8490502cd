"""Surfaces made of element faces, which become boundaries. One that cannot be used is left out with a note."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.abaqus.assembly import NOTHING, Assembly
from rtqmc.mesh.formats.abaqus.cards import Card, fields, spelled_out, squeezed
from rtqmc.mesh.formats.abaqus.data import data_lines
from rtqmc.mesh.formats.abaqus.faces import Faces
from rtqmc.mesh.formats.abaqus.names import key_of, listed, look_up, mesh_names
from rtqmc.mesh.formats.abaqus.scopes import Scope
from rtqmc.mesh.formats.abaqus.sets import ElementSets
from rtqmc.mesh.raw import Block

_COMBINATIONS: dict[str, Callable[[Ints, Ints], Ints]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}


@dataclass
class _Surface:
    instance: str
    name: str
    faces: Ints = field(default_factory=NOTHING.copy)
    flaw: str = ""  # why it cannot be used


_Surfaces = dict[Scope, dict[str, _Surface]]


def surface_blocks(assembly: Assembly, sets: ElementSets, taken: set[str], notes: list[str]) -> list[Block]:
    """A block of facets for each surface. `taken` holds the names that element sets already give to boundaries."""
    cards = [(scope, card) for scope in assembly.numbers for card in scope.cards if card.keyword == "SURFACE"]
    if not cards:
        return []
    faces = Faces(assembly)
    surfaces: _Surfaces = {scope: {} for scope in assembly.numbers}
    for scope, card in cards:
        key = key_of(card.parameters.get("NAME", ""))
        surface = surfaces[scope].setdefault(key, _Surface(scope.name, card.value("NAME")))
        try:
            surface.faces = np.union1d(surface.faces, _faces_of(card, scope, sets, faces, surfaces))
        except InputError as error:
            surface.flaw = str(error)

    usable = []
    unusable: dict[str, list[str]] = {}
    for surface in (surface for named in surfaces.values() for surface in named.values()):
        if surface.flaw or not surface.faces.size:
            unusable.setdefault(surface.flaw or "it has no faces", []).append(surface.name)
        else:
            usable.append(surface)
    notes += [f"Ignored the *SURFACE {listed(names)}: {flaw}." for flaw, names in unusable.items()]

    blocks = []
    for name, surface in zip(mesh_names([(s.instance, s.name) for s in usable]), usable, strict=True):
        if name in taken:
            notes.append(f"Called the surface {name!r} '{name}.surface', because an element set has its name.")
            name += ".surface"
        blocks.append(Block(faces.type, faces.corners(surface.faces), {name: np.arange(len(surface.faces))}))
    return blocks


def _faces_of(card: Card, scope: Scope, sets: ElementSets, faces: Faces, surfaces: _Surfaces) -> Ints:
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
        if operand is None or operand.flaw:
            raise InputError("it combines a surface that is ignored or not yet defined")
        operands.append(operand.faces)
    return reduce(operation, operands) if operands else NOTHING
