from pathlib import Path

import pytest

from rtqmc import InputError, read_mesh

FAULTS = Path(__file__).parents[1] / "data" / "faults"
POINTS = ["0 0 0", "1 0 0", "1 2 0", "0 1 0"]  # the triangle 1 2 3 has area 1, and 1 3 4 has area 0.5
TRIANGLES = ["2 1 0 0 3 1 2 3", "3 2 0 0 3 1 3 4"]
MATERIALS = ["1 sand", "2 clay"]


@pytest.fixture
def read(read_file):
    def read(dim=2, **sections):
        sections = {"points": POINTS, "materials": MATERIALS} | sections
        lines = [line for name, rows in sections.items() for line in (name, str(len(rows)), *rows)]
        return read_file("a.vol", "\n".join(["mesh3d", "dimension", str(dim), *lines, "endmesh"]))

    return read


def names(mesh):
    summary = mesh.summary()
    return pytest.approx(summary["regions"]), pytest.approx(summary["boundaries"])


def test_materials_that_share_a_boundary_condition_stay_apart():
    assert names(read_mesh(FAULTS / "netgen_2d_materials.vol")) == ({"sand": 0.5, "clay": 0.5}, {"in": 1, "wall": 3})


@pytest.mark.parametrize(
    ("descriptors", "cells"),
    [
        (["1 1 0 -1 1", "2 2 0 -1 1"], ["3 1 2 0 3 1 3 4", "2 1 1 0 3 1 2 3"]),
        (["5 1 0 -1 2", "5 1 0 -1 1"], ["6 1 1 0 3 1 3 4", "6 2 1 0 3 1 2 3"]),
        (["1 1 0 -1 1"], ["9 1 1 0 3 1 3 4", "2 1 1 0 3 1 2 3"]),
    ],
)
def test_a_2d_material_is_the_number_of_the_face_descriptor(read, descriptors, cells):
    assert names(read(facedescriptors=descriptors, surfaceelements=cells)) == ({"sand": 1, "clay": 0.5}, {})


@pytest.mark.parametrize(
    "segments",
    [
        {"edgesegments": ["2 0 1 2"]},
        {"edgesegmentsgi2": ["2 0 1 2 -1 -1 1 0 1 0 1 1"]},
        {"edgesegmentsgi3": ["1 2 -1 -1 0 1 1"]},
    ],
)
def test_without_descriptors_the_second_column_is_the_material(read, segments):
    mesh = read(surfaceelementsgi=[f"{row} 1 1 1" for row in TRIANGLES[::-1]], bcnames=["1 a", "2 b"], **segments)
    assert names(mesh) == ({"sand": 1, "clay": 0.5}, {"b": 1})


def test_a_3d_boundary_is_named_by_its_boundary_condition(read):
    mesh = read(
        3,
        points=["0 0 0", "1 0 0", "0 2 0", "0 0 3"],
        facedescriptors=["1 1 0 -1 2", "2 1 0 -1 1", "3 1 0 -1 2"],
        surfaceelements=["2 2 1 0 3 1 2 3", "3 1 1 0 3 1 2 4", "4 2 1 0 3 1 3 4"],
        volumeelements=["2 4 1 2 3 4"],
        bcnames=["1 front", "2 others"],
    )
    assert names(mesh) == ({"clay": 1}, {"front": 1.5, "others": 4})


def test_intervals(read):
    segments = ["1 2 -1 -1 0 0 0", "2 3 -1 -1 0 0 1"]
    mesh = read(
        1, points=["0 0 0", "1 0 0", "3 0 0"], edgesegmentsgi3=segments, pointelements=["1 1"], bcnames=["1 in"]
    )
    assert names(mesh) == ({"sand": 1, "clay": 2}, {"in": 1})


def test_second_order_cells_keep_their_corners(read):
    mesh = read(points=[*POINTS[:3], "1 1 0", "0.5 1 0", "0.5 0 0"], surfaceelements=["2 1 0 0 6 1 2 3 4 5 6"])
    assert names(mesh) == ({"sand": 1}, {})
    assert mesh.repairs == ("Kept only the corners of 1 higher-order cell(s).",)


@pytest.mark.parametrize(
    ("sections", "note"),
    [
        ({"identifications": ["1 2 1"]}, "periodic"),
        ({"identifications": ["1 2 1"], "identificationtypes": ["2"], "identificationnames": ["points"]}, "periodic"),
        ({"curvedelements": ["3"]}, "curving"),
        ({"facedescriptors": ["1 0 0 0 1", "1 0 0 0 1"]}, "identical"),
        ({"facedescriptors": ["1 0 0 0 2", "2 0 0 0 1"]}, "older version"),
    ],
)
def test_what_is_ignored_is_noted(read, sections, note):
    assert note in read(surfaceelements=TRIANGLES, **sections).repairs[0]


def test_close_surfaces_are_not_called_periodic(read):
    assert not read(surfaceelements=TRIANGLES, identifications=["1 2 1"], identificationtypes=["3"]).repairs


def test_a_planar_shape_meshed_as_3d_is_told_the_remedy(read):
    with pytest.raises(InputError, match="dim=2"):
        read(3, surfaceelements=TRIANGLES)


def test_a_cell_with_too_few_nodes_is_refused(read):
    with pytest.raises(InputError, match="damaged"):
        read(surfaceelements=["2 1 0 0 4 1 2 3"])
