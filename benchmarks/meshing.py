"""The time to mesh the example valley from its GIS files, at three sizes. Takes under half a minute.

python benchmarks/meshing.py
"""

import time

import numpy as np
from common import print_heading, print_row
from workloads import EXAMPLES

import rtqmc

FOLDER = EXAMPLES["valley"].parent
SHAPES = {
    "outline": {"file": FOLDER / "valley.gpkg", "layer": "aquifer"},
    "lines": {"river": FOLDER / "river.geojson"},
    "regions": {"gravel": {"file": FOLDER / "valley.gpkg", "layer": "geology", "where": {"UNIT": "gravel"}}},
    "wells": {"file": FOLDER / "wells.csv", "x": "East", "y": "North", "pumping": "Rate"},
}


def main():
    rtqmc.outline_mesh(size=200, **SHAPES)  # imports the libraries
    print_heading("Size, m", "Triangles", "Seconds", "Smallest angle")
    for size in (45, 13.5, 7.5):
        start = time.perf_counter()
        mesh = rtqmc.outline_mesh(size=size, **SHAPES)
        seconds = time.perf_counter() - start
        sides = np.sort(mesh.facet_measures[mesh.fem.t2f], axis=0)
        angle = np.degrees(np.arcsin((2 * mesh.cell_measures / sides[1] / sides[2]).min()))
        print_row(size, f"{mesh.cell_count:,}", f"{seconds:.1f}", f"{angle:.0f}°")


if __name__ == "__main__":
    main()
