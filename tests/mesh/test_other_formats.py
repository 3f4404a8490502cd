"""Every sample is the rectangle (0, 2) × (0, 1), as two triangles unless it says otherwise."""

import pickle
from pathlib import Path

import meshio
import numpy as np
import pytest

from rtqmc import InputError, read_mesh

FAULTS = Path(__file__).parents[1] / "data" / "faults"
POINTS = [[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]]
TRIANGLES = [[0, 1, 2], [0, 2, 3]]
MEDIT = """MeshVersionFormatted
2
Dimension 2 # a comment
Vertices 4
0 0 0  2 0 0  2 1 0  0 1 0
RequiredEdges 1 1
Edges 1
4 1 5
Triangles 2
1 2 3 12
1 3 4 12
"""
SU2 = """% a comment
NDIME= 2
NELEM= 2
5 0 1 2 0
5 0 2 3 1
NPOIN= 4 4
0 0 0
2 0 1
2 1 2
0 1 3
NMARK= 2
MARKER_TAG= inlet
MARKER_ELEMS= 1
3 3 0
MARKER_TAG= 1
MARKER_ELEMS= 1
3 0 1
"""
MDPA = """Begin Nodes // ids need not count from 1
 40 0 1 0
 10 0 0 0
 20 2 0 0
 30 2 1 0
End Nodes
Begin Elements UPwSmallStrainElement2D3N
 1 1 10 20 30
 2 2 10 30 40
End Elements
Begin Conditions LineCondition2D2N
 1 0 40 10
End Conditions
Begin SubModelPart aquifer
  Begin SubModelPart inlet
    Begin SubModelPartConditions
      1
    End SubModelPartConditions
  End SubModelPart
  Begin SubModelPartElements
    2
  End SubModelPartElements
End SubModelPart
"""
NASTRAN = """$ bulk data alone
GRID,1,,0.,0.,0.
GRID    2               .2+1
grid*   3                               2.0D0           1.0
*       0.0
GRID,9,0,0.,10.-1,0.
CTRIA3  1       4       1       2       3       30.0
CTRIA3* 2               6               1               3
*       9
CROD,3,8,9,1
ENDDATA
"""
MFEM = """MFEM mesh v1.3
dimension
2
elements
2
1 2 0 1 2
2 2 0 2 3
attribute_sets
1
"both halves" 2 1 2
boundary
1
3 1 3 0
vertices
4
2
0 0 2 0 2 1 0 1
mfem_mesh_end
"""
DOLFIN = """<dolfin><mesh celltype="triangle" dim="2">
<vertices size="4"><vertex index="0" x="0" y="0"/><vertex index="1" x="2" y="0"/>
<vertex index="3" x="0" y="1"/><vertex index="2" x="2" y="1"/></vertices>
<cells size="2"><triangle index="0" v0="0" v1="1" v2="2"/><triangle index="1" v0="0" v1="2" v2="3"/></cells>
<domains><mesh_value_collection type="uint" dim="1" size="1">
<value cell_index="1" local_entity="1" value="5"/></mesh_value_collection></domains></mesh></dolfin>
"""
XDMF = """<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
<Grid Name="mesh"><Topology TopologyType="Mixed"><DataItem NumberType="Int">4 0 1 2 3 3 0 2 3</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 2 0 2 1 0 1</DataItem></Geometry>
<Set Name="sand" SetType="Cell"><DataItem NumberType="Int">1</DataItem></Set></Grid>
<Grid Name="facets"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
<Topology TopologyType="PolyLine" NodesPerElement="2"><DataItem NumberType="Int">3 0</DataItem></Topology>
<Attribute Name="tags" Center="Cell"><DataItem NumberType="Int">5</DataItem></Attribute></Grid>
</Domain></Xdmf>
"""
UCD = "# deal.II\n4 2 0 0 0\n1 0 0 0\n2 2 0 0\n3 2 1 0\n4 0 1 0\n1 3 tri 1 2 3\n2 4 tri 1 3 4\n"
TECPLOT = 'VARIABLES = "X", "Y"\nZONE T="sand", N=4, E=2, F=FEPOINT, ET=TRIANGLE\n0 0\n2 0\n2 1\n0 1\n1 2 3\n1 3 4\n'
OBJ = "v 0 0 0\nv 2 0 0\nv 2 1 0\nv 0 1 0\ng sand\nf 1 2 3\ng clay\nf 1 3 4\n"
SAMPLES = {
    "a.mesh": (MEDIT, {"12": 2}, {"5": 1}),
    "a.su2": (SU2, {"0": 2}, {"inlet": 1, "1": 2}),
    "a.mdpa": (MDPA, {"1": 1, "2": 1, "aquifer": 1}, {"aquifer": 1, "aquifer.inlet": 1}),
    "nastran.dat": (NASTRAN, {"4": 1, "6": 1}, {"8": 1}),
    "mfem.mesh": (MFEM, {"1": 1, "2": 1, "both halves": 2}, {"3": 1}),
    "a.xml": (DOLFIN, {}, {"5": 1}),
    "a.xdmf": (XDMF, {"sand": 1}, {"5": 1}),
    "ucd.inp": (UCD, {"3": 1, "4": 1}, {}),
    "tecplot.dat": (TECPLOT, {}, {}),
    "a.obj": (OBJ, {"0": 1, "1": 1}, {}),
}


