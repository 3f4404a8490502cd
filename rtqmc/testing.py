"""Assertions for users' own test suites."""

from __future__ import annotations

import numpy as np

from rtqmc.base.checks import number_above
from rtqmc.base.errors import InputError
from rtqmc.mesh.frame import point_text
from rtqmc.model.model import Model
from rtqmc.model.solution import Solution
from rtqmc.qmc.rules import fixed_samples
from rtqmc.results.result import Result

__all__ = ["assert_conservative"]

_SAMPLES = 8


def assert_conservative(subject: Model | Solution | Result, tolerance: float = 1e-10) -> None:
    """Fail unless the mass defect is at most `tolerance`.

    A `Solution` is checked in every cell of every sample, a `Result` in its mean flux, and a `Model` at eight
    fixed random samples.

    Args:
        subject: A `Solution`, a `Result` or a `Model`.
        tolerance: The largest imbalance of a cell that is allowed, relative to the flow.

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
    if isinstance(subject, Result):
        defect, place = subject.mass_defect, "of the mean flux"
    elif isinstance(subject, Solution):
        defects = np.atleast_2d(subject.cell_defects)
        sample, cell = np.unravel_index(np.argmax(defects), defects.shape)
        defect = defects[sample, cell]
        place = f"in cell {cell}, at {point_text(subject.mesh.centres[:, cell])}, of sample {sample}"
    else:
        raise InputError(f"cannot check a {type(subject).__name__}. Give a Model, a Solution or a Result.")
    if not defect <= tolerance:
        raise AssertionError(f"mass is not conserved: the defect {place} is {defect:.2e}, above {tolerance:g}.")
