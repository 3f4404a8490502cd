"""Each analysis gives the closed form's answer for a problem in time, linear or stepped, or refuses it by name."""

import pickle

import numpy as np
import pytest
from scipy import special

import rtqmc
from rtqmc.testing import assert_conservative

pytestmark = pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")
TIMES = np.array([0.005, 0.02])
IDLE_DRAIN = {"drains": {"xmax": {"conductance": 1.0, "level": 5.0}}}  # which makes a problem take steps
BOTH = pytest.mark.parametrize(
    "others", [{}, pytest.param(IDLE_DRAIN, marks=pytest.mark.slow)], ids=["linear", "stepped"]
)
STORED = rtqmc.Integral("u")
MEDIANS = np.sqrt(4 * TIMES / np.pi)  # of that, which goes with the root of K / S


def flood(cells=16, sigma=0.4, scheme="rt", storage=1.0, times=TIMES, **others):
    field, time = rtqmc.Lognormal([sigma], quantity="conductivity"), {"times": times, "initial": 0.0}
    mesh = rtqmc.box_mesh([[0], [1]], [cells])
    problem = rtqmc.Problem(mesh, field, dirichlet={"xmin": 1}, storage=storage, time=time, **others)
    return rtqmc.discretize(problem, scheme)


def mean_of(medians, sigma=0.4):
    return medians * np.exp(sigma**2 / 8)


def site(scheme="rt", bottom=0, **others):
    wells = {"W": {"at": [41, 52], "pumping": {"times": [0, 2], "values": [30, 0]}}}
    field = rtqmc.Lognormal(rtqmc.Sine(count=2), quantity="conductivity", base=5.0)
    keys = others or {"specific_yield": 0.1, "aquifer": {"bottom": bottom, "water_table": True}}
    mesh, time = rtqmc.box_mesh([[0, 0], [100, 100]], 3), {"times": [0, 1, 3], "initial": "steady", "tolerance": 0.01}
    return rtqmc.discretize(rtqmc.Problem(mesh, field, dirichlet={"xmin": 10}, wells=wells, time=time, **keys), scheme)


@BOTH
def test_a_multilevel_run_gives_the_finest_meshs_series_and_its_bias_at_each_time(others):
    outputs = {"stored": STORED, "most": rtqmc.Integral("u", over_time="max"), "map": rtqmc.Field("u", variance=True)}
    outputs = outputs if not others else {"stored": STORED}
    result = rtqmc.estimate(flood(**others), outputs, levels=2, points=4, shifts=8, mesh_check=True, workers=1)
    stored, finest = result["stored"], STORED(flood(32).solve([0.0]))
    assert stored.mean == pytest.approx(mean_of(finest), rel=5e-3)
    assert (stored.overall_interval.low < mean_of(MEDIANS)).all()
    assert (mean_of(MEDIANS) < stored.overall_interval.high).all()
    assert stored.mesh_error[0] > 1.3 * stored.mesh_error[1]
    assert result.mass_defect < 1e-8
    if not others:
        assert result["most"].mean == pytest.approx(stored.mean[-1], rel=1e-3)
        assert result["map"].mean.mean(axis=1) == pytest.approx(stored.mean, rel=1e-3)


def test_a_comparison_finds_the_order_and_the_error_of_a_series():
    outputs = {"stored": STORED, "map": rtqmc.Field("u")}
    comparison = rtqmc.compare(flood(), outputs, ["rt", "conforming"], refinements=2, points=8, workers=1)
    for run in comparison.schemes.values():
        error = np.linalg.norm(run.result["stored"].mean - mean_of(MEDIANS))
        assert run.meshes[0]["outputs"]["stored"]["error"] == pytest.approx(error, rel=0.15)
        assert run.meshes[2]["outputs"]["stored"]["order"] == pytest.approx(2, abs=0.2)
    assert "norms over all times" in str(comparison)


