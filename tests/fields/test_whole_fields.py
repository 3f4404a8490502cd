"""Whole fields: their law, their purity, fields by region, and averaging."""

import numpy as np
import pytest
import skfem
from scipy import stats
from support import FLOW, assert_close, assert_same_bits, samples

import rtqmc
from rtqmc.fields.covariances.covariance import matern_correlation, quick_matern_correlation
from rtqmc.fields.covariances.untruncated import Noise, seeds_of

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")
OUTPUTS = {"discharge": rtqmc.Outflow("outlet"), "head": rtqmc.Field("u", variance=True)}


def model_of(modes, mesh=None, scheme="rt", base=1.0, quantity="conductivity", **settings):
    field = rtqmc.Lognormal(modes, quantity=quantity, base=base)
    keys = {"dirichlet": FLOW} if mesh is None or "inlet" in mesh.boundaries else {"source": 1}
    return rtqmc.discretize(rtqmc.Problem(mesh or rtqmc.builtin_mesh("flow-cell"), field, **keys), scheme, **settings)


def logarithms(model, y):
    """ln K (samples, points), and those points."""
    solution = model.solve(y)
    return -np.log(solution.resistivity).reshape(len(y), -1), solution.quadrature_points.reshape(model.mesh.dim, -1)


def field_at(modes, mesh, x, y):
    """ln K (samples, n) at any points x (dim, n), with no solve."""
    problem = rtqmc.Problem(mesh, rtqmc.Lognormal(modes, quantity="conductivity"), source=1)
    table = problem.tabulate(np.zeros(x.shape[1], dtype=int), x[:, :, None], "conductivity")
    return np.log(table(y)[0][:, 0]).T


def radial(formula, length, degrees=0.0):
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))

    def correlation(lags):
        turned = [cosine * lags[0] + sine * lags[1], cosine * lags[1] - sine * lags[0], *lags[2:]] if degrees else lags
        return formula(np.linalg.norm(np.transpose(turned) / length, axis=1))

    return correlation


def exponential(r):
    return np.exp(-r)


def wavy(lags):
    return np.exp(-np.abs(lags[0]) / 0.2 - np.abs(lags[1]) / 0.05) * np.cos(9 * lags[0])


