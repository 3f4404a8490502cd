"""What maps show of a problem. It holds no functions, so a result that keeps it can still be pickled."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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


@dataclass(frozen=True, eq=False)
class Site:
    """A `Mesh` with its lines and markers, and the `windows` that outputs give for their maps.

    `meanings` has a sentence on what each output is, for a reader who has not seen the study.
    """

    mesh: Any
    lines: tuple[Line, ...] = ()
    markers: tuple[Marker, ...] = ()
    windows: Mapping[str, Any] = field(default_factory=dict)
    meanings: Mapping[str, str] = field(default_factory=dict)
