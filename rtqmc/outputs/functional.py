"""A user's own function of a batch of solutions, and named outputs as users give them."""

from __future__ import annotations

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
    """An output from a function of your own. A bare function serves too; this lets it carry a tolerance or a unit.

    Args:
        function: Takes a `Solution` of n samples, and gives an array of shape (n,) or (n, ...).

    It also takes the keywords of every `Output`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> fastest = Functional(lambda solutions: solutions.flux.max(axis=(1, 2)), tolerance=0.01)
    >>> round(rtqmc.estimate(model, {"fastest": fastest})["fastest"].mean, 1)
    1.1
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
