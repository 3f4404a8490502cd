"""The conductivity as a field: its geometric mean, and the variance of its logarithm."""

import meshio
import numpy as np
import pytest
from scipy import special
from support import assert_close, assert_same_bits, samples

import rtqmc
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.model.model import solution_map_of

MESH = rtqmc.box_mesh([[0], [2]], [8])
X = MESH.centres[0]
GROUND = {"K": rtqmc.Field("conductivity", variance=True)}
MEDIAN, VARIANCE = 1e-4 * np.exp(3 * X), 0.64 + X**2  # a linear ln K has its cell's mean at the centre


def model_of(coefficient=None, mesh=MESH, scheme="rt", **settings):
    coefficient = coefficient or rtqmc.Lognormal([0.8, "x"], base="1e-4 * exp(3 * x)", quantity="conductivity")
    return rtqmc.discretize(rtqmc.Problem(mesh, coefficient, dirichlet={"xmin": 1, "xmax": 0}), scheme, **settings)


def norm(values):
    return np.sqrt(MESH.cell_measures @ values**2)


def skewed():
    """E ln K is −9 + 2 x, which is far from its value at y = 0."""
    return rtqmc.CustomCoefficient(
        lambda x, y: np.exp(-9 + 2 * x[0] * y**2), dimension=1, distribution="normal", quantity="conductivity"
    )


@pytest.mark.parametrize("scheme", ["rt", "conforming"])
@pytest.mark.parametrize(("quantity", "power"), [("conductivity", 1), ("resistivity", -1)])
def test_one_solve_gives_the_scalar_conductivity(scheme, quantity, power):
    field = rtqmc.Lognormal(["x"], base=5.0, quantity=quantity, anisotropy={"factors": [7.0]})
    solution, exact = model_of(field, scheme=scheme).solve([0.7]), (5 * np.exp(0.7 * X)) ** power
    assert_close(GROUND["K"](solution), exact, 1e-12)
    assert GROUND["K"].norm(solution) == pytest.approx(norm(exact), rel=1e-12)


def test_it_is_the_averaged_conductivity_that_the_solve_used():
    model = model_of(rtqmc.Lognormal(rtqmc.Exponential(length=0.3), quantity="conductivity"))
    solutions = model.solve(samples(model, 3))
    in_series = 1 / (GROUND["K"](solutions) ** -1 @ MESH.cell_measures)
    assert_close(rtqmc.Outflow("xmax")(solutions), in_series, 1e-10)


@pytest.mark.parametrize("keys", [{"accelerate": False}, {"accelerate": True}, {"rule": "sparse-grid"}], ids=str)
def test_a_lognormal_field_has_its_median_and_variance(keys):
    field = rtqmc.estimate(model_of(), GROUND, points=512, **keys)["K"]
    np.testing.assert_allclose(field.mean, MEDIAN, rtol=2e-3)
    np.testing.assert_allclose(field.variance, VARIANCE, rtol=1e-2)
    assert field.is_geometric and field.norm == pytest.approx(norm(field.mean))


def test_boreholes_give_the_mean_and_variance_of_kriging():
    mesh, wells, logs = rtqmc.box_mesh([[0], [2]], [100]), np.array([0.3, 1.1]), np.array([1.0, -0.8])
    measured = rtqmc.Measurements.from_arrays([wells], 3 * np.exp(logs), error=0.2)
    modes = rtqmc.Gaussian(length=0.5, variance=1.5, count=12)
    model = model_of(rtqmc.Lognormal(modes, base=3.0, quantity="conductivity", measurements=measured), mesh)
    field = rtqmc.estimate(model, GROUND, points=512)["K"]
    to_wells, among = (1.5 * np.exp(-2 * (x[:, None] - wells) ** 2) for x in (mesh.centres[0], wells))
    weights = to_wells @ np.linalg.inv(among + 0.04 * np.eye(2))
    np.testing.assert_allclose(field.mean, 3 * np.exp(weights @ logs), rtol=3e-3)
    np.testing.assert_allclose(field.variance, 1.5 - (weights * to_wells).sum(axis=1), rtol=2e-2)


def test_the_error_is_that_of_the_geometric_mean():
    model, exact = model_of(skewed()), np.exp(-9 + 2 * X)
    runs = [rtqmc.estimate(model, GROUND, rule="monte-carlo", points=256, seed=seed)["K"] for seed in range(60)]
    assert np.sqrt(np.mean([(norm(run.mean - exact) / run.error) ** 2 for run in runs])) == pytest.approx(1, abs=0.25)
    assert sum(run.interval[0] < norm(exact) < run.interval[1] for run in runs) >= 53
    first = runs[0]
    assert first.replicates.mean() == pytest.approx(first.norm)
    assert first.replicates.std(ddof=1) / 4 == pytest.approx(first.error, rel=0.02)


@pytest.mark.parametrize("keys", [{"relative_tolerance": 0.01}, {"tolerance": 3e-5}], ids=str)
def test_a_tolerance_is_in_the_units_of_the_conductivity(keys):
    field = rtqmc.estimate(model_of(skewed()), GROUND, accelerate=False, **keys)["K"]
    allowed = keys.get("tolerance", 0.01 * field.norm)
    assert field.converged and allowed / 10 < field.half_width <= allowed


