"""The mean of any vectorised function, with an error bar."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import one_of, whole_number
from rtqmc.base.errors import InputError, warn
from rtqmc.base.text import StrPath
from rtqmc.qmc.checkpoint import fingerprint, fingerprint_parameters
from rtqmc.qmc.grid_run import sparse_grid_outcome
from rtqmc.qmc.inquiry import Inquiry
from rtqmc.qmc.integrand import DISTRIBUTIONS, FunctionIntegrand, Integrand
from rtqmc.qmc.moments import is_constant, unseen_error
from rtqmc.qmc.quantiles import Questions
from rtqmc.qmc.run import Execution, Goal, Identity, Outcome, Run, goals_for, open_run
from rtqmc.qmc.running_sums import Statistics
from rtqmc.qmc.sampling import Sampling, SamplingOptions, Tolerance, student_factor
from rtqmc.qmc.source import PointSource, describe_sampler
from rtqmc.results.estimate import Estimate, Step

_MOST_DIMENSIONS = 21_201  # of SciPy's Sobol' points
_FIRST_STEP = 4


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

    The y_j are independent: "uniform" on [−½, ½], or standard "normal".

    Args:
        function: The integrand.
        dimension: The number of parameters.
        distribution: "uniform" or "normal".
        workers, checkpoint, progress, sampling: As for `estimate`, but for `mesh_check` and the "cbc" lattices, which
            need a model.

    >>> result = integrate(lambda y: np.exp(y).prod(axis=1), dimension=3)
    >>> round(result.mean, 4), round(float(2 * np.sinh(0.5)) ** 3, 4)
    (1.132, 1.132)
    """
    if not callable(function):
        raise InputError(f"the integrand is {function!r}. Give a function of y with shape (n, dimension).")
    dimension = whole_number("dimension", dimension, 1, _MOST_DIMENSIONS)
    distribution = one_of("distribution", distribution, DISTRIBUTIONS)
    integrand = FunctionIntegrand(function, dimension, distribution)
    options = Sampling.from_options(sampling)
    if options.mesh_check:
        raise InputError("a function has no mesh to check. Leave mesh_check out.")
    tolerance = options.tolerance_for(None, None, may_be_rare=True)
    source = PointSource(options, dimension, distribution, tolerance is not None, None)
    study = {"dimension": dimension, "distribution": distribution, "sampling": source.describe()}

    def fingerprints() -> dict[str, list[float]]:
        return {
            "the function": fingerprint(
                np.asarray(function(fingerprint_parameters(dimension, distribution)), dtype=float)
            )
        }

    execution = Execution(workers, checkpoint, "integrate" if progress else None)
    tolerances = {"value": tolerance} if tolerance else {}
    with open_run(source, ["value"], execution, Identity(study, fingerprints)) as run:
        outcome = sample(run, integrand, tolerances, goals_for(tolerances), {})
    estimate = to_estimate(outcome.statistics["value"], outcome, tolerance, may_be_rare=True)
    warn_about_values("the function", outcome, "value", may_be_rare=True)
    if estimate.converged is False:
        warn(f"the tolerance was not reached with {outcome.points:,} points. Allow more points.")
    return replace(estimate, acceleration=outcome.acceleration)


def warn_about_values(what: str, outcome: Outcome, key: str, may_be_rare: bool) -> None:
    """Say where a quantity's values are so few that its error cannot be estimated."""
    statistics = outcome.statistics[key]
    if may_be_rare and is_constant(statistics.distinct):
        warn(
            f"{what} had the same value at all {outcome.points * outcome.shifts:,} samples, so its error cannot be "
            "estimated. If it stands for a rare event, that event was never seen: use more points."
        )
    elif not statistics.is_error_trusted:
        warn(f"{what} takes few values, and a sparse grid cannot judge its error on such a function. Use a lattice.")


def sample(
    run: Run,
    integrand: Integrand,
    tolerances: Mapping[str, Tolerance],
    goals: Sequence[Goal],
    questions: Mapping[str, Questions],
) -> Outcome:
    """Integrate on one level, by whichever rule the run has, until the `tolerances` are met or the points run out.

    A randomized rule stops by the `goals`, and also answers the `questions`. All three go by the quantities' keys.
    """
    if run.source.sampling.rule == "sparse-grid":
        return sparse_grid_outcome(run, integrand, tolerances)
    answers, sums = Inquiry(run, questions, tolerances).sample(integrand, goals), run.sums_by_level[0]
    statistics = {key: sums.statistics(key) for key in sums.keys}
    if run.source.set_size:  # a part of such a set is not a smaller one, so it shows no rate
        statistics = {key: replace(each, history=each.history[-1:]) for key, each in statistics.items()}
    outcome = Outcome.of(run, statistics)
    return replace(outcome, answers=answers, sampler=describe_sampler(run.source, sums.points, run.transform))


def to_estimate(statistics: Statistics, outcome: Outcome, tolerance: Tolerance | None, may_be_rare: bool) -> Estimate:
    """Add the interval, and the verdict on the tolerance. A user's function `may_be_rare`."""
    mean, reach, interval = statistics.mean, statistics.error, None
    unseen = unseen_error(statistics.distinct, outcome.points * outcome.shifts) if may_be_rare else 0.0
    is_trusted = statistics.is_error_trusted
    if statistics.squared_errors is None:
        is_trusted &= not unseen
    else:
        factor = student_factor(outcome.shifts)
        widths = factor * np.sqrt(statistics.squared_errors + unseen**2)
        reach, interval = factor * math.hypot(reach, unseen * mean.size**0.5), (mean - widths, mean + widths)
    steps = [Step(*step) for step in statistics.history]
    history = tuple(step for step in steps if step.points >= _FIRST_STEP) or (steps[-1],)
    converged = None if tolerance is None else is_trusted and reach <= tolerance.allowed(mean)
    return Estimate(mean, statistics.variance, statistics.error, interval, history, converged, statistics.replicates)
