"""Assertions for users' own test suites."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rtqmc.base.checks import number_above
from rtqmc.base.errors import InputError, warn
from rtqmc.mesh.frame import point_text
from rtqmc.model.model import Model
from rtqmc.model.series import SolutionSeries
from rtqmc.model.solution import Solution
from rtqmc.qmc.rules import fixed_samples
from rtqmc.results.result import Result

__all__ = ["assert_conservative"]

_SAMPLES = 8


def assert_conservative(subject: Model | Solution | Result, tolerance: float = 1e-10) -> None:
    """Fail unless both the mass defect and the local mass defect are at most `tolerance`.

    A `Solution` is checked in every cell of every sample, a `Result` in its mean flux, and a `Model` at eight
    fixed random samples. In time, a solution is checked at each of its times, and a result at the last one.

    Args:
        subject: A `Solution`, a `Result` or a `Model`.
        tolerance: The largest imbalance of a cell that is allowed, relative to its own flows, beyond rounding.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> assert_conservative(solution)
    """
    __tracebackhide__ = True
    tolerance = number_above("tolerance", tolerance)
    if isinstance(subject, Model):
        subject = subject.solve(fixed_samples(_SAMPLES, subject.dimension, subject.distribution))
    if not isinstance(subject, Result | Solution):
        raise InputError(f"cannot check a {type(subject).__name__}. Give a Model, a Solution or a Result.")
    if isinstance(subject, Result) and subject.local_mass_defect is None:
        warn("this stored result has no local mass defect, so only its mass defect is checked. Run the study again.")
    for defect, place, measure in _worst_defects(subject):
        if not defect <= tolerance:
            raise AssertionError(
                f"mass is not conserved: the defect {place} is {defect:.2e} of {measure}, above {tolerance:g}."
            )


def _worst_defects(subject: Result | Solution) -> Iterator[tuple[float, str, str]]:
    """Each of the two defects, with where it is and what it is measured against."""
    largest, own = "the largest flows", "a cell's own flows"
    if isinstance(subject, Result):
        yield subject.mass_defect, "of the mean flux", largest
        yield subject.local_mass_defect or 0.0, "of the mean flux", own
        return
    whens = [f" at the time {time:g}" for time in subject.times] if isinstance(subject, SolutionSeries) else [""]
    for defects, measure in ((subject.cell_defects, largest), (subject.local_defects, own)):
        defects = defects.reshape(-1, len(whens), subject.mesh.cell_count)
        sample, time, cell = np.unravel_index(np.argmax(defects), defects.shape)
        place = f"in cell {cell}, at {point_text(subject.mesh.centres[:, cell])}, of sample {sample}{whens[time]}"
        yield float(defects.max()), place, measure
