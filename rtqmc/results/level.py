"""One level of a multilevel run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rtqmc.base.frozen import FrozenMapping
from rtqmc.results.storage import Stored


@dataclass(frozen=True)
class Level(Stored):
    """One level of a multilevel run. `outputs[name]` has the level's "correction", "variance" and "error".

    The correction is the mean difference from the level before, and the variance that of the difference; for a
    field they are its L² norm and None. `seconds` is the time spent on the level, earlier runs' included.
    """

    cells: int
    points: int
    seconds: float
    outputs: Mapping[str, Mapping[str, Any]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "outputs", FrozenMapping(self.outputs))
