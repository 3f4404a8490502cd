"""One output's mean, variance and error bar."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.results.acceleration import Acceleration
from rtqmc.results.distribution import Distribution, End, Interval, Probability, Quantile
from rtqmc.results.storage import Stored
from rtqmc.results.tables import with_interval

_ROUNDING = 1e-15
_ERRORS = ("interval", "error", "rate", "guaranteed_rate", "converged", "bias", "mesh_error", "replicates", "history")
_EXTRAS = ("quantiles", "probabilities", "ends", "unit", "overall_interval")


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
    _stored: ClassVar[tuple[str, ...]] = ("mean", "variance", *_ERRORS)
    _stored_if_set: ClassVar[tuple[str, ...]] = _EXTRAS
    _added_later = ("mesh_error",)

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

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {with_interval(self.headline, self.error, self.half_width)}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FieldEstimate(Estimate):
    """A mean field. `mean` and `variance` hold the values at the centres of `cells`: (n,) or (n, dim).

    `norm` is the L² norm of the mean field, and `error` that of its error; `interval` and `replicates` are
    the norm's. If the mean `is_geometric`, as a conductivity's is, `variance` is that of the natural logarithm.

    The other attributes are those of an `Estimate`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> head = rtqmc.estimate(model, {"head": rtqmc.Field("u")}, points=4)["head"]
    >>> bool(np.allclose(head.mean, 1 - model.mesh.centres[0, head.cells]))
    True
    """

    norm: float
    cells: Ints
    is_geometric: bool | None = None
    _stored = ("norm", *_ERRORS)  # the values go into a file of their own
    _stored_if_set = (*_EXTRAS, "is_geometric")

    @property
    def headline(self) -> float:
        """The norm."""
        return self.norm

    @property
    def sizes(self) -> Floats:
        """One number for each cell: the mean, or its length if it has several components."""
        values = self.mean.reshape(len(self.cells), -1)
        return values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)

    @property
    def is_vector(self) -> bool:
        """Whether it has several components."""
        return self.mean.size > len(self.cells)

    @property
    def deviations(self) -> Floats | None:
        """The standard deviation at each cell, over all components together."""
        return None if self.variance is None else np.sqrt(self.variance.reshape(len(self.cells), -1).sum(axis=1))

    @property
    def maps(self) -> Floats | None:
        """Each probability's map and its error, and then each quantile's, shape (maps, 2, n)."""
        parts: list[Probability | Quantile] = [*self.probabilities, *self.quantiles]
        return np.array([(part.map, part.map_error) for part in parts]) if parts else None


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
