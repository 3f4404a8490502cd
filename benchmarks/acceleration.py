"""What `accelerate` gains: in the true error at equal points, and in the time to a tolerance, pilot included.

    python benchmarks/acceleration.py [--seeds N] [--kuo FILE]

It takes about 20 minutes on two cores. True errors are root mean squares over the seeds, against a long run. Times
are on one worker. The paper's rule is Kuo's vector without the tent map; without --kuo, the default vector stands in.
"""

import argparse
from dataclasses import replace
from functools import cache, partial

import numpy as np
from common import HERE, over_seeds, print_heading, print_row

import rtqmc
from rtqmc.study.paper import CASES_FOLDER

POINTS, LONG_RUN, TIMED_POINTS = 256, 2**13, 2048
PAPER = "The paper's lognormal case, the average of u"
CELL = "Flow cell, Matérn 1.5, length 0.3, variance 1, the discharge"
MORE_SEEDS = {CELL: 10}  # it is cheap, and its gain is small beside the noise of few seeds


def from_study(path, names):
    study = rtqmc.read_study(path, {"mesh.refine": 0})
    outputs = {"average": rtqmc.Average("u", "inner"), **study.outputs}
    return study.discretize(), {name: outputs[name] for name in names}


def flow_cell(modes, names):
    field = rtqmc.Lognormal(modes, quantity="conductivity")
    problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), field, dirichlet={"inlet": 1, "outlet": 0})
    outputs = {"discharge": rtqmc.Outflow("outlet"), "u": rtqmc.Field("u"), "flux": rtqmc.Field("flux")}
    return rtqmc.discretize(problem), {name: outputs[name] for name in names}


CASES = {
    PAPER: partial(from_study, CASES_FOLDER / "lognormal.toml", ["average"]),
    "The same, the fields of u, gradient and flux together": partial(
        from_study, CASES_FOLDER / "lognormal.toml", ["u", "gradient", "flux"]
    ),
    "`examples/aquifer` unrefined, the pumped discharge": partial(
        from_study, HERE.parent / "examples" / "aquifer" / "aquifer.toml", ["pumping"]
    ),
    CELL: partial(flow_cell, rtqmc.Matern(count=100, length=0.3, smoothness=1.5), ["discharge"]),
    "Exponential, length 0.1, variance 3: the discharge, u and flux together": partial(
        flow_cell, rtqmc.Exponential(count=100, variance=3.0, length=0.1), ["discharge", "u", "flux"]
    ),
}


@cache
def study_of(case):
    return CASES[case]()


def means(case, accelerate, seed):
    result = rtqmc.estimate(*study_of(case), points=POINTS, seed=seed, accelerate=accelerate, workers=1)
    return [estimate.mean for estimate in result.outputs.values()]


def gains(case, seeds):
    truths = [
        estimate.mean for estimate in rtqmc.estimate(*study_of(case), points=LONG_RUN, seed=10**6).outputs.values()
    ]

    def errors(accelerate):
        by_output = zip(*over_seeds(partial(means, case, accelerate), seeds), strict=True)
        return np.array([np.linalg.norm(np.array(runs) - truth) for runs, truth in zip(by_output, truths, strict=True)])

    return errors(False) / errors(True)


def race(case, **rival):
    """The rival's seconds, and the accelerated run's to the same half-widths."""
    model, outputs = study_of(case)
    slow = rtqmc.estimate(model, outputs, workers=1, **rival)
    goals = {name: replace(output, tolerance=slow[name].half_width) for name, output in outputs.items()}
    return slow.seconds, rtqmc.estimate(model, goals, workers=1).seconds


def times(slow, fast):
    return f"{slow:.1f} s → {fast:.2f} s ({slow / fast:.{1 if slow < 10 * fast else 0}f}×)"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=32)
    parser.add_argument("--kuo", default="default")
    options = parser.parse_args()
    print_heading("Case", "Error smaller by", "Time to the same error", "Pilot's share of the solves")
    for case in CASES:
        factors = ", ".join(
            f"{gain:.{1 if gain < 10 else 0}f}×" for gain in gains(case, options.seeds * MORE_SEEDS.get(case, 1))
        )
        timed = times(*race(case, points=TIMED_POINTS, accelerate=False))
        result = rtqmc.estimate(*study_of(case), points=TIMED_POINTS)
        print_row(case, factors, timed, f"{result.pilot_solves / (result.pilot_solves + result.solves):.0%}")
    for points in (2**14, 2**17):
        print(
            f"The paper's rule at {points:,} points:",
            times(*race(PAPER, points=points, lattice=options.kuo, tent=False)),
        )
