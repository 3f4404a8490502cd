"""Capture zones, against closed forms and against travel times."""

import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest

import rtqmc
from rtqmc import CaptureZone, InputError
from rtqmc.cli.main import main
from rtqmc.outputs.tracking import zones

BOX, PORES = [[0, 0], [2000, 1200]], {"porosity": 0.2, "thickness": 20.0}  # 4 m of water
WELL = {"W": {"at": [600, 600], "pumping": 400.0}}
REGIONAL = {"xmin": 0.0, "xmax": 8.0}
CELLS = ["triangle", "quadrilateral"]


def model_of(cell="triangle", cells=(40, 24), variance=0.0, scheme="rt", **conditions):
    mesh = rtqmc.box_mesh(BOX, list(cells), cell)
    mesh = mesh.with_lines({"river": "x == 1000", "wall": "x == 800 and abs(y - 600) < 300"})
    mesh = mesh.with_regions({"field": "abs(x - 600) < 100 and abs(y - 600) < 100", "east": "abs(x - 1100) < 300"})
    modes = [rtqmc.Matern(variance=variance, length=400, smoothness=1.5, count=12)] if variance else []
    field = rtqmc.Lognormal(*modes, quantity="conductivity", base=200.0)
    problem = rtqmc.Problem(mesh, field, **{"wells": WELL, "dirichlet": REGIONAL} | conditions)
    return rtqmc.discretize(problem, scheme)


def samples_of(model):
    return model.solve(np.random.default_rng(0).normal(size=(8, model.dimension)))


def run(model, zone, **options):
    return rtqmc.estimate(model, {"zone": zone}, **{"points": 2, "workers": 1} | options)


@pytest.mark.parametrize("cell", CELLS)
def test_the_map_has_the_isochrones_of_bear_and_jacobs(cell):
    flux, rate, times = 0.8, 400.0, np.array([400, 1500, 4000])
    head = f"{flux / 200} * x + {rate / (4 * np.pi * 200)} * log((x - 600)**2 + (y - 600)**2)"
    model = model_of(cell, (80, 48), dirichlet=head)
    zone = run(model, CaptureZone("W", times, **PORES))["zone"]

    def time_at(points):
        x, y = (points - 600) * 2 * np.pi * flux / rate
        with np.errstate(all="ignore"):
            scaled = x - np.log(np.cos(y) + x * np.sinc(y / np.pi))
        is_captured = (np.abs(y) < np.pi) & np.isfinite(scaled)
        return np.where(is_captured, scaled * 4 * rate / (2 * np.pi * flux**2), np.inf)

    corners = time_at(model.mesh.vertices[:, model.mesh.fem.t])
    for time, chances in zip(times, zone.map, strict=True):
        assert chances[(corners < time).all(axis=0)].min() > 0.85
        assert chances[(corners > time).all(axis=0)].max() < 0.15
        assert model.mesh.cell_measures @ chances == pytest.approx(rate * time / 4, rel=0.02)
    assert zone.mean == pytest.approx(rate * times / 4, rel=1e-8)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("at", [[600, 600], [617, 591]])
def test_the_area_holds_what_was_pumped_in_every_sample(cell, at):
    """From a thousandth of a cell to dozens of cells, with another well upstream."""
    wells = {"W": {"at": at, "pumping": 400.0}, "other": {"at": [720, 630], "pumping": 30.0}}
    solutions, times = samples_of(model_of(cell, variance=1.0, wells=wells)), np.array([600, 0.01, 10, 80])
    assert CaptureZone("W", times, **PORES)(solutions) == pytest.approx(np.tile(100 * times, (8, 1)), rel=1e-8)
    both = CaptureZone(["W", "other"], 600, retardation=2.5, **PORES)
    assert both(solutions) == pytest.approx(np.full(8, 430 * 600 / 10), rel=1e-8)


