"""Write tests/data/reference/degrees.json: NGSolve's solutions for every scheme, cell and degree. Needs NGSolve.

The head is 0 on the boundary, and the source is 1 + 3 x². The conductivity is 1 + 9 x for `conforming`, and else one
over that. So every integral is of a polynomial, except on the quadrilaterals, where rtqmc can take the same Gauss rule.
"""

import json

import netgen.meshing
import ngsolve as ng
import numpy as np
import skfem
from common import HERE

SIMPLICES = ("interval", "triangle", "tetrahedron")
MESHES = {
    "interval": (skfem.MeshLine1, 1, [0, 1], ng.SEGM),
    "triangle": (skfem.MeshTri1, 2, [0, 1, 2], ng.TRIG),
    "quadrilateral": (skfem.MeshQuad1, 2, [0, 1, 2, 3], ng.QUAD),
    "tetrahedron": (skfem.MeshTet1, 3, [0, 1, 2, 3], ng.TET),
    "hexahedron": (skfem.MeshHex1, 3, [0, 1, 4, 2, 3, 5, 7, 6], ng.HEX),  # the order of its corners in a file
}
LOWEST = {"rt": 0, "bdm": 1, "ldg-h": 0, "edg": 1, "hho": 0, "conforming": 1}
TAU = 2.0


def make_mesh(cell):
    """Points, cells and NGSolve's mesh: an uneven, sheared box whose vertices are numbered at random."""
    (kind, dim, corners, _), random = MESHES[cell], np.random.default_rng(0)
    fem = kind.init_tensor(*[np.array([0, 0.4, 1])] * dim)
    points = fem.p.T.copy()
    if cell != "hexahedron":  # which keep flat faces
        points[fem.interior_nodes()] += [0.05, 0.15, -0.1][:dim]
    points = (points @ (np.eye(dim) + 0.25 * np.tri(dim, k=-1))).round(6)
    numbers = random.permutation(len(points)).astype(np.int32)
    points, cells = points[numbers.argsort()], numbers[fem.t[corners].T]
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(np.pad(points, ((0, 0), (0, 3 - dim))))
    mesh.AddElements(dim, mesh.AddRegion("domain", dim=dim), np.ascontiguousarray(cells), base=0)
    rim, region = numbers[fem.facets[:, fem.boundary_facets()].T], mesh.AddRegion("rim", dim=dim - 1)
    if dim == 1:
        for (end,) in rim.tolist():
            mesh.Add(netgen.meshing.Element0D(netgen.meshing.PointId(end + 1), index=region))
    else:
        mesh.AddElements(dim - 1, region, np.ascontiguousarray(rim), base=0)
    return points, cells, ng.Mesh(mesh)


def weak_form(mesh, name, k, weight, dx):
    """The space, its form, and the test function of the head."""
    if name == "conforming":
        space = ng.H1(mesh, order=k, dirichlet="rim")
        u, v = space.TnT()
        return space, weight * ng.grad(u) * ng.grad(v) * dx, v
    heads = ng.L2(mesh, order=k + (name == "hho") - (name == "bdm"))
    div = ng.div if mesh.dim > 1 else ng.grad
    if name in ("rt", "bdm"):
        fluxes = ng.HDiv(mesh, order=k, RT=name == "rt") if mesh.dim > 1 else ng.H1(mesh, order=k + (name == "rt"))
        (q, u), (r, v) = (space := fluxes * heads).TnT()
        return space, (u * div(r) + v * div(q) - weight * q * r) * dx, v

    fluxes = (ng.VectorL2 if mesh.dim > 1 else ng.L2)(mesh, order=k)
    if name == "edg":
        traces = ng.H1(mesh, order=k, dirichlet="rim")
        inner = [dof for dof, kind in enumerate(traces.couplingtype) if kind == ng.COUPLING_TYPE.LOCAL_DOF]
        traces = ng.Compress(traces, ng.BitArray([dof not in inner for dof in range(traces.ndof)]))
    else:
        traces = ng.FacetFESpace(mesh, order=k, dirichlet="rim")
    # The last unknown is the stabilization's flux, which is how HHO's projection gets into a form.
    space = fluxes * heads * traces * ng.Discontinuous(ng.FacetFESpace(mesh, order=k))
    (q, u, m, p), (r, v, mu, rho) = space.TnT()
    tau = TAU / ng.specialcf.mesh_size if name == "hho" else TAU
    on_sides = p * (v - mu) + rho * (u - m) - p * rho / tau - (m * r + mu * q) * ng.specialcf.normal(mesh.dim)
    sides = ng.dx(element_boundary=True, bonus_intorder=2)
    return space, (u * div(r) + v * div(q) - weight * q * r) * dx + on_sides * sides, v


def solve(mesh, cell, name, k):
    """The quadrature's degree, and the energy and the means of the head and of the flux."""
    quadrature, shape, weight = 2 * k + 3, MESHES[cell][3], 1 + 9 * ng.x
    dx = ng.dx(intrules={shape: ng.IntegrationRule(shape, quadrature)})
    space, form, v = weak_form(mesh, name, k, weight, dx)
    matrix, load = ng.BilinearForm(form).Assemble().mat, ng.LinearForm((1 + 3 * ng.x**2) * v * dx).Assemble().vec
    solution = ng.GridFunction(space)
    solution.vec.data = matrix.Inverse(space.FreeDofs(), inverse="umfpack") * load
    if name == "conforming":
        u, q, a = solution, -weight * ng.grad(solution), 1 / weight
    else:
        (q, u), a = solution.components[:2], weight
    volume, energy, head, flux = (ng.Integrate(f * dx, mesh) for f in (ng.CF(1), a * q * q, u, q[0]))
    return {"quadrature": quadrature, "energy": energy, "u": head / volume, "flux": flux / volume}


def main():
    stored = {"ngsolve": ng.__version__, "tau": TAU, "meshes": {}, "solves": []}
    for cell in MESHES:
        points, cells, mesh = make_mesh(cell)
        stored["meshes"][cell] = {"points": points.tolist(), "cells": cells.tolist()}
        for name, lowest in LOWEST.items():
            for k in range(lowest, 5) if cell in SIMPLICES or name not in ("bdm", "hho") else ():
                stored["solves"].append({"cell": cell, "scheme": name, "degree": k} | solve(mesh, cell, name, k))
    text = json.dumps(stored).replace('{"cell"', '\n{"cell"').replace(", \n", ",\n")
    (HERE.parent / "tests/data/reference/degrees.json").write_text(text + "\n")


if __name__ == "__main__":
    main()
