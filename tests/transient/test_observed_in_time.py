"""Observations in time: how they are given, and the fits and the posteriors that they lead to."""

import csv

import numpy as np
import pytest
from scipy.special import exp1
from support import ROOT, box_mesh

import rtqmc
from rtqmc import Drawdown, Observation, Outflow, Point, Schedule

PUBLISHED = ROOT.parent / "shared" / "published" / "pumping-tests"
SAND = rtqmc.Lognormal(quantity="conductivity", base="T")
INPUTS = {
    "T": {"distribution": "lognormal", "median": 1.0, "sigma": 0.5},
    "S": {"distribution": "lognormal", "median": 1.0, "sigma": 0.5},
}
TRUE, A, B = np.array([0.6, -0.8]), [0.3, 0.4], [0.7, 0.6]


def square(observations=None, field=SAND, **changes):
    keys = {
        "dirichlet": {"inlet": 5.0, "outlet": 4.0},
        "wells": {"W": {"at": [0.55, 0.45], "pumping": Schedule([0, 0.1], [1, 0]), "radius": 0.002}},
        "storage": "S",
        "time": {"times": [0.2], "initial": "steady"},
        "random": INPUTS,
    }
    return rtqmc.Problem(box_mesh("triangle", 4), field, observations=observations, **keys | changes)


def exact(outputs, error=1e-3, y=TRUE, **changes):
    """Observations with no noise."""
    solution = rtqmc.discretize(square(**changes)).solve(y)
    return {name: Observation(output, output(solution), error) for name, output in outputs.items()}


def assert_recovers(observations, **changes):
    fit = rtqmc.best_fit(rtqmc.discretize(square(observations, **changes)))
    assert fit.y == pytest.approx(TRUE, abs=0.01) and fit.misfit < 0.2
    return fit


# --- Input.


@pytest.mark.parametrize(
    "output",
    [
        Drawdown([A, B], times=[0, 0.02, 0.15]),
        Point("u", A, times=[0, 0.02, 0.1]),
        Outflow("outlet", times=[0, 0.1]),
        Drawdown(well="W", times=[0.01, 0.1, 0.12]),
    ],
)
def test_each_kind_gives_the_inputs_back(output):
    assert_recovers(exact({"seen": output}))


def test_one_number_over_time():
    assert_recovers(exact({"most": Drawdown(A, over_time="max"), "all": Outflow("outlet", over_time="mean")}))


def test_labels_show_the_times():
    two = Drawdown([A, B], times=[0.5, 2])
    assert Observation(two, [[1, 2], [3, 4]], 1).labels("s") == ("s[0] at 0.5", "s[1] at 0.5", "s[0] at 2", "s[1] at 2")
    assert Observation(two, [[1, 2], [3, 4]], 1, ["P", "Q"]).labels("s")[1:3] == ("Q at 0.5", "P at 2")
    assert Observation(Point("u", A, times=["2024-03-01 06:00"]), 1, 1).labels("s") == ("s at 2024-03-01 06:00:00",)


def test_a_file_has_each_well_at_its_own_times_in_any_order(tmp_path):
    rows = [("Q", B, 0.15), ("P", A, 0.1), ("P", A, 0.0), ("Q", B, 0.02), ("P", A, 0.02), ("Q", B, 0.0)]
    solution = rtqmc.discretize(square()).solve(TRUE)
    lines = [f"{name},{x},{y},{t},{Drawdown([x, y], times=[t])(solution)[0]:.6f}" for name, (x, y), t in rows]
    (path := tmp_path / "test.csv").write_text("\n".join(["Well,x,y,Day,value", *lines, "P,0.3,0.4,0.3,", lines[0]]))
    with pytest.warns(rtqmc.RtqmcWarning) as caught:
        seen = Observation.from_file(path, solution.mesh, kind="drawdown", name="Well", time="Day", error=1e-3)
    assert ["no value" in str(caught[0].message), "copies: 1" in str(caught[1].message), len(caught)] == [1, 1, 2]
    assert list(assert_recovers({"test": seen}).residuals) == [f"{name} at {t:g}" for name, _, t in rows]
    assert seen.points.tolist() == [at for _, at, _ in rows]


