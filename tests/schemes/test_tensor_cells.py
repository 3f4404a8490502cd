"""Quadrilaterals and hexahedra: scikit-fem bases on them, users' elements, and the order of `ldg-h`."""

import numpy as np
import pytest
from support import assert_close, box_mesh, steady, with_ends

import rtqmc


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
