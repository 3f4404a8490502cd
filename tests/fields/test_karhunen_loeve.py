import dataclasses
import functools
import warnings

import cloudpickle
import numpy as np
import pytest
import skfem
from scipy import linalg, optimize

import rtqmc
from rtqmc import InputError, KarhunenLoeve, Matern, RtqmcWarning, as_mesh
from rtqmc.fields.covariances import eigenpairs

pytestmark = pytest.mark.filterwarnings("ignore:the .* modes capture only")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def turned(fem, angle):
    c, s = np.cos(angle), np.sin(angle)
    return type(fem)(np.array([[c, -s], [s, c]]) @ fem.p, fem.t)


LINE, SQUARE, CUBE = skfem.MeshLine().refined(2), skfem.MeshTri().refined(2), skfem.MeshHex().refined(1)
L_SHAPE = skfem.MeshTri.init_lshaped().scaled([0.5, 0.5]).refined(1)
HOLED = SQUARE.remove_elements(SQUARE.elements_satisfying(lambda x: abs(x - 0.5).max(axis=0) < 0.25))
NOTCHED = CUBE.remove_elements(np.array([0]))
STRIP = skfem.MeshTri().scaled([1, 0.01])
DIAGONAL = turned(STRIP, np.pi / 4)


def points_in(fem, count=200):
    """Some vertices, then random points of random cells."""
    random = np.random.default_rng(0)
    corners = fem.p[:, fem.t[:, random.integers(fem.nelements, size=count)]]
    return np.hstack([fem.p[:, :30], (corners * random.dirichlet(np.ones(len(fem.t)), count).T).sum(axis=1)])


def matern_three_halves(x, length):
    t = np.sqrt(3) * np.linalg.norm((x.T[:, None] - x.T) / length, axis=2)
    return (1 + t) * np.exp(-t)


def exponential_eigenpairs(count, length, x):
    """Eigenvalues and modes of exp(−|x − x′| / length) on (0, 1)."""

    def condition(w, k):
        return w - k * np.pi - 2 * np.arctan2(1, w * length)

    w = np.array([optimize.brentq(condition, k * np.pi, (k + 1) * np.pi, args=k) for k in range(count)])
    values = 2 * length / (1 + (w * length) ** 2)
    shapes = np.cos(np.outer(x, w) - np.arctan2(1, w * length))
    return values, shapes * np.sqrt(2 * values / (1 + values))


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.3, slow(0.001), slow(100)])
def test_exponential_kernel_on_an_interval(length):
    x = np.linspace(0, 1, 301)
    values, shapes = exponential_eigenpairs(500, length, x)
    modes = Matern(500, length, variance=4, smoothness=0.5).on(as_mesh(LINE))
    assert modes.eigenvalues == pytest.approx(4 * values, rel=2e-4)
    assert modes.variance_share == pytest.approx(values.sum(), rel=1e-4)
    assert abs(modes(x[None])[:, :20]) == pytest.approx(2 * abs(shapes[:, :20]), abs=2e-3 * abs(shapes).max())


@pytest.mark.parametrize(
    ("fem", "length", "tolerance"), [slow(SQUARE, (0.2, 0.5), 0.02), slow(CUBE, (0.3, 0.3, 0.4), 0.1)]
)
def test_gaussian_kernel_separates_and_its_tail_is_harmless(fem, length, tolerance):
    t, w = np.polynomial.legendre.leggauss(60)
    products = np.ones(1)
    for side in length:
        matrix = np.exp(-((t[:, None] - t) ** 2) / (8 * side**2)) * np.sqrt(np.outer(w, w)) / 2
        products = np.sort(np.outer(products, np.linalg.eigvalsh(matrix)).ravel())[::-1][:500]
    modes = Matern(500, length, smoothness=np.inf).on(as_mesh(fem))
    assert modes.eigenvalues[:20] == pytest.approx(products[:20], rel=tolerance)
    assert (modes.eigenvalues <= 1.01 * products + 1e-15).all()
    x = points_in(fem)
    table = modes(x)
    gaussian = np.exp(-(((x.T[:, None] - x.T) / length) ** 2).sum(axis=2) / 2)
    assert abs(table @ table.T - gaussian).max() < 1e-3
    assert not table[:, products < 1e-13].any()


