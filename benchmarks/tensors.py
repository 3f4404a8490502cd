"""What a sample costs with a random tensor, over the same with a fixed one. Takes about 10 seconds.

    python benchmarks/tensors.py

All have the paper's source and its three mean fields. An anisotropy multiplies its lognormal field of 100 modes.
"""

from functools import partial

import numpy as np
from common import DECAY, MESHES, MODES, best_seconds, lognormal_case, print_heading, print_row

import rtqmc

INPUTS = {
    "ratio": {"distribution": "lognormal", "median": 0.3, "sigma": 0.3},
    "turn": {"distribution": "normal", "mean": 20.0, "std": 10.0},
}
SQUARE, CUBE = MESHES / "square-2000.msh", rtqmc.box_mesh([[0, 0, 0], [1, 1, 1]], 6, "tetrahedron")
CASES = [
    *((scheme, SQUARE, "") for scheme in ("rt", "conforming", "hho", "rt:1")),
    ("rt:3", MESHES / "square-200.msh", ""),
    ("rt", CUBE, ""),
    ("rt", SQUARE, " + 30 * x"),
]


def study(scheme, mesh, bend, is_random):
    problem, outputs = lognormal_case(mesh)
    ratio, turn = INPUTS if is_random else ("0.3", "20")
    anisotropy = rtqmc.Anisotropy([1.0] * (problem.mesh.dim - 1) + [ratio], turn + bend)
    field = rtqmc.Lognormal(rtqmc.Sine(MODES, DECAY), quantity="resistivity", anisotropy=anisotropy)
    problem = rtqmc.Problem(problem.mesh, field, source="x", random=INPUTS if is_random else None)
    return rtqmc.discretize(problem, scheme), outputs


def custom_study(scheme, is_random):
    """The same tensor in both: from the function, or as its scalar times a fixed anisotropy."""

    def scalar(x, y):
        return np.exp(y @ np.array([x[0], x[1]]))

    def tensor(x, y):
        return np.array([[1 + x[0], 0 * x[0]], [0 * x[0], 0.3 + 0 * x[0]]])[:, :, None] * scalar(x, y)

    keys = {"tensor": True} if is_random else {"anisotropy": rtqmc.Anisotropy(["1 + x", 0.3])}
    field = rtqmc.CustomCoefficient(
        tensor if is_random else scalar, dimension=2, distribution="normal", quantity="conductivity", **keys
    )
    problem, outputs = lognormal_case(SQUARE)
    return rtqmc.discretize(rtqmc.Problem(problem.mesh, field, source="x"), scheme), outputs


def main():
    print_heading("Scheme", "Cells", "Tensor", "Fixed, ms", "Random, ms", "Ratio")
    rows = [(case[0], "turns with x" if case[2] else "uniform", partial(study, *case)) for case in CASES]
    rows += [(scheme, "from a function", partial(custom_study, scheme)) for scheme in ("rt", "rt:1")]
    for scheme, kind, make in rows:
        pair = make(False), make(True)
        (fixed, random), mesh = 1e3 * best_seconds(pair, rounds=2, seconds=0.05), pair[0][0].problem.mesh
        print_row(
            f"`{scheme}`",
            f"{mesh.cell_count:,} in {mesh.dim}D",
            kind,
            *(f"{x:.2f}" for x in (fixed, random, random / fixed)),
        )


if __name__ == "__main__":
    main()
