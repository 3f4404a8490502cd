import numpy as np
import pytest
import skfem

from rtqmc import InputError, Mesh, as_mesh


def side_by_side(one, other, shift):
    moved = other.p + np.reshape(shift, (-1, 1))[: len(other.p)]
    return type(one)(np.hstack([one.p, moved]), np.hstack([one.t, other.t + one.p.shape[1]]))


def test_a_clean_mesh_keeps_its_order(grid):
    fem = grid([0, 1, 3])
    mesh = as_mesh(fem)
    assert np.array_equal(mesh.fem.t, fem.t)
    assert np.array_equal(mesh.vertices, fem.p)
    assert mesh.repairs == ()


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_twin_nodes_are_merged_in_any_unit(grid, unit):
    fem = grid(unit * np.array([0, 0.5, 1]))
    mesh = as_mesh(side_by_side(fem, fem, [unit * (1 + 1e-9), 0, 0]))
    assert mesh.vertex_count == 5 * 3 ** (mesh.dim - 1)
    assert not mesh.parts.any()


def test_a_mesh_of_loose_cells_is_fused(jittered):
    t = jittered.fem.t
    mesh = as_mesh(type(jittered.fem)(jittered.vertices[:, t.ravel()], np.arange(t.size).reshape(t.shape)))
    assert (mesh.vertex_count, mesh.fem.nfacets) == (jittered.vertex_count, jittered.fem.nfacets)


@pytest.mark.parametrize("shift", [[1.01, 0, 0], [1.5, 1, 1]])
def test_separate_pieces_stay_apart(grid, shift):
    fem = grid([0, 0.5, 1])
    assert np.bincount(as_mesh(side_by_side(fem, fem, shift)).parts).tolist() == [fem.nelements] * 2


def test_pieces_may_touch_at_a_corner():
    assert as_mesh(side_by_side(skfem.MeshQuad1(), skfem.MeshQuad1(), [1, 1])).parts.tolist() == [0, 1]


def test_repeated_cells_keep_their_groups(grid):
    fem = grid([0, 1, 2])
    twice = type(fem)(fem.p, np.hstack([fem.t, fem.t]), None, {"a": np.array([1]), "b": np.array([1 + fem.nelements])})
    mesh = as_mesh(twice)
    assert (mesh.cell_count, list(mesh.region("a")), list(mesh.region("b"))) == (fem.nelements, [1], [1])


@pytest.mark.parametrize("ticks", [[0, 0.5, 1], [0, 0.3, 0.7, 1]])
@pytest.mark.parametrize("grid", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"], indirect=True)
def test_hanging_nodes_are_refused(grid, ticks):
    with pytest.raises(InputError, match="hanging nodes"):
        as_mesh(side_by_side(grid([0, 1]), grid(ticks), [1, 0, 0]))


def test_faces_cut_along_different_diagonals_are_refused():
    cube = skfem.MeshTet1.init_tensor(*[np.array([0.0, 1.0])] * 3)
    mirrored = skfem.MeshTet1(cube.p * [[1], [-1], [1]], cube.t)
    with pytest.raises(InputError, match="do not match"):
        as_mesh(side_by_side(cube, mirrored, [1, 1, 0]))


@pytest.mark.parametrize("ticks", [[0.7, 1.7], [0.21, 0.23], [0, 0.4, 1], [0, 0.5]])
def test_overlaps_are_refused(grid, ticks):
    with pytest.raises(InputError, match="overlap"):
        as_mesh(side_by_side(grid([0, 0.5, 1]), grid([*ticks[:-1], ticks[-1] * 0.999]), [0, 0, 0]))


def test_a_vertex_pushed_past_its_neighbours_is_refused(grid):
    fem = grid(np.arange(5))
    points = fem.p.copy()
    points[0, (fem.p == 2).all(axis=0)] = 3.4
    with pytest.raises(InputError, match=r"folded|not convex"):
        as_mesh(type(fem)(points, fem.t))


@pytest.mark.parametrize(
    ("vertices", "cells", "cause"),
    [
        ([[0, 0], [1, 0], [0, 1], [0, -1], [1, 1]], [[0, 1, 2], [0, 1, 3], [0, 1, 4]], "three or more"),
        ([[0, 0], [1, 0], [0.3, 0.3], [0, 1]], [[0, 1, 2, 3]], "not convex"),
        ([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2, 3]], "twisted"),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]], [[0, 1, 2, 3]], "zero volume"),
        ([[0], [1], [1]], [[0, 1], [1, 2]], "zero length"),
        ([[0, 0, 0], [1, 0, 1], [0, 1, 0]], [[0, 1, 2]], "tilted plane"),
        ([[0, 0], [1, 0], [1, 1]], [[0, 1], [1, 2]], "lines but no 2D"),
        ([[0, 0], [1, 0], [0, np.inf]], [[0, 1, 2]], "finite"),
        ([[0, 0], [1, 0], [0, 1]], [[1, 2, 3]], "out of range"),
        ([[0, 0], [1, 0], [0, 1]], [[0.0, 1.0, 2.0]], "whole numbers"),
    ],
)
def test_faulty_arrays(vertices, cells, cause):
    with pytest.raises(InputError, match=cause):
        Mesh.from_arrays(np.transpose(vertices), np.transpose(cells))


def test_a_triangle_stored_as_a_quadrilateral_is_read_as_one():
    vertices, cells = [[0, 1, 1, 0, 2], [0, 0, 1, 1, 0]], np.transpose([[0, 1, 2, 3], [1, 4, 2, 2]])
    mesh = Mesh.from_arrays(vertices, cells, regions={"tip": [1]}, boundaries={"base": [[0, 1], [1, 4]]})
    summary = mesh.summary()
    assert (mesh.cell_count, summary["regions"], summary["boundaries"]) == (3, {"tip": 0.5}, {"base": 2})


@pytest.mark.parametrize("dip", [0, 0.05])
def test_thin_layers_in_map_coordinates_load_unchanged(grid, dip):
    fem = grid([0, 1000, 2000, 3000])
    points = fem.p.copy()
    points[-1] = np.interp(points[-1], [0, 1000, 2000, 3000], [0, 10, 10.001, 30]) + dip * points[0]
    mesh = as_mesh(type(fem)(points + 6e6, fem.t))
    assert (mesh.vertex_count, mesh.repairs, mesh.is_affine) == (fem.p.shape[1], (), True)


@pytest.mark.parametrize("cls", [skfem.MeshTri2, skfem.MeshQuad2, skfem.MeshTet2, skfem.MeshHex2])
def test_straight_second_order_meshes(cls):
    mesh = as_mesh(cls().with_boundaries({"inlet": lambda x: x[0] == 0}))
    assert (mesh.measure, mesh.summary()["boundaries"]["inlet"]) == pytest.approx((1, 1))
    assert len(mesh.repairs) == 1


def test_curved_second_order_mesh():
    assert "Straightened" in as_mesh(skfem.MeshTri2.init_circle(1)).repairs[1]


def test_unsorted_triangles_are_sorted():
    fem = skfem.MeshTri1().refined(2).oriented()
    assert np.array_equal(as_mesh(fem).fem.t, np.sort(fem.t, axis=0))


@pytest.mark.parametrize(
    "source", [skfem.MeshWedge1(), skfem.MeshTri1DG.init_tensor(*[np.arange(4.0)] * 2, periodic=[0]), 3]
)
def test_other_objects_are_refused(source):
    with pytest.raises(InputError, match=r"not supported|Give a Mesh"):
        as_mesh(source)
