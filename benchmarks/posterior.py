"""Posteriors: how often their intervals and ranges hold, what they cost, and two other samplers beside them.

python benchmarks/posterior.py [coverage] [truths] [cost] [peers] [--seeds N]
"""

import argparse
import json
import resource
import sys
import time
import warnings
from collections import Counter
from functools import cache, partial

import numpy as np
from common import child, over_seeds, print_heading, print_row
from workloads import EXAMPLES

import rtqmc
from rtqmc.base.threads import one_thread
from rtqmc.estimators.posterior.likelihood import ModelLikelihood
from rtqmc.model.model import solution_map_of

TABLES = "coverage", "truths", "cost", "peers"
# The variance of an exponential field, the number of heads, and their error. The heads span 1.
CASES = (1.0, 10, 0.02), (3.0, 20, 0.01), (9.0, 40, 0.002)
OUTPUTS = {"discharge": rtqmc.Outflow("xmax"), "head": rtqmc.Point("u", [0.62, 0.31], quantiles=[0.05, 0.95])}
WELLS = ["north", "south"]
ANSWERS = {
    "drawdown": rtqmc.Point("u", [514910, 6204270], recover=True, due_to=WELLS),
    "depletion": rtqmc.Outflow("river", due_to=WELLS),
}


def observed(model, observations, **settings):
    problem = model.problem
    keys = problem.data | {"wells": {name: well.describe() for name, well in problem.wells.items()}}
    keys |= {"random": problem.random.describe(), "observations": observations}
    return rtqmc.discretize(rtqmc.Problem(problem.mesh, problem.coefficient, **keys), **settings)


def with_heads(prior, count, error, seed, **settings):
    """The model with noisy heads at scattered places, from a truth that is drawn from the prior; and that truth."""
    generator = np.random.default_rng(seed)
    low, high = prior.mesh.bounds
    heads = rtqmc.Point("u", low + (high - low) * generator.uniform(0.05, 0.95, (count, 2)), recover=True)
    truth = prior.solve(generator.standard_normal(prior.dimension))
    seen = {"heads": rtqmc.Observation(heads, heads(truth) + error * generator.standard_normal(count), error)}
    return observed(prior, seen, **settings), truth


@cache
def flow_cell(variance):
    field = rtqmc.Lognormal(rtqmc.Exponential(variance=variance, length=0.3, count=40), quantity="conductivity")
    return rtqmc.discretize(rtqmc.Problem(rtqmc.box_mesh([[0, 0], [1, 1]], 6), field, dirichlet={"xmin": 1, "xmax": 0}))


@cache
def conditioned(case):
    return with_heads(flow_cell(case[0]), *case[1:], seed=1)[0]


def short_run(case, seed):
    result = rtqmc.estimate(conditioned(case), OUTPUTS, points=64, seed=seed, workers=1)
    return result.posterior.method, result.posterior.effective_share, [result[name].interval for name in OUTPUTS]


