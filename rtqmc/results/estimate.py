"""One output's mean, variance and error bar."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import finite_number
from rtqmc.base.errors import InputError
from rtqmc.results.acceleration import Acceleration
from rtqmc.results.distribution import Distribution, End, Interval, Probability, Quantile
from rtqmc.results.storage import Stored
from rtqmc.results.tables import with_interval

_ROUNDING = 1e-15
_SAME_TIME = 1e-9  # a relative difference
_ERRORS = ("interval", "error", "rate", "guaranteed_rate", "converged", "bias", "mesh_error", "replicates", "history")
_EXTRAS = ("quantiles", "probabilities", "ends", "unit", "overall_interval", "times")
_ANSWERS_BY_TIME = ("value", "interval", "mesh_error", "overall_interval", "map", "map_error")


class Step(NamedTuple):
    """The error when the run had this many points a shift."""

    points: int
    error: float


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Stored):
    """`mean` and `variance` are numbers, or arrays for a vector output. A sparse grid may give no `variance`.

    `error` is the estimated root-mean-square error of the mean, one number. `interval` is the 95% confidence
    interval `(low, high)`, each shaped as the mean; a sparse grid has none, and its `error` is an indicator.
    `converged` says whether the tolerance was met, or is None if there was none. `replicates` holds each
    shift's own mean along a first axis. `bias` estimates the finest mesh's error, in a multilevel run.
    `integrate` says in `acceleration` what its pilot chose; for `estimate`, the `Result` does.

    `quantiles` and `probabilities` are those that the output asked for. A scalar on one level has a `distribution`.
    A travel time has `ends`; its mean is that of the samples in which it is finite, or else infinite itself.
    If the mesh was checked, `mesh_error` is the size of the mean's error from it, or None if that could not be told.
    `overall_interval` is then `(low, high)` for sampling and mesh together, with infinity for an end that is not known.

    A series has `times`. Its mean, variance, intervals, `mesh_error` and answers then have a first axis of times.
    Its `error`, `half_width` and `converged` are those of the whole vector. `at` gives the estimate of one time.

    Attributes:
        history: The `error` at each number of `points` on the way.
        guaranteed_rate: The rate that the paper's theory promises, where it applies.
        unit: The output's label for its values.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> result = rtqmc.estimate(model, {"discharge": rtqmc.Outflow("outlet")}, points=128)
    >>> discharge = result["discharge"]
    >>> round(discharge.mean, 2), round(discharge.variance, 2), discharge.half_width < 0.01
    (1.13, 0.36, True)
    """

    mean: Any
    variance: Any
    error: float
    interval: tuple[Any, Any] | None
    history: tuple[Step, ...]
    converged: bool | None = None
    replicates: Floats | None = None
    bias: float | None = None
    guaranteed_rate: float | None = None
    acceleration: Acceleration | None = None
    quantiles: tuple[Quantile, ...] = ()
    probabilities: tuple[Probability, ...] = ()
    distribution: Distribution | None = None
    ends: tuple[End, ...] = ()
    mesh_error: float | None = None
    unit: str = ""
    overall_interval: Interval | None = None
    times: tuple[float, ...] | None = None
    _stored: ClassVar[tuple[str, ...]] = ("mean", "variance", *_ERRORS)
    _stored_if_set: ClassVar[tuple[str, ...]] = _EXTRAS
    _added_later = ("mesh_error",)
    _by_time: ClassVar[tuple[str, ...]] = ("mean", "variance", "interval", "mesh_error", "overall_interval")

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _frozen(getattr(self, field.name)))

    @property
    def rate(self) -> float | None:
        """Minus the least-squares slope of log error against log points; None without two errors above rounding."""
        steps = [step for step in self.history if step.error > _ROUNDING * np.linalg.norm(self.headline)]
        if len(steps) < 2:
            return None
        log_points, log_errors = np.log(steps).T
        return -float(np.polyfit(log_points, log_errors, 1)[0])

    @property
    def half_width(self) -> float | None:
        """Half the length of the interval; for a vector, the Euclidean norm of its components' half-widths."""
        return None if self.interval is None else float(np.linalg.norm(np.diff(self.interval, axis=0))) / 2

    @property
    def headline(self) -> Any:
        """The value that stands for the output in a table."""
        return self.mean

    def at(self, time: float) -> Self:
        """The estimate at one of a series' `times`, as a steady output has it but with no `distribution`.

        What is known only of the whole series stands for each time: `converged`, a `bias` or `mesh_error` that is one
        number, and a sparse grid's `error`.

        Args:
            time: One of its `times`.

        >>> import rtqmc
        >>> field, time = rtqmc.Lognormal([0.5], quantity="conductivity"), {"times": [0.1, 100], "initial": 0.0}
        >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1}, storage=1, time=time)
        >>> head = rtqmc.estimate(rtqmc.discretize(problem), {"head": rtqmc.Average("u")}, points=16)["head"]
        >>> head.mean.shape, round(head.at(100).mean, 2)
        ((2,), 1.0)
        """
        if self.times is None:
            raise InputError("this estimate is no series, and has no times. Use it as it is.")
        index = int(np.abs(np.subtract(self.times, time := finite_number("time", time))).argmin())
        if abs(self.times[index] - time) > _SAME_TIME * abs(time):
            raise InputError(
                f"{time:.10g} is not among this estimate's times. The nearest is {self.times[index]:.10g}."
            )
        own = _at(self, index, self._by_time)
        error = self.error * (own.half_width or 0.0) / self.half_width if self.half_width else self.error
        return dataclasses.replace(
            own,
            error=error,
            history=(Step(self.history[-1].points, error),),
            replicates=None if self.replicates is None else self.replicates[:, index],
            quantiles=tuple(_at(part, index, _ANSWERS_BY_TIME) for part in self.quantiles),
            probabilities=tuple(_at(part, index, _ANSWERS_BY_TIME) for part in self.probabilities),
            times=None,
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {with_interval(self.headline, self.error, self.half_width)}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FieldEstimate(Estimate):
    """A mean field. `mean` and `variance` hold the values at the centres of `cells`: (n,) or (n, dim).

    `norm` is the L² norm of the mean field, and `error` that of its error; `interval` and `replicates` are
    the norm's. If the mean `is_geometric`, as a conductivity's is, `variance` is that of the natural logarithm.

    In a series they all have an axis of `times` in front of the cells, and `error` is that of all times together.

    The other attributes are those of an `Estimate`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> head = rtqmc.estimate(model, {"head": rtqmc.Field("u")}, points=4)["head"]
    >>> bool(np.allclose(head.mean, 1 - model.mesh.centres[0, head.cells]))
    True
    """

    norm: Any
    cells: Ints
    is_geometric: bool | None = None
    _stored = ("norm", *_ERRORS)  # the values go into a file of their own
    _stored_if_set = (*_EXTRAS, "is_geometric")
    _by_time = ("norm", *Estimate._by_time)  # noqa: SLF001

    @property
    def headline(self) -> Any:
        """The norm."""
        return self.norm

    @property
    def sizes(self) -> Floats:
        """One number for each cell: the mean, or its length if it has several components."""
        values = self._by_component(self.mean)
        return np.linalg.norm(values, axis=-1) if self.is_vector else values[..., 0]

    @property
    def is_vector(self) -> bool:
        """Whether it has several components."""
        return self._by_component(self.mean).shape[-1] > 1

    @property
    def deviations(self) -> Floats | None:
        """The standard deviation at each cell, over all components together."""
        return None if self.variance is None else np.sqrt(self._by_component(self.variance).sum(axis=-1))

    @property
    def maps(self) -> Floats | None:
        """Each probability's map and its error, and then each quantile's, shape (maps, 2, ..., n)."""
        parts: list[Probability | Quantile] = [*self.probabilities, *self.quantiles]
        return np.array([(part.map, part.map_error) for part in parts]) if parts else None

    def _by_component(self, values: Floats) -> Floats:
        return values.reshape(*np.shape(self.norm), len(self.cells), -1)


def _at(record: Any, index: int, keys: tuple[str, ...]) -> Any:
    """The same record with these attributes at one time."""
    return dataclasses.replace(record, **{key: _entry(getattr(record, key), index) for key in keys})


def _entry(value: Any, index: int) -> Any:
    if isinstance(value, tuple):
        ends = [_entry(end, index) for end in value]
        return Interval(*ends) if isinstance(value, Interval) else tuple(ends)
    return _frozen(value[index]) if np.ndim(value) else value


def _frozen(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_frozen, value))
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if value.ndim == 0:
        return value.item()
    copy = np.array(value)
    copy.flags.writeable = False
    return copy
