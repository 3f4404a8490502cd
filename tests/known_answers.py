"""Problems whose exact answers are known, for judging the estimate of the mesh's error.

Its constants were chosen on the `tuning` problems. The `trial` problems were written after that.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import skfem
from scipy import stats
from support import FLOW, box_mesh, dam, sheet_pile, steady

import rtqmc

SEEPAGE, DISCHARGE, ENERGY = rtqmc.Outflow("tail"), rtqmc.Outflow("outlet"), rtqmc.Energy()
SCALE = rtqmc.Lognormal([1.0], quantity="conductivity")  # the same factor everywhere, whose mean is √e
POISSON = {1: 1 / 12, 2: 0.03514425, 3: 0.02016850}  # ∫ u, which is the energy too, for f = 1 in the unit box


class Case(NamedTuple):
    """`exact` is the output's quantile or probability if it asks for one, and else its mean."""

    label: str
    problem: Any
    exact: Any
    output: Any
    keys: dict = {}  # of `discretize`


class Verdict(NamedTuple):
    ratio: float  # the figure over the true error
    holds: bool  # whether the overall interval holds the truth
    is_clear: bool  # whether the true error stands out from that of sampling


def judge(case, points=256):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
        model = rtqmc.discretize(case.problem, **case.keys)
        found = rtqmc.estimate(model, {"f": case.output}, mesh_check=True, workers=1, points=points)["f"]
    answer = next(iter(found.quantiles + found.probabilities), found)
    error = np.linalg.norm((found.mean if answer is found else answer.value) - case.exact)
    low, high = answer.overall_interval
    holds = np.all((low <= case.exact) & (case.exact <= high))
    return Verdict((answer.mesh_error or 0.0) / error, bool(holds), error > 2 * answer.half_width)


def poisson(cell, divisions, coefficient=None):
    mesh = box_mesh(cell, divisions, 0.15 if cell == "triangle" else 0.0)
    return rtqmc.Problem(mesh, coefficient or steady(), source=1), POISSON[mesh.dim]


def wave(divisions):
    return rtqmc.Problem(box_mesh("triangle", divisions, 0.2), steady(), dirichlet="exp(2 * x) * cos(2 * y)")


def checkerboard(contrast, divisions=8, tiles=2, cell="triangle", modes=None):
    """By duality, the discharge is that of the geometric mean."""
    base = f"where(sin({tiles} * pi * x) * sin({tiles} * pi * y) > 0, {contrast}, 1)"
    field = rtqmc.Lognormal(modes, quantity="conductivity", base=base)
    return rtqmc.Problem(box_mesh(cell, divisions), field, dirichlet=FLOW), contrast**0.5


def kellogg(exponent, divisions):
    """Kellogg's singular solution r^γ μ(θ) on a checkerboard around the origin, and its energy."""
    contrast = 1 / np.tan(np.pi * exponent / 4) ** 2
    rho, sigma = np.pi / 4, np.pi / 4 - np.pi / (2 * exponent)
    sizes = np.cos(exponent * np.array([np.pi / 2 - sigma, rho, sigma, np.pi / 2 - rho]))
    phases = np.array([np.pi / 2 - rho, np.pi - sigma, np.pi + rho, 3 * np.pi / 2 + sigma])

    def polar(x):
        angle = np.arctan2(x[1], x[0]) % (2 * np.pi)
        quadrant = np.minimum(angle // (np.pi / 2), 3).astype(int)
        return np.hypot(*x), exponent * (angle - phases[quadrant]), quadrant

    def head(x):
        r, phase, quadrant = polar(x)
        return r**exponent * sizes[quadrant] * np.cos(phase)

    # |∇u|² = (γ size r^(γ − 1))² in each quadrant, whose integral is the same in all but for that size.
    angles = (np.arange(20_000) + 0.5) / 20_000 * np.pi / 4
    in_a_quadrant = exponent * np.pi / 4 * np.mean(np.cos(angles) ** (-2 * exponent))
    energy = in_a_quadrant * np.array([contrast, 1, contrast, 1]) @ sizes**2
    mesh = rtqmc.box_mesh([[-1, -1], [1, 1]], divisions)
    return rtqmc.Problem(mesh, steady(f"where(x * y > 0, {contrast}, 1)"), dirichlet=head), energy, head


def matheron(divisions, variance, length, family=rtqmc.Exponential):
    """The mean of ln discharge is 0."""
    field = rtqmc.Lognormal(family(variance=variance, length=length), quantity="conductivity")
    return rtqmc.Problem(box_mesh("triangle", divisions, 0.15), field, dirichlet=FLOW), 0.0


def ln_discharge(solutions):
    return np.log(rtqmc.Outflow("outlet", recover=True)(solutions))


def well(rings):
    mesh = rtqmc.as_mesh(skfem.MeshTri.init_circle(rings))
    return rtqmc.Problem(
        mesh, steady(), dirichlet="log(x**2 + y**2) / (4 * pi)", wells={"w": {"at": [0, 0], "pumping": 1}}
    )


def layer(start, stop, cell, divisions, given_as="regions", clay=1e-3, modes=None):
    """Flow across a layer of clay that the cells do not fit."""
    mesh, inside = box_mesh(cell, divisions), f"{start} < x < {stop}"
    base = f"where({inside}, {clay}, 1)"
    if given_as == "regions":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rtqmc.RtqmcWarning)
            mesh = mesh.with_regions({"clay": inside, "sand": f"x < {start} or x > {stop}"})
        base = {"clay": clay, "sand": 1.0}
    field = rtqmc.Lognormal(modes, quantity="conductivity", base=base)
    return rtqmc.Problem(mesh, field, dirichlet=FLOW), 1 / (1 + (stop - start) * (1 / clay - 1))


