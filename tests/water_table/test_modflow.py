"""A valley with every law at once, against MODFLOW 6. `tests/data/modflow/make_water_table.py` has the same site."""

import json
from pathlib import Path

import numpy as np
import pytest

import rtqmc

MODFLOW = json.loads((Path(__file__).parents[1] / "data/modflow/water_table.json").read_text())
COARSE, FINE = MODFLOW["grids"]


def valley(cell, count):
    mesh = rtqmc.box_mesh([[0, 0], [1000, 600]], [5 * count, 3 * count], cell)
    return rtqmc.Problem(
        mesh.with_regions({"field": "x < 400 and y > 400"}),
        rtqmc.Lognormal(quantity="conductivity", base=5.0),
        aquifer={"bottom": "0.004 * x + 16 * exp(-((x - 650)**2 + (y - 450)**2) / 120**2)", "water_table": True},
        source=8e-4,
        dirichlet={"xmin": 10.0},
        robin={"ymin": {"conductance": 0.2, "head": "10 + 0.006 * x", "bottom": "9.5 + 0.006 * x"}},
        drains={"field": {"conductance": 5e-3, "level": 10.8}},
        evaporation={"rate": 1e-3, "surface": "10.5 + 0.006 * x + 0.002 * y", "depth": 2.0},
        wells={"W": {"at": [700, 200], "pumping": 200.0}},
    )


def test_the_reference_has_converged_and_has_a_dry_patch_and_a_perched_river():
    assert COARSE["heads"] == pytest.approx(FINE["heads"], abs=0.003)
    assert FINE["share under 0.1 m"] > 0.03
    assert 0.4 < FINE["share of the river above the water table"] < 0.6


@pytest.mark.parametrize(
    ("scheme", "cell", "count"), [("rt", "triangle", 10), ("rt", "quadrilateral", 20), ("conforming", "triangle", 20)]
)
def test_heads_flows_and_the_dry_patch_agree(scheme, cell, count):
    solution = rtqmc.discretize(valley(cell, count), scheme).solve()
    assert rtqmc.Point("u", MODFLOW["points"], recover=True)(solution) == pytest.approx(FINE["heads"], abs=0.025)
    for key, name in {"lake": "xmin", "river": "ymin", "drains": "drains.field", "evaporation": "evaporation"}.items():
        inflow, outflow = FINE["in and out"][key]
        assert rtqmc.Outflow(name, recover=True)(solution) == pytest.approx(outflow - inflow, rel=0.015)
    assert np.mean(solution.thickness < 0.1) == pytest.approx(FINE["share under 0.1 m"], rel=0.05)
