"""Every scheme, cell and degree, on meshes whose vertices are numbered at random and whose cells are turned."""

import math
from functools import cache

import numpy as np
import pytest
import skfem
from manufactured import errors, manufactured, orders, renumbered, warped
from support import CELLS, EVERY_DEGREE, EVERY_SCHEME, FLOW, assert_close, box_mesh, fixed, is_conservative

import rtqmc
from rtqmc.schemes.catalogue import choose_scheme

HIGHER = [pair for pair in EVERY_DEGREE if pair not in EVERY_SCHEME]
# The fast solvers make no difference between rt and rt-h, or bdm and bdm-h.
DISTINCT = [pair for pair in HIGHER if not pair[0].startswith(("rt-h", "bdm-h"))]


def marked(pairs):
    """A few of them are quick."""
    quick = {"triangle": "3", "quadrilateral": "2", "tetrahedron": "1"}
    return [pytest.param(s, cell, marks=[pytest.mark.slow] * (s[-1] not in quick.get(cell, ""))) for s, cell in pairs]


def up_to(pairs, **highest):
    return [(scheme, cell) for scheme, cell in pairs if int(scheme[-1]) <= highest.get(cell, 4)]


@cache
def shuffled(cell, divisions, refinements=0):
    """Meshes in 3D are too small to refine. They keep their cells' shapes, or those would blur the orders."""
    return renumbered(box_mesh(cell, divisions, 0.15 * (cell in ("interval", "triangle"))).refined(refinements))[0]


def assert_orders(scheme, coarse, fine, ratio=2.0):
    models = [rtqmc.discretize(manufactured(mesh), scheme, tau=3.0) for mesh in (coarse, fine)]
    observed = np.log(errors(models[0]) / errors(models[1])) / np.log(ratio)
    assert (observed > orders(scheme, fine.cell_type) - 0.3).all(), observed
    assert [models[0].scheme.head_order, models[0].scheme.flux_order] == np.ceil(
        orders(scheme, fine.cell_type)
    ).tolist()
    return models[1]


@pytest.mark.parametrize(("scheme", "cell"), marked(up_to(DISTINCT, tetrahedron=3, hexahedron=3)))
def test_orders_and_mass_defect_at_a_higher_degree(scheme, cell):
    """Degree 4 takes too long in 3D, so there the test of exactness below stands in for this one."""
    if CELLS[cell][1] < 3:
        model = assert_orders(scheme, shuffled(cell, 4), shuffled(cell, 4, 1))
    else:
        n = 1 if scheme.endswith("3") and not scheme.startswith("conforming") else 2
        model = assert_orders(scheme, shuffled(cell, n), shuffled(cell, n + 1), (n + 1) / n)
    if is_conservative(scheme) or (cell == "interval" and scheme.startswith("edg")):  # a point cannot be discontinuous
        assert model.solve([0.7]).mass_defect < 1e-10
    else:
        assert model.solve([0.7]).mass_defect > 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [scheme for scheme, cell in DISTINCT if cell == "quadrilateral"])
def test_orders_at_a_higher_degree_on_trapezoids(scheme):
    assert_orders(scheme, *(renumbered(warped("quadrilateral", divisions))[0] for divisions in (4, 8)))


def test_the_default_quadrature_is_the_documented_one():
    for scheme, cell in EVERY_DEGREE:
        highest = int(scheme[-1]) + scheme.startswith(("rt", "hho"))
        assert choose_scheme(cell, scheme).quadrature == max(2, 2 * highest), (scheme, cell)


class Polynomial:
    """A head of degree p, with a kink at a river at x = ⅓ and a jump at a wall at x = ⅔. Each has the conductance 1."""

    def __init__(self, p, dim):
        self.p, self.slope = p, np.array([0.5, -0.4, 0.3])[:dim]

    def power(self, order, x, line=None):
        """A derivative of s^p, at s = 1 + slope·x, or at the nearest point of a line."""
        s = 1 + np.tensordot(self.slope, x, 1) + (0 if line is None else self.slope[0] * (line - x[0]))
        return math.perm(self.p, order) * s ** (self.p - order)

    def _added(self, order, x):
        kink = self.power(order + 1, x, 1 / 3)
        jump = kink + self.slope[0] * self.power(order + 1, x, 2 / 3)
        return np.maximum(x[0] - 1 / 3, 0) * kink + (x[0] > 2 / 3) * jump

    def head(self, x):
        return self.power(0, x) + self._added(0, x)

    def flux(self, x):
        gradient = np.multiply.outer(self.slope, self.power(1, x) + self._added(1, x))
        gradient[0] = self.slope[0] * self.power(1, x) + (x[0] > 1 / 3) * self.power(1, x, 1 / 3)
        return -gradient

    def source(self, x):
        return -np.sum(self.slope**2) * self.power(2, x) - np.sum(self.slope[1:] ** 2) * self._added(2, x)

    def problem(self, cell):
        dim = len(self.slope)
        mesh = renumbered(rtqmc.box_mesh([[0] * dim, [1] * dim], [3, 4 - dim, 1][:dim], cell))[0]
        return rtqmc.Problem(
            mesh.with_lines({"river": "x == 1/3", "wall": "x == 2/3"}),
            fixed(),
            source=lambda x: self.source(x) + 2,
            leakage={"conductance": 2.0, "head": lambda x: self.head(x) - 1},
            dirichlet={name: self.head for name in mesh.boundaries if name != "outlet"},
            neumann={"outlet": lambda x: self.flux(x)[0]},
            robin={"river": {"conductance": 1.0, "head": lambda x: self.head(x) - self.power(1, x)}},
            barriers={"wall": 1.0},
        )


