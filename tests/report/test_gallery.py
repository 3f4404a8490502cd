"""Each example runs as its page says, and agrees with something that rtqmc did not compute."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from scipy import integrate, sparse, special, stats
from scipy.spatial import KDTree
from support import ROOT

import rtqmc
from rtqmc.cli.init import GALLERY
from rtqmc.qmc.rules import fixed_samples

EXAMPLES = sorted(entry.name for entry in GALLERY.iterdir())


def page_of(name):
    return (ROOT / "docs" / "guides" / f"{name}.md").read_text(encoding="utf-8")


def study_of(name, overrides=None):
    return rtqmc.read_study(GALLERY / name / f"{name}.toml", overrides)


@pytest.fixture
def follow(command, tmp_path, monkeypatch):
    """Runs the commands of an example's page, and gives their results."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        first, *lines = re.search(r"```sh\n(.*?)```", page_of(name), re.DOTALL)[1].splitlines()
        assert " && ".join(lines) in command(*shlex.split(first)[1:]).out
        done = [command(*shlex.split(line)[1:], "--json") for line in lines]
        assert [each.status for each in done] == [0] * len(lines), done[-1].err
        assert [each.err for each in done if "warning" in each.err] == []
        assert len(list(tmp_path.rglob("report.html"))) == len(lines)
        return [each.json for each in done]

    return run


