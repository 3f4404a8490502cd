"""Keywords that several kinds of output share, such as `unit` and `direction`, and how an output takes them."""

from __future__ import annotations

import dataclasses
import inspect
import re
from abc import ABCMeta
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import coordinates, one_of
from rtqmc.base.errors import InputError
from rtqmc.fields.times import begins_at_start, describe_times, span_in_words, wanted_times
from rtqmc.mesh import Mesh
from rtqmc.model.adjoint import Differentiable, Partials
from rtqmc.problem import Problem
from rtqmc.problem.timing import output_times
from rtqmc.solvers.batch import Batch
from rtqmc.solvers.transient.history import OVER_TIME

_TAKEN = {"max": "largest value", "min": "smallest value", "mean": "average", "integral": "integral"}
_RATE = re.compile(r"(.+?) *(?:/| per ) *(?:s|sec|second|min|minute|h|hr|hour|d|day|week|month|a|y|yr|year)")

KEYWORDS = {"filled": "from keywords"}
"""Metadata for a field that is a dataclass, and is filled from keywords that are named as its own fields."""


@dataclass(frozen=True)
class Display:
    """The `unit` that labels an output's values, and the two corners of the `window` that its maps show.

    Neither changes a number, so a study can be resumed with others.
    """

    unit: str = ""
    window: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str):
            raise InputError(f'unit is {self.unit!r}. Give a label in quotes, such as "m³/d". Nothing is converted.')
        if self.window is not None:
            corners = coordinates("window", self.window, 2, "[[x0, y0], [x1, y1]]")
            if len(corners) != 2 or not np.less(*corners).all():
                raise InputError(f"window is {self.window!r}. Give its lower corner and then its upper one.")
            object.__setattr__(self, "window", corners)

    def check(self, mesh: Mesh) -> None:
        """Refuse a window that shows nothing of the mesh."""
        if self.window is None:
            return
        (low, high), whole = self.window, mesh.bounds.tolist()
        if len(low) != mesh.dim:
            raise InputError(f"the window's corners have {len(low)} coordinates, and the mesh is {mesh.dim}D.")
        if not (np.less(low, whole[1]) & np.greater(high, whole[0])).all():
            raise InputError(f"the window lies outside the mesh. Give corners within {whole}.")


@dataclass(frozen=True)
class When:
    """In a problem in time: an output's own `times`, and what it takes `over_time` in place of a series."""

    times: Any = None
    over_time: str | None = None

    def __post_init__(self) -> None:
        if self.times is not None:
            vars(self)["times"] = wanted_times(self.times)
        if self.over_time is not None:
            vars(self)["over_time"] = one_of("over_time", self.over_time, OVER_TIME)

    def check(self, problem: Problem, unit: str) -> None:
        """Refuse a steady problem, times that do not fit its start, and the `unit` of a rate for its integral."""
        if self.over_time == "integral" and (rate := _RATE.fullmatch(unit)):
            raise InputError(
                f'unit is "{unit}", and it labels the integral over time, which is no rate. Give unit = "{rate[1]}".'
            )
        if problem.time is None and self.describe():
            raise InputError(f"{next(iter(self.describe()))} is given, and the problem is steady. Add [time].")
        if problem.time is not None and self.times_in(problem) == (0,) and self.over_time is not None:
            raise InputError("over_time needs a span of time, and times has only 0. Add a later time.")

    def times_in(self, problem: Problem) -> tuple[float, ...]:
        """Those of its series. What is taken over time starts at 0, or at the first of two or more of its own."""
        assert problem.time is not None
        times = problem.time.times if self.times is None else output_times(self.times, problem.time.calendar)
        is_from_start = (
            self.over_time is not None and times[0] > 0 and (self.times is None or begins_at_start(self.times))
        )
        return (0.0, *times) if is_from_start else times

    def in_words(self, subject: str, sign: str) -> tuple[str, str]:
        """An output's noun phrase and the sentences on it, with what is taken over time."""
        if self.over_time is None:
            return subject, sign
        span = "over the whole run"
        if self.times is not None:
            span = span_in_words(self.times)
        unit = " Its unit is that of the value times that of time." * (self.over_time == "integral")
        return f"the {_TAKEN[self.over_time]}, {span}, of {subject}", (sign + unit).strip()

    def describe(self) -> dict[str, Any]:
        """Those of its keys that are given."""
        keys = {"times": describe_times(self.times), "over_time": self.over_time}
        return {key: value for key, value in keys.items() if value}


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

    def of(self, measure: Differentiable) -> Differentiable:
        """The component of a measure whose values have the shape (..., dim, B)."""
        if self.direction is None:
            return measure
        unit = self.axes(len(self.direction))[0]
        return Differentiable(partial(_along, unit, measure), partial(_along_transposed, unit, measure))


def _along_transposed(unit: Floats, measure: Differentiable, weights: Floats, partials: Partials) -> None:
    measure.transposed(unit[:, None] * weights[..., None, :], partials)


def _along(unit: Floats, measure: Differentiable, batch: Batch) -> Floats:
    return unit @ measure(batch)


class TakesSharedKeywords(ABCMeta):
    """Lets every output take keywords such as `quantiles` and `unit`, which go into its `KEYWORDS` fields.

    They are not fields themselves, since a user's subclass may have a field of such a name, which must keep its
    meaning and its place among the arguments.
    """

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        given = {
            group: {key.name: keywords.pop(key.name) for key in _shared_keywords(cls, group) if key.name in keywords}
            for group in keyword_groups(cls)
        }
        output = super().__call__(*arguments, **keywords)
        for group, values in given.items():
            if values:
                vars(output)[group] = dataclasses.replace(getattr(output, group), **values)
        if given["questions"]:
            output.check_questions()
        return output

    @property
    def __signature__(cls) -> inspect.Signature:
        own = [argument for name, argument in _own_arguments(cls).items() if name not in keyword_groups(cls)]
        added = [keyword for group in keyword_groups(cls) for keyword in _shared_keywords(cls, group)]
        return inspect.Signature(sorted([*own, *added], key=lambda argument: argument.kind))


def keyword_groups(cls: Any) -> dict[str, Any]:
    """An output's `KEYWORDS` fields, with their defaults."""
    return {field.name: field.default for field in dataclasses.fields(cls) if field.metadata == KEYWORDS}


def _shared_keywords(cls: Any, group: str) -> list[inspect.Parameter]:
    own, keys = _own_arguments(cls), dataclasses.fields(keyword_groups(cls)[group])
    return [
        inspect.Parameter(k.name, inspect.Parameter.KEYWORD_ONLY, default=k.default) for k in keys if k.name not in own
    ]


def _own_arguments(cls: Any) -> dict[str, inspect.Parameter]:
    return dict(list(inspect.signature(cls.__init__).parameters.items())[1:])
