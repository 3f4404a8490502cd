"""The driver alone: the mean of any vectorised function, with an error bar."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import one_of, whole_number
from rtqmc.base.errors import InputError, warn
from rtqmc.base.text import StrPath
from rtqmc.qmc.checkpoint import sketch, sketch_parameters
from rtqmc.qmc.grid_run import run_sparse_grid
from rtqmc.qmc.integrand import DISTRIBUTIONS, FunctionIntegrand, Integrand
from rtqmc.qmc.run import Execution, open_run
from rtqmc.qmc.sampling import Sampling, SamplingOptions, Tolerance, student_factor
from rtqmc.qmc.source import PointSource
from rtqmc.qmc.tally import Statistics
from rtqmc.results.estimate import Estimate, Step

_MOST_DIMENSIONS = 21_201  # of SciPy's Sobol' points
_FIRST_STEP = 4


@dataclass(frozen=True)
class Outcome:
    """The statistics of each quantity, and what they took."""

    statistics: Mapping[str, Statistics]
    points: int
    shifts: int
    solves: int
    resumed_solves: int


def integrate(
    function: Callable[[Floats], ArrayLike],
    dimension: int,
    distribution: str = "uniform",
    *,
    workers: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
    **sampling: Unpack[SamplingOptions],
) -> Estimate:
    """The mean and variance of `function(y)`, which takes y (n, dimension) to shape (n,) or (n, m).

    The y_j are independent: "uniform" on [−½, ½], or standard "normal". The keywords are those of `estimate`.

    >>> result = integrate(lambda y: np.exp(y).prod(axis=1), dimension=3)
    >>> round(result.mean, 4), round(float(2 * np.sinh(0.5)) ** 3, 4)
    (1.132, 1.132)
    """
    if not callable(function):
        raise InputError(f"the integrand is {function!r}. Give a function of y with shape (n, dimension).")
    dimension = whole_number("dimension", dimension, 1, _MOST_DIMENSIONS)
    integrand = FunctionIntegrand(function, dimension, one_of("distribution", distribution, DISTRIBUTIONS))
    options = Sampling.from_options(sampling)
    tolerance = options.tolerance_for(None, None, may_be_rare=True)
    source = PointSource(options, dimension, tolerance is not None, None)
    study = {"dimension": dimension, "distribution": distribution, "sampling": source.describe()}

    def sketches() -> dict[str, list[float]]:
        return {"the function": sketch(np.asarray(function(sketch_parameters(dimension, distribution)), dtype=float))}

    execution = Execution(workers, checkpoint, "integrate" if progress else None)
    tolerances = {"value": tolerance} if tolerance else {}
    outcome = sample(integrand, ["value"], tolerances, source, execution, study, sketches)
    estimate = to_estimate(outcome.statistics["value"], outcome.shifts, tolerance)
    warn_if_constant("the function", outcome, "value")
    if estimate.converged is False:
        warn(f"the tolerance was not reached with {outcome.points:,} points. Allow more points.")
    return estimate


def warn_if_constant(what: str, outcome: Outcome, key: str) -> None:
    """A function that never changed may be an event too rare to have been seen."""
    if outcome.statistics[key].is_constant:
        warn(
            f"{what} had the same value at all {outcome.points * outcome.shifts:,} samples, so its error bar is "
            "zero. If it stands for a rare event, that event was never seen: use more points."
        )


def sample(
    integrand: Integrand,
    watched: Sequence[str],
    tolerances: Mapping[str, Tolerance],
    source: PointSource,
    execution: Execution,
    study: Mapping[str, Any],
    sketches: Callable[[], dict[str, list[float]]],
) -> Outcome:
    """Integrate on one level, by whichever rule the source has."""
    if source.sampling.rule == "sparse-grid":
        most = source.most_points * source.sampling.shifts
        statistics, points = run_sparse_grid(integrand, watched, tolerances, most, execution)
        return Outcome(statistics, points, 1, points * integrand.workload.solves, 0)
    with open_run(source, execution, study, sketches) as run:
        tally = run.single_level(integrand, tolerances)
    statistics = {key: tally.statistics(key) for key in tally.sums}
    return Outcome(statistics, tally.points, tally.shifts, run.solves, run.resumed_solves)


def to_estimate(statistics: Statistics, shifts: int, tolerance: Tolerance | None) -> Estimate:
    """Add the interval, and the verdict on the tolerance."""
    mean, reach, interval = statistics.mean, statistics.error, None
    if statistics.squared_errors is not None:
        factor = student_factor(shifts)
        widths = factor * np.sqrt(statistics.squared_errors)
        reach, interval = factor * reach, (mean - widths, mean + widths)
    steps = [Step(*step) for step in statistics.history]
    history = tuple(step for step in steps if step.points >= _FIRST_STEP) or (steps[-1],)
    converged = None if tolerance is None else reach <= tolerance.allowed(mean)
    return Estimate(mean, statistics.variance, statistics.error, interval, history, converged, statistics.replicates)
