"""Read every other format through meshio.

Its readers may print, exit, hang at the end of a file, or accept half of one. This module turns each of those into an
`InputError`, and notes the names that meshio leaves out.
"""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from rtqmc.base.errors import InputError
from rtqmc.base.files import writing
from rtqmc.mesh.convert import indices, real_array
from rtqmc.mesh.formats.containers import HDF5_MARK, missing_library, require_whole_hdf5
from rtqmc.mesh.formats.labels import add_labels, is_bookkeeping
from rtqmc.mesh.formats.medit import OTHER_CELLS
from rtqmc.mesh.formats.text import check_last_number, decoded
from rtqmc.mesh.raw import NOT_FACETS, Block, RawMesh, damaged, ignored, unreadable

# meshio's name for each format, and the usual one.
_TITLES = {
    "avsucd": "AVS UCD",
    "cgns": "CGNS",
    "flac3d": "FLAC3D",
    "h5m": "MOAB H5M",
    "medit": "binary Medit",
    "tecplot": "Tecplot",
}
# What shows that a file is of the format, and the mark with which it must then end.
_END_MARKS = {
    "medit": (rb"\A(\x01\0\0\0|\0\0\0\x01)", rb"\x36\0\0\0\0{0,8}\Z|\0\0\0\x36\0{0,8}\Z"),
    "permas": (rb"(?mi)^\s*[$!](ENTER|STRUCTURE|COOR|PERMAS)", rb"(?i)\$FIN"),
    "stl": (rb"\A\s*solid[^\0]{0,4096}?\sfacet", rb"endsolid"),
}
_WITHOUT_END_MARK = {"avsucd", "obj", "off", "ply", "tecplot", "flac3d", "ugrid"}
_WAIT_FOR_MORE_LINES = {"off": "text", "tecplot": "text", "ply": "bytes"}
_MOST_READS_AT_THE_END = 100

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

_POLYGONS = {3: "triangle", 4: "quad"}


class _EofGuard(io.BufferedReader):
    """Stops the readers that skip blank lines, and take the end of the file for one more."""

    reads_at_the_end = 0

    def _counted(self, data: bytes) -> bytes:
        self.reads_at_the_end += not data
        if self.reads_at_the_end > _MOST_READS_AT_THE_END:
            raise EOFError("it ends too early")
        return data

    def readline(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().readline(size))

    def read1(self, size: int = -1, /) -> bytes:
        return self._counted(super().read1(size))


def parse_through_meshio(path: Path, contents: bytes, file_format: str, is_on_disk: bool) -> RawMesh:
    """Read the mesh in `contents`, which differ from the file at `path` if they were unpacked or recoded."""
    title = _TITLES.get(file_format, file_format.upper())
    notes = _check_ending(file_format, contents)
    ready = _prepared(file_format, contents)
    printed = io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(printed), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if ready == contents and is_on_disk:
                mesh = _read(path, file_format)
            else:
                mesh = _read_copy(path, file_format, ready)
    except ImportError as error:
        raise missing_library(error.name or "a library", f"{title} files") from None
    except InputError:
        raise
    except EOFError:
        raise damaged("it ends too early") from None
    except SystemExit:  # meshio prints its reason, and exits
        raise _failure(title, printed.getvalue().partition("Error:")[0]) from None
    except Exception as error:  # meshio's readers raise whatever an unknown layout leads them to
        raise _failure(title, f"{type(error).__name__} {error}") from None

    found = sum(len(block.data) for block in mesh.cells)
    announced = re.search(rb"(?m)^element face (\d+)", contents) if file_format == "ply" else None
    if announced and found < int(announced[1]):
        raise damaged(f"it announces {int(announced[1])} cells, and holds only {found}")
    _correct_or_refuse(file_format, mesh, printed.getvalue())
    return _raw_from_meshio(mesh, notes + _omissions(file_format, contents))


def _failure(title: str, reason: str) -> Exception:
    if title == "CGNS":
        return unreadable(title, "only meshio's own layout is read", "Open it in Gmsh and save it in format 4.1.")
    reason = " ".join(reason.split()).rstrip(".")[:200]
    return unreadable(title, f"meshio stopped with {reason!r}" if reason else "meshio does not know its layout")


