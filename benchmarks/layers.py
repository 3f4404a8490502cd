"""The errors of flows through layers 1 m thick, on cells 100 m wide and then 50 m. Takes about half a minute.

    python benchmarks/layers.py

The closed forms are those of thin layers, which the slopes change by about 0.1% or less.
"""

import warnings
from contextlib import nullcontext
from unittest import mock

import numpy as np
from common import print_heading, print_row

import rtqmc

LENGTH, WIDTH = 1000, 400
FOLDS = "3 * sin(x / 150) * cos(y / 150)"


def outflow(mesh, scheme, boundary, base=1.0, **keys):
    problem = rtqmc.Problem(mesh, rtqmc.Lognormal(quantity="conductivity", base=base), **keys)
    return rtqmc.Outflow(boundary)(rtqmc.discretize(problem, scheme).solve())


def leaky(plan, scheme, top="0"):
    """A source in an aquifer drains to one end, and up through an aquitard."""
    layers = [{"name": "clay", "bottom": f"{top} - 1"}, {"name": "sand", "bottom": f"{top} - 2"}]
    keys = {"dirichlet": {"top": 0, "xmin": 0}, "source": {"sand": 1, "clay": 0}}
    flow = outflow(rtqmc.layered_mesh(plan, top, layers), scheme, "xmin", {"sand": 10, "clay": 1e-4}, **keys)
    reach = np.sqrt(10 / 1e-4)
    return flow / (WIDTH * reach * np.tanh(LENGTH / reach))


def folded(plan, scheme):
    return leaky(plan, scheme, FOLDS)


def wedge(plan, scheme):
    """The thickness grows from 0.5 to 1.5."""
    mesh = rtqmc.layered_mesh(plan, 0, [{"name": "sand", "bottom": f"-0.5 - x / {LENGTH}"}])
    return outflow(mesh, scheme, "xmax", dirichlet={"xmin": 1, "xmax": 0}) / (WIDTH / LENGTH / np.log(3))


def turning(plan, scheme):
    """Water enters a folded layer at one end, under a sine's arch, and leaves by the other sides."""
    mesh = rtqmc.layered_mesh(plan, FOLDS, [{"name": "sand", "bottom": f"{FOLDS} - 1"}])
    heads = {"xmin": 0, "ymin": 0, "ymax": 0, "xmax": f"sin(pi * y / {WIDTH})"}
    return -outflow(mesh, scheme, "xmax", dirichlet=heads) / (2 / np.tanh(np.pi * LENGTH / WIDTH))


def uniform(plan, scheme):
    """The head is linear, and the thickness varies by 30%."""
    mesh = rtqmc.layered_mesh(plan, "0.3 * sin(x / 90 + y / 70)", [{"name": "sand", "bottom": -1}])
    return outflow(mesh, scheme, "xmax", dirichlet="-x") / mesh.facet_measures[mesh.boundary("xmax")].sum()


def main():
    warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
    cases = leaky, folded, wedge, turning, uniform
    rows = [("triangle", scheme) for scheme in ("rt", "hho", "ldg-h:1", "ldg-h:0", "conforming")]
    print_heading("plan", "scheme", *(case.__name__ for case in cases))
    for cell, scheme in [*rows, ("quadrilateral", "rt")]:
        plans = [rtqmc.box_mesh([[0, 0], [LENGTH, WIDTH]], [5 * k, 2 * k], cell) for k in (2, 4)]
        # For comparison, hexahedra are kept even where they are warped.
        with mock.patch("rtqmc.mesh.extrusion.is_affine", return_value=True) if cell != "triangle" else nullcontext():
            errors = [", ".join(f"{abs(case(plan, scheme) - 1):.2%}" for plan in plans) for case in cases]
        print_row(cell, scheme, *errors)


if __name__ == "__main__":
    main()
