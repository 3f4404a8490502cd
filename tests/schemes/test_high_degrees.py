"""Every degree against NGSolve's values from `benchmarks/ngsolve_degrees.py`, and the solvers at high degrees."""

import json
import tracemalloc

import numpy as np
import pytest
from support import FLOW, REFERENCE, assert_close, box_mesh, flow_model, samples

import rtqmc
from rtqmc.model.model import solution_map_of
from rtqmc.solvers.plan import INTERPRETER_BYTES

STORED = json.loads((REFERENCE / "degrees.json").read_text())


def case(entry):
    is_slow = entry["cell"].endswith("hedron") and entry["degree"] > 1
    return pytest.param(entry, id="{scheme}:{degree}-{cell}".format(**entry), marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("entry", [case(entry) for entry in STORED["solves"]])
@pytest.mark.filterwarnings("ignore:tau times the cell size")
def test_every_degree_agrees_with_ngsolve(entry):
    name, arrays = entry["scheme"], STORED["meshes"][entry["cell"]]
    mesh = rtqmc.Mesh.from_arrays(np.transpose(arrays["points"]), np.transpose(arrays["cells"]))
    quantity = "conductivity" if name == "conforming" else "resistivity"
    problem = rtqmc.Problem(mesh, rtqmc.Lognormal([1.0], quantity=quantity, base="1 + 9*x"), source="1 + 3*x**2")
    tau = STORED["tau"] if name in ("ldg-h", "edg", "hho") else None
    model = rtqmc.discretize(problem, name, entry["degree"], tau=tau, quadrature=entry["quadrature"], averaging="none")
    solutions = model.solve([[1.0], [0.0]])
    assert_close(rtqmc.Energy()(solutions)[1], entry["energy"], 1e-8)
    assert_close(rtqmc.Average("u")(solutions)[1], entry["u"], 1e-8)
    assert_close(np.ravel(rtqmc.Average("flux")(solutions)[1])[0], entry["flux"], 1e-8)


@pytest.mark.parametrize(
    ("scheme", "cell"), [("ldg-h:3", "quadrilateral"), ("hho:2", "tetrahedron"), ("conforming:4", "tetrahedron")]
)
def test_large_cell_matrices_agree_with_the_whole_system(scheme, cell):
    field = rtqmc.Lognormal(rtqmc.Sine(3, decay=0.5), quantity="conductivity")
    random = {"rain": {"distribution": "normal", "mean": 1.0, "std": 0.5}}
    problem = rtqmc.Problem(box_mesh(cell, 2, 0.2), field, source="rain * x", dirichlet=FLOW, random=random)
    fast, plain = (rtqmc.discretize(problem, scheme, solver=solver) for solver in ("cholesky", "superlu"))
    y = samples(fast, 2)
    solutions, expected = fast.solve(y), plain.solve(y)
    for output in (rtqmc.Average("u"), rtqmc.Average("flux"), rtqmc.Energy()):
        assert_close(output(solutions), output(expected), 1e-10)


@pytest.mark.parametrize("scheme", ["rt:1", "conforming:2"])
def test_cell_matrices_need_no_table_under_a_water_table_in_time(scheme, monkeypatch):
    def heads():
        problem = rtqmc.Problem(
            box_mesh("triangle", 2),
            rtqmc.Lognormal(rtqmc.Sine(2), quantity="conductivity"),
            dirichlet={"inlet": 2.0},
            aquifer={"bottom": 0, "water_table": True},
            specific_yield=0.1,
            source=1.0,
            time={"times": [0.05], "initial": 2.0, "tolerance": 0.01},
        )
        return rtqmc.Average("u")(rtqmc.discretize(problem, scheme).solve([[1.0, -1.0], [0.0, 2.0]]))

    expected = heads()
    monkeypatch.setattr("rtqmc.solvers.local.LARGEST_TABULATED", 0)
    assert_close(heads(), expected, 1e-8)


@pytest.mark.parametrize(("jump", "solver"), [(1e3, "auto"), (1e3, "cg"), (1e9, "auto")])
@pytest.mark.parametrize(
    ("scheme", "cell", "divisions"),
    [("ldg-h:4", "triangle", 8), pytest.param("rt:4", "tetrahedron", 2, marks=pytest.mark.slow)],
)
def test_degree_four_conserves_mass_with_every_solver(scheme, cell, divisions, jump, solver):
    field = rtqmc.Lognormal(rtqmc.Sine(3), quantity="conductivity", base=f"1 + {jump} * (x > 0.47)")
    problem = rtqmc.Problem(box_mesh(cell, divisions, 0.2), field, source="1 + x", dirichlet=FLOW)
    model = rtqmc.discretize(problem, scheme, solver=solver)
    assert solution_map_of(model).plan.is_single_precision == (jump < 1e4 and solver == "auto")
    assert np.max(model.solve(samples(model, 3)).mass_defect) < 1e-10


@pytest.mark.parametrize("jump", [0.0, 5e3])
@pytest.mark.parametrize("scheme", ["conforming:3", "edg:3"])
def test_a_run_that_saves_a_correction_keeps_eight_digits(scheme, jump):
    field = rtqmc.Lognormal(rtqmc.Sine(3), quantity="conductivity", base=f"1 + {jump} * (abs(x - 0.5) < 0.25)")
    problem = rtqmc.Problem(box_mesh("triangle", 12), field, dirichlet=FLOW)
    model = solution_map_of(rtqmc.discretize(problem, scheme))
    y = np.random.default_rng(0).standard_normal((8, 3))
    assert model.plan.accuracy_for_sums > 1e-10
    rough, exact = model.solve(y, model.plan.accuracy_for_sums), model.solve(y)
    for of in ("u", "flux"):
        assert_close(rough.values(of), exact.values(of), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["rt:3", "conforming:4"])
def test_the_memory_model_covers_large_cell_matrices(scheme):
    tracemalloc.start()
    try:
        model = flow_model(scheme, box_mesh("hexahedron", 2), source=1.0, memory_gb=0.4)
        plan = solution_map_of(model).plan
        rtqmc.Energy()(model.solve(samples(model, plan.batch)))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.2 < peak / (plan.memory - INTERPRETER_BYTES) < 1


def test_a_degree_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("rtqmc.base.memory.machine_memory", lambda: 8 * 10**9)
    with pytest.raises(rtqmc.InputError, match="lower degree"):
        flow_model("ldg-h:4", box_mesh("hexahedron", 12))
