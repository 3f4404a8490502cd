"""Read mesh files. Each reader gives a `RawMesh`, and judges only the file, not the mesh.

A format has a reader of its own only where meshio has none, or refuses or misreads sound files. Each such module says
which fault it exists for, as seen in meshio 5.3.5. All other formats go through meshio.

This module chooses the reader. Several formats share a suffix, so the content decides where it can. A file in a known
format that has no reader is refused by name, with a way to convert it.
"""

import codecs
import re
from collections.abc import Callable
from pathlib import Path

from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.abaqus import parse_abaqus
from rtqmc.mesh.formats.containers import HDF5_MARK, NETCDF_MARKS, hdf5_file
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
from rtqmc.mesh.raw import CONVERT, RawMesh, damaged
from rtqmc.mesh.shapes import is_gis_file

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
_FORMAT_OF_SUFFIX = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_COMMENTS = rb"\A(?:\s*#[^\n]*\n)*\s*"
# Marks that no other format has.
_MARKS = {
    "gmsh": rb"(?m)^\s*\$MeshFormat\s",
    "vtk": rb"(?i)\A\s*# vtk DataFile",
    "vtu": rb"""<VTKFile[^>]*\stype\s*=\s*["']UnstructuredGrid""",
    "mfem": _COMMENTS + rb"MFEM ",
    "medit-text": rb"(?mi)^\s*MeshVersionFormatted\s",
    "dolfin": rb"<dolfin[\s>]",
    "xdmf": rb"<Xdmf[\s>]",
}
# For each shared suffix, the marks that tell its formats apart.
_MARKS_BY_SUFFIX = {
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
_SHARED_SUFFIXES = {
    ".mesh": "a Medit nor an MFEM mesh",
    ".dat": "a Tecplot, a Nastran nor a PERMAS file",
    ".xml": "a DOLFIN, an XDMF nor a VTK file",
}
_HDF5_GROUPS = {"ENS_MAA": "med", "connect1": "exodus", "tstt": "h5m"}

_USE_GMSH = "Open it in Gmsh and save it in format 4.1."
_USE_PARAVIEW = "Open it in ParaView, apply Merge Blocks or Append Datasets, and save the result as .vtu."
_FLUENT = "Export it as CGNS and convert that in Gmsh, or open it in ParaView and save it as .vtu."
_VTK_TYPES = {
    "PolyData": "VTK polygonal data (.vtp)",
    "ImageData": "a VTK image (.vti)",
    "RectilinearGrid": "a VTK rectilinear grid (.vtr)",
    "StructuredGrid": "a VTK structured grid (.vts)",
    "PUnstructuredGrid": "the index of a partitioned VTK grid (.pvtu)",
    "vtkMultiBlockDataSet": "the index of a VTK multiblock dataset (.vtm)",
    "Collection": "a ParaView collection (.pvd)",
}
# Formats without a reader: a mark near the start of the file, the format's name, and the remedy.
_UNSUPPORTED_MARKS = (
    (rb"\A\s*\$NOD\s", "a mesh in Gmsh's format 1", _USE_GMSH),
    (rb"\A\s*\$PostFormat\s|\A\s*View\s*\"", "a Gmsh view of results", "Give the .msh file with the mesh."),
    (rb"\A\s*\(\d{1,2}[\s(\"]", "an ANSYS Fluent mesh", _FLUENT),
    (
        rb"(?mi)^\s*mesh\b[^\r\n]*\bdimension\b[^\r\n]*\belemtype\b",
        "a GiD mesh",
        "Export it from GiD as Nastran or Kratos .mdpa.",
    ),
    (rb"\A\s*CONTROL INFO[^\r\n]*\s+\*\* GAMBIT", "a Gambit neutral file", _USE_GMSH),
    (rb"\A\s*-1\s+(151|164|2411|2420)\s", "an I-DEAS universal file", _USE_GMSH),
    (rb"\A#!TDV", "a binary Tecplot file", _USE_PARAVIEW),
    (rb"\A\s*(mesh3d\s|areamesh2\s)", "a Netgen mesh", "Give it the suffix .vol, or export it in Gmsh's format 2."),
    (rb"\A\s*MESH[23]D\s", "an SMS or GMS mesh (.2dm, .3dm)", CONVERT),
    (rb"\A\s*#FEM_MSH", "an OpenGeoSys 5 mesh", "Convert it to .vtu with OpenGeoSys's OGS2VTK."),
    (rb"(?m)^FoamFile\s", "a part of an OpenFOAM case", "Convert the case with foamToVTK."),
    (rb"(?mi)^\s*(/PREP7|NBLOCK,)", "an ANSYS APDL file", CONVERT),
    (rb"(?m)^\*KEYWORD\b", "an LS-DYNA file", CONVERT),
    (rb"(?m)^\[(JUNCTIONS|TITLE)\]", "an EPANET or SWMM network", "Give a mesh of the domain."),
    (rb"\A(?:\s*#[^\n]*\n)*\s*\d+\s+(data|geom|data_geom)\s+step", "an AVS UCD file with time steps", _USE_PARAVIEW),
    (rb"\A\s*# Created by COMSOL", "a COMSOL file", "Export the mesh from COMSOL as Nastran."),
    (
        rb"\A..\[MeshSerializer_v|\A\s*<mesh>\s*<s|\AMeshVersion [\d.]+\s|\Aversion \d\.\d\d\s",
        "a graphics model",
        CONVERT,
    ),
    (rb"\A\s*(?:#[^\n]*\n\s*)*vertices\s*=\s*[{\[]", "a Hermes2D mesh", CONVERT),
    (rb"\A\s*% GETFEM MESH FILE", "a GetFEM mesh", "Export it with GetFEM's export_to_vtu."),
    (rb"\A\s*DGF\s", "a DUNE grid", CONVERT),
    (rb"\A\s*<(!DOCTYPE html|html)", "a web page", "Download the raw file."),
    (rb"\APK\x03\x04", "a ZIP archive", "Unpack it and give the mesh in it."),
)
_UNSUPPORTED_SUFFIXES = {
    **dict.fromkeys(
        (".geo", ".step", ".stp", ".brep", ".iges", ".igs"),
        ("a geometry without a mesh", "Mesh it in Gmsh and give the .msh file."),
    ),
    **dict.fromkeys((".poly", ".smesh"), ("a geometry for Triangle or TetGen", "Mesh it and give the .ele file.")),
    **dict.fromkeys((".face", ".edge", ".neigh"), ("a part of a Triangle or TetGen mesh", "Give the .ele file.")),
    **dict.fromkeys((".vtkhdf", ".hdf"), ("a VTKHDF file", _USE_PARAVIEW)),
    ".unv": ("an I-DEAS universal file", _USE_GMSH),
    ".neu": ("a Gambit neutral file", _USE_GMSH),
    ".cas": ("an ANSYS Fluent case", _USE_PARAVIEW),
    ".case": ("an EnSight case", _USE_PARAVIEW),
}
_VTK_TYPE = re.compile(rb"""<VTKFile[^>]*?\stype\s*=\s*["'](\w+)["']""")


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
    file_format = _container_format(suffix, contents)
    if file_format is None:
        if not _is_binary(suffix, contents):
            contents = as_utf8(contents)
        file_format = _plain_format(suffix, contents)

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


def _container_format(suffix: str, contents: bytes) -> str | None:
    """Return the format of a netCDF or HDF5 file, or None for a file of another kind."""
    if contents.startswith(NETCDF_MARKS):
        return "exodus"
    if not contents.startswith(HDF5_MARK):
        return None
    if _FORMAT_OF_SUFFIX.get(suffix) in ("exodus", "med", "cgns", "h5m", "hmf"):
        return _FORMAT_OF_SUFFIX[suffix]
    with hdf5_file(contents, "HDF5") as file:
        groups = list(file)
    for group, name in _HDF5_GROUPS.items():
        if group in groups:
            return name
    if "VTKHDF" in groups:
        raise _unsupported_format(*_UNSUPPORTED_SUFFIXES[".vtkhdf"])
    raise _unsupported_format(
        "HDF5 data in a layout other than MED, Exodus or MOAB", f"Give its .xdmf file, if any. Or: {CONVERT}"
    )


def _is_binary(suffix: str, contents: bytes) -> bool:
    """Return whether a file holds binary numbers from its start, which could be mistaken for UTF-16 text."""
    if contents.startswith(_BYTE_ORDER_MARKS):
        return False
    return suffix in (".meshb", ".ugrid", ".stl") or b"\0\0" in contents[:16] or contents.startswith(_OGRE_MARK)


def _plain_format(suffix: str, contents: bytes) -> str:
    """Return the format of any other file, given without a byte order mark."""
    start = contents[:_START]
    for name, mark in [*_MARKS.items(), *_MARKS_BY_SUFFIX.get(suffix, {}).items()]:
        if re.search(mark, start):
            return name
    _refuse_unsupported_format(suffix, start)
    if suffix in _FORMAT_OF_SUFFIX:
        return _FORMAT_OF_SUFFIX[suffix]
    if is_gis_file(suffix):
        raise InputError("this is a GIS file, and no mesh. To mesh its polygons, give it in a study as [mesh] outline.")
    if suffix in _SHARED_SUFFIXES:
        raise InputError(
            f"this is neither {_SHARED_SUFFIXES[suffix]}, which are the {suffix} files that are read. {CONVERT}"
        )
    raise InputError(
        f"the suffix {suffix!r} names no mesh format. "
        "Give a .msh, .vtu, .vtk, .inp, .vol, .exo, .med or .mesh file, or convert to one of these."
    )


def _refuse_unsupported_format(suffix: str, start: bytes) -> None:
    """Refuse a file by name, if its suffix or its first bytes show a format that is not read."""
    if vtk := _VTK_TYPE.search(start):  # an unstructured grid has been recognised by now
        dataset = vtk[1].decode()
        raise _unsupported_format(_VTK_TYPES.get(dataset, f"a VTK dataset of type {dataset}"), _USE_PARAVIEW)
    if suffix in _UNSUPPORTED_SUFFIXES:
        raise _unsupported_format(*_UNSUPPORTED_SUFFIXES[suffix])
    for pattern, name, remedy in _UNSUPPORTED_MARKS:
        if re.search(pattern, start):
            raise _unsupported_format(name, remedy)


def _unsupported_format(name: str, remedy: str) -> InputError:
    """Return the error for a file in a format that is not read."""
    return InputError(f"this is {name}, which is not read. {remedy}")