LAWS = {
    "exponential": (2, rtqmc.Exponential(length=0.05, variance=2), radial(exponential, 0.05)),
    "long": (2, rtqmc.Exponential(length=0.5, variance=2, grid_nodes=2**20), radial(exponential, 0.5)),
    "turned": (
        2,
        rtqmc.Exponential(length=[0.3, 0.05], angle=30, variance=2, grid_nodes=2**20),
        radial(exponential, [0.3, 0.05], 30),
    ),
    "gaussian": (2, rtqmc.Gaussian(length=0.1, variance=2), radial(lambda r: np.exp(-(r**2) / 2), 0.1)),
    "spherical": (
        2,
        rtqmc.Spherical(length=0.2, variance=2),
        radial(lambda r: (r < 1) * (1 - 1.5 * r + r**3 / 2), 0.2),
    ),
    "matern": (2, rtqmc.Matern(None, 0.1, 2, 1.2), radial(lambda r: matern_correlation(r, 1.2), 0.1)),
    "own": (2, rtqmc.KarhunenLoeve(lambda lags: 2 * wavy(lags)), wavy),
    "own, turned": (
        2,
        rtqmc.KarhunenLoeve(lambda lags: 2 * radial(exponential, [0.3, 0.01], 45)(lags), grid_nodes=2**21),
        radial(exponential, [0.3, 0.01], 45),
    ),
    "line": (1, rtqmc.Exponential(length=0.05, variance=2), radial(exponential, 0.05)),
    "cube": (
        3,
        rtqmc.Exponential(length=[0.3, 0.2, 0.1], angle=20, variance=2),
        radial(exponential, [0.3, 0.2, 0.1], 20),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_the_variogram_is_the_formula_down_to_the_scale_of_a_cell(name):
    """The shortest lag is a cell's width, of 20,000 triangles or of 48,000 tetrahedra.

    Along a length of a third of the domain or more, the default grid is no finer than such a cell, so it is raised.
    """
    (dim, modes, correlation), generator = LAWS[name], np.random.default_rng(0)
    directions = np.hstack([np.eye(dim), np.full((dim, 1), dim**-0.5)])
    lags = np.hstack([size * directions for size in (0.05 if dim == 3 else 0.01, 0.08, 0.3)])
    starts = 0.7 * generator.random((dim, 500))
    x = (starts[:, None] + np.pad(lags, ((0, 0), (1, 0)))[:, :, None]).reshape(dim, -1)
    y = generator.standard_normal((150 if dim == 3 or modes.grid_nodes else 600, 256))
    first, *others = np.split(field_at(modes, rtqmc.box_mesh([[0] * dim, [1] * dim], 1), x, y), 1 + lags.shape[1], 1)

    pairs = [(first**2, 2.0), (first, 0.0)]
    pairs += [((other - first) ** 2 / 2, 2 * (1 - rho)) for other, rho in zip(others, correlation(lags), strict=True)]
    for values, expected in pairs:
        noise = values.mean(axis=1).std() / np.sqrt(len(y))
        assert abs(values.mean() - expected) < 4 * noise + 0.05 * expected * (expected < 1)  # the grid shows below 1
    assert stats.kstest(first[:, 0] / np.sqrt(2), "norm").pvalue > 1e-3


def test_the_noise_is_normal_and_independent():
    pairs = Noise(0, 2000)(seeds_of(1 + 1e-9 * np.arange(200)))
    numbers = pairs.astype(complex).view(float)
    assert stats.kstest(numbers.ravel(), "norm").pvalue > 1e-3
    for matrix in (numbers, numbers.T[:200]):
        assert np.abs(np.corrcoef(matrix) - np.eye(200)).max() < 5.2 / np.sqrt(matrix.shape[1])


@pytest.mark.parametrize("smoothness", [0.2, 0.5, 1.0, 1.5, 2.5, 30.0])
def test_the_quick_matern_formula(smoothness):
    distances = np.append(0.0, np.geomspace(1e-9, 1e4, 999))
    assert_close(quick_matern_correlation(distances, smoothness), matern_correlation(distances, smoothness), 1e-7)


@pytest.mark.slow
def test_a_sample_is_a_function_of_y_alone():
    modes, mesh = rtqmc.Exponential(length=[0.2, 0.1], angle=20), rtqmc.builtin_mesh("flow-cell")
    model = model_of(modes, averaging="none")
    y = samples(model, 5)
    values, x = logarithms(model, y)
    assert_close(logarithms(model, y[[3, 1]])[0], values[[3, 1]], 1e-13)
    assert_close(field_at(modes, mesh.refined(2), x, y), values, 1e-13)
    assert not logarithms(model, np.zeros((1, model.dimension)))[0].any()

    corner = np.array([[500_000.0], [6_000_000.0]])
    on_map = rtqmc.as_mesh(skfem.MeshTri(1000 * mesh.vertices + corner, mesh.fem.t))
    assert_close(field_at(rtqmc.Exponential(length=[200, 100], angle=20), on_map, 1000 * x + corner, y), values, 1e-6)


@pytest.mark.slow
def test_the_leading_parameters_carry_the_large_scales():
    modes, y = rtqmc.Exponential(length=0.2), np.random.default_rng(0).standard_normal((40, 256))
    model = model_of(modes, averaging="none")
    whole, leading = (logarithms(model, each)[0].mean(axis=1) for each in (y, y * (np.arange(256) < 255)))
    assert np.std(whole - leading) < 0.05 * np.std(whole)


@pytest.mark.slow
@pytest.mark.parametrize("family", [rtqmc.Exponential, rtqmc.Gaussian, rtqmc.Spherical])
def test_with_a_count_the_same_covariances_are_a_series(family):
    modes, mesh = family(length=[1.5, 0.8], angle=30, variance=2, count=300), rtqmc.box_mesh([[0, 0], [1, 1]], 2)
    x = 0.1 + 0.8 * np.random.default_rng(0).random((2, 20))
    formula = {"exponential": exponential, "gaussian": lambda r: np.exp(-(r**2) / 2)}
    correlation = radial(formula.get(modes.kind, lambda r: (r < 1) * (1 - 1.5 * r + r**3 / 2)), [1.5, 0.8], 30)
    values = modes.on(mesh)(x)
    assert_close(values[0] @ values[1:].T, 2 * correlation(x[:, 1:] - x[:, :1]), 0.01)


@pytest.mark.slow
def test_matheron_and_what_averaging_gains():
    """By duality, ln of a square cell's discharge has the mean 0. Each scheme misses that in its own direction."""
    modes, mesh = rtqmc.Exponential(length=0.1, variance=3), rtqmc.builtin_mesh("flow-cell")
    output = {"ln": lambda solutions: np.log(rtqmc.Outflow("outlet", recover=True)(solutions))}

    def mean(scheme, mesh, averaging):
        return rtqmc.estimate(model_of(modes, mesh, scheme, averaging=averaging), output, points=64)["ln"].mean

    plain, power = (np.array([mean(s, mesh, averaging) for s in ("rt", "p1")]) for averaging in ("none", None))
    finer = np.array([mean(scheme, mesh.refined(2), None) for scheme in ("rt", "p1")])
    assert power[0] < finer[0] < 0 < finer[1] < power[1]
    assert (np.abs(plain) > 4 * np.abs(power)).all()
    assert abs(finer.mean()) < 0.005
    assert np.abs(finer).max() < 0.04


@pytest.mark.slow
def test_the_lattice_is_four_times_as_accurate_as_monte_carlo():
    model = model_of(rtqmc.Exponential(length=0.05, variance=2), rtqmc.builtin_mesh("flow-cell").refined())
    result = rtqmc.estimate(model, {"discharge": rtqmc.Outflow("outlet")}, points=256, shifts=32)
    assert np.sqrt(result["discharge"].variance / result.solves) > 4 * result["discharge"].error


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["conductivity", "resistivity"])
@pytest.mark.parametrize("scheme", ["rt", "conforming"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_power_mean_leaves_base_as_it_is(dim, scheme, quantity):
    mesh, base = rtqmc.box_mesh([[0] * dim, [1] * dim], 2), "where(x < 0.3, 1, 100)"
    modes = rtqmc.Exponential(length=0.3, grid_nodes=2**15)
    plain, power = (model_of(modes, mesh, scheme, base, quantity, averaging=each) for each in ("none", None))
    pointwise, averaged = (model.solve(samples(plain, 2)) for model in (plain, power))
    bases = np.where(pointwise.quadrature_points[0] < 0.3, 1.0, 100.0) ** (1 if quantity == "conductivity" else -1)
    means = stats.pmean(1 / pointwise.resistivity / bases, 1 - 2 / dim, axis=2, weights=pointwise.quadrature_weights)
    assert_close(averaged.resistivity * bases * means[:, :, None], np.ones((2, *bases.shape)), 1e-12)

    cell, point = 0, averaged.quadrature_points[:, 0, 0]
    for of in ("gradient", "flux"):
        assert_close(rtqmc.Point(of, point)(averaged), averaged.values(of)[:, :, cell, 0], 1e-10)


@pytest.mark.parametrize(
    "field",
    [
        rtqmc.Lognormal(["3 * x"], quantity="conductivity"),
        rtqmc.Affine(["x"], quantity="conductivity", base=2),
        rtqmc.CustomCoefficient(lambda x, y: 2 + y * x[0], dimension=1, distribution="uniform", quantity="resistivity"),
    ],
)
def test_any_coefficient_can_be_averaged_and_none_is_by_default(field):
    problem = rtqmc.Problem(rtqmc.box_mesh([[0, 0], [1, 1]], 2), field, source=1)
    plain, power = (rtqmc.discretize(problem, averaging=each).solve([0.4]) for each in (None, "power"))
    assert np.ptp(plain.resistivity, axis=1).all()
    assert_close(power.resistivity, np.repeat(stats.gmean(plain.resistivity, axis=1)[:, None], 3, axis=1), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("averaging", ["none", "power"])
def test_fields_by_region_are_independent(averaging):
    mesh = rtqmc.box_mesh([[0, 0], [4, 1]], [40, 10])
    mesh = mesh.with_regions({"sand": "x < 1", "clay": "1 < x < 2", "silt": "2 < x < 3", "rock": "x > 3"})
    small = {"length": 0.5, "grid_nodes": 2**13}
    modes = {"sand": rtqmc.Gaussian(variance=2, **small), "silt": [0.5], "clay": rtqmc.Gaussian(variance=0.3, **small)}
    model = model_of(modes, mesh, averaging=averaging)
    assert model.dimension == 513
    values, x = logarithms(model, samples(model, 1000))
    beside_edges = [np.argmin(np.hypot(x[0] - place, x[1] - 0.5)) for place in (0.98, 1.02, 2.02)]
    assert values[:, beside_edges].var(axis=0) == pytest.approx([2, 0.3, 0.25], rel=0.15)
    assert np.abs(np.corrcoef(values[:, beside_edges].T) - np.eye(3)).max() < 0.12
    assert not values[:, x[0] > 3].any()


@pytest.mark.slow
def test_series_by_region_work_with_the_theory_and_the_budget():
    mesh = rtqmc.builtin_mesh("flow-cell").with_regions({"west": "x < 0.5", "east": "x > 0.5"})
    model = model_of({"west": rtqmc.Sine(4), "east": rtqmc.Matern(4, 0.8)}, mesh)
    y, step = samples(model, 1)[0], 1e-4 * np.eye(8)[5]
    difference = (model.solve(y + step).values("flux") - model.solve(y - step).values("flux")) / 2e-4
    assert_close(rtqmc.flux_derivatives(model, y, [(5,)])[5,], difference, 1e-7)

    outputs = {"east": lambda solutions: (np.log(solutions.resistivity[:, mesh.region("east")]) ** 2).mean(axis=(1, 2))}
    missed = 1 - model.problem.pieces[1].field.variance_share
    budget = rtqmc.budget(model, {"head": OUTPUTS["head"]}, points=16, refinements=1)
    assert budget.outputs["head"].truncation > 0
    assert rtqmc.estimate(model, outputs, points=256)["east"].mean == pytest.approx(1 - missed, rel=0.03)


@pytest.fixture(scope="module")
def rough():
    return model_of(rtqmc.Exponential(length=0.2, grid_nodes=2**14))


@pytest.mark.slow
def test_levels_and_schemes_stay_paired(rough):
    result = rtqmc.estimate(rough, OUTPUTS, levels=2, points=16)
    coarse, fine = (level.outputs["discharge"]["variance"] for level in result.levels)
    assert fine < coarse / 50
    assert result.mass_defect < 1e-10
    run = rtqmc.compare(rough, OUTPUTS, ["rt", "rt-h"], points=4)["rt-h"]
    assert run.differences["discharge"]["mean"] == 0
    budget = rtqmc.budget(rough, OUTPUTS, points=4, refinements=1)
    assert budget.outputs["discharge"].truncation == 0 < budget.outputs["discharge"].discretization


def test_a_checkpoint_resumes_a_whole_field(rough, tmp_path):
    rtqmc.estimate(rough, OUTPUTS, points=2, checkpoint=tmp_path / "sums.npz")
    resumed = rtqmc.estimate(rough, OUTPUTS, points=8, checkpoint=tmp_path / "sums.npz")
    assert_same_bits(resumed, rtqmc.estimate(rough, OUTPUTS, points=8))
    with pytest.raises(rtqmc.InputError, match=r"scheme\.averaging changed"):
        rtqmc.estimate(rtqmc.discretize(rough.problem, averaging="none"), OUTPUTS, checkpoint=tmp_path / "sums.npz")


@pytest.mark.slow
def test_workers_change_no_bit(monkeypatch):
    monkeypatch.setattr("rtqmc.parallel.workers._SECONDS_WORTH_A_POOL", 0.0)
    wells = rtqmc.Measurements.from_arrays([[0.2, 0.7], [0.5, 0.5]], [3.0, 0.4], error=0.1)
    field = rtqmc.Lognormal(rtqmc.KarhunenLoeve(lambda lags: wavy(lags)), quantity="conductivity", measurements=wells)
    model = rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), field, dirichlet=FLOW))
    assert_same_bits(*(rtqmc.estimate(model, OUTPUTS, points=32, workers=count) for count in (1, 2)))


@pytest.mark.parametrize(
    "use",
    [
        lambda model: rtqmc.verify(model),
        lambda model: rtqmc.flux_derivatives(model, np.zeros(256), [(0,)]),
        lambda model: rtqmc.estimate(model, OUTPUTS, rule="sparse-grid"),
        lambda model: rtqmc.estimate(model, OUTPUTS, lattice="cbc"),
    ],
)
def test_what_needs_a_finite_series_says_so(rough, use):
    with pytest.raises(rtqmc.InputError, match=r"needs a finite series.*Give the modes a count"):
        use(rough)


def radius(lags):
    return np.linalg.norm(lags, axis=0)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: rtqmc.Exponential(length=0.1, nugget=-0.2), "nugget"),
        (lambda: rtqmc.KarhunenLoeve(lambda h: np.exp(-radius(h) / 0.2) + 0.1 * (radius(h) < 1e-8)), "nugget"),
        (lambda: rtqmc.KarhunenLoeve(lambda h: 1 + np.exp(-radius(h))), "does not fall to zero"),
        (lambda: rtqmc.KarhunenLoeve(lambda h: 1.0 * (radius(h) < 0.2)), "negative spectrum"),
        (lambda: rtqmc.KarhunenLoeve(lambda h: np.exp(-radius(h) / 0.1 + h[0])), "not even"),
        (lambda: rtqmc.Matern(), "'length' is missing"),
        (lambda: rtqmc.Gaussian(length=[1, 2], angle=[1, 2, 3]), "Give one in 2D"),
        (lambda: rtqmc.Gaussian(length=1, count=3, grid_nodes=999), "Keep one"),
        (lambda: {"domain": [1.0], "west": [1.0]}, "overlap"),
        (lambda: {"east": [1.0]}, "modes: unknown region 'east'"),
    ],
)
def test_bad_fields_are_refused(make, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        model_of(make(), rtqmc.builtin_mesh("flow-cell").with_regions({"west": "x < 0.5"}))


def test_a_whole_field_must_be_lognormal():
    with pytest.raises(rtqmc.InputError, match="needs a lognormal coefficient"):
        rtqmc.Affine(rtqmc.Gaussian(length=1), quantity="conductivity")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modes", "cause"),
    [
        (rtqmc.Exponential(length=0.01, grid_nodes=1000), "too coarse for its covariance.*grid_nodes"),
        (rtqmc.Matern(length=0.3, smoothness=0.1), "too coarse for its covariance"),
        (rtqmc.Exponential(length=100), "too coarse for the domain.*give a count"),
        (rtqmc.KarhunenLoeve(lambda h: np.exp(-radius(h)) + 0.1 * (radius(h) == 0), 20), "nugget"),
    ],
)
def test_what_a_field_leaves_out_is_pointed_out(modes, cause):
    with pytest.warns(rtqmc.RtqmcWarning, match=cause):
        model_of(modes)


@pytest.mark.slow
def test_solve_draws_a_realization_from_a_seed(study, command):
    changes = "--set", 'coefficient.modes={domain={kind="spherical",length=[0.5,0.2],angle=30}}', "--json"
    flags = [("--seed", 1, "--out", "a"), ("--seed", 1, "--out", "b"), ("--seed", 2, "--out", "c"), ("--out", "d")]
    first, again, other, median = (command("solve", study, *changes, *each).json for each in flags)
    assert first == again
    assert first["outputs"] != other["outputs"] != median["outputs"]
    assert (study.parent / "a" / "conductivity.png").read_bytes().startswith(b"\x89PNG")
    (study.parent / "y.txt").write_text("\n".join(map(repr, first["y"])))
    assert command("solve", study, *changes, "--y", "y.txt", "--out", "e").json == first
