"""Integrals, lists of boundaries and points, `recover` and `due_to`."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from support import (
    CELLS,
    EVERY_SCHEME,
    assert_close,
    box_mesh,
    flow_model,
    is_conservative,
    samples,
    site_model,
    site_problem,
)

import rtqmc

NOT_CONSERVATIVE = [(scheme, cell) for scheme, cell in EVERY_SCHEME if not is_conservative(scheme)]


def steady(**keys):
    return rtqmc.Lognormal(quantity="conductivity", **keys)


@pytest.mark.parametrize("scheme", ["rt", "rt-h", "bdm", "ldg-h:1", "hho", "edg", "conforming"])
def test_integrals_of_a_linear_head(scheme):
    mesh = rtqmc.box_mesh([[0, 0], [4, 2]], [4, 3]).with_boundaries({"dam": "y == 2 and x > 1"})
    solution = rtqmc.discretize(rtqmc.Problem(mesh, steady(), dirichlet={"xmin": 8, "xmax": 4}), scheme).solve()
    assert rtqmc.Integral("u", "dam")(solution) == pytest.approx(3 * 5.5)
    assert rtqmc.Integral("u", ["dam", "ymax", "xmin"])(solution) == pytest.approx(4 * 6 + 2 * 8)
    assert rtqmc.Integral("u")(solution) == pytest.approx(8 * 6)
    assert rtqmc.Integral("flux", region=[[0, 0], [1.5, 1]])(solution) == pytest.approx([1.5, 0], abs=1e-12)


def test_an_outflow_through_several_boundaries_is_their_sum():
    model = site_model()
    solution, names = model.solve(samples(model, 3)), ["xmin", "river", "xmax"]
    assert_close(rtqmc.Outflow([*names, "xmin"])(solution), sum(rtqmc.Outflow(n)(solution) for n in names), 1e-13)


@pytest.mark.parametrize("of", ["u", "gradient", "flux"])
def test_many_points_are_each_as_one(of):
    model, points = site_model(), [[0.25, 0.25], [0.3, 0.9], [0.75, 0.75]]
    solution = model.solve(samples(model, 2))
    assert_close(rtqmc.Point(of, points)(solution), np.stack([rtqmc.Point(of, p)(solution) for p in points], 1), 1e-14)
    assert np.shape(rtqmc.Point("u", points[:1])(model.solve())) == (1,)
    result = rtqmc.estimate(model, {"many": rtqmc.Point(of, np.array(points))}, points=4, accelerate=of == "flux")
    assert result["many"].mean.shape == (3, 2)[: 1 + (of != "u")]
    assert "many" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS)
def test_a_recovered_point_is_of_second_order(cell):
    dim = CELLS[cell][1]
    points, errors = np.random.default_rng(0).random((200, dim)), []
    for divisions in (4, 8):
        problem = rtqmc.Problem(box_mesh(cell, divisions), steady(base="exp(x)"), dirichlet="exp(-x)")
        heads = rtqmc.Point("u", points, recover=True)(rtqmc.discretize(problem).solve())
        errors.append(np.linalg.norm(heads - np.exp(-points[:, 0])))
    assert np.log2(errors[0] / errors[1]) > 1.8


@cache
def with_heads_that_meet(cell):
    dim = CELLS[cell][1]
    fixed = {"xmin": "stage + 1", "river": "stage"} | ({"ymin": "stage + 1 - 2 * x"} if dim > 1 else {})
    robin = {"xmax": {"conductance": "bed", "head": 49.0}}
    return site_problem(cell, [4, 2, 1][:dim], leaky=False, dirichlet=fixed, robin=robin)


@pytest.mark.parametrize(("scheme", "cell"), NOT_CONSERVATIVE)
@pytest.mark.usefixtures("trusted_data")
def test_recovered_outflows_balance(scheme, cell):
    problem = with_heads_that_meet(cell)
    model = rtqmc.discretize(problem, scheme)
    solution = model.solve(samples(model, 3))
    exits = [name for name in problem.mesh.boundaries if name != "wall"]
    total = sum(rtqmc.Outflow(name, recover=True)(solution) for name in exits)
    assert_close(total, solution.cell_sources.sum(axis=1), 1e-10)
    if problem.mesh.dim > 1:
        assert_close(rtqmc.Outflow("ymax", recover=True)(solution), -0.05 * np.exp(0.3 * solution.y[:, 0]), 1e-12)


@pytest.mark.parametrize("scheme", ["conforming", "conforming:2", "edg"])
def test_recovered_outflows_balance_with_leakage(scheme):
    solution = site_model(scheme).solve()
    total = rtqmc.Outflow(["xmin", "xmax", "ymin", "ymax", "river"], recover=True)(solution)
    (leakage,) = (entry for entry in solution.water_balance if entry.kind == "leakage")
    assert total + leakage.outflow - leakage.inflow == pytest.approx(solution.cell_sources.sum(), rel=1e-10)


@pytest.mark.parametrize("scheme", ["conforming", "conforming:2"])
def test_a_recovered_discharge_is_the_energy_on_any_section(scheme):
    model = flow_model(scheme, box_mesh("triangle", 4).with_lines({"section": "x == 0.5"}))
    solution = model.solve(samples(model, 3))
    for outflow in (rtqmc.Outflow("outlet", recover=True), rtqmc.Outflow("section", [1, 0], recover=True)):
        assert_close(outflow(solution), rtqmc.Energy()(solution), 1e-12)


def test_boundaries_that_meet_share_a_residual_to_nearly_second_order():
    """A corner between two fixed heads costs a logarithm."""
    errors = []
    for divisions in (32, 64):
        problem = rtqmc.Problem(box_mesh("triangle", divisions), steady(), dirichlet="exp(x) * cos(y)")
        outflow = rtqmc.Outflow("outlet", recover=True)(rtqmc.discretize(problem, "conforming").solve())
        errors.append(abs(outflow + np.e * np.sin(1)))
    assert np.log2(errors[0] / errors[1]) > 1.5


def test_recover_leaves_alone_what_needs_none():
    solution = flow_model("rt:1", source="x").solve()
    assert rtqmc.Outflow("outlet", recover=True)(solution) == rtqmc.Outflow("outlet")(solution)
    assert rtqmc.Point("u", [0.3, 0.4], recover=True)(solution) == rtqmc.Point("u", [0.3, 0.4])(solution)


LINEAR = {
    "point": lambda **keys: rtqmc.Point("u", [[0.1, 0.2], [0.9, 0.2]], recover=True, **keys),
    "outflow": lambda **keys: rtqmc.Outflow(["river", "xmin", "ymax"], recover=True, **keys),
    "integral": lambda **keys: rtqmc.Integral("u", "ymin", **keys),
    "average": lambda **keys: rtqmc.Average("flux", "east", **keys),
    "field": lambda **keys: rtqmc.Field("u", **keys),
}


@pytest.mark.parametrize("scheme", ["rt", "ldg-h:1", "edg", "conforming"])
@pytest.mark.usefixtures("trusted_data")
def test_due_to_is_with_the_wells_less_without(scheme):
    with_it = site_model(scheme)
    without = rtqmc.discretize(site_problem(wells={"field": with_it.problem.wells["field"].describe()}), scheme)
    y, plain = samples(with_it, 3), {name: output() for name, output in LINEAR.items()}
    parts = {name: output(due_to=["north"]) for name, output in LINEAR.items()}
    runs = (with_it, parts), (with_it, plain), (without, plain)
    means = [rtqmc.estimate(*run, points=2, shifts=2, accelerate=False) for run in runs]
    pumped, idle = with_it.solve(y), without.solve(y)
    for name, output in plain.items():
        assert_close(parts[name](pumped), output(pumped) - output(idle), 1e-9)
        assert_close(means[0][name].mean, means[1][name].mean - means[2][name].mean, 1e-9)
    assert (means[0]["point"].mean < 0).all()


def test_due_to_shares_the_factorization(monkeypatch):
    from rtqmc.solvers.operator import Solver

    model, calls, factor = rtqmc.discretize(site_problem()), [], Solver.factor
    monkeypatch.setattr(Solver, "factor", lambda *arguments: calls.append(1) or factor(*arguments))
    counts = []
    for due_to in (None, "north"):
        rtqmc.estimate(model, {"loss": rtqmc.Outflow("river", due_to=due_to)}, points=4, workers=1, accelerate=False)
        counts.append(len(calls) - sum(counts))
    assert counts[0] == counts[1] > 0


def test_a_subclass_keeps_due_to():
    @dataclass(frozen=True)
    class Drawdown(rtqmc.Point):
        def evaluate(self, solutions):
            return -super().evaluate(solutions)

    solution, keys = site_model().solve(), {"of": "u", "at": [0.1, 0.2], "due_to": "North"}
    assert Drawdown(**keys)(solution) == -rtqmc.Point(**keys)(solution) > 0


def test_new_keys_are_described_only_when_they_are_used():
    assert rtqmc.Outflow("outlet").describe() == {"kind": "outflow", "boundary": "outlet"}
    assert rtqmc.Outflow("outlet", recover=True, due_to="a").describe().keys() == {
        "kind",
        "boundary",
        "recover",
        "due_to",
    }


def test_a_subclass_with_its_own_bind_gets_no_bounds_of_its_parent():
    class Scaled(rtqmc.Energy):
        def bind(self, discretization):
            energy = super().bind(discretization)
            return lambda batch: 1000 * energy(batch)

    errors = rtqmc.budget(flow_model(), {"own": Scaled(), "plain": rtqmc.Energy()}, refinements=1, points=4)
    assert list(errors.bounds) == ["plain"]
    assert errors.result["own"].mean == pytest.approx(1000 * errors.result["plain"].mean, rel=1e-3)


def test_a_subclass_may_have_fields_with_everyday_names():
    @dataclass(frozen=True)
    class Own(rtqmc.Output):
        wells: tuple = ("north",)
        order: int = 2
        measure: str = "mean"
        magnitude: float = 1.0
        recovered: bool = False

        def evaluate(self, solutions):
            return rtqmc.Average("u")(solutions)

    outputs = {"own": Own(), "plain": rtqmc.Average("u")}
    result = rtqmc.compare(site_model(), outputs, ["rt"], points=4, accelerate=False)["rt"].result
    assert result["own"].mean == pytest.approx(result["plain"].mean, rel=1e-12)
