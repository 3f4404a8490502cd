"""One component of an output that is a vector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import coordinates
from rtqmc.base.errors import InputError
from rtqmc.model.batch import Batch
from rtqmc.outputs.output import KEYWORDS, LinearOutput, Measure, require_dimension
from rtqmc.problem import Problem


@dataclass(frozen=True)
class Component:
    """That along a `direction`, whose length does not count; or with none, the whole vector."""

    direction: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if self.direction is not None:
            vars(self)["direction"] = coordinates("direction", self.direction, 1, "[0, 1]")
            if not any(self.direction):
                raise InputError("direction is zero. Give a vector such as [0, 1].")

    def axes(self, dim: int) -> Floats:
        """The unit vectors (components, dim) along which the output is taken."""
        return np.eye(dim) if self.direction is None else np.array([self.direction]) / np.linalg.norm(self.direction)

    def of(self, measure: Measure) -> Measure:
        """The component of a measure whose values have the shape (..., dim, B)."""
        return measure if self.direction is None else partial(_along, self.axes(len(self.direction))[0], measure)


@dataclass(frozen=True, kw_only=True)
class DirectedOutput(LinearOutput):
    """A linear output `of` a field, which takes the keyword `direction` if that field is a vector."""

    component_wanted: Component = field(default=Component(), repr=False, metadata=KEYWORDS)
    if TYPE_CHECKING:
        direction: Sequence[float] | None = None

    def check_problem(self, problem: Problem) -> None:
        """Refuse a direction that does not fit the field or the mesh."""
        super().check_problem(problem)
        if (direction := self.component_wanted.direction) is not None:
            if vars(self)["of"] == "u":
                raise InputError('direction is for the "gradient" or the "flux", and u is a number. Leave it out.')
            require_dimension("direction", direction, problem.mesh)

    def describe(self) -> dict[str, Any]:
        """The output as a study file gives it."""
        direction = self.component_wanted.direction
        return super().describe() | ({} if direction is None else {"direction": direction})


def _along(unit: Floats, measure: Measure, batch: Batch) -> Floats:
    return unit @ measure(batch)
