"""What a sample costs with a random tensor, over the same with a fixed one. Takes about 15 seconds.

    python benchmarks/tensors.py

Each pair has the paper's lognormal field of 100 modes and its source. The outputs are the three mean fields.
"""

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


def main():
    print_heading("Scheme", "Cells", "Tensor", "Fixed, ms", "Random, ms", "Ratio")
    for scheme, mesh, bend in CASES:
        pair = [study(scheme, mesh, bend, is_random) for is_random in (False, True)]
        fixed, random = 1e3 * best_seconds(pair, rounds=3, seconds=0.1)
        cells = pair[0][0].problem.mesh
        kind = "turns with x" if bend else "uniform"
        print_row(
            f"`{scheme}`",
            f"{cells.cell_count:,} in {cells.dim}D",
            kind,
            f"{fixed:.2f}",
            f"{random:.2f}",
            f"{random / fixed:.2f}",
        )


if __name__ == "__main__":
    main()
