"""Set-up time, speed and peak memory as the mesh grows; one solve against `splu`; and two workers against one.

python benchmarks/scale.py
"""

import json
import resource
import statistics
import subprocess
import sys
import time

import numpy as np
import skfem
from common import MESHES, child, lognormal_case, print_heading, print_row
from scipy.spatial import Delaunay

import rtqmc

SIZES = [
    ("2000", "rt"),
    ("20000", "rt"),
    ("20000", "rt-h"),
    ("20000", "ldg-h:1"),
    ("200000", "rt"),
    ("200000", "rt-h"),
    ("cube", "rt"),
]


def mesh_of(size):
    if size == "cube":
        return skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 21)] * 3)
    if size != "200000":
        return rtqmc.read_mesh(MESHES / f"square-{size}.msh")
    points = np.mgrid[:317, :317].reshape(2, -1).astype(float)
    inside = ((points > 0) & (points < 316)).all(axis=0)
    points[:, inside] += np.random.default_rng(0).uniform(-0.3, 0.3, (2, inside.sum()))
    return skfem.MeshTri(points / 316, np.ascontiguousarray(Delaunay(points.T).simplices.T))


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def grow(size, scheme):
    problem, fields = lognormal_case(mesh_of(size))
    start = time.perf_counter()
    model = rtqmc.discretize(problem, scheme)
    model.solve(np.zeros((2, model.dimension)))  # the index maps are made on first use
    set_up = time.perf_counter() - start
    result = rtqmc.estimate(model, fields, points=max(4, model.batch_size // 2), accelerate=False, workers=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    figures = (
        f"{set_up:.1f}",
        f"{1e3 * result.seconds / result.solves:.3g}",
        f"{peak / 1e9:.2f}",
        f"{result.mass_defect:.0e}",
    )
    return [f"`{scheme}`", f"{model.mesh.cell_count:,}", model.solver, model.batch_size, *figures]


def one_solve(size, scheme):
    """The times of `discretize` with a first solve, and of a later solve, over those of the `splu` route."""
    problem, times = lognormal_case(mesh_of(size))[0], {"auto": [], "superlu": []}
    for _ in range(3):
        for solver, pairs in times.items():
            model, set_up = timed(rtqmc.discretize, problem, scheme, solver=solver)
            pairs.append((set_up + timed(model.solve)[1], timed(model.solve)[1]))
    first, later = np.median(times["auto"], axis=0) / np.median(times["superlu"], axis=0)
    return [f"`{scheme}`", f"{problem.mesh.cell_count:,}", f"{first:.2f}", f"{later:.2f}"]


def two_workers():
    problem, fields = lognormal_case(mesh_of("2000"))
    model, ratios = rtqmc.discretize(problem), []
    for _ in range(3):
        one, two = (rtqmc.estimate(model, fields, points=4096, accelerate=False, workers=workers) for workers in (1, 2))
        if not np.array_equal(one["flux"].mean, two["flux"].mean):
            raise SystemExit("the results differ")
        ratios.append(one.seconds / two.seconds)
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}) on {one.solves:,} solves"


def main():
    print_heading("Scheme", "Cells", "Solver", "Batch", "Set-up, s", "ms per sample", "Peak memory, GB", "Mass defect")
    for size, scheme in SIZES:
        print_row(*child("scale.py", "grow", size, scheme)[0])
    print_heading("Scheme", "Cells", "Set-up and one solve, over `splu`", "A later solve, over `splu`")
    for size in ("2000", "20000"):
        for scheme in ("rt", "conforming"):
            print_row(*child("scale.py", "one_solve", size, scheme)[0])
    print("\nTwo workers over one:", child("scale.py", "two_workers")[0])
    command = [sys.executable, "-m", "rtqmc", "--help"]
    print(f"--help: {min(timed(subprocess.run, command, capture_output=True)[1] for _ in range(5)):.2f} s")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps({f.__name__: f for f in (grow, one_solve, two_workers)}[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
