"""Meshes, models and closed forms that many tests share."""

import json
from pathlib import Path

import numpy as np
import skfem

import rtqmc
from rtqmc.schemes.catalogue import BUILT_IN, degrees

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
FAULTS = DATA / "faults"
REFERENCE = DATA / "reference"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
KUO = ROOT.parent / "shared" / "lattices" / "lattice-32001-1024-1048576.3600"

CELLS = {
    "interval": (skfem.MeshLine, 1),
    "triangle": (skfem.MeshTri, 2),
    "quadrilateral": (skfem.MeshQuad, 2),
    "tetrahedron": (skfem.MeshTet, 3),
    "hexahedron": (skfem.MeshHex, 3),
}
EVERY_SCHEME = [(f"{name}:{k}", cell) for cell in CELLS for name in BUILT_IN for k in degrees(name, cell)]
ON_TRIANGLES = [scheme for scheme, cell in EVERY_SCHEME if cell == "triangle"]
FLOW = {"inlet": 1.0, "outlet": 0.0}


def is_conservative(scheme):
    return not scheme.startswith(("edg", "conforming"))


def with_ends(mesh):
    """Name the faces of least and greatest x, and the rest."""
    mesh = rtqmc.Problem(mesh, fixed()).mesh
    low, high = mesh.bounds[:, 0]
    ends = {"inlet": lambda x: x[0] - low < 1e-6 * (high - low), "outlet": lambda x: high - x[0] < 1e-6 * (high - low)}
    walls = {"walls": lambda x: ~ends["inlet"](x) & ~ends["outlet"](x)} if mesh.dim > 1 else {}
    return mesh.with_boundaries(ends | walls)


def box_mesh(cell, divisions, jitter=0.0):
    """The unit box, with its inner vertices moved by up to `jitter` of a cell."""
    kind, dim = CELLS[cell]
    ticks = np.linspace(0, 1, divisions + 1)
    fem = kind(ticks) if dim == 1 else kind.init_tensor(*[ticks] * dim)
    inner = ((fem.p > 0) & (fem.p < 1)).all(axis=0)
    moves = np.random.default_rng(1).uniform(-jitter, jitter, fem.p.shape) / divisions
    return with_ends(type(fem)(fem.p + inner * moves, fem.t))


def fixed(base=1.0, quantity="conductivity"):
    """A coefficient that is `base` at y = 0."""
    return rtqmc.Lognormal([1.0], quantity=quantity, base=base)


def flow_model(scheme="rt", mesh=None, modes=None, source=0.0, **settings):
    """Flow from the inlet to the outlet through a lognormal conductivity."""
    field = rtqmc.Lognormal(modes or rtqmc.Sine(6, decay=0.8), quantity="conductivity")
    problem = rtqmc.Problem(mesh or box_mesh("triangle", 4, 0.2), field, source=source, dirichlet=FLOW)
    return rtqmc.discretize(problem, scheme, **settings)


def samples(model, count, seed=0):
    generator, shape = np.random.default_rng(seed), (count, model.dimension)
    return generator.standard_normal(shape) if model.distribution == "normal" else generator.random(shape) - 0.5


def assert_close(actual, expected, tolerance):
    """Relative to the largest component."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def assert_same_bits(first, second):
    """Of two results."""
    assert first.to_dict()["outputs"] == second.to_dict()["outputs"]
    assert (first.solves, first.mass_defect) == (second.solves, second.mass_defect)
    for name, field in first.fields.items():
        np.testing.assert_array_equal(field.mean, second[name].mean)
        np.testing.assert_array_equal(field.variance, second[name].variance)
