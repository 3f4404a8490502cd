"""What a site's features cost, as ratios to `rt-h` on the same mesh without them. Takes about three minutes.

    python benchmarks/sites.py

Each is a whole `estimate` on one worker. The variants run in turn, and each one's fastest round counts.
"""

import time

import numpy as np
from common import print_heading, print_row

import rtqmc

MESHES = [([40, 24], 128), ([130, 78], 8)]  # boxes, and points a shift
ROUNDS = 7
RANDOM = {
    "rain": {"distribution": "lognormal", "median": 4e-4, "sigma": 0.3},
    "stage": {"distribution": "normal", "mean": 50.0, "std": 0.4},
}
SITE = {
    "source": "rain",
    "robin": {"river": {"conductance": 2.0, "head": "stage"}},
    "wells": {"north": {"at": [2900, 1600], "pumping": 2000.0}, "south": {"at": [3400, 700], "pumping": 900.0}},
    "random": RANDOM,
    "anisotropy": {"factors": [1.0, 0.1], "angle": 20},
}
VARIANTS = {
    "none": {},
    "a river, two wells, anisotropy, random recharge and stage": SITE,
    "the same, and a leaky wall": SITE | {"barriers": {"fault": 0.1}},
    "the same, and a drawdown `due_to` one well": SITE | {"due_to": "north"},
    "the same, with a tensor that turns within the cells": SITE
    | {"anisotropy": {"factors": [1, 0.1], "angle": "x / 50"}},
    "the same, with a source that is no sum of products": SITE | {"source": "4e-4 * exp(-rain * x)"},
    "the same, and leakage everywhere": SITE | {"leakage": {"conductance": 1e-4, "head": 55.0}},
}


def study(mesh, anisotropy=None, due_to=None, **keys):
    field = rtqmc.Lognormal(rtqmc.Sine(50), quantity="conductivity", base=500.0, anisotropy=anisotropy)
    problem = rtqmc.Problem(mesh, field, dirichlet={"xmin": 52.0, "xmax": 53.0}, **{"source": 4e-4} | keys)
    outputs = {"flow": rtqmc.Outflow("xmin"), "head": rtqmc.Point("u", [3210, 1910], due_to=due_to)}
    return rtqmc.discretize(problem, "rt-h"), outputs


def seconds_per_sample(model, outputs, points):
    start = time.perf_counter()
    result = rtqmc.estimate(model, outputs, points=points, shifts=8, accelerate=False, workers=1)
    return (time.perf_counter() - start) / result.solves


def column(boxes, points):
    mesh = rtqmc.box_mesh([[0, 0], [5000, 3000]], boxes).with_lines({"river": "x == 2500", "fault": "x == 4000"})
    studies = [study(mesh, **keys) for keys in VARIANTS.values()]
    times = np.array([[seconds_per_sample(*each, points) for each in studies] for _ in range(ROUNDS)])
    best, medians = times.min(axis=0), np.median(times / times[:, :1], axis=0)
    cells = [f"{ratio:.2f} (median {median:.2f})" for ratio, median in zip(best / best[0], medians, strict=True)][1:]
    return [f"{mesh.cell_count:,} triangles", f"{1e3 * best[0]:.2f} ms a sample", *cells]


if __name__ == "__main__":
    heading, *rows = zip(["Features", *VARIANTS], *(column(*size) for size in MESHES), strict=True)
    print_heading(*heading)
    for row in rows:
        print_row(*row)
