"""Every kind of output on a flow in time: called on a solution, in a table, and in a run."""

from dataclasses import dataclass

import numpy as np
import pytest

import rtqmc
from rtqmc import Average, Drawdown, Energy, Field, Functional, InputError, Integral, Outflow, Point, Square

TIMES, AT = [0.02, 0.1, 0.15], [0.3, 0.4]
SLOW = pytest.mark.slow
PUMPING = {"times": [0, 0.1], "values": [1.0, 0.2]}


def plan(scheme="rt", degree=None, pumping=PUMPING, has_water_table=False, modes=(), initial="steady", **keys):
    wells = {"W": {"at": [0.52, 0.47], "radius": 0.01, "pumping": pumping}}
    wells["V"] = {"at": [0.8, 0.7], "pumping": {"times": [0.05], "values": [0.5]}}
    keys |= (
        {"aquifer": {"bottom": 0.0, "water_table": True}, "specific_yield": 0.5} if has_water_table else {"storage": 1}
    )
    problem = rtqmc.Problem(
        rtqmc.box_mesh([[0, 0], [1, 1]], [4, 4]),
        rtqmc.Lognormal(list(modes), quantity="conductivity") if modes else rtqmc.Lognormal(quantity="conductivity"),
        dirichlet={"xmin": 2.0, "xmax": 1.8},
        wells=wells,
        time={"times": TIMES, "initial": initial, "tolerance": 1e-3 if has_water_table else 1e-7},
        **keys,
    )
    return rtqmc.discretize(problem, scheme, degree=degree)


@dataclass(frozen=True)
class Doubled(Average):
    def evaluate(self, solutions):
        return 2 * super().evaluate(solutions)


KINDS = {
    "point": Point("u", AT),
    "recovered point": Point("u", AT, recover=True),
    "vectors": Point("flux", [AT, [0.7, 0.2]]),
    "average": Average("gradient", direction=[1, 0]),
    "integral": Integral("u", boundary="ymin"),
    "outflow": Outflow("xmin"),
    "recovered outflow": Outflow("xmin", recover=True),
    "storage": Outflow("storage"),
    "square": Square("u"),
    "energy": Energy(),
    "head": Field("u"),
    "flux": Field("flux"),
    "gradient": Field("gradient", [[0, 0], [0.5, 1]]),
    "function": Functional(lambda solutions: solutions.u.min(axis=1) + Average("u")(solutions)),
    "subclass": Doubled("u"),
}
MODELS = {
    "rt": {},
    "conforming": {"scheme": "conforming"},
    "degree 1 from a given head": {"degree": 1, "initial": 2.0},
    "water table": {"has_water_table": True},
}


@pytest.mark.filterwarnings("ignore:the output 'function'", "ignore:the output 'subclass'")
@pytest.mark.parametrize("case", [*list(MODELS)[:3], pytest.param("water table", marks=SLOW)])
def test_a_series_holds_the_output_of_each_time(case):
    model = plan(**MODELS[case])
    solution, result = model.solve(), rtqmc.estimate(model, KINDS)
    for name, output in KINDS.items():
        expected = np.array([output(solution.at(time)) for time in TIMES])
        close = pytest.approx(expected, abs=1e-6 * np.abs(expected).max())
        assert output(solution) == close, name
        assert result[name].mean == close, name
        assert result[name].times == tuple(TIMES)
        in_a_table = [output.in_a_table(solution.at(time)) for time in TIMES]
        assert output.in_a_table(solution) == pytest.approx(np.array(in_a_table), rel=1e-5, abs=1e-6), name
        assert result[name].headline == pytest.approx(np.array(in_a_table), rel=1e-5, abs=1e-6), name


@pytest.mark.parametrize("has_water_table", [False, pytest.param(True, marks=SLOW)])
def test_what_a_well_causes_is_the_difference_of_two_runs(has_water_table):
    model, idle = plan(has_water_table=has_water_table), plan(pumping=0.0, has_water_table=has_water_table)
    pairs = {
        "point": (Drawdown(AT, wells="W"), Point("u", AT), -1),
        "map": (Drawdown(wells="W"), Field("u"), -1),
        "outflow": (Outflow("xmin", due_to="W"), Outflow("xmin"), 1),
        "flux": (Field("flux", due_to="W"), Field("flux"), 1),
        "subclass": (Doubled("u", due_to="W"), Doubled("u"), 1),
    }
    if has_water_table:
        pairs["thickness"] = Field("thickness", due_to="W"), Field("thickness"), 1
    result = rtqmc.estimate(model, {name: change for name, (change, _, _) in pairs.items()})
    for name, (change, whole, sign) in pairs.items():
        expected = sign * (whole(model.solve()) - whole(idle.solve()))
        close = pytest.approx(expected, abs=(3e-3 if has_water_table else 1e-6) * np.abs(expected).max())
        assert result[name].mean == close, name
        assert change(model.solve()) == close, name


