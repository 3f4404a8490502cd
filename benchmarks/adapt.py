"""The time to a total error of 0.5% in a well field: adapted meshes against uniform ones, side by side.

python benchmarks/adapt.py

The total error is the largest, over the outputs, of the mesh's error plus the interval's half-width. The mesh's error
is measured against a finer adapted mesh of degree 1, on the same samples. Adaptation is charged for everything. Uniform
refinement is charged only for its last mesh, as if it had known which to take. A whole run there would take most of an
hour, so a part of it is timed, and the rest is projected.
"""

import time
import warnings

import numpy as np
from common import print_heading, print_row

import rtqmc

GOAL, FOR_SAMPLING, GAP = 0.005, 0.002, 0.01
MOST_CELLS, TIMED_SOLVES = 400_000, 128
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
    y = np.random.default_rng(0).standard_normal((4, model.dimension))
    solutions = [model.solve(np.array([row, -row])) for row in y]
    return np.array([np.mean([output(pair) for pair in solutions]) for output in OUTPUTS.values()])


def main():
    warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
    model = rtqmc.discretize(well_field())
    exact = means(rtqmc.adapt(model, OUTPUTS, relative_tolerance=GAP / 2).model.with_scheme("rt:1"))
    print_heading("Mesh", "Cells", "Mesh error", "Total error", "Seconds")

    start = time.perf_counter()
    adapted = rtqmc.adapt(model, OUTPUTS, relative_tolerance=GAP, workers=1)
    adapting = time.perf_counter() - start
    result = rtqmc.estimate(adapted.model, OUTPUTS, relative_tolerance=FOR_SAMPLING, workers=1)
    seconds = time.perf_counter() - start
    widths = np.array([part.half_width / abs(part.mean) for part in result.outputs.values()])

    def show(name, model, seconds=""):
        errors = np.abs(means(model) / exact - 1)
        print_row(name, f"{model.mesh.cell_count:,}", f"{errors.max():.2%}", f"{(errors + widths).max():.2%}", seconds)
        return (errors + widths).max()

    show("adapted", adapted.model, f"{seconds:.1f}, of which {adapting:.1f} to adapt")
    mesh, total = model.mesh, np.inf
    while total > GOAL and mesh.cell_count < MOST_CELLS:
        start = time.perf_counter()
        uniform = model.on(mesh := mesh.refined())
        setting_up = time.perf_counter() - start
        total = show("uniform", uniform)
    start = time.perf_counter()
    part = rtqmc.estimate(uniform, OUTPUTS, points=TIMED_SOLVES // 8, shifts=8, workers=1)
    timed = time.perf_counter() - start
    projected = setting_up + timed * result.solves / part.solves
    print(f"\nThe last uniform mesh {'meets' if total <= GOAL else 'still misses'} the goal.")
    print(f"Its set-up and {part.solves} solves took {setting_up + timed:.0f} s,", end=" ")
    print(f"or {(setting_up + timed) / seconds:.0f} times as long as all of the adapted run.")
    print(f"All {result.solves:,} would take {projected:,.0f} s, or {projected / seconds:,.0f} times as long.")


if __name__ == "__main__":
    main()