def test_a_budget_has_the_error_from_time_and_claims_no_bounds():
    outputs = {"stored": STORED, "inflow": rtqmc.Outflow("xmin")}
    budget = rtqmc.budget(flood(), outputs, refinements=2, points=16, workers=1)
    errors, true = budget.outputs["stored"], np.linalg.norm(budget.result["stored"].mean - mean_of(MEDIANS))
    assert errors.discretization == pytest.approx(true, rel=0.15)
    assert errors.time < 1e-3 * MEDIANS[-1]
    assert not budget.bounds and not budget.adjoint_intervals
    assert "There are no bounds on inflow: they hold for steady flow only." in budget.notes
    assert budget.to_dict()["outputs"]["stored"]["time"] == errors.time


def test_a_budget_asks_for_a_tighter_tolerance_where_time_errs_most():
    mesh, time = rtqmc.box_mesh([[0], [1]], [2]), {"times": [3], "initial": 1.0, "tolerance": 0.05}
    keys = {"drains": {"all": {"conductance": 1, "level": 0}}, "dirichlet": {}, "storage": 1, "time": time}
    problem = rtqmc.Problem(mesh.with_regions({"all": "x < 2"}), rtqmc.Lognormal(quantity="conductivity"), **keys)
    budget = rtqmc.budget(rtqmc.discretize(problem), {"head": STORED}, refinements=1, workers=1)
    assert 1 <= budget.outputs["head"].time / abs(budget.result["head"].mean[0] - np.exp(-3)) <= 2
    assert "tighter time.tolerance" in str(budget)


def test_adaptation_resolves_an_early_drawdown():
    times, wells = np.array([0.002, 0.01]), {"W": {"at": [0.01, 0.02], "pumping": 4 * np.pi}}
    keys = {"dirichlet": {}, "wells": wells, "storage": 1, "time": {"times": times, "initial": 0.0}}
    problem = rtqmc.Problem(rtqmc.box_mesh([[-1, -1], [1, 1]], 4), rtqmc.Lognormal(quantity="conductivity"), **keys)
    output, theis = rtqmc.Drawdown([0.07, -0.06], recover=True), special.exp1(0.01 / (4 * times))
    adapted = rtqmc.adapt(model := rtqmc.discretize(problem), {"fall": output}, relative_tolerance=0.05, workers=1)
    assert adapted.converged and adapted.mesh.cell_count < 1500 and not adapted.bounds
    assert np.linalg.norm(output(adapted.model.solve()) - theis) < 0.05 * np.linalg.norm(theis)
    assert np.linalg.norm(output(model.solve()) - theis) > 0.5 * np.linalg.norm(theis)


def test_a_water_table_is_adapted_for_the_worst_drawdown():
    worst = rtqmc.Drawdown([70, 40], over_time="max", times=[1])
    adapted = rtqmc.adapt(site(), {"worst": worst}, most_cells=30, workers=1)
    assert adapted.steps[-1].gap < adapted.steps[0].gap


@BOTH
def test_sobol_indices_of_a_series_and_of_its_mean(others):
    """The logarithm of each is half that of K, less half that of S."""
    random = {"S": {"distribution": "lognormal", "median": 1.0, "sigma": 0.2}}
    model = flood(8, storage="S", scheme="conforming:2", random=random, **others)
    outputs = {"series": STORED} | ({} if others else {"mean": rtqmc.Integral("u", over_time="mean")})
    shares = rtqmc.sensitivity(model, outputs, points=32, shifts=8, accelerate=False, workers=1)
    for name in outputs:
        assert shares[name]["coefficient"].first == pytest.approx(np.expm1(0.04) / np.expm1(0.05), abs=0.06)
        assert shares[name]["S"].first == pytest.approx(np.expm1(0.01) / np.expm1(0.05), abs=0.06)
        assert shares.maps[name].max() == pytest.approx(0.78, abs=0.1)
    assert any("at all times together" in note for note in shares.notes)


@BOTH
@pytest.mark.parametrize("keys", [{"rule": "sparse-grid", "points": 1}, {"lattice": "cbc", "points": 16}])
def test_every_rule_gives_the_mean_of_a_series(keys, others):
    found = rtqmc.estimate(flood(scheme="conforming:2", **others), {"stored": STORED}, shifts=8, workers=1, **keys)[
        "stored"
    ]
    assert found.mean == pytest.approx(mean_of(MEDIANS), rel=3e-3)


