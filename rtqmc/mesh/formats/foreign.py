"""Files that no reader here takes, each with its name and a way to convert it."""

import re

from rtqmc.base.errors import InputError
from rtqmc.mesh.raw import CONVERT

_GMSH = "Open it in Gmsh and save it in format 4.1."
_PARAVIEW = "Open it in ParaView, apply Merge Blocks or Append Datasets, and save the result as .vtu."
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
# What the start of a file shows, whatever its suffix.
_BY_CONTENT = (
    (rb"\A\s*\$NOD\s", "a mesh in Gmsh's format 1", _GMSH),
    (rb"\A\s*\$PostFormat\s|\A\s*View\s*\"", "a Gmsh view of results", "Give the .msh file with the mesh."),
    (rb"\A\s*\(\d{1,2}[\s(\"]", "an ANSYS Fluent mesh", _FLUENT),
    (
        rb"(?mi)^\s*mesh\b[^\r\n]*\bdimension\b[^\r\n]*\belemtype\b",
        "a GiD mesh",
        "Export it from GiD as Nastran or Kratos .mdpa.",
    ),
    (rb"\A\s*CONTROL INFO[^\r\n]*\s+\*\* GAMBIT", "a Gambit neutral file", _GMSH),
    (rb"\A\s*-1\s+(151|164|2411|2420)\s", "an I-DEAS universal file", _GMSH),
    (rb"\A#!TDV", "a binary Tecplot file", _PARAVIEW),
    (rb"\A\s*(mesh3d\s|areamesh2\s)", "a Netgen mesh", "Give it the suffix .vol, or export it in Gmsh's format 2."),
    (rb"\A\s*MESH[23]D\s", "an SMS or GMS mesh (.2dm, .3dm)", CONVERT),
    (rb"\A\s*#FEM_MSH", "an OpenGeoSys 5 mesh", "Convert it to .vtu with OpenGeoSys's OGS2VTK."),
    (rb"(?m)^FoamFile\s", "a part of an OpenFOAM case", "Convert the case with foamToVTK."),
    (rb"(?mi)^\s*(/PREP7|NBLOCK,)", "an ANSYS APDL file", CONVERT),
    (rb"(?m)^\*KEYWORD\b", "an LS-DYNA file", CONVERT),
    (rb"(?m)^\[(JUNCTIONS|TITLE)\]", "an EPANET or SWMM network", "Give a mesh of the domain."),
    (rb"\A(?:\s*#[^\n]*\n)*\s*\d+\s+(data|geom|data_geom)\s+step", "an AVS UCD file with time steps", _PARAVIEW),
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
_BY_SUFFIX = {
    **dict.fromkeys(
        (".geo", ".step", ".stp", ".brep", ".iges", ".igs"),
        ("a geometry without a mesh", "Mesh it in Gmsh and give the .msh file."),
    ),
    **dict.fromkeys((".poly", ".smesh"), ("a geometry for Triangle or TetGen", "Mesh it and give the .ele file.")),
    **dict.fromkeys((".face", ".edge", ".neigh"), ("a part of a Triangle or TetGen mesh", "Give the .ele file.")),
    **dict.fromkeys((".vtkhdf", ".hdf"), ("a VTKHDF file", _PARAVIEW)),
    ".unv": ("an I-DEAS universal file", _GMSH),
    ".neu": ("a Gambit neutral file", _GMSH),
    ".cas": ("an ANSYS Fluent case", _PARAVIEW),
    ".case": ("an EnSight case", _PARAVIEW),
}
_VTK_TYPE = re.compile(rb"""<VTKFile[^>]*?\stype\s*=\s*["'](\w+)["']""")


def refuse_foreign(suffix: str, start: bytes) -> None:
    """Refuse a file by name, if its suffix or its first bytes show a format that is not read."""
    if (vtk := _VTK_TYPE.search(start)) and vtk[1] != b"UnstructuredGrid":
        dataset = vtk[1].decode()
        raise foreign(_VTK_TYPES.get(dataset, f"a VTK dataset of type {dataset}"), _PARAVIEW)
    if suffix in _BY_SUFFIX:
        raise foreign(*_BY_SUFFIX[suffix])
    for pattern, name, mend in _BY_CONTENT:
        if re.search(pattern, start):
            raise foreign(name, mend)


def foreign(name: str, mend: str = CONVERT) -> InputError:
    """The error for a file in a format that is not read."""
    return InputError(f"this is {name}, which is not read. {mend}")
