"""Write screen.json: three layers with a screened well, by MODFLOW 6 and its multi-aquifer well package.

    python make_screen.py PATH_TO_MF6

It needs flopy. The grids are ever finer, so that the file shows how far the last has converged.
`tests/sites/test_screens.py` has the same site.
"""

import json
import sys
import tempfile
from pathlib import Path

import flopy
import numpy as np
from scipy.interpolate import RegularGridInterpolator

LAYERS = [(-10, 10.0), (-14, 0.05), (-30, 25.0)]  # bottoms and conductivities; the vertical ones are a tenth
HALF_WIDTH, RECHARGE, RADIUS, SCREEN = 500.0, 5e-4, 0.15, (-26, -2)
RATES = {"pumping": 1500.0, "idle": 0.0}
POINTS = [[30, 0, -5], [30, 0, -22], [100, 100, -5], [100, 100, -22]]


def widths(fineness):
    """The package's well index assumes equal cells, so they grow slowly. The outermost hold the head, and are thin."""
    middle, growth = 4 / fineness, 1 + 0.4 / fineness
    side = middle * growth ** np.maximum(np.arange(200) - 1, 0)
    side = side[np.cumsum(side) < HALF_WIDTH - side / 2]
    side[-1] += HALF_WIDTH - middle / 2 - side.sum()
    return np.concatenate([[0.01], side[::-1], [middle], side, [0.01]])


def solve(program, fineness, rate):
    steps, thickness = widths(fineness), 2 / fineness
    depths = -thickness * (np.arange(15 * fineness) + 0.5)
    k = np.array([next(value for bottom, value in LAYERS if z > bottom) for z in depths])
    count, middle = len(steps), len(steps) // 2
    screened = np.flatnonzero((depths > SCREEN[0]) & (depths < SCREEN[1]))
    is_rim = np.pad(np.zeros((len(k), count - 2, count - 2)), ((0, 0), (1, 1), (1, 1)), constant_values=1)
    with tempfile.TemporaryDirectory() as folder:
        simulation = flopy.mf6.MFSimulation(sim_ws=folder, exe_name=program, verbosity_level=0)
        flopy.mf6.ModflowTdis(simulation)
        closure = {"outer_dvclose": 1e-6, "inner_dvclose": 1e-7, "outer_maximum": 200, "inner_maximum": 2000}
        flopy.mf6.ModflowIms(simulation, linear_acceleration="BICGSTAB", relaxation_factor=0.97, **closure)
        model = flopy.mf6.ModflowGwf(simulation)
        flopy.mf6.ModflowGwfdis(
            model, nlay=len(k), nrow=count, ncol=count, delr=steps, delc=steps, top=0, botm=depths - thickness / 2
        )
        flopy.mf6.ModflowGwfnpf(model, k=k, k33=k / 10)
        flopy.mf6.ModflowGwfic(model, strt=0.0)
        flopy.mf6.ModflowGwfchd(model, stress_period_data=[(tuple(cell), 0.0) for cell in np.argwhere(is_rim)])
        flopy.mf6.ModflowGwfrcha(model, recharge=RECHARGE)
        well = flopy.mf6.ModflowGwfmaw(
            model,
            packagedata=[(0, RADIUS, -30.0, 0.0, "THIEM", len(screened))],
            connectiondata=[(0, n, (layer, middle, middle), 0, -30, 0, 0) for n, layer in enumerate(screened)],
            perioddata=[(0, "rate", -rate)],
            no_well_storage=True,
            head_filerecord="well.hds",
            budget_filerecord="well.cbc",
        )
        flopy.mf6.ModflowGwfoc(
            model,
            head_filerecord="model.hds",
            budget_filerecord="model.cbc",
            saverecord=[("HEAD", "ALL"), ("BUDGET", "ALL")],
        )
        simulation.write_simulation(silent=True)
        has_run, messages = simulation.run_simulation(silent=True, report=True)
        assert has_run, messages
        centres = np.cumsum(steps) - steps / 2 - steps.sum() / 2
        heads = RegularGridInterpolator((centres, centres, depths), model.output.head().get_data().T)
        inflows = well.output.budget().get_data(text="GWF")[0]["q"]
        return {
            "cells": len(k) * count**2,
            "level": round(well.output.head().get_data().item(), 5),
            "from_the_upper_layer": round(inflows[depths[screened] > LAYERS[0][0]].sum(), 3),
            "heads": heads(POINTS).round(5).tolist(),
        }


if __name__ == "__main__":
    found = {name: [solve(sys.argv[1], fineness, rate) for fineness in (1, 2, 4)] for name, rate in RATES.items()}
    Path(__file__).with_name("screen.json").write_text(json.dumps({"points": POINTS} | found, indent=1) + "\n")
