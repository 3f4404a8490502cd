"""The mesh's error, the gap and adaptation where the laws depend on the head, or an aquifer gives the thickness."""

import numpy as np
import pytest
from scipy.integrate import quad
from unconfined import ENDS, SITES, ground, line, site, square, water_table

import rtqmc
from rtqmc.estimators.mesh_error.primal_dual import SchemePair
from rtqmc.model.model import solution_map_of

pytestmark = pytest.mark.filterwarnings("ignore::rtqmc.RtqmcWarning")
HEAD, DRAWDOWN = rtqmc.Point("u", [640, 380]), rtqmc.Drawdown([430, 350])


def checked(problem, outputs, scheme="rt", **keys):
    return rtqmc.estimate(rtqmc.discretize(problem, scheme), outputs, mesh_check=True, workers=1, **keys)


def assert_covers(estimate, truth, most):
    low, high = estimate.overall_interval
    assert low <= truth <= high
    assert 0.8 <= estimate.mesh_error / abs(estimate.mean - truth) <= most


@pytest.mark.parametrize("scheme", ["rt", "ldg-h", "conforming", "conforming:2"])
def test_the_error_in_dupuits_mound_is_told(scheme):
    def head(x):
        return np.sqrt(144 - 44e-3 * x + 2e-3 / 5 * x * (1000 - x))

    problem = rtqmc.Problem(line(8), ground(), aquifer=water_table(), source=2e-3, dirichlet=ENDS)
    result = checked(problem, {"mean": rtqmc.Average("u")}, scheme)
    assert_covers(result["mean"], quad(head, 0, 1000)[0] / 1000, 3)


def test_the_error_on_a_random_field_is_that_from_the_squared_heads():
    field, outputs, keys = ground(1.0), {"flow": rtqmc.Outflow("xmax")}, {"points": 8, "accelerate": False}
    linear = rtqmc.Problem(square(16), field, dirichlet={"xmin": 72, "xmax": 8})
    truth = rtqmc.estimate(rtqmc.discretize(linear, "rt:1"), outputs, workers=1, **keys)["flow"].mean
    problem = rtqmc.Problem(square(4), field, aquifer=water_table(), dirichlet={"xmin": 12, "xmax": 4})
    assert_covers(checked(problem, outputs, **keys)["flow"], truth, 3)


def test_the_parts_of_the_gap_add_up_to_the_difference_of_the_schemes():
    mesh = square(8).with_regions({"field": "x < 500 and y < 250"})
    problem = site("thin slope", 0, mesh, wells={"W": {"region": "field", "pumping": 30}})
    outputs = {"mean": rtqmc.Average("u"), "change": rtqmc.Average("u", due_to=["W"])}
    models = [rtqmc.discretize(problem, scheme) for scheme in ("rt", "conforming")]
    gaps = SchemePair(problem, solution_map_of(models[0])).gaps(outputs, np.zeros((1, 0)), problem)
    for name, output in outputs.items():
        mixed, primal = (output(model.solve()) for model in models)
        assert gaps[name].parts.sum() == pytest.approx(mixed - primal, rel=1e-5)
        assert gaps[name].size > 1.01 * abs(mixed - primal)  # so the parts were not scaled to fit


def test_no_bounds_are_claimed():
    problem = rtqmc.Problem(square(4), ground(), aquifer=water_table(), dirichlet=ENDS)
    outputs = {"energy": rtqmc.Energy(), "flow": rtqmc.Outflow("xmax")}
    budget = rtqmc.budget(rtqmc.discretize(problem), outputs, refinements=1, workers=1)
    assert not budget.bounds
    assert sum("the problem is not linear" in note for note in budget.notes) == 2
    low, high = budget.adjoint_intervals["flow"]
    assert low <= 5 * (144 - 100) / 2 <= high


def test_a_confined_aquifer_has_bounds_unless_its_thickness_is_not_resolved():
    def budget(top):
        problem = rtqmc.Problem(line(4), ground(), aquifer={"top": top, "bottom": 0}, dirichlet=ENDS)
        return rtqmc.budget(rtqmc.discretize(problem), {"flow": rtqmc.Outflow("xmax")}, refinements=1, workers=1)

    low, high = budget("10 + x / 100").bounds["flow"]
    assert low - 1e-7 <= 2 * 5 / (100 * np.log(2)) <= high
    with pytest.warns(rtqmc.RtqmcWarning, match="does not resolve the aquifer's thickness"):
        narrows = budget("10 - 9.9 * (abs(x - 310) < 5)")
    assert not narrows.bounds
    low, high = narrows.result["flow"].overall_interval
    assert low <= 2 * 5 / (990 / 10 + 10 / 0.1) <= high


@pytest.mark.parametrize(("relief", "feature"), [(20, "ridge"), (-20, "channel")])
def test_a_bottom_that_the_cells_hide_draws_a_warning(relief, feature):
    aquifer = water_table(f"{relief} * (abs(x - 510) < 4)")
    with pytest.warns(rtqmc.RtqmcWarning, match=f"it has a {feature}"):
        rtqmc.discretize(rtqmc.Problem(square(8), ground(), aquifer=aquifer, dirichlet=ENDS))


@pytest.mark.filterwarnings("error::rtqmc.RtqmcWarning")
def test_a_steep_slope_draws_none():
    rtqmc.discretize(rtqmc.Problem(square(6), ground(), aquifer=water_table("0.2 * x"), dirichlet={"xmin": 3}))


@pytest.mark.parametrize("radius", [{}, {"radius": 0.2}])
def test_a_dry_well_needs_a_radius_to_have_a_limit(radius):
    wells = {"W": {"at": [310, 290], "pumping": 2000.0} | radius}
    result = checked(site("dry wells", 0, square(4), wells=wells), {"head": HEAD})
    assert any("runs dry and has no radius" in note for note in result.mesh_notes) == (not radius)


def test_adaptation_meets_its_tolerance_for_a_drawdown():
    outputs = {"drawdown": DRAWDOWN}
    adapted = rtqmc.adapt(rtqmc.discretize(site("thick", 0, square(4))), outputs, relative_tolerance=0.05, workers=1)
    truth = DRAWDOWN(rtqmc.discretize(site("thick", 0, square(48)), "conforming").solve())
    assert adapted.converged
    assert rtqmc.Drawdown([430, 350], recover=True)(adapted.model.solve()) == pytest.approx(truth, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["thick", "thin slope", "seepage", "evaporation", "losing river"])
def test_the_overall_interval_holds_the_answer_of_a_much_finer_mesh(name):
    outputs = {"head": HEAD, "mean": rtqmc.Average("u")}
    outputs |= {"flow": rtqmc.Outflow("xmin")} if "dirichlet" in SITES[name] else {}
    outputs |= {"drawdown": DRAWDOWN} if "wells" in SITES[name] else {}
    fine = rtqmc.discretize(site(name, 0, square(64)), "rt:1").solve()
    for count, scheme in [(8, "rt"), (12, "conforming"), (12, "ldg-h"), (8, "rt:1")]:
        for key, estimate in checked(site(name, 0, square(count)), outputs, scheme).outputs.items():
            truth, (low, high) = outputs[key](fine), estimate.overall_interval
            print(f"{name}, {scheme}, {key}: {estimate.mesh_error / abs(estimate.mean - truth):.2f} of the true error")
            assert low <= truth <= high
