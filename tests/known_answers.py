"""Problems whose exact answers are known, for judging the estimate of the mesh's error.

Its constants were chosen on the `tuning` problems. The `trial` problems were written after that.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import skfem
from scipy import special, stats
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


def ell(refinements, coefficient=None):
    """The head r^⅔ sin(⅔ θ) at a re-entrant corner, which is the origin, and its energy."""

    def head(x):
        angle = (np.arctan2(x[1], x[0]) - np.pi / 2) % (2 * np.pi)
        return np.hypot(*x) ** (2 / 3) * np.sin(2 / 3 * angle)

    angles = (np.arange(20_000) + 0.5) / 20_000 * np.pi / 4
    energy = np.pi / 2 * np.mean(np.cos(angles) ** (-4 / 3))
    mesh = skfem.MeshTri.init_lshaped().refined(refinements)
    return rtqmc.Problem(mesh, coefficient or steady(), dirichlet=head), energy, head


def strip(cells, cell="triangle", modes=None):
    """A well off the axis of a long strip between two heads of 0, and the head by images."""
    a, b = 0.137, 0.41
    mesh = rtqmc.box_mesh([[-4, 0], [4, 1]], [8 * cells, cells], cell)
    field = rtqmc.Lognormal(modes, quantity="conductivity")
    problem = rtqmc.Problem(mesh, field, dirichlet={"ymin": 0, "ymax": 0}, wells={"w": {"at": [a, b], "pumping": 1}})

    def head(x, y):
        near, far = (np.cosh(np.pi * (x - a)) - np.cos(np.pi * (y - sign * b)) for sign in (1, -1))
        return np.log(near / far) / (4 * np.pi)

    return problem, head, -(1 - b)  # the last is the outflow through the lower side


def separable(cell, divisions, waves):
    """A conductivity exp(y₁ f(x) + y₂ g(y)) keeps the paths straight. The mean discharge, and time from (0, 0.37)."""
    field = rtqmc.Lognormal(
        [f"0.8 * sin({2 * waves} * pi * x)", f"0.7 * cos({waves} * pi * y)"], quantity="conductivity"
    )
    y, weights = np.polynomial.hermite_e.hermegauss(60)
    discharge = np.average(special.i0(0.7 * y), weights=weights) * np.average(1 / special.i0(0.8 * y), weights=weights)
    time = (
        0.25 * np.average(special.i0(0.8 * y), weights=weights) * np.exp((0.7 * np.cos(waves * np.pi * 0.37)) ** 2 / 2)
    )
    return rtqmc.Problem(box_mesh(cell, divisions, 0.2 * (cell == "triangle")), field, dirichlet=FLOW), discharge, time


def trial():
    lognormal, wide = stats.lognorm(0.5), np.exp(0.125)
    yield Case("checkerboard, 10, four tiles", *checkerboard(10, 16, 4), DISCHARGE)
    yield Case("checkerboard, 1000", *checkerboard(1000, 24), DISCHARGE)
    yield Case("checkerboard, 50, quadrilaterals", *checkerboard(50, 12, 2, "quadrilateral"), DISCHARGE)
    yield Case("checkerboard, 20, conforming", *checkerboard(20, 18, 6), ENERGY, {"scheme": "conforming"})
    yield Case("checkerboard, 60, degree 1", *checkerboard(60, 10), DISCHARGE, {"scheme": "rt:1"})
    problem, exact = checkerboard(15, 70, modes=[0.5])
    yield Case("checkerboard, 9,800 cells", problem, exact * wide, DISCHARGE)
    problem, exact = checkerboard(200, 12, modes=[0.5])
    yield Case("checkerboard, quantile", problem, exact * lognormal.ppf(0.1), rtqmc.Outflow("outlet", quantiles=[0.1]))
    yield Case("checkerboard, chance", problem, lognormal.cdf(9 / exact), rtqmc.Outflow("outlet", below=[9]))
    yield Case("Kellogg, 0.5", *kellogg(0.5, 12)[:2], ENERGY)
    yield Case("Kellogg, 0.25, conforming", *kellogg(0.25, 20)[:2], ENERGY, {"scheme": "conforming"})
    yield Case("Kellogg, 0.4, hho", *kellogg(0.4, 8)[:2], ENERGY, {"scheme": "hho"})
    problem, _, head = kellogg(0.3, 14)
    yield Case("Kellogg, a head", problem, head(np.array([0.23, 0.11])), rtqmc.Point("u", [0.23, 0.11], recover=True))
    for scheme in ("rt", "bdm", "edg", "conforming:2"):
        yield Case(f"corner, {scheme}", *ell(3)[:2], ENERGY, {"scheme": scheme})
    problem, exact, head = ell(5, SCALE)
    yield Case("corner, 6,144 cells", *scaled((problem, exact)), ENERGY)
    problem, _, head = ell(2)
    yield Case(
        "corner, a head", problem, head(np.array([-0.13, -0.29])), rtqmc.Point("u", [-0.13, -0.29], recover=True)
    )
    yield Case("pile, degree 1", *sheet_pile(2), SEEPAGE, {"scheme": "ldg-h:1"})
    problem, exact = dam(20, rtqmc.Lognormal([0.5], quantity="conductivity"))
    yield Case("dam, a rare flood", problem, lognormal.sf(2.2 / exact), rtqmc.Outflow("tail", above=[2.2]))
    problem, head, outflow = strip(6)
    yield Case("well, its river", problem, outflow, rtqmc.Outflow("ymin"))
    yield Case("well, a head", problem, head(0.6, 0.7), rtqmc.Point("u", [0.6, 0.7]))
    problem, head, _ = strip(10, "quadrilateral")
    yield Case("well, conforming", problem, head(0.31, 0.33), rtqmc.Point("u", [0.31, 0.33]), {"scheme": "p1"})
    problem, head, _ = strip(24, modes=[0.5])
    drawdown = rtqmc.Point("u", [0.22, 0.47], recover=True, due_to="w")
    yield Case("well, 9,216 cells", problem, head(0.22, 0.47) * wide, drawdown)
    yield Case("well, time", well(4), np.pi * 0.2 * (0.33**2 + 0.61**2), rtqmc.TravelTime([-0.33, 0.61], 0.2))
    yield Case("layer, tetrahedra", *layer(0.3, 0.46, "tetrahedron", 4), DISCHARGE)
    yield Case("layer, an interval", *layer(0.413, 0.428, "interval", 10, "expression", clay=1e-2), DISCHARGE)
    yield Case("layer, conforming", *layer(0.2, 0.33, "triangle", 10, "expression"), ENERGY, {"scheme": "p1"})
    problem, exact = layer(0.507, 0.519, "triangle", 50, clay=1e-4, modes=[0.5])
    yield Case("layer, 5,000 cells", problem, exact * wide, DISCHARGE)
    problem, exact = layer(0.24, 0.43, "triangle", 6, clay=0.02)
    yield Case("layer, time", problem, 0.3 * 0.9 / exact, rtqmc.TravelTime([0.1, 0.52], 0.3))
    for cell, divisions, waves in (("triangle", 10, 3), ("triangle", 48, 9), ("tetrahedron", 5, 1)):
        problem, discharge, time = separable(cell, divisions, waves)
        start = [1e-9, 0.37, 0.43][: problem.mesh.dim]
        yield Case(f"waves, {cell}, {divisions}", problem, discharge, DISCHARGE)
        yield Case(f"waves, {cell}, {divisions}, time", problem, time, rtqmc.TravelTime(start, 0.25))
    for scheme, divisions, variance, length in (("rt", 20, 2.0, 0.05), ("p1", 8, 1.0, 0.2), ("ldg-h:1", 8, 4.0, 0.08)):
        keys = {"scheme": scheme, "averaging": "none"}
        yield Case(f"rough, {scheme}, {divisions}", *matheron(divisions, variance, length), ln_discharge, keys)
    problem, _ = matheron(16, 2.0, 0.12, rtqmc.Spherical)
    yield Case("rough, the median", problem, 1.0, rtqmc.Outflow("outlet", quantiles=[0.5]), {"averaging": "none"})
    yield Case("rough, a chance", problem, 0.5, rtqmc.Outflow("outlet", above=[1.0]))
