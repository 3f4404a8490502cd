"""Readers of mesh files. Each gives a `RawMesh`, and judges only the file, not the mesh."""

from contextlib import suppress
from pathlib import Path

from rtqmc.base.checks import require_memory
from rtqmc.mesh.formats.gmsh import parse_gmsh
from rtqmc.mesh.raw import RawMesh

_MEMORY_PER_BYTE = 15


def require_room_to_read(path: Path) -> None:
    """Refuse a file that cannot be parsed in this machine's memory."""
    with suppress(OSError):  # reading the file reports these
        require_memory(f"{path}: reading it", _MEMORY_PER_BYTE * path.stat().st_size, "Use a coarser mesh.")


def parse(path: Path, contents: bytes) -> RawMesh:
    return parse_gmsh(contents)
