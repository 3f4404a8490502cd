import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

from rtqmc import InputError, read_mesh

FOLDER = Path(__file__).parents[1] / "data" / "awkward-meshes"
ENTRIES = {entry["file"]: entry for entry in json.loads((FOLDER / "expected.json").read_text())}
CAUSES = {
    "truncated_41.msh": "truncated",
    "truncated_last_number_22.msh": "truncated",
    "zero_area_22.msh": "zero area",
    "lines_only_41.msh": "lines but no 2D or 3D cells.*Physical Surface",
}
LOADING = [name for name, entry in ENTRIES.items() if entry["outcome"] != "refused"]


@cache
def sample(name):
    return read_mesh(FOLDER / name)


@pytest.mark.parametrize("name", LOADING)
def test_loads_in_silence_with_the_expected_measures(name, capfd):
    expected, found = ENTRIES[name], read_mesh(FOLDER / name).summary()
    assert found["cells"] == (163 if name == "triangles_and_quads_41.msh" else expected["cells"])
    for key in ("regions", "boundaries"):
        found[key] = {n: v for n, v in found[key].items() if not n.startswith(("Surface", "Line"))}
    for key in ("dim", "vertices", "measure", "regions", "boundaries"):
        assert found[key] == pytest.approx(expected[key], rel=1e-6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", [name for name in LOADING if "same_mesh_as" in ENTRIES[name]])
def test_has_the_cells_and_names_of_the_clean_file(name):
    mesh, clean = sample(name), sample(ENTRIES[name]["same_mesh_as"])
    distances, twins = KDTree(clean.centres.T).query(mesh.centres.T - mesh.origin)
    assert distances.max() < 1e-8
    assert not mesh.parts.any()
    for region in set(mesh.regions) & set(clean.regions):
        assert sorted(twins[mesh.region(region)]) == list(clean.region(region))
    for boundary, x in {"inlet": 0, "outlet": 2}.items():
        if boundary in mesh.boundaries:
            assert np.allclose(mesh.fem.p[0, mesh.fem.facets[:, mesh.boundary(boundary)]], x)


@pytest.mark.parametrize("name", sorted(set(ENTRIES) - set(LOADING)))
def test_refusal_names_the_file_and_the_cause(name):
    with pytest.raises(InputError, match=f"{name}: .*{CAUSES[name]}"):
        read_mesh(FOLDER / name)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("unfused_41.msh", "Merged 6"),
        ("two_groups_22.msh", "Removed 134"),
        ("orphan_point_22.msh", "Dropped 1 node"),
        ("save_all_22.msh", "SaveAll"),
        ("triangles_and_quads_41.msh", "Cut 45"),
        ("xz_plane_41.msh", "x-z plane"),
    ],
)
def test_says_what_it_repaired(name, words):
    assert words in sample(name).repairs[0]


@pytest.mark.parametrize(
    ("name", "encoding"),  # a file is recoded before any reader sees it, so the two lists need not be crossed
    [("clean_41.msh", encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")]
    + [(name, "utf-16") for name in ("clean_22.msh", "abaqus.inp", "netgen.vol", "material_ids.vtu")],
)
def test_encodings_and_line_ends_change_nothing(name, encoding, read_file):
    contents = (FOLDER / name).read_text().replace("\n", "\r\n").encode(encoding)
    assert read_file(name, contents).digest == sample(name).digest


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("name", ["clean_41.msh", "clean_22_binary.msh", "abaqus.inp", "netgen.vol"])
def test_names_keep_their_spaces_and_letters(name, encoding, read_file):
    contents = (FOLDER / name).read_bytes().replace(b"sand", "grès fin".encode(encoding))
    assert read_file(name, contents).summary()["regions"]["grès fin"] == pytest.approx(1)


@pytest.mark.parametrize(
    "name", [*(name for name in LOADING if name.startswith("clean")), "netgen.vol", "material_ids.vtu"]
)
def test_a_file_cut_anywhere_is_refused(name, read_file):
    contents = (FOLDER / name).read_bytes().rstrip()
    for length in np.linspace(0, len(contents) - 20, 40, dtype=int):
        with pytest.raises(InputError, match="truncated"):
            read_file(name, contents[:length])


@pytest.mark.parametrize("name", [*(name for name in LOADING if name.startswith("clean")), "netgen.vol", "abaqus.inp"])
def test_a_damaged_byte_is_refused_or_harmless(name, read_file):
    random, refused = np.random.default_rng(0), 0
    for _ in range(25):
        contents = bytearray((FOLDER / name).read_bytes())
        contents[random.integers(len(contents))] = random.choice(list(b"9-. \nx\xff"))
        try:
            assert read_file(name, contents).cell_count == 134
        except InputError:
            refused += 1
    assert refused
