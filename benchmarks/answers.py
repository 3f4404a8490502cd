"""How often the intervals of quantiles, probabilities, rare events and Sobol' indices cover a closed form.

python benchmarks/answers.py [ranges] [rare] [indices] [--seeds N]
"""

import argparse
import warnings
from functools import cache, partial

import numpy as np
from common import over_seeds, print_heading, print_row
from scipy import stats

import rtqmc

LEVELS = [0.01, 0.05, 0.5, 0.95, 0.99]
NORMAL = stats.norm()


@cache
def column(count, kind=rtqmc.Lognormal):
    """A tiny model whose outputs are functions of its parameters."""
    field = kind([0.5 / count] * count, quantity="conductivity", base=1.0)
    return rtqmc.discretize(rtqmc.Problem(rtqmc.box_mesh([[0], [1]], [2]), field, source=1))


def decaying(count):
    slopes = 1 / np.arange(1, count + 1)
    return slopes / np.linalg.norm(slopes)


class LargestOf:
    """The largest of some independent copies of a distribution."""

    def __init__(self, one, copies):
        self.one, self.copies = one, copies

    def isf(self, chance):
        return self.one.isf(-np.expm1(np.log1p(-np.asarray(chance)) / self.copies))


CASES = {  # the parameters, the output, and its distribution
    "lognormal, 1 parameter": (1, lambda s: np.exp(s.y[:, 0]), stats.lognorm(1)),
    "lognormal, 20 parameters": (20, lambda s: np.exp(s.y @ decaying(20)), stats.lognorm(1)),
    "a square: 2 ways": (20, lambda s: (s.y @ decaying(20)) ** 2, stats.chi2(1)),
    "the largest of 6: 6 ways": (20, lambda s: s.y[:, :6].max(axis=1), LargestOf(NORMAL, 6)),
    "8 squares: ways without end": (20, lambda s: np.sum(s.y[:, :8] ** 2, axis=1), stats.chi2(8)),
    "sum of 3 uniform parameters": (3, lambda s: s.y.sum(axis=1) + 1.5, stats.irwinhall(3)),
}


def model_of(case):
    return column(CASES[case][0], rtqmc.Affine if "uniform" in case else rtqmc.Lognormal)


def ranges(case, sampling, seed):
    _, function, law = CASES[case]
    exact = law.isf(1 - np.array(LEVELS))
    output = rtqmc.Functional(function, quantiles=LEVELS, below=exact[1:4])
    found = rtqmc.estimate(model_of(case), {"f": output}, seed=seed, workers=1, **sampling)["f"]
    pairs = zip([*found.quantiles, *found.probabilities], [*exact, *LEVELS[1:4]], strict=True)
    return [part.interval[0] <= truth <= part.interval[1] for part, truth in pairs]


def rare(case, chance, seed):
    _, function, law = CASES[case]
    output = rtqmc.Functional(function, above=float(law.isf(chance)))
    result = rtqmc.estimate(model_of(case), {"f": output}, seed=seed, workers=1, relative_tolerance=0.1)
    (found,) = result["f"].probabilities
    covers = found.interval[0] <= chance <= found.interval[1]
    return covers, found.half_width / chance, result.solves + result.pilot_solves, found.ways


def product_indices(sigmas):
    """Of exp(Σ σ y)."""
    parts = np.expm1(np.square(sigmas))
    whole = np.prod(1 + parts)
    return parts / (whole - 1), parts * whole / (1 + parts) / (whole - 1)


def ishigami(solutions):
    x = 2 * np.pi * (NORMAL.cdf(solutions.y) - 0.5)
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def ishigami_indices():
    first, second, mixed = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    return np.array([[first, second, 0], [first + mixed, second, mixed]]) / (first + second + mixed)


INDEX_CASES = {
    "a sum": (lambda s: s.y @ [1, 2, 3], [np.array([1, 4, 9]) / 14] * 2),
    "a lognormal product, σ = 0.6": (lambda s: np.exp(s.y @ [0.2, 0.3, 0.5]), product_indices([0.2, 0.3, 0.5])),
    "the same, σ = 1.2": (lambda s: np.exp(s.y @ [0.3, 0.6, 1.0]), product_indices([0.3, 0.6, 1.0])),
    "Ishigami's function": (ishigami, ishigami_indices()),
}


@cache
def three_inputs():
    normal = {"distribution": "normal", "mean": 0, "std": 1}
    field, mesh = rtqmc.Lognormal([0.1], quantity="conductivity"), rtqmc.box_mesh([[0], [1]], [2])
    return rtqmc.discretize(rtqmc.Problem(mesh, field, source="a + b", random={"a": normal, "b": normal}))


def indices(case, sampling, seed):
    function, (first, total) = INDEX_CASES[case]
    found = rtqmc.sensitivity(three_inputs(), {"f": function}, seed=seed, workers=1, **sampling)["f"].values()
    low, high = np.transpose([part.first_interval for part in found] + [part.total_interval for part in found])
    exact = np.concatenate([first, total])
    return (low <= exact) & (exact <= high), (high - low) / 2


def span(covers):
    rates = np.mean(covers, axis=0)
    return f"{rates.mean():.1%} ({rates.min():.0%})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["ranges", "rare", "indices"])
    parser.add_argument("--seeds", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
    if "ranges" in options.tables:
        settings = [{"points": 32}, {"points": 512}, {"relative_tolerance": 0.05, "points": 4096}]
        print_heading("Coverage: mean (least)", "32 points", "512 points", "To a tolerance of 5%")
        for case in CASES:
            print_row(case, *(span(over_seeds(partial(ranges, case, keys), options.seeds)) for keys in settings))
    if "rare" in options.tables:
        print_heading("A chance of 1e-6, to ±10%", "Coverage", "Median half-width", "Most solves", "Ways found")
        for case in CASES:
            covers, widths, solves, ways = np.transpose(over_seeds(partial(rare, case, 1e-6), options.seeds))
            print_row(case, f"{covers.mean():.1%}", f"{np.median(widths):.1%}", f"{solves.max():,.0f}", int(ways[0]))
    if "indices" in options.tables:
        print_heading("Coverage: mean (least); half-width", "64 points", "1,024 points")
        for case in INDEX_CASES:
            runs = [np.array(over_seeds(partial(indices, case, {"points": n}), options.seeds)) for n in (64, 1024)]
            print_row(case, *(f"{span(run[:, 0])}; {np.median(run[:, 1]):.2g}" for run in runs))


if __name__ == "__main__":
    main()
