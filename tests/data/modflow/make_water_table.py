"""Write water_table.json: a small valley with a water table, by MODFLOW 6 and its Newton formulation.

    python make_water_table.py PATH_TO_MF6

It needs flopy. There are two grids, so that the file shows how far the finer one has converged.
`tests/water_table/test_modflow.py` has the same site.
"""

import json
import sys
import tempfile
from pathlib import Path

import flopy
import numpy as np
from scipy.interpolate import RegularGridInterpolator

LENGTH, WIDTH, CONDUCTIVITY, RECHARGE, PUMPING, WELL = 1000.0, 600.0, 5.0, 8e-4, 200.0, (700, 200)
POINTS = [[100, 100], [300, 300], [500, 100], [700, 300], [900, 100], [900, 500], [400, 550], [650, 450]]
TERMS = {"lake": "GHB", "river": "RIV", "drains": "DRN", "evaporation": "EVTA"}


def solve(program, step):
    xs, ys = np.arange(step / 2, LENGTH, step), np.arange(step / 2, WIDTH, step)[::-1]
    x, y = np.meshgrid(xs, ys)
    bottom = 0.004 * x + 16 * np.exp(-((x - 650) ** 2 + (y - 450) ** 2) / 120**2)
    stage = 10 + 0.006 * x

    def listed(is_inside, *maps):
        columns = [np.broadcast_to(each, x.shape)[is_inside] for each in maps]
        return [((0, *cell), *values) for cell, *values in zip(np.argwhere(is_inside), *columns, strict=True)]

    with tempfile.TemporaryDirectory() as folder:
        simulation = flopy.mf6.MFSimulation(sim_ws=folder, exe_name=program, verbosity_level=0)
        flopy.mf6.ModflowTdis(simulation)
        closure = {"outer_dvclose": 1e-6, "inner_dvclose": 1e-7, "outer_maximum": 500, "inner_maximum": 500}
        flopy.mf6.ModflowIms(simulation, complexity="COMPLEX", backtracking_number=0, **closure)
        model = flopy.mf6.ModflowGwf(simulation, newtonoptions="NEWTON", save_flows=True)
        flopy.mf6.ModflowGwfdis(model, nrow=len(ys), ncol=len(xs), delr=step, delc=step, top=30, botm=bottom[None])
        flopy.mf6.ModflowGwfnpf(model, icelltype=1, k=CONDUCTIVITY)
        flopy.mf6.ModflowGwfic(model, strt=25.0)
        flopy.mf6.ModflowGwfrcha(model, recharge=RECHARGE)
        # The lake's head is fixed on the edge, half a cell from the centres, with 10 m of water beside it.
        flopy.mf6.ModflowGwfghb(model, stress_period_data=listed(x < step, 10.0, 2 * CONDUCTIVITY * 10))
        # The river is the southern edge. The well lies between four cells, which share it.
        river = listed(y < step, stage, 0.2 * step, stage - 0.5)
        flopy.mf6.ModflowGwfriv(model, stress_period_data=river)
        at_well = (abs(x - WELL[0]) < step) & (abs(y - WELL[1]) < step)
        flopy.mf6.ModflowGwfwel(model, stress_period_data=listed(at_well, -PUMPING / 4))
        flopy.mf6.ModflowGwfdrn(model, stress_period_data=listed((x < 400) & (y > 400), 10.8, 5e-3 * step**2))
        flopy.mf6.ModflowGwfevta(model, surface=10.5 + 0.006 * x + 0.002 * y, rate=1e-3, depth=2.0)
        saved = [("HEAD", "ALL"), ("BUDGET", "ALL")]
        flopy.mf6.ModflowGwfoc(model, head_filerecord="model.hds", budget_filerecord="model.cbc", saverecord=saved)
        simulation.write_simulation(silent=True)
        has_run, messages = simulation.run_simulation(silent=True, report=True)
        assert has_run, messages
        heads, budget = model.output.head().get_data()[0], model.output.budget()
        gains = {name: budget.get_data(text=text)[0]["q"] for name, text in TERMS.items()}
        return {
            "cells": heads.size,
            "heads": RegularGridInterpolator((xs, ys), heads.T)(POINTS).round(4).tolist(),
            "in and out": {
                name: [round(q.clip(0).sum(), 3), round((-q).clip(0).sum(), 3)] for name, q in gains.items()
            },
            "share under 0.1 m": round((heads - bottom < 0.1).mean(), 4),
            "share of the river above the water table": round((heads < stage - 0.5)[-1].mean(), 4),
        }


if __name__ == "__main__":
    found = {"points": POINTS, "grids": [solve(sys.argv[1], step) for step in (10.0, 5.0)]}
    Path(__file__).with_name("water_table.json").write_text(json.dumps(found, indent=1) + "\n")
