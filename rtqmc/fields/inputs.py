"""Uncertain inputs, and the data that depend on them."""

import keyword
import math
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import checked_table, finite_number, number_above, one_of
from rtqmc.base.errors import InputError, SampleError, located
from rtqmc.expressions import RESERVED, Amplitude, Expression, parse, separated
from rtqmc.fields.data import Data, RegionData, by_region, entries, evaluate
from rtqmc.fields.gridded import Gridded
from rtqmc.fields.schedule import Schedule, Signal
from rtqmc.mesh import Mesh
from rtqmc.qmc.rules import parameters

# --- Uncertain inputs: independent random numbers that expressions use by name.

_KEYS: dict[str, tuple[str, ...]] = {
    "normal": ("mean", "std"),
    "lognormal": ("median", "sigma"),
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "triangular": ("low", "mode", "high"),
}

InputValues = Mapping[str, Floats]
"""Each input's values (B,), under its name as expressions spell it: in lower case."""


@dataclass(frozen=True)
class RandomInput:
    """One input: a `distribution`, and the `numbers` that `_KEYS` names for it."""

    distribution: str
    numbers: tuple[float, ...]

    @classmethod
    def of(cls, table: Any) -> "RandomInput":
        """From a table such as `{"distribution": "normal", "mean": 50.0, "std": 0.4}`."""
        if not isinstance(table, Mapping) or "distribution" not in table:
            raise InputError('give a table such as { distribution = "normal", mean = 50.0, std = 0.4 }.')
        distribution = one_of("distribution", table["distribution"], _KEYS)
        first, *_, last = names = _KEYS[distribution]
        keys = checked_table(table, ("distribution", *names), names)
        start = (number_above if distribution.startswith("log") else finite_number)(first, keys[first])
        end = number_above(last, keys[last], start if last == "high" else 0)
        if "mode" not in keys:
            return cls(distribution, (start, end))
        if not start <= (mode := finite_number("mode", keys["mode"])) <= end:
            raise InputError(f"mode is {mode:g}. Give the likeliest value, from low ({start:g}) to high ({end:g}).")
        return cls(distribution, (start, mode, end))

    def values(self, y: Floats, source: str) -> Floats:
        """The values for parameters y whose distribution, the `source`, is "normal" or "uniform" on [−½, ½]."""
        first, last = self.numbers[0], self.numbers[-1]
        if self.distribution in ("normal", "lognormal"):
            normal = y if source == "normal" else parameters(y + 0.5, "normal")
            return first + last * normal if self.distribution == "normal" else np.exp(math.log(first) + last * normal)
        level = ndtr(y) if source == "normal" else y + 0.5
        if self.distribution == "uniform":
            return first + (last - first) * level
        if self.distribution == "loguniform":
            return np.clip(np.exp(math.log(first) + (math.log(last) - math.log(first)) * level), first, last)
        peak = (self.numbers[1] - first) / (last - first)  # the level at the mode
        shares = np.where(level < peak, np.sqrt(level * peak), 1 - np.sqrt((1 - level) * (1 - peak)))
        return first + (last - first) * shares

    def describe(self) -> dict[str, Any]:
        """The input as a study file gives it."""
        return {"distribution": self.distribution} | dict(zip(_KEYS[self.distribution], self.numbers, strict=True))


class RandomInputs:
    """A problem's inputs. They take the first parameters of y, in their own order, where a lattice is at its best."""

    def __init__(self, tables: Any, source: str) -> None:
        if not isinstance(tables, Mapping):
            raise InputError(f"random is {tables!r}. Give a table from names to distributions.")
        self.source, self.by_name = source, dict[str, RandomInput]()
        for name, table in tables.items():
            with located(f"random.{name}"):
                self._require_usable(name)
                self.by_name[name] = RandomInput.of(table)
        self.count = len(self.by_name)
        self.medians = self.at(np.zeros((1, self.count)))

    def at(self, y: Floats) -> InputValues:
        """The inputs for parameters y (B, s)."""
        with np.errstate(over="ignore"):
            return {
                _spelled(name): variable.values(y[:, column], self.source)
                for column, (name, variable) in enumerate(self.by_name.items())
            }

    def describe(self) -> dict[str, Any]:
        """The inputs as a study file gives them."""
        return {name: variable.describe() for name, variable in self.by_name.items()}

    def _require_usable(self, name: object) -> None:
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(_spelled(name)):
            raise InputError("an expression cannot use this name. Use letters, digits and _, starting with a letter.")
        if _spelled(name) in (*RESERVED, *map(_spelled, self.by_name)):
            raise InputError("this name has a meaning already, and letter case does not count. Choose another.")


def _spelled(name: str) -> str:
    return unicodedata.normalize("NFKC", name.lower())


# --- Data at fixed points that depend on the random inputs, ready for batches of samples.

Linear = Callable[[Floats], Floats]
"""A linear map that treats each index of the last axis alike."""


