"""The difference of the outputs on a mesh and on its refinement, at the same y."""

from dataclasses import replace

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.transfer import flow_restrictions, prolongation
from rtqmc.estimators.integrand import CENTRES, MAP, MEAN, SHARE, ModelIntegrand, is_flow, moments_of
from rtqmc.linalg.dense import cellwise
from rtqmc.mesh import Mesh, refine
from rtqmc.mesh.refinement import nested
from rtqmc.qmc.moments import Moments

FINE, COARSE = "fine ", "coarse "  # prefixes of the sums that a variance needs; part of the checkpoint format


class LevelDifference:
    """Fine minus coarse, under the keys of `ModelIntegrand`: fields on the fine mesh, flows on the coarse."""

    def __init__(self, coarse: ModelIntegrand, finer: Mesh | None = None) -> None:
        """The `finer` mesh is by default the uniform refinement."""
        refinement = refine(coarse.model.mesh) if finer is None else nested(coarse.model.mesh, finer)
        parents = refinement.cell_parents
        # A box would select a slightly different region on each mesh, so fields keep the coarse one's.
        cells = {name: np.flatnonzero(np.isin(parents, field.cells)) for name, field in coarse.fields.items()}
        self.coarse, self.fine = coarse, ModelIntegrand(coarse.model.on(refinement.mesh), coarse.outputs, cells)
        low, high = coarse.model.discretization, self.fine.model.discretization
        self.restrictions = flow_restrictions(low, high, refinement)
        self._transfers = {
            name: (
                np.searchsorted(field.cells, parents[cells[name]]),
                prolongation(low, high, refinement, field.of)[cells[name]],
            )
            for name, field in coarse.fields.items()
        }

        cheap, dear = coarse.workload, self.fine.workload
        seconds, memory = dear.seconds + cheap.seconds, dear.memory + cheap.memory
        self.workload = replace(dear, seconds=seconds, memory=memory, solves=2, spare_samples=0)

    def __call__(
        self, y: Floats, groups: int, weights: Floats | None = None, is_probe: bool = False
    ) -> dict[str, Moments]:
        """The moments of the differences, and of both sides where a variance is wanted."""
        fine, fine_means = self.fine.evaluate(y, groups, weights, is_probe)
        coarse, coarse_means = self.coarse.evaluate(y, groups, weights, is_probe)
        keys = [key for key in fine if not key.startswith((MAP, SHARE))]
        samples: dict[str, Floats] = {key: fine[key] - coarse[key] for key in keys if not key.startswith(CENTRES)}
        samples |= {FINE + key: fine[key] for key in keys}
        samples |= {COARSE + key: coarse[key] for key in keys}
        means = {
            MEAN + name: fine_means[MEAN + name] - self.prolong(name, coarse_means[MEAN + name])
            for name in self.fine.fields
        }
        for key in filter(is_flow, fine_means):
            means[key] = self.restrictions[key] @ fine_means[key] - coarse_means[key]
        return moments_of(samples, means, groups, weights)

    def inherit(self, name: str, values: Floats) -> Floats:
        """Each fine cell of a field gets its parent's row of `values`."""
        return values[self._transfers[name][0]]

    def on_fine_mesh(self, name: str, mean: Floats) -> Floats:
        """An output's mean on the coarse mesh, in the form that it has on the fine one."""
        return self.prolong(name, mean[:, :, None])[:, :, 0] if name in self.fine.fields else mean

    def prolong(self, name: str, coordinates: Floats) -> Floats:
        """A field's coordinates (cells, n, B) on the coarse mesh as coordinates on the fine one."""
        return cellwise(self._transfers[name][1], self.inherit(name, coordinates))
