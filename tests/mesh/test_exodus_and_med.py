import shutil
from pathlib import Path

import h5py
import meshio
import netCDF4
import numpy as np
import pytest

from rtqmc import InputError, read_mesh

DATA = Path(__file__).parents[1] / "data"
RECTANGLE = [[0, 0], [2, 0], [2, 1], [0, 1]]
RAISED = [[*point, 0] for point in RECTANGLE]
BOX = [[x, y, z] for z in (0, 3) for x, y in RECTANGLE]
CORNER = [[0, 0, 0], [2, 0, 0], [0, 1, 0], [0, 0, 3]]


def write_exodus(path, points, blocks, side_sets=(), element_sets=(), layout="NETCDF3_64BIT_OFFSET"):
    """Blocks are (name, type, rows), side sets (name, elements, sides), and ids count from 11."""
    with netCDF4.Dataset(path, "w", format=layout) as file:

        def put(name, values, dimensions, dtype="i4"):
            for dimension, size in zip(dimensions, np.shape(values), strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable = file.createVariable(name, dtype, dimensions)
            variable[:] = values
            return variable

        def name_all(prefix, dimension, items):
            if items:
                put(f"{prefix}_prop1", 11 + np.arange(len(items)), [dimension])
                names = np.array([item[0] for item in items], dtype="S33").view("S1").reshape(-1, 33)
                put(f"{prefix}_names", names, [dimension, "len_name"], "S1")

        put("coord", np.transpose(points), ["num_dim", "num_nodes"], "f8")
        name_all("eb", "num_el_blk", blocks)
        name_all("ss", "num_side_sets", side_sets)
        name_all("els", "num_elem_sets", element_sets)
        name_all("ns", "num_node_sets", [("wells",)])
        for k, (_, kind, rows) in enumerate(blocks, 1):
            if rows:
                put(f"connect{k}", rows, [f"num_el_in_blk{k}", f"num_nod_per_el{k}"]).elem_type = kind
        for k, (_, elements, sides) in enumerate(side_sets, 1):
            put(f"elem_ss{k}", elements, [f"num_side_ss{k}"])
            put(f"side_ss{k}", sides, [f"num_side_ss{k}"])
        for k, (_, elements) in enumerate(element_sets, 1):
            put(f"elem_els{k}", elements, [f"num_ele_els{k}"])
        file.createDimension("time_step", None)
        put("time_whole", [0.5, 1.5], ["time_step"], "f8")
    return path


def midpoints(mesh, name):
    return (mesh.vertices[:, mesh.fem.facets[:, mesh.boundary(name)]].mean(axis=1)).T


@pytest.mark.parametrize(
    ("name", "regions", "boundaries"),
    [
        ("faults/blocks.exo", {"sand": 1, "clay": 1}, {"inlet": 1, "outlet": 1}),
        ("faults/tetra4.exo", {"rock": 1 / 6}, {}),
        ("faults/named_groups.med", {"sand": 1}, {"inlet": 1, "outlet": 1}),
        ("formats/hexahedra.med", {"sand": 1, "whole aquifer": 2}, {"inlet": 1}),
    ],
)
def test_names_are_kept(name, regions, boundaries):
    summary = read_mesh(DATA / name).summary()
    assert (summary["regions"], summary["boundaries"]) == (pytest.approx(regions), pytest.approx(boundaries))


@pytest.mark.parametrize(
    ("kind", "points", "first_side", "centres"),
    [
        ("EDGE2", [[0], [2]], 1, [[0], [2]]),
        ("tri", RECTANGLE[:3], 1, [[1, 0], [2, 0.5], [1, 0.5]]),
        ("TRI3", RAISED[:3], 3, [[1, 0], [2, 0.5], [1, 0.5]]),
        ("TRI3", RAISED[:3], 1, [[1, 0], [2, 0.5], [1, 0.5]]),
        ("TRISHELL3", RAISED[:3], 3, [[1, 0], [2, 0.5], [1, 0.5]]),
        ("QUAD", RAISED, 1, [[1, 0], [2, 0.5], [1, 1], [0, 0.5]]),
        ("SHELL4", RAISED, 3, [[1, 0], [2, 0.5], [1, 1], [0, 0.5]]),
        ("TET4", CORNER, 1, [[2 / 3, 0, 1], [2 / 3, 1 / 3, 1], [0, 1 / 3, 1], [2 / 3, 1 / 3, 0]]),
        ("hex8", BOX, 1, [[1, 0, 1.5], [2, 0.5, 1.5], [1, 1, 1.5], [0, 0.5, 1.5], [1, 0.5, 0], [1, 0.5, 3]]),
    ],
)
def test_each_side_of_each_element_type(kind, points, first_side, centres, tmp_path):
    sides = [(f"side{k}", [1], [first_side + k]) for k in range(len(centres))]
    block = ("", kind, [list(range(1, len(points) + 1))])
    mesh = read_mesh(write_exodus(tmp_path / "a.g", points, [block], sides))
    assert np.allclose([midpoints(mesh, name)[0] for name, _, _ in sides], centres)
    assert list(mesh.regions) == ["11"]


@pytest.mark.parametrize("layout", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_sets_count_through_the_blocks_and_a_cut_is_refused(layout, tmp_path, read_file):
    blocks = [("sand", "TRI3", [[1, 2, 3]]), ("void", "NULL", []), ("", "TRI3", [[1, 3, 4]])]
    sets = [("lens", [2]), ("sand", [1, 2])]
    path = write_exodus(tmp_path / "a.e-s002", RECTANGLE, blocks, [("", [2], [3])], sets, layout)
    mesh = read_mesh(path)
    assert mesh.summary()["regions"] == pytest.approx({"sand": 1, "13": 1, "lens": 1, "element_set=sand": 2})
    assert midpoints(mesh, "11").tolist() == [[0, 0.5]]
    assert any("node sets 'wells'" in note for note in mesh.repairs)

    contents = path.read_bytes()
    for length in [*range(1, len(contents), len(contents) // 100), len(contents) - 1]:
        with pytest.raises(InputError, match="truncated"):
            read_file("cut.exo", contents[:length])


def test_the_face_of_a_shell_is_no_boundary(tmp_path):
    mesh = read_mesh(write_exodus(tmp_path / "a.exo", RAISED, [("a", "SHELL", [[1, 2, 3, 4]])], [("top", [1], [1])]))
    assert not mesh.boundaries
    assert any("shell faces in the side sets 'top'" in note for note in mesh.repairs)


def test_a_netcdf_file_of_another_kind(tmp_path):
    netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC").close()
    with pytest.raises(InputError, match="of another kind"):
        read_mesh(tmp_path / "a.nc")


def test_med_families_share_groups_and_node_groups_are_noted(tmp_path):
    written = meshio.Mesh(RECTANGLE, [("triangle", [[0, 1, 2], [0, 2, 3]])], cell_data={"cell_tags": [[-1, -2]]})
    meshio.write(tmp_path / "numbers.med", written)
    assert set(read_mesh(tmp_path / "numbers.med").regions) == {"-1", "-2"}

    written.cell_tags = {-1: ["all", "sand"], -2: ["all"], -3: ["unused"]}
    written.point_tags = {1: ["wells"]}
    meshio.write(tmp_path / "a.med", written)
    mesh = read_mesh((tmp_path / "a.med").rename(tmp_path / "a.h5"))
    assert mesh.summary()["regions"] == pytest.approx({"all": 2, "sand": 1})
    assert "'unused'" in mesh.repairs[0]
    assert "groups of nodes 'wells'" in mesh.repairs[1]


def test_several_meshes_in_a_med_file_are_listed(tmp_path):
    path = shutil.copy(DATA / "faults" / "named_groups.med", tmp_path)
    with h5py.File(path, "r+") as file:
        file.copy("ENS_MAA/untitled", "ENS_MAA/fine")
    with pytest.raises(InputError, match="2 meshes: 'fine', 'untitled'"):
        read_mesh(path)


def test_other_hdf5_data_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["heads"] = [1.0]
    with pytest.raises(InputError, match=r"HDF5 data.*\.xdmf"):
        read_mesh(tmp_path / "a.h5")