def assert_truncates(modes, covariance, x):
    """The modes leave a covariance, whose variance is on the scale of the share that they miss."""
    table = modes(x)
    rest = (covariance - table @ table.T) / covariance[0, 0]
    missed = 1 - modes.variance_share
    assert 0 < missed < 2e-3
    assert np.linalg.eigvalsh(rest).min() > -missed
    assert np.median(np.diag(rest)) == pytest.approx(missed, rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fem", "length"),
    [
        (L_SHAPE, 0.3),
        slow(HOLED, 0.3),
        slow(DIAGONAL, 0.05),
        slow(SQUARE.scaled([5000, 20]), (1000, 5)),
        slow(NOTCHED, 0.6),
    ],
)
def test_modes_rebuild_the_covariance(fem, length):
    x = points_in(fem)
    assert_truncates(Matern(500, length).on(as_mesh(fem)), matern_three_halves(x, length), x)


def test_sampled_covariance():
    x, samples = points_in(L_SHAPE, 20), 20_000
    table = Matern(120, 0.3, variance=2).on(as_mesh(L_SHAPE))(x)
    fields = table @ np.random.default_rng(1).standard_normal((120, samples))
    assert abs(np.cov(fields) / 2 - matern_three_halves(x, 0.3)).max() < 4 * np.sqrt(2 / samples)


def test_modes_are_orthogonal_on_the_domain_itself():
    basis = skfem.Basis(L_SHAPE.refined(2), skfem.ElementTriP0(), intorder=4)
    modes = Matern(30, 0.3).on(as_mesh(L_SHAPE))
    functions = modes(np.reshape(basis.global_coordinates(), (2, -1))) / np.sqrt(modes.eigenvalues)
    assert abs(functions.T * basis.dx.ravel() @ functions - np.eye(30)).max() < 0.02


@pytest.mark.slow
def test_turning_a_strip_keeps_its_eigenvalues():
    straight, diagonal = (Matern(50, 0.05).on(as_mesh(fem)).eigenvalues for fem in (STRIP, DIAGONAL))
    # From the 41st on some modes vary across the strip, which a slanted grid spans with only a few boxes.
    assert diagonal[:40] == pytest.approx(straight[:40], rel=0.01)
    assert diagonal == pytest.approx(straight, abs=1e-3 * straight[0])


@pytest.mark.slow
@pytest.mark.parametrize("fem", [L_SHAPE, slow(SQUARE), slow(HOLED), slow(DIAGONAL), slow(NOTCHED)])
def test_modes_depend_only_on_the_domain(fem):
    x = points_in(fem)
    table = Matern(200, 0.3).on(as_mesh(fem))(x)
    assert np.abs(Matern(2, 0.3).on(as_mesh(fem))(x) - table[:, :2]).max() < 1e-12

    fine, random = fem.refined(1), np.random.default_rng(0)
    order = random.permutation(fine.nvertices)
    cells = np.argsort(order)[fine.t][:, random.permutation(fine.nelements)]
    for unit, shift in [(1, 0), (1e-6, 0), (304.8, np.array([[512345.678], [5412345.91], [-80]])[: len(x)])]:
        other = as_mesh(type(fem)(unit * fine.p[:, order] + shift, cells))
        assert np.abs(Matern(200, 0.3 * unit).on(other)(unit * x + shift) - table).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(("fem", "smoothness"), [(SQUARE, 0.5), (SQUARE, np.inf), (CUBE, 1.5), (CUBE, np.inf)])
