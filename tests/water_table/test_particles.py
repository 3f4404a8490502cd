"""Travel times and capture zones in an aquifer, with drains, evaporation and dry ground."""

import numpy as np
import pytest
from unconfined import ENDS, draws, ground, line, site, square, water_table

import rtqmc
from rtqmc import CaptureZone, InputError, RtqmcWarning, TravelTime


def ends_of(problem, *arguments, **keys):
    found = rtqmc.estimate(rtqmc.discretize(problem), {"t": TravelTime(*arguments, **keys)})["t"]
    return {(end.name, end.kind): end.value for end in found.ends}


@pytest.mark.parametrize("mesh", [line(50), square(20)])
def test_dupuits_travel_time_in_each_sample(mesh):
    inputs = {"b": {"distribution": "uniform", "low": -5, "high": 5}}
    model = rtqmc.discretize(rtqmc.Problem(mesh, ground(), aquifer=water_table("b"), dirichlet=ENDS, random=inputs))
    solutions = model.solve([[-1.0], [0.0], [2.0]])
    high = 12 - (10 * np.array([0.158655254, 0.5, 0.977249868]) - 5)
    low = high - 2
    exact = 4 * 0.2 * 1000**2 * (high**3 - low**3) / (3 * 5 * (high**2 - low**2) ** 2)
    assert TravelTime("xmin", 0.2)(solutions) == pytest.approx(exact, rel=2e-4)


def test_a_confined_aquifer_gives_its_thickness_and_the_notes_say_so():
    problem = rtqmc.Problem(square(), ground(), aquifer={"top": 3, "bottom": -4}, dirichlet=ENDS)
    result = rtqmc.estimate(rtqmc.discretize(problem), {"t": TravelTime("xmin", 0.2)})
    assert result["t"].mean == pytest.approx(1000 * 0.2 / (5 * 0.002))
    assert "t takes a porosity of 0.2 and the aquifer's saturated thickness." in str(result)


@pytest.mark.parametrize("output", [TravelTime("xmin", 0.2, thickness=1), CaptureZone("W", 9, 0.2, thickness=20)])
def test_a_second_thickness_is_refused(output):
    with pytest.raises(InputError, match="the aquifer gives the thickness"):
        output(rtqmc.discretize(site("thick", 0)).solve())


def test_the_zone_of_a_dry_well_holds_what_it_really_pumps():
    wells = {"W": {"at": [500, 500], "pumping": 900.0, "radius": 0.2}}
    problem = rtqmc.Problem(square(20), ground(), aquifer=water_table(), dirichlet=10, wells=wells)
    solution = rtqmc.discretize(problem).solve()
    pumped, area = 900 - solution.shortfalls[0], CaptureZone("W", 2000, 0.2)(solution)
    r = np.sqrt(area / np.pi) * (np.arange(1000) + 0.5) / 1000
    thickness = np.sqrt(pumped / (5 * np.pi) * np.log(np.maximum(r / 0.2, 1)))
    assert pumped < 250
    assert 0.2 * area * np.average(thickness, weights=r) == pytest.approx(2000 * pumped, rel=0.01)


def test_a_zone_of_all_time_has_the_recharge_that_the_well_pumps():
    wells = {"W": {"at": [500, 500], "pumping": 40.0}}
    model = rtqmc.discretize(site("thick", 0.3, aquifer=water_table(), dirichlet={"xmin": 10}, wells=wells))
    assert CaptureZone("W", 1e9, 0.2)(model.solve(draws(model, 3))) == pytest.approx(40 / 3e-4, rel=0.03)


def test_sinks_that_overlap_in_cells_take_their_shares_of_the_water_balance():
    mesh = line(40).with_regions({"field": "x > 500"})
    sinks = {
        "leakage": {"conductance": 2e-5, "head": 0.0},
        "drains": {"field": {"conductance": 1e-4, "level": 3.0}},
        "evaporation": {"field": {"rate": 3e-4, "surface": 12.0, "depth": 9.0}},
    }
    problem = rtqmc.Problem(mesh, ground(base=50.0), aquifer=water_table(), dirichlet={"xmin": 12}, **sinks)
    solution = rtqmc.discretize(problem).solve()
    shares = {entry.kind: entry.outflow / solution.water_balance.inflow for entry in solution.water_balance}
    names = {"leakage": "leakage", "drains": "drains.field", "evaporation": "evaporation.field"}
    assert min(shares[kind] for kind in names) > 0.1
    assert ends_of(problem, "xmin", 0.2) == pytest.approx({(name, kind): shares[kind] for kind, name in names.items()})
    assert np.isfinite(TravelTime("xmin", 0.2, to="drains.field")(solution))
    with pytest.raises(InputError, match=r"drains\.field"):
        TravelTime("xmin", 0.2, to="field")(solution)


def test_on_a_top_boundary_particles_end_in_the_drain_and_come_from_the_rain():
    mesh = rtqmc.box_mesh([[0, 0], [100, 10]], [20, 4]).with_boundaries({"ditch": "y == 10 and x < 20"})
    problem = rtqmc.Problem(mesh, ground(), neumann={"ymax": -1e-3}, drains={"ditch": {"conductance": 1, "level": 10}})
    assert ends_of(problem, [71, 6], 0.2) == {("ditch", "boundary"): 1}
    assert ends_of(problem, [71, 6], 0.2, backward=True) == {("ymax", "boundary"): 1}


@pytest.mark.parametrize(("level", "name"), [(5.0, "ditch"), (50.0, "river")])
def test_on_a_river_particles_end_in_what_takes_most(level, name):
    keys = {
        "robin": {"river": {"conductance": 0.1, "head": 5}},
        "drains": {"ditch": {"conductance": 1, "level": level}},
    }
    mesh = square().with_lines({"ditch": "y == 500"})
    problem = rtqmc.Problem(mesh, ground(), aquifer=water_table(), source=1e-4, **keys)
    assert ends_of(problem, [310, 120], 0.2) == {(name, "river"): 1}


@pytest.mark.parametrize("start", [[510, 310], [110, 310]])
def test_no_particle_crosses_a_dry_ridge(start):
    with pytest.warns(RtqmcWarning, match="stagnate"):
        assert ends_of(site("ridge, no rain", 0), start, 0.2) == {("stagnant", "stagnant"): 1}


def test_rain_on_a_ridge_runs_off_it():
    assert ends_of(site("ridge", 0), [560, 310], 0.2) == {("xmax", "boundary"): 1}
