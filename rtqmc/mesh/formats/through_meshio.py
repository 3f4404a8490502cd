"""Every other format, through meshio, which may print, exit, hang or accept half a file."""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from rtqmc.base.errors import InputError
from rtqmc.base.files import writing
from rtqmc.mesh.formats.containers import HDF5_MARK, require_whole_hdf5
from rtqmc.mesh.formats.libraries import missing_library
from rtqmc.mesh.formats.meshio_gaps import mend, omissions, prepared
from rtqmc.mesh.formats.meshio_mesh import raw_from_meshio
from rtqmc.mesh.formats.text import check_last_number
from rtqmc.mesh.raw import RawMesh, damaged, unreadable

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


def parse_through_meshio(path: Path, contents: bytes, file_format: str, is_on_disk: bool) -> RawMesh:
    """The mesh in `contents`, which differ from the file at `path` if they were unpacked or recoded."""
    title = _TITLES.get(file_format, file_format.upper())
    notes = _check_ending(file_format, contents)
    ready = prepared(file_format, contents)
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
    mend(file_format, mesh, printed.getvalue())
    return raw_from_meshio(mesh, notes + omissions(file_format, contents))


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
    """meshio needs a real file, and takes a UGRID file's layout from its name."""
    with tempfile.TemporaryDirectory() as folder:
        with writing(copy := Path(folder) / path.name):
            copy.write_bytes(contents)
        return _read(copy, file_format)


def _read(path: Path, file_format: str) -> Any:
    import meshio

    if file_format not in _WAIT_FOR_MORE_LINES:
        return meshio.read(path, file_format)
    with _EndsForGood(io.FileIO(path)) as stream:
        if _WAIT_FOR_MORE_LINES[file_format] == "bytes":
            return meshio.read(stream, file_format)
        return meshio.read(io.TextIOWrapper(stream, "utf-8", "replace"), file_format)
