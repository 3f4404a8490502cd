"""Abaqus .inp files. meshio gives element sets to the wrong cells unless every block names one."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.base.errors import InputError, located
from rtqmc.mesh.formats.text import require_last_line_end
from rtqmc.mesh.raw import Block, Numbering, RawMesh, damaged, unsupported_cells

_ELEMENT = re.compile(r"(?P<family>[A-Z]+?(?:[23]D)?)(?P<nodes>\d+)[A-Z]*\d?")
_FAMILIES = (
    (r"T[23]D|R2D|DC1D", {2: "line", 3: "line3"}),
    (r"[DA]?C3D", {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 20: "hexahedron20"}),
    (r"CP[SE]G?|D?CAX|[DA]C2D|[MR]3D|D?S|STRI", {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}),
)
_MOST_STRAY_NODES = 20  # centres of arcs and reference points are nodes of no element
_BEAMS = {"B21": 2, "B31": 2, "B33": 2, "B22": 3, "B32": 3}
_MOVES_OR_ADDS = {"INCLUDE", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}


def parse_abaqus(text: str, folder: Path) -> RawMesh:
    """The nodes, elements and element sets of a file with one part."""
    if not text.rstrip().rpartition("\n")[2].startswith("*"):
        require_last_line_end(text)
    nodes: list[np.ndarray] = [np.zeros((0, 4))]
    tables: list[tuple[str, Ints]] = []
    sets: dict[str, list[Ints]] = {}
    notes = []
    for keyword, options, body in _cards(text):
        with located(f"*{keyword}"):
            if keyword == "NODE":
                nodes.append(_node_table(body))
            elif keyword == "ELEMENT":
                tables.append(_element_table(options.get("TYPE", "").upper(), body))
                if "ELSET" in options:
                    sets.setdefault(_spelling(options["ELSET"], sets), []).append(tables[-1][1][0])
            elif keyword == "ELSET":
                members = _set_members(body, "GENERATE" in options, sets, sum(t.shape[1] for _, t in tables))
                sets.setdefault(_spelling(options.get("ELSET", ""), sets), []).append(members)
            elif keyword in ("NSET", "SURFACE"):
                notes.append(f"Ignored the *{keyword} cards: only element sets become regions and boundaries.")
    if not tables:
        raise damaged("there is no *ELEMENT card")
    table = np.vstack(nodes).T
    node_positions = Numbering("node", table[0].astype(int))
    element_positions = Numbering("element", np.concatenate([elements[0] for _, elements in tables]))
    positions = {name: element_positions(np.concatenate(parts)) for name, parts in sets.items()}
    blocks, start = [], 0
    for type, elements in tables:
        end = start + elements.shape[1]
        groups = {name: at[(at >= start) & (at < end)] - start for name, at in positions.items()}
        blocks.append(Block(type, node_positions(elements[1:]), {n: at for n, at in groups.items() if at.size}))
        start = end
    unused = table.shape[1] - len(np.unique(np.concatenate([block.nodes.ravel() for block in blocks])))
    if keyword == "ELEMENT" and unused > _MOST_STRAY_NODES:
        raise damaged(f"it ends among the elements, and {unused} nodes belong to none")
    if keyword == "ELEMENT" and unused:
        notes.append("The file ends among its elements with nodes still unused: check that it is not truncated.")
    return RawMesh(table[1:], blocks, tuple(dict.fromkeys(notes)))


def _cards(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    """The keyword, options and data of each card."""
    instances = 0
    for card in re.split(r"(?m)^\*", re.sub(r"(?m)^\*\*.*", "", re.sub(r"\r\n?", "\n", text)))[1:]:
        head, _, body = card.partition("\n")
        keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', head) or [""]
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        keyword = keyword.strip().upper()
        instances += keyword == "INSTANCE"
        placed = keyword in ("INSTANCE", "SYSTEM") and (body.strip() or instances > 1)
        indirect = keyword in ("NODE", "ELEMENT") and ("INPUT" in options or options.get("SYSTEM", "R").upper() != "R")
        if keyword in _MOVES_OR_ADDS or placed or indirect:
            raise InputError(
                f"*{head.strip()[:60]} adds or moves parts of the mesh, which is not supported. "
                "Write one flat file, without parts and assemblies."
            )
        yield keyword, options, body


def _numbers(words: list[str] | list[list[str]], dtype: type) -> np.ndarray:
    try:
        return np.array(words, dtype=dtype)
    except (ValueError, OverflowError):
        raise damaged("a line has a missing or malformed number") from None


def _node_table(body: str) -> np.ndarray:
    """Rows of number, x, y, z. Abaqus reads an omitted coordinate as zero."""
    rows = [[word.strip() or "0" for word in f"{line},,,".split(",")[:4]] for line in body.split("\n") if line.strip()]
    table = _numbers(rows, float).reshape(-1, 4)
    if not (np.abs(table[:, 0]) <= 2**53).all():
        raise damaged("a node's number is out of range")
    return table


def _element_table(name: str, body: str) -> tuple[str, Ints]:
    """meshio's type, and columns of number and nodes with the corners first."""
    match = _ELEMENT.fullmatch(f"T3D{_BEAMS[name]}" if name in _BEAMS else name)
    width = int(match["nodes"]) if match else 0
    types = next((types for family, types in _FAMILIES if match and re.fullmatch(family, match["family"])), {})
    if width not in types:
        raise unsupported_cells(repr(name))
    values = _numbers(body.replace(",", " ").split(), int)
    if values.size % (1 + width):
        raise damaged(f"an element of type {name} does not have {width} nodes")
    table = values.reshape(-1, 1 + width).T
    return types[width], table[[0, 1, 3, 2]] if types[width] == "line3" else table


def _spelling(name: str, sets: dict[str, list[Ints]]) -> str:
    """Abaqus ignores the case of names; the first spelling is kept."""
    return next((known for known in sets if known.casefold() == name.casefold()), name)


def _set_members(body: str, generate: bool, sets: dict[str, list[Ints]], element_count: int) -> Ints:
    members: list[Ints] = [np.zeros(0, dtype=int)]
    if generate:
        for words in filter(None, (line.replace(",", " ").split() for line in body.split("\n"))):
            first, last, step = _numbers([*words, "1", "1"][:3], int).tolist()
            if len(words) < 2 or step < 1 or not 0 <= (last - first) // step < element_count:
                raise damaged(f"{', '.join(words)} is not a range of the elements")
            members.append(np.arange(first, last + 1, step))
        return np.concatenate(members)
    words = [word for part in re.split(r"[,\n]", body) if (word := part.strip().strip('"'))]
    for name in (_spelling(word, sets) for word in words if not word.isdigit()):
        if name not in sets:
            raise damaged(f"the set {name!r} is used but never defined")
        members.append(np.unique(np.concatenate(sets[name])))
    return np.concatenate([*members, _numbers([word for word in words if word.isdigit()], int)])
