"""The time to a total error of 0.5% in a well field: adapted meshes against uniform ones, side by side.

python benchmarks/adapt.py

The total error is the largest, over the outputs, of the mesh's error plus the interval's half-width. The mesh's error
is measured against a much finer adapted mesh of degree 1, on the same samples. Uniform refinement is charged only for
its one run on the coarsest mesh that is good enough, as if it had known which. Adaptation is charged for everything.
"""

import time
import warnings

import numpy as np
from common import print_heading, print_row

import rtqmc

GOAL, FOR_SAMPLING, GAP = 0.005, 0.002, 0.02
WELLS = {"north": [2910, 1630], "south": [3170, 1110], "east": [3730, 1790]}
OUTPUTS = {
    "drawdown": rtqmc.Point("u", [2935, 1650], recover=True, due_to=list(WELLS)),
    "depletion": rtqmc.Outflow("river", due_to=list(WELLS)),
}


def well_field():
    """Three wells by a leaky river, and a piezometer 32 m from one of them."""
    mesh = rtqmc.box_mesh([[0, 0], [5000, 3000]], [20, 12]).with_lines({"river": "x == 2500"})
    modes = rtqmc.Matern(variance=0.5, length=1500, smoothness=1.5, count=30)
    return rtqmc.Problem(
        mesh,
        rtqmc.Lognormal(modes, quantity="conductivity", base=500.0),
        dirichlet={"xmin": 52.0, "xmax": 53.0},
        robin={"river": {"conductance": 2.0, "head": 50.0}},
        wells={name: {"at": at, "pumping": 1000.0} for name, at in WELLS.items()},
    )


def means(model):
    y = np.random.default_rng(0).standard_normal((16, model.dimension))
    solutions = [model.solve(np.array([row, -row])) for row in y]
    return np.array([np.mean([output(pair) for pair in solutions]) for output in OUTPUTS.values()])


def timed_run(model):
    start = time.perf_counter()
    result = rtqmc.estimate(model, OUTPUTS, relative_tolerance=FOR_SAMPLING, workers=1)
    return time.perf_counter() - start, np.array([part.half_width / abs(part.mean) for part in result.outputs.values()])


def main():
    warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
    model = rtqmc.discretize(well_field())
    exact = means(rtqmc.adapt(model, OUTPUTS, relative_tolerance=GAP / 5).model.with_scheme("rt:1"))
    print_heading("Mesh", "Cells", "Mesh error", "Total error", "Seconds")

    start = time.perf_counter()
    adapted = rtqmc.adapt(model, OUTPUTS, relative_tolerance=GAP, workers=1)
    adapting = time.perf_counter() - start
    (running, widths), errors = timed_run(adapted.model), np.abs(means(adapted.model) / exact - 1)
    seconds = f"{adapting + running:.1f}, of which {adapting:.1f} to adapt"
    print_row(
        "adapted", f"{adapted.mesh.cell_count:,}", f"{errors.max():.2%}", f"{(errors + widths).max():.2%}", seconds
    )

    mesh = model.mesh
    while True:
        start = time.perf_counter()
        uniform = model.on(mesh := mesh.refined())
        setting_up, errors = time.perf_counter() - start, np.abs(means(uniform) / exact - 1)
        if errors.max() + FOR_SAMPLING / 2 <= GOAL:
            break
        print_row("uniform", f"{mesh.cell_count:,}", f"{errors.max():.2%}", "", "")
    sampling, widths = timed_run(uniform)
    total = (errors + widths).max()
    print_row("uniform", f"{mesh.cell_count:,}", f"{errors.max():.2%}", f"{total:.2%}", f"{setting_up + sampling:.0f}")
    print(f"\nAdaptation is {(setting_up + sampling) / (adapting + running):.0f} times sooner.")


if __name__ == "__main__":
    main()
