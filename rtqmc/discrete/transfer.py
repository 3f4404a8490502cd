"""From a mesh to its refinement and back."""

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.discretization import Discretization
from rtqmc.linalg.sparse import Sparse, sparse_map
from rtqmc.mesh import Refinement, reference_coordinates


def prolongation(coarse: Discretization, fine: Discretization, refinement: Refinement, of: str) -> Floats:
    """For each fine cell, the matrix from its parent's orthonormal coordinates of a field to its own."""
    parents, source, target = refinement.cell_parents, coarse.space_of(of), fine.space_of(of)
    table = source.table_at(reference_coordinates(coarse.mesh, parents, fine.cells.points()), parents)
    return target.orthonormal_coordinates(table @ source.orthonormal[parents, None])


def facet_restriction(coarse: Discretization, refinement: Refinement) -> Sparse:
    """The matrix that sums the fluxes of fine facets into those of the coarse facets that they tile."""
    parents = refinement.facet_parents
    same_way = refinement.cell_parents[refinement.mesh.fem.f2t[0]] == coarse.mesh.fem.f2t[0, parents]
    shape = coarse.mesh.fem.facets.shape[1], len(parents)
    return sparse_map(parents, np.arange(len(parents)), np.where(same_way, 1.0, -1.0), shape)
