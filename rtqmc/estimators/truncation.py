"""The error from truncating the modes, by runs whose two sides share each y."""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.estimators.difference import LevelDifference
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.estimators.mesh_error.extrapolation import observed_remainder
from rtqmc.estimators.posterior.checks import OutOfReach
from rtqmc.estimators.posterior.conditioning import Conditioning
from rtqmc.estimators.posterior.likelihood import ModelLikelihood
from rtqmc.fields.modes import ListedModes, ModeSet
from rtqmc.outputs.bound import MEAN
from rtqmc.parallel.workers import Workers
from rtqmc.problem import Problem
from rtqmc.qmc.integrand import Integrand
from rtqmc.qmc.integrate import sample
from rtqmc.qmc.lattice import default_lattice
from rtqmc.qmc.moments import Moments
from rtqmc.qmc.posterior.sampler import sample_posterior
from rtqmc.qmc.run import Execution, Run, goals_for, open_run
from rtqmc.qmc.running_sums import RunningSums, Statistics, scatter
from rtqmc.qmc.sampling import Sampling, Tolerance, student_factor
from rtqmc.qmc.source import PointSource
from rtqmc.results.estimate import Estimate

_FEWEST_POINTS, _MOST_POINTS, _POINTS_OF_A_POSTERIOR = 4, 256, 128
_ACCURACY = 0.3  # a run's half-width over its mean
_ACCURACY_BEFORE_CANCELLING = 0.15
_MOST_TRUNCATION_FACTOR = 256.0
_FACTOR_OF_SECOND_ORDER = 4.0


