"""What a run says of an output beyond its mean: quantiles, probabilities, and the distribution as a whole.

A value or an end of an interval may be infinite. JSON has no word for that, so there it is null.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.results.storage import Stored, to_json


class Interval(NamedTuple):
    """Two numbers, or two arrays of one shape. An end that is not known is infinite."""

    low: Any = -math.inf
    high: Any = math.inf

    def to_list(self) -> list[Any]:
        """As `result.json` holds it."""
        return to_json(list(self))

    @classmethod
    def from_list(cls, ends: list[Any]) -> Interval:
        """The inverse of `to_list`."""
        low, high = (np.array(end, dtype=float) for end in ends)
        return cls.of(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))

    @classmethod
    def of(cls, low: Any, high: Any) -> Interval:
        """With plain numbers for a scalar."""
        return cls(low, high) if np.ndim(low) else cls(float(low), float(high))


@dataclass(frozen=True)
class Quantile(Stored):
    """The `value` that the output stays at or below with the probability `level`, and its 95% `interval`.

    An end of the interval is infinite if there are too few samples beyond the quantile to bound it.
    If the mesh was checked, `mesh_error` is the size of its error from that, and `overall_interval` allows for both.
    For a field, `map` holds the quantile at each of its cells and `map_error` the half-width there, and `value` is the
    L² norm of the map. In a series, `value`, the ends of `interval` and the maps have a first axis of times.

    >>> import math, rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> result = rtqmc.estimate(model, {"discharge": rtqmc.Outflow("outlet", quantiles=[0.95])}, points=128)
    >>> (quantile,) = result["discharge"].quantiles
    >>> quantile.interval[0] < math.exp(1.645 / 2) < quantile.interval[1]
    True
    """

    level: float
    value: Any
    interval: tuple[Any, Any]
    mesh_error: float | None = None
    overall_interval: Interval | None = None
    map: Floats | None = field(default=None, compare=False, repr=False)
    map_error: Floats | None = field(default=None, compare=False, repr=False)
    _stored, _stored_if_set = ("level", "value", "interval"), ("mesh_error", "overall_interval")

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any], *maps: Floats, **given: Any) -> Self:
        """The inverse of `to_dict`. Null is ∞, or for the lower end of a finite value −∞."""
        given |= zip(("map", "map_error"), maps, strict=False)
        parts = np.array([entry["value"], *entry["interval"]], dtype=float)
        value, low, high = np.where(np.isnan(parts), np.inf, parts)
        interval = Interval.of(np.where(low > value, -low, low), high)[:]
        return super().from_dict(entry, value=value if value.ndim else float(value), interval=interval, **given)

    @property
    def half_width(self) -> float:
        """The distance to the further end of the interval; for a series, the Euclidean norm of those."""
        return _half_width(self.value, self.interval)

    @property
    def label(self) -> str:
        """Such as "90% quantile"."""
        return f"{100 * self.level:.10g}% quantile"


@dataclass(frozen=True)
class Probability(Stored):
    """The chance that the output is strictly on one `side` of a `threshold`, "above" or "below", with its `interval`.

    For a rare event that had importance sampling, `ways` is the number of its design points; otherwise it is 0.
    For a field, `map` holds the chance at each of its cells and `map_error` the half-width there, and `value` is the
    mean of the map over the region. For a scalar, `mesh_error` and `overall_interval` are as for a `Quantile`.
    So is a series.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> result = rtqmc.estimate(model, {"discharge": rtqmc.Outflow("outlet", above=[1.0])}, points=128)
    >>> (chance,) = result["discharge"].probabilities
    >>> chance.label, round(chance.value, 1)
    ('above 1', 0.5)
    """

    side: str
    threshold: float
    value: Any
    interval: tuple[Any, Any]
    ways: int = 0
    map: Floats | None = field(default=None, compare=False, repr=False)
    map_error: Floats | None = field(default=None, compare=False, repr=False)
    mesh_error: float | None = None
    overall_interval: Interval | None = None
    _stored, _stored_if_set = ("value", "interval", "ways"), ("mesh_error", "overall_interval")

    def to_dict(self) -> dict[str, Any]:
        """As `result.json` holds it: with the threshold under its side, and without a map."""
        return {self.side: self.threshold} | super().to_dict()

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any], *maps: Floats, **given: Any) -> Self:
        """The inverse of `to_dict`. A field's also has its `map` and its `map_error`."""
        side = "above" if "above" in entry else "below"
        given |= zip(("map", "map_error"), maps, strict=False)
        return super().from_dict(entry, side=side, threshold=entry[side], **given)

    @property
    def half_width(self) -> float:
        """As for a `Quantile`."""
        return _half_width(self.value, self.interval)

    @property
    def label(self) -> str:
        """Such as "above 2.5"."""
        return f"{self.side} {self.threshold:.15g}"


def _half_width(value: Any, interval: tuple[Any, Any]) -> float:
    ends = np.array(interval, dtype=float)
    gaps = np.abs(np.subtract(ends, value, out=np.zeros_like(ends), where=ends != value))
    return math.hypot(*np.ravel(gaps.max(axis=0)))


@dataclass(frozen=True)
class End(Stored):
    """The chance that a particle ends at a place, and its 95% `interval`.

    `kind` is "boundary", "river", "well", "leakage", "source", "line" for a line that `to` names, "stagnant", or
    "late" for one that outlasts `max_time`.

    Attributes:
        name: That of the place.
        value: The chance.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> spill = rtqmc.TravelTime([0.3], porosity=0.25)
    >>> (end,) = rtqmc.estimate(model, {"spill": spill}, points=4)["spill"].ends
    >>> end.name, end.kind, end.value
    ('outlet', 'boundary', 1.0)
    """

    name: str
    kind: str
    value: float
    interval: tuple[float, float]


class Extreme(NamedTuple):
    """A sample's number, for `sample_parameters`, and its value."""

    sample: int
    value: float


@dataclass(frozen=True)
class Distribution(Stored):
    """A scalar output's finite values over all samples.

    The histogram has the probability `shares[i]` between `edges[i]` and `edges[i + 1]`, and leaves out the farthest
    tails. The curve says that the output is at most `values[i]` with the probability `levels[i]`.

    Attributes:
        lowest, highest: The extreme samples, each with its number as `sample`, and its `value`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> result = rtqmc.estimate(model, {"discharge": rtqmc.Outflow("outlet")}, points=128)
    >>> curve = result["discharge"].distribution
    >>> curve.lowest.value < 1 < curve.highest.value
    True
    """

    lowest: Extreme
    highest: Extreme
    edges: tuple[float, ...] = field(repr=False)
    shares: tuple[float, ...] = field(repr=False)
    values: tuple[float, ...] = field(repr=False)
    levels: tuple[float, ...] = field(repr=False)