@pytest.mark.parametrize(
    "keys", [{"kind": "drawdown", "well": "W"}, {"kind": "point", "at": A}, {"kind": "outflow", "boundary": "outlet"}]
)
def test_a_loggers_file_with_dates(tmp_path, keys):
    time = {"times": [0.2], "initial": "steady", "start": "2024-03-13 08:00", "unit": "day"}
    output = {"drawdown": Drawdown, "point": lambda **own: Point("u", **own), "outflow": Outflow}[keys["kind"]]
    own = {key: value for key, value in keys.items() if key != "kind"}
    values = output(times=np.array([0, 1, 3]) / 24, **own)(rtqmc.discretize(square()).solve(TRUE))
    rows = [
        f"13.03.2024;{hour}:00;{value:.5f}".replace(".", ",").replace(",", ".", 2)
        for hour, value in zip((8, 9, 11), values, strict=True)
    ]
    (path := tmp_path / "logger.csv").write_text("\n".join(["Date;Time;Level", *rows]))
    seen = Observation.from_file(
        path, box_mesh("triangle", 4), time=["Date", "Time"], value="Level", error=1e-3, **keys
    )
    assert list(assert_recovers({"P": seen}, time=time).residuals)[1] == "P at 2024-03-13 09:00:00"


def test_values_that_move_to_other_times_are_another_study(tmp_path):
    described = []
    for text in ("1,5\n2,6\n3,7", "2,5\n1,6\n3,7"):
        (path := tmp_path / "logger.csv").write_text(f"t,value\n{text}")
        described.append(Observation.from_file(path, box_mesh("triangle", 4), time="t", at=A, error=1).describe())
    assert described[0] != described[1]


STUDY = """
mesh = { box = [[0, 0], [1, 1]], cells = [4, 4] }
coefficient = { quantity = "conductivity", base = "T" }
random.T = { distribution = "lognormal", median = 1, sigma = 0.5 }
outputs.fall = { kind = "drawdown", at = [0.6, 0.7], quantiles = [0.9] }
[problem]
dirichlet = { xmin = 0 }
source = 0.1
wells.W = { at = [0.55, 0.45], pumping = 1 }
"""
IN_TIME = "storage = 1\n[time]\ntimes = [0.1, 0.2]\ninitial = 0\n"


def study_with(folder, keys, time=IN_TIME):
    (folder / "log.csv").write_text("t,value\n0.1,0.08\n0,0\n0.01,0.002\n0.02,0.01\n0.05,0.04\n")
    (folder / "map.csv").write_text("x,y,value\n0.3,0.4,1\n0.5,0.1,2\n")
    (folder / "early.csv").write_text("t,value\n0.1,0.08\n-0.5,0\n")
    (path := folder / "study.toml").write_text(
        f'{STUDY}{time}[observations]\nP = {{ kind = "drawdown", error = 0.02, {keys} }}'
    )
    return path


@pytest.mark.parametrize(
    ("keys", "time", "words"),
    [
        ("at = [0.3, 0.4], value = 1", IN_TIME, "say when this was measured"),
        ("at = [0.3, 0.4], value = 1, times = [1]", "", "the problem is steady"),
        ('at = [0.3, 0.4], file = "log.csv", time = "t"', "", "the problem is steady"),
        ("at = [0.3, 0.4], value = [1, 2, 3], times = [1, 2]", IN_TIME, "2 times, and value has 3"),
        ("at = [[0.3, 0.4], [0.5, 0.1]], value = [1, 2, 3, 4], times = [1, 2]", IN_TIME, "a list of them"),
        ("at = [[0.3, 0.4], [0.5, 0.1]], value = [1, 2], times = [1, 2]", IN_TIME, "needs 4 values"),
        ("at = [0.3, 0.4], value = [1, 2], times = [2, 1]", IN_TIME, "out of order"),
        ("at = [0.3, 0.4], value = [1, 2], times = { to = 2, step = 1 }", IN_TIME, "List them"),
        ("at = [0.3, 0.4], value = 1, time = 1", IN_TIME, "give times instead"),
        ('at = [0.3, 0.4], file = "log.csv"', IN_TIME, "column of times"),
        ('at = [0.3, 0.4], file = "log.csv", times = "t"', IN_TIME, 'write time = "t"'),
        ('at = [0.3, 0.4], file = "log.csv", time = "t", times = [1]', IN_TIME, "both time and times"),
        ('file = "map.csv", times = [1, 2]', IN_TIME, "one for all rows"),
        ('file = "map.csv"', IN_TIME, "say when this was measured"),
        ('at = [0.3, 0.4], file = "log.csv", time = "t", x = "t"', IN_TIME, "the keys give the place"),
        ('at = [[0.3, 0.4], [0.5, 0.1]], file = "log.csv", time = "t"', IN_TIME, "one value in each row"),
        ('at = [0.3, 0.4], file = "early.csv", time = "t"', IN_TIME, "early.csv, line 3: the time -0.5 is before"),
        ('at = [0.3, 0.4], value = 1, times = ["2024-01-01"]', IN_TIME, "date of time 0"),
    ],
)
def test_what_is_refused(tmp_path, keys, time, words):
    with pytest.raises(rtqmc.InputError, match=words):
        rtqmc.read_study(study_with(tmp_path, keys, time))


