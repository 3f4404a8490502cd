"""Write seasons.json: two years of a small valley with a water table, by MODFLOW 6 and its Newton formulation.

    python make_seasons.py PATH_TO_MF6

It needs flopy. The second run has half the cell size and a third of the step, which shows how far it has converged.
`tests/transient/test_seasons_modflow.py` has the same site.
"""

import json
import sys
import tempfile
from pathlib import Path

import flopy
import numpy as np
from scipy.interpolate import RegularGridInterpolator

LENGTH, WIDTH, CONDUCTIVITY, WELL, QUARTER = 1000.0, 600.0, 5.0, (700, 200), 90.0
POINTS = [[100, 100], [300, 300], [500, 100], [700, 300], [900, 100], [900, 500], [400, 550]]
TERMS = {"lake": "GHB", "river": "RIV", "drains": "DRN", "evaporation": "EVTA", "storage": "STO-SY"}
SEASONS = {  # for the steady start, and then for each quarter
    "recharge": [8e-4, 2e-3, 4e-4, 0.0, 8e-4, 1e-3, 0.0, 0.0, 1.5e-3],
    "evaporation": [1e-3, 2e-4, 1e-3, 3e-3, 8e-4, 2e-4, 1.5e-3, 3e-3, 8e-4],
    "flood": [0.0, 0.8, 0.2, -0.3, 0.0, 0.4, -0.2, -0.3, 0.3],
    "pumping": [0.0, 0.0, 150.0, 300.0, 0.0, 0.0, 300.0, 300.0, 0.0],
}


def solve(program, step, steps):
    xs, ys = np.arange(step / 2, LENGTH, step), np.arange(step / 2, WIDTH, step)[::-1]
    x, y = np.meshgrid(xs, ys)
    bottom, stage = 0.004 * x + 6 * np.exp(-((x - 650) ** 2 + (y - 450) ** 2) / 120**2), 10 + 0.006 * x

    def listed(is_inside, *maps):
        columns = [np.broadcast_to(each, x.shape)[is_inside] for each in maps]
        return [((0, *cell), *values) for cell, *values in zip(np.argwhere(is_inside), *columns, strict=True)]

    def by_period(key, data):
        return {period: data(value) for period, value in enumerate(SEASONS[key])}

    with tempfile.TemporaryDirectory() as folder:
        simulation = flopy.mf6.MFSimulation(sim_ws=folder, exe_name=program, verbosity_level=0)
        flopy.mf6.ModflowTdis(simulation, nper=9, perioddata=[(1.0, 1, 1.0)] + [(QUARTER, steps, 1.0)] * 8)
        closure = {"outer_dvclose": 1e-6, "inner_dvclose": 1e-7, "outer_maximum": 500, "inner_maximum": 500}
        flopy.mf6.ModflowIms(simulation, complexity="MODERATE", linear_acceleration="BICGSTAB", **closure)
        model = flopy.mf6.ModflowGwf(simulation, newtonoptions="NEWTON", save_flows=True)
        flopy.mf6.ModflowGwfdis(model, nrow=len(ys), ncol=len(xs), delr=step, delc=step, top=30, botm=bottom[None])
        flopy.mf6.ModflowGwfnpf(model, icelltype=1, k=CONDUCTIVITY)
        flopy.mf6.ModflowGwfic(model, strt=20.0)
        flopy.mf6.ModflowGwfsto(model, iconvert=1, ss=0.0, sy=0.12, steady_state={0: True}, transient={1: True})
        flopy.mf6.ModflowGwfrcha(model, recharge=by_period("recharge", float))
        # The lake's head is fixed on the edge, half a cell from the centres, with 10 m of water beside it.
        flopy.mf6.ModflowGwfghb(model, stress_period_data=listed(x < step, 10.0, 2 * CONDUCTIVITY * 10))
        # The river is the southern edge. The well lies between four cells, which share it.
        river = by_period("flood", lambda rise: listed(y < step, stage + rise, 0.2 * step, stage - 0.5))
        flopy.mf6.ModflowGwfriv(model, stress_period_data=river)
        at_well = (abs(x - WELL[0]) < step) & (abs(y - WELL[1]) < step)
        flopy.mf6.ModflowGwfwel(model, stress_period_data=by_period("pumping", lambda rate: listed(at_well, -rate / 4)))
        flopy.mf6.ModflowGwfdrn(model, stress_period_data=listed((x < 400) & (y > 400), 10.8, 5e-3 * step**2))
        surface = 10.5 + 0.006 * x + 0.002 * y
        flopy.mf6.ModflowGwfevta(model, surface=surface, rate=by_period("evaporation", float), depth=2.0)
        saved = [("HEAD", "LAST"), ("BUDGET", "LAST")]
        flopy.mf6.ModflowGwfoc(model, head_filerecord="model.hds", budget_filerecord="model.cbc", saverecord=saved)
        simulation.write_simulation(silent=True)
        has_run, messages = simulation.run_simulation(silent=True, report=True)
        assert has_run, messages
        heads, budget = model.output.head().get_alldata()[:, 0], model.output.budget()
        gains = {name: budget.get_data(text=text)[-8:] for name, text in TERMS.items()}
        return {
            "cells": x.size,
            "steps a quarter": steps,
            "heads": [RegularGridInterpolator((xs, ys), each.T)(POINTS).round(4).tolist() for each in heads],
            "outflows": {
                name: [round(-float((q["q"] if q.dtype.names else q).sum()), 2) for q in flows]
                for name, flows in gains.items()
            },
        }


if __name__ == "__main__":
    runs = [solve(sys.argv[1], *sizes) for sizes in ((20.0, 30), (10.0, 90))]
    found = {"points": POINTS, "seasons": SEASONS, "runs": runs}
    Path(__file__).with_name("seasons.json").write_text(json.dumps(found) + "\n")
