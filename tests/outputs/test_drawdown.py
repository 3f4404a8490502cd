"""The drawdown, at points and as a map; and an exit gradient."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import rtqmc
from rtqmc import Drawdown, Field, InputError, Observation, Point

WELLS = {"A": {"at": [0.5], "pumping": 4.0}, "B": {"at": [0.75], "pumping": 2.0}}
SPREAD = 0.5  # of ln K


def line(wells=WELLS, scheme="conforming", **keys):
    ground = rtqmc.Lognormal([SPREAD], quantity="conductivity", base=2.0)
    ends = {"inlet": 51, "outlet": 50}
    problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), ground, source=1, dirichlet=ends, wells=wells, **keys)
    return rtqmc.discretize(problem, scheme)


def exact(x, names="AB"):
    """By Green's function, at y = 0."""
    wells = [(WELLS[name]["at"][0], WELLS[name]["pumping"]) for name in names]
    return sum(rate / 2 * np.minimum(x, at) * (1 - np.maximum(x, at)) for at, rate in wells)


def plan(divisions=8):
    ground = rtqmc.Lognormal(rtqmc.Sine(3), quantity="conductivity")
    wells = {"A": {"at": [0.5, 0.5], "pumping": "rate"}, "B": {"at": [0.25, 0.75], "pumping": 1.0}}
    random = {"rate": {"distribution": "triangular", "low": 1, "mode": 2, "high": 4}}
    mesh = rtqmc.box_mesh([[0, 0], [1, 1]], [divisions] * 2)
    return rtqmc.discretize(rtqmc.Problem(mesh, ground, dirichlet={"xmin": 1, "xmax": 0}, wells=wells, random=random))


@pytest.mark.parametrize(("wells", "names"), [(None, "AB"), ("B", "B"), (["B", "A"], "AB")])
def test_it_is_greens_function(wells, names):
    model = line()
    solution, x = model.solve(), model.mesh.centres[0]
    assert Drawdown([[0.2], [0.9]], wells=wells)(solution) == pytest.approx(exact(np.array([0.2, 0.9]), names))
    assert Drawdown(wells=wells)(solution) == pytest.approx(exact(x, names))
    assert Drawdown(wells=wells).in_a_table(solution) == pytest.approx(np.mean(exact(x, names) ** 2) ** 0.5, rel=1e-3)


def test_its_distribution_is_lognormal():
    outputs = {
        "farm": Drawdown([0.2], quantiles=0.9, above=0.3, unit="m"),
        "cone": Drawdown(wells="A", variance=True, above=0.3),
    }
    model = line()
    result, x = rtqmc.estimate(model, outputs, points=256, workers=1), model.mesh.centres[0]
    farm, cone, median = result["farm"], result["cone"], exact(0.2)
    assert farm.mean == pytest.approx(median * np.exp(SPREAD**2 / 2), rel=1e-3)
    assert farm.quantiles[0].value == pytest.approx(median * np.exp(SPREAD * ndtri(0.9)), rel=0.01)
    assert farm.probabilities[0].value == pytest.approx(ndtr(np.log(median / 0.3) / SPREAD), abs=0.005)
    assert cone.mean == pytest.approx(exact(x, "A") * np.exp(SPREAD**2 / 2), rel=1e-3)
    assert cone.variance == pytest.approx(cone.mean**2 * np.expm1(SPREAD**2), rel=0.01)
    assert cone.probabilities[0].map == pytest.approx(ndtr(np.log(exact(x, "A") / 0.3) / SPREAD), abs=0.005)
    assert result.site.subjects["farm"] == "the drawdown at (0.2), caused by all the wells"
    assert result.site.meanings["farm"] == "A positive value is a fall of the head."
    assert "caused by “A”" in result.site.subjects["cone"]