def assert_on_page(name, *texts):
    assert [text for text in texts if text not in page_of(name).split("## The answer")[1]] == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_init_writes_the_study_that_the_page_shows(name, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("init", "--example", name.upper()).status == 0
    assert f"```toml\n{Path(f'{name}.toml').read_text(encoding='utf-8')}```" in page_of(name)
    assert rtqmc.read_study(f"{name}.toml").outputs
    assert name in command("init", "--example", "lake").err


def test_init_takes_a_name_and_replaces_no_file(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "rtqmc run 'my site.toml'" in command("init", "my site", "--example", "well-field").out
    assert command("init", "second", "--example", "well-field").status == 0
    Path("boreholes.csv").write_text("mine")
    assert "boreholes.csv already exists" in command("init", "third", "--example", "well-field").err
    assert (Path("boreholes.csv").read_text(), Path("third.toml").exists()) == ("mine", False)


def test_the_well_field_in_uniform_ground():
    study = study_of("well-field", {"coefficient.modes": None, "coefficient.measurements": None, "mesh.refine": 1})
    solution = study.discretize().solve()
    T, bed, river, length, width, corner = 600.0, 1.5, 1500.0, 4000.0, 2400.0, [512000, 6203000]
    x, y = np.subtract(study.outputs["drawdown"].at, corner)
    k = np.maximum(np.pi * np.arange(60) / width, 1e-9)
    # East of the river each cosine's amplitude is a sum of exponentials. The bed, and the ground beyond it, draw on it.
    pull = bed / T / k + np.tanh(k * river)
    depletion = drawdown = 0.0
    for well in study.problem.wells.values():
        a, b = np.subtract(well.at, corner)
        depletion -= well.pumping * (length - a) / (length - river + T / bed)
        west = np.cosh(k * (a - river)) + pull * np.sinh(k * (a - river))
        whole = np.sinh(k * (length - river)) * pull + np.cosh(k * (length - river))
        green = west * np.sinh(k * (length - x)) / (T * k * whole)
        drawdown += well.pumping / width * np.sum(np.where(k > 1e-9, 2, 1) * np.cos(k * b) * np.cos(k * y) * green)
    assert study.outputs["depletion"](solution) == pytest.approx(depletion, rel=5e-3)
    assert study.outputs["drawdown"](solution) == pytest.approx(drawdown, rel=5e-3)


def true_well_field():
    """The study, and the solution and inputs of the sample that gave its heads."""
    model = (study := study_of("well-field")).prior.discretize()
    y = fixed_samples(1, model.dimension, model.distribution, 27)
    return study, model.solve(y[0]), {"recharge": 4e-4 * np.exp(0.3 * y[0, 0]), "riverbed": 1.5 * np.exp(0.5 * y[0, 1])}


def test_the_heads_of_the_well_field_are_a_sample_with_noise(command, tmp_path):
    study, solution, inputs = true_well_field()
    heads = study.problem.observations["heads"]
    noisy = heads.output(solution) + 0.1 * np.random.default_rng(27).standard_normal(20)
    np.testing.assert_allclose(heads.values, noisy, rtol=0, atol=0.005)
    line = "solve well-field.toml --prior --seed 27"
    true = command("solve", study.path, *line.split()[2:], "--out", tmp_path, "--json").json["outputs"]
    assert true["drawdown"] == pytest.approx(study.outputs["drawdown"](solution))
    assert_on_page(
        "well-field",
        line,
        f"| {true['drawdown']:.2f} |",
        f"| {round(-true['depletion'], -1):,.0f} |",
        f"| {true['arrival'] / 365.25:.1f} |",
        f"| {inputs['recharge'] * 1000:.2f} |",
        f"| {inputs['riverbed']:.2f} |",
    )


@pytest.mark.slow
def test_the_well_field(follow):
    result, shares = follow("well-field")
    drawdown, depletion, arrival = (result["outputs"][name] for name in ("drawdown", "depletion", "arrival"))
    study, solution, inputs = true_well_field()
    for name, true in inputs.items():
        low, high = result["posterior"]["inputs"][name]["interval"]
        assert low < true < high
    saved = rtqmc.load_result(next(Path().glob("results/*/posterior.fit.csv")).parent)
    for name in ("drawdown", "depletion", "arrival"):
        low, high = np.interp([0.05, 0.95], saved[name].distribution.levels, saved[name].distribution.values)
        assert low < study.outputs[name](solution) < high
    assert_on_page(
        "well-field",
        f"| {drawdown['mean']:.2f} (",
        f"is {drawdown['probabilities'][0]['value']:.0%}",
        f"{round(-depletion['mean'], -1):,.0f} m³",
        f"under {arrival['quantiles'][0]['value'] / 365.25:.0f} years",
    )
    assert (
        shares["outputs"]["drawdown"]["recharge"]["total"] < 1e-12 < shares["outputs"]["arrival"]["recharge"]["total"]
    )


@pytest.mark.slow
def test_the_well_field_without_its_heads(command, tmp_path):
    study, line = study_of("well-field"), "run well-field.toml --prior --points 256"
    done = command("run", study.path, *line.split()[2:], "--out", tmp_path, "--json")
    assert (done.status, "warning" in done.err) == (0, False)
    drawdown, depletion, arrival = (done.json["outputs"][name] for name in ("drawdown", "depletion", "arrival"))
    risen = {"problem.source": 0, "problem.wells": None, "problem.dirichlet.xmax": 0, "problem.robin.river.head": 1}
    with pytest.warns(rtqmc.RtqmcWarning, match="recharge"):
        model = study_of("well-field", risen | {"outputs": None, "observations": None}).discretize()
    wells = study.problem.wells.values()
    heads, rates = rtqmc.Point("u", [well.at for well in wells]), [well.pumping for well in wells]
    other = rtqmc.estimate(model, {"q": lambda s: -heads(s) @ rates}, points=64, seed=1, accelerate=False)["q"]
    assert abs(depletion["mean"] - other.mean) < 4 * np.hypot(depletion["error"], other.error)
    assert_on_page(
        "well-field",
        line,
        f"| {drawdown['mean']:.2f} (",
        f"| {drawdown['probabilities'][0]['value']:.0%} |",
        f"| {round(-depletion['mean'], -1):,.0f} (",
        f"| {arrival['mean'] / 365.25:.1f} (",
    )


def in_the_valley(file, layer=None):
    _, _, shapes, columns = pyogrio.raw.read(GALLERY / "valley" / file, layer=layer)
    return shapely.from_wkb(shapes), *columns


def squares_of_the_valley():
    """The centres of the aquifer's squares of 10 m, and the recharge of each in m³/d."""
    (aquifer,), _ = in_the_valley("valley.gpkg", "aquifer")
    with rasterio.open(GALLERY / "valley" / "recharge.tif") as raster:
        recharge, (left, _, _, top) = np.kron(raster.read(1), np.ones((20, 20))) / 365250 * 100, raster.bounds
    rows, columns = np.indices(recharge.shape)
    x, y = left + 5 + 10 * columns, top - 5 - 10 * rows
    inside = shapely.contains_xy(aquifer, x, y)
    return np.c_[x[inside], y[inside]], recharge[inside]


@pytest.mark.slow
def test_the_valley_in_its_median_ground_agrees_with_finite_differences():
    centres, recharge = squares_of_the_valley()
    tree, (units, names) = KDTree(centres), in_the_valley("valley.gpkg", "geology")
    K = np.where(shapely.contains_xy(units[names == "gravel"][0], *centres.T), 30.0, 10.0)
    with rasterio.open(GALLERY / "valley" / "bedrock.tif") as raster:
        bottom = raster.read(1)[rasterio.transform.rowcol(raster.transform, *centres.T)]
    i, j = tree.query_pairs(10.1, output_type="ndarray").T
    bed, inflow, pumped = np.zeros(len(K)), recharge.copy(), np.zeros(len(K))
    reaches, _, ups, downs, *_ = in_the_valley("river.geojson")
    shares = (np.arange(5000) + 0.5) / 5000
    for reach, up, down in zip(reaches, ups, downs, strict=True):
        cells = tree.query(shapely.get_coordinates(reach.interpolate(shares, normalized=True)))[1]
        np.add.at(bed, cells, reach.length / 5000)
        np.add.at(inflow, cells, reach.length / 5000 * (up + shares * (down - up)))
    for *place, rate in np.loadtxt(GALLERY / "valley" / "wells.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3)):
        pumped[tree.query(place, 4)[1]] += rate / 4

    def heads_for(inflow):
        """By Picard's iteration. The head stays above the river's bed."""
        heads = np.full(len(K), 103.0)
        for _ in range(6):
            T = K * (heads - bottom)
            links = sparse.coo_array((2 / (1 / T[i] + 1 / T[j]), (i, j)), shape=(len(T), len(T)))
            matrix = sparse.csgraph.laplacian(links + links.T) + sparse.diags_array(bed)
            heads = sparse.linalg.spsolve(matrix.tocsc(), inflow)
        return heads

    study = study_of("valley", {"coefficient.modes": None})
    solution, farm = study.discretize().solve(), study.outputs["farm"]
    heads, at_farm = heads_for(inflow - pumped), tree.query(farm.at, 4)[1]
    assert farm(solution) == pytest.approx((heads_for(inflow) - heads)[at_farm].mean(), abs=0.02)
    assert rtqmc.Point("u", farm.at, recover=True)(solution) == pytest.approx(heads[at_farm].mean(), abs=0.02)
    area, porosity = study.outputs["zone"](solution)[0], stats.triang(0.05 / 0.13, 0.15, 0.13).median()
    inside = tree.query_ball_point([561700, 5721800], np.sqrt(area / np.pi))
    assert area * porosity * (heads - bottom)[inside].mean() == pytest.approx(900 * 50, rel=0.01)


@pytest.mark.slow
def test_the_valley(follow):
    (result,) = follow("valley")
    areas, farm, baseflow = (result["outputs"][name] for name in ("zone", "farm", "baseflow"))
    assert baseflow["mean"] == pytest.approx(squares_of_the_valley()[1].sum() * np.exp(0.2**2 / 2) - 1150, rel=5e-3)
    assert "dry_wells" not in result
    assert "zones_zone" in pyogrio.list_layers(next(Path().glob("results/*/site.gpkg")))
    assert_on_page(
        "valley",
        "{:.1f} ha for 50 days, {:.0f} ha for a year and {:.0f} ha".format(*np.divide(areas["mean"], 1e4)),
        f"by {farm['mean']:.1f} m",
        f"is {farm['probabilities'][0]['value']:.0%}",
        f"{round(baseflow['mean'], -1):,.0f} m³",
    )


def test_the_valleys_files_are_those_that_its_script_draws(tmp_path):
    script = runpy.run_path(str(ROOT / "docs" / "draw_valley.py"))
    shutil.copytree(
        GALLERY / "valley", tmp_path, ignore=shutil.ignore_patterns("*.gpkg", "*.geojson", "*.tif"), dirs_exist_ok=True
    )
    script["draw"](tmp_path)
    assert rtqmc.read_study(tmp_path / "valley.toml").describe() == study_of("valley").describe()


@pytest.mark.slow
def test_the_dam_without_its_pile_in_uniform_soil():
    study = study_of(
        "dam", {"coefficient.modes": None, "coefficient.base": 5.0, "problem.barriers": None, "scheme": None}
    )
    # Thirty depths long, so that its ends do not count.
    mesh = rtqmc.box_mesh([[-270, -18], [270, 0]], [108, 3]).with_boundaries(
        {"reservoir": "y == 0 and x < -10", "dam": "y == 0 and abs(x) < 10", "tailwater": "y == 0 and x > 10"}
    )
    outputs = {name: study.outputs[name] for name in ("seepage", "uplift")}
    adapted = rtqmc.adapt(study.discretize().on(mesh), outputs, relative_tolerance=0.005)
    m = np.tanh(np.pi * 20 * np.sqrt(0.3) / (4 * 18)) ** 2
    low, high = adapted.bounds["seepage"]
    assert low < 5 * np.sqrt(0.3) * 10 * special.ellipk(1 - m) / (2 * special.ellipk(m)) < high < 1.006 * low
    assert outputs["uplift"](adapted.model.solve()) == pytest.approx(100, rel=5e-3)


@pytest.mark.slow
def test_the_dam(follow):
    result, adapted = follow("dam")
    ours, (low, high) = result["outputs"], adapted["bounds"]["seepage"]
    study = study_of("dam", {"mesh.file": str(Path("adapted/mesh.msh").absolute()), "scheme.degree": 0})
    outputs = {name: study.outputs[name] for name in ("seepage", "uplift", "exit_gradient")}
    plain = rtqmc.estimate(study.discretize(), outputs, rule="monte-carlo", points=64, shifts=16)
    for name in outputs:
        assert abs(ours[name]["mean"] - plain[name].mean) < 4 * plain[name].error
    chance, other = ours["exit_gradient"]["probabilities"][0]["value"], plain["exit_gradient"].probabilities[0]
    assert abs(chance - other.value) < 2 * other.half_width
    assert low < np.mean(ours["seepage"]["overall_interval"]) < high
    assert_on_page("dam", f"{ours['seepage']['mean']:.0f} m³", f"{ours['uplift']['mean']:.0f} m²")


@pytest.mark.slow
def test_the_four_schemes(follow):
    (comparison,) = follow("four-schemes")
    y, weights = np.polynomial.hermite_e.hermegauss(40)
    exact = np.average(special.i0(0.8 * y), weights=weights) * np.average(1 / special.i0(0.8 * y), weights=weights)
    errors = {name: run["outputs"]["energy"]["mean"] / exact - 1 for name, run in comparison["schemes"].items()}
    assert -0.03 < errors["rt"] < 0 < errors["conforming"] < 0.03
    assert abs(errors["ldg-h:1"]) < 2e-3
    assert abs(errors["edg"]) < 0.03
    assert_on_page("four-schemes", f"{exact:.4f}")
    done = subprocess.run([sys.executable, "-m", "pytest", "-q"], capture_output=True, text=True)
    assert "4 passed" in done.stdout


@pytest.mark.slow
def test_the_random_domain(follow):
    (result,) = follow("random-domain")
    exact = integrate.dblquad(lambda turn, width: np.log(1 + width) / turn, 0.5, 1.5, 1, 2)[0]
    assert result["outputs"]["discharge"]["mean"] == pytest.approx(exact, rel=1e-3)
    assert_on_page("random-domain", f"{exact:.3f}")
    channel = runpy.run_path("wavy_wall.py", run_name="__main__")
    discharge, y = channel["DISCHARGE"], np.array([0.4, -0.5, 0.3, 0.5])
    coarse, fine = (
        abs(discharge(channel["on_one_mesh"](cells).solve(y)) - discharge(channel["on_its_own_mesh"](cells, y).solve()))
        for cells in (16, 32)
    )
    assert fine < min(coarse / 3, 1e-3)


@pytest.mark.slow
def test_the_block(follow):
    (result,) = follow("block")
    conductivity = result["outputs"]["discharge"]["mean"] / 40
    assert conductivity == pytest.approx(10 * np.exp(1 / 6), rel=0.05)
    assert_on_page("block", f"{conductivity:.1f} m/d")


def test_the_pumping_test_in_uniform_ground_agrees_with_hantush():
    study = study_of("pumping-test", {"coefficient.modes": None})
    solution, seen, farm = study.discretize().solve(), study.problem.observations["test"], study.outputs["farm"]
    T, S, c = 300.0, 5e-4, 500.0

    def hantush(at, time):
        square = np.sum(np.square(at))
        well = integrate.quad(lambda y: np.exp(-y - square / (4 * T * c * y)) / y, square * S / (4 * T * time), np.inf)
        return 800 / (4 * np.pi * T) * well[0]

    exact = list(map(hantush, seen.points, seen.times_in(study.problem)))
    np.testing.assert_allclose(seen.output(solution).ravel()[seen.entries], exact, rtol=0, atol=0.02)
    np.testing.assert_allclose(farm(solution), [hantush(farm.at, t) for t in solution.times], rtol=0, atol=0.01)


def true_pumping_test():
    """The study, the solution that gave its drawdowns, and that sample's inputs and last drawdown at the farm."""
    model = (study := study_of("pumping-test")).prior.discretize()
    solution = model.solve(y := fixed_samples(1, model.dimension, model.distribution, 11)[0])
    return study, solution, [*np.exp(y[:3]) * [300, 5e-4, 500], study.outputs["farm"](solution)[-1]]


def test_the_drawdowns_of_the_pumping_test_are_a_sample_with_noise():
    study, solution, (T, S, c, farm) = true_pumping_test()
    seen = study.problem.observations["test"]
    noisy = seen.output(solution).ravel()[seen.entries] + 0.02 * np.random.default_rng(11).standard_normal(26)
    np.testing.assert_allclose(seen.values, noisy, rtol=0, atol=1e-3)
    assert_on_page("pumping-test", "--seed 11", f"| {T:.0f} |", f"| {S * 1e4:.1f} |", f"| {c:.0f} |", f"| {farm:.3f} |")


@pytest.mark.slow
def test_the_pumping_test(follow):
    follow("pumping-test")
    uniform = study_of("pumping-test", {"coefficient.modes": None})
    results = rtqmc.load_result(next(Path().glob("results/*"))), uniform.run()
    for result, digits, misses in zip(results, (-1, 0), (0, 3), strict=True):
        T, S, c = ((each.mean, each.std) for each in result.posterior.inputs.values())
        farm = result["farm"].mean[-1], result["farm"].variance[-1] ** 0.5
        truths = zip((T, S, c, farm), true_pumping_test()[2], strict=True)
        assert sum(abs(mean - true) > 2 * std for (mean, std), true in truths) == misses
        cells = ["{:.0f} ± {:.0f}".format(*np.round(each, digits)) for each in (T, c)]
        assert_on_page("pumping-test", *cells, f"{S[0] * 1e4:.1f} ± {S[1] * 1e4:.1f}", "{:.3f} ± {:.3f}".format(*farm))
