"""Each scheme's cost and accuracy on one mesh and the same points. Takes about a minute.

    python benchmarks/schemes.py

Errors are relative, against `rt` of degree 1 on the mesh refined twice, at the same 64 samples.
"""

import numpy as np
from common import print_heading, print_row

import rtqmc

SCHEMES = ["rt", "rt-h", "rt:1", "bdm", "ldg-h", "ldg-h:1", "hho", "hho:1", "edg", "conforming", "conforming:2"]
OUTPUTS = {"discharge": rtqmc.Outflow("outlet"), "energy": rtqmc.Energy(), "head": rtqmc.Point("u", [0.31, 0.62])}
SAMPLING = {"points": 16, "shifts": 4, "accelerate": False, "workers": 1}


def main():
    field = rtqmc.Lognormal(rtqmc.Matern(count=100, length=0.3), quantity="conductivity")
    mesh = rtqmc.builtin_mesh("flow-cell").refined()
    model = rtqmc.discretize(rtqmc.Problem(mesh, field, dirichlet={"inlet": 1, "outlet": 0}))
    truth = rtqmc.estimate(model.with_scheme("rt:1").on(mesh.refined(2)), OUTPUTS, **SAMPLING)
    print_heading("Scheme", "Unknowns", "ms per sample", "Mass defect", *(f"Error in the {name}" for name in OUTPUTS))
    for label, run in rtqmc.compare(model, OUTPUTS, SCHEMES, **SAMPLING).schemes.items():
        errors = (f"{np.abs(run.result[name].mean / truth[name].mean - 1):.0e}" for name in OUTPUTS)
        print_row(
            f"`{label}`",
            f"{run.unknowns:,}",
            f"{1e3 * run.seconds_per_sample:.2f}",
            f"{run.result.mass_defect:.0e}",
            *errors,
        )


if __name__ == "__main__":
    main()
