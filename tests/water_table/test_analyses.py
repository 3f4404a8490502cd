"""Runs, levels, posteriors and checkpoints where the laws depend on the head."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr
from unconfined import ENDS, ground, line, site, square, water_table

import rtqmc

pytestmark = pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")
DATA = Path(__file__).parents[1] / "data"
FLOW = {"flow": rtqmc.Outflow("xmax")}
MEDIAN_FLOW = 5 * (144 - 100) / 2000


def strip(**keys):
    """Its conductivity is 5 exp(y / 2), and Dupuit's discharge is in proportion."""
    field = rtqmc.Lognormal([0.5], quantity="conductivity", base=5.0)
    return rtqmc.discretize(rtqmc.Problem(line(8), field, **{"aquifer": water_table(), "dirichlet": ENDS} | keys))


def estimate(model, outputs, **keys):
    return rtqmc.estimate(model, outputs, workers=1, **keys)


@pytest.mark.parametrize("keys", [{"accelerate": True}, {"rule": "sparse-grid"}, {"levels": 2}])
def test_each_way_to_sample_finds_dupuits_mean_discharge(keys):
    result = estimate(strip(), FLOW, points=64, **keys)
    assert result["flow"].mean == pytest.approx(MEDIAN_FLOW * np.exp(1 / 8), abs=4 * result["flow"].error + 1e-7)
    assert 1 <= result.iterations.mean <= result.iterations.most < 20


def test_a_rare_discharge_and_a_quantile_are_those_of_the_lognormal():
    output = rtqmc.Outflow("xmax", above=[MEDIAN_FLOW * np.exp(4.5 / 2)], quantiles=[ndtr(1.0)])
    found = estimate(strip(), {"flow": output}, points=256)["flow"]
    assert found.probabilities[0].value == pytest.approx(ndtr(-4.5), rel=0.1)
    assert found.quantiles[0].value == pytest.approx(MEDIAN_FLOW * np.exp(0.5), rel=0.01)


def test_all_schemes_are_compared():
    schemes = ["rt", "rt-h", "ldg-h:1", "conforming"]
    comparison = rtqmc.compare(strip(), {"flow": rtqmc.Outflow("xmax", recover=True)}, schemes, points=16, workers=1)
    for scheme in schemes:
        assert comparison[scheme].result["flow"].mean == pytest.approx(MEDIAN_FLOW * np.exp(1 / 8), rel=0.01)


def test_levels_tally_the_dry_wells_of_the_finest_mesh():
    def run(count, **keys):
        problem = site("dry wells", 0, square(count), wells={"W": {"at": [310, 290], "pumping": 900.0}})
        return estimate(rtqmc.discretize(problem), FLOW, **keys)

    coarse, fine, both = run(2), run(4), run(2, levels=2)
    assert both.dry_wells[0][1:] == pytest.approx(fine.dry_wells[0][1:])
    assert both.dry_wells[0].shortfall != pytest.approx(coarse.dry_wells[0].shortfall, rel=0.01)
    counts = coarse.iterations.most, fine.iterations.most
    assert both.iterations == pytest.approx((np.mean(counts), max(counts)))


def test_a_sparse_grid_warns_of_a_dry_well():
    with pytest.warns(rtqmc.RtqmcWarning, match="only a rough share"):
        estimate(strip(wells={"W": {"at": [440], "pumping": 1.0}}), FLOW, rule="sparse-grid", points=4)


def test_a_posterior_of_heads_flows_and_drawdowns_is_that_of_quadrature():
    def problem(**keys):
        wells = {"W": {"at": [310, 290], "pumping": 200.0}}
        keys |= {"aquifer": water_table(), "source": 1e-3, "dirichlet": ENDS, "wells": wells}
        return rtqmc.Problem(square(4), ground(0.5, count=2), **keys)

    seen = [rtqmc.Point("u", [640, 380]), rtqmc.Outflow("xmax"), rtqmc.Drawdown([430, 350])]
    errors, wanted = np.array([0.3, 40.0, 0.2]), rtqmc.Average("u")
    prior = rtqmc.discretize(problem())
    values = np.array([output(prior.solve([0.6, -0.5])) for output in seen])
    axis = np.linspace(-3, 3, 41)
    y = np.stack(np.meshgrid(axis + 0.6, axis - 0.5), axis=-1).reshape(-1, 2)
    solutions = prior.solve(y)
    residuals = (np.array([output(solutions) for output in seen]).T - values) / errors
    weights = np.exp(-(np.sum(y**2, axis=1) + np.sum(residuals**2, axis=1)) / 2)

    observations = {f"o{i}": rtqmc.Observation(seen[i], values[i], error=errors[i]) for i in range(3)}
    model = rtqmc.discretize(problem(observations=observations))
    found = estimate(model, {"mean": wanted}, points=32)["mean"]
    assert found.mean == pytest.approx(np.average(wanted(solutions), weights=weights), abs=4 * found.error)
    assert found.error < 0.01
    assert rtqmc.best_fit(model).y == pytest.approx(y[weights.argmax()], abs=0.15)


