"""What one well's capture zone adds to the time of a sample on 10,000 triangles, side by side on one thread.

python benchmarks/capture_zones.py
"""

import time

import numpy as np
from common import print_heading, print_row

import rtqmc
from rtqmc.base.threads import one_thread
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.model.model import solution_map_of

ROUNDS = 5
WELL = {"W": {"at": [1500, 2000], "pumping": 1500.0}}
REGIONAL = {"dirichlet": {"xmin": 0.0, "xmax": 15.0}}
CASES = {
    "Regional flow, 10 years": (REGIONAL, [50, 3650]),
    "Regional flow, 100 years": (REGIONAL, [50, 3650, 36500]),
    "Recharge, 100 years": ({"dirichlet": {"xmin": 0.0}, "source": 3e-4}, [50, 3650, 36500]),
    "Radial flow, 10 years": ({"dirichlet": 0.0}, [50, 3650]),
    "Radial flow, 100 years": ({"dirichlet": 0.0}, [50, 3650, 36500]),
}


@one_thread()
def main():
    print_heading("Zone", "Share of the site", "ms a sample", "Added, in samples")
    mesh = rtqmc.box_mesh([[0, 0], [5000, 4000]], [80, 64])
    modes = rtqmc.Matern(variance=1.0, length=500, smoothness=1.5, count=100)
    field = rtqmc.Lognormal(modes, quantity="conductivity", base=500.0)
    # The first case also runs once unseen, since a process is slower until it has mapped in its memory.
    for label, (conditions, within) in [(None, next(iter(CASES.values()))), *CASES.items()]:
        model = rtqmc.discretize(rtqmc.Problem(mesh, field, wells=WELL, **conditions))
        plain = {"discharge": rtqmc.Outflow("xmin")}
        zone = {"zone": rtqmc.CaptureZone("W", within, 0.2, thickness=20.0)}
        contenders = [ModelIntegrand(solution_map_of(model), outputs) for outputs in (plain, plain | zone)]
        y, best = np.random.default_rng(0).normal(size=(model.batch_size, model.dimension)), np.full(2, np.inf)
        for _, index in np.ndindex(ROUNDS, 2):
            start = time.process_time()
            moments = contenders[index](y, 1)
            best[index] = min(best[index], time.process_time() - start)
        alone, mapped = best / len(y)
        share = moments["mean:zone"].mean[0, -1] / mesh.cell_measures.sum()
        if label:
            print_row(label, f"{share:.0%}", f"{1e3 * alone:.2f}", f"{mapped / alone - 1:.1f}")


if __name__ == "__main__":
    main()
