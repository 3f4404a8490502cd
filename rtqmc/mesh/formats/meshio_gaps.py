"""What meshio's readers leave out or get wrong without a word: mended, noted or refused."""

import re
from typing import Any

import numpy as np

from rtqmc.mesh.formats.medit import OTHER_CELLS
from rtqmc.mesh.formats.text import decoded
from rtqmc.mesh.formats.xml_text import xml_root
from rtqmc.mesh.raw import ignored, unreadable

_NASTRAN_CELLS = rb"(?mi)^(C(?:TRI|TRAX|QUAD|TETRA|HEXA|PENTA|PYRA|PLST|SHEAR)\w*\*?)"
_NASTRAN_READ = {
    *("CTRIAR", "CTRIA3", "CTRAX6", "CTRIAX6", "CTRIA6", "CQUADR", "CSHEAR", "CQUAD4", "CQUAD8", "CQUAD9"),
    *("CTETRA", "CPYRAM", "CPYRA", "CPENTA", "CHEXA"),
}
# For each format: what is dropped, and the pattern that finds its names.
_DROPPED = {
    "nastran": [
        ("the cards", rb"(?m)^(SET[13]?|BSURFS?)\b"),
        (
            "the names in comments",
            rb'(?m)^\$(?:HMNAME|\s*Pset:|\s*Elements and Element Properties for)[^"\n]*"([^"\n]+)"',
        ),
    ],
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
    if file_format == "nastran":
        return _prepared_nastran(contents)
    if file_format == "flac3d" and b"\0" not in contents[:8]:
        contents = re.sub(rb"(?m)^(?:(G)RIDPOINT|(Z)ONE|(F)ACE)(?=[ \t])", rb"\1\2\3", contents)
        return re.sub(rb"""(?m)^([ZF]GROUP +["'][^"'\n]*["'])[ \t]*\r?$""", rb"\1 SLOT Default", contents)
    if file_format == "tecplot" and (zones := len(re.findall(rb"(?mi)^\s*ZONE\b", contents))) > 1:
        raise unreadable(
            "Tecplot", f"it has {zones} zones", "Join them with ParaView's Merge Blocks, and save as .vtu."
        )
    if file_format == "xdmf":
        _require_plain_xdmf(contents)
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
    if file_format == "nastran" and np.any(mesh.point_data.get("nastran:ref", 0)):
        raise _local_coordinates()
    if file_format == "medit" and (skipped := re.search(OTHER_CELLS, printed)):
        raise unreadable("binary Medit", f"it has {skipped[0]}", "Save it as a text .mesh file, or at first order.")


def _prepared_nastran(contents: bytes) -> bytes:
    bulk = re.split(rb"(?m)^\s*BEGIN BULK.*", contents, maxsplit=1)[-1]
    if re.search(rb"(?mi)^\s*INCLUDE\b", bulk):
        raise unreadable("Nastran", "it has INCLUDE statements", "Put the included cards into the file itself.")
    if re.search(rb"(?mi)^\s*BEGIN +(BULK|SUPER)", bulk):
        raise unreadable("Nastran", "it has several parts or superelements")
    if re.search(rb"(?m)^GRDSET(?: *,[^,\n]*, *0*[1-9]|[ ]{10}[ 0]{0,7}[1-9])", bulk):
        raise _local_coordinates()
    if unknown := sorted(set(map(decoded, re.findall(_NASTRAN_CELLS, bulk))) - _NASTRAN_READ):
        raise unreadable("Nastran", f"{unknown[0]} cards are not read", "Export it in small-field format, or as .vtu.")
    return b"BEGIN BULK\n" + bulk  # which a file of bulk data alone may lack


def _local_coordinates() -> Exception:
    return unreadable("Nastran", "it has nodes in local coordinate systems", "Export all nodes in the basic system.")


def _require_plain_xdmf(contents: bytes) -> None:
    root = xml_root(contents, "XDMF")
    how = "Open it in ParaView, apply Merge Blocks, and save the result as .vtu."
    if (grids := len(root.findall(".//Grid"))) > 1:
        raise unreadable("XDMF", f"it has {grids} grids, for parts, tags or time steps, and only one is read", how)
    if root.find(".//Set") is not None:
        raise unreadable("XDMF", "it has sets, which are not read", "Store the regions as a cell attribute.")