def test_minutes_for_days_are_noticed(tmp_path):
    with pytest.warns(rtqmc.RtqmcWarning, match="in the unit of"):
        rtqmc.read_study(study_with(tmp_path, "at = [0.3, 0.4], value = 1, times = [288]"))


@pytest.mark.slow
def test_the_commands(command, tmp_path):
    path = study_with(tmp_path, 'at = [0.3, 0.4], file = "log.csv", time = "t"')
    assert "P at 0.05" in command("solve", path, "--best-fit", "--out", tmp_path / "fit").out
    done = command("run", path, "--points", "4", "--out", tmp_path / "run")
    assert done.status == 0 and "P at 0.05" in done.out
    rows = list(csv.DictReader((tmp_path / "run" / "posterior.fit.csv").read_text().splitlines()))
    assert [(row["time"], row["x"]) for row in rows[:2]] == [("0.1", "0.3"), ("0.0", "0.3")]
    assert float(rows[1]["simulated"]) == 0 < float(rows[2]["simulated"]) < float(rows[0]["simulated"])
    assert "values against time" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert [fit.time for fit in rtqmc.load_result(tmp_path / "run").posterior.fit] == [0.1, 0, 0.01, 0.02, 0.05]


# --- Fits and posteriors.


def test_a_wrong_sign_is_named():
    seen = exact({"test": Drawdown(A, times=[0.05, 0.1])}, 1e-3)["test"]
    wrong, wide = Observation(seen.output, -seen.values, 1e-2), {"distribution": "loguniform", "low": 0.01, "high": 100}
    with pytest.warns(rtqmc.RtqmcWarning, match=r"worst are test at 0\.1 .*sign of 'test'"):
        rtqmc.best_fit(rtqmc.discretize(square({"test": wrong}, random={"T": wide, "S": wide})))


def test_an_error_from_time_that_counts_is_named():
    outputs = {"test": Drawdown([A, B], times=[0.002, 0.02, 0.15])}
    seen = exact(outputs, 1e-6, time={"times": [0.2], "initial": "steady", "tolerance": 1e-8})
    with pytest.warns(rtqmc.RtqmcWarning) as caught:
        rtqmc.best_fit(rtqmc.discretize(square(seen, time={"times": [0.2], "initial": "steady", "tolerance": 0.1})))
    assert any("Lower time.tolerance" in str(each.message) for each in caught)


def assert_stationary(model, times, error):
    """At the best fit to drawdowns at A, the pulls of the prior and of the residuals cancel."""
    fit = rtqmc.best_fit(model)
    gradients = [model.gradient(Drawdown(A, times=[time]), fit.y) for time in times]
    pull = np.array(list(fit.residuals.values())) @ gradients / error**2
    assert np.linalg.norm(fit.y + pull) < 0.02 * np.linalg.norm(fit.y)


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_the_best_fit_of_an_untruncated_field_is_stationary():
    """Its search goes back through time for copies of one sample."""
    field = rtqmc.Lognormal(rtqmc.Matern(length=0.5, variance=0.3, grid_nodes=2000), quantity="conductivity", base="T")
    times, values = [0.05, 0.1], np.array([0.05, 0.11])
    model = rtqmc.discretize(square({"test": Observation(Drawdown(A, times=times), values, 0.01)}, field))
    assert_stationary(model, times, 0.01)


