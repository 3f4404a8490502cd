"""Norms of errors against their true values, and the tables of orders that rest on them."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import fixed_quad
from support import FLOW, assert_close, box_mesh, fixed, flow_model

import rtqmc
from rtqmc.schemes import built_in

ENERGY = {"energy": rtqmc.Energy()}
SINES = {"u": "sin(pi*x) * sin(pi*y)", "flux": ["-pi * cos(pi*x) * sin(pi*y)", "-pi * sin(pi*x) * cos(pi*y)"]}
SOURCE = "2 * pi**2 * sin(pi*x) * sin(pi*y)"
FEW = {"points": 2, "shifts": 2, "workers": 1}


@pytest.mark.parametrize("cell", ["interval", "quadrilateral"])
@pytest.mark.parametrize("k", range(5))
def test_the_error_of_a_projection_has_its_true_norm(cell, k):
    """With u = x^(k+1), the mixed head is its projection, and the error is a Legendre polynomial on each cell."""
    source = f"{-k * (k + 1)} * x**{k - 1}" if k else 0
    problem = rtqmc.Problem(box_mesh(cell, 2), fixed(), source=source, dirichlet={"inlet": 0, "outlet": 1})
    solution = rtqmc.discretize(problem, "rt", k).solve()
    true = 0.5 ** (k + 1) / math.comb(2 * k + 2, k + 1) / math.sqrt(2 * k + 3)
    fine = solution.with_quadrature()
    by_hand = np.sum(fine.quadrature_weights * (fine.values("u") - fine.quadrature_points[0] ** (k + 1)) ** 2)
    basis, u = fine.to_skfem("u")
    by_skfem = np.sum(
        basis.dx * (np.asarray(basis.interpolate(u)) - np.asarray(basis.global_coordinates())[0] ** (k + 1)) ** 2
    )
    assert [solution.error("u", f"x**{k + 1}"), by_hand**0.5, by_skfem**0.5] == pytest.approx([true] * 3, rel=1e-6)


@pytest.mark.parametrize("degree", [1, 4])
def test_an_error_that_hides_from_the_schemes_own_points_has_its_true_norm(degree):
    problem = rtqmc.Problem(box_mesh("interval", 8), fixed(), source="pi**2 * sin(pi*x)")
    solution = rtqmc.discretize(problem, "ldg-h", degree).solve()
    x, flux, true = solution.quadrature_points[0], solution.values("flux")[0], 0.0
    for left, points, values in zip(np.floor(8 * x[:, 0]) / 8, x, flux, strict=True):
        polynomial = np.polynomial.Polynomial.fit(points, values, degree)
        true += fixed_quad(lambda t, p=polynomial: (p(t) + np.pi * np.cos(np.pi * t)) ** 2, left, left + 1 / 8, n=20)[0]
    assert solution.error("flux", ["-pi * cos(pi*x)"]) == pytest.approx(true**0.5, rel=1e-5)
    assert np.sum(solution.quadrature_weights * (flux + np.pi * np.cos(np.pi * x)) ** 2) < true / 4


@pytest.mark.parametrize("scheme", ["rt", "rt:2", "ldg-h", "ldg-h:1", "hho:1", "conforming:3"])
def test_the_default_rule_for_errors_agrees_with_a_far_finer_one(scheme):
    solution = rtqmc.discretize(rtqmc.Problem(box_mesh("triangle", 4, 0.2), fixed(), source=SOURCE), scheme).solve()
    for of, exact in SINES.items():
        assert solution.error(of, exact) == pytest.approx(solution.with_quadrature(19).error(of, exact), rel=2e-3)


@pytest.mark.parametrize("scheme", ["rt:1", "conforming"])
def test_a_finer_rule_reads_the_coefficient_at_its_own_points(scheme):
    problem = rtqmc.Problem(box_mesh("triangle", 3), fixed("1 + x*y"), dirichlet=FLOW)
    fine = rtqmc.discretize(problem, scheme).solve([[0.0], [1.0]]).with_quadrature()
    x, y = fine.quadrature_points
    assert_close(fine.resistivity, np.exp([0, -1])[:, None, None] / (1 + x * y), 1e-12)
    assert_close(fine.values("gradient"), -fine.resistivity[:, None] * fine.values("flux"), 1e-12)
    assert_close(fine.error("flux", lambda x: x[::-1]), fine.error("flux", ["y", "x"]), 1e-14)


def test_norms_of_errors_in_time_are_taken_at_one_time():
    time = {"times": [0.05, 0.1], "initial": "sin(pi*x)", "tolerance": 1e-7}
    model = rtqmc.discretize(
        rtqmc.Problem(box_mesh("interval", 8), fixed(), dirichlet=dict.fromkeys(FLOW, 0), storage=1.0, time=time),
        "rt:1",
    )
    series, exact = model.solve(), {"u": "exp(-0.1 * pi**2) * sin(pi*x)"}
    fine = series.with_quadrature()
    gaps = fine.values("u")[1] - np.exp(-0.1 * np.pi**2) * np.sin(np.pi * fine.quadrature_points[0])
    meshes = rtqmc.compare(model, {"u": rtqmc.Average("u")}, ["rt:1"], refinements=1, exact=exact, **FEW)["rt:1"].meshes
    assert meshes[0]["exact"]["u"]["error"] == pytest.approx(np.sum(fine.quadrature_weights * gaps**2) ** 0.5)
    assert meshes[1]["exact"]["u"]["order"] == pytest.approx(2, abs=0.05)
    with pytest.raises(rtqmc.InputError, match=r"at\(time\)"):
        series.error("u", 0)


def test_a_distance_between_schemes_of_high_degree_is_the_true_one():
    problem = rtqmc.Problem(
        box_mesh("interval", 2),
        rtqmc.Lognormal(quantity="conductivity"),
        source="-12 * x**2",
        dirichlet={"inlet": 0, "outlet": 1},
    )
    comparison = rtqmc.compare(rtqmc.discretize(problem), {"head": rtqmc.Field("u")}, ["rt:3", "rt:4"], workers=1)
    assert comparison["rt:3"].distances["head"]["distance"] == pytest.approx(0.5**4 / 70 / 3)


def test_two_values_of_tau_are_compared_with_a_checkpoint_each(tmp_path):
    schemes = {"τ = 1/2": built_in("ldg-h", 1, tau=0.5), "τ = 3": flow_model("ldg-h:1", tau=3).scheme, "own": "ldg-h:1"}
    for resumed in (0, 4):
        comparison = rtqmc.compare(flow_model(tau=2), ENERGY, schemes, checkpoints=tmp_path, **FEW)
        assert [run.result.resumed_solves for run in comparison.schemes.values()] == [resumed] * 3
    means = [
        rtqmc.estimate(flow_model("ldg-h:1", tau=tau), ENERGY, accelerate=False, **FEW)["energy"].mean
        for tau in (0.5, 3, 2)
    ]
    plain = rtqmc.compare(flow_model(tau=2), ENERGY, schemes, accelerate=False, refinements=1, **FEW)
    assert [run.result["energy"].mean for run in plain.schemes.values()] == means and len(set(means)) == 3


def test_a_scheme_object_keeps_its_tau_on_other_meshes():
    model = flow_model(built_in("hho:1", tau=3))
    assert (model.on(model.mesh.refined()).scheme.tau, model.scheme.degree) == (3, 1)
    assert model.with_scheme("hho").scheme.tau == 3


def test_an_exact_field_may_be_one_value_for_each_cell():
    solution = flow_model().solve()
    assert solution.error("u", solution.u + 0.5) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: built_in("rt", tau=1), "no stabilization"),
        (lambda: built_in("ldg-h:1", 2), "Keep one"),
        (lambda: built_in("ldg-h", tau=-1), "tau"),
        (lambda: flow_model(built_in("ldg-h", tau=1), tau=2), "Keep one"),
        (lambda: rtqmc.compare(flow_model(), ENERGY, {1: "rt"}), "label in text"),
        (lambda: rtqmc.compare(flow_model(), ENERGY, exact="x"), "table of fields"),
        (lambda: rtqmc.compare(flow_model(), ENERGY, exact={"flux": "x"}), "its 2 components"),
        (lambda: flow_model().solve().error("flux", lambda x: x[0]), "2 components"),
    ],
)
def test_doubtful_schemes_and_exact_solutions_are_refused(call, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        call()


def test_an_error_at_rounding_has_no_order():
    model = rtqmc.discretize(rtqmc.Problem(box_mesh("triangle", 2), fixed(), dirichlet=FLOW))
    found = rtqmc.compare(model, ENERGY, ["rt"], refinements=1, exact={"u": "1 - x", "flux": [1, 0]}, **FEW)
    entry = found["rt"].meshes[1]["exact"]
    assert entry["u"]["order"] == pytest.approx(1) and entry["flux"]["order"] is None


@pytest.mark.slow
def test_the_command_prints_the_table_of_orders(tmp_path, command):
    (study := tmp_path / "sines.toml").write_text(
        '[mesh]\nbox = [[0, 0], [1, 1]]\ncells = 4\n[coefficient]\nkind = "lognormal"\nquantity = "conductivity"\n'
        f'[problem]\nsource = "{SOURCE}"\ndirichlet = {{ xmin = 0, xmax = 0, ymin = 0, ymax = 0 }}\n'
        '[outputs]\nenergy = { kind = "energy" }\n'
    )
    words = ["compare", str(study), "--schemes", "rt,rt:2,conforming:2", "--refinements", "2", "--workers", "1"]
    exact = ["--exact", f"u={SINES['u']}", "--exact", f"flux={'; '.join(SINES['flux'])}"]
    printed = command(*words, *exact, "--out", tmp_path / "out").out
    runs = json.loads((tmp_path / "out/result.json").read_text())["schemes"]
    for label, orders in {"rt": [1, 1], "rt:2": [3, 3], "conforming:2": [3, 2]}.items():
        entries = runs[label]["meshes"][-1]["exact"].values()
        assert [entry["order"] for entry in entries] == pytest.approx(orders, abs=0.06)
        assert all(f"{entry['error']:.3e}" in printed for entry in entries)
    assert (tmp_path / "out/accuracy.png").exists()
    assert "Give each field once" in command(*words, "--exact", "x*y").err
