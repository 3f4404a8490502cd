import gzip
import sys
from pathlib import Path

import pytest

from rtqmc import InputError, read_mesh

DATA = Path(__file__).parents[1] / "data"
SAMPLES = sorted((DATA / "formats").glob("*.vt[uk]"))
RECTILINEAR = """# vtk DataFile Version 3.0

ascii
dataset RECTILINEAR_GRID
DIMENSIONS 3 2 1
X_COORDINATES 3 float 0 1 3
Y_COORDINATES 2 float 0 1
Z_COORDINATES 1 float 0
POINT_DATA 6
SCALARS marker int
LOOKUP_TABLE default
1 0 2 1 0 2
CELL_DATA 2
SCALARS soil int 1
LOOKUP_TABLE default
4 5
"""


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.name)
def test_what_vtk_writes(path):
    assert read_mesh(path).summary()["regions"] == pytest.approx({"7": 1, "12": 1, "rock=grès fin": 1})


def test_the_encoding_does_not_change_the_mesh():
    alike = [path for path in SAMPLES if path.name.startswith(("triangles", "text", "binary"))]
    assert len(alike) == 11
    assert len({read_mesh(path).digest for path in alike}) == 1


@pytest.mark.parametrize(
    ("name", "cell_type", "count", "measure", "regions"),
    [
        ("raw_appended.vtu", "triangle", 32, 1, {"0": 0.75, "1": 0.25, "flag0=1": 0.625}),
        ("lz4.vtu", "triangle", 128, 1, {"0": 0.75, "1": 0.25}),
        ("empty_field_array.vtu", "triangle", 2, 2, {"0": 1, "1": 1}),
        ("pixels.vtu", "quadrilateral", 4, 4, {}),
        ("binary_from_gmsh.vtk", "triangle", 110, 3, {"7": 2}),
    ],
)
def test_files_that_meshio_misreads(name, cell_type, count, measure, regions):
    mesh = read_mesh(DATA / "faults" / name)
    assert (mesh.cell_type, mesh.cell_count, mesh.measure) == (cell_type, count, pytest.approx(measure))
    assert {name: mesh.summary()["regions"][name] for name in regions} == pytest.approx(regions)


def test_ghost_cells_are_noted():
    assert "Left out 1 ghost or hidden cell(s)." in read_mesh(DATA / "formats" / "ghost.vtu").repairs


def test_a_gzipped_rectilinear_grid_with_point_markers(read_file):
    mesh = read_file("a.vtk.gz", gzip.compress(RECTILINEAR.encode()))
    assert mesh.summary()["regions"] == pytest.approx({"4": 1, "5": 2})
    assert "point arrays 'marker'" in mesh.repairs[0]


@pytest.mark.parametrize("name", ["triangles_raw.vtu", "triangles_base64_lzma.vtu", "triangles_ascii.vtu"])
def test_a_cut_vtu_file_is_called_truncated(name, read_file):
    contents = (DATA / "formats" / name).read_bytes().rstrip()
    for length in range(0, len(contents), 23):
        with pytest.raises(InputError, match="truncated"):
            read_file(name, contents[:length])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["text_42.vtk", "binary_51.vtk"])
def test_a_cut_legacy_file_never_gives_wrong_cells_or_labels(name, read_file):
    contents = (DATA / "formats" / name).read_bytes()
    whole, refused = read_mesh(DATA / "formats" / name), 0
    for length in range(len(contents)):
        try:
            mesh = read_file(name, contents[:length])
        except InputError:
            refused += 1
        else:
            assert (mesh.centres == whole.centres).all()
            assert mesh.summary()["regions"].items() <= whole.summary()["regions"].items()
    assert refused > 0.95 * len(contents)


def test_a_changed_byte_in_a_compressed_array_is_noticed(read_file):
    contents = bytearray((DATA / "formats" / "triangles_raw_zlib.vtu").read_bytes())
    contents[contents.rindex(b"</AppendedData>") - 10] ^= 1
    with pytest.raises(InputError, match="cannot be unpacked"):
        read_file("a.vtu", contents)


@pytest.mark.parametrize(
    ("module", "name"), [("lz4.block", "lz4.vtu"), ("netCDF4", "blocks.exo"), ("h5py", "named_groups.med")]
)
def test_a_missing_library_is_named_with_its_extra(module, name, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"needs {module[:3]}.*\[formats\]"):
        read_mesh(DATA / "faults" / name)
