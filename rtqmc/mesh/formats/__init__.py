"""Readers of mesh files. Each gives a `RawMesh`, and judges only the file, not the mesh."""

import re
from contextlib import suppress
from pathlib import Path

from rtqmc.base.errors import InputError
from rtqmc.base.memory import require_memory
from rtqmc.mesh.formats.abaqus import parse_abaqus
from rtqmc.mesh.formats.gmsh import parse_gmsh
from rtqmc.mesh.formats.netgen import parse_netgen
from rtqmc.mesh.formats.text import decoded, narrowed, unzipped
from rtqmc.mesh.formats.through_meshio import parse_through_meshio
from rtqmc.mesh.raw import RawMesh, damaged

_MEMORY_PER_BYTE = 15
_GMSH_HEADER = re.compile(rb"^\s*\$MeshFormat\s", re.MULTILINE)
_GMSH_SUFFIXES = (".msh", ".msh2", ".msh22", ".msh4", ".msh41")


def require_room_to_read(path: Path) -> None:
    """Refuse a file that cannot be parsed in this machine's memory."""
    with suppress(OSError):  # reading the file reports these
        require_memory(f"{path}: reading it", _MEMORY_PER_BYTE * path.stat().st_size, "Use a coarser mesh.")


def parse(path: Path, contents: bytes) -> RawMesh:
    """Choose the reader by the file's header if it is Gmsh's, and else by its suffix."""
    if not contents.strip():
        raise damaged("it is empty")
    suffix = path.suffix.lower()
    if contents.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the mesh. Fetch the file with git lfs pull.")
    if suffix in (".geo", ".step", ".stp", ".brep", ".iges", ".igs"):
        raise InputError("this is a geometry, not a mesh. Mesh it in Gmsh and give the .msh file.")
    if suffix == ".gz":
        suffix, contents = Path(path.stem).suffix.lower(), unzipped(contents, _MEMORY_PER_BYTE)
    if suffix in _GMSH_SUFFIXES or _GMSH_HEADER.search(contents[:4096]):
        return parse_gmsh(narrowed(contents))
    if suffix == ".inp":
        return parse_abaqus(decoded(narrowed(contents)), path.parent)
    if suffix == ".vol":
        return parse_netgen(decoded(narrowed(contents)))
    return parse_through_meshio(path, contents)
