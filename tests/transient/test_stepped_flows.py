"""Problems in time that are not linear, against closed forms, ordinary differential equations and the linear method."""

import re
import tracemalloc

import numpy as np
import pytest
from scipy import integrate, special
from support import COVERING_SCHEMES, assert_close, box_mesh, fixed, is_conservative, samples

import rtqmc

FLAT = {"bottom": 0.0, "water_table": True}


@pytest.mark.parametrize("scheme", ["rt", "conforming", "ldg-h:1", "hho"])
def test_boussinesqs_recession(scheme):
    length, k, specific_yield, height, t = 100.0, 10.0, 0.2, 5.0, np.array([0, 5, 20, 100, 400])
    integral = special.beta(2 / 3, 1 / 2) / 3

    def shape(x):
        return height * special.betaincinv(2 / 3, 1 / 2, x[0] / length) ** (1 / 3)

    problem = rtqmc.Problem(
        rtqmc.box_mesh([[0], [length]], [50]),
        fixed(k),
        dirichlet={"xmin": 0.0},
        aquifer=FLAT,
        specific_yield=specific_yield,
        time={"times": t, "initial": shape},
    )
    solution = rtqmc.discretize(problem, scheme).solve()
    decay = 1 / (1 + 1.5 * integral**2 * k * height * t / (specific_yield * length**2))
    assert_close(solution.u[:, -1], height * decay, 1e-3)
    discharge = rtqmc.Outflow("xmin", recover=True)(solution)[1:]
    assert discharge == pytest.approx(integral * k * height**2 / length * decay[1:] ** 2, rel=0.01)


@pytest.mark.parametrize("scheme", ["rt", "conforming"])
@pytest.mark.slow
def test_a_mound_spreads_over_dry_ground_as_barenblatt_found(scheme):
    def mound(x, t):
        return np.maximum(0.05 - x**2 / (6 * t ** (2 / 3)), 0) / t ** (1 / 3)

    time = {"times": [0.35, 0.9], "initial": lambda x: mound(x[0], 0.1)}
    problem = rtqmc.Problem(
        box_mesh("interval", 50), fixed(0.2), dirichlet={}, aquifer=FLAT, specific_yield=0.2, time=time
    )
    solution, x = rtqmc.discretize(problem, scheme).solve(), problem.mesh.centres[0]
    assert_close(solution.thickness, mound(x, np.array([[0.45], [1.0]])), 0.02)
    volume = integrate.quad(mound, 0, 1, args=(1.0,), points=[0.3**0.5])[0]
    assert solution.thickness.mean(axis=1) == pytest.approx(volume, rel=3e-3)


def seasons(scheme, cell, tolerance=1e-3, times=(0, 0.3, 1, 2.5), **others):
    mesh = box_mesh(cell, {"interval": 8, "triangle": 3, "quadrilateral": 3}.get(cell, 2))
    problem = rtqmc.Problem(
        mesh,
        rtqmc.Lognormal(rtqmc.Sine(3), quantity="conductivity"),
        dirichlet={"inlet": {"times": [0, 2], "values": [5.0, 5.5]}},
        source={"times": [0, 0.5], "values": [2.0, "x"], "before": 0.5},
        wells={"W": {"at": [0.6] * mesh.dim, "pumping": {"times": [0.2], "values": [0.3]}}},
        storage=1.0,
        time={"times": times, "initial": "steady", "tolerance": tolerance},
        **others,
    )
    model = rtqmc.discretize(problem, scheme)
    return model.solve(samples(model, 2))


IDLE_DRAIN = {"outlet": {"conductance": 1.0, "level": 100.0}}


@pytest.mark.parametrize(
    ("scheme", "cell"),
    [
        pytest.param(*pair, marks=[pytest.mark.slow] * (pair[0] not in ("rt:0", "conforming:1")))
        for pair in COVERING_SCHEMES
    ],
)
def test_steps_agree_with_the_linear_method_and_conserve_mass(scheme, cell):
    stepped, exact = seasons(scheme, cell, drains=IDLE_DRAIN), seasons(scheme, cell, 1e-7)
    assert_close(stepped.u - exact.u[:, :1], exact.u - exact.u[:, :1], 2e-3)
    if is_conservative(scheme):
        assert max(stepped.mass_defect.max(), stepped.local_mass_defect.max()) < 1e-10


@pytest.mark.parametrize("over_time", [None, "max", "min", "mean", "integral"])
@pytest.mark.slow
def test_steps_give_the_same_over_time_and_due_to_a_well(over_time):
    stepped, exact = seasons("rt", "interval", drains=IDLE_DRAIN), seasons("rt", "interval", 1e-7)
    for keys in ({}, {"due_to": "W", "times": [0.4, 2.2]}):
        output = rtqmc.Point("u", [0.9], over_time=over_time, **keys)
        assert_close(output(stepped), output(exact), 2e-3)


