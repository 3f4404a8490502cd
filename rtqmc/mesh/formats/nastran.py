"""Read Nastran bulk data in small, large or free fields. Property ids give the names.

meshio ignores a node's coordinate system without an error, and takes the fields after an element's nodes for more
nodes. It also refuses a file without BEGIN BULK.
"""

import re
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.text import as_integers, decoded, numbers, uncommented
from rtqmc.mesh.raw import (
    Block,
    IdIndex,
    RawMesh,
    damaged,
    grouped,
    ignored,
    shape_named,
    unreadable,
    unsupported_cells,
)

_FORMAT = "Nastran"
# Each card's shape and its most nodes, which follow the element's id and its property.
_ELEMENTS = {
    **dict.fromkeys((b"CBAR", b"CBEAM", b"CROD", b"CTUBE", b"CBUSH", b"CBUSH1D", b"CGAP"), ("line", 2)),
    **dict.fromkeys((b"CTRIA3", b"CTRIAR", b"CPLSTN3", b"CPLSTS3"), ("triangle", 3)),
    **dict.fromkeys((b"CTRIA6", b"CTRIAX6", b"CTRAX6", b"CPLSTN6", b"CPLSTS6"), ("triangle", 6)),
    **dict.fromkeys((b"CQUAD4", b"CQUADR", b"CSHEAR", b"CPLSTN4", b"CPLSTS4"), ("quad", 4)),
    **dict.fromkeys((b"CQUAD8", b"CPLSTN8", b"CPLSTS8"), ("quad", 8)),
    **dict.fromkeys((b"CQUAD", b"CQUAD9"), ("quad", 9)),
    **dict.fromkeys((b"CPYRAM", b"CPYRA"), ("pyramid", 13)),
    b"CTETRA": ("tetra", 10),
    b"CPENTA": ("wedge", 15),
    b"CHEXA": ("hexahedron", 20),
}
_AXISYMMETRIC = (b"CTRIAX6", b"CTRAX6")
_OTHER_CELLS = re.compile(rb"C(TRI|TRAX|QUAD|TET|HEX|PENT|PYR)")
_NAME_COMMENT = re.compile(rb'(?m)^\$(?:HMNAME|\s*Pset:)[^"\n]*"([^"\n]+)"')
_Card = list[bytes]  # its name, and then its fields


def parse_nastran(contents: bytes) -> RawMesh:
    """Read the GRID cards and the elements of a file, with or without the sections before its bulk data."""
    points: list[_Card] = []
    elements: list[_Card] = []
    others = []
    for card in _cards(_bulk_data(contents)):
        if card[0] in (b"GRID", b"GRDSET") and card[2].strip(b"0"):
            raise unreadable(_FORMAT, "it has nodes in local coordinate systems", "Export them in the basic system.")
        if card[0] == b"GRID":
            points.append(card)
        elif card[0] in _ELEMENTS:
            elements.append(card)
        elif _OTHER_CELLS.match(card[0]):
            raise unsupported_cells(repr(decoded(card[0])))
        else:
            others.append(decoded(card[0]))
    node_ids = IdIndex("node", _integers([card[1] for card in points]))
    coordinates = _reals([field for card in points for field in card[3:6]]).reshape(-1, 3)
    blocks = [
        _block(list(cards), node_ids) for _, cards in groupby(elements, lambda card: (card[0], len(_nodes(card))))
    ]

    notes = ignored("the cards", others) + ignored(
        "the names in comments", map(decoded, _NAME_COMMENT.findall(contents))
    )
    if any(card[0] in _AXISYMMETRIC for card in elements):
        notes.append("Read the axisymmetric elements as plane ones, without the weight of the radius.")
    if any(block.groups for block in blocks):
        notes.append("Named the groups by the elements' property ids.")
    return RawMesh(coordinates.T, blocks, tuple(notes))


def _bulk_data(contents: bytes) -> bytes:
    parts = re.split(rb"(?mi)^[ \t]*BEGIN +(?:BULK|SUPER).*", uncommented(contents, b"$"))
    bulk, *after = re.split(rb"(?mi)^[ \t]*ENDDATA", parts[-1], maxsplit=1)
    if len(parts) > 2:
        raise unreadable(_FORMAT, "it has several parts or superelements")
    if re.search(rb"(?mi)^[ \t]*INCLUDE\b", bulk):
        raise unreadable(_FORMAT, "it has INCLUDE statements", "Put the included cards into the file itself.")
    if not after and len(parts) > 1:
        raise damaged("its end mark, ENDDATA, is missing")
    if not after:
        raise InputError(
            "there is neither BEGIN BULK nor ENDDATA, so this is at most a part of a Nastran file. "
            "If it holds the whole mesh, add the line ENDDATA at its end."
        )
    return bulk


def _cards(bulk: bytes) -> Iterator[_Card]:
    """Split the bulk data into cards.

    A line has a name or a continuation mark, and then eight small fields or, with a star, four large ones.
    """
    card: _Card = []
    for line in bulk.expandtabs(8).splitlines():
        if not line.strip() or line.startswith((b"//", b"#")):
            continue
        name = line[:8].partition(b",")[0].strip().upper()
        count = 4 if b"*" in name else 8
        if b"," in line:
            fields = line.split(b",")[1:]
            if len(fields) == count + 1 and not fields[-1].strip().isdigit():  # a continuation mark
                fields.pop()
            fields += [b""] * (count - len(fields))
        else:
            fields = [line[at : at + 64 // count] for at in range(8, 72, 64 // count)]
        if name[:1].isalpha():
            if card:
                yield card
            card = [name.rstrip(b"* ")]
        if card:
            card += [field.strip() for field in fields]
    if card:
        yield card


def _nodes(card: _Card) -> list[bytes]:
    """Return an element's nodes, with the corners first. Midside nodes may be left out."""
    fields = card[3 : 3 + _ELEMENTS[card[0]][1]]
    if card[0] in _AXISYMMETRIC:  # corners and midside nodes alternate
        fields = fields[::2] + fields[1::2]
    return [field for field in fields if field.strip(b"0")]


def _block(cards: list[_Card], node_ids: IdIndex) -> Block:
    nodes = node_ids.positions(_integers([field for card in cards for field in _nodes(card)])).reshape(len(cards), -1).T
    properties = _integers([card[2] or b"-1" for card in cards])
    return Block(shape_named(_ELEMENTS[cards[0][0]][0], len(nodes)), nodes, grouped(properties, untagged=-1))


def _integers(fields: list[bytes]) -> Ints:
    return as_integers(numbers(fields, _FORMAT), _FORMAT)


def _reals(fields: list[bytes]) -> Floats:
    """Parse real numbers. A blank field is zero, and an exponent needs no letter, as in 1.5-3."""
    text = b",".join(field.replace(b" ", b"") or b"0" for field in fields)
    return numbers(re.sub(rb"(?<=[\d.])(?=[+-])", b"e", text).split(b","), _FORMAT) if fields else np.zeros(0)