@dataclass(frozen=True)
class Truncation:
    """`steps` lead from the model's mesh through its refinements. Each method takes a `negligible` size by output."""

    coarsest: ModelIntegrand
    steps: Sequence[LevelDifference]
    estimates: Mapping[str, Estimate]
    options: Sampling
    workers: Workers
    progress: bool

    def errors(self, negligible: Mapping[str, float]) -> tuple[dict[str, float], list[str]]:
        """What the modes that are left out would add to each output, on a mesh that resolves them; and notes."""
        problem = self.coarsest.model.problem
        errors, notes = dict.fromkeys(negligible, 0.0), []
        if not problem.coefficient.dimension:
            notes.append("The coefficient has no modes, so nothing is truncated.")
        elif not problem.pieces:  # a custom coefficient
            errors, notes = self._truncation_of(problem.random.count, problem.coefficient.dimension, None, negligible)
            notes.append(
                "The function's parameters are taken as the start of a longer series. If they are the whole model, "
                "nothing is truncated."
            )
        for piece in problem.pieces:
            where = "" if piece.region is None else f" in {piece.region}"
            if isinstance(piece.family, ListedModes):
                notes.append(f"The listed modes are the whole coefficient{where}, so nothing is truncated.")
            elif isinstance(piece.field, ModeSet):
                first = problem.random.count + piece.parameters.start
                more, doubts = self._truncation_of(first, piece.field.count, piece.field, negligible)
                errors, notes = {name: error + more[name] for name, error in errors.items()}, notes + doubts
            else:
                notes.append(
                    f"The field{where} is untruncated, so no modes are left out. What varies between the nodes of its "
                    "grid is not counted: raise grid_nodes to see that."
                )
        return errors, notes

    def _truncation_of(
        self, first: int, count: int, modes: ModeSet | None, negligible: Mapping[str, float]
    ) -> tuple[dict[str, float], list[str]]:
        """The same for the one series that has `count` parameters from the `first` on."""
        counts, scales = [count // 4, count // 2, count] if count >= 4 else [count // 2, count], None
        has_posterior = self.coarsest.model.problem.has_posterior
        if modes is not None and modes.eigenvalues is not None and modes.missed is not None:
            # Fine modes move a prior's mean in proportion to their variance, so one step is enough to scale from.
            # They also change what data say, by chance and in proportion to its root. Then one step is not enough.
            counts = counts if has_posterior else counts[-2:]
            scales = modes.missed / np.array([modes.eigenvalues[a:b].sum() or np.inf for a, b in pairwise(counts)])
            scales = np.maximum(scales, np.sqrt(scales) * has_posterior)

        errors, notes, places = {}, [], [first + kept for kept in counts]
        try:
            steps = self._posterior_steps(places) if has_posterior else self._truncation_steps(places, negligible)
        except OutOfReach:
            note = "With fewer modes the observations cannot be met, so the truncation error cannot be told."
            return dict.fromkeys(negligible, np.inf), [note]
        for name, changes in steps.items():
            sizes, doubts = zip(*changes, strict=True)
            errors[name] = (
                observed_remainder(sizes, _MOST_TRUNCATION_FACTOR) if scales is None else float(max(scales * sizes))
            )
            bound = max(
                errors[name] * has_posterior, (1.0 if scales is None else scales[-1]) * (sizes[-1] + doubts[-1])
            )
            if sizes[-1] < doubts[-1] and bound > 2 * negligible[name]:
                notes.append(f"The truncation error of {name} cannot be told from zero; it is below about {bound:.1e}.")
        return errors, notes

    def _truncation_steps(
        self, counts: Sequence[int], negligible: Mapping[str, float]
    ) -> dict[str, list[tuple[float, float]]]:
        """For each output and step of modes, the size of its effect in the limit of refinement, and the doubt of that.

        A coarse mesh gives fine modes an effect that they do not have, so the step is taken on every level.
        """
        neutral = getattr(self.coarsest.model.problem.coefficient, "neutral", 0.0)
        terms = {MEAN + name: self._terms(name) for name in negligible}
        levels: list[Integrand] = [self.coarsest, *self.steps]
        first, *later = (TruncationSteps(level, terms, counts, neutral) for level in levels)
        floors = {key: size for name, size in negligible.items() for key in first.keys_of(MEAN + name)}
        goals = {key: Tolerance(size, _ACCURACY_BEFORE_CANCELLING) for key, size in floors.items()}
        sums_by_level = [self._run(first, goals, "truncation")]
        goals = {
            key: Tolerance(goal.allowed(sums_by_level[0].statistics(key).mean), _ACCURACY)
            for key, goal in goals.items()
        }
        sums_by_level += [
            self._run(cuts, goals, f"truncation, refinement {level}") for level, cuts in enumerate(later, 1)
        ]
        return {
            name: [
                self._limit(name, [sums.statistics(key) for sums in sums_by_level])
                for key in first.keys_of(MEAN + name)
            ]
            for name in negligible
        }

    def _posterior_steps(self, counts: Sequence[int]) -> dict[str, list[tuple[float, float]]]:
        """The same. Each count of modes has a posterior of its own, which is sampled on the run's mesh alone."""
        own, runs = self.coarsest, []
        for kept in counts:
            found = Conditioning(ModelLikelihood(own.model, slice(kept, counts[-1])))
            with self._open(own, _POINTS_OF_A_POSTERIOR, False, f"truncation, {kept} parameters") as run:
                summing = partial(sample, run, tolerances={}, goals=[], questions={})
                runs.append(sample_posterior(run, own, found.likelihood, found.mode, summing)[0].statistics)
        steps = {}
        for name in own.outputs:
            means = [sum(c * np.asarray(run[key].replicates) for key, c in self._terms(name).items()) for run in runs]
            changes, factor = np.diff(means, axis=0), student_factor(Sampling.shifts)
            steps[name] = [(float(np.linalg.norm(x.mean(axis=0))), factor * scatter(x).sum() ** 0.5) for x in changes]
        return steps

    def _terms(self, name: str) -> dict[str, float]:
        """The change in an output's mean, as a sum of those in the means of its quantities, with these factors.

        If it can be infinite, its mean is that of the finite values over their share, and both of those change.
        """
        output, estimate = self.coarsest.bound[name], self.estimates[name]
        if output.finite_key is None or estimate.distribution is None:
            return {output.key: 1.0}
        share = estimate.distribution.levels[-1]
        return {output.key: 1 / share, output.finite_key: -estimate.mean / share}

    def _limit(self, name: str, levels: Sequence[Statistics]) -> tuple[float, float]:
        """Richardson's extrapolation. The modes are smooth, so the mesh error in their effect is of second order."""
        tail = levels[-1].mean / (_FACTOR_OF_SECOND_ORDER - 1)
        limit = levels[0].mean
        for step, level in zip(self.steps, levels[1:], strict=True):
            limit = step.on_fine_mesh(name, limit) + level.mean
        noise = student_factor(Sampling.shifts) * np.linalg.norm([level.error for level in levels])
        return float(np.linalg.norm(limit + tail)), float(noise + np.linalg.norm(tail))

    def _run(self, integrand: Integrand, goals: Mapping[str, Tolerance], label: str) -> RunningSums:
        """Only the size of a mean difference is wanted, so the points double just until that is known."""
        with self._open(integrand, _MOST_POINTS, True, label) as run:
            return run.single_level(integrand, goals_for(goals), _FEWEST_POINTS)

    def _open(self, integrand: Integrand, most: int, has_goals: bool, label: str) -> AbstractContextManager[Run]:
        dimension = integrand.workload.dimension
        rule = "lattice" if dimension <= default_lattice().dimension else "sobol"
        points = min(max(self.options.points or most, 16), most)
        sampling = Sampling(rule, points=points, seed=self.options.seed, accelerate=False)
        source = PointSource(sampling, dimension, integrand.workload.distribution, has_goals, None)
        return open_run(source, (), Execution(self.workers, None, label if self.progress else None))


def is_truncated(problem: Problem) -> bool:
    """Whether the coefficient may leave out any modes."""
    series = (isinstance(each.field, ModeSet) and not isinstance(each.family, ListedModes) for each in problem.pieces)
    return any(series) or bool(problem.coefficient.dimension and not problem.pieces)


class TruncationSteps:
    """For each step from one of the `counts` of modes to the next, each output with the step's modes less without.

    The step's parameters are taken with both signs, which cancels the first-order terms: they have mean zero,
    and their noise would hide the mean.
    """

    def __init__(
        self, integrand: Integrand, terms: Mapping[str, Mapping[str, float]], counts: Sequence[int], neutral: float
    ) -> None:
        """`counts` are places in y, and the parameters beyond the last stay. `neutral` switches a mode off."""
        self.integrand, self.terms, self.neutral = integrand, terms, neutral
        self.steps, whole = list(pairwise(counts)), integrand.workload
        solves = 3 * len(self.steps)
        self.workload = dataclasses.replace(whole, seconds=solves * whole.seconds, solves=solves * whole.solves)

    def keys_of(self, key: str) -> list[str]:
        """The keys of an output's steps, in the order of the modes."""
        return [f"{count} {key}" for _, count in self.steps]

    def __call__(
        self, y: Floats, groups: int, weights: Floats | None = None, for_differences: bool = False
    ) -> dict[str, Moments]:
        """The steps' means."""
        mode, changes = np.arange(y.shape[1]), {}
        mode[self.steps[-1][1] :] = -1
        for fewer, count in self.steps:
            kept = np.where(mode < count, y, self.neutral)
            mirrored = np.where((mode >= fewer) & (mode < count), -y, kept)
            cut = np.where(mode < fewer, y, self.neutral)
            plus, minus, without = (
                self.integrand(parameters, groups, weights, for_differences) for parameters in (kept, mirrored, cut)
            )
            for key, terms in self.terms.items():
                parts = [c * ((plus[k].mean + minus[k].mean) / 2 - without[k].mean) for k, c in terms.items()]
                changes[f"{count} {key}"] = Moments(np.sum(parts, axis=0))
        return changes
