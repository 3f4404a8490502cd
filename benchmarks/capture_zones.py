"""What one well's capture zone adds to the time of a sample on 10,000 triangles, side by side on one thread.

python benchmarks/capture_zones.py
"""

import time

import numpy as np
from common import print_heading, print_row

import rtqmc

ROUNDS, FEW, MANY = 2, 8, 16
WELL = {"W": {"at": [1500, 2000], "pumping": 1500.0}}
REGIONAL = {"dirichlet": {"xmin": 0.0, "xmax": 15.0}}
CASES = {
    "50 days and 10 years": (REGIONAL, [50, 3650]),
    "50 days, 10 and 100 years": (REGIONAL, [50, 3650, 36500]),
    "the same, with no regional flow": ({"dirichlet": 0.0}, [50, 3650, 36500]),
    "the same, fed by recharge": ({"dirichlet": {"xmin": 0.0}, "source": 3e-4}, [50, 3650, 36500]),
}


def main():
    print_heading("Times", "Share of the site", "ms a sample", "Added, in samples")
    mesh = rtqmc.box_mesh([[0, 0], [5000, 4000]], [80, 64])
    modes = rtqmc.Matern(variance=1.0, length=500, smoothness=1.5, count=100)
    field = rtqmc.Lognormal(modes, quantity="conductivity", base=500.0)
    for label, (conditions, within) in CASES.items():
        model = rtqmc.discretize(rtqmc.Problem(mesh, field, wells=WELL, **conditions))
        plain = {"discharge": rtqmc.Outflow("xmin")}
        contenders = [plain, plain | {"zone": rtqmc.CaptureZone("W", within, 0.2, thickness=20.0)}]
        best = np.full((2, 2), np.inf)
        for _, row, column in np.ndindex(ROUNDS, 2, 2):
            start = time.process_time()
            result = rtqmc.estimate(model, contenders[row], points=(FEW, MANY)[column], workers=1, accelerate=False)
            best[row, column] = min(best[row, column], time.process_time() - start)
        alone, mapped = (best[:, 1] - best[:, 0]) / (result.shifts * (MANY - FEW))
        share = result["zone"].mean[-1] / mesh.cell_measures.sum()
        print_row(label, f"{share:.0%}", f"{1e3 * alone:.2f}", f"{mapped / alone - 1:.1f}")


if __name__ == "__main__":
    main()
