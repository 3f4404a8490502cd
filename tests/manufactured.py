"""A smooth solution with Dirichlet and Neumann data, the orders that theory gives for it, and awkward meshes."""

import itertools

import numpy as np
from support import box_mesh, fixed, with_ends

import rtqmc
from rtqmc.fem.quadrature import rule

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
    quadrature = rule(model.mesh.fem.refdom, max(6, model.scheme.quadrature + 2))
    for name, exact in (("u", head), ("flux", flux)):
        basis, vector = solution.to_skfem(name)
        basis = type(basis)(basis.mesh, basis.elem, quadrature=quadrature, dofs=basis.dofs)
        gap = np.asarray(basis.interpolate(vector)) - exact(basis.mapping.F(basis.X))
        squares.append((gap**2 * basis.dx).sum())
    return np.sqrt(squares)


def orders(scheme, cell):
    """The textbook orders of u and q."""
    name, k = scheme.split(":")[0], int(scheme[-1])
    if name == "ldg-h" and k and cell in ("quadrilateral", "hexahedron"):
        return np.array([k + 1, k + 0.5])  # with Q_k spaces the flux is only proved to reach k + 1/2
    gains = {"conforming": (1, 0), "edg": (1, 0), "bdm": (0, 1), "bdm-h": (0, 1), "hho": (2, 1)}
    return k + np.array(gains.get(name, (1, 1)))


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


def warped(cell, divisions):
    """Cells that stay trapezoids however many there are."""
    fem = box_mesh(cell, divisions).fem
    index, points = np.rint(fem.p * divisions).astype(int), fem.p.copy()
    points[-1] += 0.2 / divisions * (-1.0) ** index[:-1].sum(axis=0) * (index[-1] % 2)
    return with_ends(type(fem)(points, fem.t))
