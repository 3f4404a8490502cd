import math

import numpy as np
import pytest

from rtqmc import InputError, as_mesh, builtin_mesh
from rtqmc.mesh import clip_to_box, locate, reference_coordinates


def interior_points(mesh, count=3):
    """Reference points (dim, count), and their images (dim, cells, count) under scikit-fem's mapping."""
    corners = mesh.fem.elem.refdom.p
    reference = corners @ np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), count).T
    return reference, mesh.fem.mapping().F(reference) + mesh.origin[:, None, None]


@pytest.mark.parametrize(
    ("unit", "shift", "error"), [(1, 0, 1e-12), (1e-15, 0, 1e-12), (1e15, 0, 1e-12), (1, 6e6, 1e-7)]
)
def test_points_are_traced_back_in_any_unit(jittered, unit, shift, error):
    mesh = as_mesh(type(jittered.fem)(unit * jittered.vertices + shift, jittered.fem.t))
    reference, points = interior_points(mesh)
    cells = np.arange(mesh.cell_count)
    assert np.array_equal(locate(mesh, points.reshape(mesh.dim, -1)), np.repeat(cells, 3))
    assert np.abs(reference_coordinates(mesh, cells, points) - reference[:, None]).max() < error


def test_graded_and_skewed_meshes(grid):
    fem = grid([0, *np.logspace(-6, 0, 7)])
    dim = len(fem.p)
    mesh = as_mesh(type(fem)((np.eye(dim) + 0.7 * np.tri(dim, k=-1)) @ fem.p, fem.t))
    assert np.array_equal(locate(mesh, interior_points(mesh, 1)[1][..., 0]), np.arange(mesh.cell_count))


def test_the_boundary_is_inside_and_the_rest_is_not(jittered):
    assert (locate(jittered, jittered.vertices) >= 0).all()
    points = np.full((jittered.dim, 6), 0.3)
    points[0] = [1 + 1e-13, -1e-13, 1 + 1e-7, -1e300, np.inf, np.nan]
    assert (locate(jittered, points) >= 0).tolist() == [True, True, False, False, False, False]
    assert locate(jittered, points[:, :0]).shape == (0,)
    with pytest.raises(InputError, match="shape"):
        locate(jittered, np.zeros((4, 2)))


def test_points_in_a_hole_are_outside():
    square = builtin_mesh("square")
    ring = as_mesh(square.to_skfem().restrict(square.region("rim")))
    points = np.random.default_rng(0).random((2, 50_000))
    assert np.array_equal(locate(ring, points) < 0, (np.abs(points - 0.5) < 0.3).all(axis=0))


def simplex_measures(simplices):
    edges = (simplices[:, :, 1:] - simplices[:, :, :1]).swapaxes(0, 1)
    return np.abs(np.linalg.det(edges)) / math.factorial(len(simplices))


@pytest.mark.parametrize("seed", range(4))
def test_the_pieces_tile_the_box(jittered, seed):
    box = np.sort(np.random.default_rng(seed).uniform(-0.2, 1.2, (2, jittered.dim)), axis=0)
    whole, cut, simplices = clip_to_box(jittered, box)
    measure = jittered.cell_measures[whole].sum() + simplex_measures(simplices).sum()
    assert measure == pytest.approx(np.diff(box.clip(0, 1), axis=0).prod(), rel=1e-12)
    assert ((box[0] - 1e-15 <= simplices.T) & (box[1] + 1e-15 >= simplices.T)).all()
    assert not set(whole) & set(cut)


def test_each_piece_lies_in_its_cell(grid):
    mesh = as_mesh(grid([10, 10.5, 11]))
    _, cut, simplices = clip_to_box(mesh, np.repeat([[10.13], [10.77]], mesh.dim, axis=1))
    assert np.array_equal(locate(mesh, simplices.mean(axis=2)), cut)


def test_a_box_along_mesh_lines_cuts_nothing():
    square = builtin_mesh("square")
    whole, cut, simplices = clip_to_box(square, [[0.2, 0.2], [0.8, 0.8]])
    assert np.array_equal(whole, square.region("inner"))
    assert (cut.shape, simplices.shape) == ((0,), (2, 0, 3))
    with pytest.raises(InputError, match="lower corner"):
        clip_to_box(square, [[0.8, 0.2], [0.2, 0.8]])
