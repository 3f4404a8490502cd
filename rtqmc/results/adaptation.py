"""An adapted mesh, and how it came about."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.frozen import FrozenMapping
from rtqmc.results.site import Site
from rtqmc.results.storage import Document
from rtqmc.results.tables import Table, Tabulated, percent, with_error


class AdaptationStep(NamedTuple):
    """The relative `gap` on a mesh of so many `cells`: the largest of the `gaps` by output."""

    cells: int
    gap: float
    gaps: Mapping[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Adaptation(Tabulated, Document):
    """The last `mesh` of some `steps`, and the `model` on it. `converged` says whether its gap meets the tolerance.

    `levels` are some of the meshes on the way, ending with the last, for `estimate(..., levels=...)` on the model that
    was adapted. `bounds` holds `(low, high)` for the exact mean of each output that has them.

    Attributes:
        notes: Sentences on the outputs that have no bounds, or do not steer.
        site, units: What its pictures and its report need.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity")
    >>> model = rtqmc.discretize(rtqmc.Problem(rtqmc.box_mesh([[0, 0], [1, 1]], 4), sand, source=1))
    >>> adapted = rtqmc.adapt(model, {"energy": rtqmc.Energy()}, relative_tolerance=0.1)
    >>> adapted.converged and adapted.steps[-1].gap < 0.1 < adapted.steps[0].gap
    True
    """

    model: Any
    levels: tuple[Any, ...]
    steps: tuple[AdaptationStep, ...]
    bounds: Mapping[str, tuple[float, float]]
    converged: bool
    notes: tuple[str, ...]
    site: Site | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    _stored = ("steps", "bounds", "converged", "notes")

    def __post_init__(self) -> None:
        vars(self).update(bounds=FrozenMapping(self.bounds), units=FrozenMapping(self.units))

    @property
    def mesh(self) -> Any:
        """The adapted `Mesh`."""
        return self.model.mesh

    def to_dict(self) -> dict[str, Any]:
        """As `result.json` holds it."""
        return super().to_dict() | {"cells": self.steps[-1].cells, "levels": [mesh.cell_count for mesh in self.levels]}

    def _tables(self) -> list[Table]:
        rows = [(f"{step.cells:,}", *map(percent, step.gaps.values())) for step in self.steps]
        notes = [*bound_notes(self.bounds), *self.notes]
        return [Table("The gap between rt and conforming", ("cells", *self.steps[0].gaps), rows, notes)]


def bound_notes(bounds: Mapping[str, tuple[float, float]]) -> list[str]:
    """A sentence for each output's bounds."""
    return [f"The exact mean of {name} lies between {between(*ends)}." for name, ends in bounds.items()]


def between(low: Any, high: Any) -> str:
    """Two numbers or vectors, with enough digits to tell them apart."""
    return " and ".join(with_error(end, np.subtract(high, low) / 10) for end in (low, high))
