"""How often the 95% interval holds the true mean of exp(b·y), over 2,000 seeds. Takes about 3 minutes.

python benchmarks/intervals.py
"""

import numpy as np
from common import print_heading, print_row

import rtqmc

SEEDS, POINTS = 2000, 64
CASES = {
    "uniform, b_j = j⁻², 20 parameters": ("uniform", np.arange(1.0, 21) ** -2),
    "normal, b_j = 0.3 j^−½, 20 parameters": ("normal", 0.3 * np.arange(1.0, 21) ** -0.5),
    "normal, b_j = 0.5 j⁻², 20 parameters": ("normal", 0.5 * np.arange(1.0, 21) ** -2),
    "normal, b = 0.5, one parameter": ("normal", np.array([0.5])),
    "normal, b = 1, one parameter": ("normal", np.array([1.0])),
}
SETTINGS = {"Defaults": {}, "`shifts = 64`": {"shifts": 64}, "`tent = false`": {"tent": False}}


def coverage(distribution, b, settings):
    truth = np.exp(b @ b / 2) if distribution == "normal" else np.prod(np.sinh(b / 2) / (b / 2))
    runs = (
        rtqmc.integrate(lambda y: np.exp(y @ b), len(b), distribution, points=POINTS, seed=seed, workers=1, **settings)
        for seed in range(SEEDS)
    )
    return np.mean([run.interval[0] <= truth <= run.interval[1] for run in runs])


if __name__ == "__main__":
    print_heading("Case", *SETTINGS)
    for name, case in CASES.items():
        print_row(name, *(f"{coverage(*case, settings):.0%}" for settings in SETTINGS.values()))
