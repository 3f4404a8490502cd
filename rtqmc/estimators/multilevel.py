"""Multilevel QMC: the finest mesh's mean as the coarsest one's plus the mean differences between levels."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import spelled_as, whole_number
from rtqmc.base.errors import InputError, located, warn
from rtqmc.discrete.balance import FLOWS, Flows
from rtqmc.estimators.difference import COARSE, FINE, LevelDifference
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.estimators.mesh_error.extrapolation import mesh_bias
from rtqmc.estimators.tallies import TALLIES, over_levels
from rtqmc.mesh import Mesh, as_mesh
from rtqmc.mesh.refinement import nested
from rtqmc.qmc.run import FEWEST_POINTS_TO_STOP, Outcome, Run, is_unexplored
from rtqmc.qmc.running_sums import Statistics
from rtqmc.qmc.sampling import Sampling, Tolerance, student_factor
from rtqmc.results.level import Level

MOST_LEVELS = 12
MOST_AUTOMATIC_CELLS = 1_000_000
_FIRST_POINTS = 4
_FIRST_AUTOMATIC_LEVELS = 3  # two corrections show how fast they fall

Levels = int | str | tuple[Mesh, ...]
"""A number of uniform levels, "auto", or the meshes above the model's own."""


def check_levels(levels: object, mesh: Mesh, sampling: Sampling, has_tolerance: bool) -> Levels:
    """Levels that cannot be run are refused before any work."""
    meshes = _finer_meshes(levels, mesh) if isinstance(levels, list | tuple) else None
    levels = levels if meshes is None else 1 + len(meshes)
    is_automatic = spelled_as(levels, ["auto"]) is not None
    if is_automatic:
        if not has_tolerance:
            raise InputError('levels = "auto" refines until the bias fits the tolerance. Give a tolerance.')
        levels = _FIRST_AUTOMATIC_LEVELS
    count = whole_number('levels (unless "auto")', levels, 1, MOST_LEVELS)
    if count > 1:
        if sampling.rule == "sparse-grid":
            raise InputError("levels need error bars, which a sparse grid lacks. Use another rule, or one level.")
        if meshes is not None:
            return meshes
        mesh.require_room_to_refine(count - 1, "Use fewer levels.")
    return "auto" if is_automatic else count


def _finer_meshes(given: Sequence[Any], mesh: Mesh) -> tuple[Mesh, ...]:
    """The list may start with the model's own mesh."""
    with located("levels"):
        meshes = [as_mesh(entry) for entry in given]
        meshes = meshes[1:] if meshes and meshes[0].digest == mesh.digest else meshes
        for coarse, fine in pairwise([mesh, *meshes]):
            nested(coarse, fine)
    return tuple(meshes)


def describe_levels(levels: Levels) -> Any:
    """As JSON can hold them."""
    return [mesh.digest for mesh in levels] if isinstance(levels, tuple) else levels


