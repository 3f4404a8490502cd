"""Every other format, through meshio, which may print, exit, hang or accept half a file."""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from rtqmc.base.errors import InputError
from rtqmc.base.text import read_bytes
from rtqmc.mesh.formats.meshio_groups import raw_from_meshio
from rtqmc.mesh.formats.text import narrowed, require_last_line_end
from rtqmc.mesh.raw import RawMesh, damaged

_END_MARKS = {
    ".mesh": rb"(?mi)^\s*End\s*$",
    ".meshb": rb"\x36\0\0\0\0{0,8}\Z|\0\0\0\x36\0{0,8}\Z",
    **dict.fromkeys((".bdf", ".nas", ".fem"), rb"(?m)^ENDDATA"),
    ".post": rb"\$FIN",
    ".dato": rb"\$FIN",
    ".mdpa": rb"End \w+\s*\Z",
    ".vtu": rb"</VTKFile>",
}
_WITHOUT_END_MARK = {".vtk", ".avs", ".su2", ".obj", ".off", ".ply", ".dat", ".tec", ".f3grid", ".node", ".ele"}
_ANNOUNCED_CELLS = {
    ".vtu": rb"""<Piece[^>]*NumberOfCells\s*=\s*["']\s*(\d+)""",
    ".vtk": rb"(?m)^CELL_TYPES\s+(\d+)",
    ".ply": rb"(?m)^element face (\d+)",
    ".su2": rb"(?:NELEM|MARKER_ELEMS)\s*=\s*(\d+)",
}
_WAIT_FOR_MORE_LINES = {"off": "text", "tecplot": "text", "ply": "bytes", "mdpa": "bytes"}
_MOST_READS_AT_THE_END = 100


class _EndsForGood(io.BufferedReader):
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


def parse_through_meshio(path: Path, contents: bytes) -> RawMesh:
    """The mesh in a file, whose `contents` have been read already."""
    import meshio

    suffix = path.suffix.lower()
    formats = meshio.extension_to_filetypes.get(suffix)
    if not formats or suffix == ".svg":
        raise InputError(
            f"the suffix {path.suffix!r} names no mesh format. "
            "Give a .msh, .vtu, .vtk, .inp, .vol or .mesh file, or another that meshio reads."
        )
    is_binary = suffix in (".meshb", ".ugrid", ".stl")
    plain = contents if is_binary else narrowed(contents)
    _require_whole(path, plain)
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mesh = _read(path, formats[0]) if plain == contents else _read_recoded(path.name, formats[0], plain)
    except ImportError as error:
        raise InputError(f"reading {suffix} files needs {error.name}. Install it, or convert to .vtu.") from None
    except (Exception, SystemExit) as error:  # meshio's readers raise whatever a bad file leads them to
        detail = f" ({str(error)[:100]})" if str(error) and isinstance(error, Exception) else ""
        raise damaged(f"meshio cannot read it as {formats[0]}{detail}") from None

    found = sum(len(block.data) for block in mesh.cells)
    counts = re.findall(_ANNOUNCED_CELLS[suffix], plain) if suffix in _ANNOUNCED_CELLS else []
    if found < (announced := sum(map(int, counts))):
        raise damaged(f"it announces {announced} cells, and meshio can read only {found}")
    return raw_from_meshio(mesh)


def _require_whole(path: Path, contents: bytes) -> None:
    suffix = path.suffix.lower()
    is_text = b"\0" not in contents[:4096]
    mark = rb"endsolid" if suffix == ".stl" and is_text else _END_MARKS.get(suffix)
    if mark and not re.search(mark, contents[-4096:]):
        raise damaged("its end mark is missing")
    texts = [contents]
    if suffix in (".node", ".ele"):  # TetGen keeps a mesh in two files
        texts = [read_bytes(path.with_suffix(twin)) for twin in (".node", ".ele")]
        if not all(re.search(rb"(?m)^\s*\d", text) for text in texts):
            raise damaged("the .node or the .ele file has no numbers")
    if suffix in _WITHOUT_END_MARK and is_text:
        for text in texts:
            require_last_line_end(text[-4096:].decode("latin-1"))


def _read_recoded(name: str, file_format: str, contents: bytes) -> Any:
    """meshio needs a real file, whose XML declaration must not name the old encoding."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / name
        copy.write_bytes(re.sub(rb"""\A(<\?xml[^>]*?)\s+encoding=["'][\w-]+["']""", rb"\1", contents))
        return _read(copy, file_format)


def _read(path: Path, file_format: str) -> Any:
    import meshio

    if file_format not in _WAIT_FOR_MORE_LINES:
        return meshio.read(path, file_format)
    with _EndsForGood(io.FileIO(path)) as stream:
        if _WAIT_FOR_MORE_LINES[file_format] == "bytes":
            return meshio.read(stream, file_format)
        return meshio.read(io.TextIOWrapper(stream, "utf-8", "replace"), file_format)
