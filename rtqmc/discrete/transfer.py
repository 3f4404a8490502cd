"""From a mesh to its refinement and back."""

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.balance import FACET_FLUX, LEAKAGE, LINE_SINKS, PUMPING, SCREENS, SINKS, SOURCES, STORAGE, WELLS
from rtqmc.discrete.discretization import Discretization
from rtqmc.linalg.sparse import Sparse, summation
from rtqmc.mesh import Refinement, reference_coordinates


def prolongation(coarse: Discretization, fine: Discretization, refinement: Refinement, of: str) -> Floats:
    """For each fine cell, the matrix from its parent's orthonormal coordinates of a field to its own."""
    parents, source, target = refinement.cell_parents, coarse.space_of(of), fine.space_of(of)
    table = source.table_at(reference_coordinates(coarse.mesh, parents, fine.cells.points()), parents)
    return target.orthonormal_coordinates(table @ source.orthonormal[parents, None])


def flow_restrictions(coarse: Discretization, fine: Discretization, refinement: Refinement) -> dict[str, Sparse]:
    """For each of the `Flows`, the matrix that sums it over the fine facets or cells that tile each coarse one."""
    parents, cells = refinement.facet_parents, refinement.cell_parents
    same_way = cells[fine.mesh.fem.f2t[0]] == coarse.mesh.fem.f2t[0, parents]
    by_cell, wells = summation(cells, coarse.mesh.cell_count), len(coarse.problem.wells)
    lines = coarse.balance.place_among_lines(parents[fine.balance.lines])
    sinks = [np.zeros(0, dtype=int)]
    for (sink, rows), finer in zip(coarse.balance.sinks.items(), fine.balance.sinks, strict=True):
        owners = cells if sink.kind == "leakage" else parents
        places = np.full(owners.max() + 2, -1)  # the last is for the facets that have no parent
        places[sink.members] = np.r_[rows]
        sinks.append(places[owners[finer.members]])
    return {
        SINKS: summation(np.concatenate(sinks), sum(len(sink.members) for sink in coarse.balance.sinks)),
        FACET_FLUX: summation(parents, coarse.mesh.fem.nfacets, np.where(same_way, 1.0, -1.0)),
        LINE_SINKS: summation(lines, len(coarse.balance.lines)),
        PUMPING: summation(np.arange(wells), wells),
    } | dict.fromkeys((LEAKAGE, SCREENS, SOURCES, STORAGE, WELLS), by_cell)