@pytest.mark.slow
def test_steps_are_of_second_order_and_their_error_is_as_estimated():
    exact, runs = (
        seasons("rt", "interval", 1e-8).u,
        [seasons("rt", "interval", each, drains=IDLE_DRAIN) for each in (1e-4, 1e-6)],
    )
    change = np.sqrt(np.mean((exact - exact[:, :1]) ** 2, axis=2)).max(axis=1)
    errors = [np.sqrt(np.mean((run.u - exact) ** 2, axis=2)).max(axis=1) / change for run in runs]
    for run, error in zip(runs, errors, strict=True):
        assert 0.2 < error.max() / run.time_error.max() < 2
    order = np.log(errors[0].max() / errors[1].max()) / np.log(runs[1].iterations.mean() / runs[0].iterations.mean())
    assert order > 1.8


def tank(times, initial, **keys):
    """A closed basin whose head is the same everywhere."""
    time = {"times": times, "initial": initial, "tolerance": 1e-4}
    problem = rtqmc.Problem(box_mesh("interval", 4), fixed(1e4), dirichlet={}, time=time, **keys)
    return rtqmc.discretize(problem).solve()


def test_a_tank_with_seasonal_evaporation_a_drain_and_a_river_that_floods_follows_its_equation():
    times, changes = np.arange(1.0, 13), [0, 4, 8]
    rain, rate, stage = [0.3, 0.0, 0.1], [0.0, 0.4, 0.05], [1.0, 0.9, 2.5]
    solution = tank(
        times,
        0.2,
        storage=0.2,
        source=rtqmc.Schedule(changes, rain),
        evaporation={"rate": rtqmc.Schedule(changes, rate), "surface": 2.0, "depth": 1.8},
        drains={"conductance": 0.5, "level": 1.5},
        leakage={"conductance": 0.05, "head": rtqmc.Schedule(changes, stage), "bottom": 0.8},
    )

    def rise(t, u):
        i = min(int(t // 4), 2)
        losses = rate[i] * np.clip((u - 0.2) / 1.8, 0, 1) + 0.5 * np.maximum(u - 1.5, 0)
        return (rain[i] - losses - 0.05 * (np.maximum(u, 0.8) - stage[i])) / 0.2

    exact = integrate.solve_ivp(rise, (0, 12), [0.2], t_eval=times, rtol=1e-10, atol=1e-12, max_step=0.05).y[0]
    assert exact.min() < 0.8 < 1.5 < exact.max()
    assert_close(solution.u[:, 0], exact, 3e-4)


def test_the_specific_yield_takes_over_below_the_top():
    aquifer, source = FLAT | {"top": 10.0}, rtqmc.Schedule([0, 3], [-0.01, 0.02])
    solution = tank([0.1, 3, 4, 5], 12.0, aquifer=aquifer, storage=1e-3, specific_yield=0.1, source=source)
    assert solution.u[:, 0] == pytest.approx([11.0, 10 - 0.28, 10 - 0.08, 22.0], rel=1e-6)


def test_a_well_empties_a_closed_basin_and_then_runs_dry():
    solution = tank([1, 1.9, 3], 1.0, aquifer=FLAT, specific_yield=0.2, wells={"W": {"at": [0.4], "pumping": 0.1}})
    assert solution.thickness.mean(axis=1) == pytest.approx([0.5, 0.05, 0.0], abs=1e-3)
    assert solution.shortfalls[:, 0] == pytest.approx([0, 0, 0.1], abs=1e-4)


def test_rain_fills_ground_that_starts_dry():
    solution = tank([1, 2], -3.0, aquifer=FLAT, specific_yield=0.2, source=0.1)
    assert solution.u[:, 0] == pytest.approx([0.5, 1.0], rel=1e-5)


def test_what_leaves_over_time_is_what_storage_has_lost():
    problem = rtqmc.Problem(
        box_mesh("triangle", 4, 0.2),
        fixed(),
        drains={"inlet": {"conductance": 3.0, "level": 0.5}},
        aquifer={"bottom": "0.3 * x", "water_table": True},
        specific_yield=0.2,
        time={"times": [0.5], "initial": 1.0},
    )
    solution = rtqmc.discretize(problem).solve()
    lost = 0.2 * (1 - rtqmc.Average("u", times=[0.5])(solution)[0])
    assert rtqmc.Outflow("inlet", over_time="integral")(solution) == pytest.approx(lost, rel=1e-3)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    def peak(tolerance):
        time, drains = {"times": [0.1], "initial": 1.0, "tolerance": tolerance}, {"conductance": 1.0, "level": 0.5}
        problem = rtqmc.Problem(
            box_mesh("triangle", 10), fixed(), dirichlet={"inlet": 0}, drains=drains, storage=1.0, time=time
        )
        model = rtqmc.discretize(problem)
        rtqmc.Average("u")(model.solve(y := samples(model, 16)))
        tracemalloc.start()
        solution = model.solve(y)
        rtqmc.Average("u", over_time="mean", times=[0.099, 0.1])(solution)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found, solution.iterations.mean()

    (few, few_solves), (many, many_solves) = peak(1e-3), peak(1e-6)
    assert many_solves > 5 * few_solves
    assert many < 1.3 * few


@pytest.mark.slow
@pytest.mark.parametrize("rain", [0.0, 0.2])
def test_a_small_cone_in_a_wide_aquifer_is_resolved_in_a_run(rain):
    """It is a tiny part of the whole change, and of the heads themselves."""
    square, wells = [[-9000, -9000], [9000, -9000], [9000, 9000], [-9000, 9000]], {"W": {"at": [0, 0], "pumping": 900}}
    mesh = rtqmc.outline_mesh(square, size=4000, size_at_wells=3, wells=wells)

    def head(tolerance, **drains):
        time = {"times": [0.03, 0.1, 1], "initial": 20.0, "tolerance": tolerance}
        keys = {"dirichlet": {}, "source": rain, "wells": wells, "storage": 0.2, "time": time}
        model = rtqmc.discretize(
            rtqmc.Problem(mesh, rtqmc.Lognormal(quantity="conductivity", base=200.0), **keys, **drains)
        )
        return rtqmc.estimate(model, {"head": rtqmc.Point("u", [10, 0])})["head"].mean - 20

    exact = head(1e-7)
    errors = head(1e-3, drains={"conductance": 1.0, "level": 100.0}) - exact
    assert np.abs(errors / (exact - rain / 0.2 * np.array([0.03, 0.1, 1]))).max() < 0.01


def quick_aquifer(has_steps, initial="steady", **keys):
    """A change crosses it within a day, and its only time is after a year."""
    mesh, drains = rtqmc.box_mesh([[0], [1000]], [10]), {"conductance": 1.0, "level": 2000.0} if has_steps else None
    keys = {"dirichlet": {"xmin": 50.0}, "time": {"times": [365], "initial": initial}, "drains": drains} | keys
    return rtqmc.discretize(rtqmc.Problem(mesh, fixed(300.0), storage=1e-4, **keys)).solve()


@pytest.mark.parametrize("has_steps", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_peak_that_comes_early_in_a_long_period_is_found(has_steps):
    wells = {
        name: {"at": [x], "pumping": rtqmc.Schedule([0], [rate])} for name, x, rate in (("A", 850, 1), ("B", 450, -5))
    }
    dense = rtqmc.Drawdown([880], times=np.geomspace(1e-4, 365, 900))(quick_aquifer(False, wells=wells))
    assert dense[-1] < 0 < 0.1 < dense.max()
    worst = rtqmc.Drawdown([880], over_time="max")(quick_aquifer(has_steps, wells=wells))
    assert worst == pytest.approx(dense.max(), rel=0.01)


def test_steps_that_overshoot_on_the_way_are_no_maximum():
    solution = quick_aquifer(True, dirichlet={"xmin": rtqmc.Schedule([0], [51.0], before=50.0)})
    assert rtqmc.Point("u", [820], over_time="max")(solution) == pytest.approx(51, abs=3e-3)


@pytest.mark.parametrize("has_steps", [False, True])
def test_the_start_and_the_first_moments_count_however_late_the_times_are(has_steps):
    solution = quick_aquifer(has_steps, initial=55.0)
    assert solution.at(0).u == pytest.approx(55, abs=1e-4)
    assert rtqmc.Energy(over_time="integral")(solution) == pytest.approx(1e-4 * 1000 * 5**2 / 2, rel=5e-3)


def test_a_well_that_is_dry_only_between_the_times_is_told(tmp_path, command):
    (study := tmp_path / "dry.toml").write_text(
        """
        mesh = { box = [[0], [1]], cells = [4] }
        coefficient = { quantity = "conductivity", base = 1e4 }
        aquifer = { bottom = 0.0, water_table = true }
        time = { times = [5], initial = 1.0 }
        outputs = { head = { kind = "average", of = "u" } }
        [problem]
        dirichlet = {}
        specific_yield = 0.2
        wells = { W = { at = [0.4], pumping = { times = [0, 4], values = [0.1, 0] } } }
        """
    )
    told = re.search(r"runs dry, and pumps (\S+) less .* mean over the whole run", command("solve", study).err)
    assert float(told[1]) == pytest.approx((0.4 - 0.2) / 5, rel=2e-3)