@BOTH
def test_a_rare_extreme_over_time(others):
    output = rtqmc.Integral("u", over_time="max", above=[MEDIANS[-1] * np.exp(0.2 * 4)])
    result = rtqmc.estimate(flood(8, scheme="conforming:2", **others), {"most": output}, points=64, workers=1)
    (chance,) = result["most"].probabilities
    assert chance.ways == 1
    assert chance.value == pytest.approx(special.ndtr(-4), rel=0.15)


def test_the_papers_theory_is_not_claimed():
    field, time = rtqmc.Lognormal(rtqmc.Sine(count=2), quantity="resistivity"), {"times": [1], "initial": 0.0}
    keys, outputs = {"dirichlet": 0, "source": 1}, {"flux": rtqmc.Average("flux")}
    steady, model = (
        rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, **keys, **more))
        for more in ({}, {"storage": 1, "time": time})
    )
    rates = [rtqmc.estimate(each, outputs, points=2, workers=1)["flux"].guaranteed_rate for each in (steady, model)]
    assert rates[0] and rates[1] is None
    for refused in (rtqmc.verify, lambda model: rtqmc.flux_derivatives(model, [0, 0], [(0,)]), rtqmc.Model.assemble):
        with pytest.raises(rtqmc.InputError, match="of steady flow, and this problem is in time"):
            refused(model)


def test_another_mesh_and_another_scheme_keep_the_times():
    other = flood(4).on(rtqmc.box_mesh([[0], [1]], [32])).with_scheme("conforming:2")
    assert STORED(other.solve()) == pytest.approx(MEDIANS, rel=1e-3)


def test_conservation_is_asserted_at_every_time():
    assert_conservative(site())
    series = site("conforming", storage=0.01).solve([[0, 0], [1, 1]])
    sample, time, cell = np.unravel_index(series.cell_defects.argmax(), series.cell_defects.shape)
    with pytest.raises(
        AssertionError, match=f"in cell {cell}, .* of sample {sample} at the time {series.times[time]:g} "
    ):
        assert_conservative(series)


@pytest.mark.parametrize("keys", [{"storage": 0.01}, {}], ids=["linear", "stepped"])
def test_a_series_of_solutions_for_one_sample_and_for_a_batch(keys):
    model, y = site(**keys), [[0.5, -1.0], [1.0, 0.3]]
    one, both = model.solve(y[1]), model.solve(y)
    for name in ("u", "gradient", "flux", "facet_flux", "facet_trace", "cell_sources", "shortfalls", "cell_defects"):
        assert getattr(both, name).shape == (2, 3, *getattr(one.at(1), name).shape)
    assert both.u[1] == pytest.approx(one.u, abs=0.01 * np.ptp(one.u))
    assert np.array_equal(one.at(3).u, one.u[2])
    assert one.at(2).u.min() < one.u.min()  # as the pump stops
    assert rtqmc.Average("u")(one) == pytest.approx(one.u.mean(axis=1), abs=1e-3)

    iterations = one.iterations
    rtqmc.Functional(lambda solutions: solutions.u.max(axis=1))(one)
    copy = pickle.loads(pickle.dumps(one))
    assert np.array_equal(copy.u, one.u) and np.array_equal(copy.at(2).u, one.at(2).u)
    assert copy.iterations == iterations and 0 < copy.time_error <= 0.01
    assert np.array_equal(pickle.loads(pickle.dumps(model.solve(y))).u, both.u)
    with pytest.raises(rtqmc.InputError, match="the run starts at 0"):
        one.at(-1)


def test_the_lowest_ldg_h_is_warned_of_dry_ground():
    with pytest.warns(rtqmc.RtqmcWarning, match="lets far too much water through"):
        site("ldg-h", bottom="0.15 * x")


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments", [["budget", "--refinements", "1"], ["compare", "--schemes", "rt,hho"], ["adapt"], ["sensitivity"]]
)
def test_the_commands(study, command, blank_pictures, arguments):
    text = study.read_text().replace("[problem]", "[time]\ntimes = [0.1, 1]\ninitial = 0.0\n[problem]\nstorage = 1.0")
    study.write_text(text + 'most = { kind = "average", of = "u", over_time = "max" }\n')
    done = command(arguments[0], study, *arguments[1:], "--workers", 1, "--json")
    assert done.status == 0
    assert "discharge" in str(done.json) and "most" in str(done.json)
