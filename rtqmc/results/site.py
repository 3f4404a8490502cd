"""What maps show of a problem. It holds no functions, so a result that keeps it can still be pickled."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints


class Line(NamedTuple):
    """Named `facets`. `kind` is the key of their condition, or "output" if they have none and an output names them."""

    name: str
    kind: str
    facets: Ints


class Marker(NamedTuple):
    """A "well", a "borehole", a "probe", an "observation" or a particle's "start", `at` a point (dim,)."""

    name: str
    kind: str
    at: Floats


class Units(NamedTuple):
    """Labels for the units of a study's lengths and times. One that is not known is empty.

    The `view` of a 2D mesh is "plan" or "section". In a plan the conductivity and the flows hold the thickness.
    """

    length: str = ""
    time: str = ""
    view: str = ""


@dataclass(frozen=True, eq=False)
class Site:
    """A `Mesh` with its lines and markers, and the `windows` that outputs give for their maps.

    For a reader who has not seen the study, `subjects` has a noun phrase for each output, and `meanings` has any
    sentences on its sign and on what it rests on. `units` are those that the study states.
    """

    mesh: Any
    lines: tuple[Line, ...] = ()
    markers: tuple[Marker, ...] = ()
    windows: Mapping[str, Any] = field(default_factory=dict)
    meanings: Mapping[str, str] = field(default_factory=dict)
    subjects: Mapping[str, str] = field(default_factory=dict)
    units: Units = field(default_factory=Units)
    has_aquifer: bool = False  # then a plan's coefficient is a conductivity, with no thickness in it
    bottom: Floats | None = None  # under a water table, that of each cell, with any random inputs at their medians

    @property
    def walls(self) -> Ints:
        """The facets of all barriers."""
        return np.concatenate([np.zeros(0, int), *(line.facets for line in self.lines if line.kind == "barriers")])
