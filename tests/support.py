"""Meshes, models and closed forms that many tests share. Meshes and models are immutable, so some are cached."""

import json
from functools import cache, lru_cache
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
EVERY_DEGREE = [(f"{name}:{k}", cell) for cell in CELLS for name in BUILT_IN for k in degrees(name, cell)]


def _is_low(scheme, cell):
    name, degree = scheme.split(":")
    if name.startswith(("rt", "bdm")):
        return int(degree) <= (cell == "triangle")
    return int(degree) <= 1 + (name == "conforming")


# Every scheme on every cell, at its lowest degrees. The higher ones take long, and have tests of their own.
EVERY_SCHEME = [pair for pair in EVERY_DEGREE if _is_low(*pair)]
ON_TRIANGLES = [scheme for scheme, cell in EVERY_SCHEME if cell == "triangle"]
# The fast solvers take rt and bdm in their hybridized forms, so a twin repeats them unless they have a stream function.
# Twins do differ in `assemble` and with the solver "superlu".
TWINS = [pair for pair in EVERY_SCHEME if pair[0].startswith(("rt-h", "bdm-h")) and pair != ("rt-h:0", "triangle")]
DISTINCT_SCHEMES = [pair for pair in EVERY_SCHEME if pair not in TWINS]
DISTINCT_ON_TRIANGLES = [scheme for scheme, cell in DISTINCT_SCHEMES if cell == "triangle"]
# Each scheme on one kind of cell, and a mixed and a primal one on every kind. That serves for code which takes a
# scheme's matrices as they come. What depends on a scheme's spaces needs EVERY_SCHEME.
_OTHER_CELLS = {
    "rt:0": CELLS,
    "conforming:1": CELLS,
    "rt-h:0": ["quadrilateral"],
    "ldg-h:0": ["interval", "hexahedron"],
    "ldg-h:1": ["quadrilateral"],
    "edg:1": ["tetrahedron"],
    "hho:0": ["tetrahedron"],
}
COVERING_SCHEMES = [(scheme, cell) for scheme, cell in EVERY_SCHEME if cell in _OTHER_CELLS.get(scheme, ["triangle"])]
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


@lru_cache(32)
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
    if (scheme, mesh, modes, source, settings) == ("rt", None, None, 0.0, {}):
        return _usual_flow_model()
    field = rtqmc.Lognormal(modes or rtqmc.Sine(6, decay=0.8), quantity="conductivity")
    problem = rtqmc.Problem(mesh or box_mesh("triangle", 4, 0.2), field, source=source, dirichlet=FLOW)
    return rtqmc.discretize(problem, scheme, **settings)


@cache
def _usual_flow_model():
    return flow_model(mesh=box_mesh("triangle", 4, 0.2))


def scheme_class(name):
    return type(rtqmc.discretize(rtqmc.Problem(box_mesh("triangle", 1), fixed(), source=1), name).scheme)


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


RANDOM_INPUTS = {
    "rain": {"distribution": "lognormal", "median": 0.5, "sigma": 0.3},
    "stage": {"distribution": "normal", "mean": 50.4, "std": 0.1},
    "bed": {"distribution": "uniform", "low": 1.0, "high": 3.0},
}


@cache
def _site_mesh(cell, divisions):
    dim = CELLS[cell][1]
    mesh = rtqmc.box_mesh([[0] * dim, [1] * dim], divisions, cell).with_regions({"west": "x < 0.25", "east": "x > 0.5"})
    return mesh.with_lines({"river": "x == 0.5", "wall": "x == 0.75" + " and y < 0.5" * (dim > 1)})


def site_problem(cell="triangle", divisions=4, leaky=True, factor="0.3 + 0.2 * x", angle="20 + 30 * x", **changes):
    """The unit box with a river at x = ½, a wall at x = ¾, two wells, a rotating tensor and random inputs."""
    mesh = _site_mesh(cell, divisions if np.isscalar(divisions) else tuple(divisions))
    dim = mesh.dim
    anisotropy = rtqmc.Anisotropy([1.0, factor, 0.5][:dim], angle)
    field = rtqmc.Lognormal(["0.5 * x", "0.3 * cos(4 * x)"], quantity="conductivity", base="bed", anisotropy=anisotropy)
    keys = {
        "source": "rain * (1 + x)",
        "dirichlet": {"xmin": "stage + 1"},
        "neumann": {"ymax": "-0.2 * rain * x"} if dim > 1 else {},
        "robin": {"river": {"conductance": "bed", "head": "stage"}, "xmax": {"conductance": 0.7, "head": 49.0}},
        "leakage": {"east": {"conductance": "bed / 2", "head": "50 + x"}} if leaky else {},
        "barriers": {"wall": 0.4},
        "wells": {
            "north": {"at": [0.6, 0.8, 0.3][:dim], "pumping": "2 * rain"},
            "field": {"region": "west", "pumping": -0.3},
        },
        "random": RANDOM_INPUTS,
    }
    return rtqmc.Problem(mesh, field, **keys | changes)


@cache
def site_model(scheme="rt"):
    return rtqmc.discretize(site_problem(), scheme)


def column(count, kind=rtqmc.Lognormal, **data):
    """Two cells whose conductivity is the same everywhere: exp(Σ y / √count), if it is lognormal."""
    field = kind([count**-0.5] * count, quantity="conductivity", base=1.0)
    return rtqmc.discretize(rtqmc.Problem(box_mesh("interval", 2), field, **{"dirichlet": FLOW} | data))


def covers(answer, exact):
    return answer.interval[0] <= exact <= answer.interval[1]


def steady(conductivity=1.0, **keys):
    return rtqmc.Lognormal(quantity="conductivity", base=conductivity, **keys)


def ground(rows, cell="triangle", half_width=1.0):
    """A layer of depth 1 under a flat dam, long enough to count as endless. With no width, a pile to half the depth."""
    mesh = rtqmc.box_mesh([[-6, 0], [6, 1]], [12 * rows, rows], cell).with_lines({"pile": "x == 0 and y > 0.5"})
    return mesh.with_boundaries({"lake": f"y == 1 and x < -{half_width}", "tail": f"y == 1 and x > {half_width}"})


def dam(rows, coefficient=None, cell="triangle"):
    """The problem, and its discharge for a conductivity of 1."""
    from scipy.special import ellipk

    m = np.tanh(np.pi / 2) ** 2
    problem = rtqmc.Problem(ground(rows, cell), coefficient or steady(), dirichlet={"lake": 1, "tail": 0})
    return problem, ellipk(1 - m) / ellipk(m) / 2


def sheet_pile(rows, coefficient=None, cell="triangle"):
    """The same."""
    keys = {"dirichlet": {"lake": 1, "tail": 0}, "barriers": {"pile": 0.0}}
    return rtqmc.Problem(ground(rows, cell, 0.0), coefficient or steady(), **keys), 0.5
