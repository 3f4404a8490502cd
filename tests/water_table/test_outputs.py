"""The thickness as a field, the level in a well, and other outputs of a problem that is not linear."""

from dataclasses import dataclass

import numpy as np
import pytest
from unconfined import ENDS, draws, ground, line, site, square, water_table

import rtqmc
from rtqmc import Drawdown, Field, InputError, RtqmcWarning
from rtqmc.outputs.well_level import WellLevel

HALF = {"distribution": "uniform", "low": -0.5, "high": 0.5}


def dupuit(count, **keys):
    problem = rtqmc.Problem(line(count), ground(), aquifer=water_table("b"), dirichlet=ENDS, random={"b": HALF}, **keys)
    return rtqmc.discretize(problem)


def dupuit_thickness(model, bottom):
    x = model.mesh.centres[0] / 1000
    return np.sqrt((12 - bottom) ** 2 * (1 - x) + (10 - bottom) ** 2 * x)


def test_the_thickness_has_dupuits_mean_variance_quantile_and_chance():
    model, bottoms = dupuit(40), (np.arange(2000)[:, None] + 0.5) / 2000 - 0.5
    output = Field("thickness", variance=True, below=[11.0], quantiles=[0.25])
    found, exact = rtqmc.estimate(model, {"b": output}, points=128)["b"], dupuit_thickness(model, bottoms)
    assert found.mean == pytest.approx(exact.mean(axis=0), abs=2e-3)
    assert found.variance == pytest.approx(exact.var(axis=0), rel=0.02)
    assert found.quantiles[0].map == pytest.approx(np.quantile(exact, 0.25, axis=0), abs=0.02)
    assert found.probabilities[0].map == pytest.approx((exact < 11).mean(axis=0), abs=0.01)


def test_the_thickness_of_a_region_on_several_levels():
    aquifer = {"top": "9 + x / 100", "bottom": "b"}
    problem = rtqmc.Problem(line(10), ground(), aquifer=aquifer, dirichlet=ENDS, random={"b": HALF})
    output = Field("thickness", [[0], [500]], variance=True)
    result = rtqmc.estimate(rtqmc.discretize(problem), {"b": output}, levels=3, points=32)
    centres = result.site.mesh.centres[0, result["b"].cells]
    assert len(centres) == 20
    assert result["b"].mean == pytest.approx(9 + centres / 100, abs=5e-3)
    assert result["b"].variance == pytest.approx(1 / 12, rel=0.02)


def test_the_mesh_error_of_the_thickness_is_that_of_its_steps():
    found = rtqmc.estimate(dupuit(10), {"b": Field("thickness")}, points=16, mesh_check=True)["b"]
    assert found.mesh_error == pytest.approx(0.2 / np.sqrt(12) * np.sqrt(1000), rel=0.35)


def test_the_change_of_the_thickness_is_that_between_two_problems():
    with_well, without = (rtqmc.discretize(site("thick", 0.5, **keys)) for keys in ({}, {"wells": {}}))
    change, whole, rest = (
        rtqmc.estimate(model, {"b": Field("thickness", **keys)}, points=2, rule="monte-carlo")["b"].mean
        for model, keys in ((with_well, {"due_to": "W"}), (with_well, {}), (without, {}))
    )
    assert change == pytest.approx(whole - rest, abs=1e-5)
    assert change.min() < -0.1


def test_a_thickness_that_cannot_be_given_is_refused():
    plain, confined = (
        rtqmc.discretize(site("thick", 0, aquifer=aquifer)).solve() for aquifer in (None, {"top": 3, "bottom": -4})
    )
    assert Field("thickness")(confined) == pytest.approx(7)
    with pytest.raises(InputError, match="no aquifer"):
        Field("thickness")(plain)
    with pytest.raises(InputError, match="confined"):
        Field("thickness", due_to="W")(confined)
    for make in (lambda of: rtqmc.Point(of, [1, 1]), rtqmc.Average, rtqmc.Integral, rtqmc.Square):
        with pytest.raises(InputError, match='only the kind "field"'):
            make("thickness")


def potential(height, top):
    wet = np.minimum(height, top)
    return wet * (height - wet / 2)


def thiem(pumping, count, scheme="rt", cell="triangle", top=np.inf, at=(500, 500), radius=0.2):
    """A well whose boundary has the heads of Dupuit and Thiem, with 10 at a distance of 500."""

    def head(x):
        drop = pumping[0] / (10 * np.pi) * np.log(500 / np.hypot(x[0] - at[0], x[1] - at[1]))
        wet = np.minimum(np.sqrt(2 * (potential(10, top) - drop)), top)
        return wet / 2 + (potential(10, top) - drop) / wet

    wells = {"W": {"at": at, "pumping": pumping[-1], "radius": radius}}
    aquifer = water_table(**{"top": top} if np.isfinite(top) else {})
    problem = rtqmc.Problem(square(count, cell), ground(), aquifer=aquifer, dirichlet=head, wells=wells)
    return rtqmc.discretize(problem, scheme).solve()


def level_in(solution):
    """A drawdown would count from heads that have no closed form."""
    return WellLevel("W")(solution)


PER_RATE = np.log(500 / 0.2) / (10 * np.pi)  # the fall of the potential
# Of a yield. A cell has one thickness, and those at a well have the same shape on every mesh, so this does not shrink.
ERRORS = {"rt": 0.004, "conforming": 0.01}


