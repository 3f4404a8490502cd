"""rtqmc against tuned NGSolve at degrees 2 and 3, on 2,000 triangles. Needs the `bench` extra; takes about 2 minutes.

    python benchmarks/degrees.py [--rounds 5] [--only rt-h:2 conforming:3 ...]

Both are timed after set-up, by the processor's time on one thread. rtqmc gives the three mean fields of a full batch,
and NGSolve only solves. They take turns, and each one's best round counts. They must first agree on the energy.
"""

import argparse

import numpy as np
from common import MESHES, child, print_heading, print_row
from speed import AGREEMENT

SCHEMES = [f"{name}:{degree}" for name in ("rt-h", "ldg-h", "conforming") for degree in (2, 3)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", nargs="+", default=SCHEMES)
    options, mesh = parser.parse_args(), MESHES / "square-2000.msh"
    print_heading("Scheme", "rtqmc, ms", "Tuned NGSolve, ms", "Ratio")
    for scheme in options.only:
        ours, theirs = (child("contenders.py", "energies", kind, mesh, scheme)[0] for kind in ("rtqmc", "tuned"))
        if not np.allclose(theirs, ours, AGREEMENT, 0):
            raise SystemExit(f"{scheme} disagrees: {theirs} against {ours}")
        ours, theirs = 1e3 * np.min(
            child("contenders.py", "in_turns", "tuned", mesh, scheme, options.rounds)[0], axis=0
        )
        print_row(f"`{scheme}`", f"{ours:.3g}", f"{theirs:.3g}", f"{theirs / ours:.1f}")


if __name__ == "__main__":
    main()
