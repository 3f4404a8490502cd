"""What the estimate of the mesh's error adds to a run, on all cores.

python benchmarks/mesh_check.py
"""

import time
import warnings

from common import print_heading, print_row

import rtqmc

MATERN, ROUGH = rtqmc.Matern(length=0.3, count=50), rtqmc.Exponential(variance=2.0, length=0.1)
CASES = [  # the dimension, the cells along an axis, the modes, the scheme, and the points
    (2, 16, MATERN, "rt", 256),
    (2, 32, MATERN, "rt", 1024),
    (2, 32, ROUGH, "rt", 256),
    (2, 32, MATERN, "ldg-h:1", 256),
    (2, 70, MATERN, "rt", 1024),
    (2, 60, None, "rt", 1),
    (3, 4, MATERN, "rt", 256),
    (3, 7, MATERN, "rt", 1024),
]
OUTPUTS = {"discharge": rtqmc.Outflow("xmax", quantiles=[0.95]), "head": rtqmc.Field("u")}


def main():
    warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
    print_heading("Cells", "Field", "Scheme", "Solves", "Run, s", "Check, s", "Gave a number")
    for dim, divisions, modes, scheme, points in CASES:
        mesh = rtqmc.box_mesh([[0] * dim, [1] * dim], divisions)
        field = rtqmc.Lognormal(modes, quantity="conductivity", base="1 + x * y")
        model = rtqmc.discretize(rtqmc.Problem(mesh, field, dirichlet={"xmin": 1, "xmax": 0}), scheme)
        start = time.perf_counter()
        result = rtqmc.estimate(model, OUTPUTS, points=points, mesh_check=True)
        check = time.perf_counter() - start - result.seconds  # which is the time without it
        given = [name for name, estimate in result.outputs.items() if estimate.mesh_error is not None]
        kind = "none" if modes is None else "Matérn" if modes is MATERN else "whole"
        cells = f"{mesh.cell_count:,} in {dim}D"
        print_row(cells, kind, scheme, f"{result.solves:,}", f"{result.seconds:.1f}", f"{check:.2f}", ", ".join(given))


if __name__ == "__main__":
    main()
