"""What ten particles add to the time of a sample, side by side on one thread.

python benchmarks/travel_times.py
"""

import time

import numpy as np
from common import print_heading, print_row

import rtqmc

ROUNDS = 5
BOX = [[0, 0], [1, 1]]
MESHES = {
    "2,048 triangles": lambda: rtqmc.box_mesh(BOX, [32, 32]),
    "2,025 quadrilaterals": lambda: rtqmc.box_mesh(BOX, [45, 45], "quadrilateral"),
    "2,058 tetrahedra": lambda: rtqmc.box_mesh([[0, 0, 0], [1, 1, 1]], [7, 7, 7]),
}


def seconds_a_sample(model, contenders):
    """Each contender's best round, less the set-up that a shorter run takes too."""
    most = 256 if model.mesh.cell_type == "triangle" else 32
    best = {(name, points): np.inf for name in contenders for points in (16, most)}
    for _ in range(ROUNDS):
        for name, points in best:
            start = time.perf_counter()
            rtqmc.estimate(model, contenders[name], points=points, workers=1, accelerate=False)
            best[name, points] = min(best[name, points], time.perf_counter() - start)
    return [(best[name, most] - best[name, 16]) / (16 * (most - 16)) for name in contenders]


def main():
    print_heading("Mesh", "ms a sample", "With ten from a boundary", "With ten points")
    field = rtqmc.Lognormal(rtqmc.Matern(variance=1.0, length=0.3, smoothness=1.5, count=50), quantity="conductivity")
    for label, make in MESHES.items():
        mesh = make()
        model = rtqmc.discretize(rtqmc.Problem(mesh, field, dirichlet={"xmin": 1, "xmax": 0}))
        plain = {"discharge": rtqmc.Outflow("xmax")}
        points = [[0.0, y, 0.45][: mesh.dim] for y in np.linspace(0.05, 0.95, 10)]
        contenders = {
            "plain": plain,
            "boundary": plain | {"time": rtqmc.TravelTime("xmin", 0.25, particles=10)},
            "points": plain | {f"time {i}": rtqmc.TravelTime(point, 0.25) for i, point in enumerate(points)},
        }
        alone, *tracked = seconds_a_sample(model, contenders)
        print_row(label, f"{1e3 * alone:.3f}", *(f"{seconds / alone - 1:+.0%}" for seconds in tracked))


if __name__ == "__main__":
    main()