@pytest.mark.parametrize("has_water_table", [False, True])
def test_the_level_in_a_well_ends_at_the_steady_one(has_water_table):
    model = plan(pumping={"times": [0], "values": [0.5]}, has_water_table=has_water_table)
    keys = {"aquifer": {"bottom": 0.0, "water_table": True}} if has_water_table else {}
    wells = {"W": {"at": [0.52, 0.47], "radius": 0.01, "pumping": 0.5}, "V": {"at": [0.8, 0.7], "pumping": 0.5}}
    steady = rtqmc.Problem(
        model.mesh, model.problem.coefficient, dirichlet={"xmin": 2, "xmax": 1.8}, wells=wells, **keys
    )
    level = rtqmc.estimate(model, {"level": Drawdown(well="W", times=[0, 0.1, 5])})["level"].mean
    assert abs(level[0]) < 1e-12 < level[1] < level[2]
    assert level[2] == pytest.approx(Drawdown(well="W")(rtqmc.discretize(steady).solve()), rel=1e-3)


def test_the_level_in_a_screen_ends_at_the_steady_one():
    mesh, sand = rtqmc.box_mesh([[0, 0, 0], [1, 1, 1]], [3, 3, 2]), rtqmc.Lognormal(quantity="conductivity")
    well, sides = {"at": [0.45, 0.52], "screen": [0.1, 0.9], "radius": 0.001}, {"xmin": 0, "xmax": 0}
    steady = rtqmc.Problem(mesh, sand, dirichlet=sides, wells={"W": well | {"pumping": 1.0}})
    wells, time = {"W": well | {"pumping": {"times": [0], "values": [1.0]}}}, {"times": [0.05, 9], "initial": "steady"}
    model = rtqmc.discretize(rtqmc.Problem(mesh, sand, dirichlet=sides, wells=wells, storage=1, time=time))
    early, late = rtqmc.estimate(model, {"level": Drawdown(well="W")})["level"].mean
    assert 0 < early < late == pytest.approx(Drawdown(well="W")(rtqmc.discretize(steady).solve()), rel=1e-3)


@pytest.mark.parametrize("case", MODELS)
def test_the_pumped_volume_comes_from_storage_and_the_boundaries(case):
    outputs = {name: Outflow(name, recover=True, over_time="integral") for name in ("storage", "xmin", "xmax")}
    result = rtqmc.estimate(plan(**MODELS[case]), outputs)
    assert sum(each.mean for each in result.outputs.values()) == pytest.approx(-(0.1 + 0.01 + 0.05), rel=1e-6)


def test_storage_gives_what_the_fall_of_the_head_releases():
    solution = plan().solve()
    first, last = Integral("u", times=[0, 0.15])(solution)
    assert Outflow("storage", over_time="integral")(solution) == pytest.approx(last - first, rel=1e-5)


def test_storage_is_no_part_of_the_energy():
    tank = rtqmc.Problem(
        rtqmc.builtin_mesh("interval"),
        rtqmc.Lognormal(quantity="conductivity"),
        dirichlet={},
        source=1.0,
        storage=0.5,
        time={"times": [1.0], "initial": 0.0},
    )
    solution = rtqmc.discretize(tank).solve()
    assert Outflow("storage")(solution) == pytest.approx([1.0], rel=1e-3)
    assert Energy()(solution) == pytest.approx([0.0], abs=1e-12)


@pytest.mark.filterwarnings("ignore:the output")
@pytest.mark.parametrize("case", ["rt", *(pytest.param(case, marks=SLOW) for case in list(MODELS)[2:])])
@pytest.mark.parametrize("over", ["max", "min", "mean"])
def test_over_time_agrees_with_a_dense_series(case, over):
    model, times = plan(**MODELS[case]), np.linspace(0.03, 0.15, 49 if case == "water table" else 241)
    kinds = {"point": lambda **keys: Drawdown(AT, **keys), "map": Drawdown, "head": lambda **keys: Field("u", **keys)}
    kinds["square"] = lambda **keys: Square("u", **keys)
    series = rtqmc.estimate(model, {name: kind(times=times) for name, kind in kinds.items()})
    outputs = {name: kind(times=[0.03, 0.15], over_time=over) for name, kind in kinds.items()}
    result, solution = rtqmc.estimate(model, outputs), model.solve()
    for name in outputs:
        values = series[name].mean
        expected = (values[1:] + values[:-1]).mean(axis=0) / 2 if over == "mean" else getattr(values, over)(axis=0)
        assert result[name].times is None
        assert result[name].mean == pytest.approx(expected, abs=3e-3 * np.abs(expected).max()), name
    assert result["map"].norm == pytest.approx(outputs["map"].in_a_table(solution), rel=1e-3)


