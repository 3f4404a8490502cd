"""Every degree against NGSolve's values from `benchmarks/ngsolve_degrees.py`, and the solvers at high degrees."""

import json

import numpy as np
import pytest
from support import REFERENCE, assert_close

import rtqmc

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
