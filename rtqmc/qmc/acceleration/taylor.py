"""The terms of the integrand's second-order Taylor polynomial that matter most, by finite differences."""

from collections.abc import Sequence

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.qmc.acceleration.probes import Pilot
from rtqmc.qmc.acceleration.ties import largest_first

STEP = 1 / 8  # a longer one lets in the cubic terms, and a shorter one magnifies rounding
_SHARE_OF_AXES = 0.5  # of the probes, until every axis has its two
_LEAST_IMPORTANCE = 1e-3

Terms = Sequence[Sequence[int]]
"""Pairs (i, j) of a transform's directions. (j, j) stands for the slope and the curvature along j."""


class Taylor:
    """`slopes` and `curvatures` have a row for each of the leading directions, and a column for each of the probes'."""

    def __init__(self, pilot: Pilot) -> None:
        self.pilot = pilot
        self.slopes = self.curvatures = np.zeros((0, pilot.columns.count))
        self._mixed: list[tuple[Ints, Ints, Floats]] = []

    def grow(self, budget: int, moment_errors: Floats | None = None) -> Terms:
        """Add the best terms that are missing, until this many probes have been made in all. Returns those terms.

        A mixed derivative is taken to be the product of its directions' importances. If the rule's `moment_errors`
        are given, it counts in proportion to its own.
        """
        known, directions = len(self.slopes), len(self.pilot.transform.places)
        wanted = min(directions, int(_SHARE_OF_AXES * budget / 2), known + (budget - self.pilot.count) // 2)
        axes = [[j, j] for j in range(known, wanted)]
        self.add(axes)
        importances = self.importances()
        scores = np.triu(np.outer(importances, importances), 1)
        if moment_errors is not None:
            scores *= moment_errors[: len(scores), : len(scores)]
        for first, second, _ in self._mixed:
            scores[first, second] = 0.0
        count = min(np.count_nonzero(scores), max(0, budget - self.pilot.count))
        best = largest_first(scores.ravel())[:count]
        pairs = np.column_stack(np.divmod(best, max(1, len(scores)))).tolist()
        self.add(pairs)
        return axes + pairs

    def add(self, terms: Terms) -> None:
        """Probe for these terms."""
        steps = STEP * np.eye(len(self.pilot.transform.places))
        if axes := [i for i, j in terms if i == j]:
            odd, even = self.pilot.parts(self.pilot.points(steps[axes]))
            self.slopes = np.vstack([self.slopes, odd / STEP])
            self.curvatures = np.vstack([self.curvatures, 2 * even / STEP**2])
        if pairs := [(i, j) for i, j in terms if i != j]:
            first, second = np.transpose(pairs)
            mixed = self.pilot(self.pilot.points(steps[first] + steps[second]))
            ahead = STEP * self.slopes + STEP**2 / 2 * self.curvatures
            mixed -= ahead[first]
            mixed -= ahead[second]
            mixed /= STEP**2
            self._mixed.append((first, second, mixed))

    def importances(self) -> Floats:
        """The most that each direction has of any quantity's slope, or of the root of its curvature; from 0 to 1."""
        columns = self.pilot.columns
        sizes = np.hstack([columns.norms(self.slopes), np.sqrt(columns.norms(self.curvatures))])
        largest, noise = sizes.max(axis=0, initial=0.0), self.pilot.noise
        is_real = largest > np.append(noise, np.sqrt(noise)) / STEP
        return (sizes[:, is_real] / largest[is_real]).max(axis=1, initial=_LEAST_IMPORTANCE * is_real.any())

    def hessian(self, column: int) -> Floats:
        """One column's second derivatives, with 0 for those that are missing."""
        hessian = np.diag(self.curvatures[:, column])
        for first, second, mixed in self._mixed:
            hessian[first, second] = hessian[second, first] = mixed[:, column]
        return hessian

    def deviations(self) -> Floats:
        """The standard deviation of the terms of second order, for each column."""
        mixed = sum(np.einsum("tc,tc->c", terms, terms) for *_, terms in self._mixed)
        return np.sqrt(np.sum(self.curvatures**2, axis=0) / 2 + mixed)

    def errors(self, products: Floats) -> Floats:
        """Each shift's error in the polynomial's mean, from its errors in the moments: see `Transform`."""
        axes = np.arange(1, len(self.slopes) + 1)
        errors = products[:, 0, axes] @ self.slopes + products[:, axes, axes] @ self.curvatures / 2
        for first, second, mixed in self._mixed:
            errors += products[:, first + 1, second + 1] @ mixed
        return errors
