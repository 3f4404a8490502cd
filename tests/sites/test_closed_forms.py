"""Wells, rivers, walls, leakage and tensors against closed forms."""

from functools import cache

import numpy as np
import pytest
import skfem
from scipy.special import i0, k0
from support import CELLS, DISTINCT_SCHEMES, EVERY_SCHEME, assert_close, box_mesh, is_conservative

import rtqmc

T, PUMPING, RADIUS = 500.0, 2000.0, 1000.0
RADII = np.array([150.0, 300.0, 600.0])


def steady(base=1.0, **keys):
    return rtqmc.Lognormal(quantity="conductivity", base=base, **keys)


def solved(mesh, coefficient, scheme, **keys):
    solution = rtqmc.discretize(rtqmc.Problem(mesh, coefficient, **keys), scheme).solve()
    assert solution.mass_defect < 1e-10 or not is_conservative(scheme)
    return solution


def heads_around_a_well(scheme, **keys):
    disc = skfem.MeshTri.init_circle(6).scaled(RADIUS)
    solution = solved(disc, steady(T), scheme, wells={"well": {"at": [0, 0], "pumping": PUMPING}}, **keys)
    return rtqmc.Point("u", RADII[:, None] * [0.6, 0.8], recover=True)(solution), solution


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["rt", "rt-h", "rt:1", "ldg-h:1", "hho", "edg", "conforming:2"])
def test_thiem(scheme):
    heads, solution = heads_around_a_well(scheme, dirichlet=50.0)
    np.testing.assert_allclose(50 - heads, PUMPING / (2 * np.pi * T) * np.log(RADIUS / RADII), rtol=5e-3)
    if is_conservative(scheme):
        rim, well = solution.water_balance
        assert (rim.inflow, rim.outflow, well.outflow) == pytest.approx((PUMPING, 0, PUMPING), rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["rt", "rt:1", "ldg-h:1", "hho", "edg", "conforming:2"])
def test_de_glee(scheme):
    length = 250.0
    heads, _ = heads_around_a_well(scheme, dirichlet=50.0, leakage={"conductance": T / length**2, "head": 50.0})
    rim = k0(RADIUS / length) / i0(RADIUS / length) * i0(RADII / length)  # his aquifer has no rim
    np.testing.assert_allclose(50 - heads, PUMPING / (2 * np.pi * T) * (k0(RADII / length) - rim), rtol=1e-2)


@cache
def strip(cell):
    dim = CELLS[cell][1]
    return rtqmc.box_mesh([[0] * dim, [4, 1, 1][:dim]], [4, 2, 2][:dim], cell).with_lines({"line": "x == 1"})


def along_the_strip(solution):
    x = solution.quadrature_points[0]
    return (x * solution.quadrature_weights).sum(axis=1) / solution.quadrature_weights.sum(axis=1)


EXACT_FOR_LINEAR_HEADS = [(scheme, cell) for scheme, cell in DISTINCT_SCHEMES if scheme != "ldg-h:0"]


@cache
def three_lines(cell):
    return strip(cell).with_lines({"wall": "x == 2", "canal": "x == 3"}).with_regions({"west": "x < 3"})


@pytest.mark.parametrize(("scheme", "cell"), EXACT_FOR_LINEAR_HEADS)
def test_a_leaky_river_a_leaky_wall_and_a_canal_in_a_row(scheme, cell):
    keys = {"robin": {"line": {"conductance": 5.0, "head": 7.0}}, "barriers": {"wall": 0.25}}
    solution = solved(
        three_lines(cell), steady(2.0), scheme, dirichlet={"xmin": 10.0, "canal": 3.0, "xmax": 6.0}, **keys
    )
    onwards = 1 / (2 / 2 + 1 / 0.25)  # the conductance from the river to the canal
    under = (2 * 10 + onwards * 3 + 5 * 7) / (2 + onwards + 5)
    flux, x = onwards * (under - 3), along_the_strip(solution)
    west, east = np.interp(x, [0, 1, 2], [10, under, under - flux / 2]), np.interp(x, [2, 3, 4], [3 + flux / 2, 3, 6])
    assert_close(solution.u, np.where(x < 2, west, east), 1e-12)
    assert rtqmc.Integral("u", "line")(solution) == pytest.approx(under, rel=1e-12)
    for outflow, exact in [
        (rtqmc.Outflow("line"), 5 * (under - 7)),
        (rtqmc.Outflow("wall", direction=[1, 0, 0][: solution.mesh.dim]), flux),
        (rtqmc.Outflow("canal"), flux + 6),
        (rtqmc.Outflow("canal", leaving="west"), flux),
        (rtqmc.Outflow("xmax"), -6),
    ]:
        assert outflow(solution) == pytest.approx(exact, rel=1e-11), outflow


