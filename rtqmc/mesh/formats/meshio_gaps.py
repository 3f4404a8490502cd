"""What meshio's readers leave out or get wrong without a word: mended, noted or refused."""

import re
from typing import Any

import numpy as np

from rtqmc.mesh.formats.medit import OTHER_CELLS
from rtqmc.mesh.formats.text import decoded
from rtqmc.mesh.raw import ignored, unreadable

# For each format: what is dropped, and the pattern that finds its names.
_DROPPED = {
    "permas": [("the sets", rb"(?mi)^\s*\$[EN]SET\b.*?NAME\s*=\s*(\S+)|^\s*\$([EN]SET)\b")],
    "obj": [
        ("the names of objects and materials", rb"(?m)^\s*(?:o|usemtl)[ \t]+(\S[^\r\n]*)"),
        ("the statements", rb"(?m)^\s*(l|curv|surf)[ \t]"),
    ],
    "stl": [("the names of the solids", rb"(?m)^\s*solid[ \t]+([!-~][ -~]*)\r?$")],
    "tecplot": [("the title of the zone", rb'(?i)\bZONE\b[^"]{0,200}?\bT\s*=\s*"([^"]+)"')],
}
_NEVER_READ = {
    "h5m": "Read only nodes and elements, not MOAB's sets and tags.",
    "cgns": "Read only the section GridElements of Zone1, without boundary conditions.",
}


def prepared(file_format: str, contents: bytes) -> bytes:
    """The contents as meshio needs them. Refuses a file of which it would read only a part."""
    if file_format == "flac3d" and b"\0" not in contents[:8]:
        contents = re.sub(rb"(?m)^(?:(G)RIDPOINT|(Z)ONE|(F)ACE)(?=[ \t])", rb"\1\2\3", contents)
        return re.sub(rb"""(?m)^([ZF]GROUP +["'][^"'\n]*["'])[ \t]*\r?$""", rb"\1 SLOT Default", contents)
    if file_format == "off":  # comments may come first, and the counts may share the line of the mark
        return re.sub(rb"\A(?:\s*#[^\n]*\n)*\s*OFF\s+", b"OFF\n", contents)
    if file_format == "tecplot" and (zones := len(re.findall(rb"(?mi)^\s*ZONE\b", contents))) > 1:
        raise unreadable(
            "Tecplot", f"it has {zones} zones", "Join them with ParaView's Merge Blocks, and save as .vtu."
        )
    return contents


def omissions(file_format: str, contents: bytes) -> list[str]:
    """The notes on names that are in the file, but not in meshio's mesh."""
    notes = [_NEVER_READ[file_format]] if file_format in _NEVER_READ else []
    for what, pattern in _DROPPED.get(file_format, []):
        names = [decoded(b"".join(match.groups(b""))).strip() for match in re.finditer(pattern, contents)]
        notes += ignored(what, names)
    if file_format == "obj" and (groups := re.findall(rb"(?m)^\s*g\b[ \t]*([^\r\n]*)", contents)):
        shown = ", ".join(f"{number} is {decoded(name).strip()!r}" for number, name in enumerate(groups[:10]))
        notes.append(f"Numbered the groups in the file's order: {shown}.")
    return notes


def mend(file_format: str, mesh: Any, printed: str) -> None:
    """Correct or refuse the mesh that meshio gave. `printed` holds its warnings."""
    if file_format == "flac3d":  # the sets count through all blocks, not within each
        starts = np.cumsum([0] + [len(cells.data) for cells in mesh.cells[:-1]])
        for name, sets in mesh.cell_sets.items():
            mesh.cell_sets[name] = [members - start for members, start in zip(sets, starts, strict=True)]
    if file_format == "medit" and (skipped := re.search(OTHER_CELLS, printed)):
        raise unreadable("binary Medit", f"it has {skipped[0]}", "Save it as a text .mesh file, or at first order.")