def test_the_conductivity_is_one_map_and_the_thickness_a_series():
    model = plan(modes=[0.5], aquifer={"bottom": -3.0, "top": -1.0})
    outputs = {"K": Field("conductivity", variance=True, above=[1.0]), "thickness": Field("thickness")}
    result = rtqmc.estimate(model, outputs, points=64)
    assert result["K"].times is None
    assert result["K"].variance == pytest.approx(np.full(32, 0.25), rel=0.02)
    assert outputs["K"](model.solve([2.0])) == pytest.approx(np.full(32, np.e))
    assert result["thickness"].mean == pytest.approx(np.full((3, 32), 2.0))


@pytest.mark.parametrize("over", [None, "integral"])
def test_a_flow_of_rounding_alone_is_on_neither_side_of_zero(over):
    model, wall = plan(modes=[0.5]), Outflow("ymin", above=0, below=0, over_time=over)
    assert np.any(wall(model.solve([[0.3], [1.0], [-1.0]])))
    chances = rtqmc.estimate(model, {"wall": wall}, points=2, accelerate=False)["wall"].probabilities
    assert not np.any([chance.value for chance in chances])


def test_a_water_table_does_not_change_the_conductivity():
    assert Field("conductivity")(plan(modes=[0.5], has_water_table=True).solve([2.0])) == pytest.approx(
        np.full(32, np.e)
    )


@pytest.mark.slow
def test_a_point_that_falls_dry_between_its_times_is_told():
    problem = rtqmc.Problem(
        rtqmc.box_mesh([[0], [1]], [4]),
        rtqmc.Lognormal(quantity="conductivity"),
        dirichlet={"xmin": {"times": [0, 5], "values": [0.2, 2.0], "before": 2.0}},
        aquifer={"bottom": "x", "water_table": True},
        specific_yield=0.01,
        time={"times": [10], "initial": "steady", "tolerance": 0.1},
    )
    outputs = {"end": Point("u", [0.9]), "lowest": Point("u", [0.9], over_time="min")}
    with pytest.warns(rtqmc.RtqmcWarning, match="ground that falls dry") as caught:
        rtqmc.estimate(rtqmc.discretize(problem), outputs)
    assert [str(each.message).split()[0] for each in caught] == ["'lowest'"]


REFUSED = {
    "a travel time needs steady flow": rtqmc.TravelTime(AT, porosity=0.2),
    "a capture zone needs steady flow": rtqmc.CaptureZone("W", [1.0], 0.2),
    "conductivity does not change in time": Field("conductivity", over_time="max"),
    "the flux is a vector": Field("flux", over_time="max"),
    'no rate. Give unit = "m³"': Outflow("xmin", over_time="integral", unit="m³/d"),
    "need one number, and this has 32": Functional(lambda solutions: solutions.u, above=[1]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_has_no_meaning_in_time_is_refused(message):
    with pytest.raises(InputError, match=f"outputs.it: .*{message}"):
        rtqmc.estimate(plan(), {"it": REFUSED[message]})
    if not isinstance(REFUSED[message], Functional):
        with pytest.raises(InputError, match=message):
            REFUSED[message].in_a_table(plan().solve())


def test_the_solution_of_one_time_refuses_what_needs_its_past():
    solution = plan().solve().at(0.1)
    for output in (Drawdown(AT), Field("u", due_to="W")):
        with pytest.raises(InputError, match="depends on all that went before"):
            output.in_a_table(solution)
    with pytest.raises(InputError, match="has over_time, and this is the solution at one time"):
        Point("u", AT, over_time="max")(solution)
    with pytest.raises(InputError, match="depends on all that went before"):
        rtqmc.estimate(plan(), {"own": lambda solutions: Drawdown(AT)(solutions)})


def test_steady_flow_has_no_flow_into_storage():
    model = rtqmc.discretize(
        rtqmc.Problem(rtqmc.builtin_mesh("interval"), rtqmc.Lognormal(quantity="conductivity"), source=1)
    )
    with pytest.raises(InputError, match="steady flow stores nothing"):
        Outflow("storage")(model.solve())


def test_a_field_at_too_many_times_is_refused_before_it_is_solved(monkeypatch):
    monkeypatch.setattr("rtqmc.base.memory.shared_memory", lambda: 2 * 10**9)
    with pytest.raises(InputError, match=r"outputs\.head, a field at 50,000 times, needs about"):
        rtqmc.estimate(plan(), {"head": Field("u", times=np.arange(50_000.0), quantiles=[0.5])})


def test_sentences_say_what_was_taken_over_time():
    subject, sign = Drawdown(AT, over_time="max").meaning_in_words()
    assert subject.startswith("the largest value, over the whole run, of the drawdown at")
    assert sign == "A positive value is a fall of the head."
    subject, sign = Outflow("storage", times=[2, 5], over_time="integral").meaning_in_words()
    assert subject == "the integral, from time 2 to 5, of the flow into storage"
    assert sign.endswith("that of the value times that of time.")