def test_its_gradient_matches_differences():
    model, output, y = plan(), Drawdown([0.7, 0.4], recover=True), np.array([0.6, 0.3, -0.5, 1.0])
    ahead, behind = (output(model.solve(y + sign * 1e-4 * np.eye(4))) for sign in (1, -1))
    assert model.gradient(output, y) == pytest.approx((ahead - behind) / 2e-4, rel=1e-4, abs=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the mesh's error")
def test_the_analyses_treat_it_as_the_change_in_head():
    at, both = [0.7, 0.4], ["A", "B"]
    outputs = {"fall": Drawdown(at), "change": Point("u", at, due_to=both), "bore": Drawdown([0.5, 0.5])}
    maps = {"cone": Drawdown(), "heads": Field("u", due_to=both)}
    result = rtqmc.estimate(plan(), outputs | maps, points=16, mesh_check=True, workers=1)
    assert result["fall"].mesh_error == pytest.approx(result["change"].mesh_error)
    assert result["fall"].overall_interval == pytest.approx(-np.flip(result["change"].overall_interval))
    assert result["cone"].mesh_error == pytest.approx(result["heads"].mesh_error)
    assert any("bore" in note and "cell of a well" in note for note in result.mesh_notes)
    levels = rtqmc.estimate(plan(4), maps, points=16, levels=2, workers=1)
    assert levels["cone"].mean == pytest.approx(-levels["heads"].mean)
    shares = rtqmc.sensitivity(plan(4), outputs, points=16, workers=1)
    assert shares["fall"]["rate"].total == pytest.approx(shares["change"]["rate"].total)
    first, second = (
        rtqmc.adapt(plan(4), {"x": outputs[name]}, relative_tolerance=0.1, workers=1) for name in ("fall", "change")
    )
    assert first.mesh.cell_count == second.mesh.cell_count > 32


@pytest.mark.slow
def test_an_observed_drawdown_gives_the_kalman_update(tmp_path):
    (tmp_path / "test.csv").write_text("x,value\n0.25,0.33\n0.75,0.31\n")
    (tmp_path / "test.toml").write_text("""
        mesh = { builtin = "interval" }
        coefficient = { quantity = "conductivity", base = 2.0 }
        random.rate = { distribution = "normal", mean = 4.0, std = 1.0 }
        problem = { dirichlet = { inlet = 51, outlet = 50 }, wells = { A = { at = [0.5], pumping = "rate" } } }
        observations.test = { kind = "drawdown", file = "test.csv", recover = true, error = 0.05 }
        outputs.farm = { kind = "drawdown", at = [0.125], wells = ["A"], recover = true }
        sampling.points = 64
    """)
    result = rtqmc.read_study(tmp_path / "test.toml").run(workers=1)
    precision = 1 + 2 * (0.0625 / 0.05) ** 2
    rate = (4 + 0.0625 * (0.33 + 0.31) / 0.05**2) / precision
    assert result["farm"].mean == pytest.approx(rate / 32, rel=1e-3)
    assert result["farm"].variance == pytest.approx(1 / precision / 32**2, rel=0.03)


def test_a_threshold_with_the_sign_of_due_to_draws_a_warning():
    with pytest.warns(UserWarning, match=r"write above = \[0.3\]"):
        rtqmc.estimate(line(), {"farm": Drawdown([0.2], below=-0.3)}, points=4, workers=1, accelerate=False)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: Drawdown([0.2])(line({}).solve()), "the problem has none"),
        (lambda: Drawdown(wells="C")(line().solve()), "wells: .*'C'"),
        (lambda: Drawdown(wells=[]), "one or more wells"),
        (lambda: Drawdown([2.0])(line().solve()), "outside"),
        (lambda: Drawdown(recover=True), "Give at"),
        (lambda: Drawdown([0.2], variance=True), "for a map"),
        (lambda: Drawdown([0.2], region=[[0], [1]]), "for a map"),
        (lambda: Observation(Drawdown(), 1.0, 0.1), "cannot be observed"),
        (lambda: line(observations={"s": Observation(Drawdown([[0.2], [0.3]]), 1.0, 0.1)}), "needs 2 values"),
    ],
)
def test_what_is_refused(action, cause):
    with pytest.raises(InputError, match=cause):
        action()


def test_an_exit_gradient_and_the_ground_from_a_study(tmp_path):
    """Water enters from below at a given rate, so the gradient is that over K."""
    (tmp_path / "toe.toml").write_text("""
        mesh = { box = [[0, 0], [2, 1]], cells = [4, 2], regions = { toe = "x > 1" } }
        coefficient = { kind = "lognormal", quantity = "conductivity", base = 2.0, modes = [0.5] }
        problem = { dirichlet = { ymax = 0.0 }, neumann = { ymin = -3.0 } }
        sampling = { points = 256, mesh_check = false }
        [outputs]
        exit = { kind = "average", of = "gradient", direction = [0, 1], region = "toe", quantiles = [0.9] }
        ground = { kind = "field", of = "conductivity", variance = true }
    """)
    result = rtqmc.read_study(tmp_path / "toe.toml").run(workers=1)
    assert result["exit"].quantiles[0].value == pytest.approx(-1.5 * np.exp(-0.5 * ndtri(0.9)), rel=0.01)
    assert result["ground"].mean == pytest.approx(2.0, rel=1e-3)
    assert result["ground"].variance == pytest.approx(0.25, rel=0.01)
