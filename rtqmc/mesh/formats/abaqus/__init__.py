"""Read Abaqus and CalculiX .inp files.

meshio keeps one mesh of an assembly and does not place it, drops surfaces, and can give an element set to the wrong
cells. It also lacks common element types such as CPE4.

`cards` cuts the text into cards, `assembly` numbers the nodes and elements of all instances together, and `sets` gives
them their names.
"""

from pathlib import Path

import numpy as np

from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.abaqus.assembly import AbaqusAssembly, assemble, split_scopes
from rtqmc.mesh.formats.abaqus.cards import Card, read_cards
from rtqmc.mesh.formats.abaqus.sets import ElementSets, surface_blocks
from rtqmc.mesh.raw import RawMesh, damaged, listed

_MOST_STRAY_NODES = 20  # centres of arcs and reference points are nodes of no element
_NOT_APPLIED = {
    "TIE": "instances are joined only where their nodes coincide",
    "IMPERFECTION": "the nodes stay where *NODE puts them",
    "MODEL CHANGE": "elements that a step removes are kept",
}


def parse_abaqus(text: str, folder: Path) -> RawMesh:
    """Read the nodes, elements, element sets and surfaces of an input file. Included files are sought in `folder`."""
    notes: list[str] = []
    cards = read_cards(text, folder, notes)
    scopes = split_scopes(cards, notes)
    from_meshio = any(card.keyword == "HEADING" and "written by meshio" in card.data for card in cards)
    assembly = assemble(scopes, from_meshio, notes)
    _require_cells(cards, assembly)
    _check_ending(cards[-1], assembly, notes)

    sets = ElementSets(assembly, notes)
    blocks = assembly.blocks(sets.by_name())
    facet_groups = {name for block in blocks if block.dim < assembly.dim for name in block.groups}
    blocks += surface_blocks(assembly, sets, facet_groups, notes)
    notes += _ignored([card for scope in scopes for card in scope.cards])
    return RawMesh(assembly.points, blocks, tuple(dict.fromkeys(notes)))


def _require_cells(cards: list[Card], assembly: AbaqusAssembly) -> None:
    if assembly.dim:
        return
    keywords = {card.keyword for card in cards}
    if "ELEMENT" in keywords and assembly.element_count:
        raise InputError("there are only elements such as masses, springs or connectors. Mesh the domain with cells.")
    if "NODE" in keywords:
        raise InputError(
            "there are nodes but no elements, so the file is truncated or is only a piece of a model. "
            "Give the whole input file, and check that the meshed part has an *INSTANCE."
        )
    raise InputError(
        "there is no *NODE card, so the file is truncated or is not an Abaqus mesh. Give the input file that defines "
        "or includes the mesh. If it is in AVS UCD format, change its suffix to .avs."
    )


def _check_ending(last: Card, assembly: AbaqusAssembly, notes: list[str]) -> None:
    """Refuse or note a file that looks truncated.

    The format has no end mark, so unused nodes are the only trace of elements that were cut off.
    """
    if last.keyword != "ELEMENT" and last.ended:
        return
    used = np.unique(np.concatenate([table.nodes.ravel() for table in assembly.tables]))
    unused = assembly.points.shape[1] - len(used)
    left_out = assembly.element_count - sum(table.nodes.shape[1] for table in assembly.tables)
    if unused > _MOST_STRAY_NODES + 2 * left_out:  # a spring may have two nodes of its own
        raise damaged(
            f"it ends {'among the elements' if last.ended else 'within a line'}, and {unused} nodes are unused"
        )
    if not last.ended:
        notes.append("The file stops within a line that follows the mesh: check that it is not truncated.")
    elif unused:
        notes.append("The file ends among its elements with nodes still unused: check that it is not truncated.")


def _ignored(cards: list[Card]) -> list[str]:
    """Return notes on the cards that a user might expect to shape or name the mesh."""
    keywords = {card.keyword for card in cards}
    notes = [f"Ignored *{keyword}: {effect}." for keyword, effect in _NOT_APPLIED.items() if keyword in keywords]
    if node_sets := [card.value("NSET") for card in cards if card.keyword == "NSET"]:
        notes.append(
            f"Ignored the node sets (*NSET) {listed(node_sets)}: "
            "only element sets and surfaces become regions and boundaries."
        )
    return notes