def names(mesh):
    summary = mesh.summary()
    return pytest.approx(summary["regions"]), pytest.approx(summary["boundaries"])


@pytest.mark.parametrize(
    ("name", "count", "regions", "boundaries"),
    [
        ("no_end.mesh", 2, {"1": 1, "2": 1}, {}),
        ("triangle.ele", 2, {}, {}),
        ("triangle.node", 2, {}, {}),
        ("mfem.mesh", 1, {"1": 2}, {"1": 2, "2": 1, "3": 2, "4": 1}),
        ("freefem.msh", 2, {"0": 2}, {"1": 2, "2": 1, "3": 2, "4": 1}),
    ],
)
def test_formats_that_share_a_suffix(name, count, regions, boundaries):
    mesh = read_mesh(FAULTS / name)
    assert (mesh.cell_count, mesh.measure) == (count, pytest.approx(2))
    assert (regions, boundaries) == names(mesh)


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("spelling", [str, str.rstrip, lambda text: "\ufeff" + text.replace("\n", "\r\n")])
def test_names_are_kept_however_the_lines_end(name, spelling, read_file):
    text, regions, boundaries = SAMPLES[name]
    mesh = read_file(name, spelling(text))
    assert mesh.measure == pytest.approx(2)
    assert (regions, boundaries) == names(mesh)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(SAMPLES.keys() - {"a.obj"}))  # OBJ has neither counts nor an end mark
def test_a_cut_file_is_refused_or_keeps_its_cells_and_invents_no_names(name, read_file):
    text, regions, boundaries = SAMPLES[name]
    refused = 0
    for length in range(len(text)):
        try:
            mesh = read_file(name, text[:length])
        except InputError:
            refused += 1
        else:
            assert mesh.measure == pytest.approx(2)
            assert mesh.regions.keys() <= regions.keys()
            assert mesh.boundaries.keys() <= boundaries.keys()
    assert refused > 0.9 * len(text)


