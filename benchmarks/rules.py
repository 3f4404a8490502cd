"""The error against the number of solves, for every rule on the paper's four cases. Takes about 5 minutes.

    python benchmarks/rules.py [--kuo FILE] [--figure FILE]

The output is the average of u on (0.2, 0.8)². The paper's rule is Kuo's vector without the tent map; without
--kuo, the default vector stands in for it.
"""

import argparse

import numpy as np
from common import print_heading, print_row
from matplotlib.figure import Figure

import rtqmc
from rtqmc.study.paper import CASES_FOLDER, PAPER_RATES

POINTS, SHIFTS = 2**13, 16
OUTPUTS = {"u": rtqmc.Average("u", "inner")}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kuo", default="default")
    parser.add_argument("--figure", default="rules.png")
    options = parser.parse_args()
    rules = {
        "the paper's rule": {"lattice": options.kuo, "tent": False},
        "monte-carlo": {"rule": "monte-carlo"},
        "sobol": {"rule": "sobol"},
        "lattice, default": {},
        "lattice, cbc": {"lattice": "cbc"},
        "lattice, cbc-theory": {"lattice": "cbc-theory"},
        "sparse-grid": {"rule": "sparse-grid"},
    }
    figure, table = Figure((9, 7), layout="constrained"), {name: [] for name in rules}
    for axes, case in zip(figure.subplots(2, 2).ravel(), PAPER_RATES, strict=True):
        model = rtqmc.read_study(CASES_FOLDER / f"{case}.toml").discretize()
        found = {
            name: rtqmc.estimate(model, OUTPUTS, points=POINTS, shifts=SHIFTS, accelerate=False, **keys)["u"]
            for name, keys in rules.items()
        }
        for name, estimate in found.items():
            points, errors = np.transpose(estimate.history)
            is_grid = estimate.interval is None
            axes.loglog(
                points * (1 if is_grid else SHIFTS),
                errors,
                ".:" if is_grid else ".-",
                label=name + " (indicator)" * is_grid,
            )
            gain = found["the paper's rule"].error / estimate.error
            gap = abs(estimate.mean - found["lattice, cbc"].mean)
            table[name].append(
                f"{estimate.error:.1e} " + (f"[{gap:.1e}]" if is_grid else f"({gain:,.{0 if gain > 20 else 2}f}×)")
            )
        axes.set(title=case, xlabel="solves", ylabel="error in the average of u")
        axes.grid(alpha=0.25)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(options.figure, dpi=100)
    print_heading("Rule", *(f"`{case}`" for case in PAPER_RATES))
    for name, cells in table.items():
        print_row(name, *cells)


if __name__ == "__main__":
    main()