def test_a_posterior_tells_of_trials_that_have_no_steady_state():
    """The river brings at most 1, and the head tells the rate, which may well be near that."""
    problem = rtqmc.Problem(
        line(4),
        ground(),
        robin={"xmin": {"conductance": 1.0, "head": 10.0, "bottom": 9.0}},
        wells={"W": {"at": [600], "pumping": "rate"}},
        random={"rate": {"distribution": "normal", "mean": 0.8, "std": 0.2}},
        observations={"head": rtqmc.Observation(rtqmc.Point("u", [0], recover=True), 9.2, error=0.2)},
    )
    with pytest.warns(rtqmc.RtqmcWarning, match="trial samples had no steady state"):
        found = estimate(rtqmc.discretize(problem), {"flow": rtqmc.Outflow("xmin")}, points=16, shifts=4)["flow"]
    deviation = 0.2 / np.sqrt(2)
    cut = 0.2 / deviation
    mean = 0.8 - deviation * np.exp(-(cut**2) / 2) / np.sqrt(2 * np.pi) / ndtr(cut)
    assert -found.mean == pytest.approx(mean, abs=4 * found.error)


BASIN = """
[mesh]
box = [[0], [1000]]
cells = [4]
[coefficient]
kind = "lognormal"
quantity = "conductivity"
[random]
rate = { distribution = "normal", mean = 0.5, std = 0.2 }
[problem]
robin = { xmin = { conductance = 1.0, head = 10.0, bottom = 9.0 } }
wells = { W = { at = [100], pumping = "rate" } }
[outputs]
head = { kind = "average", of = "u" }
"""


@pytest.mark.parametrize("accelerate", ["false", "true"])
def test_a_run_gives_the_command_that_solves_its_failed_sample(accelerate, tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("basin.toml").write_text(BASIN)
    changes = "--set", f"sampling.accelerate={accelerate}", "--set", "problem.robin.xmin.conductance=0.9"
    failed = command("run", "basin.toml", *changes, "--points", 256, "--workers", 1)
    assert "the sample at point" in failed.err
    again = command(*shlex.split(failed.err.partition("To solve it alone: rtqmc ")[2]))
    assert again.status == failed.status == 2
    assert again.err[again.err.index("closed basin") :].strip() in failed.err


def _raster(path, value):
    path.write_text(f"ncols 1\nnrows 1\nxllcorner -10\nyllcorner -10\ncellsize 1020\n{value}\n")
    return rtqmc.Raster(path)


CHANGES = {
    "a bottom": lambda level, _: {"aquifer": water_table(lambda x: level + 0 * x[0])},
    "a top": lambda level, _: {"aquifer": water_table(top=lambda x: 11 + level + 0 * x[0])},
    "a confined bottom": lambda level, _: {"aquifer": {"top": 9.0, "bottom": lambda x: level + 0 * x[0]}},
    "a raster": lambda level, folder: {"aquifer": water_table(_raster(folder / "bottom.asc", level))},
    "a bed": lambda level, _: {
        "robin": {"river": {"conductance": 0.1, "head": 11.5, "bottom": lambda x: 11 + level + 0 * x[0]}}
    },
    "a drain": lambda level, _: {"drains": {"conductance": 0.1, "level": lambda x: 11 + level + 0 * x[0]}},
    "a depth": lambda level, _: {"evaporation": {"rate": 1e-3, "surface": 12, "depth": lambda x: 1 + level + 0 * x[0]}},
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_checkpoint_notices_a_change_in(change, tmp_path):
    def run(level):
        problem = rtqmc.Problem(square(2), ground(0.5, count=2), dirichlet=ENDS, **CHANGES[change](level, tmp_path))
        return estimate(rtqmc.discretize(problem), FLOW, points=2, checkpoint=tmp_path / "checkpoint.npz")

    assert run(0.1).solves == run(0.1).resumed_solves
    with pytest.raises(rtqmc.InputError, match="checkpoint"):
        run(0.11)


@pytest.mark.usefixtures("blank_pictures")
def test_a_stored_run_with_a_dry_well_opens_and_extends(tmp_path, command):
    """These files must never be made again."""
    kept = DATA / "format-3-water-table"
    folder, study = shutil.copytree(kept / "dry-well", tmp_path / "dry-well"), kept / "dry-well.toml"
    stored = rtqmc.load_result(folder)
    assert 0 < stored.dry_wells[0].share < 1 < stored.iterations.mean <= stored.iterations.most
    assert command("run", study, "--out", folder, "--points", 16, "--json").json["resumed_solves"] == stored.solves
    extended, unbroken = rtqmc.load_result(folder), rtqmc.read_study(study, {"sampling.points": 16}).run()
    assert extended.dry_wells[0][1:] == pytest.approx(unbroken.dry_wells[0][1:], rel=1e-4)
    for name, found in extended.outputs.items():
        assert found.mean == pytest.approx(unbroken[name].mean, rel=1e-4)


def test_a_borehole_is_worth_nothing_where_only_the_thickness_is_uncertain():
    field = rtqmc.Lognormal(["where(x < 50, 0.5, 0)"], quantity="conductivity")
    aquifer, heads = {"bottom": 0.0, "water_table": True}, {"xmin": 10.0, "xmax": 5.0}
    problem = rtqmc.Problem(rtqmc.box_mesh([[0], [100]], [10]), field, aquifer=aquifer, dirichlet=heads)
    shares = rtqmc.sensitivity(rtqmc.discretize(problem), {"flow": rtqmc.Outflow("xmax")}, points=16).maps["flow"]
    is_left = problem.mesh.centres[0] < 50
    assert shares[is_left].min() > 0.8
    assert shares[~is_left].max() < 1e-12
