import pickle
from pathlib import Path

import numpy as np
import pytest
import skfem

from rtqmc import InputError, Mesh, as_mesh, builtin_mesh, read_mesh
from rtqmc.mesh import locate, refine

MESHES = Path(__file__).parents[2] / "meshes"


def test_measures_agree_with_scikit_fem(jittered):
    basis = skfem.Basis(jittered.fem, jittered.fem.elem())
    assert np.allclose(jittered.cell_measures, basis.dx.sum(axis=1), rtol=1e-12, atol=0)
    assert jittered.facet_measures[jittered.fem.boundary_facets()].sum() == pytest.approx(2 * jittered.dim)
    assert jittered.is_affine == (jittered.cell_type not in ("quadrilateral", "hexahedron"))


def test_digest_follows_the_contents(jittered):
    assert pickle.loads(pickle.dumps(jittered)).digest == jittered.digest
    assert as_mesh(jittered.to_skfem()).digest == jittered.digest
    others = [
        jittered.with_regions({"left": lambda x: x[0] > 0.5}),
        jittered.with_boundaries({"inlet": lambda x: x[0] == 1}),
        as_mesh(jittered.to_skfem().translated([1.0] * jittered.dim)),
    ]
    assert len({mesh.digest for mesh in [jittered, *others]}) == 4


@pytest.mark.parametrize("grid", ["triangle"], indirect=True)
def test_names_cannot_be_changed_and_are_suggested(jittered):
    with pytest.raises(TypeError):
        jittered.regions["new"] = [0]
    with pytest.raises(ValueError, match="read-only"):
        jittered.region("left")[0] = 1
    with pytest.raises(InputError, match="Did you mean 'inlet'"):
        jittered.boundary("Inlt")
    with pytest.raises(InputError, match="would be empty"):
        jittered.with_boundaries({"far": lambda x: x[0] > 2})
    with pytest.raises(InputError, match="one bool"):
        jittered.with_regions({"left": lambda x: x[0]})


def test_meshio_cells_are_positively_oriented(jittered):
    written = jittered.to_meshio()
    corners = written.points[written.cells[0].data][..., : jittered.dim]
    neighbours = {"quadrilateral": [1, 3], "hexahedron": [1, 3, 4]}.get(jittered.cell_type, slice(1, None))
    assert (np.linalg.det(corners[:, neighbours] - corners[:, :1]) > 0).all()


@pytest.mark.parametrize(
    ("axes", "names"), [([0, 1], {"x": 0, "y": 1}), ([0, 2], {"x": 0, "z": 1, "y": 1}), ([1, 2], {"y": 0, "z": 1})]
)
def test_a_section_returns_to_its_plane(axes, names):
    points = np.full((3, 3), 7.0)
    points[axes] = [[5, 6, 5], [2, 2, 4]]
    mesh = Mesh.from_arrays(points, [[0], [1], [2]])
    assert mesh.coordinate_names == names
    assert mesh.bounds.tolist() == [[5, 2], [6, 4]]
    assert np.array_equal(mesh.embed(mesh.vertices), points.T)
    assert np.array_equal(mesh.embed_vectors(np.array([[1.0, 2.0]]))[0], [1, 2] @ np.eye(3)[axes])


def test_refinement_nests_and_keeps_names(jittered):
    step = refine(jittered)
    fine, on_facet = step.mesh, step.facet_parents >= 0
    assert as_mesh(fine.to_skfem()).digest == fine.digest
    assert np.array_equal(locate(jittered, fine.centres), step.cell_parents)
    assert np.allclose(np.bincount(step.cell_parents, fine.cell_measures), jittered.cell_measures)
    pieces = np.bincount(step.facet_parents[on_facet], fine.facet_measures[on_facet])
    assert np.allclose(pieces, jittered.facet_measures, rtol=1e-4)  # warped faces are not integrated exactly
    assert np.array_equal(fine.region("left"), np.flatnonzero(fine.centres[0] < 0.5))
    for name, x in {"inlet": 0, "screen": 0.5}.items():
        on_plane = (fine.vertices[0, fine.fem.facets] == x).all(axis=0)
        assert np.array_equal(fine.boundary(name), np.flatnonzero(on_plane))


@pytest.mark.parametrize("seed", range(3))
def test_tetrahedra_do_not_flatten(seed):
    mesh = Mesh.from_arrays(np.random.default_rng(seed).random((3, 4)), [[0], [1], [2], [3]])
    worst = []
    for _ in range(4):
        mesh = mesh.refined()
        longest = np.linalg.norm(np.diff(mesh.vertices[:, mesh.fem.edges], axis=1), axis=0).max()
        worst.append(mesh.cell_measures.min() / longest**3)
    assert min(worst) >= worst[0] * (1 - 1e-9)


def test_refinement_ignores_units_and_position():
    cube = builtin_mesh("cube")
    moved = as_mesh(cube.to_skfem().scaled([0.3] * 3).translated([5e5, 6e6, 0.1]))
    assert np.array_equal(moved.refined().fem.t, cube.refined().fem.t)


@pytest.mark.parametrize("times", [-1, 1.5, 12, 10**9])
def test_impossible_refinements_are_refused(times):
    with pytest.raises(InputError, match=r"whole number|limit"):
        builtin_mesh("square").refined(times)


@pytest.mark.parametrize("cells", [200, 500, 2000, 20000])
def test_shipped_squares(cells):
    mesh = read_mesh(MESHES / f"square-{cells}.msh")
    assert mesh.cell_count == pytest.approx(cells, rel=0.02)
    assert mesh.summary()["regions"] == pytest.approx({"inner": 0.36, "rim": 0.64})
    assert np.array_equal(mesh.boundary("outer"), mesh.fem.boundary_facets())
    assert (mesh.digest == builtin_mesh("square").digest) == (cells == 500)


@pytest.mark.parametrize("name", ["interval", "flow-cell", "cube"])
def test_builtin_flow_cells(name):
    mesh = builtin_mesh(name)
    walls = {"walls": 2 * mesh.dim - 2} if mesh.dim > 1 else {}
    assert mesh.summary()["boundaries"] == pytest.approx({"inlet": 1, "outlet": 1, **walls})
    assert not mesh.vertices[0, mesh.fem.facets[:, mesh.boundary("inlet")]].any()
    corners = mesh.vertices[:, mesh.fem.t]
    assert ((corners <= 0.5).all(axis=1) | (corners >= 0.5).all(axis=1)).all()
