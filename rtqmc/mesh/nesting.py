"""How the cells and facets of a mesh lie in those of a coarser one."""

import numpy as np
import skfem

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import kind_of
from rtqmc.mesh.geometry import invert_maps
from rtqmc.mesh.mesh import Mesh, Refinement, refinement_of
from rtqmc.mesh.points import locate

_SLACK = 1e-5  # as a share of a coarse cell's size


def _depths(coarse: Mesh, cells: Ints, points: Floats) -> Floats:
    """How far points (dim, n, Q) of the local frame are from each side of their cells. Shape (sides, n, Q)."""
    kind = kind_of(coarse.fem)
    weights = kind.shape_functions(invert_maps(kind, coarse.fem.p[:, coarse.fem.t[:, cells]], points)[0])[0]
    return np.array([np.delete(weights, side, axis=0).sum(axis=0) for side in kind.facets])


def facet_parents(coarse: Mesh, fine: skfem.Mesh, cell_parents: Ints) -> Ints:
    """For each facet of a refinement, the coarse facet that it lies on, or -1."""
    first, second = fine.f2t
    on_facets = np.flatnonzero((second < 0) | (cell_parents[first] != cell_parents[second]))
    cells, middles = cell_parents[first[on_facets]], fine.p[:, fine.facets[:, on_facets]].mean(axis=1)
    parents = np.full(fine.nfacets, -1)
    parents[on_facets] = coarse.fem.t2f[_depths(coarse, cells, middles[:, :, None])[..., 0].argmin(axis=0), cells]
    return parents


def nested(coarse: Mesh, fine: Mesh) -> Refinement:
    """`fine` as a refinement of `coarse`, whose names and cell arrays it takes."""
    is_alike = fine.cell_type == coarse.cell_type and fine.cell_count > coarse.cell_count
    if is_alike and (parents := locate(coarse, fine.centres)).min() >= 0:
        fem = kind_of(fine.fem).make_fem(fine.fem.p + (fine.origin - coarse.origin)[:, None], fine.fem.t)
        filled = np.bincount(parents, fine.cell_measures, coarse.cell_count) / coarse.cell_measures
        if np.abs(filled - 1).max() < _SLACK and _depths(coarse, parents, fem.p[:, fem.t.T]).min() > -_SLACK:
            return refinement_of(coarse, fem, parents, facet_parents(coarse, fem, parents))
    raise InputError(
        f"the mesh of {fine.cell_count:,} cells is no refinement of the one of {coarse.cell_count:,}. "
        "Give meshes that adapt made from this one, the coarsest first."
    )
