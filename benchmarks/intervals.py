"""How often the 95% interval holds the true mean, and a run that stops at a tolerance lies within it.

    python benchmarks/intervals.py [--seeds N]

It takes about 12 minutes on two cores. The tolerance is the median half-width at 64 points, so that many runs stop
as early as they can. A flow's true mean is taken from a long run.
"""

import argparse
from functools import cache, partial

import numpy as np
from common import over_seeds, print_heading, print_row

import rtqmc

POINTS, LONG_RUN = 64, 2**14
EXPONENTIALS = {
    "uniform, b_j = j⁻², 20 parameters": ("uniform", np.arange(1.0, 21) ** -2),
    "normal, b_j = 0.3 j^−½, 20 parameters": ("normal", 0.3 * np.arange(1.0, 21) ** -0.5),
    "normal, b_j = 0.5 j⁻², 20 parameters": ("normal", 0.5 * np.arange(1.0, 21) ** -2),
    "normal, b = 0.5, one parameter": ("normal", np.array([0.5])),
    "normal, b = 1, one parameter": ("normal", np.array([1.0])),
    "normal, b = 2, one parameter": ("normal", np.array([2.0])),
}
ACROSS, DISCHARGE = {"dirichlet": {"xmin": 1, "xmax": 0}}, rtqmc.Outflow("xmax")
FLOWS = {
    "The paper's coefficient, the average of u": (
        rtqmc.Lognormal(rtqmc.Sine(20, 1.3), quantity="resistivity"),
        {"source": "x"},
        [rtqmc.Average("u")],
    ),
    "Matérn of variance 1 and length 1, the discharge": (
        rtqmc.Lognormal(rtqmc.Matern(count=20, length=1.0), quantity="conductivity"),
        ACROSS,
        [DISCHARGE],
    ),
    "Variance 3 and length 0.5, the discharge and a head together": (
        rtqmc.Lognormal(rtqmc.Matern(count=20, variance=3.0, length=0.5), quantity="conductivity"),
        ACROSS,
        [DISCHARGE, rtqmc.Point("u", at=[0.3, 0.4])],
    ),
}


@cache
def model_of(case):
    coefficient, data, _ = FLOWS[case]
    return rtqmc.discretize(rtqmc.Problem(rtqmc.box_mesh([[0, 0], [1, 1]], 4, "triangle"), coefficient, **data))


def means_and_half_widths(case, settings, seed):
    if case in FLOWS:
        outputs = {str(number): output for number, output in enumerate(FLOWS[case][2])}
        estimates = rtqmc.estimate(model_of(case), outputs, seed=seed, workers=1, **settings).outputs.values()
    else:
        distribution, b = EXPONENTIALS[case]
        estimates = [rtqmc.integrate(lambda y: np.exp(y @ b), len(b), distribution, seed=seed, workers=1, **settings)]
    return [estimate.mean for estimate in estimates], [estimate.half_width for estimate in estimates]


def true_means(case):
    if case in FLOWS:
        return means_and_half_widths(case, {"points": LONG_RUN}, seed=10**6)[0]
    distribution, b = EXPONENTIALS[case]
    return np.exp(b @ b / 2) if distribution == "normal" else np.prod(np.sinh(b / 2) / (b / 2))


def row(case, seeds):
    truth = true_means(case)

    def errors_and_half_widths(**settings):
        means, half_widths = np.swapaxes(over_seeds(partial(means_and_half_widths, case, settings), seeds), 0, 1)
        return np.abs(means - truth), half_widths

    errors, half_widths = errors_and_half_widths(points=POINTS)
    tolerance = np.median(half_widths, axis=0).max()
    held = [
        errors <= half_widths,
        np.less_equal(*errors_and_half_widths(points=POINTS, accelerate=False)),
        errors_and_half_widths(tolerance=tolerance)[0] <= tolerance,
    ]
    return [", ".join(f"{share:.1%}" for share in hits.mean(axis=0)) for hits in held]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=2000)
    seeds = parser.parse_args().seeds
    print_heading("Case", "Defaults", "`accelerate = false`", "Within a tolerance")
    for case in EXPONENTIALS | FLOWS:
        print_row(case, *row(case, seeds))
