import itertools
import warnings

import cloudpickle
import numpy as np
import pytest
import skfem

from rtqmc import Energy, Gaussian, InputError, Lognormal, Problem, RtqmcWarning, Sine, as_mesh, discretize, estimate

SQUARE = as_mesh(skfem.MeshTri().refined(2))


def as_modes(modes):
    return Lognormal(modes, quantity="conductivity").modes


@pytest.mark.parametrize("count", [1, 2, 100])
@pytest.mark.parametrize("kind", [skfem.MeshLine, skfem.MeshTri, skfem.MeshTet])
def test_sine_modes_follow_the_formula_on_the_bounding_box(kind, count):
    dim = kind().dim()
    sides, corner = np.array([2.0, 5.0, 0.5])[:dim, None], np.array([-1.0, 100.0, 3.0])[:dim, None]
    mesh = as_mesh(kind().scaled(list(sides[:, 0])).translated(corner[:, 0]))
    t = np.random.default_rng(0).random((dim, 7))
    waves = itertools.product(range(1, 101 if dim == 1 else 15), repeat=dim)
    first = sorted(waves, key=lambda k: (np.dot(k, k), k))[:count]
    expected = [np.dot(k, k) ** -1.1 * np.sin(np.pi * t.T * k).prod(axis=1) for k in first]
    modes = Sine(count, decay=1.1).on(mesh)
    assert modes(corner + sides * t) == pytest.approx(np.transpose(expected), abs=1e-13)
    assert modes.summability == pytest.approx(dim / 2.2)


def test_listed_modes_can_be_sent_to_a_worker():
    family = as_modes([2, "x * y", lambda x: x[1]])
    table = cloudpickle.loads(cloudpickle.dumps(family.on(SQUARE)))(np.array([[1.0, 2.0], [3.0, 4.0]]))
    assert table.tolist() == [[2, 3, 3], [2, 8, 4]]
    assert table.flags.c_contiguous
    assert family.describe() == [2.0, "x * y", "<function>"]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: as_modes([]), "list of modes is empty"),
        (lambda: as_modes("x"), "or a list"),
        (lambda: as_modes(Sine), "or a list"),
        (lambda: as_modes(["x", None]), "mode 2"),
        (lambda: as_modes(["x", "z"]).on(SQUARE), "mode 2.*not a coordinate"),
        (lambda: Sine(10**9), "count"),
        (lambda: Sine(2.5), "count"),
        (lambda: Sine(5, decay=-1), "decay"),
    ],
)
def test_bad_modes_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_cells_are_compared_with_the_length_along_each_axis():
    layers = as_mesh(skfem.MeshTri.init_tensor(np.linspace(0, 100, 11), np.linspace(0, 1, 11)))

    def run(modes):
        model = discretize(Problem(layers, Lognormal(modes, quantity="conductivity"), source=1))
        estimate(model, {"energy": Energy()}, points=1, shifts=2, accelerate=False)

    with warnings.catch_warnings(action="error"):
        run(Gaussian(length=[20.0, 0.2], grid_nodes=2**13))
        run(Sine(3))
    with pytest.warns(RtqmcWarning, match="too coarse.*up to 2"):
        run(Gaussian(length=[20.0, 0.05], grid_nodes=2**13))