@pytest.mark.parametrize(
    ("name", "note"),
    [("a.mesh", "no End"), ("a.mesh", "'RequiredEdges'"), ("tecplot.dat", "'sand'"), ("a.obj", "1 is 'clay'")],
)
def test_what_is_left_out_is_noted(name, note, read_file):
    assert note in " ".join(read_file(name, SAMPLES[name][0]).repairs)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.msh", "$NOD\n0\n$ENDNOD\n", "Gmsh's format 1"),
        ("a.msh", '(0 "Grid:")\n(2 2)\n', "Fluent"),
        ("a.msh", 'MESH "a" dimension 2 ElemType Triangle Nnode 3\n', "GiD"),
        ("a.msh", "#FEM_MSH\n $PCS_TYPE\n", "OpenGeoSys 5"),
        ("a.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$NodeData\n$EndNodeData\n", "holds results"),
        ("a.msh", "a shell script\n", "not a Gmsh"),
        ("a.mesh", "MFEM NURBS mesh v1.0\ndimension\n2\n", "MFEM NURBS.*PrintVTU"),
        ("a.mesh", MFEM.replace("2\n0 0 2", "nodes\n0 0 2"), "curved or periodic"),
        ("a.mesh", "1 2 3\n", "neither a Medit nor an MFEM"),
        ("a.mesh", MEDIT + "Polygons 0\n", "'Polygons' are not supported"),
        ("a.inp", "[TITLE]\nA network\n", "EPANET"),
        ("a.dat", "4 2\n1 0 0 0\n", "neither a Tecplot"),
        ("a.dat", TECPLOT + TECPLOT.partition("\n")[2], "2 zones"),
        ("a.dat", 'VARIABLES = "X", "Y"\nZONE I=2, J=1, F=POINT\n0 0\n1 0\n', "Tecplot.*finite-element"),
        ("a.xml", "<robot/>\n", "neither a DOLFIN"),
        ("a.bdf", NASTRAN.replace("GRID,9,0", "GRID,9,2"), "local coordinate systems"),
        ("a.bdf", "INCLUDE 'more.bdf'\n" + NASTRAN, "INCLUDE"),
        ("a.bdf", NASTRAN.replace("CROD", "CQUADX"), "'CQUADX' are not supported"),
        ("a.bdf", NASTRAN.replace("CROD,3,8,9,1", "CROD,3,8,9 1,1"), "'9 1' stands where a number belongs"),
        ("a.su2", "NZONE= 2\n" + 2 * SU2, "2 zones"),
        ("a.xdmf", XDMF.replace("Mixed", "2DCoRectMesh"), "structured grid"),
        ("a.off", "OFF\n4 1 0\n0 0 0\n2 0 0\n2 1 0\n0 1 0\n4 0 1 2 3\n", "OFF.*triangular"),
        ("a.vtk", "# vtk DataFile Version 4.2\na\nASCII\nDATASET MULTIBLOCK\nCHILDREN 0\n", "MULTIBLOCK"),
        ("a.exo", "some text\n", "not in netCDF format"),
        ("a.pvtu", '<VTKFile type="PUnstructuredGrid"/>', r"\.pvtu.*ParaView"),
        ("a.vtu", '<VTKFile type="PolyData"/>', r"\.vtp.*ParaView"),
        ("a.vti", '<VTKFile type="ImageData"/>', r"\.vti.*ParaView"),
        ("a.vtm", '<VTKFile type="vtkMultiBlockDataSet"/>', r"\.vtm.*ParaView"),
        ("a.pvd", '<VTKFile type="Collection"/>', r"\.pvd.*ParaView"),
    ],
    ids=lambda value: value[:12],
)
def test_what_is_not_read_is_named_and_not_called_damaged(name, text, cause, tmp_path, read_file):
    with pytest.raises(InputError, match=cause) as refusal:
        read_file(name, text)
    message = str(refusal.value).removeprefix(str(tmp_path))
    assert not any(word in message for word in ("damaged", "truncated", "incomplete"))


def test_tetgen_attributes_and_faces(tmp_path, read_file):
    (tmp_path / "a.1.node").write_text("4 3 0 0\n0 0 0 0\n1 2 0 0 # a comment\n2 0 1 0\n3 0 0 3\n")
    (tmp_path / "a.1.face").write_text("2 1\n0 0 1 2 -5 0 -1\n1 0 1 3 0 0 -1\n")
    mesh = read_file("a.1.ele", "1 4 1\n0 0 1 2 3 7.0\n# Generated by tetgen\n")
    assert names(mesh) == ({"7": 1}, {"-5": 1})


