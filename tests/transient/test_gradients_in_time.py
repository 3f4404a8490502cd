"""Adjoint gradients in time, against differences of whole passes."""

import numpy as np
import pytest
from support import RANDOM_INPUTS, box_mesh, samples, site_problem

import rtqmc
from rtqmc import Average, Drawdown, Energy, Outflow, Point, Schedule, Square
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.model import adjoint_in_time
from rtqmc.model.model import solution_map_of
from rtqmc.solvers.transient.stepping import SteppedHistory

INPUTS = RANDOM_INPUTS | {"S": {"distribution": "loguniform", "low": 0.5, "high": 2.0}}
AT = [0.3, 0.4]


def assert_gradients(model, outputs, tolerance=2e-7, step=2e-3):
    """Along a random direction of the long y, by a difference of fourth order, at two samples at once."""
    y = model.expand(samples(model, 2) * 0.9)
    way = np.random.default_rng(5).standard_normal(y.shape)
    moves, factors = step * np.array([-2, -1, 1, 2]), np.array([1, -8, 8, -1]) / (12 * step)
    solutions = model.solve(np.concatenate([y + move * way for move in moves]))
    for output in outputs:
        values, gradient = output(solutions).reshape(4, 2), model.gradient(output, y)
        size = np.linalg.norm(gradient * way, axis=1).max()
        assert size > 1e-7, output
        assert np.abs(np.sum(gradient * way, axis=1) - factors @ values).max() < tolerance * size, output


def changing_site(initial, times=(0.05, 0.4), **changes):
    """Every kind of datum is random, and most of them change."""
    keys = {
        "source": Schedule([0, 0.1], ["rain", "2 * rain * x"]),
        "dirichlet": {"xmin": Schedule([0.2], ["stage + rain"], before="stage + 1")},
        "wells": {
            "north": {"at": [0.6, 0.8], "pumping": Schedule([0, 0.1], [2, 1], scale="rain")},
            "field": {"region": "west", "pumping": "-0.3 * bed"},
        },
        "storage": "S * (1 + x)",
        "time": {"times": list(times), "initial": initial},
    }
    return site_problem(random=INPUTS, **keys | changes)


@pytest.mark.parametrize(
    ("scheme", "initial"), [("rt", "steady"), ("rt", "stage + x * rain"), ("conforming", "steady"), ("ldg-h:1", 50.0)]
)
def test_every_random_input_of_a_linear_problem(scheme, initial):
    outputs = [
        Point("u", AT, recover=True, times=[0.3]),
        Outflow("xmin", recover=True, times=[0.15]),
        Outflow("river", due_to="north", over_time="integral"),
        Energy(times=[0.3]),
    ]
    assert_gradients(rtqmc.discretize(changing_site(initial), scheme), outputs)


@pytest.mark.parametrize("initial", ["steady", "stage + x * rain"])
def test_the_start_and_what_is_taken_over_time(initial):
    still = {"source": "rain", "dirichlet": {"xmin": "stage"}}
    outputs = [
        Average("u", "west", times=[0]),
        Square("u", times=[0]),
        Drawdown([0.6, 0.7], wells="north", over_time="max"),
        Point("u", AT, over_time="min", times=[0.05, 0.3]),
        Point("u", AT, over_time="mean"),
        Energy(over_time="mean", times=[0.3, 0.4]),
    ]
    assert_gradients(rtqmc.discretize(changing_site(initial, **still)), outputs, 1e-6)


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_an_untruncated_field_and_a_wells_own_level_over_several_rates():
    field = rtqmc.Lognormal(rtqmc.Matern(length=0.5, grid_nodes=2000), quantity="conductivity", base="bed")
    wells = {"W": {"at": [0.4, 0.45], "pumping": Schedule([0, 9.9995], ["rain", 0]), "radius": 0.002}}
    keys = {
        "dirichlet": 0,
        "wells": wells,
        "storage": "S",
        "random": {name: INPUTS[name] for name in ("bed", "rain", "S")},
    }
    problem = rtqmc.Problem(box_mesh("triangle", 4), field, time={"times": [10], "initial": 0.0}, **keys)
    assert_gradients(rtqmc.discretize(problem), [Drawdown(well="W"), Drawdown(well="W", times=[0.1]), Energy()], 1e-6)


@pytest.mark.parametrize(("cell", "scheme"), [("hexahedron", "rt"), ("tetrahedron", "conforming")])
def test_the_level_in_a_screen(cell, scheme):
    field = rtqmc.Lognormal(["0.5 * x", "0.3 * z"], quantity="conductivity", base="bed")
    wells = {"W": {"at": [0.4, 0.45], "pumping": "rain", "screen": [0.2, 0.8], "radius": 0.002}}
    keys = {"dirichlet": {"inlet": "stage"}, "wells": wells, "storage": "S", "random": INPUTS}
    problem = rtqmc.Problem(box_mesh(cell, 2), field, time={"times": [0.1], "initial": 50.0}, **keys)
    assert_gradients(rtqmc.discretize(problem, scheme), [Drawdown(well="W"), Outflow("inlet")], 1e-6)


