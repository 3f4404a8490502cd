"""Facet fluxes and the mass defect."""

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.linalg.sparse import sparse_map
from rtqmc.mesh import Mesh


class Balance:
    """The cells' mass balance. A facet's flux is positive out of its first cell, `mesh.fem.f2t[0]`."""

    def __init__(self, mesh: Mesh, sources: Floats) -> None:
        facets, cells = mesh.fem.t2f.T, np.arange(mesh.cell_count)[:, None]
        facet_count = mesh.fem.facets.shape[1]
        self.sources = sources
        self.signs = np.where(mesh.fem.f2t[0, facets] == cells, 1.0, -1.0)
        self.divergence = sparse_map(cells, facets, self.signs, (len(cells), facet_count))
        shares = self.signs / np.bincount(facets.ravel())[facets]
        sides = np.arange(facets.size).reshape(facets.shape)
        self.averaging = sparse_map(facets, sides, shares, (facet_count, facets.size))

    def facet_flux(self, side_flux: Floats) -> Floats:
        """One flux a facet (facets, B): the mean of what its cells' outflows (cells, sides, B) say."""
        return self.averaging @ side_flux.reshape(-1, side_flux.shape[-1])

    def facet_means(self, side_values: Floats) -> Floats:
        """One value a facet (facets, B): the mean of its cells' values on it (cells, sides, B)."""
        return abs(self.averaging) @ side_values.reshape(-1, side_values.shape[-1])

    def cell_defects(self, facet_flux: Floats) -> Floats:
        """|net outflow − ∫f| for each cell (cells, B), over the largest Σ|facet flux| + |∫f| of any cell."""
        sources = self.sources[:, None]
        scale = (abs(self.divergence) @ np.abs(facet_flux) + np.abs(sources)).max(axis=0)
        return np.abs(self.divergence @ facet_flux - sources) / np.where(scale > 0, scale, 1.0)
