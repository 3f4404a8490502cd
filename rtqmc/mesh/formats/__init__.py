"""Read mesh files. Each reader gives a `RawMesh`, and judges only the file, not the mesh.

A format has a reader of its own only where meshio has none, or refuses or misreads sound files. Each such module says
which fault it exists for, as seen in meshio 5.3.5. All other formats go through meshio.
"""

from collections.abc import Callable
from pathlib import Path

from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.abaqus import parse_abaqus
from rtqmc.mesh.formats.detect import container_format, is_binary, plain_format
from rtqmc.mesh.formats.dolfin import parse_dolfin
from rtqmc.mesh.formats.exodus import parse_exodus
from rtqmc.mesh.formats.freefem import parse_freefem
from rtqmc.mesh.formats.gmsh import parse_gmsh
from rtqmc.mesh.formats.mdpa import parse_mdpa
from rtqmc.mesh.formats.med import parse_med
from rtqmc.mesh.formats.medit import parse_medit
from rtqmc.mesh.formats.mfem import parse_mfem
from rtqmc.mesh.formats.nastran import parse_nastran
from rtqmc.mesh.formats.netgen import parse_netgen
from rtqmc.mesh.formats.su2 import parse_su2
from rtqmc.mesh.formats.tetgen import parse_tetgen
from rtqmc.mesh.formats.text import as_utf8, decoded, unzipped
from rtqmc.mesh.formats.through_meshio import parse_through_meshio
from rtqmc.mesh.formats.vtk_legacy import parse_legacy_vtk
from rtqmc.mesh.formats.vtu import parse_vtu
from rtqmc.mesh.formats.xdmf import parse_xdmf
from rtqmc.mesh.raw import RawMesh, damaged

# The readers that need nothing but the contents.
_READERS: dict[str, Callable[[bytes], RawMesh]] = {
    "exodus": parse_exodus,
    "freefem": parse_freefem,
    "gmsh": parse_gmsh,
    "mdpa": parse_mdpa,
    "med": parse_med,
    "medit-text": parse_medit,
    "mfem": parse_mfem,
    "nastran": parse_nastran,
    "netgen": parse_netgen,
    "su2": parse_su2,
    "vtk": parse_legacy_vtk,
    "vtu": parse_vtu,
}


def parse(path: Path, contents: bytes) -> RawMesh:
    """Choose the reader by the file's content and its suffix."""
    if contents.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the mesh. Fetch the file with git lfs pull.")
    stored = contents
    if path.suffix.lower() == ".gz":
        path = path.with_suffix("")
        contents = unzipped(contents)
    if not contents.strip():
        raise damaged("it is empty")
    suffix = path.suffix.lower()
    file_format = container_format(suffix, contents)
    if file_format is None:
        if not is_binary(suffix, contents):
            contents = as_utf8(contents)
        file_format = plain_format(suffix, contents)

    if file_format in _READERS:
        return _READERS[file_format](contents)
    if file_format == "abaqus":
        return parse_abaqus(decoded(contents), path.parent)
    if file_format == "tetgen":
        return parse_tetgen(path)
    if file_format == "dolfin":
        return parse_dolfin(path, contents)
    if file_format == "xdmf":
        return parse_xdmf(path, contents)
    return parse_through_meshio(path, contents, file_format, is_on_disk=contents == stored)
