"""A water table, river beds, drains and evaporation, against closed forms and second routes."""

import numpy as np
import pytest
from scipy.optimize import brentq
from unconfined import ENDS, WELL, draws, ground, line, square, water_table

import rtqmc
from rtqmc import Drawdown, Outflow, Point, Problem, discretize

SCHEMES = ["rt", "rt-h", "ldg-h", "ldg-h:1", "conforming"]


def entries(solution):
    return {(entry.name, entry.kind): entry.outflow - entry.inflow for entry in solution.water_balance}


@pytest.mark.parametrize("scheme", [*SCHEMES, "hho", "bdm", "rt:1"])
def test_dupuit_with_recharge(scheme):
    errors = []
    for count in (10, 20):
        mesh = rtqmc.box_mesh([[0, 0], [1000, 200]], [count, count // 5])
        keys = {"source": 1e-3, "dirichlet": {"xmin": 120, "xmax": 110}, "aquifer": water_table(100)}
        solution, x = discretize(Problem(mesh, ground(base=10), **keys), scheme).solve(), mesh.centres[0]
        exact = np.sqrt(400 - 0.3 * x + 1e-4 * x * (1000 - x))
        errors.append([np.abs(solution.u - 100 - exact).mean(), np.abs(solution.thickness - exact).mean()])
    is_first_order = scheme == "ldg-h"
    assert np.log2(np.divide(*errors)).min() > (0.8 if is_first_order else 1.9)
    assert max(errors[1]) < (0.12 if is_first_order else 0.01)


def test_dupuit_between_two_ditches_at_the_bottom():
    solution = discretize(Problem(line(200), ground(), source=1e-3, dirichlet=0, aquifer=water_table())).solve()
    assert Point("u", [500.0], recover=True)(solution) == pytest.approx(500 * np.sqrt(1e-3 / 5), rel=1e-4)


@pytest.mark.parametrize("scheme", ["rt", "ldg-h:1", "conforming"])
def test_half_the_square_of_the_head_is_linear_on_any_field(scheme):
    errors = []
    for count in (8, 16):
        mesh, field = square(count), ground(2.0)
        free = discretize(Problem(mesh, field, source=5e-4, dirichlet=ENDS, aquifer=water_table()), scheme)
        linear = discretize(Problem(mesh, field, source=5e-4, dirichlet={"xmin": 72, "xmax": 50}), scheme)
        first, second = (model.solve(draws(free, 4)) for model in (free, linear))
        flows = [Outflow("xmax", recover=True)(each) for each in (first, second)]
        errors.append([np.abs(first.u / np.sqrt(2 * second.u) - 1).mean(), np.abs(flows[0] / flows[1] - 1).max()])
    assert np.divide(*errors).min() > 2.8
    assert max(errors[1]) < 1e-3


@pytest.mark.parametrize("outlet", [1.0, 10.0])
@pytest.mark.parametrize("scheme", ["rt", "conforming"])
def test_zaidels_staircase(scheme, outlet):
    """Zaidel (Groundwater 51, 2013): each tread has a parabola, and the water falls freely over a step if it must."""
    aquifer = water_table("20 - 5 * floor(x / 200)", top=25)
    problem = Problem(mesh := line(400), ground(base=1), dirichlet={"xmin": 23, "xmax": outlet}, aquifer=aquifer)
    solution, x, flow = discretize(problem, scheme).solve(), mesh.centres[0], 3**2 / 400
    exact, below = np.empty_like(x), outlet
    for bottom in (0, 5, 10, 15, 20):
        end, at_end = 1000 - 40 * bottom, max(below - bottom, 0)
        exact[x < end] = bottom + np.sqrt(at_end**2 + 2 * flow * (end - x[x < end]))
        below = bottom + np.sqrt(at_end**2 + 400 * flow)
    is_at_a_fall = (np.abs((x + 100) % 200 - 100) < 2.5) & (np.abs(x - 500) < 400)
    assert Outflow("xmax", recover=True)(solution) == pytest.approx(flow, rel=0.015)
    assert np.abs(solution.u - exact)[~is_at_a_fall].mean() < 0.03


@pytest.mark.parametrize("far", [9.8, 7.0, 6.0, 2.0])
@pytest.mark.parametrize("scheme", ["rt", "conforming"])
def test_a_river_disconnects_in_one_dimension(scheme, far):
    river = {"xmin": {"conductance": 0.1, "head": 10.0, "bottom": 9.0}}
    problem = Problem(line(50), ground(), robin=river, dirichlet={"xmax": far}, aquifer=water_table())
    loss = brentq(lambda q: q - 0.1 * (10 - max(np.sqrt(far**2 + 400 * q), 9)), 0, 1)
    assert (loss == pytest.approx(0.1)) == (far < 6.4)
    assert -Outflow("xmin")(discretize(problem, scheme).solve()) == pytest.approx(loss, rel=1e-9)


def test_leakage_through_a_bed_above_the_head_is_a_source():
    leaky = Problem(line(20), ground(), leakage={"conductance": 1e-6, "head": 50, "bottom": 48}, dirichlet=ENDS)
    given = Problem(line(20), ground(), source=2e-6, dirichlet=ENDS)
    assert discretize(leaky).solve().u == pytest.approx(discretize(given).solve().u, rel=1e-12)


def test_a_drain_takes_water_only_where_the_head_reaches_it():
    """The head rises from the ditch as a parabola, which meets the level of the drains with no slope."""
    keys = {"source": 1e-3, "dirichlet": {"xmin": 0}, "drains": {"conductance": 10.0, "level": 9.0}}
    solution = discretize(Problem(line(500), ground(), **keys)).solve()
    reach = np.sqrt(2 * 5 * 9 / 1e-3)
    assert entries(solution)["drains", "drains"] == pytest.approx(1e-3 * (1000 - reach), rel=1e-3)
    assert [entry.inflow for entry in solution.water_balance if entry.kind == "drains"] == [0]


@pytest.mark.parametrize("head", [36.0, 34.0, 30.0])
def test_evaporation_is_full_then_exponential_then_none(head):
    """From a lake, the head falls as a parabola to the surface, and then decays to the depth where evaporation ends."""
    keys = {"dirichlet": {"xmin": head}, "evaporation": {"rate": 2e-3, "surface": 35.0, "depth": 2.0}}
    solution = discretize(Problem(line(400), ground(), **keys)).solve()
    squares = 2e-3 / 2 * np.clip(head - 33, 0, 2) ** 2 + 2 * 2e-3 * max(head - 35, 0)
    assert Outflow("evaporation")(solution) == pytest.approx(np.sqrt(5 * squares), rel=3e-4, abs=1e-14)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("averaging", ["none", "power"])
def test_a_confined_aquifer_is_a_transmissivity(scheme, averaging):
    keys = {"source": 1e-3, "dirichlet": ENDS, "random": {"d": {"distribution": "uniform", "low": 1, "high": 9}}}
    layered = Problem(square(6), ground(1.0), aquifer={"top": "x / 100", "bottom": "-d"}, **keys)
    plain = Problem(square(6), ground(1.0, base="5 * (x / 100 + d)"), **keys)
    models = [discretize(problem, scheme, averaging=averaging) for problem in (layered, plain)]
    first, second = (model.solve(draws(model, 3)) for model in models)
    assert first.u == pytest.approx(second.u, rel=1e-11)
    gradient = Point("gradient", [333.0, 410.0])
    assert gradient(first) == pytest.approx(gradient(second), rel=1e-9)


def test_a_water_table_above_the_top_is_confined():
    keys = {"source": 1e-4, "dirichlet": ENDS}
    free, held = (
        Problem(square(6), ground(1.0), aquifer=water_table(top=8, water_table=on), **keys) for on in (True, False)
    )
    first, second = (discretize(problem).solve(np.ones(12)) for problem in (free, held))
    assert first.u == pytest.approx(second.u, rel=1e-11)
    assert first.thickness == pytest.approx(8.0) == second.thickness


def test_the_conductivity_leaves_out_the_thickness():
    solution = discretize(Problem(square(4), ground(), dirichlet=ENDS, aquifer=water_table())).solve()
    assert rtqmc.Field("conductivity")(solution) == pytest.approx(5.0)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_change_due_to_wells_is_the_difference_of_two_solves(scheme):
    keys = {
        "source": 3e-4,
        "dirichlet": ENDS,
        "aquifer": water_table(),
        "drains": {"river": {"conductance": 1, "level": 11}},
    }
    other = {"V": {"at": [720, 790], "pumping": 90.0}}
    models = [
        discretize(Problem(square(8), ground(1.0), wells=wells, **keys), scheme) for wells in (WELL | other, other)
    ]
    both, alone = (model.solve(draws(model, 3)) for model in models)
    for make in (
        lambda **due: Point("u", [400.0, 330.0], recover=True, **due),
        lambda **due: Point("gradient", [400.0, 330.0], **due),
        lambda **due: Point("flux", [400.0, 330.0], **due),
        lambda **due: Outflow("river", **due),
        lambda **due: rtqmc.Field("gradient", **due),
        lambda **due: rtqmc.Field("u", **due),
    ):
        assert make(due_to="W")(both) == pytest.approx(make()(both) - make()(alone), rel=1e-7, abs=1e-10)
    levels = [np.maximum(rtqmc.Field("u")(each), 0) for each in (alone, both)]
    assert Drawdown(wells="W")(both) == pytest.approx(levels[0] - levels[1], abs=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_seepage_face_shares_the_top_with_rain_and_evaporation(dim):
    plan = rtqmc.box_mesh([[0, 0][: dim - 1], [1000, 100][: dim - 1]], [40, 1][: dim - 1])
    mesh = rtqmc.layered_mesh(plan, 10.0, [{"name": "sand", "bottom": 0.0}])
    taken = {
        "drains": {"conductance": 1.0, "level": 10.5},
        "evaporation": {"rate": 4e-4, "surface": 10.5, "depth": 1.0},
    }
    on_top = {key: {"top": entry} for key, entry in taken.items()}
    solid = Problem(mesh, ground(), dirichlet={"xmin": 5}, neumann={"top": -1e-3}, **on_top)
    flat = Problem(line(40), ground(base=50), dirichlet={"xmin": 5}, source=1e-3, **taken)
    solution, reference, width = discretize(solid).solve(), discretize(flat).solve(), 100 ** (dim - 2)
    for key in taken:
        assert entries(solution)["top", key] == pytest.approx(width * Outflow(key)(reference), rel=0.01)
        assert Outflow(f"{key}.top")(solution) == pytest.approx(entries(solution)["top", key])
    assert entries(solution)["top", "neumann"] == pytest.approx(-width)
    assert Outflow("top")(solution) == pytest.approx(-Outflow("xmin")(solution))
    assert solution.mass_defect < 1e-10


@pytest.mark.parametrize("scheme", ["rt", "conforming"])
def test_a_screen_under_a_river_that_has_disconnected(scheme):
    mesh = rtqmc.layered_mesh(square(4), 0.0, [{"name": "sand", "bottom": -30.0, "cells": 2}])
    keys = {
        "dirichlet": {"xmin": 0},
        "wells": {"W": {"at": [500, 250], "pumping": 900.0, "screen": [-30, -5], "radius": 0.2}},
    }
    lake = Problem(mesh, ground(1.0), robin={"top": {"conductance": 1e-4, "head": 9.0, "bottom": 8.0}}, **keys)
    rain = Problem(mesh, ground(1.0), neumann={"top": -1e-4}, **keys)
    first, second = (discretize(problem, scheme).solve(np.eye(12)[:2]) for problem in (lake, rain))
    assert first.u == pytest.approx(second.u, abs=1e-8)
    assert first.iterations.max() <= 4


def test_a_basin_behind_a_sill_fills_and_spills_beside_a_deep_lake():
    """Dupuit's parabola starts from nothing where the water falls off the sill."""
    aquifer = water_table("-100 + 105 * (x > 800) - 10 * (x > 900)")
    problem = Problem(line(400), ground(base=200), source=5e-5, dirichlet={"xmin": 0}, aquifer=aquifer)
    depth = np.sqrt(5e-5 * (200**2 - 100**2) / 200)
    assert Point("u", [951.0])(discretize(problem).solve()) == pytest.approx(5 + depth, abs=0.03 * depth)


def test_the_height_of_a_disconnected_river_does_not_matter():
    rivers = ({"xmax": {"conductance": 1e-4, "head": bed + 1, "bottom": bed}} for bed in (1, 149))
    problems = (
        Problem(line(50), ground(), robin=each, dirichlet={"xmin": 0.05}, aquifer=water_table()) for each in rivers
    )
    low, high = (discretize(problem).solve().u for problem in problems)
    assert low == pytest.approx(high, rel=1e-6)


def test_a_drawdown_ends_at_the_bottom():
    """A bench holds half a metre of water, which the trench beside it drains."""
    keys = {"dirichlet": {"xmin": 10}, "wells": {"W": {"at": [400.0], "pumping": 0.4}}}
    random = {"rock": {"distribution": "normal", "mean": 9.5, "std": 0.05}}
    model = discretize(Problem(line(40), ground(), aquifer=water_table("rock * (x > 800)"), random=random, **keys))
    on_bench, far = Drawdown([[910.0], [610.0]]), 10 - np.sqrt(100 - 2 * 0.4 * 400 / 5)
    assert on_bench(model.solve()) == pytest.approx([0.5, far], rel=1e-3)
    assert model.gradient(Drawdown([910.0])) == pytest.approx([-0.05])
    outputs = {"map": Drawdown(), "head": Point("u", [910.0])}
    with pytest.warns(rtqmc.RtqmcWarning, match="'head' lies in ground that falls dry"):
        result = rtqmc.estimate(model, outputs, points=16, workers=1)
    assert result["map"].mean[[36, 24]] == pytest.approx([0.5, far], rel=5e-3)


@pytest.mark.parametrize("scheme", ["rt", "conforming"])
def test_a_well_over_a_region_is_limited_by_its_driest_cell(scheme):
    """An even withdrawal f between two heads h just dries the middle if f = 4 K h² / L²."""
    wells = {"field": {"region": "field", "pumping": 9.0}}
    mesh, field = line(201).with_regions({"field": "x > -1"}), rtqmc.Lognormal([0.5], quantity="conductivity", base=5.0)
    model = discretize(Problem(mesh, field, dirichlet=10, wells=wells, aquifer=water_table()), scheme)
    assert 9 - model.solve().shortfalls[0] == pytest.approx(2.0, rel=2e-3)
    assert model.solve().u.min() > -0.1
    assert model.gradient(Outflow("xmin", recover=True)) == pytest.approx([-0.5], rel=2e-3)


def test_a_fixed_head_on_too_steep_a_bottom_draws_a_warning():
    with pytest.warns(rtqmc.RtqmcWarning, match="near .1000.* too much water enters"):
        Problem(line(20), ground(), dirichlet="0.1 * x + 0.5", aquifer=water_table("0.1 * x"))
