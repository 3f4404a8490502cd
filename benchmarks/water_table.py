"""What a water table costs, and whether it always converges.

    python benchmarks/water_table.py cost [--sides N ...] [--sites NAME ...] [--scheme NAME] [--rounds N]
    python benchmarks/water_table.py ridge [--samples N] [--side N] [--scheme NAME]

`cost` gives the time of a sample in a run, over that of the same site with a confined aquifer and no river bed.
`ridge` solves samples of variance 2 over a ridge that falls dry. A side of N makes 2 N² triangles.
"""

import argparse
import time
import warnings

import numpy as np
from common import best_seconds, print_heading, print_row

import rtqmc

ENDS, CONFINED = {"xmin": 12.0, "xmax": 10.0}, {"top": 10.0, "bottom": -40.0}
WELL = {"W": {"at": [310, 290], "pumping": 200.0}}
RIVER = {"conductance": 0.5, "head": "12 - 0.002 * x"}
SITES = {  # the aquifer's bottom, and the keys of the problem
    "thick": (-40.0, {"source": 3e-4, "dirichlet": ENDS, "wells": WELL}),
    "river": (-40.0, {"source": 3e-4, "dirichlet": ENDS, "wells": WELL}),
    "slope": ("0.01 * x", {"source": 3e-4, "dirichlet": {"xmin": 4.0, "xmax": 14.0}}),
    "ridge": ("25 * exp(-((x - 500) / 150)**2)", {"source": 2e-4, "dirichlet": ENDS}),
}
OUTPUTS = {"head": rtqmc.Point("u", [400, 300]), "heads": rtqmc.Field("u")}


def model_of(name, side, scheme, variance=1.0, is_confined=False):
    mesh = rtqmc.box_mesh([[0, 0], [1000, 1000]], side).with_lines({"river": "y == 500"})
    modes = rtqmc.Matern(variance=variance, length=300.0, smoothness=1.5, count=100)
    bottom, keys = SITES[name]
    if name == "river":
        keys = keys | {"robin": {"river": RIVER | ({} if is_confined else {"bottom": "11.7 - 0.002 * x"})}}
    aquifer = CONFINED if is_confined else {"bottom": bottom, "water_table": True}
    field = rtqmc.Lognormal(modes, quantity="conductivity", base=5.0)
    return rtqmc.discretize(rtqmc.Problem(mesh, field, aquifer=aquifer, **keys), scheme)


def cost(given):
    print_heading("Site", "Triangles", "Confined, ms", "Water table, ms", "Ratio", "Mean iterations", "Most")
    for name in given.sites:
        for side in given.sides:
            models = [model_of(name, side, given.scheme, is_confined=each) for each in (True, False)]
            confined, free = best_seconds([(model, OUTPUTS) for model in models], given.rounds)
            counts = rtqmc.estimate(models[1], OUTPUTS, points=4, shifts=8, workers=1).iterations
            times = f"{1e3 * confined:.2f}", f"{1e3 * free:.2f}", f"{free / confined:.2f}"
            print_row(name, f"{2 * side**2:,}", *times, f"{counts.mean:.1f}", counts.most)


def ridge(given):
    """Each sample is solved to rounding, as by `solve`."""
    model = model_of("ridge", given.side, given.scheme, variance=2.0)
    y = np.random.default_rng(0).standard_normal((given.samples, model.dimension))
    start, failed, counts, defects, dry = time.perf_counter(), [], [], [], []
    for first in range(0, len(y), model.batch_size):
        left = list(range(len(y))[first : first + model.batch_size])
        while left:
            try:
                solution = model.solve(y[left])
            except rtqmc.SampleError as error:
                failed.append(left.pop(error.index))
                continue
            counts.extend(solution.iterations)
            defects.extend(solution.mass_defect)
            dry.extend((solution.thickness < 0.1).mean(axis=1))
            break
    headings = "Mean iterations", "99% take at most", "Most", "Mass defect", "Cells under 0.1 m", "ms a sample"
    print_heading("Triangles", "Samples", "Failures", *headings)
    iterations = f"{np.mean(counts):.1f}", np.quantile(counts, 0.99, method="higher"), max(counts)
    others = f"{max(defects):.1e}", f"{np.mean(dry):.0%}", f"{1e3 * (time.perf_counter() - start) / len(y):.0f}"
    print_row(f"{model.problem.mesh.cell_count:,}", f"{len(y):,}", len(failed), *iterations, *others)
    if failed:
        raise SystemExit(f"These samples failed: {failed}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["cost", "ridge"])
    parser.add_argument("--scheme", default="rt")
    parser.add_argument("--sites", nargs="+", choices=SITES, default=list(SITES))
    parser.add_argument("--sides", nargs="+", type=int, default=[32, 100])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--side", type=int, default=32)
    parser.add_argument("--samples", type=int, default=10_000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
    {"cost": cost, "ridge": ridge}[given.what](given)