@pytest.mark.parametrize("cell", CELLS)
def test_a_well_fed_by_recharge(cell):
    times, recharge = np.array([1, 50, 3650, 36500, 1e6]), 4e-4
    model = model_of(cell, variance=0.5, source=recharge, dirichlet={"xmin": 0.0})
    exact = 400 / recharge * -np.expm1(-recharge * times / 4)
    zone = run(model, CaptureZone("W", times, **PORES), points=1)["zone"]
    assert zone.mean == pytest.approx(exact, rel=1e-6)
    assert zone.map[2:] @ model.mesh.cell_measures == pytest.approx(exact[2:], rel=0.01)


@pytest.mark.parametrize("cell", CELLS)
def test_evaporation_takes_no_ground_out_of_a_zone(cell):
    """The zone must hold what evaporates from it too, so its area grows exponentially."""
    times, evaporation = np.array([1, 50, 3000]), 1e-3
    model = model_of(cell, variance=0.5, source=-evaporation, dirichlet=0.0)
    exact = 400 / evaporation * np.expm1(evaporation * times[:2] / 4)
    assert CaptureZone("W", times, **PORES)(samples_of(model))[:, :2] == pytest.approx(np.tile(exact, (8, 1)), rel=1e-6)


def test_a_well_on_a_gaining_river_has_only_its_own_water():
    model = model_of(
        wells={"W": {"at": [1000, 600], "pumping": 400.0}}, robin={"river": {"conductance": 1, "head": -9}}
    )
    with pytest.warns(rtqmc.RtqmcWarning, match="takes on average only"):
        assert run(model, CaptureZone("W", [1, 500], **PORES))["zone"].mean == pytest.approx([100, 50_000], rel=1e-8)


def shares_by_particles(model, wells, time, cells):
    """Of four particles in each of these cells, the share that gets to the wells in time."""
    corners = model.mesh.vertices.T[model.mesh.fem.t[:, cells].T]
    centres = corners.mean(axis=1, keepdims=True)
    starts = np.concatenate([0.6 * corners + 0.4 * centres, centres], axis=1) + np.array([0.01, 0.003])
    paths = rtqmc.TravelTime(starts=starts.reshape(-1, 2), to=wells, **PORES).paths(model.solve())
    return np.reshape([path.end in wells and path.times[-1] < time for path in paths], (len(cells), -1)).mean(axis=1)


def other_well(pumping):
    return {"other": {"at": [915, 630], "pumping": pumping}}


SITES = {
    "a wall": {"barriers": {"wall": 0.0}},
    "a rival": {"wells": WELL | other_well(300.0)},
    "injection": {"wells": WELL | other_well(-300.0)},
    "evaporation": {"source": -1e-3, "dirichlet": {"xmax": 0.0}},
    "a lake": {"leakage": {"east": {"conductance": 1e-2, "head": -3.0}}},
    "a losing river": {"robin": {"river": {"conductance": 0.3, "head": 5.0}}},
    "radial flow": {"dirichlet": 0.0},
}


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("site", SITES)
def test_the_map_has_no_holes_and_no_islands(site, cell):
    model, time = model_of(cell, **SITES[site]), 20_000
    mesh, zone = model.mesh, run(model, CaptureZone("W", time, **PORES))["zone"]
    expected = shares_by_particles(model, ["W"], time, np.arange(mesh.cell_count))
    assert np.abs(zone.map[0] - expected).max() < 0.8
    assert mesh.cell_measures @ zone.map[0] == pytest.approx(mesh.cell_measures @ expected, rel=0.03)
    assert mesh.cell_measures @ zone.map[0] == pytest.approx(zone.mean, rel=0.02)


@pytest.mark.filterwarnings("ignore:a well of:rtqmc.RtqmcWarning")
def test_what_passes_a_weak_well_reaches_the_next(monkeypatch):
    monkeypatch.setattr(zones, "_WIDEST", 1e-3)  # so that particles map every cell
    model = model_of(wells={"W": {"at": [600, 600], "pumping": 1200.0}} | other_well(10.0))
    (x, y), zone = model.mesh.centres, run(model, CaptureZone(["W", "other"], 1e5, **PORES))["zone"]
    assert zone.map[0, (x > 1000) & (np.abs(y - 600) < 200)] == pytest.approx(1, abs=1e-6)