@pytest.mark.parametrize(("suffix", "text"), [("edge", "1 1\n1 4 1 5\n"), ("poly", "0 2 0 1\n1 1\n1 4 1 5\n0\n")])
def test_triangle_boundary_markers(suffix, text, tmp_path, read_file):
    (tmp_path / "a.node").write_text((FAULTS / "triangle.node").read_text())
    (tmp_path / f"a.{suffix}").write_text(text)
    assert names(read_file("a.ele", "2 3 1\n1 1 2 3 8\n2 1 3 4 9\n")) == ({"8": 1, "9": 1}, {"5": 1})


def test_freefem_in_3d(read_file):
    mesh = read_file("a.msh", "4 1 1\n0 0 0 0\n2 0 0 0\n0 1 0 0\n0 0 3 0\n1 2 3 4 7\n1 2 3 5\n")
    assert names(mesh) == ({"7": 1}, {"5": 1})


def test_flac3d_groups_reach_the_right_block(read_file):
    points = "G 1 0 0 0\nG 2 2 0 0\nG 3 0 1 0\nG 4 0 0 3\nG 5 0 0 -6\n"
    cells = "Z T4 1 1 2 3 4\nZ T4 2 1 3 2 5\nF T3 1 1 2 3\n"
    mesh = read_file("a.f3grid", points + cells + "ZGROUP 'sand' SLOT 1\n1\n* faces\nFGROUP 'fault'\n1\n")
    assert names(mesh) == ({"zone:sand:1": 1}, {"face:fault:Default": 1})


def test_the_files_beside_a_dolfin_mesh(tmp_path, read_file):
    function = '<dolfin><mesh_function type="uint" dim="{}" size="2">{}</mesh_function></dolfin>'
    entries = '<entity index="1" value="4"/><entity index="0" value="3"/>'
    (tmp_path / "a_physical_region.xml").write_text(function.format(2, entries))
    (tmp_path / "a_facet_region.xml").write_text(function.format(1, entries))
    mesh = read_file("a.xml", DOLFIN)
    assert {name: cells.tolist() for name, cells in mesh.regions.items()} == {"3": [0], "4": [1]}
    assert "a_facet_region.xml" in mesh.repairs[0]


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
def test_xdmf_from_meshio(storage, tmp_path):
    cells = [("line", [[3, 0]]), ("triangle", TRIANGLES)]
    written = meshio.Mesh(POINTS, cells, cell_data={"gmsh:physical": [[5], [1, 0]]})
    meshio.write(tmp_path / "a.xdmf", written, data_format=storage)
    assert names(read_mesh(tmp_path / "a.xdmf")) == ({"1": 1}, {"5": 1})


def test_an_xdmf_time_series_and_its_hdf5_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # meshio writes the HDF5 file into the working folder
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(np.array(POINTS), [("triangle", np.array(TRIANGLES))])
        for time in range(2):
            writer.write_data(time, cell_data={"zone": [np.array([time, 7])]})
    mesh = read_mesh("a.xdmf")
    assert names(mesh) == ({"0": 1, "7": 1}, {})
    assert mesh.repairs[0] == "Read the first of 2 time steps."

    Path("a.h5").write_bytes(Path("a.h5").read_bytes()[:-10])
    with pytest.raises(InputError, match=r"a\.h5: the file is truncated"):
        read_mesh("a.xdmf")
    Path("a.h5").unlink()
    with pytest.raises(InputError, match=r"a\.h5, which is missing"):
        read_mesh("a.xdmf")


def test_the_numbers_that_were_once_the_only_names_still_work(read_file):
    """Each is the name that the first release gave to the same set."""
    med = pickle.loads(pickle.dumps(read_mesh(FAULTS / "named_groups.med").with_regions({"all": lambda x: x[0] < 9})))
    fine = med.refined()
    assert (set(fine.regions), set(fine.boundaries)) == ({"sand", "all"}, {"inlet", "outlet"})
    for number, name in (("-3", "sand"), ("-2", "inlet"), ("-1", "outlet")):
        lookup = fine.region if name == "sand" else fine.boundary
        assert np.array_equal(lookup(number), lookup(name))
    su2 = read_file("a.su2", SU2.replace("TAG= 1", "TAG= rest"))
    assert [su2.boundary(number).tolist() for number in "12"] == [at.tolist() for at in su2.boundaries.values()]
