"""Each scheme, degree and cell, on a manufactured solution with Dirichlet and Neumann data."""

import itertools

import numpy as np
import pytest
from support import (
    CELLS,
    COVERING_SCHEMES,
    DISTINCT_SCHEMES,
    EVERY_SCHEME,
    TWINS,
    assert_close,
    box_mesh,
    fixed,
    is_conservative,
    samples,
    with_ends,
)

import rtqmc

WAVE = np.array([1.7, -1.1, 0.8])


def phase(x):
    return np.tensordot(WAVE[: len(x)], x, 1) + 0.3


def head(x):
    return np.sin(phase(x))


def flux(x):
    return -np.exp(x[0] / 2) * np.multiply.outer(WAVE[: len(x)], np.cos(phase(x)))


def source(x):
    return np.exp(x[0] / 2) * (np.sum(WAVE[: len(x)] ** 2) * head(x) - WAVE[0] / 2 * np.cos(phase(x)))


def manufactured(mesh):
    dirichlet = {name: head for name in mesh.boundaries if name != "outlet"}
    neumann = {"outlet": lambda x: flux(x)[0]}
    return rtqmc.Problem(mesh, fixed("exp(x / 2)"), source=source, dirichlet=dirichlet, neumann=neumann)


def errors(model):
    """The L² errors of u and q, by a finer quadrature than the model's."""
    solution, squares = model.solve(), []
    for name, exact in (("u", head), ("flux", flux)):
        basis, vector = solution.to_skfem(name)
        basis = type(basis)(basis.mesh, basis.elem, intorder=6)
        gap = np.asarray(basis.interpolate(vector)) - exact(basis.mapping.F(basis.X))
        squares.append((gap**2 * basis.dx).sum())
    return np.sqrt(squares)


def orders(scheme, cell):
    """The textbook orders of u and q."""
    if scheme == "ldg-h:1" and cell in ("quadrilateral", "hexahedron"):
        return np.array([2, 1.5])  # with Q_k spaces the flux is only proved to reach k + 1/2
    name, degree = scheme.split(":")[0], int(scheme[-1])
    special = {"conforming": (degree + 1, degree), "edg": (2, 1), "bdm": (1, 2), "bdm-h": (1, 2)}
    special["hho"] = degree + 2, degree + 1
    return np.array(special.get(name, (degree + 1, degree + 1)))


def assert_converges(scheme, coarse, fine):
    before, after = (errors(rtqmc.discretize(manufactured(mesh), scheme, tau=3.0)) for mesh in (coarse, fine))
    assert (np.log2(before / after) > orders(scheme, fine.cell_type) - 0.2).all(), np.log2(before / after)
    assert (after < 3.0 * fine.cell_measures.mean() ** (orders(scheme, fine.cell_type) / fine.dim)).all(), after


def renumbered(mesh):
    """The mesh with its vertices and cells shuffled and each cell turned or mirrored; and the cells' order."""
    generator = np.random.default_rng(5)
    corners = mesh.fem.refdom.p.T
    if len(corners) == mesh.dim + 1:
        turns = list(itertools.permutations(range(len(corners))))
    else:
        turns = [
            [np.flatnonzero((corners == corner).all(axis=1))[0] for corner in np.abs(corners[:, axes] - flips)]
            for axes in itertools.permutations(range(mesh.dim))
            for flips in itertools.product((0, 1), repeat=mesh.dim)
        ]
    cells = np.take_along_axis(mesh.fem.t, np.array(turns)[generator.integers(len(turns), size=mesh.cell_count)].T, 0)
    vertex_order, cell_order = (generator.permutation(mesh.vertex_count), generator.permutation(mesh.cell_count))
    as_in_vtk = [7, 4, 1, 5, 6, 2, 0, 3] if mesh.cell_type == "hexahedron" else slice(None)
    cells = np.argsort(vertex_order)[cells[as_in_vtk][:, cell_order]]
    return with_ends(rtqmc.Mesh.from_arrays(mesh.vertices[:, vertex_order], cells)), cell_order


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "cell"), EVERY_SCHEME)
def test_order_conservation_and_numbering(scheme, cell):
    divisions, is_simplex = {1: 8, 2: 6, 3: 3}[CELLS[cell][1]], cell not in ("quadrilateral", "hexahedron")
    coarse = box_mesh(cell, divisions, 0.15 * is_simplex)
    start = coarse.refined(int(cell == "hexahedron" or (scheme, cell) == ("conforming:2", "tetrahedron")))
    assert_converges(scheme, start, start.refined())

    model = rtqmc.discretize(manufactured(coarse), scheme)
    y = samples(model, 3)
    solutions = model.solve(y)
    if is_conservative(scheme) or (scheme, cell) == ("edg:1", "interval"):  # a point cannot be discontinuous
        assert solutions.mass_defect.max() < 1e-10
    else:
        assert solutions.mass_defect.min() > 1e-6

    # Facet rules are exact at this degree, so the data are the same however a facet is numbered.
    shuffled, order = renumbered(coarse)
    first, second = (rtqmc.discretize(manufactured(mesh), scheme, quadrature=9).solve(y) for mesh in (coarse, shuffled))
    for field in ("u", "gradient", "flux"):
        assert_close(getattr(second, field), getattr(first, field)[:, order], 1e-9)


