"""Which format a file is in. Several formats share a suffix, so the content decides where it can."""

import codecs
import re

from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.containers import HDF5_MARK, NETCDF_MARKS, hdf5_file
from rtqmc.mesh.formats.foreign import foreign, refuse_foreign
from rtqmc.mesh.raw import CONVERT

_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_OGRE_MARK = b"\0\x10["  # the .mesh files of a graphics engine
_START = 2**14
_SUFFIXES = {
    "gmsh": ".msh .msh2 .msh22 .msh4 .msh41",
    "abaqus": ".inp",
    "netgen": ".vol",
    "vtu": ".vtu",
    "vtk": ".vtk",
    "exodus": ".e .exo .ex2 .exii .g .gen",
    "med": ".med .rmed .mmed",
    "tetgen": ".node .ele",
    "medit": ".meshb",
    "su2": ".su2",
    "mdpa": ".mdpa",
    "avsucd": ".avs .ucd",
    "nastran": ".bdf .nas .fem",
    "permas": ".post .dato",
    "tecplot": ".tec",
    "flac3d": ".f3grid",
    "xdmf": ".xdmf .xmf",
    **{name: f".{name}" for name in ("cgns", "h5m", "hmf", "obj", "off", "ply", "stl", "ugrid", "wkt")},
}
_BY_SUFFIX = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_COMMENTS = rb"\A(?:\s*#[^\n]*\n)*\s*"
# Marks that no other format has.
_BY_CONTENT = {
    "gmsh": rb"(?m)^\s*\$MeshFormat\s",
    "vtk": rb"(?i)\A\s*# vtk DataFile",
    "vtu": rb"""<VTKFile[^>]*\stype\s*=\s*["']UnstructuredGrid""",
    "mfem": _COMMENTS + rb"MFEM ",
    "medit-text": rb"(?mi)^\s*MeshVersionFormatted\s",
    "dolfin": rb"<dolfin[\s>]",
    "xdmf": rb"<Xdmf[\s>]",
}
# For each shared suffix, the marks that tell its formats apart.
_BY_SUFFIX_AND_CONTENT = {
    ".msh": {"freefem": rb"\A\s*\d+[ \t]+\d+[ \t]+\d+[ \t]*[\r\n]"},
    ".inp": {"avsucd": _COMMENTS + rb"\d+(?:[ \t]+\d+){4}[ \t]*[\r\n]"},
    ".mesh": {"medit-text": rb"(?mi)^\s*Dimension\s+\d\s[^=]*^\s*Vertices\s+\d", "netgen": rb"\A\s*mesh3d\s"},
    ".vol": {"netgen": rb"\A\s*mesh3d\s"},
    ".dat": {
        "tecplot": rb"(?mi)^\s*(VARIABLES\s*=|ZONE\b)",
        "nastran": rb"(?m)^(\s*BEGIN BULK|CEND|GRID[ ,*])",
        "permas": rb"(?mi)^\s*\$(ENTER COMPONENT|COOR)",
    },
}
_SHARED = {
    ".mesh": "a Medit nor an MFEM mesh",
    ".dat": "a Tecplot, a Nastran nor a PERMAS file",
    ".xml": "a DOLFIN, an XDMF nor a VTK file",
}
_HDF5_GROUPS = {"ENS_MAA": "med", "connect1": "exodus", "tstt": "h5m"}


def container_format(suffix: str, contents: bytes) -> str | None:
    """The format of a netCDF or HDF5 file, or None for a file of another kind."""
    if contents.startswith(NETCDF_MARKS):
        return "exodus"
    if not contents.startswith(HDF5_MARK):
        return None
    if _BY_SUFFIX.get(suffix) in ("exodus", "med", "cgns", "h5m", "hmf"):
        return _BY_SUFFIX[suffix]
    with hdf5_file(contents, "HDF5") as file:
        groups = list(file)
    for group, name in _HDF5_GROUPS.items():
        if group in groups:
            return name
    if "VTKHDF" in groups:
        raise foreign("a VTKHDF file", "Open it in ParaView and save it as .vtu.")
    raise foreign("HDF5 data in a layout other than MED, Exodus or MOAB", f"Give its .xdmf file, if any. Or: {CONVERT}")


def is_binary(suffix: str, contents: bytes) -> bool:
    """Whether a file holds binary numbers from its start, which could be mistaken for UTF-16 text."""
    if contents.startswith(_BYTE_ORDER_MARKS):
        return False
    return suffix in (".meshb", ".ugrid", ".stl") or b"\0\0" in contents[:16] or contents.startswith(_OGRE_MARK)


def plain_format(suffix: str, contents: bytes) -> str:
    """The format of any other file, given without a byte order mark."""
    start = contents[:_START]
    for name, mark in [*_BY_CONTENT.items(), *_BY_SUFFIX_AND_CONTENT.get(suffix, {}).items()]:
        if re.search(mark, start):
            return name
    refuse_foreign(suffix, start)
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if suffix in _SHARED:
        raise InputError(f"this is neither {_SHARED[suffix]}, which are the {suffix} files that are read. {CONVERT}")
    raise InputError(
        f"the suffix {suffix!r} names no mesh format. "
        "Give a .msh, .vtu, .vtk, .inp, .vol, .exo, .med or .mesh file, or convert to one of these."
    )
