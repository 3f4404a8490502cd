"""Sobol' indices and sensitivity maps against closed forms."""

import meshio
import numpy as np
import pytest
from support import FLOW, box_mesh, column, flow_model

import rtqmc

NORMAL = {"distribution": "normal", "mean": 0.0, "std": 1.0}


def product_model():
    """The discharge is exp(0.3 y) × head × 1, with a lognormal head; `idle` moves both ends alike."""
    field = rtqmc.Lognormal([0.3], quantity="conductivity")
    random = {"head": {"distribution": "lognormal", "median": 1.0, "sigma": 0.6}, "idle": NORMAL}
    problem = rtqmc.Problem(
        box_mesh("interval", 2), field, dirichlet={"inlet": "head + idle", "outlet": "idle"}, random=random
    )
    head, field = np.expm1([0.6**2, 0.3**2])
    whole = head + field + head * field
    exact = {"head": (head, head * (1 + field)), "idle": (0, 0), "coefficient": (field, field * (1 + head))}
    return rtqmc.discretize(problem), {name: np.divide(pair, whole) for name, pair in exact.items()}


@pytest.mark.slow
def test_a_product_of_inputs():
    model, exact = product_model()
    shares = rtqmc.sensitivity(model, {"q": rtqmc.Outflow("outlet"), "u": rtqmc.Field("u")}, tolerance=0.01)
    assert (shares.converged, list(shares["q"]), shares.solves) == (True, list(exact), 5 * 16 * shares.points)
    for name, indices in shares["q"].items():
        assert (indices.first, indices.total) == pytest.approx(exact[name], abs=0.012)
    of_head = np.exp(0.36) * np.expm1(0.36) * np.mean([0.75**2, 0.25**2])
    assert shares["u"]["idle"].first == pytest.approx(1 / (1 + of_head), abs=0.012)


@pytest.mark.slow
def test_intervals_cover_over_seeds():
    (model, exact), hits = product_model(), []
    for seed in range(200):
        found = rtqmc.sensitivity(model, {"q": rtqmc.Outflow("outlet")}, points=64, seed=seed, workers=1)["q"]
        low, high = np.array([(found[n].first_interval, found[n].total_interval) for n in ("head", "coefficient")]).T
        truth = np.transpose([exact["head"], exact["coefficient"]])
        hits.append((low <= truth) & (truth <= high))
    assert np.mean(hits, axis=0).min() >= 0.92


@pytest.mark.slow
def test_fields_by_region_in_series_and_their_map():
    mesh = box_mesh("interval", 6).with_regions({"sand": "x < 0.34", "clay": "x > 0.66"})
    field = rtqmc.Lognormal({"sand": [0.2], "clay": [0.3, 0.4]}, quantity="resistivity")
    model = rtqmc.discretize(rtqmc.Problem(mesh, field, dirichlet={"outlet": 0}, neumann={"inlet": -1}))
    shares = rtqmc.sensitivity(
        model, {"head": rtqmc.Integral("u", "inlet"), "flow": rtqmc.Energy(), "q": rtqmc.Average("u")}
    )
    spreads = np.array([0.04, 0.25])
    variances = np.exp(spreads) * np.expm1(spreads)
    for name, variance in zip(("coefficient.sand", "coefficient.clay"), variances, strict=True):
        assert shares["head"][name].total == pytest.approx(variance / variances.sum(), abs=0.005)
    explained = (spreads * np.exp(spreads / 2)) ** 2 / (spreads + 0.02 * 0.25) / variances.sum()
    np.testing.assert_allclose(shares.maps["head"], np.repeat([explained[0], 0, explained[1]], 2), atol=0.01)


@pytest.mark.slow
def test_the_next_borehole_goes_where_there_is_none_yet(tmp_path):
    (tmp_path / "wells.csv").write_text("x,value\n0.1,1\n0.2,1.4\n0.3,1\n")
    wells = rtqmc.Measurements(tmp_path / "wells.csv")
    modes = rtqmc.Matern(variance=0.5, length=0.2, smoothness=1.5, count=12)
    field = rtqmc.Lognormal(modes, quantity="conductivity", measurements=wells)
    model = rtqmc.discretize(rtqmc.Problem(box_mesh("interval", 50), field, dirichlet=FLOW))
    shares = rtqmc.sensitivity(model, {"q": rtqmc.Outflow("outlet")}, points=256)
    assert (shares["q"]["coefficient"].first, shares.solves) == (1.0, 2 * 16 * 256)
    assert 0.55 < shares.peaks["q"][0] < 0.9
    assert shares.maps["q"][4:15].max() < shares.maps["q"].max() / 10


def test_outputs_without_a_variance_have_no_indices():
    model = column(2, dirichlet={"outlet": 0}, neumann={"inlet": -1})
    outputs = {"q": rtqmc.Outflow("outlet"), "t": rtqmc.TravelTime([0.5], 0.2, to="inlet")}
    with pytest.warns(rtqmc.RtqmcWarning, match="does not vary"), pytest.warns(rtqmc.RtqmcWarning, match="no particle"):
        shares = rtqmc.sensitivity(model, outputs, tolerance=0.01)
    assert shares["q"] == shares["t"] == {"coefficient": rtqmc.SobolIndices()}


def test_it_extends_to_the_same_bits_on_any_workers(tmp_path):
    model, outputs = flow_model(), {"q": rtqmc.Outflow("outlet")}
    rtqmc.sensitivity(model, outputs, points=16, checkpoint=tmp_path / "c.npz")
    resumed = rtqmc.sensitivity(model, outputs, points=64, checkpoint=tmp_path / "c.npz", workers=2)
    whole = rtqmc.sensitivity(model, outputs, points=64, workers=1)
    assert resumed.to_dict() == whole.to_dict() | {"resumed_solves": 512}
    np.testing.assert_array_equal(resumed.maps["q"], whole.maps["q"])
    with pytest.raises(rtqmc.InputError, match="different study"):
        rtqmc.estimate(model, outputs, checkpoint=tmp_path / "c.npz")


@pytest.mark.slow
def test_the_command(study, command):
    text = study.read_text().replace('source = "x"', 'source = "rain"').replace("points = 16", "tolerance = 1e-12")
    study.write_text(text + '[random]\nrain = { distribution = "uniform", low = 0, high = 1 }\n')
    done = command("sensitivity", study, "--out", "out", "--json", "--shifts", 16)
    found = done.json["outputs"]["discharge"]
    assert (done.status, list(found)) == (0, ["rain", "coefficient"])
    assert set(found["rain"]) == {"first", "total", "first_interval", "total_interval"}
    assert found["rain"]["first"] + found["coefficient"]["total"] == pytest.approx(1.0, abs=0.04)
    shares = meshio.read("out/discharge-map.vtu").cell_data["discharge_sensitivity"][0]
    assert shares.max() == done.json["peaks"]["discharge"]["share"]
    assert (study.parent / "out" / "sensitivity.png").exists()
    assert command("sensitivity", study, "--tolerance", 1e-5, "--points", 16).status == 3


@pytest.mark.slow
def test_pairs_may_have_more_dimensions_than_sobol_points():
    model = flow_model(mesh=rtqmc.builtin_mesh("interval"), modes=rtqmc.Sine(10_601))
    shares = rtqmc.sensitivity(model, {"q": rtqmc.Outflow("outlet")}, points=16, shifts=2, rule="sobol", workers=1)
    assert shares["q"]["coefficient"].total == pytest.approx(1)