class Hierarchy:
    """The levels of a run. Each decision rests on the sums and a fixed cost model, so a seed fixes them all."""

    def __init__(self, run: Run, coarsest: ModelIntegrand, tolerances: Mapping[str, Tolerance]) -> None:
        self.run, self.coarsest, self.tolerances = run, coarsest, tolerances
        self.differences: list[LevelDifference] = []
        self._factor, self._is_automatic = student_factor(run.source.shifts), False
        run.add_level(coarsest)

    @property
    def finest(self) -> ModelIntegrand:
        """The outputs on the finest mesh."""
        return self.differences[-1].fine if self.differences else self.coarsest

    def sample(self, levels: Levels) -> Outcome:
        """Double the points where that lowers the variance most per cost, until the tolerances or points end it."""
        self._is_automatic = levels == "auto"
        if isinstance(levels, str):
            levels = max(len(self.run.sums_by_level), _FIRST_AUTOMATIC_LEVELS)
        for mesh in levels if isinstance(levels, tuple) else [None] * (levels - 1):
            self._add_level(mesh)
        while True:
            for level in range(len(self.run.integrands)):
                self.run.advance(
                    level, min(_FIRST_POINTS if level else FEWEST_POINTS_TO_STOP, self.run.source.most_points)
                )
            self._require_finite()
            while (best := self._best_level()) is not None:
                self.run.advance(best, 2 * self.run.sums_by_level[best].points)
                self._require_finite()
            unmet = [key for key in self.tolerances if self._bias(key) > self._allowed(key)]
            if not (self._is_automatic and unmet and self._try_another_level()):
                return self._outcome()

    def _require_finite(self) -> None:
        for level, sums in enumerate(self.run.sums_by_level):
            for side in (FINE, COARSE) if level else ("",):
                self.coarsest.require_finite_outputs(sums.statistics, "multilevel", side)

    def _add_level(self, mesh: Mesh | None = None) -> None:
        self.differences.append(LevelDifference(self.finest, mesh))
        self.run.add_level(self.differences[-1])

    def _try_another_level(self) -> bool:
        mesh = self.finest.model.mesh
        cause = f"it would pass {MOST_AUTOMATIC_CELLS:,} cells or {MOST_LEVELS} levels."
        if mesh.cell_count * 2**mesh.dim <= MOST_AUTOMATIC_CELLS and len(self.run.integrands) < MOST_LEVELS:
            try:
                self._add_level()
                return True
            except InputError as error:
                cause = str(error)
        warn(f"the bias does not fit the tolerance, and no level can be added: {cause} Try a higher degree.")
        return False

    def _allowed(self, key: str) -> float:
        """The bound on the half-width; with automatic levels it is halved, and the bias gets the other half."""
        return self.tolerances[key].allowed(self._mean(key)) / (1 + self._is_automatic)

    def _best_level(self) -> int | None:
        sums_by_level = self.run.sums_by_level
        has_room = sums_by_level[0].points < self.run.source.most_points
        if has_room and any(is_unexplored(sums_by_level[0], *item) for item in self.tolerances.items()):
            return 0
        keys = list(self.tolerances) or self.coarsest.keys
        variances = np.array([[history[-1][1] ** 2 for history in self._level_histories(key)] for key in keys])
        costs = [t.points * f.workload.seconds for t, f in zip(sums_by_level, self.run.integrands, strict=True)]
        is_full = np.array([sums.points >= self.run.source.most_points for sums in sums_by_level])
        if self.tolerances:
            goals = np.array([(self._allowed(key) / self._factor) ** 2 for key in keys])
            is_open = (variances.sum(axis=1) > goals) & (variances[:, is_full].sum(axis=1) <= goals)
            variances = variances[is_open]
        variances = variances[variances.sum(axis=1) > 0]
        gains = (variances / variances.sum(axis=1, keepdims=True)).sum(axis=0) / costs
        if self.tolerances:
            gains[is_full] = 0.0
        best = int(np.argmax(gains))
        return best if gains[best] > 0 and not is_full[best] else None

    def _corrections(self, key: str) -> list[Floats]:
        return [sums.mean(key) for sums in self.run.sums_by_level]

    def _mean(self, key: str) -> Floats:
        name, (total, *corrections) = self.coarsest.owner_of(key).name, self._corrections(key)
        for difference, correction in zip(self.differences, corrections, strict=True):
            total = difference.on_fine_mesh(name, total) + correction
        return total

    def _bias(self, key: str) -> float:
        sizes = [float(np.linalg.norm(correction)) for correction in self._corrections(key)[1:]]
        return mesh_bias(sizes, self.coarsest.model, self.coarsest.owner_of(key).is_field)

    def _variance(self, key: str) -> Floats:
        """The variance on the finest mesh, as a sum over the levels too. Noise can take that below zero."""
        total: Any = self.run.sums_by_level[0].statistics(key).variance
        for difference, sums in zip(self.differences, self.run.sums_by_level[1:], strict=True):
            total = total - sums.statistics(COARSE + key).variance
            total = difference.fine.owner_of(key).variance_from_coarse(total)
            total = total + sums.statistics(FINE + key).variance
        return np.maximum(total, 0.0)

    def _history(self, key: str) -> tuple[tuple[int, float], ...]:
        """The error when every level had a half, a quarter, ... of its points."""
        backwards = zip(*map(reversed, self._level_histories(key)), strict=False)
        return tuple((steps[0][0], math.hypot(*(error for _, error in steps))) for steps in backwards)[::-1]

    def _level_histories(self, key: str) -> list[tuple[tuple[int, float], ...]]:
        """An output that jumps makes the differences jump by as much, whether or not a level has seen that yet."""
        jumps = self.run.sums_by_level[0].jumps(key)
        return [sums.history(key, jumps) for sums in self.run.sums_by_level]

    def _outcome(self) -> Outcome:
        """The statistics on the finest mesh, with the flows on the coarsest."""
        sums_by_level, statistics = self.run.sums_by_level, {}
        for key in sums_by_level[0].keys:
            if key in FLOWS:
                base, *corrections = self._corrections(key)
                total = corrections.pop()
                for difference in reversed(self.differences[:-1]):
                    total = corrections.pop() + difference.restrictions[key] @ total
                statistics[key] = Statistics(base + total, None, None, ())
            elif key in TALLIES:
                statistics[key] = Statistics(over_levels(key, sums_by_level), None, None, ())
            elif (output := self.coarsest.owner_of(key)).is_field and key != output.key:
                statistics[key] = Statistics(np.empty(0), None, self._variance(key), ())
            elif output.is_field:
                history = self._history(key)
                squares: Any = np.square(history[-1][1])
                if output.times:  # each has an error of its own
                    levels = (np.asarray(sums.statistics(key).squared_errors) for sums in sums_by_level)
                    squares = sum(each.sum(axis=(1, 2), keepdims=True) for each in levels)
                statistics[key] = Statistics(self._mean(key), squares, None, history)
            else:
                parts: list[Any] = [sums.statistics(key, sums_by_level[0].jumps(key)) for sums in sums_by_level]
                statistics[key] = Statistics(
                    self._mean(key),
                    np.sum([part.squared_errors for part in parts], axis=0),
                    self._variance(key),
                    self._history(key),
                    np.sum([part.replicates for part in parts], axis=0),
                    parts[0].distinct,
                )
        return Outcome.of(self.run, statistics)

    def verdict(self, key: str) -> dict[str, Any]:
        """An output's bias; and with automatic levels, whether bias and interval together fit its tolerance."""
        verdict: dict[str, Any] = {"bias": self._bias(key)}
        if self._is_automatic and key in self.tolerances:
            reach = verdict["bias"] + self._factor * self._history(key)[-1][1]
            is_explored = not is_unexplored(self.run.sums_by_level[0], key, self.tolerances[key])
            verdict["converged"] = is_explored and reach <= 2 * self._allowed(key)
        return verdict

    @property
    def fixed_flows(self) -> Flows:
        """The finest mesh's, summed over the cells of the coarsest."""
        flows = self.finest.fixed_flows
        for difference in reversed(self.differences):
            flows = {key: difference.restrictions[key] @ values for key, values in flows.items()}
        return flows

    def levels(self) -> tuple[Level, ...]:
        """What each level gave, and took."""
        levels = []
        for integrand, sums in zip(
            [self.coarsest, *(d.fine for d in self.differences)], self.run.sums_by_level, strict=True
        ):
            outputs = {}
            for name, output in integrand.bound.items():
                part = sums.statistics(output.key, self.run.sums_by_level[0].jumps(output.key))
                correction = np.linalg.norm(part.mean) if output.is_field else part.mean
                variance = None if part.variance is None else part.variance.tolist()
                outputs[name] = {"correction": correction.tolist(), "variance": variance, "error": part.error}
            levels.append(Level(integrand.model.mesh.cell_count, sums.points, sums.seconds, outputs))
        return tuple(levels)
