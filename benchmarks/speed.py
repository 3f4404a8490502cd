"""rtqmc against its peers, per sample, on one thread. Needs the `bench` extra; takes about 20 minutes.

    python benchmarks/speed.py [--rounds 3] [--seconds 20] [--only rt:2000 triangles:20000 ...]

Against NGSolve, rtqmc's time is its whole process, with imports and set-up, for the three mean fields. A peer's time
is its median sample after set-up, with no post-processing. Against CHOLMOD, both give the study's outputs for full
batches, after set-up. Each contender's best round counts. All must first give the same energy for the same y.
"""

import argparse
import math
import tempfile
from pathlib import Path

import numpy as np
from common import MESHES, child, print_heading, print_row
from workloads import EXAMPLES

# scheme, mesh, and the peers beside tuned NGSolve
ROWS = [
    ("rt", "2000", ["plain", "skfem"]),
    ("rt", "20000", ["plain", "skfem"]),
    ("rt-h", "2000", []),
    ("ldg-h", "2000", []),
    ("ldg-h:1", "2000", []),
    ("conforming", "2000", ["skfem"]),
    ("rt", "cube", []),
]
STUDIES = [
    *(f"paper:{cells}" for cells in (2000, 20000)),
    *(f"triangles:{cells}" for cells in (2000, 20000, 80000, 300000)),
    *(f"tetrahedra:{cells}" for cells in (10000, 25000, 50000)),
    *(f"example:{name}" for name in EXAMPLES if name != "valley"),  # whose cost is in its capture zones
]
PEER_SECONDS = 4
AGREEMENT = 1e-7


def write_cube(path):
    """About 50,000 unstructured tetrahedra."""
    import meshio
    from netgen.csg import unit_cube

    mesh = unit_cube.GenerateMesh(maxh=0.043)
    meshio.write(path, meshio.Mesh(mesh.Coordinates(), [("tetra", mesh.Elements3D().NumPy()["nodes"][:, :4] - 1)]))


def time_ours(mesh, scheme, samples, seconds):
    """Seconds a sample, over a process that lasts `seconds` or more; and the samples that this took."""
    while True:
        points = 2 ** max(0, int(math.log2(samples / 8)))
        shifts = max(2, math.ceil(samples / points))
        _, taken = child("contenders.py", "study", "rtqmc", mesh, scheme, points, shifts)
        if taken >= seconds:
            return taken / (points * shifts), points * shifts
        samples = points * shifts * 1.15 * seconds / taken


def measure(mesh, scheme, others, options):
    """The number of cells, and each contender's seconds a sample in each round."""
    # `rt` and `rt-h` are one solution, so NGSolve's faster route to it counts. In 3D that is the hybridized one.
    routes = ["rt-h", "rt"][: 1 if mesh.suffix == ".vtu" else 2] if scheme.startswith("rt") else [scheme]
    peers = [("tuned", route) for route in routes] + [(peer, scheme) for peer in others]
    ours, _ = child("contenders.py", "energies", "rtqmc", mesh, scheme)
    for peer, route in peers:
        theirs, _ = child("contenders.py", "energies", peer, mesh, route)
        if not np.allclose(theirs, ours, AGREEMENT, 0):
            raise SystemExit(f"{peer} {route} disagrees: {theirs} against {ours}")

    pilot, _ = child("contenders.py", "study", "rtqmc", mesh, scheme, 2, 16)
    times, samples = ({name: [] for name in ("rtqmc", "tuned", *others)}, 1.1 * options.seconds / pilot["seconds"])
    for _ in range(options.rounds):
        per_sample, samples = time_ours(mesh, scheme, samples, options.seconds)
        fastest = {"rtqmc": per_sample}
        for peer, route in peers:
            theirs, _ = child("contenders.py", "median_sample", peer, mesh, route, PEER_SECONDS)
            fastest[peer] = min(theirs, fastest.get(peer, math.inf))
        for name, seconds in fastest.items():
            times[name].append(seconds)
    return pilot["cells"], times


def against_ngsolve(rows, options):
    print_heading("Scheme", "Cells", "rtqmc, ms", "Tuned NGSolve, ms", "Ratio", "Plain NGSolve", "scikit-fem loop")
    with tempfile.TemporaryDirectory() as folder:
        for scheme, size, others in rows:
            mesh = MESHES / f"square-{size}.msh"
            if size == "cube":
                write_cube(mesh := Path(folder) / "cube.vtu")
            cells, times = measure(mesh, scheme, others, options)
            best = {name: 1e3 * min(values) for name, values in times.items()}
            ours, tuned = best["rtqmc"], best["tuned"]
            further = (f"{best[peer] / ours:.0f}×" if peer in best else "" for peer in ("plain", "skfem"))
            print_row(f"`{scheme}`", f"{cells:,}", f"{ours:.3g}", f"{tuned:,.1f}", f"{tuned / ours:.1f}", *further)


def against_cholmod(studies, options):
    print_heading("Study", "Cells", "rtqmc, ms", "CHOLMOD, ms", "Ratio")
    for study in studies:
        (cells, ours, theirs), _ = child("cholmod_peer.py", study, options.rounds)
        print_row(study, f"{cells:,}", f"{1e3 * ours:.3g}", f"{1e3 * theirs:.3g}", f"{theirs / ours:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    names = [f"{scheme}:{mesh}" for scheme, mesh, _ in ROWS]
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--only", nargs="+", choices=names + STUDIES, default=names + STUDIES)
    options = parser.parse_args()
    against_ngsolve([row for name, row in zip(names, ROWS, strict=True) if name in options.only], options)
    against_cholmod([study for study in STUDIES if study in options.only], options)


if __name__ == "__main__":
    main()
