"""The difference of the outputs on a mesh and on its refinement, at the same y."""

from dataclasses import replace

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError, SampleError
from rtqmc.discrete.balance import FLOWS
from rtqmc.discrete.transfer import flow_restrictions
from rtqmc.estimators.integrand import ModelIntegrand, moments_of
from rtqmc.estimators.tallies import of_a_level
from rtqmc.mesh import Mesh, refine
from rtqmc.mesh.refinement import nested
from rtqmc.outputs.bound import Quantity
from rtqmc.qmc.moments import Moments

FINE, COARSE = "fine ", "coarse "  # prefixes of the sums that a variance needs; part of the checkpoint format


class LevelDifference:
    """Fine minus coarse, under the keys of `ModelIntegrand`: fields on the fine mesh, flows on the coarse."""

    def __init__(self, coarse: ModelIntegrand, finer: Mesh | None = None) -> None:
        """The `finer` mesh is by default the uniform refinement."""
        refinement = refine(coarse.model.mesh) if finer is None else nested(coarse.model.mesh, finer)
        self.coarse, self.fine = coarse, ModelIntegrand(coarse.model.on(refinement.mesh), coarse.outputs)
        self.fine.bound = {
            name: each.refining(coarse.bound[name], refinement) for name, each in self.fine.bound.items()
        }
        self.restrictions = flow_restrictions(coarse.model.discretization, self.fine.model.discretization, refinement)
        cheap, dear = coarse.workload, self.fine.workload
        seconds, memory = dear.seconds + cheap.seconds, dear.memory + cheap.memory
        self.workload = replace(dear, seconds=seconds, memory=memory, solves=2, spare_samples=0)

    def __call__(
        self, y: Floats, groups: int, weights: Floats | None = None, for_differences: bool = False
    ) -> dict[str, Moments]:
        """The moments of the differences, and of both sides where a variance is wanted."""
        sides = []
        for integrand in (self.fine, self.coarse):
            try:
                sides.append(integrand.evaluate(y, groups, weights, for_differences))
            except SampleError as error:
                error.cause += f" That was on the level of {integrand.model.mesh.cell_count:,} cells."
                raise
        (fine, fine_means), (coarse, coarse_means) = sides
        for key, part in fine.items():
            if not part.is_by_cell and part.values.shape != coarse[key].values.shape:
                name = self.fine.owner_of(key).name
                raise InputError(
                    f"outputs.{name}: its shape depends on the mesh, so two cannot be compared. Use a Field."
                )
        quantities = {
            key: Quantity(part.values - coarse[key].values, may_take_few_values=part.may_take_few_values)
            for key, part in fine.items()
            if not part.is_by_cell
        }
        quantities |= of_a_level(fine, coarse)
        for prefix, side in ((FINE, fine), (COARSE, coarse)):
            quantities |= {prefix + key: Quantity(part.values) for key, part in side.items() if part.has_variance}
        means = {
            key: self.restrictions[key] @ values - coarse_means[key]
            if key in FLOWS
            else values - self.fine.owner_of(key).from_coarse(coarse_means[key])
            for key, values in fine_means.items()
        }
        return moments_of(quantities, means, groups, weights)

    def on_fine_mesh(self, name: str, mean: Floats) -> Floats:
        """An output's mean on the coarse mesh, in the form that it has on the fine one."""
        return self.fine.bound[name].from_coarse(np.asarray(mean)[..., None])[..., 0]