def test_split_tubes_map_as_many_tubes_would(monkeypatch):
    """By symmetry each side around the well has an eighth of the tubes, so both ways give the very same ones."""
    mesh = rtqmc.box_mesh([[0, 0], [1200, 1200]], [24, 24], "quadrilateral")
    aquifer, zone = rtqmc.Lognormal(quantity="conductivity", base=200.0), CaptureZone("W", [1000, 8000], **PORES)
    model = rtqmc.discretize(rtqmc.Problem(mesh, aquifer, dirichlet=0.0, wells=WELL))
    monkeypatch.setattr(zones, "_CHEAPEST", 1e-4)  # so that each is split into the most parts
    split = run(model, zone)["zone"]
    monkeypatch.setattr(zones, "_CHEAPEST", 1e4)
    whole = run(model, zone)["zone"]
    monkeypatch.setattr(zones, "_FEWEST_TUBES", 128 * 9)
    many = run(model, zone)["zone"]
    assert np.abs(split.map - many.map).max() < 1e-6
    assert np.abs(whole.map - many.map).max() > 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")
@pytest.mark.parametrize(
    "conditions",
    [{}, {"dirichlet": 0.0}, {"wells": WELL | {"other": {"at": [1200, 600], "pumping": 300.0}}}],
    ids=["regional", "radial", "two wells"],
)
def test_the_chances_are_those_of_travel_times_from_the_centres(conditions):
    model = model_of(variance=2.0, **conditions)
    cells = np.arange(5, model.mesh.cell_count, 23)
    outputs = {
        str(cell): rtqmc.TravelTime(model.mesh.centres[:, cell], to="W", below=[1000, 6000], **PORES) for cell in cells
    }
    outputs["zone"] = CaptureZone("W", [1000, 6000], **PORES)
    result = rtqmc.estimate(model, outputs, points=4, workers=1, accelerate=False)
    chances = np.transpose([[part.value for part in result[str(cell)].probabilities] for cell in cells])
    assert ((chances > 0.1) & (chances < 0.9)).sum() > 5
    assert result["zone"].map[:, cells] == pytest.approx(chances, abs=0.07)


@pytest.mark.parametrize("head", [2.0, 4.0], ids=["gaining", "losing"])
def test_beyond_a_river_the_map_has_the_area(head):
    model = model_of(robin={"river": {"conductance": 0.3, "head": head}})
    zone = run(model, CaptureZone("W", [4000], **PORES))["zone"]
    assert zone.map @ model.mesh.cell_measures == pytest.approx(zone.mean, rel=0.015)
    assert zone.mean[0] < 390_000 if head > 3 else zone.mean[0] == pytest.approx(400_000)


def test_a_zone_ends_at_the_boundary_and_includes_a_screened_region():
    model = model_of(wells={"W": {"region": "field", "pumping": 1000.0}})
    zone = run(model, CaptureZone("W", [100, 1e9], **PORES))["zone"]
    assert zone.mean[0] == pytest.approx(200**2 + 1000 * 100 / 4)
    assert zone.mean[1] == pytest.approx(zone.map[1] @ model.mesh.cell_measures, rel=0.015)


def test_random_pores_and_rates():
    random = {"rate": {"distribution": "uniform", "low": -400, "high": 1200}}
    random |= {"pores": {"distribution": "uniform", "low": 0.1, "high": 0.3}}
    model = model_of(
        cells=(20, 12),
        wells={"W": {"at": [600, 600], "pumping": "rate"}},
        random=random,
        output_inputs=["pores"],
        dirichlet=0.0,
    )
    zone = run(model, CaptureZone("W", 50, "pores", thickness=20.0, above=[0.0]), points=32)["zone"]
    assert zone.mean == pytest.approx(450 * 50 / 20 * np.log(3) / 0.2, abs=2 * zone.half_width)
    assert zone.probabilities[0].value == pytest.approx(0.75, abs=0.02)


