"""Particles end where their water does: in recharge, in leakage, and in each of the wells that share a cell."""

import warnings

import numpy as np
import pytest
from support import FAULTS, box_mesh, steady

import rtqmc
from rtqmc import Outflow, TravelTime


def read(name, overrides=None):
    with warnings.catch_warnings(action="ignore", category=rtqmc.RtqmcWarning):
        study = rtqmc.read_study(FAULTS / f"{name}.toml", overrides)
    return study.discretize(), study.outputs


def ends(model, output):
    with warnings.catch_warnings(action="ignore", category=rtqmc.RtqmcWarning):
        found = rtqmc.estimate(model, {"t": output})["t"]
    return found.mean, {end.name: end.value for end in found.ends}


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_age_of_recharged_water_is_the_pores_over_the_recharge(cell):
    model, outputs = read("back", {"mesh.cell": cell, "mesh.cells": [20, 16]})
    mean, places = ends(model, outputs["age"])
    assert (mean, places) == (pytest.approx(10_000, rel=1e-6), pytest.approx({"source": 1.0}))


def test_evaporation_takes_its_share_of_the_water_that_enters():
    problem = rtqmc.Problem(box_mesh("interval", 8), steady(), source=-0.5, dirichlet={"inlet": 1, "outlet": 0})
    mean, places = ends(rtqmc.discretize(problem), TravelTime("inlet", 0.2))
    assert places == pytest.approx({"source": 0.5 / 1.25, "outlet": 0.75 / 1.25})
    assert mean == pytest.approx(0.2 / 1.25)  # the pore volume over all that flows


@pytest.mark.usefixtures("blank_pictures")
def test_a_plan_view_without_a_thickness_says_so(study, command):
    done = command("solve", FAULTS / "back.toml", "--set", "mesh.cells=[20, 16]")
    assert done.err.count("has no thickness") == 1
    assert "nothick takes a porosity of 0.2 and a thickness of 1." in done.out
    assert "thick takes a porosity of 0.2 and a thickness of 20." in done.out


@pytest.mark.parametrize("order", [("small", "big"), ("big", "small")])
def test_two_wells_in_a_cell_share_the_water_by_their_rates(order):
    wells = {"small": {"at": [76, 22], "pumping": 0.1}, "big": {"at": [77, 22.5], "pumping": 9.9}}
    model, outputs = read("two-wells", {"problem.wells": {name: wells[name] for name in order}})
    mean, places = ends(model, outputs["any"])
    assert places == pytest.approx({"small": 0.01, "big": 0.99})
    assert ends(model, outputs["to_big"])[0] == pytest.approx(mean)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("count", [10, 11])
def test_a_start_on_a_divide_is_infinite_or_draws_a_warning(cell, count):
    model, _ = read("divide", {"mesh.cell": cell, "mesh.cells": [count, 5]})
    for start, is_on_it in (([50, 25], True), ([63, 23], False)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            time = TravelTime(start, 0.25, thickness=1)(model.solve())
        assert (time == np.inf or any("on a divide" in str(w.message) for w in caught)) == is_on_it


def test_a_region_with_leakage_is_a_river_like_any_other():
    model, outputs = read("strip", {"mesh.cells": [60, 30]})
    solution = model.solve()
    assert Outflow("river")(solution) == pytest.approx(-Outflow("ymax")(solution) - 1000)
    without, _ = read("strip", {"mesh.cells": [60, 30], "problem.wells.W.pumping": 0.0})
    change = Outflow("river")(solution) - Outflow("river")(without.solve())
    assert outputs["depletion"](solution) == pytest.approx(change)
    assert -1000 < change < -400
    assert ends(model, outputs["spill"])[1] == pytest.approx({"river": 1.0})
    to_river = TravelTime([1010, 2010], 0.2, thickness=20, to="river")
    assert to_river(solution) == pytest.approx(outputs["spill"](solution))


def test_the_outflow_of_a_leaky_region_has_a_mesh_error_near_the_true_one():
    mesh = rtqmc.box_mesh([[0, 0], [1, 1]], 8).with_regions({"all": "x > -1"})
    leakage = {"all": {"conductance": 9.0, "head": 0.0}}
    model = rtqmc.discretize(rtqmc.Problem(mesh, steady(), dirichlet={"xmin": 1}, leakage=leakage))
    found = rtqmc.estimate(model, {"q": Outflow("all")}, mesh_check=True)["q"]
    assert 0.5 < abs(found.mesh_error / (3 * np.tanh(3) - found.mean)) < 2


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        (Outflow("dry"), "a region with no leakage"),
        (Outflow("wet", direction=[1, 0]), "direction and leaving are for lines"),
        (TravelTime("source", 0.2), "can end but not start"),
    ],
)
def test_what_a_region_cannot_do_is_refused(output, cause):
    mesh = box_mesh("triangle", 4).with_regions({"wet": "x > 0.5", "dry": "x < 0.5"})
    problem = rtqmc.Problem(mesh, steady(), source=1, leakage={"wet": {"conductance": 1.0, "head": 0.0}})
    with pytest.raises(rtqmc.InputError, match=cause):
        output(rtqmc.discretize(problem).solve())
