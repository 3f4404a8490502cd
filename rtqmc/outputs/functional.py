"""A user's own function of a batch of solutions, and named outputs as users give them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from rtqmc.base.errors import InputError
from rtqmc.model.solution import Solution
from rtqmc.outputs.output import Output

Outputs = Mapping[str, Output | Callable[[Any], Any]]


@dataclass(frozen=True)
class Functional(Output):
    """`function(solutions)` for a batch of n solutions, of shape (n,) or (n, ...).

    A bare function serves as an output too; this class lets it carry a tolerance.
    """

    function: Callable[[Solution], ArrayLike]
    kind = "function"

    def evaluate(self, solutions: Solution) -> ArrayLike:
        """Call the function."""
        return self.function(solutions)


def as_outputs(outputs: object) -> dict[str, Output]:
    """`outputs` checked, with bare functions made `Functional`."""
    if not isinstance(outputs, Mapping) or not outputs:
        raise InputError('no outputs are named. Give a dict of at least one, such as {"energy": Energy()}.')
    for name, output in outputs.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"an output is named {name!r}. Give each a name in text.")
        if not callable(output) or isinstance(output, type):
            raise InputError(f"outputs.{name} is {output!r}. Give an output such as Energy(), or a function.")
    return {name: output if isinstance(output, Output) else Functional(output) for name, output in outputs.items()}