def test_a_weak_well_draws_a_warning_and_keeps_its_area():
    model = model_of(wells={"W": {"at": [600, 600], "pumping": 10.0}})
    with pytest.warns(rtqmc.RtqmcWarning, match="Refine the mesh at the well"):
        assert run(model, CaptureZone("W", 2000, **PORES))["zone"].mean == pytest.approx(5000)


@pytest.mark.slow
def test_workers_and_checkpoints_change_nothing(tmp_path):
    model, zone = model_of(cells=(20, 12), variance=0.3), CaptureZone("W", [3000, 500], **PORES)
    whole = run(model, zone, points=8, accelerate=False)["zone"]
    run(model, zone, points=2, accelerate=False, checkpoint=tmp_path / "sums.npz")
    resumed = run(model, zone, points=8, accelerate=False, checkpoint=tmp_path / "sums.npz", workers=2)["zone"]
    assert np.array_equal(whole.map, resumed.map)
    assert np.array_equal(whole.mean, resumed.mean)
    assert (whole.map[0] >= whole.map[1]).all()


@pytest.mark.slow
def test_the_map_is_of_the_posterior():
    """A head pins the rate down near the lower end of its prior."""
    known = model_of(cells=(20, 12), dirichlet=0.0)
    head = float(rtqmc.Point("u", [850, 630])(known.solve()))
    model = model_of(
        cells=(20, 12),
        dirichlet=0.0,
        wells={"W": {"at": [600, 600], "pumping": "rate"}},
        random={"rate": {"distribution": "lognormal", "median": 900, "sigma": 0.5}},
        observations={"head": rtqmc.Observation(rtqmc.Point("u", [850, 630]), head, abs(head) / 2000)},
    )
    zone = CaptureZone("W", [2000], **PORES)
    found, expected = run(model, zone, points=16)["zone"], run(known, zone)["zone"]
    assert found.mean == pytest.approx([200_000], rel=0.005)
    assert found.map == pytest.approx(expected.map, abs=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a well of:rtqmc.RtqmcWarning", "ignore:the edge of:rtqmc.RtqmcWarning")
def test_budget_adapt_and_compare_serve_a_zone():
    """The first area is exact on any mesh and with any modes. The second has met the boundary."""
    model = model_of(cells=(10, 6), variance=0.5)
    outputs = {"near": CaptureZone("W", 50, **PORES), "far": CaptureZone("W", 8000, **PORES)}
    outputs["head"] = rtqmc.Field("u", "east", quantiles=0.5)
    errors = rtqmc.budget(model, outputs, points=16, refinements=1, workers=1).outputs
    assert errors["near"].largest == "none"
    coarse, fine = (run(each, outputs["far"], points=8)["zone"].mean for each in (model, model_of(variance=0.5)))
    assert 0.5 < errors["far"].discretization / abs(coarse - fine) < 2
    adapted = rtqmc.adapt(model, {"far": outputs["far"]}, workers=1)
    assert adapted.model.mesh.cell_count > model.mesh.cell_count
    assert "far has no adjoint, so its gap is that of the energy." in adapted.notes
    compared = rtqmc.compare(model, {"near": outputs["near"]}, ["rt", "hho"], points=2, workers=1)
    assert [compared[scheme].result["near"].mean for scheme in ("rt", "hho")] == pytest.approx([5000, 5000])


@pytest.mark.slow
def test_stored_maps_open_and_extend(tmp_path, command, blank_pictures):
    """These files must never be made again."""
    kept = Path(__file__).parents[1] / "data" / "format-2-maps"
    folder, study = shutil.copytree(kept / "maps", tmp_path / "maps"), kept / "maps.toml"
    stored = rtqmc.load_result(folder)
    assert stored["zone"].within == (9000, 50)
    assert stored["zone"].mean[1] == pytest.approx(5000)
    assert stored["zone"].map.sum(axis=1) * 2000 * 1200 / 120 == pytest.approx(stored["zone"].mean, rel=0.03)

    def maps_after(*flags):
        assert command("run", study, "--out", folder, "--json", *flags).json["resumed_solves"] == stored.solves
        return maps_of(rtqmc.load_result(folder))

    def maps_of(result):
        return [(part.map, part.map_error) for part in (result["zone"], *result["head"].quantiles)]

    for old, again, new in zip(maps_of(stored), maps_after(), maps_after("--points", 64), strict=True):
        assert np.array(again) == pytest.approx(np.array(old))
        assert (np.abs(new[0] - old[0]) <= old[1] + new[1]).all()
        assert new[1].mean() < 0.7 * old[1].mean()


@pytest.mark.slow
def test_a_study_writes_its_maps(tmp_path):
    (tmp_path / "zone.toml").write_text("""
        mesh = { box = [[0, 0], [2000, 1200]], cells = [20, 12] }
        coefficient = { kind = "lognormal", quantity = "conductivity", base = 200.0, modes = [0.3] }
        problem = { dirichlet = { xmin = 0, xmax = 4 }, wells = { W = { at = [600, 600], pumping = 400.0 } } }
        outputs.zone = { kind = "capture-zone", wells = ["W"], within = [50, 3650], porosity = 0.2, thickness = 20.0 }
    """)
    folder = tmp_path / "out"
    assert main(["run", str(tmp_path / "zone.toml"), "--points", "2", "--workers", "1", "--out", str(folder)]) == 0
    zone = rtqmc.load_result(folder)["zone"]
    assert zone.within == (50, 3650)
    assert zone.interval[1][0] == pytest.approx(5000)
    assert zone.mean == pytest.approx([5000, 365_000])
    assert np.array_equal(meshio.read(folder / "zone.vtu").cell_data["zone_probability_within_3650"][0], zone.map[1])
    assert all((folder / f"zone.{name}.png").exists() for name in ("within-50", "zones"))
    assert "and 365000 within a time of 3650." in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"wells": "X"}, "wells.*'X'"),
        ({"wells": []}, "wells is"),
        ({"within": []}, "one or more different times"),
        ({"within": [5, 5]}, "different times"),
        ({"within": [50, -1]}, "within"),
        ({"within": np.inf}, "within"),
        ({"porosity": 25}, "porosity is 25"),
        ({"retardation": 0.5}, "retardation is 0.5"),
        ({"within": [1, 2], "quantiles": [0.5]}, "need one area"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        run(model_of(), CaptureZone(**{"wells": "W", "within": 50} | PORES | keys))


def test_what_it_cannot_serve_is_refused():
    zone = CaptureZone("W", 50, **PORES)
    with pytest.raises(InputError, match="does not conserve mass"):
        run(model_of(scheme="conforming"), zone)
    with pytest.raises(InputError, match="captures nothing"):
        run(model_of(wells={"W": {"at": [600, 600], "pumping": -1.0}}), zone)
    with pytest.raises(InputError, match="multilevel"):
        run(model_of(variance=1.0), zone, levels=2)
    with pytest.raises(InputError, match="sparse grid"):
        rtqmc.estimate(model_of(variance=1.0), {"zone": zone}, rule="sparse-grid")
    cube, well = rtqmc.box_mesh([[0, 0, 0], [1, 1, 1]], [2, 2, 2]), {"W": {"at": [0.5] * 3, "pumping": 1.0}}
    problem = rtqmc.Problem(cube, rtqmc.Lognormal(quantity="conductivity"), dirichlet=0, wells=well)
    with pytest.raises(InputError, match="needs a 2D mesh"):
        run(rtqmc.discretize(problem), zone)