@pytest.mark.parametrize(("scheme", "cell"), DISTINCT_SCHEMES)
@pytest.mark.usefixtures("trusted_data")
def test_agrees_with_superlu_on_the_uncondensed_system(scheme, cell):
    mesh = box_mesh(cell, 2 if CELLS[cell][1] == 3 else 4, 0.15 * (cell != "hexahedron"))
    field = rtqmc.Lognormal(rtqmc.Sine(5, decay=0.5), quantity="conductivity", base="1 + x")
    problem = rtqmc.Problem(mesh, field, source=source, dirichlet={"inlet": head}, neumann={"outlet": 0.4})
    twin = scheme.replace(":", "-h:")
    forms = [scheme, twin] if (twin, cell) in TWINS else [scheme]
    plain = [rtqmc.discretize(problem, form, tau=0.7, solver="superlu") for form in forms]
    assert {model.solver for model in plain} == {"superlu"}
    y = samples(plain[0], 3)
    expected = [model.solve(y) for model in plain]
    for solver in ("cholesky", "cg") if (scheme, cell) in COVERING_SCHEMES else ("cholesky",):
        fast = rtqmc.discretize(problem, scheme, tau=0.7, solver=solver)
        first = fast.solve(y)
        assert fast.solver == solver
        for second in expected:
            assert_close(first.facet_flux, second.facet_flux, 1e-10)
            assert_close(second.facet_trace, first.facet_trace, 1e-10)
            for name in ("u", "gradient", "flux"):
                assert_close(first.values(name), second.values(name), 1e-10)


def warped(cell, divisions):
    """Cells that stay trapezoids however many there are."""
    fem = box_mesh(cell, divisions).fem
    index, points = np.rint(fem.p * divisions).astype(int), fem.p.copy()
    points[-1] += 0.2 / divisions * (-1.0) ** index[:-1].sum(axis=0) * (index[-1] % 2)
    return with_ends(type(fem)(points, fem.t))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "cell"), [pair for pair in EVERY_SCHEME if pair[1] in ("quadrilateral", "hexahedron")]
)
def test_cells_that_are_not_parallelograms_converge_or_draw_a_warning(scheme, cell):
    if scheme.startswith("rt") and cell == "hexahedron":
        with pytest.warns(rtqmc.RtqmcWarning, match="not parallelepipeds"):
            model = rtqmc.discretize(manufactured(warped(cell, 2)), scheme)
        assert model.solve().mass_defect < 1e-10
    else:
        divisions = 8 if cell == "quadrilateral" else 4 + 2 * (scheme == "ldg-h:1")
        assert_converges(scheme, warped(cell, divisions), warped(cell, 2 * divisions))


@pytest.mark.parametrize("scheme", ["rt", "rt-h", "ldg-h:1"])
def test_flux_in_1d_matches_the_closed_form(scheme):
    # With a = exp(y x) and f = 1: q = x + c, and ∫ a q = u(0) − u(1) = 1.
    field = rtqmc.Lognormal(["x"], quantity="resistivity")
    problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, source=1, dirichlet={"inlet": 1, "outlet": 0})
    y = np.array([-1.3, 0.7])
    solutions = rtqmc.discretize(problem, scheme, quadrature=10).solve(y[:, None])
    constant = (1 - (np.exp(y) * (y - 1) + 1) / y**2) / (np.expm1(y) / y)
    assert_close(rtqmc.Outflow("outlet")(solutions), 1 + constant, 1e-12 if scheme != "ldg-h:1" else 1e-5)


def test_a_missing_combination_lists_those_that_exist():
    with pytest.raises(rtqmc.InputError, match=r"no bdm on tetrahedron.*rt:0, rt-h:0, ldg-h:0, ldg-h:1, edg:1"):
        rtqmc.discretize(manufactured(box_mesh("tetrahedron", 1)), "bdm")
    with pytest.raises(rtqmc.InputError, match="degrees 2 and 1"):
        rtqmc.discretize(manufactured(box_mesh("triangle", 1)), "p1", 2)


@pytest.mark.parametrize(("scheme", "cell"), COVERING_SCHEMES)
def test_a_mesh_with_hardly_any_unknowns(scheme, cell):
    problem = rtqmc.Problem(box_mesh(cell, 1), fixed(), source=1, dirichlet="x")
    fast, plain = (rtqmc.discretize(problem, scheme, solver=name) for name in ("auto", "superlu"))
    assert_close(fast.solve([[0.0], [1.0]]).u, plain.solve([[0.0], [1.0]]).u, 1e-12)
    assert_close(fast.solve().u, plain.solve().u, 1e-12)