def test_a_flow_that_is_zero_has_a_gradient():
    """A closed tank's head rises by the recharge times the time, over the storage."""
    random, time = {"rain": {"distribution": "normal", "mean": 0, "std": 3}}, {"times": [2], "initial": 0.0}
    keys = {"dirichlet": {}, "source": Schedule([1], ["rain"], before=0), "storage": 0.5, "random": random}
    tank = rtqmc.Problem(box_mesh("interval", 3), rtqmc.Lognormal(quantity="conductivity"), time=time, **keys)
    assert rtqmc.discretize(tank).gradient(Average("u")) == pytest.approx([6.0], rel=1e-5)


def test_a_series_has_no_gradient():
    model = rtqmc.discretize(changing_site("steady"))
    with pytest.raises(rtqmc.InputError, match="one time"):
        model.gradient(Point("u", AT))
    outputs = {"head": Point("u", AT, times=[0.1]), "own": rtqmc.Functional(lambda solutions: solutions.u[:, 0])}
    integrand = ModelIntegrand(solution_map_of(model), outputs | {"series": Point("u", AT)})
    assert [integrand.has_adjoint(key) for key in integrand.keys] == [True, False, False]


def valley(initial, top=None):
    """Its water table falls below the top, and its well runs dry. Every surface is random."""
    field = rtqmc.Lognormal(["0.3 * x", "0.2 * cos(4 * y)"], quantity="conductivity", base="bed / 2")
    keys = {
        "aquifer": {"bottom": "49 + 0.1 * rain * x", "water_table": True} | ({} if top is None else {"top": top}),
        "dirichlet": {"inlet": Schedule([0.1], ["stage - 0.2"], before="stage")},
        "source": "0.3 * rain",
        "drains": {"outlet": {"conductance": "bed", "level": "stage - 0.05"}},
        "wells": {"W": {"at": [0.55, 0.4], "pumping": Schedule([0], ["4 + rain"]), "radius": 0.01}},
        "specific_yield": "0.2 * S",
        "storage": None if top is None else "0.05 * S",
        "time": {"times": [0.05, 0.15], "initial": initial, "tolerance": 0.03},
    }
    return rtqmc.Problem(box_mesh("triangle", 3), field, random=INPUTS, **keys)


def with_fixed_steps(monkeypatch):
    """Differences need the very steps that the gradient takes."""
    monkeypatch.setattr(SteppedHistory, "fixed_counts", property(lambda _: _Two(), lambda *_: None), raising=False)


class _Two:
    def get(self, span):
        return 2


@pytest.mark.parametrize(
    ("scheme", "initial", "top", "over"),
    [
        ("rt", "steady", None, "mean"),
        ("rt", "stage + 0.1 * rain * x", "stage - 0.1 * bed", "min"),
        ("conforming", "steady", 50.2, "integral"),
    ],
)
@pytest.mark.slow
def test_steps_under_a_water_table(monkeypatch, scheme, initial, top, over):
    with_fixed_steps(monkeypatch)
    outputs = [
        Point("u", AT, times=[0.15]),
        Point("u", AT, times=[0]),
        Drawdown([0.8, 0.7], times=[0.15]),
        Drawdown(well="W", times=[0.001]),
        Outflow("inlet", due_to="W", times=[0.149, 0.15], over_time=over),
    ]
    assert_gradients(rtqmc.discretize(valley(initial, top), scheme), outputs, 2e-5, 5e-6)  # short, to pass no kink


@pytest.mark.parametrize("scheme", ["rt", "conforming"])
def test_steps_on_a_slope_that_falls_dry(monkeypatch, scheme):
    with_fixed_steps(monkeypatch)
    keys = {
        "aquifer": {"bottom": "49 + 0.1 * rain + 1.6 * x", "water_table": True},
        "dirichlet": {"inlet": "stage - 1"},
        "specific_yield": "0.2 * S",
        "time": {"times": [0.1, 0.5], "initial": "stage"},
    }
    field = rtqmc.Lognormal(["0.3 * x"], quantity="conductivity", base="bed")
    model = rtqmc.discretize(rtqmc.Problem(box_mesh("interval", 10), field, random=INPUTS, **keys), scheme)
    assert_gradients(model, [Outflow("inlet", times=[0.5]), Point("u", [0.15], times=[0.5])], 2e-5, 2e-5)


@pytest.mark.slow
def test_steps_with_a_drain_that_keep_few_stages(monkeypatch):
    drains = {"ymin": {"conductance": "bed", "level": "stage + 0.3"}}
    model = rtqmc.discretize(changing_site("stage + x * rain", drains=drains))
    output, y = Outflow("ymin", times=[0.4]), samples(model, 1)[0]
    gradient = model.gradient(output, y)
    moved = output(model.solve(y + 1e-4 * np.vstack([np.eye(len(y)), -np.eye(len(y))]))).reshape(2, -1)
    assert gradient == pytest.approx((moved[0] - moved[1]) / 2e-4, abs=1e-5 * np.abs(gradient).max())
    monkeypatch.setattr(adjoint_in_time, "_KEPT_BYTES", 0)
    assert model.gradient(output, y) == pytest.approx(gradient, rel=1e-9)
