"""The Karhunen-Loève modes of the covariance that kriging leaves, by Nyström's method.

Each mode is the covariance of the conditioned field with one of its own principal components. So it vanishes at exact
wells, and the modes together never have more than the kriging variance.
"""

from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.fields.covariances.covariance import Covariance, kronecker_points
from rtqmc.fields.covariances.eigenpairs import weighted_eigenpairs
from rtqmc.fields.covariances.kriging import Kriging
from rtqmc.fields.covariances.nystrom import nystrom_grid, warn_if_truncated
from rtqmc.fields.modes import ModeSet
from rtqmc.mesh import Mesh


@dataclass(frozen=True, eq=False)
class _KernelSums:
    """Σ_i C(x − points_i) sources_ij."""

    covariance: Covariance
    points: Floats
    sources: Floats

    def __call__(self, x: Floats) -> Floats:
        blocks = self.covariance.blocks(self.covariance.scaled(x), self.points)
        return np.vstack([self.sources[:0], *(block @ self.sources for _, block in blocks)])


def conditioned_modes(kriging: Kriging, count: int, mesh: Mesh) -> ModeSet:
    """The first `count` modes on the domain of `mesh`, with the kriged mean."""
    covariance, filled = kriging.covariance, nystrom_grid(kriging.covariance.length, count, mesh)[0].filled
    boxes, weights = np.array(np.nonzero(filled)), filled[filled > 0] / filled.sum()

    def in_boxes(places: Floats | float) -> Floats:
        sizes = np.diff(mesh.bounds, axis=0).T / np.array(filled.shape)[:, None]
        return mesh.bounds[0][:, None] + (boxes + places) * sizes

    nodes = covariance.scaled(in_boxes(0.5))
    explained = kriging.whitened(nodes)
    sources = weighted_eigenpairs(covariance.between(nodes, nodes) - explained.T @ explained, filled, count).sources
    at_wells = -kriging.solve(covariance.between(kriging.points, nodes) @ sources)
    modes = _KernelSums(covariance, np.hstack([nodes, kriging.points]), np.vstack([sources, at_wells]))

    # The modes fit the nodes best, so what they capture is measured between those.
    between_nodes = in_boxes(kronecker_points(*boxes.shape))
    eigenvalues = mesh.measure * weights @ modes(between_nodes) ** 2
    total = mesh.measure * weights @ kriging.variance(covariance.scaled(between_nodes))
    share = min(float(eigenvalues.sum() / total), 1.0) if total > 0 else 1.0
    warn_if_truncated(count, share)
    length = tuple(covariance.length.tolist())
    return ModeSet(
        count,
        modes,
        variance_share=share,
        eigenvalues=eigenvalues,
        missed=total * (1 - share),
        length=length,
        mean=kriging.mean,
    )