# With only one of the three, a model may be solved in another way.
ALONE = [("rt", "triangle"), ("ldg-h:1", "triangle"), ("conforming", "triangle")]


@pytest.mark.parametrize(("scheme", "cell"), ALONE)
def test_a_leaky_river(scheme, cell):
    keys = {"dirichlet": {"xmin": 10.0, "xmax": 4.0}, "robin": {"line": {"conductance": 5.0, "head": 7.0}}}
    solution = solved(strip(cell), steady(2.0), scheme, **keys)
    under = (2 * 10 + 2 / 3 * 4 + 5 * 7) / (2 + 2 / 3 + 5)  # three conductances meet there
    assert_close(solution.u, np.interp(along_the_strip(solution), [0, 1, 4], [10, under, 4]), 1e-12)
    assert rtqmc.Outflow("line")(solution) == pytest.approx(5 * (under - 7), rel=1e-11)
    assert rtqmc.Integral("u", "line")(solution) == pytest.approx(under, rel=1e-12)


@pytest.mark.parametrize(("scheme", "cell"), ALONE)
def test_a_river_of_fixed_head(scheme, cell):
    mesh = strip(cell).with_regions({"west": "x < 1"})
    solution = solved(mesh, steady(2.0), scheme, dirichlet={"xmin": 10.0, "line": 3.0, "xmax": 6.0})
    assert rtqmc.Outflow("line")(solution) == pytest.approx(14 + 2, rel=1e-11)
    assert rtqmc.Outflow("line", leaving="west")(solution) == pytest.approx(14, rel=1e-11)


@pytest.mark.parametrize(("scheme", "cell"), ALONE)
def test_a_leaky_wall(scheme, cell):
    solution = solved(strip(cell), steady(2.0), scheme, dirichlet={"xmin": 10.0, "xmax": 4.0}, barriers={"line": 0.25})
    flux, x = 6 / (4 / 2 + 1 / 0.25), along_the_strip(solution)
    assert_close(solution.u, 10 - flux * (x / 2 + (x > 1) / 0.25), 1e-12)
    across = rtqmc.Outflow("line", direction=[1, 0, 0][: solution.mesh.dim])
    assert (across(solution), rtqmc.Outflow("xmax")(solution)) == pytest.approx((flux, flux), rel=1e-11)


@pytest.mark.parametrize("conductance", [1e-9, 1e-3, 1e9])
@pytest.mark.parametrize("scheme", ["rt", "ldg-h:1", "conforming"])
def test_a_conductance_of_any_size_anchors_the_head(scheme, conductance):
    robin = {"xmax": {"conductance": conductance, "head": 300.0}}
    solution = solved(strip("triangle"), steady(2.0), scheme, robin=robin, neumann={"xmin": -3.0})
    assert_close(solution.u, 300 + 3 / conductance + 1.5 * (4 - along_the_strip(solution)), 1e-10)


def test_leakage_alone_anchors_the_head():
    solution = solved(strip("quadrilateral"), steady(), "rt", source=0.3, leakage={"conductance": 0.1, "head": 20.0})
    assert_close(solution.u, np.full(8, 23.0), 1e-13)
    assert [tuple(entry) for entry in solution.water_balance] == [
        ("leakage", "leakage", 0, pytest.approx(1.2)),
        ("source", "source", pytest.approx(1.2), 0),
    ]


@pytest.mark.slow
def test_a_sheet_pile_to_half_the_depth_passes_half_of_k_h():
    """The singularity at the tip makes the error first order, so two meshes give the limit."""
    flows = {"rt": [], "conforming": []}
    for rows in (16, 32):
        mesh = rtqmc.box_mesh([[-5, 0], [5, 1]], [10 * rows, rows]).with_lines({"pile": "x == 0 and y > 0.5"})
        mesh = mesh.with_boundaries({"upstream": "y == 1 and x < 0", "downstream": "y == 1 and x > 0"})
        for scheme, values in flows.items():
            keys = {"dirichlet": {"upstream": 3.0, "downstream": 0.0}, "barriers": {"pile": 0.0}}
            solution = solved(mesh, steady(2.0), scheme, **keys)
            values.append(rtqmc.Outflow("downstream", recover=True)(solution) / (2.0 * 3.0))
            assert rtqmc.Outflow("pile", direction=[1, 0], recover=True)(solution) == 0
    assert flows["rt"][1] < 0.5 < flows["conforming"][1]
    assert [2 * fine - coarse for coarse, fine in flows.values()] == pytest.approx([0.5, 0.5], abs=1e-3)