def gauss(box):
    """Points (dim, n) and weights (n,) in a box, which may be flat along an axis."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    low, high = np.array(box, dtype=float)[:, :, None]
    index = np.indices([6] * len(low)).reshape(len(low), -1)
    return low + (high - low) * (nodes[index] + 1) / 2, (weights[index] / 2 * np.where(high > low, high - low, 1)).prod(
        0
    )


@pytest.mark.parametrize(("scheme", "cell"), marked([pair for pair in DISTINCT if pair[0] != "bdm:1"]))
def test_a_head_of_the_full_degree_is_exact_with_a_river_a_wall_and_leakage(scheme, cell):
    dim = CELLS[cell][1]
    exact = Polynomial(int(orders(scheme, cell)[0]) - 1, dim)
    solution = rtqmc.discretize(exact.problem(cell), scheme).solve()
    x, at = solution.quadrature_points, np.array([0.8, 0.3, 0.6])[:dim]
    assert_close(solution.values("u"), exact.head(x), 1e-9)
    assert_close(solution.values("flux"), exact.flux(x), 1e-8)
    assert solution.mass_defect < 1e-10 or not is_conservative(scheme)
    assert_close(rtqmc.Point("u", at, recover=True)(solution), exact.head(at), 1e-9)
    assert_close(rtqmc.Point("gradient", at)(solution), -exact.flux(at), 1e-8)

    box = np.array([[0.4, 0.1, 0.2], [0.6, 0.8, 0.9]])[:, :dim]
    x, weights = gauss(box)
    assert_close(rtqmc.Average("u", box)(solution), exact.head(x) @ weights / weights.sum(), 1e-9)
    assert_close(rtqmc.Square("flux", box)(solution), np.sum(exact.flux(x) ** 2 @ weights), 1e-8)
    x, weights = gauss([[1 / 3] + [0] * (dim - 1), [1 / 3] + [1] * (dim - 1)])
    assert_close(rtqmc.Outflow("river")(solution), exact.power(1, x) @ weights, 1e-8)
    x[0] = 0
    assert_close(rtqmc.Outflow("inlet")(solution), -exact.flux(x)[0] @ weights, 1e-8)
    x[0] = 2 / 3
    across = rtqmc.Outflow("wall", direction=np.eye(dim)[0], recover=True)
    assert_close(across(solution), exact.flux(x)[0] @ weights, 1e-8)


def normal_jumps(basis, vector):
    """The largest jump of a flux's normal component, with each cell's polynomial taken at its facets' own points."""
    fem, inner = basis.mesh, np.flatnonzero(basis.mesh.f2t[1] >= 0)
    corners = fem.p[:, fem.facets[:, inner]]
    x = np.einsum("kvf,qv->kfq", corners, np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), 4))
    normals = np.linalg.svd((corners - corners[:, :1]).T)[2][:, -1]
    values = []
    for cells in fem.f2t[:, inner]:
        X = basis.mapping.invF(x, tind=cells)
        functions = np.array([basis.elem.gbasis(basis.mapping, X, i, tind=cells)[0] for i in range(basis.Nbfun)])
        values.append(np.einsum("if,ikfq,fk->fq", vector[basis.element_dofs[:, cells]], functions, normals))
    return np.abs(values[0] - values[1]).max() / np.abs(values).max()