@dataclass(frozen=True)
class Varying:
    """Values at fixed points that may depend on the random inputs.

    They are kept as `Σ_k columns[..., k] × amplitudes[k](inputs)`, plus any `others` that cannot be written as such a
    sum. A call gives the shape (..., B), or (..., 1) if they are constant. `label` names them in messages.
    After the run's start, each of the `changes` is added, times its signal.
    """

    label: str
    columns: Floats
    amplitudes: tuple[Amplitude, ...] = ((),)
    others: tuple[Callable[[InputValues], Floats], ...] = ()
    changes: Mapping[Signal, "Varying"] = field(default_factory=dict)

    @property
    def is_constant(self) -> bool:
        """Whether it is the same in every sample and at all times."""
        return self.amplitudes == ((),) and not self.others and not self.changes

    @property
    def at_start(self) -> "Varying":
        """The same without its changes."""
        return replace(self, changes={})

    def __call__(self, inputs: InputValues, time: float = 0.0) -> Floats:
        """The values for a batch."""
        if self.changes:
            parts = (level * part(inputs) for signal, part in self.changes.items() if (level := signal(time)))
            return sum(parts, self.at_start(inputs))
        if self.is_constant:
            return self.columns
        samples = len(next(iter(inputs.values())))
        factors = np.array([np.broadcast_to(Expression("", g)(inputs) if g else 1.0, samples) for g in self.amplitudes])
        _require_finite(self.label, factors)
        values = (self.columns.reshape(-1, len(factors)) @ factors).reshape(*self.columns.shape[:-1], samples)
        for other in self.others:
            values += other(inputs)
        return values

    def mapped(self, linear: Linear) -> "Varying":
        """A linear map of the values. It is applied now to the columns, and so not to every sample."""
        others = tuple(partial(_composed, linear, other) for other in self.others)
        changes = {signal: part.mapped(linear) for signal, part in self.changes.items()}
        return Varying(self.label, linear(self.columns), self.amplitudes, others, changes)

    def placed(self, where: Any, shape: tuple[int, ...]) -> "Varying":
        """The values at the index `where` of an array of zeros of this shape."""
        return self.mapped(partial(_placed, where, shape))

    def times(self, factors: Any) -> "Varying":
        """The values times fixed numbers of the same shape."""
        return self.mapped(partial(np.multiply, np.asarray(factors)[..., None]))

    def __add__(self, other: "Varying") -> "Varying":
        terms: dict[Amplitude, Floats] = {}
        for part in (self, other):
            for amplitude, column in zip(part.amplitudes, np.moveaxis(part.columns, -1, 0), strict=True):
                terms[amplitude] = terms.get(amplitude, 0.0) + column
        label = " or ".join(dict.fromkeys(part.label for part in (self, other) if not part.is_constant)) or self.label
        changes = {**self.changes, **other.changes}
        changes |= {signal: part + changes[signal] for signal, part in self.changes.items() if signal in other.changes}
        columns = np.stack(list(terms.values()), axis=-1)
        return Varying(label, columns, tuple(terms), self.others + other.others, changes)


def zeros(shape: tuple[int, ...]) -> Varying:
    """Zero in every sample."""
    return Varying("", np.zeros((*shape, 1)))


def varying(what: str, data: Data, mesh: Mesh, x: Floats, cells: Ints, medians: InputValues) -> Varying:
    """`data` at the points x (dim, n, ...) of `cells` (n,). It is checked there with the inputs at their `medians`."""
    if isinstance(data, Schedule):
        factor, first = data.start
        total = varying(what, first, mesh, x, cells, medians).times(factor)
        for term in data.terms():
            change = varying(what, term.data, mesh, x, cells, medians).times(term.factor)
            total += Varying(what, np.zeros((*x.shape[1:], 1)), changes={term.signal: change})
        return total
    if isinstance(data, Gridded):
        return varying(f"{what}.scale", data.scale, mesh, x, cells, medians).times(data.values(what, mesh, x, cells))
    at_medians = evaluate(what, data, mesh, x, cells, medians)
    if not isinstance(data, str) or not (expression := parse(data, free=True)).inputs:
        return Varying(what, at_medians[..., None])
    coordinates = {name: x[axis] for name, axis in mesh.coordinate_names.items()}
    terms = separated(expression, coordinates)
    if terms is not None and all(np.isfinite(values).all() for values in terms.values()):
        columns = [np.broadcast_to(values, at_medians.shape) for values in terms.values()]
        return Varying(what, np.stack(columns, axis=-1, dtype=float), tuple(terms))
    return Varying(what, np.zeros((*at_medians.shape, 1)), others=(partial(_evaluated, what, expression, coordinates),))


def varying_on_facets(what: str, data: Data, mesh: Mesh, x: Floats, facets: Ints, medians: InputValues) -> Varying:
    """Evaluate data at points (dim, n) of `facets` (n,). Where gridded data jump, take the mean of both sides."""
    first, second = mesh.fem.f2t[:, facets]
    values = varying(what, data, mesh, x, first, medians)
    if not any(isinstance(each, Gridded) for each in entries(data)):
        return values
    return (values + varying(what, data, mesh, x, np.where(second < 0, first, second), medians)).times(0.5)


def varying_by_region(what: str, data: RegionData, mesh: Mesh, x: Floats, cells: Ints, medians: InputValues) -> Varying:
    """Evaluate data as `varying` does, but accept a table by region too."""
    if not isinstance(data, Mapping):
        return varying(what, data, mesh, x, cells, medians)
    total = zeros(x.shape[1:])
    for name, inside in by_region(what, data, mesh, cells):
        part = varying(f"{what}.{name}", data[name], mesh, x[:, inside], cells[inside], medians)
        total += part.placed(inside, x.shape[1:])
    return total


def _evaluated(what: str, expression: Expression, coordinates: Mapping[str, Floats], inputs: InputValues) -> Floats:
    values = expression({name: points[..., None] for name, points in coordinates.items()} | dict(inputs))
    _require_finite(what, values)
    return values


def _composed(linear: Linear, function: Callable[[InputValues], Floats], inputs: InputValues) -> Floats:
    return linear(function(inputs))


def _placed(where: Any, shape: tuple[int, ...], values: Floats) -> Floats:
    placed = np.zeros((*shape, values.shape[-1]))
    placed[where] = values
    return placed


def _require_finite(what: str, values: Floats) -> None:
    if not (finite := np.isfinite(values).reshape(-1, values.shape[-1]).all(axis=0)).all():
        raise SampleError(
            f"{what} is not finite for these random inputs. Check its expression over their whole range.",
            int(np.argmin(finite)),
        )