def scaled(case):
    return case[0], case[1] * np.exp(0.5)


def tuning():
    recovered = rtqmc.Outflow("tail", recover=True)
    for scheme in ("rt", "conforming", "ldg-h", "rt:1"):
        yield Case(f"dam, {scheme}", *dam(4), recovered, {"scheme": scheme})
        yield Case(f"square, {scheme}", *poisson("triangle", 6), ENERGY, {"scheme": scheme})
    yield Case("dam, conforming as it is", *dam(4), SEEPAGE, {"scheme": "conforming"})
    problem, exact = dam(4, SCALE)
    yield Case("dam, random", *scaled((problem, exact)), SEEPAGE)
    yield Case("dam, quantile", problem, exact * stats.lognorm(1).ppf(0.9), rtqmc.Outflow("tail", quantiles=[0.9]))
    yield Case("dam, chance", problem, stats.lognorm(1).sf(0.6 / exact), rtqmc.Outflow("tail", above=[0.6]))
    yield Case("pile, quadrilaterals", *scaled(sheet_pile(6, SCALE, "quadrilateral")), SEEPAGE)
    yield Case("square, fine and random", *scaled(poisson("triangle", 32, SCALE)), rtqmc.Average("u"))
    yield Case("cube", *poisson("tetrahedron", 4), ENERGY)
    yield Case("cube, hexahedra", *poisson("hexahedron", 5), ENERGY, {"scheme": "conforming"})
    ell = rtqmc.Problem(skfem.MeshTri.init_lshaped().refined(3), steady(), source=1)
    yield Case("L shape", ell, 0.2140758, ENERGY, {"scheme": "conforming"})
    for contrast in (4, 30, 100):
        yield Case(f"checkerboard, {contrast}", *checkerboard(contrast), DISCHARGE)
    yield Case("Kellogg, 0.1", *kellogg(0.1, 16)[:2], ENERGY)
    for x, y in ((0.31, 0.62), (0.77, 0.18), (0.52, 0.45)):
        yield Case(f"head at {x}", wave(8), np.exp(2 * x) * np.cos(2 * y), rtqmc.Point("u", [x, y]))
        gradient = 2 * np.exp(2 * x) * np.array([np.cos(2 * y), -np.sin(2 * y)])
        yield Case(f"gradient at {x}", wave(8), gradient, rtqmc.Point("gradient", [x, y]))
    yield Case("head near a well", well(3), np.log(0.21**2 + 0.1**2) / (4 * np.pi), rtqmc.Point("u", [0.21, 0.1]))
    yield Case("time to a well", well(3), np.pi * 0.3 * (0.5**2 + 0.2**2), rtqmc.TravelTime([0.5, 0.2], 0.3))
    leaky = {"dirichlet": {"inlet": 1}, "leakage": {"conductance": 25.0, "head": 0.0}}
    yield Case(
        "leakage", rtqmc.Problem(box_mesh("interval", 6), steady(), **leaky), -5 * np.tanh(5), rtqmc.Outflow("inlet")
    )
    yield Case("layer, regions", *layer(0.625, 0.69, "quadrilateral", 8), DISCHARGE)
    yield Case("layer, nearly a cell", *layer(0.5, 0.61, "triangle", 8), DISCHARGE)
    yield Case("layer, between the points", *layer(0.364, 0.376, "triangle", 4, "expression"), DISCHARGE)
    field = rtqmc.Lognormal(rtqmc.Exponential(variance=1.0, length=0.05), quantity="resistivity")
    column = rtqmc.Problem(box_mesh("interval", 16), field, dirichlet={"outlet": 0}, neumann={"inlet": -1})
    keys = {"scheme": "conforming", "averaging": "none"}
    yield Case("rough column", column, np.exp(0.5), rtqmc.Integral("u", "inlet"), keys)
    for scheme, averaging in (("rt", "none"), ("conforming", "none"), ("rt", "power")):
        keys = {"scheme": scheme, "averaging": averaging}
        yield Case(f"rough, {scheme}, {averaging}", *matheron(12, 3.0, 0.1), ln_discharge, keys)