def test_a_coefficient_need_not_be_positive_at_zero():
    field = rtqmc.CustomCoefficient(
        lambda x, y: np.abs(y) + 0 * x[0], dimension=1, distribution="uniform", quantity="conductivity"
    )
    mean = rtqmc.estimate(model_of(field), GROUND, points=512, accelerate=False)["K"].mean
    np.testing.assert_allclose(mean, 0.5 / np.e, rtol=5e-3)


@pytest.mark.parametrize("groups", [1, 2])
def test_weights_are_self_normalised(groups):
    """Gauss-Hermite points, weighted by exp(y / 2), move the mean of y to ½."""
    nodes, weights = special.roots_hermitenorm(20)
    integrand = ModelIntegrand(solution_map_of(model_of()), GROUND)
    y, weights = np.tile(np.c_[0 * nodes, nodes], (groups, 1)), np.tile(7 * weights * np.exp(nodes / 2), groups)
    moments = integrand(y, groups, weights)
    for mean in moments["mean:K"].mean:
        values = integrand.bound["K"].comparable(mean, None)[:, 0] / np.sqrt(MESH.cell_measures)
        np.testing.assert_allclose(values, MEDIAN * np.exp(X / 2), rtol=1e-9)
    np.testing.assert_allclose(moments["centres:K"].squares[0] / weights[:20].sum(), X**2, rtol=1e-9)


def test_thresholds_are_conductivities():
    output = rtqmc.Field("conductivity", [[1], [2]], variance=True, above=[0.01])
    field = rtqmc.estimate(model_of(), {"K": output}, points=512)["K"]
    assert_close(field.probabilities[0].map, special.ndtr(np.log(MEDIAN / 0.01) / np.sqrt(VARIANCE))[4:], 0.01)
    np.testing.assert_allclose(field.variance, VARIANCE[4:], rtol=1e-2)


def test_several_levels_give_the_finest_mesh():
    field = rtqmc.estimate(model_of(), GROUND, levels=3, points=512)["K"]
    x = MESH.refined(2).centres[0, field.cells]
    np.testing.assert_allclose(field.mean, 1e-4 * np.exp(3 * x), rtol=5e-3)
    # The finer levels get few points, since their means are exact. The coarsest mesh's variance would be 8% off.
    assert_close(field.variance, 0.64 + x**2, 3e-2)
    assert 0 < field.error < 5e-3 * field.norm


def test_the_mesh_error_is_that_of_constant_cells():
    field = rtqmc.estimate(model_of(), GROUND, points=64, mesh_check=True)["K"]
    assert field.mesh_error == pytest.approx(3 * 0.25 / np.sqrt(12) * norm(MEDIAN), rel=0.2)


def test_schemes_agree_on_it():
    comparison = rtqmc.compare(model_of(), GROUND, ["rt", "conforming"], points=16)
    assert comparison["conforming"].distances["K"]["distance"] == 0
    refined = rtqmc.compare(model_of(), GROUND, ["rt"], refinements=1, points=64)["rt"]
    assert refined.distances["K"]["relative"] == pytest.approx(3 * 0.25 / 4, rel=0.05)


def test_a_run_resumes_and_its_result_is_read_back(tmp_path):
    keys = {"accelerate": False, "checkpoint": tmp_path / "checkpoint.npz"}
    rtqmc.estimate(model_of(), GROUND, points=16, **keys)
    resumed = rtqmc.estimate(model_of(), GROUND, points=64, **keys)
    assert resumed.resumed_solves == 256
    assert_same_bits(resumed, rtqmc.estimate(model_of(), GROUND, points=64, accelerate=False))
    resumed.save(tmp_path / "result.json")
    assert rtqmc.load_result(tmp_path)["K"].is_geometric


def test_a_study_maps_it(tmp_path, command, blank_pictures):
    (tmp_path / "site.toml").write_text("""
        mesh = { box = [[0, 0], [2, 1]], cells = [8, 4], cell = "quadrilateral" }
        coefficient = { kind = "lognormal", quantity = "conductivity", base = "1e-4 * exp(3 * x)", modes = [0.5] }
        problem = { dirichlet = { xmin = 1, xmax = 0 } }
        outputs = { ground = { kind = "field", of = "conductivity", variance = true, unit = "m/s" } }
        sampling = { points = 256 }
    """)
    run = command("run", tmp_path / "site.toml", "--out", tmp_path / "out")
    assert run.status == 0 and "0.000145 to 0.0277" in run.out
    assert_close(meshio.read(tmp_path / "out" / "ground.vtu").cell_data["ground_std"][0], 0.5, 0.01)
    report = (tmp_path / "out" / "report.html").read_text()
    assert "The geometric mean of “ground”" in report and "of its natural logarithm is 0.50" in report


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: rtqmc.Field("conductivity", due_to="north"), "due_to"),
        (lambda: rtqmc.Field("conductivity", below=[-4]), "not its logarithm"),
        (lambda: rtqmc.Field("conductivity", direction=[0, 1]), "direction"),
        (lambda: rtqmc.Average("conductivity"), "unknown field"),
    ],
)
def test_what_makes_no_sense_is_refused(make, cause):
    with pytest.raises((rtqmc.InputError, TypeError), match=cause):
        make()