def coverage(seeds):
    """The reference is a long run. The tests hold such runs to quadrature and to plain pCN."""
    print_heading("Variance, heads, error", "Method", "Effective share", "Coverage", "Reference's half-width")
    for case, runs in zip(CASES[1:], (seeds, seeds // 4), strict=True):  # the last is ten times as slow
        reference = rtqmc.estimate(conditioned(case), OUTPUTS, points=2048, seed=seeds)
        methods, shares, intervals = zip(*over_seeds(partial(short_run, case), runs), strict=True)
        (lows, highs), means = np.moveaxis(intervals, 2, 0), [reference[name].mean for name in OUTPUTS]
        held = ", ".join(f"{share:.1%}" for share in np.mean((lows <= means) & (means <= highs), axis=0))
        ratio = max([reference[name].half_width for name in OUTPUTS] / np.median((highs - lows) / 2, axis=0))
        print_row(case, dict(Counter(methods)), f"{np.median(shares):.2f}", held, f"{ratio:.2f} of a run's")


def holds_the_truth(seed):
    model, truth = with_heads(flow_cell(CASES[0][0]), *CASES[0][1:], seed)
    result = rtqmc.estimate(model, OUTPUTS, points=32, seed=seed, workers=1)
    low, high = (each.value for each in result["head"].quantiles)
    return low <= OUTPUTS["head"](truth) <= high, result["head"].variance ** 0.5 / result.posterior.prior["head"].std


def truths(seeds):
    held, ratios = np.mean(over_seeds(holds_the_truth, seeds), axis=0)
    print(f"The 90% range held {held:.1%} of {seeds} truths. The deviation was {ratios:.2f} of the prior's.")


@cache
def well_field():
    study = rtqmc.read_study(EXAMPLES["well-field"])
    return study.discretize(), study.prior.discretize(), study.outputs


def cost_of(count, points):
    """A whole run beside the prior's, for the example's own heads or so many others. It needs a process of its own."""
    model, prior, outputs = well_field()
    if count != len(model.problem.observations["heads"].values):
        model, _ = with_heads(prior, count, 0.1, seed=0, memory_gb=1.0)
    rows = []
    for chosen in (outputs, {"river": rtqmc.Outflow("river")}):
        after = rtqmc.estimate(model, chosen, points=points, workers=1)
        before = rtqmc.estimate(prior, chosen, points=256, accelerate=False, workers=1)
        rows.append((after.seconds / after.posterior.effective_samples, before.seconds / before.solves))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    found, ratios = after.posterior, [f"{1e3 * a:.0f} / {1e3 * b:.2f} = {a / b:.0f}" for a, b in rows]
    figures = f"{found.effective_share:.2f}", f"{found.factorizations / after.solves:.1f}", *ratios, f"{peak / 1e9:.2f}"
    return [count, after.solves, found.method, *figures]


def cost(_):
    ratios = "ms an effective sample / a prior one", "The same for one flow alone"
    print_heading("Heads", "Samples", "Method", "Effective share", "Factorizations a sample", *ratios, "Peak GB")
    for count, points in (20, 128), (500, 16):
        print_row(*child("posterior.py", "--cost-of", count, points)[0])


@cache
def for_peers():
    """Prior samples, and their residuals and answers. As values on the cells they are quickest for the peers."""
    model, answers = well_field()[0], {name: rtqmc.Observation(output, 0.0, 1.0) for name, output in ANSWERS.items()}
    likelihood = ModelLikelihood(solution_map_of(observed(model, {**model.problem.observations, **answers})))
    values, vectors = np.linalg.eigh(likelihood.covariance(np.eye(likelihood.size)))
    root = (vectors * np.sqrt(values.clip(0))).T

    def simulated(z):
        rows = np.vstack([likelihood(part.T).residuals.T for part in np.array_split(z, 1 + len(z) // 256)])
        return np.split(rows, [-len(ANSWERS)], axis=1)

    return lambda count, generator: generator.standard_normal((count, len(root))) @ root, simulated


def by_rtqmc(samples, seed, workers=1):
    model = rtqmc.discretize(well_field()[0].problem)  # anew, so that the search for the mode is timed too
    result = rtqmc.estimate(model, ANSWERS, points=samples // 16, seed=seed, workers=workers)
    return [result[name].mean for name in ANSWERS], [result[name].variance ** 0.5 for name in ANSWERS]


def by_es_mda(members, seed, steps=4):
    """The ensemble smoother with multiple data assimilation (Emerick and Reynolds), with no localization."""
    generator, (draw, simulated) = np.random.default_rng(seed), for_peers()
    y = draw(members, generator)
    for _ in range(steps):
        residuals = simulated(y)[0]
        centred = (residuals - residuals.mean(axis=0)) / np.sqrt(members - 1)
        noisy = residuals + np.sqrt(steps) * generator.standard_normal(residuals.shape)
        gain = np.linalg.solve(centred.T @ centred + steps * np.eye(residuals.shape[1]), centred.T @ y)
        y -= noisy @ gain / np.sqrt(members - 1)
    answers = simulated(y)[1]
    return answers.mean(axis=0), answers.std(axis=0, ddof=1)


def by_pcn(solves, seed, chains=16):
    """Preconditioned Crank-Nicolson chains from the prior. The first third tunes the step, and is then left out."""
    generator, steps, size, kept = np.random.default_rng(seed), solves // chains, 0.3, []
    draw, simulated = for_peers()
    residuals, answers = simulated(y := draw(chains, generator))
    for step in range(steps):
        trial = np.sqrt(1 - size**2) * y + size * draw(chains, generator)
        new = simulated(trial)
        taken = np.log(generator.random(chains)) < np.sum(residuals**2 - new[0] ** 2, axis=1) / 2
        y[taken], residuals[taken], answers[taken] = trial[taken], new[0][taken], new[1][taken]
        if step < steps // 3:
            size = min(1.0, size * np.exp(0.1 * (taken.mean() - 0.25)))
        else:
            kept.append(answers.copy())
    return np.vstack(kept).mean(axis=0), np.vstack(kept).std(axis=0)


@one_thread()
def timed(sampler, effort, seed):
    for_peers()
    start = time.perf_counter()
    return sampler(effort, seed), time.perf_counter() - start


def peers(seeds):
    """Errors are root mean squares over the seeds and both answers, as shares of the posterior's deviation."""
    means, deviations = np.array(by_rtqmc(2**13, 10**6, None))
    print_heading("Sampler", "Samples, members or solves", "Seconds", "Error of a mean", "Error of a deviation", "Bias")
    for sampler, efforts in (by_rtqmc, (128, 512)), (by_es_mda, (100, 1000)), (by_pcn, (10_000,)):
        for effort in efforts:
            found, seconds = zip(*over_seeds(partial(timed, sampler, effort), max(2, seeds // 25)), strict=True)
            misses = (np.array(found) - [means, deviations]) / deviations
            errors = (f"{error:.1%}" for error in np.sqrt(np.mean(misses**2, axis=(0, 2))))
            print_row(sampler.__name__[3:], effort, f"{np.median(seconds):.0f}", *errors, f"{misses[:, 1].mean():+.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", default=TABLES)
    parser.add_argument("--seeds", type=int, default=200, help="the peers take a 25th of them")
    parser.add_argument("--cost-of", type=int, nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
    if options.cost_of:
        print(json.dumps(cost_of(*options.cost_of)))
    else:
        for table in options.tables:
            {"coverage": coverage, "truths": truths, "cost": cost, "peers": peers}[table](options.seeds)
