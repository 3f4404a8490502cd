"""What all outputs share."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import number_above
from rtqmc.base.errors import InputError
from rtqmc.mesh import Mesh
from rtqmc.schemes.batch import Batch
from rtqmc.schemes.discretization import Discretization
from rtqmc.schemes.solution import Solution

Measure = Callable[[Batch], Floats]
"""An output bound to a discretization. It gives shape (B,) or (components, B)."""


@dataclass(frozen=True, kw_only=True)
class Output(ABC):
    """A quantity of interest. Its own tolerances, if it has any, replace the run's."""

    tolerance: float | None = None
    relative_tolerance: float | None = None
    kind: ClassVar[str]

    def __post_init__(self) -> None:
        for name in ("tolerance", "relative_tolerance"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, number_above(name, getattr(self, name)))

    def check(self, mesh: Mesh) -> None:  # noqa: B027
        """Refuse names and points that the mesh lacks. It is cheap, so it can come before any long work."""

    @abstractmethod
    def bind(self, discretization: Discretization) -> Measure:
        """Do all that does not depend on y."""

    def magnitude(self, batch: Batch) -> float:
        """The size of the terms that the value is summed from, if they may cancel. It tells rounding from a result."""
        return 0.0

    def __call__(self, solution: Solution) -> Any:
        """The value for one solution, a number or a vector; for a batch, these along a first axis."""
        if not isinstance(solution, Solution):
            raise InputError(f"an output takes a Solution, not a {type(solution).__name__}. Pass model.solve(y).")
        self.check(solution.mesh)
        return solution._public(self.bind(solution._discretization)(solution._batch))

    def describe(self) -> dict[str, Any]:
        """The output as a study file gives it, without its tolerances."""
        keys = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if not field.kw_only}
        plain = {key: "<function>" if callable(value) else value for key, value in keys.items()}
        return {"kind": self.kind} | {key: value for key, value in plain.items() if value is not None}


def coordinates(what: str, value: object, rank: int, example: str) -> Any:
    """`value` as nested tuples of finite floats, `rank` deep."""
    try:
        array = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim != rank or not np.isfinite(array).all():
        raise InputError(f"{what} is {value!r}. Give finite coordinates, such as {example}.")
    return tuple(array.tolist()) if rank == 1 else tuple(map(tuple, array.tolist()))


def require_dimension(what: str, vector: tuple[float, ...], mesh: Mesh) -> None:
    """Refuse a point or direction with the wrong number of coordinates."""
    if len(vector) != (dim := mesh.dim):
        raise InputError(f"{what} has {len(vector)} coordinates, and the mesh is {dim}D. Give {dim}.")
