"""What the estimate of the mesh's error adds to a run of 4,096 solves on all cores, and the peak memory of its process.

python benchmarks/mesh_check.py [ROW ...]
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

from common import print_heading, print_row

import rtqmc

CASES = [  # the dimension, the cells along an axis, the scheme, and whether it is a site
    (2, 32, "rt", False),
    (2, 70, "rt", False),
    (2, 70, "rt", True),
    (2, 70, "ldg-h:1", False),
    (2, 223, "rt", False),
    (3, 12, "rt", True),
    (3, 20, "conforming", False),
]


def study(dim, divisions, is_site):
    """A site has an untruncated field, recharge and a well, and adds a travel time, a drawdown and a field."""
    modes = rtqmc.Matern(length=0.2) if is_site else rtqmc.Matern(length=0.3, count=50)
    keys = {"source": 0.3, "wells": {"w": {"at": [0.62, 0.41, 0.53][:dim], "pumping": 0.15}}} if is_site else {}
    outputs = {
        "discharge": rtqmc.Outflow("xmax", quantiles=[0.9]),
        "head": rtqmc.Point("u", [0.31, 0.43, 0.52][:dim], recover=True, above=[0.7]),
    }
    if is_site:
        outputs["time"] = rtqmc.TravelTime([0.11, 0.72, 0.33][:dim], 0.2)
        outputs["drawdown"] = rtqmc.Point("u", [0.52, 0.33, 0.51][:dim], recover=True, due_to="w")
        outputs["map"] = rtqmc.Field("u")
    mesh, field = rtqmc.box_mesh([[0] * dim, [1] * dim], divisions), rtqmc.Lognormal(modes, quantity="conductivity")
    return rtqmc.Problem(mesh, field, dirichlet={"xmin": 1, "xmax": 0}, **keys), outputs


def measure(dim, divisions, scheme, is_site):
    warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
    problem, outputs = study(dim, divisions, is_site)
    start = time.perf_counter()
    model = rtqmc.discretize(problem, scheme)
    setup = time.perf_counter() - start
    result = rtqmc.estimate(model, outputs, points=256, mesh_check=True)
    run = setup + result.seconds  # which leaves out the estimate
    check = time.perf_counter() - start - run
    answers = [part for each in result.outputs.values() for part in (each, *each.quantiles, *each.probabilities)]
    return (
        f"{problem.mesh.cell_count:,} {'triangles' if dim == 2 else 'tetrahedra'}{', a site' * is_site}",
        f"`{scheme}`",
        f"{run:.1f}",
        f"{check:.1f}",
        f"{check / run:.0%}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f}",
        f"{sum(part.mesh_error is not None for part in answers)} of {len(answers)}",
    )


if __name__ == "__main__":
    print_heading("Mesh", "Scheme", "Run, s", "Estimate, s", "Added", "Peak memory, GB", "Answers with a figure")
    for row in map(int, sys.argv[1:] or range(len(CASES))):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print_row(*process.submit(measure, *CASES[row]).result())
