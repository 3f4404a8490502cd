"""The inverse problem of Aristoff and Bangerth (SIAM Review 65, 2023), against their posterior means.

    python benchmarks/aristoff_bangerth.py MEASUREMENTS [--points N] [--seed N]

MEASUREMENTS holds their 169 heads, as in `exact_values.m` of the deal.II code gallery's MCMC-Laplace.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from common import print_heading, print_row

import rtqmc

BLOCKS, LOG_MEAN, LOG_STD, NOISE = 8, 4.0, 2.0, 0.05
PUBLISHED = {0: 76.3, 2: 0.97738, 9: 0.093722, 63: 1.5998}


def model_for(heads):
    blocks = itertools.product(range(BLOCKS), repeat=2)
    modes = [f"{LOG_STD} * (floor({BLOCKS} * x) == {i} and floor({BLOCKS} * y) == {j})" for i, j in blocks]
    field = rtqmc.Lognormal(modes, quantity="conductivity", base=float(np.exp(LOG_MEAN)))
    at = [[(i + 1) / 14, (j + 1) / 14] for j, i in itertools.product(range(13), repeat=2)]
    observations = {"heads": rtqmc.Observation(rtqmc.Point("u", at), heads, NOISE)}
    mesh = rtqmc.box_mesh([[0, 0], [1, 1]], 32, "quadrilateral")
    return rtqmc.discretize(rtqmc.Problem(mesh, field, source=10, observations=observations), "conforming")


def conductivity_of(block):
    return lambda solution: np.exp(LOG_MEAN + LOG_STD * solution.y[:, block])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("measurements", type=Path)
    parser.add_argument("--points", type=int, default=1024)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    outputs = {f"θ{block}": conductivity_of(block) for block in PUBLISHED}
    model = model_for(np.loadtxt(given.measurements).ravel())
    result = rtqmc.estimate(model, outputs, points=given.points, seed=given.seed)
    print_heading("Block", "Published", "Mean", "Half-width", "Difference over half-width")
    for (name, found), published in zip(result.outputs.items(), PUBLISHED.values(), strict=True):
        miss = (found.mean - published) / found.half_width
        print_row(name, published, f"{found.mean:.5g}", f"{found.half_width:.2g}", f"{miss:+.2f}")
    posterior = result.posterior
    print(
        f"\n{posterior.method}: {result.seconds:.0f} s, {posterior.factorizations:,} factorizations, "
        f"{posterior.effective_samples:.0f} effective samples"
    )