def test_modes_do_not_depend_on_the_eigensolver(fem, smoothness, monkeypatch):
    family, x, eigh = Matern(300, 0.3, smoothness=smoothness), points_in(fem), linalg.eigh
    table = family.on(as_mesh(fem))(x)

    def shuffled_eigh(matrix, **_):
        random = np.random.default_rng(0)
        order = random.permutation(len(matrix))
        values, vectors = eigh(matrix[np.ix_(order, order)], driver="evd")
        return values, vectors[np.argsort(order)] * random.choice([-1, 1], len(matrix))

    monkeypatch.setattr(eigenpairs, "_recent", {})
    monkeypatch.setattr(linalg, "eigh", shuffled_eigh)
    assert 0 < np.abs(family.on(as_mesh(fem))(x) - table).max() < 1e-8


@pytest.mark.slow
def test_a_gstools_model_gives_its_covariance_even_after_a_change():
    gstools = pytest.importorskip("gstools")
    model = gstools.Matern(dim=2, var=2, len_scale=[0.4, 0.2], angles=0.5, nu=1.5)
    family, x = KarhunenLoeve(model.cov_spatial, 400), points_in(SQUARE)
    for angle in (0.5, -0.5):
        model.angles = angle
        expected = model.cov_spatial((x[:, :, None] - x[:, None]).reshape(2, -1)).reshape(x.shape[1], -1)
        assert_truncates(family.on(as_mesh(SQUARE)), expected, x)


@pytest.mark.slow
def test_a_users_covariance_may_be_in_any_units():
    def table(unit, shift):
        family = KarhunenLoeve(lambda lag: np.exp(-np.hypot(*lag) / (0.3 * unit)), 100)
        modes = family.on(as_mesh(skfem.MeshTri(unit * SQUARE.p + shift, SQUARE.t)))
        assert modes.length == pytest.approx([0.3 * unit * np.log(2)] * 2)
        return modes(unit * points_in(SQUARE) + shift)

    assert np.abs(table(1, 0) - table(304.8, 5412345.91)).max() < 1e-8


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [
        (3.0, "Give a function"),
        (lambda lag: 1 - np.exp(-abs(lag[0])), "not a variogram"),
        (lambda lag: 1 + lag[0] ** 2, "largest at lag 0"),
        (lambda lag: np.exp(-abs(lag[0]) - lag[0] / 2), "not even"),
        (lambda lag: np.sin(lag[0]) / lag[0], "nan at the point"),
        slow(lambda lag: abs(lag[0]) < 0.3, "negative eigenvalues"),
    ],
)
def test_what_is_no_covariance_is_refused(covariance, cause):
    with pytest.raises(InputError, match=cause):
        KarhunenLoeve(covariance, 5).on(as_mesh(LINE))


def test_a_low_share_of_the_variance_draws_a_warning():
    with pytest.warns(RtqmcWarning, match="2 modes capture only"):
        Matern(2, 0.3).on(as_mesh(L_SHAPE))
    with warnings.catch_warnings(action="error"):
        Matern(50, 0.3).on(as_mesh(L_SHAPE))


def test_modes_can_be_sent_to_a_worker_and_refuse_far_points():
    modes, x = Matern(20, 0.3).on(as_mesh(L_SHAPE)), points_in(L_SHAPE)
    copy = cloudpickle.loads(cloudpickle.dumps(modes))
    assert np.array_equal(copy(x), modes(x))
    assert copy(x[:, :0]).shape == (0, 20)
    with pytest.raises(InputError, match="outside the domain"):
        copy(x + 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "family"),
    [
        (2, rtqmc.Matern(count=64, length=0.3)),
        (3, rtqmc.Matern(count=40, length=0.5)),  # eigenvalues repeat up to six times
        pytest.param(1, rtqmc.Exponential(count=128, length=0.01), marks=pytest.mark.slow),
        pytest.param(2, rtqmc.Gaussian(count=60, length=1.0), marks=pytest.mark.slow),
    ],
)
def test_lanczos_finds_the_modes_of_the_dense_solve(dim, family):
    mesh = rtqmc.box_mesh([[0] * dim, [1] * dim], 3)
    few, many = (each.on(mesh)(mesh.centres) for each in (family, dataclasses.replace(family, count=200)))
    assert np.abs(few - many[:, : family.count]).max() < 1e-8
