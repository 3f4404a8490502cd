"""Randomize-then-optimize (Bardsley, Cui, Marzouk and Wang): a smooth map from the prior nearly to the posterior.

A prior sample keeps its part outside the directions Φ of the `Mode`. Its coordinates η along Φ become the c that solve

    S(c) = (c + Λ Ψᵀ r) / sqrt(1 + Λ²) = η.

If S is one-to-one, then the weight `exp(−(|r|² + |c|² − |S|²) / 2) / |det S′|` makes the result exact.
"""

from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.qmc.posterior.likelihood import Evaluation, Likelihood
from rtqmc.qmc.posterior.mode import Mode

# The miss |S − η| is in posterior standard deviations. The noise of an untruncated field keeps a run's error far above
# the looser of these.
_ACCURACY, _ACCURACY_WITH_NOISE, _ACCURACY_IF_STALLED = 1e-7, 1e-3, 1e-3
_MOST_EVALUATIONS, _BETWEEN_JACOBIANS, _SHORTEST_STEP = 80, 16, 2.0**-9
_ANOTHER_ROOT = 0.1


class Roots(NamedTuple):
    """For each sample, the `change` c − η (k, B), and its weight, which is 0 if it has no root."""

    change: Floats
    weights: Floats


class Transport:
    """The map for a likelihood and its mode."""

    def __init__(self, likelihood: Likelihood, mode: Mode) -> None:
        self.likelihood, self.mode, self.scales = likelihood, mode, np.sqrt(1 + mode.strengths**2)
        self.accuracy = _ACCURACY if likelihood.size == likelihood.full_dimension else _ACCURACY_WITH_NOISE
        self.accuracy = max(self.accuracy, likelihood.noise)
        self._centre = mode.duals.T @ mode.z
        self._at_centre = self._image(self._centre, mode.residuals)
        self._log_weight = self._exponent(self._centre, mode.residuals)

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The samples v for a rule's normal points, and their weights. One with no root is the mode, of weight 0."""
        v = self.likelihood.expand(points)
        change, weights = self.roots(self.likelihood.reduce(v))
        v += self.likelihood.lift(self.mode.duals @ change)
        if (has_failed := weights == 0).any():
            v[has_failed] = self.likelihood.lift(self.mode.w)
        return v, weights

    def roots(self, z: Floats, from_prior: bool = False) -> Roots:
        """Start where a linear model has its root; or else `from_prior`, at the prior sample, and take any root."""
        eta = self.mode.duals.T @ z
        rest = z - self.mode.directions @ eta
        start = eta if from_prior else self._centre + (eta - self._at_centre) / self.scales
        c, is_solved = self._solve(rest, start, eta, self.accuracy)
        found = self.likelihood(at := np.where(is_solved, rest + self.mode.directions @ c, np.nan))
        with np.errstate(all="ignore"):
            signs, sizes = np.linalg.slogdet(self._jacobians(at, found))
            log_weights = self._exponent(c, found.residuals) - self._log_weight - sizes
        # Where the determinant is negative the map has folded over, and so is not one-to-one.
        is_kept = ((signs > 0) | from_prior) & np.isfinite(log_weights)
        return Roots(c - eta, np.where(is_kept, np.exp(log_weights.clip(-150, 150)), 0))

    def missed_weights(self, z: Floats, roots: Roots) -> Floats:
        """The weights of other roots than these, as a second search finds them. They show a mode that the map omits."""
        others = self.roots(z, from_prior=True)
        is_apart = np.linalg.norm(self.scales * (others.change - roots.change), axis=0) > _ANOTHER_ROOT
        return others.weights * is_apart

    def moved(self, v: Floats, changes: Floats) -> Floats:
        """What becomes of samples if their first residuals change by so much, as they do on another mesh."""
        z, mode = self.likelihood.reduce(v), self.mode
        c, offset = mode.duals.T @ z, self.likelihood(z).residuals
        offset[: len(changes)] -= changes
        accuracy = max(_ACCURACY, self.likelihood.noise)
        roots = self._solve(z - mode.directions @ c, c, self._image(c, offset), accuracy)[0]
        return v + self.likelihood.lift(mode.duals @ (roots - c))

    def _image(self, c: Floats, residuals: Floats) -> Floats:
        return (c + self.mode.strengths * (self.mode.combinations.T @ residuals)) / self.scales

    def _exponent(self, c: Floats, residuals: Floats) -> Floats:
        """−(|r|² + |c|² − |S|²) / 2, as squares of which none cancel."""
        along = self.mode.combinations.T @ residuals
        across = residuals - self.mode.combinations @ along
        return -(np.sum(across**2, axis=0) + np.sum(((along - self.mode.strengths * c) / self.scales) ** 2, axis=0)) / 2

    def _jacobians(self, z: Floats, found: Evaluation) -> Floats:
        """Those of S by the scaled c, shape (B, k, k). They are the identity for a linear model."""
        mode, combinations = self.mode, self.mode.combinations * self.mode.strengths.T
        jacobians = self.likelihood.derivatives(z, found, combinations, mode.directions, 1 / self.scales[:, 0])
        return (jacobians + np.eye(len(self.scales))) / (self.scales * self.scales.T)

    @np.errstate(all="ignore")  # a trial may overflow, and is then not taken
    def _solve(self, rest: Floats, start: Floats, target: Floats, accuracy: float) -> tuple[Floats, Bools]:
        """Broyden's method for all samples at once. A step costs one solve, while a true Jacobian costs k."""
        c, (size, samples) = start.copy(), start.shape
        inverses, lengths = np.tile(np.eye(size), (samples, 1, 1)), np.ones(samples)
        at_restart = np.full(samples, np.inf)

        def missed(at: Floats, which: Ints) -> Floats:
            found = self.likelihood(rest[:, which] + self.mode.directions @ at)
            return self._image(at, found.residuals) - target[:, which]

        misses = missed(c, np.arange(samples)) if size else np.zeros_like(c)
        for count in range(1, _MOST_EVALUATIONS):
            norms = np.linalg.norm(misses, axis=0)
            active = np.flatnonzero((norms > accuracy) & (lengths >= _SHORTEST_STEP))
            if count % _BETWEEN_JACOBIANS == 0 or not len(active):
                # Those that are slow or stuck start afresh with Newton's step, unless that did not help last time.
                active = np.union1d(active, np.flatnonzero(norms > _ACCURACY_IF_STALLED))
                active, lengths[:], at_restart = active[norms[active] < 0.9 * at_restart[active]], 0.0, norms
                if not len(active):
                    break
                z = rest[:, active] + self.mode.directions @ c[:, active]
                jacobians = np.nan_to_num(self._jacobians(z, self.likelihood(z)))
                inverses[active], lengths[active] = np.linalg.pinv(jacobians), 1.0
            steps = -lengths[active] * np.einsum("bij,jb->ib", inverses[active], misses[:, active])
            trials = missed(c[:, active] + steps / self.scales, active)
            _update(inverses, active, steps, trials - misses[:, active])
            is_better = np.linalg.norm(trials, axis=0) < norms[active]
            better = active[is_better]
            c[:, better] += steps[:, is_better] / self.scales
            misses[:, better] = trials[:, is_better]
            lengths[active] = np.where(is_better, np.minimum(2 * lengths[active], 1.0), lengths[active] / 2)
        return c, np.linalg.norm(misses, axis=0) <= _ACCURACY_IF_STALLED


def _update(inverses: Floats, active: Ints, steps: Floats, changes: Floats) -> None:
    """Broyden's update of the inverse Jacobians, where it is well defined."""
    predicted = np.einsum("bij,jb->bi", inverses[active], changes)
    products = np.einsum("ib,bi->b", steps, predicted)
    is_sound = np.abs(products) > 1e-3 * np.linalg.norm(steps, axis=0) * np.linalg.norm(predicted, axis=1)
    which, steps = active[is_sound], steps[:, is_sound]
    rows = np.einsum("ib,bij->bj", steps, inverses[which]) / products[is_sound, None]
    inverses[which] += (steps.T - predicted[is_sound])[:, :, None] * rows[:, None]
