"""The adjoint problems of the linear outputs: the loads whose solution says how much an error at each place matters."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.loads import Loads, unit_well
from rtqmc.fem.integration import Sides
from rtqmc.mesh.points import cells_at
from rtqmc.outputs.facets import facets_of
from rtqmc.outputs.integrals import Average, Integral
from rtqmc.outputs.outflow import Outflow
from rtqmc.outputs.output import Output
from rtqmc.outputs.point import Point
from rtqmc.outputs.region import cells_in
from rtqmc.problem.wells import Well

_MOST_COMPONENTS = 64

Adjoint = Callable[[Floats], Loads]
"""Takes a batch's scalar resistivity (cells, Q, B)."""


def has_adjoints(output: Output, dim: int) -> bool:
    """Whether it is known to be linear, and has few enough components to solve for each."""
    if isinstance(output, Point) and np.size(output.at) // (dim if output.of == "u" else 1) > _MOST_COMPONENTS:
        return False
    return isinstance(output, Outflow | Integral | Average | Point) and not output.is_users_own


def adjoints_of(output: Output, discretization: Discretization) -> list[Adjoint]:
    """One for each component of an output that `has_adjoints`."""
    mesh = discretization.mesh
    if isinstance(output, Outflow):
        return [_of_outflow(output, discretization)]
    if isinstance(output, Integral) and output.boundary is not None:
        points = discretization.trace.points_on(facets_of(mesh, output.boundary), discretization.facet_quadrature)
        return [_fixed(discretization, neumann=-(points.functions.T @ points.weights)[:, None])]
    if isinstance(output, Average | Integral):
        cells = cells_in(mesh, output.region, may_be_small=True)
        total = 1.0 if isinstance(output, Average) else float(mesh.cell_measures[cells].sum())
        return _of_mean(output, Well(total, None, None, cells), discretization)
    assert isinstance(output, Point)
    wells = [Well(1.0, tuple(at), None, cells_at(mesh, at)) for at in np.atleast_2d(output.at)]
    return [adjoint for well in wells for adjoint in _of_mean(output, well, discretization)]


def _fixed(discretization: Discretization, **parts: Any) -> Adjoint:
    return partial(_same, replace(discretization.loads.zero(), **parts))


def _same(loads: Loads, _: Floats) -> Loads:
    return loads


def _with_link_heads(adjoint: Adjoint, heads: Floats, resistivity: Floats) -> Loads:
    return replace(adjoint(resistivity), link_heads=heads)


def _of_mean(output: Average | Integral | Point, place: Well, discretization: Discretization) -> list[Adjoint]:
    """For u, a well at that point or in those cells; for a vector, a force there along each axis."""
    mesh, of, total = discretization.mesh, output.of, float(place.pumping)
    if of == "u":
        source = discretization.loads.zero().source
        source[place.cells, :, 0] = total * unit_well(place, discretization.head)
        return [_fixed(discretization, source=source)]
    density = np.bincount(place.cells, minlength=mesh.cell_count) * total / mesh.cell_measures[place.cells].sum()
    axes = output.component_wanted.axes(mesh.dim)
    return [partial(_forced, discretization, np.outer(density, axis), of == "gradient") for axis in axes]


def _forced(discretization: Discretization, vectors: Floats, is_resisted: bool, resistivity: Floats) -> Loads:
    """A force that is constant on cells, (cells, dim); or the resistivity times that."""
    force: Floats = vectors[:, :, None, None] * (resistivity if is_resisted else np.ones_like(resistivity))[:, None]
    if is_resisted:
        force = discretization.tensor.applied(force, discretization.is_primal)
    return replace(discretization.loads.zero(), force=force)


def _of_outflow(output: Outflow, discretization: Discretization) -> Adjoint:
    """A head of 1 where the water leaves. Across a line a jump of 1: in a wall itself, or by a force beside it."""
    mesh, links = discretization.mesh, discretization.links
    facets, across, _ = output.weights(mesh)
    if (across[mesh.fem.f2t[1, facets] >= 0] != 0).any():
        in_wall = np.isin(facets, discretization.problem.facets_of("barriers"))
        jumps = np.bincount(facets[in_wall], across[in_wall], mesh.fem.nfacets + 1)[links.facets, None]
        force = _jump(discretization, facets[~in_wall], across[~in_wall])
        return partial(_with_link_heads, partial(_forced, discretization, force, False), jumps.astype(float))
    fixed = np.intersect1d(facets, discretization.problem.facets_of("dirichlet"))
    heads = discretization.loads.zero().dirichlet
    heads[discretization.trace.points_on(fixed, discretization.facet_quadrature).functions.indices] = 1.0
    is_named = np.where(links.facets < 0, np.isin(links.cells, output.leaky_cells(mesh)), np.isin(links.facets, facets))
    return _fixed(discretization, dirichlet=heads, link_heads=1.0 * is_named[:, None])


def _jump(discretization: Discretization, facets: Ints, signs: Floats) -> Floats:
    mesh = discretization.mesh
    cells, vectors = mesh.fem.f2t[0, facets], np.zeros((mesh.cell_count, mesh.dim))
    if not len(cells):
        return vectors
    sides = Sides(mesh, 1, cells)
    normals = sides.normals[:, np.arange(len(cells)), np.argmax(sides.facets == facets[:, None], axis=1)].T
    np.add.at(vectors, cells, normals * (signs * mesh.facet_measures[facets] / mesh.cell_measures[cells])[:, None])
    return vectors