@pytest.mark.parametrize("count", [10, 40])
@pytest.mark.parametrize("scheme", ["rt", "conforming"])
@pytest.mark.parametrize("keys", [{}, {"cell": "quadrilateral", "at": (513, 468)}, {"top": 8.0}])
def test_the_level_in_a_well_is_that_of_dupuit_and_thiem(count, scheme, keys):
    exact = np.sqrt(2 * (potential(10, keys.get("top", np.inf)) - 150 * PER_RATE))
    assert level_in(thiem([150.0], count, scheme, **keys)) == pytest.approx(exact, abs=10 * ERRORS[scheme] / 2)


def test_the_level_in_a_well_above_the_top_is_thiems():
    assert level_in(thiem([50.0], 10, top=4.0)) == pytest.approx(10 - 50 * PER_RATE / 4, abs=0.01)


@pytest.mark.parametrize("count", [10, 40])
@pytest.mark.parametrize("scheme", ["rt", "conforming"])
def test_a_well_yields_what_lowers_its_level_to_the_bottom(count, scheme):
    solution = thiem([50 / PER_RATE, 1000.0], count, scheme)
    assert 1000 - solution.shortfalls[0] == pytest.approx(50 / PER_RATE, rel=ERRORS[scheme])
    assert level_in(solution) == 0


def test_a_well_that_is_wide_for_its_cells_or_on_the_edge_draws_a_warning():
    with pytest.warns(RtqmcWarning, match="too small for its radius"):
        thiem([150.0], 10, radius=90.0)
    with pytest.warns(RtqmcWarning, match="mesh's edge"):
        rtqmc.discretize(site("thick", 0, wells={"W": {"at": [300, 0], "pumping": 1.0, "radius": 0.1}}))


def test_a_yield_that_depends_on_tau_draws_a_warning():
    with pytest.warns(RtqmcWarning, match="runs dry depends on tau"):
        solution = thiem([50 / PER_RATE, 1000.0], 10, "ldg-h:1")
    assert 1000 - solution.shortfalls[0] == pytest.approx(50 / PER_RATE, rel=0.05)


def test_a_screen_in_an_aquifer_is_refused():
    with pytest.raises(InputError, match="Leave the screen out"):
        rtqmc.discretize(site("thick", 0, wells={"W": {"at": [310], "pumping": 1.0, "screen": [100, 200]}}))


@pytest.mark.parametrize("scheme", ["rt", "conforming"])
@pytest.mark.parametrize(("pumping", "top"), [(60, 30), (60, 9), (10, 3), (900, 30)])
def test_the_gradient_of_the_drawdown_in_a_well_agrees_with_differences(scheme, pumping, top):
    wells = {"W": {"at": [310, 290], "pumping": f"{pumping} * (1 + q)", "radius": 0.2}}
    keys = {"aquifer": water_table("b", top=f"{top} + t"), "random": dict.fromkeys("btq", HALF), "wells": wells}
    model, output = rtqmc.discretize(site("thick", 0.2, **keys), scheme), Drawdown(well="W")
    y, steps = 0.5 * draws(model, 2), 1e-4 * np.eye(model.dimension)[:6]
    exact = [(output(model.solve(y + step)) - output(model.solve(y - step))) / 2e-4 for step in steps]
    assert model.gradient(output, y)[:, :6] == pytest.approx(np.transpose(exact), abs=1e-5)
    assert (model.solve(y).shortfalls > 0).all() == (pumping == 900)


@pytest.mark.parametrize("scheme", ["rt", "conforming"])
def test_integrals_of_dupuits_flow(scheme):
    problem = rtqmc.Problem(square(20), ground(), aquifer=water_table(), dirichlet=ENDS)
    solution, discharge = rtqmc.discretize(problem, scheme).solve(), 5 * (144 - 100) / 2
    assert rtqmc.Outflow("xmax", recover=True)(solution) == pytest.approx(discharge, rel=1e-4)
    assert rtqmc.Energy()(solution) == pytest.approx(2 * discharge, rel=1e-4)
    assert rtqmc.Square("flux")(solution) == pytest.approx(discharge**2, rel=1e-4)
    assert rtqmc.Integral("u")(solution) == pytest.approx(1e6 * (12**3 - 10**3) / 66, rel=1e-4)


def test_recovered_outflows_balance_with_a_dry_well():
    solution = rtqmc.discretize(site("dry wells", 0), "conforming").solve()
    leaving = rtqmc.Outflow(["xmin", "xmax"], recover=True)(solution)
    assert solution.shortfalls.max() > 0
    assert leaving == pytest.approx(100 - 1300 + solution.shortfalls.sum(), rel=1e-8)


def test_a_users_output_of_a_change_gets_its_fields_and_nothing_that_needs_one_flow():
    @dataclass(frozen=True)
    class Own(rtqmc.Average):
        function: object = None

        def evaluate(self, solutions):
            return self.function(solutions)

    solution = rtqmc.discretize(site("thick", 0)).solve()
    lowest = Own("u", function=lambda change: change.u.min(axis=1), due_to="W")
    assert lowest(solution) == pytest.approx(-Drawdown()(solution).max())
    for function in (rtqmc.Energy(), rtqmc.TravelTime([9, 9], 0.2), lambda change: change.resistivity):
        with pytest.raises(InputError, match="no flow of its own"):
            Own("u", function=function, due_to="W")(solution)
