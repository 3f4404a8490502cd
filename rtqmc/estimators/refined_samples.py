"""A few samples on a mesh and on its refinements, and the sizes of the errors that they show."""

from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.estimators.difference import LevelDifference
from rtqmc.estimators.extrapolation import Size, field_error, mean_error, quantile_error, sample_errors
from rtqmc.estimators.integrand import ARRIVED, MEAN, ModelIntegrand
from rtqmc.model.batch import Means
from rtqmc.outputs.point import Point
from rtqmc.outputs.travel_time import TravelTime
from rtqmc.qmc.rules import antithetic_samples
from rtqmc.results.estimate import Estimate
from rtqmc.results.result import Result

FEWEST_SAMPLES = 8
_SHARP = 0.08  # a standard error, over the size
_ERRATIC = 0.25  # of the last change


class RefinedSamples:
    """The changes are those of the `recovered` outputs, which converge more evenly."""

    def __init__(self, own: ModelIntegrand, refinements: int) -> None:
        recovered = {name: output.with_recovery() for name, output in own.outputs.items()}
        is_same = all(recovered[name] is output for name, output in own.outputs.items())
        self.own, self.steps = own, [LevelDifference(own if is_same else ModelIntegrand(own.model, recovered))]
        if refinements > 1:
            numbers = {name: output for name, output in recovered.items() if name not in own.fields}
            self.steps += [LevelDifference(ModelIntegrand(self.steps[0].fine.model, numbers))] if numbers else []
        self._numbers: list[list[dict[str, Floats]]] = []  # by batch and mesh
        self._fields: dict[str, list[Any]] = {name: [0.0, 0.0, 0] for name in own.fields}

    def sample(self, result: Result, most: int, names: list[str]) -> dict[str, list[Size] | str]:
        """For each output, the sizes for its mean and its quantiles, or why it has none."""
        model, done, rounding = self.own.model, 0, self.own.rounding(result)
        y = antithetic_samples(most, model.dimension, model.distribution)
        batch = max(2, min(step.fine.workload.batch for step in self.steps))
        while True:
            stop = min(most, max(4 * FEWEST_SAMPLES, 2 * done))
            for start in range(done, stop, batch):
                self._add(y[start : min(stop, start + batch)])
            done, sizes = stop, {name: self._sizes(name, result[name], rounding[name]) for name in names}
            parts = [part for found in sizes.values() if not isinstance(found, str) for part in found]
            if done == most or all(part.noise <= _SHARP * part.value for part in parts):
                return sizes

    def _add(self, y: Floats) -> None:
        pairs, first = max(1, len(y) // 2), self.steps[0]
        batch = self.own.solve(y)
        numbers = [self.own.numbers(batch), first.coarse.numbers(batch)]
        means = [first.coarse.field_means(Means(batch, pairs))]
        for step in self.steps:
            batch = step.fine.solve(y)
            numbers.append(step.fine.numbers(batch))
            means.append(step.fine.field_means(Means(batch, pairs)))
        self._numbers.append(numbers)
        for name, (total, squares, count) in self._fields.items():
            changes = means[1][MEAN + name] - first.prolong(name, means[0][MEAN + name])
            self._fields[name] = [total + changes.sum(axis=-1), squares + np.sum(changes**2), count + pairs]

    def _sizes(self, name: str, estimate: Estimate, rounding: float) -> list[Size] | str:
        if name in self._fields:
            return [field_error(*self._fields[name]).above(rounding)]

        def by_mesh(key: str) -> list[Floats]:
            return [
                np.concatenate([part[key] for part in parts], axis=-1) for parts in zip(*self._numbers, strict=True)
            ]

        output, values = self.own.outputs[name], by_mesh(MEAN + name)
        if isinstance(output, TravelTime) and name in self.own.places:
            is_finite = estimate.distribution is not None and estimate.distribution.levels[-1] == 1
            if not (is_finite and np.all(by_mesh(ARRIVED + name))):
                return "it is infinite in some samples"
        if len({part.shape for part in values}) > 1:
            return "its shape depends on the mesh"
        has_few_values = np.unique(values[0], axis=-1).shape[-1] < values[0].shape[-1] / 2
        if output.is_users_own and has_few_values and all(np.array_equal(values[0], part) for part in values):
            return "it takes few values, and none of the few samples changed"
        values = [part.reshape(-1, part.shape[-1]) for part in values]
        is_erratic = isinstance(output, Point | TravelTime)
        if (errors := sample_errors(values, is_erratic, rounding)) is None:
            return "it does not settle as the mesh is refined, so it may be large. Refine the mesh"
        sizes = [mean_error(values[0], errors, np.ravel(estimate.mean))]
        if is_erratic:  # what is left on the finest mesh may have either sign
            left = _ERRATIC * float(np.linalg.norm(np.mean(values[-1] - values[-2], axis=1)))
            sizes = [Size(sizes[0].value, float(np.hypot(sizes[0].noise, left)))]
        sizes += [quantile_error(values[0][0], errors[0], quantile.value) for quantile in estimate.quantiles]
        return [size.above(rounding) for size in sizes]
