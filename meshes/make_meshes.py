"""Rebuild the meshes in this folder and the package's built-in ones: python meshes/make_meshes.py

Needs the `meshing` extra. The files in the repository were made with Gmsh 4.15.2.
"""

import shutil
from pathlib import Path

import gmsh
import numpy as np

HERE = Path(__file__).resolve().parent
PACKAGE_DATA = HERE.parent / "rtqmc" / "mesh" / "data"


def polygon(corners):
    """The lines around a list of point tags."""
    return [gmsh.model.geo.addLine(a, b) for a, b in zip(corners, corners[1:] + corners[:1], strict=True)]


def square_outline(low, high, size):
    corners = [(low, low), (high, low), (high, high), (low, high)]
    return polygon([gmsh.model.geo.addPoint(x, y, 0, size) for x, y in corners])


def square(size, stretch):
    """The unit square around (0.2, 0.8)², as groups (dimension, entities, name)."""
    geo = gmsh.model.geo
    outer, inner = square_outline(0, 1, size), square_outline(0.2, 0.8, size * stretch)
    hole = geo.addCurveLoop(inner)
    return [
        (2, [geo.addPlaneSurface([hole])], "inner"),
        (2, [geo.addPlaneSurface([geo.addCurveLoop(outer), hole])], "rim"),
        (1, outer, "outer"),
    ]


def flow_cell(size, stretch):
    """The unit square in four quarters, so that x = 0.5 and y = 0.5 are mesh lines."""
    geo = gmsh.model.geo
    ring = [(0, 0), (0.5, 0), (1, 0), (1, 0.5), (1, 1), (0.5, 1), (0, 1), (0, 0.5)]
    points = [geo.addPoint(x, y, 0, size) for x, y in ring]
    sides = polygon(points)
    centre = geo.addPoint(0.5, 0.5, 0, size * stretch)
    spokes = [geo.addLine(centre, point) for point in points[1::2]]
    loops = [[spokes[i - 1], sides[2 * i - 1], sides[2 * i], -spokes[i]] for i in range(4)]
    return [
        (2, [geo.addPlaneSurface([geo.addCurveLoop(loop)]) for loop in loops], "domain"),
        (1, sides[6:], "inlet"),
        (1, sides[2:4], "outlet"),
        (1, sides[:2] + sides[4:6], "walls"),
    ]


def generate(geometry, size, stretch):
    """Mesh a geometry, and return the number of triangles."""
    gmsh.clear()
    groups = geometry(size, stretch)
    gmsh.model.geo.synchronize()
    for dim, entities, name in groups:
        gmsh.model.addPhysicalGroup(dim, entities, name=name)
    gmsh.model.mesh.generate(2)
    return len(gmsh.model.mesh.getElementsByType(2)[0])


def write(geometry, cells, path):
    """Write the mesh, among a range of sizes, whose number of cells is nearest to `cells`."""
    equilateral = (4 / 3**0.5 / cells) ** 0.5
    trials = [(equilateral * f, stretch) for stretch in (1, 0.9, 1.1) for f in np.linspace(0.98, 1.22, 13)]
    best = min(trials, key=lambda trial: abs(generate(geometry, *trial) - cells) + cells * abs(trial[1] - 1) / 5)
    print(path.name, generate(geometry, *best), "cells")
    gmsh.write(str(path))


if __name__ == "__main__":
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    write(flow_cell, 312, PACKAGE_DATA / "flow-cell.msh")
    for count in (200, 500, 2000, 20000):
        write(square, count, HERE / f"square-{count}.msh")
    shutil.copyfile(HERE / "square-500.msh", PACKAGE_DATA / "square.msh")
    gmsh.finalize()