def _check_ending(file_format: str, contents: bytes) -> list[str]:
    """Refuse a file that was cut, as far as its format shows that."""
    if contents.startswith(HDF5_MARK):
        require_whole_hdf5(contents, len(contents))
    if file_format in _END_MARKS:
        opening, closing = _END_MARKS[file_format]
        if re.search(opening, contents) and not re.search(closing, contents):
            raise damaged("its end mark is missing")
    is_text = b"\0" not in contents[:4096] and b"format binary" not in contents[:4096]
    if file_format in _WITHOUT_END_MARK and is_text and re.search(rb"[\d.+-]\Z", contents):
        rows = [line.split() for line in contents.splitlines()]
        alike = [word for row in rows if len(row) == len(rows[-1]) for word in row]
        return check_last_number(alike[-1], alike[:-1])
    return []


def _read_copy(path: Path, file_format: str, contents: bytes) -> Any:
    """Read the contents from a temporary file.

    meshio needs a real file, and takes a UGRID file's layout from its name.
    """
    with tempfile.TemporaryDirectory() as folder:
        with writing(copy := Path(folder) / path.name):
            copy.write_bytes(contents)
        return _read(copy, file_format)


def _read(path: Path, file_format: str) -> Any:
    import meshio

    if file_format not in _WAIT_FOR_MORE_LINES:
        return meshio.read(path, file_format)
    with _EofGuard(io.FileIO(path)) as stream:
        if _WAIT_FOR_MORE_LINES[file_format] == "bytes":
            return meshio.read(stream, file_format)
        return meshio.read(io.TextIOWrapper(stream, "utf-8", "replace"), file_format)


def _prepared(file_format: str, contents: bytes) -> bytes:
    """Return the contents as meshio needs them, or refuse a file of which it would read only a part."""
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


def _omissions(file_format: str, contents: bytes) -> list[str]:
    """Return the notes on names that are in the file, but not in meshio's mesh."""
    notes = [_NEVER_READ[file_format]] if file_format in _NEVER_READ else []
    for what, pattern in _DROPPED.get(file_format, []):
        names = [decoded(b"".join(match.groups(b""))).strip() for match in re.finditer(pattern, contents)]
        notes += ignored(what, names)
    if file_format == "obj" and (groups := re.findall(rb"(?m)^\s*g\b[ \t]*([^\r\n]*)", contents)):
        shown = ", ".join(f"{number} is {decoded(name).strip()!r}" for number, name in enumerate(groups[:10]))
        notes.append(f"Numbered the groups in the file's order: {shown}.")
    return notes


def _correct_or_refuse(file_format: str, mesh: Any, printed: str) -> None:
    """Correct or refuse the mesh that meshio gave. `printed` holds its warnings."""
    if file_format == "flac3d":  # the sets count through all blocks, not within each
        starts = np.cumsum([0] + [len(cells.data) for cells in mesh.cells[:-1]])
        for name, sets in mesh.cell_sets.items():
            mesh.cell_sets[name] = [members - start for members, start in zip(sets, starts, strict=True)]
    if file_format == "medit" and (skipped := re.search(OTHER_CELLS, printed)):
        raise unreadable("binary Medit", f"it has {skipped[0]}", "Save it as a text .mesh file, or at first order.")


def _raw_from_meshio(mesh: Any, notes: list[str]) -> RawMesh:
    """Convert meshio's mesh. Cell sets and cell arrays give the groups. `notes` come before those made here."""
    points = real_array("the points", mesh.points).T
    numbers = [number for number, cells in enumerate(mesh.cells) if len(cells.data)]
    blocks = [_block(mesh.cells[number], points.shape[-1]) for number in numbers]

    sizes = [len(cells.data) for cells in mesh.cells]
    partial = [name for name, parts in mesh.cell_data.items() if [len(part) for part in parts] != sizes]
    arrays = {
        name: np.concatenate([np.ravel(parts[number]) for number in numbers])
        for name, parts in mesh.cell_data.items()
        if blocks and [np.size(part) for part in parts] == sizes
    }
    notes = notes + ignored("the cell arrays", partial, "they do not have one value a cell")
    notes += add_labels(blocks, arrays)
    notes += ignored("the sets of nodes", mesh.point_sets, NOT_FACETS)

    for name, sets in mesh.cell_sets.items():
        for number, block in zip(numbers, blocks, strict=True):
            if not is_bookkeeping(name) and number < len(sets) and sets[number] is not None:
                members = indices(f"the cell set {name!r}", sets[number], block.count)
                if members.size:
                    block.groups[name] = members
    return RawMesh(points, blocks, tuple(notes))


def _block(cells: Any, point_count: int) -> Block:
    nodes = indices("the nodes of the cells", cells.data, point_count).T
    return Block(_POLYGONS.get(len(nodes), "polygon") if cells.type.startswith("polygon") else cells.type, nodes)
