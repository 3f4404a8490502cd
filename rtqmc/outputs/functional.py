"""A user's own function of a batch of solutions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats
from rtqmc.outputs.output import Measure, Output
from rtqmc.qmc.integrand import sample_values
from rtqmc.schemes.batch import Batch
from rtqmc.schemes.discretization import Discretization
from rtqmc.schemes.solution import Solution


@dataclass(frozen=True)
class Functional(Output):
    """`function(solutions)` for a batch of n solutions, of shape (n,) or (n, ...).

    A bare function serves as an output too; this class lets it carry a tolerance.
    """

    function: Callable[[Solution], ArrayLike]
    kind = "function"

    def bind(self, discretization: Discretization) -> Measure:
        """Nothing is known in advance."""
        return partial(_call, self.function)


def _call(function: Callable[[Solution], ArrayLike], batch: Batch) -> Floats:
    return sample_values(function(Solution(batch)), len(batch.y))