WAVE = np.array([1.7, -1.1, 0.8])


def rotation(first, second, degrees):
    turn = np.einsum("ij,...->ij...", np.eye(3), np.ones_like(degrees))
    turn[first, first] = turn[second, second] = np.cos(degrees * np.pi / 180)
    turn[second, first], turn[first, second] = np.sin(degrees * np.pi / 180), -np.sin(degrees * np.pi / 180)
    return turn


def head(x):
    return np.sin(np.tensordot(WAVE[: len(x)], x, 1) + 0.3)


def flux(x):
    axes, dim = rotation(0, 1, 20 + 50 * x[0] * x[1]), len(x)
    if dim == 3:
        axes = np.einsum("ij...,jk...,kl...->il...", axes, rotation(2, 0, 30 * x[2]), rotation(1, 2, 10 + 0 * x[0]))
    factors = np.array([1 + x[1], 0.3 + 0 * x[0], 0.6 + 0 * x[0]])
    tensor = np.einsum("ik...,k...,jk...->ij...", axes, factors, axes)[:dim, :dim] * np.exp(x[0] / 2)
    return -np.einsum("ij...,j->i...", tensor, WAVE[:dim]) * np.cos(np.tensordot(WAVE[:dim], x, 1) + 0.3)


def source(x):
    """The divergence of the flux, by complex steps."""
    return sum(flux(x + 1e-30j * step[:, None])[axis].imag for axis, step in enumerate(np.eye(len(x)))) / 1e-30


@cache
def rotating_tensor(cell, divisions):
    mesh = box_mesh(cell, divisions)
    angle = "20 + 50 * x * y" if mesh.dim == 2 else ["20 + 50 * x * y", "30 * z", 10]
    field = steady("exp(x / 2)", anisotropy={"factors": ["1 + y", 0.3, 0.6][: mesh.dim], "angle": angle})
    robin = {"outlet": {"conductance": 2.0, "head": lambda x: head(x) - flux(x)[0] / 2}}
    return rtqmc.Problem(mesh, field, source=source, dirichlet={"inlet": head, "walls": head}, robin=robin)


def tensor_errors(scheme, problem):
    solution = rtqmc.discretize(problem, scheme, tau=3.0, quadrature=4).solve()
    assert solution.mass_defect < 1e-10 or not is_conservative(scheme)
    x, weights = solution.quadrature_points, solution.quadrature_weights
    return np.sqrt([((solution.values(of) - f(x)) ** 2 * weights).sum() for of, f in (("u", head), ("flux", flux))])


ORDERS = {"rt:1": (2, 2), "bdm:1": (1, 2), "ldg-h:1": (2, 2), "edg:1": (2, 1)}
ORDERS |= {"hho:0": (2, 1), "hho:1": (3, 2), "conforming:1": (2, 1), "conforming:2": (3, 2)}


@pytest.mark.parametrize(
    ("scheme", "cell"),
    [
        pytest.param(scheme, cell, marks=[pytest.mark.slow] * (CELLS[cell][1] == 3))
        for scheme, cell in EVERY_SCHEME
        if cell != "interval" and not scheme.startswith(("rt-h", "bdm-h"))  # rt and bdm are hybridized here too
    ],
)
@pytest.mark.filterwarnings("ignore:ldg-h of degree 0 adds a false conductivity")
@pytest.mark.usefixtures("trusted_data")
def test_a_rotating_tensor_keeps_the_full_order(scheme, cell):
    divisions = 6 if CELLS[cell][1] == 2 else 3
    coarse, fine = (tensor_errors(scheme, rotating_tensor(cell, count)) for count in (divisions, 2 * divisions))
    on_boxes = scheme == "ldg-h:1" and cell in ("quadrilateral", "hexahedron")  # proved only to reach k + 1/2
    orders = np.array((2, 1.5) if on_boxes else ORDERS.get(scheme, (1, 1)))
    assert (np.log2(coarse / fine) > orders - 0.2).all(), np.log2(coarse / fine)
