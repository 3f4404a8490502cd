"""Both sides of the output assumption, `|∂^ν J| ≤ C_J^r Σ_{m ⊆ ν} ‖∂^m q‖^r`."""

from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.integrals import Average, Square
from rtqmc.outputs.region import cells_in
from rtqmc.theory.derivatives import Derivatives, Index, splits
from rtqmc.theory.norms import Norms


class FluxFunctional:
    """The `Average`, `Square` or `Field` of the flux. A box counts by whole cells. C_J is by Cauchy-Schwarz."""

    def __init__(self, model: SolutionMap, output: Any) -> None:
        output.check(model.mesh)
        self.output, self.power = output, 2 if isinstance(output, Square) else 1
        self.cells = cells_in(model.mesh, output.region)
        self.weights = model.discretization.cells.weights[self.cells]
        self.constant = self.weights.sum() ** -0.5 if isinstance(output, Average) else 1.0

    def __str__(self) -> str:
        return f"C_J = {self.constant:.3g}, r = {self.power}"

    def sides(self, derivatives: Derivatives, norms: Norms, index: Index) -> tuple[Floats, Floats]:
        """The left and the right side, each of shape (B,)."""
        pairs = [((), index), *splits(index)]

        def product(first: Index, second: Index) -> Floats:
            fluxes = derivatives[first].flux[self.cells], derivatives[second].flux[self.cells]
            return np.einsum("cq,ckqb,ckqb->b", self.weights, *fluxes)

        if isinstance(self.output, Square):
            left = np.abs(np.sum([product(*pair) for pair in pairs], axis=0))
        elif isinstance(self.output, Average):
            integral = np.einsum("cq,ckqb->kb", self.weights, derivatives[index].flux[self.cells])
            left = np.linalg.norm(integral, axis=0) / self.weights.sum()
        else:
            left = np.sqrt(product(index, index))
        return left, np.sum([(self.constant * norms.plain(derivatives[m])) ** self.power for m, _ in pairs], axis=0)
