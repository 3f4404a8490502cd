"""What a whole field costs, beside a sample's solve and beside GSTools; and what it gains over Monte Carlo.

    pip install gstools && python benchmarks/fields.py

It takes about two minutes, on one thread. The variants run in turn, and each one's fastest round counts.
"""

import time
import tracemalloc

import gstools
import numpy as np
from common import MESHES, best_seconds, print_heading, print_row
from threadpoolctl import threadpool_limits

import rtqmc

LENGTH, WELLS, ROUNDS = 0.05, 500, 5
MESH = rtqmc.read_mesh(MESHES / "square-20000.msh")
X = np.random.default_rng(0).random((2, WELLS))
COVARIANCE = gstools.Exponential(dim=2, len_scale=LENGTH)
LOGS = gstools.SRF(COVARIANCE, seed=0)(X)
MEASURED = rtqmc.Measurements.from_arrays(X, np.exp(LOGS))
VARIANTS = {
    "one sine mode": (rtqmc.Sine(1), None, None),
    "exponential": (rtqmc.Exponential(length=LENGTH), None, None),
    "exponential, 500 wells": (rtqmc.Exponential(length=LENGTH), MEASURED, None),
    'the same, `averaging = "none"`': (rtqmc.Exponential(length=LENGTH), MEASURED, "none"),
    "exponential of variance 3": (rtqmc.Exponential(length=LENGTH, variance=3), None, None),
    "Matérn, ν = 0.2": (rtqmc.Matern(length=LENGTH, smoothness=0.2), None, None),
    "Gaussian": (rtqmc.Gaussian(length=LENGTH), None, None),
}


def timed(work, *arguments, **keywords):
    start = time.perf_counter()
    value = work(*arguments, **keywords)
    return time.perf_counter() - start, value


def set_up(modes, measurements, averaging):
    field = rtqmc.Lognormal(modes, quantity="conductivity", measurements=measurements)
    model = rtqmc.discretize(rtqmc.Problem(MESH, field, source=1), averaging=averaging)
    model.solve(np.ones((2, model.dimension)))
    return model


def held_megabytes(variant):
    tracemalloc.start()
    model, held = set_up(*variant), tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return model, held / 1e6


def costs():
    set_ups = [min(timed(set_up, *variant)[0] for _ in range(2)) for variant in VARIANTS.values()]
    models, sizes = zip(*map(held_megabytes, VARIANTS.values()), strict=True)
    best = best_seconds([(model, {"head": rtqmc.Average("u")}) for model in models], ROUNDS)
    print_heading("Field", "Set-up, s", "Held, MB", "ms per sample", "Over the first row")
    for name, setting_up, size, seconds in zip(VARIANTS, set_ups, sizes, best, strict=True):
        print_row(name, f"{setting_up:.1f}", f"{size:.0f}", f"{1e3 * seconds:.1f}", f"{seconds / best[0]:.2f}")
    return models[3]


def against_gstools(model):
    points = model.solve().quadrature_points
    table, y = (
        model.problem.tabulate(np.arange(MESH.cell_count), points),
        np.random.default_rng(0).normal(size=(64, 256)),
    )
    theirs = gstools.CondSRF(gstools.krige.Simple(COVARIANCE, X, LOGS))
    theirs.set_pos(points.reshape(2, -1))
    # The first round fills our tables, and the kriging that GSTools keeps for later samples.
    rounds = [(timed(table, y)[0] / len(y), timed(theirs, seed=seed)[0]) for seed in range(4)][1:]
    ours, other = np.min(rounds, axis=0)
    print(
        f"\nConditioned fields a second at {points[0].size:,} points: {1 / ours:.0f}, against GSTools' {1 / other:.2f}."
    )
    print(f"That is {other / ours:.0f} times as many.")


def against_monte_carlo():
    field = rtqmc.Lognormal(rtqmc.Exponential(length=LENGTH, variance=2), quantity="conductivity")
    problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell").refined(2), field, dirichlet={"inlet": 1, "outlet": 0})
    outputs = {"discharge": rtqmc.Outflow("outlet")}
    result = rtqmc.estimate(rtqmc.discretize(problem), outputs, points=256, shifts=64, accelerate=False)
    gain = np.sqrt(result["discharge"].variance / result.solves) / result["discharge"].error
    print(f"The discharge's error is {gain:.1f} times below Monte Carlo's.")


if __name__ == "__main__":
    with threadpool_limits(1):
        against_gstools(costs())
    against_monte_carlo()
