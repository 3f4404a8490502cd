"""Four levels against one, to the same tolerance, on one worker. Takes about a minute.

python benchmarks/multilevel.py
"""

import time

from common import print_heading, print_row

import rtqmc

LEVELS, TOLERANCE = 4, 2e-3


def main():
    field = rtqmc.Lognormal(rtqmc.Matern(count=100, length=0.3), quantity="conductivity")
    problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), field, dirichlet={"inlet": 1, "outlet": 0})
    coarse, outputs = rtqmc.discretize(problem), {"discharge": rtqmc.Outflow("outlet")}
    print_heading("Seed", "One level", "Seconds", "Four levels", "Points by level", "Seconds", "Ratio")
    for seed in range(2):
        options, start = {"tolerance": TOLERANCE, "seed": seed, "workers": 1}, time.perf_counter()
        one = rtqmc.estimate(coarse.on(problem.mesh.refined(LEVELS - 1)), outputs, **options)["discharge"]
        middle = time.perf_counter()
        result = rtqmc.estimate(coarse, outputs, levels=LEVELS, **options)
        many, slow, fast = result["discharge"], middle - start, time.perf_counter() - middle
        if abs(one.mean - many.mean) > one.half_width + many.half_width:
            raise SystemExit(f"the means disagree: {one} and {many}")
        print_row(
            seed,
            f"{one.mean:.4f} ± {one.half_width:.4f}",
            f"{slow:.0f}",
            f"{many.mean:.4f} ± {many.half_width:.4f}",
            ", ".join(str(level.points) for level in result.levels),
            f"{fast:.1f}",
            f"{slow / fast:.0f}",
        )


if __name__ == "__main__":
    main()
