"""Two years of a valley with every law at once, against MODFLOW 6. `tests/data/modflow/make_seasons.py` has it too."""

import json

import numpy as np
import pytest
from support import DATA

import rtqmc

MODFLOW = json.loads((DATA / "modflow" / "seasons.json").read_text())
COARSE, FINE = MODFLOW["runs"]
TIMES = 90 * np.arange(9)


def season(key, value=float):
    before, *values = map(value, MODFLOW["seasons"][key])
    return rtqmc.Schedule(TIMES[:-1], values, before)


def valley(cell, count):
    mesh = rtqmc.box_mesh([[0, 0], [1000, 600]], [5 * count, 3 * count], cell)
    stage = season("flood", lambda rise: f"10 + 0.006 * x + {rise}")
    return rtqmc.Problem(
        mesh.with_regions({"field": "x < 400 and y > 400"}),
        rtqmc.Lognormal(quantity="conductivity", base=5.0),
        aquifer={"bottom": "0.004 * x + 6 * exp(-((x - 650)**2 + (y - 450)**2) / 120**2)", "water_table": True},
        specific_yield=0.12,
        time={"times": TIMES, "initial": "steady"},
        source=season("recharge"),
        dirichlet={"xmin": 10.0},
        robin={"ymin": {"conductance": 0.2, "head": stage, "bottom": "9.5 + 0.006 * x"}},
        drains={"field": {"conductance": 5e-3, "level": 10.8}},
        evaporation={"rate": season("evaporation"), "surface": "10.5 + 0.006 * x + 0.002 * y", "depth": 2.0},
        wells={"W": {"at": [700, 200], "pumping": season("pumping")}},
    )


def test_the_reference_has_converged_and_has_seasons():
    np.testing.assert_allclose(COARSE["heads"], FINE["heads"], atol=0.02)
    assert np.ptp(FINE["heads"], axis=0).min() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "cell"), [("rt", "triangle"), ("conforming", "quadrilateral")])
def test_heads_and_flows_agree_in_every_quarter(scheme, cell):
    solution = rtqmc.discretize(valley(cell, 10), scheme).solve()
    quarters = [solution.at(time) for time in TIMES]
    heads = [rtqmc.Point("u", MODFLOW["points"], recover=True)(each) for each in quarters]
    np.testing.assert_allclose(heads, FINE["heads"], atol=0.02)
    for key, name in {"lake": "xmin", "river": "ymin", "drains": "drains.field", "evaporation": "evaporation"}.items():
        flows, expected = [rtqmc.Outflow(name, recover=True)(each) for each in quarters[1:]], FINE["outflows"][key]
        np.testing.assert_allclose(flows, expected, atol=0.02 * np.abs(expected).max())
    stored = [
        entry.outflow - entry.inflow for each in quarters[1:] for entry in each.water_balance if entry.kind == "storage"
    ]
    expected = FINE["outflows"]["storage"]
    np.testing.assert_allclose(stored, expected, atol=0.02 * np.abs(expected).max())