def moments_by_quadrature(simulated, seen, ranges, count):
    """The posterior's mean and deviation of two standard normal parameters, on a grid over these ranges."""
    y = np.stack(np.meshgrid(*(np.linspace(*ends, count) for ends in ranges)), axis=-1).reshape(-1, 2)
    squares = np.sum(((simulated(y).reshape(len(y), -1) - seen.values) / seen.errors) ** 2, axis=1) + np.sum(y**2, 1)
    weights = np.exp((squares.min() - squares) / 2)
    assert weights.reshape(count, count)[[0, -1]].max() < 1e-3 > weights.reshape(count, count)[:, [0, -1]].max()
    return lambda values: (
        mean := np.average(values(y), weights=weights),
        np.average((values(y) - mean) ** 2, weights=weights) ** 0.5,
    )


def assert_inputs(posterior, moments, medians, sigma, shift, spread):
    for index, (name, found) in enumerate(posterior.inputs.items()):
        mean, std = moments(lambda y, index=index, name=name: medians[name] * np.exp(sigma * y[:, index]))
        print(f"{name}: {found.mean:.4g} ± {found.std:.3g}, and by quadrature {mean:.4g} ± {std:.3g}")
        assert abs(found.mean - mean) < shift * std and found.std == pytest.approx(std, rel=spread), name


@pytest.mark.slow
def test_the_posterior_of_a_pumping_test_against_quadrature_over_theis():
    medians, times = {"T": 300.0, "S": 3e-4}, np.geomspace(0.002, 0.2, 8)

    def theis(y):
        T, S = (list(medians.values()) * np.exp(y)).T[:, :, None]
        return 800 / (4 * np.pi * T) * exp1(40**2 * S / (4 * T * times))

    values = theis(np.array([[0.5, -0.4]]))[0] + 0.05 * np.random.default_rng(3).standard_normal(8)
    seen, wells = Observation(Drawdown([40, 0], times=times), values, 0.05), {"W": {"at": [0, 0], "pumping": 800.0}}
    mesh = rtqmc.outline_mesh(circle(6000), 3000, wells=wells, size_at_wells=15, crs="local")
    random = {name: {"distribution": "lognormal", "median": median, "sigma": 1.0} for name, median in medians.items()}
    keys = {"wells": wells, "storage": "S", "time": {"times": [0.2], "initial": 0}, "random": random}
    model = rtqmc.discretize(rtqmc.Problem(mesh, SAND, dirichlet=0, observations={"P": seen}, **keys), "rt:1")
    result = rtqmc.estimate(model, {"far": Drawdown([100, 0])}, points=64, shifts=8, workers=1)
    moments = moments_by_quadrature(theis, seen, [(-0.3, 1.4), (-4, 2)], 200)
    assert_inputs(result.posterior, moments, medians, 1.0, 0.05, 0.03)


@pytest.mark.slow
def test_a_run_its_samples_and_the_next_head():
    seen = exact({"test": Drawdown(A, times=[0.02, 0.1])}, 0.01)
    model, outputs = (
        rtqmc.discretize(square(seen)),
        {"most": Drawdown(B, over_time="max"), "fall": Drawdown(B, times=[0.05, 0.1])},
    )
    result = rtqmc.estimate(model, outputs, points=64, shifts=8, workers=1)
    moments = moments_by_quadrature(lambda y: seen["test"].output(model.solve(y)), seen["test"], [(-5, 5)] * 2, 50)
    assert_inputs(result.posterior, moments, {"T": 1.0, "S": 1.0}, 0.5, 0.03, 0.05)
    worst = result["most"].distribution.highest
    y = rtqmc.sample_parameters(result, worst.sample, model=model)
    assert outputs["most"](model.solve(y)) == pytest.approx(worst.value, rel=2e-3)
    found = rtqmc.sensitivity(model, outputs, points=64, shifts=8, workers=1).next_head
    assert set(found.maps) == set(outputs) and "at the time 0.2" in " ".join(found.notes)


