"""Capture zones, against closed forms and against travel times."""

import meshio
import numpy as np
import pytest

import rtqmc
from rtqmc import CaptureZone, InputError
from rtqmc.cli.main import main

BOX, PORES = [[0, 0], [2000, 1200]], {"porosity": 0.2, "thickness": 20.0}  # 4 m of water
WELL = {"W": {"at": [600, 600], "pumping": 400.0}}
REGIONAL = {"xmin": 0.0, "xmax": 8.0}
CELLS = ["triangle", "quadrilateral"]


def model_of(cell="triangle", cells=(40, 24), variance=0.0, scheme="rt", **conditions):
    mesh = rtqmc.box_mesh(BOX, list(cells), cell).with_lines({"river": "x == 1000"})
    mesh = mesh.with_regions({"field": "abs(x - 600) < 100 and abs(y - 600) < 100"})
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
