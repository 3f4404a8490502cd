"""Quadrilaterals and hexahedra: scikit-fem bases on them, users' elements, and the order of `ldg-h`."""

import numpy as np
import pytest
import skfem
from numpy.polynomial import Polynomial
from support import assert_close, box_mesh, flow_model, samples, steady, with_ends

import rtqmc
from rtqmc.schemes import broken


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_bases_find_points_and_facets_at_map_coordinates(cell):
    unit = box_mesh(cell, 3, 0.2)
    corner = np.array([[612000.0], [5712000.0], [100.0]])[: unit.dim]
    mesh = with_ends(unit.to_skfem().scaled([50.0] * unit.dim).translated(corner.ravel()))
    problem = rtqmc.Problem(mesh, steady(), dirichlet={"inlet": 0, "outlet": 50})
    model = rtqmc.discretize(problem, "conforming", quadrature=4)
    assembly = model.assemble()
    x = np.hstack([mesh.vertices, corner + 50 * np.random.default_rng(0).random((mesh.dim, 300))])
    for basis, u in (model.solve().to_skfem("u"), (assembly.bases["u"], assembly.whole.solve())):
        assert_close(basis.interpolator(u)(x), x[0] - corner[0], 1e-9)
        outlet = basis.boundary("outlet")
        assert_close(np.sum(outlet.interpolate(u) * outlet.dx), 50.0**mesh.dim, 1e-9)
        with pytest.raises(ValueError, match="outside the mesh"):
            basis.probes(corner - 1)


class ElementQuadRT2(skfem.element.ElementHdiv):
    """Q_(2,1) × Q_(1,2), with two functions on each side and four inside."""

    facet_dofs, interior_dofs, refdom = 2, 4, skfem.refdom.RefQuad
    dofnames, doflocs = ["u^n"] * 2 + ["NA"] * 4, np.full((12, 2), 0.5)

    def lbasis(self, X, i):
        shapes = [(1, [-1, 1]), (0, [0, 1]), (1, [0, 1]), (0, [-1, 1]), (0, [0, 1, -1]), (1, [0, 1, -1])]
        axis, coefficients = shapes[i // 2]
        across, along, value = Polynomial(coefficients), X[1 - axis] if i % 2 else 1 - X[1 - axis], np.zeros_like(X)
        value[axis] = across(X[axis]) * along
        return value, across.deriv()(X[axis]) * along


class OwnRT(rtqmc.HybridizedScheme):
    name, degrees, is_mixed = "own-rt", {"quadrilateral": (1,)}, True

    def flux_element(self):
        return ElementQuadRT2()

    def head_element(self):
        return broken(self.cell_type, 1)


@pytest.mark.parametrize("solver", ["auto", "superlu"])
@pytest.mark.parametrize("is_turned", [False, True], ids=["aligned cells", "turned cells"])
def test_an_own_rt_element_of_degree_1_has_a_quadratic_flux_exactly(solver, is_turned):
    mesh = box_mesh("quadrilateral", 3)
    cells = np.transpose([np.roll(corners, is_turned * index) for index, corners in enumerate(mesh.fem.t.T)])
    mesh = with_ends(rtqmc.Mesh.from_arrays(mesh.vertices, cells))
    heads = dict.fromkeys(mesh.boundaries, "x**3 + x * y")
    problem = rtqmc.Problem(mesh, steady(), source="-6 * x", dirichlet=heads)
    basis, flux = rtqmc.discretize(problem, OwnRT, solver=solver).solve().to_skfem("flux")
    x, y = np.asarray(basis.global_coordinates())
    assert_close(np.asarray(basis.interpolate(flux)), -np.array([3 * x**2 + y, x]), 1e-11)


def test_an_own_mixed_scheme_has_one_solution_by_every_route():
    model = flow_model(OwnRT, box_mesh("quadrilateral", 3, 0.2), source="x")
    y = samples(model, 1)[0]
    assembly = model.assemble(y)
    assert assembly.blocks["A"].shape[0] == 2 * 24 + 4 * 9  # in H(div), since these cells are aligned
    assert_close(assembly.whole.solve()[assembly.slices["flux"]], model.solve(y).to_skfem("flux")[1], 1e-10)


@pytest.mark.slow
def test_the_flux_of_ldg_h_reaches_its_order_late():
    def error(cells):
        mesh = rtqmc.box_mesh([[0, 0], [1, 1]], [cells, cells], "quadrilateral")
        model = rtqmc.discretize(rtqmc.Problem(mesh, steady(), source="2 * (x * (1 - x) + y * (1 - y))"), "ldg-h")
        basis, flux = model.solve().to_skfem("flux")
        x = np.asarray(basis.global_coordinates())
        return np.sqrt(np.sum((basis.interpolate(flux) + (1 - 2 * x) * (x * (1 - x))[::-1]) ** 2 * basis.dx))

    orders = [np.log2(error(cells // 2) / error(cells)) for cells in (16, 64, 256)]
    assert orders == pytest.approx([0.79, 0.89, 0.97], abs=0.01)  # as the manual says