UNCONFINED = {
    "aquifer": {"bottom": 3.0, "water_table": True},
    "specific_yield": "0.2 * S",
    "storage": None,
    "time": {"times": [0.1], "initial": "steady", "tolerance": 0.01},
}


@pytest.mark.filterwarnings("error::rtqmc.RtqmcWarning")
@pytest.mark.slow
def test_a_fit_with_steps_in_time():
    seen = exact({"test": Drawdown(A, times=[0.02, 0.1])}, 0.01, **UNCONFINED)
    assert_stationary(rtqmc.discretize(square(seen, **UNCONFINED)), [0.02, 0.1], 0.01)


@pytest.mark.slow
def test_a_posterior_with_steps_in_time_against_quadrature():
    seen = exact({"test": Drawdown(A, times=[0.02, 0.1])}, 0.01, **UNCONFINED)
    model = rtqmc.discretize(square(seen, **UNCONFINED))
    result = rtqmc.estimate(model, {"fall": Drawdown(B)}, points=64, shifts=8, workers=1)
    moments = moments_by_quadrature(
        lambda y: seen["test"].output(model.solve(y)), seen["test"], [(-1.5, 3), (-4.5, 3)], 30
    )
    assert result.posterior.method == "randomize-then-optimize"
    assert_inputs(result.posterior, moments, {"T": 1.0, "S": 1.0}, 0.5, 0.05, 0.05)


def circle(radius):
    angles = 2 * np.pi * np.arange(32) / 32
    return (radius * np.column_stack([np.cos(angles), np.sin(angles)])).tolist()


@pytest.mark.skipif(not PUBLISHED.exists(), reason="the published data are not part of the project")
@pytest.mark.parametrize(
    ("files", "units", "pumping", "thickness", "error", "by_ttim"),
    [
        ({r: f"oudekorendijk_h{r}.dat" for r in (30, 90)}, [1440, 1], 788.0, 7, 0.05, [66.09, 2.541e-5]),
        ({r: f"dalem_p{r}.txt" for r in (30, 60, 90, 120)}, [1, -1], 761.0, 37, 0.006, [45.33, 4.762e-5, 331.1]),
    ],
    ids=["Oude Korendijk", "Dalem"],
)
@pytest.mark.parametrize(
    ("scheme", "size", "at_well", "refine"), [("rt", 500, 1, 0), ("rt", 1000, 5, 1), ("rt:1", 1000, 5, 0)]
)
@pytest.mark.filterwarnings("error::rtqmc.RtqmcWarning")
def test_published_pumping_tests(files, units, pumping, thickness, error, by_ttim, scheme, size, at_well, refine):
    data = {r: (np.loadtxt(PUBLISHED / file) / units).T for r, file in files.items()}
    seen = {f"P{r}": Observation(Drawdown([r, 0], recover=True, times=t), s, error) for r, (t, s) in data.items()}
    ranges = list({"K": (1, 1000), "Ss": (1e-7, 1e-2), "c": (10, 1e5)}.items())[: len(by_ttim)]
    wells = {"W": {"at": [0, 0], "pumping": pumping}}
    problem = rtqmc.Problem(
        rtqmc.outline_mesh(circle(5000), size, wells=wells, size_at_wells=at_well, crs="local").refined(refine),
        rtqmc.Lognormal(quantity="conductivity", base=f"{thickness} * K"),
        dirichlet=0,
        wells=wells,
        storage=f"{thickness} * Ss",
        leakage={"conductance": "1 / c", "head": 0} if len(by_ttim) > 2 else {},
        time={"times": [0.3], "initial": 0},
        random={name: {"distribution": "loguniform", "low": low, "high": high} for name, (low, high) in ranges},
        observations=seen,
    )
    misses = np.divide(list(rtqmc.best_fit(rtqmc.discretize(problem, scheme)).inputs.values()), by_ttim) - 1
    print(scheme, problem.mesh.cell_count, *(f"{miss:+.1%}" for miss in misses))
    assert abs(misses[0]) < 0.02 and np.abs(misses).max() < 0.05
