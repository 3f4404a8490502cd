import gzip

import meshio
import numpy as np
import pytest
import skfem

from rtqmc import InputError, as_mesh, read_mesh

SQUARE_22 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
4
10 0 0 0
9000000000 1 0 0
7 1 1 0
500 0 1 0
$EndNodes
$Elements
3
1 1 2 5 1 10 500
2 2 2 1 1 10 9000000000 7
3 2 4 2 1 1 3 10 7 500
$EndElements
"""


def test_gmsh_node_numbers_may_have_gaps_and_tags_any_length(read_file):
    summary = read_file("a.msh", SQUARE_22).summary()
    assert (summary["regions"], summary["boundaries"]) == ({"1": 0.5, "2": 0.5}, {"5": 1.0})


def test_gzip_and_suffix_do_not_matter_to_a_gmsh_file(read_file):
    assert read_file("a.msh.gz", gzip.compress(SQUARE_22.encode())).digest == read_file("a.txt", SQUARE_22).digest


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("10 7 500", "10 7 501", "node 501 is used but never defined"),
        ("500 0 1 0", "7 0 1 0", "node 7 is defined twice"),
        ("7 1 1 0", "7 nan 1 0", "finite"),
        ("7 1 1 0", "7 1,0 1 0", "not a number"),
        ("7 1 1 0", "7 1 1 0.3", "curved surface"),
        ("$Nodes\n4", "$Nodes\n4000000000000", "fewer entries"),
        ("$Elements\n3", "$Elements\n2", "entries that it announces"),
        ("1 10 500", "1 9000000000 500", "'5' are not facets"),
        ("2.2 0 8", "3.0 0 8", "format 4.1 or 2.2"),
    ],
)
def test_faults_in_a_gmsh_file(old, new, cause, read_file):
    with pytest.raises(InputError, match=cause):
        read_file("a.msh", SQUARE_22.replace(old, new))


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.mesh"])
def test_round_trip_through_meshio(jittered, name, tmp_path):
    written = jittered.to_meshio()
    written.cell_data["material"] = [(jittered.centres[0] < 0.5).astype(np.int32)]
    meshio.write(tmp_path / name, written)
    mesh = read_mesh(tmp_path / name)
    assert np.allclose(mesh.centres, jittered.centres)
    assert np.array_equal(mesh.region("1"), jittered.region("left"))


@pytest.mark.parametrize(
    ("name", "options"),
    [(f"a.{suffix}", {}) for suffix in ("mesh", "meshb", "bdf", "avs", "off", "ply", "stl", "mdpa", "dat", "post")]
    + [("a.exo", {}), ("a.med", {}), ("a.xml", {}), ("a.vtu", {}), ("a.xdmf", {"data_format": "XML"})]
    + [("a.vtk", {"file_format": kind, "binary": binary}) for kind in ("vtk", "vtk42") for binary in (True, False)],
)
def test_no_cut_file_loses_cells_hangs_or_prints(name, options, tmp_path, capfd, read_file):
    path = tmp_path / name
    meshio.write(path, as_mesh(skfem.MeshTri1().refined()).to_meshio(), **options)
    capfd.readouterr()
    whole, contents = read_mesh(path), path.read_bytes()
    assert whole.measure == pytest.approx(1)
    for length in [*range(0, len(contents), len(contents) // 25), *range(len(contents) - 8, len(contents))]:
        try:
            assert np.array_equal(read_file(name, contents[:length]).centres, whole.centres)
        except InputError as error:
            assert name in str(error)
    assert capfd.readouterr() == ("", "")


def test_several_integer_arrays_all_give_regions(tmp_path):
    mesh = as_mesh(skfem.MeshTri1()).to_meshio()
    mesh.cell_data = {"layer": [np.array([3, 3])], "MaterialIDs": [np.array([0, 1])]}
    meshio.write(tmp_path / "a.vtu", mesh)
    assert set(read_mesh(tmp_path / "a.vtu").regions) == {"0", "1", "layer=3"}


@pytest.mark.parametrize("shape", ["wedge", "pyramid"])
def test_prisms_and_pyramids_are_refused(shape, tmp_path):
    points = np.random.default_rng(0).random((6, 3))
    meshio.write_points_cells(tmp_path / "a.vtu", points, [(shape, [range(6 if shape == "wedge" else 5)])])
    with pytest.raises(InputError, match=f"{shape}.* not supported"):
        read_mesh(tmp_path / "a.vtu")


@pytest.mark.parametrize(("name", "cause"), [("a.geo", "geometry"), ("a.xyz", "suffix"), ("a.msh", "not a Gmsh")])
def test_files_that_are_no_meshes(name, cause, read_file):
    with pytest.raises(InputError, match=cause):
        read_file(name, "Point(1) = {0, 0, 0};\n")


def test_one_side_of_a_surface_is_no_1d_mesh(read_file):
    side = SQUARE_22[: SQUARE_22.index("2 2 2 1")].replace("$Elements\n3", "$Elements\n1") + "$EndElements\n"
    with pytest.raises(InputError, match="lines but no 2D"):
        read_file("a.msh", side)


def test_gmsh_format_2_0_has_names_without_dimensions(read_file):
    names = '$PhysicalNames\n2\n1 "sand"\n5 "inlet"\n$EndPhysicalNames\n$Nodes'
    text = SQUARE_22.replace("2.2 0 8", "2 0 8").replace("$Nodes", names).replace("7 1 1 0", "7 0.1D+01 1 0")
    summary = read_file("a.msh", text).summary()
    assert (summary["regions"], summary["boundaries"]) == ({"sand": 0.5, "2": 0.5}, {"inlet": 1.0})
