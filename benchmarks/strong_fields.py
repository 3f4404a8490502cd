"""What a strong field or wells cost `rt`, as ratios to a mild field without them. Takes a minute.

python benchmarks/strong_fields.py
"""

import numpy as np
from common import best_seconds, print_heading, print_row
from workloads import flow, triangles

import rtqmc
from rtqmc.mesh import as_mesh

PLACES = [(0.3, 0.4), (0.6, 0.7), (0.75, 0.25)]
RATE = {"rate": {"distribution": "lognormal", "median": 0.1, "sigma": 0.3}}


def with_holes(mesh):
    """The mesh with a well's bore cut out at each place."""
    is_kept = np.min([np.hypot(*(mesh.centres.T - place).T) for place in PLACES], axis=0) > 0.03
    inside = {"bores": "0.1 < x < 0.9 and 0.1 < y < 0.9"}
    return as_mesh(mesh.fem.restrict(np.flatnonzero(is_kept))).with_boundaries(inside)


def wells(pumping):
    return {f"well {number}": {"at": place, "pumping": pumping} for number, place in enumerate(PLACES)}


def variants(mesh):
    """Each study, and the mild one that it is measured against."""
    mild, whole = flow(mesh, 0.5), flow(mesh, 0.5, None)
    return {
        "variance 3": (flow(mesh, 3.0), mild),
        "variance 3, whole field": (flow(mesh, 3.0, None), whole),
        "three pumped wells": (flow(mesh, 0.5, wells=wells(0.1)), mild),
        "the same, at a random rate": (flow(mesh, 0.5, wells=wells("rate"), random=RATE), mild),
        "three holes with a given head": (flow(with_holes(mesh), 0.5, dirichlet={"bores": 0.2}), mild),
    }


def column(cells):
    mesh = triangles(cells)
    studies = variants(mesh)
    times = [best_seconds([(rtqmc.discretize(p), outputs) for p, outputs in pair]) for pair in studies.values()]
    return ["With", *studies], [f"{mesh.cell_count:,} triangles", *(f"{hard / mild:.2f}" for hard, mild in times)]


if __name__ == "__main__":
    (names, small), (_, large) = column(2000), column(20000)
    heading, *rows = zip(names, small, large, strict=True)
    print_heading(*heading)
    for row in rows:
        print_row(*row)
