"""The iteration on ground that falls dry, its derivatives, and what a run says of it."""

import json
import pickle
import warnings

import numpy as np
import pytest
from unconfined import ENDS, SITES, WELL, draws, ground, line, site, square, water_table

import rtqmc
from rtqmc import Average, Drawdown, InputError, Outflow, Point, Problem, RtqmcWarning, SampleError, discretize
from rtqmc.solvers import iterations

HEAD = Average("u")


@pytest.mark.parametrize("scheme", ["rt", "ldg-h", "ldg-h:1", "conforming"])
@pytest.mark.parametrize("name", SITES)
def test_hard_sites_converge_and_balance_alone_as_in_a_batch(name, scheme):
    model = discretize(site(name, mesh=square(8)), scheme)
    batch = model.solve(y := draws(model, 4))
    assert model.solve(y[2]).u == pytest.approx(batch.u[2], abs=1e-7 * np.ptp(batch.u[2]))
    if model.scheme.is_conservative:
        assert batch.mass_defect.max() < 1e-10
        assert batch.water_balance.inflow == pytest.approx(batch.water_balance.outflow, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("solver", ["superlu", "cg"])
@pytest.mark.parametrize("name", ["ridge", "losing river", "evaporation"])
def test_other_solvers_agree(name, solver):
    problem = site(name, mesh=square(6, "quadrilateral"))
    first, second = (discretize(problem, solver=each).solve(np.eye(12)[:2]).u for each in ("auto", solver))
    assert first == pytest.approx(second, rel=1e-7)


@pytest.mark.slow
def test_a_thousand_samples_over_a_dry_ridge():
    result = rtqmc.estimate(discretize(site("ridge")), {"out": Outflow(["xmin", "xmax"])}, points=64, accelerate=False)
    assert result.solves == 1024
    assert result.mass_defect < 1e-10
    assert result["out"].mean == pytest.approx(200, rel=1e-9)


def test_rain_on_dry_ground_runs_on_along_the_bottom():
    problem = Problem(line(100), ground(), source=1e-4, dirichlet={"xmin": 1}, aquifer=water_table("0.2 * x"))
    solution, x = discretize(problem).solve(), problem.mesh.centres[0]
    assert Outflow("xmin")(solution) == pytest.approx(0.1)
    assert solution.thickness[10:90] == pytest.approx(1e-4 * (1000 - x[10:90]) / (5 * 0.2), rel=0.01)


def test_a_dry_ridge_parts_two_basins():
    solution = discretize(site("ridge, no rain", 0.0)).solve()
    assert abs(Outflow("xmax")(solution)) < 1e-5 * 5 * (12**2 - 10**2) / 2


@pytest.mark.parametrize("scheme", ["rt", "conforming"])
def test_a_dry_well_takes_what_can_reach_it(scheme):
    """A trench that is pumped dry gets K h² / 2 L from each side."""
    wells = {"trench": {"at": [500.0], "pumping": 9.0}}
    problem = Problem(line(400), ground(), dirichlet=10, wells=wells, aquifer=water_table())
    solution = discretize(problem, scheme).solve()
    assert 9 - solution.shortfalls[0] == pytest.approx(1.0, rel=0.01)
    assert [entry.outflow for entry in solution.water_balance if entry.kind == "well"] == pytest.approx(
        9 - solution.shortfalls
    )


def test_a_run_says_how_often_and_by_how_much_a_well_runs_dry(tmp_path):
    """The trench can take exp(y / 2), which is less than 1 half of the time."""
    wells = {"trench": {"at": [500.0], "pumping": 1.0}, "spring": {"at": [1.0], "pumping": -1e-9}}
    field = rtqmc.Lognormal([0.5], quantity="conductivity", base=5.0)
    model = discretize(Problem(line(400), field, dirichlet=10, wells=wells, aquifer=water_table()))
    with pytest.warns(RtqmcWarning, match="'trench' runs dry in (49|50).*% of the samples"):
        result = rtqmc.estimate(model, {"head": HEAD}, points=32, shifts=8, workers=1)
    (well,) = result.dry_wells
    assert well.shortfall == pytest.approx(0.5 - np.exp(1 / 8) * 0.308538, rel=0.03)
    assert {entry.name: entry.outflow for entry in result.water_balance}["trench"] == pytest.approx(1 - well.shortfall)
    assert result.mass_defect < 1e-10
    assert "Wells that run dry" in str(result)
    result.save(tmp_path / "result.json")
    assert json.loads((tmp_path / "result.json").read_text())["iterations"].keys() == {"mean", "most"}
    loaded = rtqmc.load_result(tmp_path)
    assert (loaded.iterations, loaded.dry_wells) == (result.iterations, result.dry_wells)


def test_results_do_not_depend_on_workers_checkpoints_or_the_batch(tmp_path):
    outputs, options = {"fall": Drawdown([400.0, 330.0]), "map": Drawdown()}, {"shifts": 4, "accelerate": False}
    model = discretize(site("losing river", 0.5, square(8)))
    plain = rtqmc.estimate(model, outputs, points=16, workers=1, **options)
    rtqmc.estimate(
        pickle.loads(pickle.dumps(model)), outputs, points=8, workers=2, checkpoint=tmp_path / "c", **options
    )
    resumed = rtqmc.estimate(model, outputs, points=16, workers=2, checkpoint=tmp_path / "c", **options)
    assert (resumed["fall"].mean, resumed.iterations) == (plain["fall"].mean, plain.iterations)
    assert 2 < plain.iterations.mean < plain.iterations.most
    alone = [model.solve(y) for y in draws(model, 5)]
    assert model.solve(draws(model, 5)).iterations.tolist() == [each.iterations for each in alone]


def test_a_sample_that_does_not_converge_is_named(monkeypatch):
    monkeypatch.setattr(iterations, "MOST_STEPS", 0)
    with pytest.raises(SampleError, match=r"point \d+ of shift \d+.*do not converge"):
        rtqmc.estimate(discretize(site("hillside")), {"head": HEAD}, points=4, workers=1, accelerate=False)


RANDOM = {
    "rain": {"distribution": "lognormal", "median": 2e-4, "sigma": 0.2},
    "rock": {"distribution": "normal", "mean": 0.0, "std": 0.3},
    "stage": {"distribution": "normal", "mean": 10.5, "std": 0.1},
    "rate": {"distribution": "lognormal", "median": 500.0, "sigma": 0.1},
}
EVERYTHING = {
    "source": "rain",
    "dirichlet": {"xmin": "stage + 1", "xmax": 10},
    "robin": {"river": {"conductance": "rate / 5000", "head": "stage", "bottom": "10 + rock / 3"}},
    "drains": {"ymax": {"conductance": "rate / 500", "level": "stage"}},
    "evaporation": {"rate": "rain", "surface": "11 + rock / 5", "depth": "rate / 400"},
    "wells": {"W": {"at": [310, 290], "pumping": "2 * rate"}, "V": {"at": [750, 250], "pumping": "rate / 20"}},
    "random": RANDOM,
}
AQUIFERS = {
    "free": water_table(
        "rock + 13 * exp(-((x - 700) / 150)**2 - ((y - 800) / 200)**2) + 2", top="11 + rock / 2 + x * y / 5e4"
    ),
    "confined": {"bottom": "rock - x / 200", "top": "stage"},
}


@pytest.mark.parametrize("scheme", ["rt", "ldg-h:1", "conforming"])
@pytest.mark.parametrize("aquifer", AQUIFERS)
def test_gradients_take_the_true_jacobian(scheme, aquifer):
    field = ground(0.5, "rate / 100", count=3)
    model = discretize(Problem(square(8), field, aquifer=AQUIFERS[aquifer], **EVERYTHING), scheme)
    y, step = draws(model, 2) / 2, 1e-5
    assert (model.solve(y).shortfalls[:, 0] > 0).all() == (aquifer == "free")
    ahead, behind = (model.solve((y[:, None] + way * np.eye(7)).reshape(-1, 7)) for way in (step, -step))
    for output in (
        Point("u", [420.0, 330.0], recover=True),
        Point("gradient", [420.0, 330.0], direction=[1, 0]),
        Point("flux", [420.0, 330.0], direction=[1, 0], due_to="V"),
        Drawdown([600.0, 300.0]),
        Outflow(["river", "drains"]),
        Outflow("evaporation", due_to="W"),
        Outflow("xmin", recover=True),
        rtqmc.Energy(),
    ):
        differences = (output(ahead) - output(behind)).reshape(y.shape) / (2 * step)
        assert model.gradient(output, y) == pytest.approx(differences, abs=2e-5 * np.abs(differences).max()), output


def refused(match, mesh=None, **keys):
    with pytest.raises(InputError, match=match):
        discretize(Problem(mesh or square(4), ground(), **keys)).solve()


def test_a_bad_aquifer_is_named():
    refused("bottom is 2 above the top", dirichlet=ENDS, aquifer={"top": 5, "bottom": 7})
    refused("above the top", dirichlet=ENDS, aquifer=water_table("x / 100", top=8))
    refused("needs its top", dirichlet=ENDS, aquifer={"bottom": 7})
    refused("'bottom' is missing", dirichlet=ENDS, aquifer={"water_table": True})
    refused("dirichlet.xmax.* 1 below the aquifer's bottom", dirichlet=ENDS, aquifer=water_table(11))
    for plan in (line(4), square(2)):
        mesh = rtqmc.layered_mesh(plan, 20.0, [{"name": "sand", "bottom": 0.0}])
        refused("a water table is for plan views", mesh, dirichlet=ENDS, aquifer=water_table())
        refused("acts on a boundary", mesh, dirichlet=ENDS, evaporation={"rate": 1, "surface": 20, "depth": 1})


def test_bad_rivers_drains_and_evaporation_are_named():
    refused(r"river.bottom is 11 .* above its head", robin={"river": {"conductance": 1, "head": 10, "bottom": 11}})
    refused("evaporation.depth is 0", source=1, evaporation={"rate": 2, "surface": 20, "depth": 0})
    refused("evaporation.rate is -2", source=1, evaporation={"rate": -2, "surface": 20, "depth": 1})
    refused("unknown boundary, line or region 'rivr'", drains={"rivr": {"conductance": 1, "level": 10}})
    refused("unknown key 'head'", drains={"river": {"conductance": 1, "head": 10}})
    refused("two conditions on one facet", dirichlet=ENDS, drains={"xmin": {"conductance": 1, "level": 10}})


def test_a_closed_basin_must_be_able_to_balance():
    ditch, river = {"conductance": 1, "level": 10}, {"conductance": 0.1, "head": 10, "bottom": 9.5}
    refused("closed basin.* take 100 more .* at most 0", source=1e-4, wells=WELL, drains={"river": ditch})
    refused("take 100 more .* at most 50", source=1e-4, wells=WELL, robin={"river": river}, aquifer=water_table())
    refused("gains 100, .* at most 50", source=1e-4, evaporation={"rate": 5e-5, "surface": 20, "depth": 1})
    random = {"rain": {"distribution": "normal", "mean": 3e-4, "std": 1e-4}}
    model = discretize(Problem(square(4), ground(), source="rain", wells=WELL, drains={"river": ditch}, random=random))
    assert Outflow("river")(model.solve([[-0.9], [2.0]])) == pytest.approx([10, 300])
    with pytest.raises(SampleError, match="sample 1: the domain is a closed basin"):
        model.solve([[0.0], [-1.5]])


def test_a_given_outflow_cannot_take_from_dry_ground():
    for keys in ({"neumann": {"xmax": 0.4}}, {"source": -1e-3}):
        refused("is dry at|do not converge", line(20), dirichlet={"xmin": 10}, aquifer=water_table(), **keys)


def test_an_outflow_that_could_mean_two_things_is_refused():
    mesh = square(4).with_regions({"field": "x < 500", "wood": "x > 500"})
    taken = {
        "drains": {"field": {"conductance": 1e-3, "level": 11}},
        "evaporation": {"rate": 1e-4, "surface": 12, "depth": 3},
    }
    keys = {"leakage": {"conductance": 1e-5, "head": 9}, "source": 1e-3} | taken
    solution = discretize(Problem(mesh, ground(), **keys)).solve()
    for entry in [entry for entry in solution.water_balance if entry.kind != "source"]:
        assert Outflow(entry.name)(solution) == pytest.approx(entry.outflow)
    assert Outflow(["leakage", "drains", "evaporation", "field"])(solution) == pytest.approx(1000)
    with pytest.raises(InputError, match="leaves 'wood' by evaporation and leakage"):
        Outflow("wood")(solution)


@pytest.mark.parametrize("scheme", ["rt", "hho", "conforming"])
def test_lone_dry_cells_keep_their_heads_near_their_bottoms(scheme):
    mesh = square()
    is_high = (np.arange(mesh.cell_count) % 11 == 0) & (np.abs(mesh.centres[0] - 500) < 400)
    random = {"rain": RANDOM["rain"]}
    problem = Problem(
        mesh, ground(1.0), source="rain", dirichlet=ENDS, aquifer=water_table(20.0 * is_high), random=random
    )
    model = discretize(problem, scheme)
    solution = model.solve(y := draws(model, 2))
    assert 10 < solution.u.min() < solution.u.max() < 21
    assert solution.thickness[:, is_high].max() < 0.5
    along = np.ones(model.dimension)
    difference = (HEAD(model.solve(y + 1e-5 * along)) - HEAD(model.solve(y - 1e-5 * along))) / 2e-5
    assert model.gradient(HEAD, y) @ along == pytest.approx(difference, rel=1e-5)


def test_a_stiff_drain_on_a_fine_mesh():
    """The edge of the drained ground moves by only a few cells in each step of Newton's method."""
    problem = Problem(line(2000), ground(), source=1e-3, dirichlet={"xmin": 0}, drains={"conductance": 100, "level": 9})
    assert Outflow("xmin")(discretize(problem).solve()) == pytest.approx(0.3, rel=1e-3)


def test_a_thin_aquifer_that_fills_hollows_and_spills():
    bottom = "7 * exp(-((x - 500) / 150)**2) + 2.3 * sin(x / 70) * sin(y / 90)"
    river = {"conductance": 0.15, "head": f"{bottom} + 1.4", "bottom": f"{bottom} + 0.8"}
    keys = {"source": 1e-3, "dirichlet": {"xmin": 1.4}, "robin": {"river": river}}
    model = discretize(Problem(square(), ground(2.0), aquifer=water_table(bottom, top=f"{bottom} + 1.1"), **keys))
    solution = model.solve(draws(model, 8))
    assert Outflow(["xmin", "river"])(solution) == pytest.approx(1000)
    assert solution.mass_defect.max() < 1e-10


def test_a_drain_far_below_the_bottom_is_a_free_overfall():
    mesh = rtqmc.box_mesh([[0, 0], [1000, 600]], [20, 12]).with_lines({"ditch": "y == 100"})
    drains = {"ditch": {"conductance": 0.2, "level": 10}}
    with warnings.catch_warnings(action="ignore", category=RtqmcWarning):
        solution = discretize(Problem(mesh, ground(), source=8e-4, aquifer=water_table(40), drains=drains)).solve()
    assert solution.thickness.max() == pytest.approx(500 * np.sqrt(8e-4 / 5), rel=0.05)


def test_an_adjoint_in_which_nothing_flows():
    """All that is pumped comes from the one river, so the adjoint of its flow is a constant head."""
    keys = {"robin": {"xmin": {"conductance": 1.0, "head": 10.0}}, "wells": {"W": {"at": [100], "pumping": "rate"}}}
    observed = {"flow": rtqmc.Observation(Outflow("xmin"), -1.0, error=0.2)}
    random = {"rate": {"distribution": "normal", "mean": 0.8, "std": 0.2}}
    model = discretize(Problem(line(4), ground(), random=random, observations=observed, **keys))
    assert rtqmc.best_fit(model).y == pytest.approx([0.5], abs=1e-3)


def test_the_lowest_ldg_h_warns_that_it_leaks_through_dry_ground():
    with pytest.warns(RtqmcWarning, match="dry or very thin"):
        discretize(site("ridge, no rain", 0.0), "ldg-h")
    with warnings.catch_warnings(action="error"):
        discretize(site("thick", 0.0), "ldg-h")