@pytest.mark.parametrize(("scheme", "cell"), marked(up_to(HIGHER, tetrahedron=2, hexahedron=2)))
def test_the_assembled_forms_give_the_fast_solution_at_a_higher_degree(scheme, cell):
    mesh = (
        shuffled(cell, 2) if CELLS[cell][1] < 3 else renumbered(rtqmc.box_mesh([[0] * 3, [1] * 3], [2, 1, 1], cell))[0]
    )
    model = rtqmc.discretize(manufactured(mesh), scheme)
    assembly, solution = model.assemble([0.7]), model.solve([0.7])
    x = assembly.whole.solve()
    for name, basis in assembly.bases.items():
        assert_close(np.asarray(basis.interpolate(x[assembly.slices[name]])), solution.values(name), 1e-9)
    for name in ("u", "flux") if scheme.startswith(("rt", "bdm")) else ("u",):
        basis, vector = solution.to_skfem(name)
        assert_close(np.asarray(basis.interpolate(vector)), solution.values(name), 1e-9)
    if scheme.startswith(("rt:", "bdm:")):
        basis = assembly.bases["flux"]
        assert isinstance(basis.elem, skfem.element.ElementHdiv)
        assert normal_jumps(basis, np.random.default_rng(1).standard_normal(basis.N)) < 1e-10


@pytest.mark.parametrize("scheme", ["rt:1", "bdm:2", "hho:1", "conforming:2"])
def test_a_jump_between_tetrahedra_is_read_from_each_cells_own_side(scheme):
    problem = rtqmc.Problem(box_mesh("tetrahedron", 2), fixed("where(x < 0.5, 1, 100)"), dirichlet=FLOW)
    assert_close(rtqmc.Outflow("outlet", recover=True)(rtqmc.discretize(problem, scheme).solve()), 1 / 0.505, 1e-10)


@pytest.mark.parametrize("scheme", ["rt:2", "bdm:3", "conforming:3", "conforming:4"])
@pytest.mark.parametrize("at", [(0, 0), (7, 3)])
def test_a_well_under_a_water_table_has_dupuits_yield_at_a_higher_degree(scheme, at):
    most = 15**2 * np.pi / np.log(100 / 0.1)
    problem = rtqmc.Problem(
        rtqmc.box_mesh([[-100, -100], [100, 100]], 8),
        fixed(),
        dirichlet=lambda x: np.sqrt(most / np.pi * np.log(np.hypot(x[0] - at[0], x[1] - at[1]) / 0.1)),
        wells={"W": {"at": at, "pumping": 200.0, "radius": 0.1}},
        aquifer={"bottom": 0, "water_table": True},
    )
    assert 200 - rtqmc.discretize(problem, scheme).solve().shortfalls[0] == pytest.approx(most, rel=0.01)


@pytest.mark.parametrize(("scheme", "cell"), marked([pair for pair in DISTINCT if pair[1] == "triangle"]))
def test_a_closed_basin_fills_evenly_at_a_higher_degree(scheme, cell):
    """Its head is a polynomial of the full degree, plus the time."""
    k, mesh = int(orders(scheme, cell)[0]) - 1, shuffled(cell, 2)
    problem = rtqmc.Problem(
        mesh,
        fixed(),
        source=f"0.5 - {k * (k - 1)} * (1 + x)**{max(k - 2, 0)}",
        dirichlet={},
        neumann={"inlet": k, "outlet": -k * 2.0 ** (k - 1)},
        storage=0.5,
        time={"times": [0.3], "initial": f"(1 + x)**{k}"},
    )
    solution = rtqmc.discretize(problem, scheme).solve().at(0.3)
    assert_close(solution.values("u"), (1 + solution.quadrature_points[0]) ** k + 0.3, 1e-7)


@pytest.mark.parametrize("scheme", ["rt:2", "bdm:4", "ldg-h:3", "hho:2", "edg:4", "conforming:3"])
def test_the_papers_assumptions_hold_at_a_higher_degree(scheme):
    field = rtqmc.Lognormal(rtqmc.Sine(3, decay=1.3), quantity="resistivity")
    model = rtqmc.discretize(rtqmc.Problem(shuffled("triangle", 2), field, source="x"), scheme)
    verification = rtqmc.verify(model, samples=2, order=2)
    assert all(assumption.holds for assumption in verification.assumptions)
    assert verification.predicted_rate == pytest.approx(0.8, abs=0.01)


def test_the_theory_has_mixed_methods_on_boxes_but_not_on_trapezoids():
    field = rtqmc.Lognormal(rtqmc.Sine(3, decay=1.3), quantity="resistivity")

    def rate(scheme, mesh):
        return rtqmc.verify(rtqmc.discretize(rtqmc.Problem(mesh, field, source="x"), scheme), order=1).predicted_rate

    assert rate("rt:2", box_mesh("quadrilateral", 2)) == rate("ldg-h:2", warped("quadrilateral", 2)) > 0.79
    assert rate("rt:2", warped("quadrilateral", 2)) is None
