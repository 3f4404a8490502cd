"""The integrand behind Sobol' indices: two independent samples A and B, and A with each input taken from B in turn.

With f the output at those, and `d = f(A with input i from B) − f(A)`:

    variance    ½ E[(f(B) − f(A))²]
    total       ½ E[d²]
    first       E[d (f(B) − f(A) − d / 2)]

These are Jansen's formulas, the last as one product. They hold only differences, so a large mean costs nothing, and
they are exact for an input that does nothing or everything. Products of vectors and fields are inner products.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.estimators.integrand import ARRIVED, MEAN, ModelIntegrand
from rtqmc.problem import Problem
from rtqmc.qmc.moments import Moments

# These name the sums in checkpoints, so they are part of that format.
VARIANCE, FIRST, TOTAL = "variance:", "first:", "total:"
SQUARE = "square:"  # f(A)², to tell rounding from variance
COVARIANCE, FIELD_VARIANCE = "covariance:", "field variance"  # with ln K on each cell, and of it
_MOST_MAPPED_COMPONENTS = 8


def inputs_of_problem(problem: Problem) -> dict[str, Ints]:
    """Each independent input's parameters: the random inputs, and then the coefficient's fields."""
    first = problem.random.count
    inputs = {name: np.array([index]) for index, name in enumerate(problem.random.by_name)}
    modes = np.arange(first, problem.dimension)
    fields = {piece.region: modes[piece.parameters] for piece in problem.pieces} or {None: modes}
    for region, parameters in fields.items():
        if len(parameters):
            name = "coefficient" if region is None else f"coefficient.{region}"
            inputs[f"{name} (field)" if name in inputs else name] = parameters
    return inputs


class PickFreeze:
    """Its parameters are those of A and B in turns, the likely leaders first, since a rule is best in its first."""

    def __init__(self, integrand: ModelIntegrand) -> None:
        self.integrand, whole = integrand, integrand.workload
        self.inputs = inputs_of_problem(integrand.model.problem)
        leading = tuple(range(whole.dimension)) if whole.leading is None else whole.leading
        self._places = 2 * np.argsort(np.concatenate([leading, np.setdiff1d(range(whole.dimension), leading)]))
        solves = 2 + len(self.inputs) * (len(self.inputs) > 1)
        self.workload = replace(
            whole,
            dimension=2 * whole.dimension,
            seconds=solves * whole.seconds,
            solves=solves,
            spare_samples=whole.spare_samples // solves,
            leading=tuple(range(2 * len(leading))),
        )

    def __call__(
        self, y: Floats, groups: int, weights: Floats | None = None, is_probe: bool = False
    ) -> dict[str, Moments]:
        """The moments of the terms above, each with a first axis of inputs, and of those behind the maps."""
        a, b = y[:, self._places], y[:, self._places + 1]
        has_maps = not is_probe and self.integrand.model.problem.coefficient.dimension > 0
        at_a, field_a, arrived = self._solved(a, has_maps)
        solved_b = self._solved(b, has_maps and len(self.inputs) == 1)
        at_b, _, arrived_b = solved_b
        firsts, totals = ({name: list[Floats]() for name in at_a} for _ in range(2))
        sums: dict[str, Floats] = {}
        for index, parameters in enumerate(self.inputs.values()):
            mixed, is_field = a.copy(), has_maps and index >= self.integrand.model.problem.random.count
            mixed[:, parameters] = b[:, parameters]
            at_mixed, field, also = solved_b if len(self.inputs) == 1 else self._solved(mixed, is_field)
            arrived = {key: values * also[key] * arrived_b[key] for key, values in arrived.items()}
            changes = {name: at_mixed[name] - at_a[name] for name in at_a}
            for name, change in changes.items():
                totals[name].append(np.sum(change * change, axis=0) / 2)
                firsts[name].append(np.sum(change * (at_b[name] - at_a[name] - change / 2), axis=0))
            if is_field:  # only this field differs between the two, so the other inputs add no noise
                for key, part in self._map_terms(changes, field - field_a, groups, weights).items():
                    sums[key] = sums.get(key, 0.0) + part

        samples = {} if is_probe else arrived
        for name in at_a:
            samples[VARIANCE + name] = np.sum((at_b[name] - at_a[name]) ** 2, axis=0) / 2
            samples |= {FIRST + name: np.array(firsts[name]), TOTAL + name: np.array(totals[name])}
            samples |= {} if is_probe else {SQUARE + name: np.sum(at_a[name] ** 2, axis=0)}
        with np.errstate(over="ignore", invalid="ignore"):  # the running sums report an overflow
            moments = {key: Moments.of(values, groups, weights) for key, values in samples.items()}
        return moments | {key: Moments(means) for key, means in sums.items()}

    def _solved(self, y: Floats, with_field: bool) -> tuple[dict[str, Floats], Floats, dict[str, Floats]]:
        """Each output (components, B); the cells' means of ln K, up to its sign; and whether particles arrived."""
        integrand = self.integrand
        batch = integrand.solve(y)
        numbers = integrand.numbers(batch)
        for name, field in integrand.fields.items():
            numbers[MEAN + name] = field.coordinates(batch.due_to(integrand.outputs[name].due_to_wells))
        rule = batch.discretization.cells.weights
        logarithms = (
            ((rule / rule.sum(axis=1, keepdims=True))[:, None] @ np.log(batch.weight))[:, 0]
            if with_field
            else np.zeros(0)
        )
        values = {name: numbers[MEAN + name].reshape(-1, len(y)) for name in integrand.outputs}
        return values, logarithms, {ARRIVED + name: numbers[ARRIVED + name] for name in integrand.places}

    def _map_terms(
        self, changes: Mapping[str, Floats], field_change: Floats, groups: int, weights: Floats | None
    ) -> dict[str, Floats]:
        """Means over the groups, which lie along the first axis."""
        shares = (np.ones(field_change.shape[1]) if weights is None else weights).reshape(groups, -1)
        shares = shares / (2 * shares.sum(axis=1, keepdims=True))
        field = field_change.reshape(len(field_change), groups, -1).swapaxes(0, 1)
        terms = {FIELD_VARIANCE: np.einsum("gck,gck,gk->gc", field, field, shares)}
        for name, change in changes.items():
            if name not in self.integrand.fields and len(change) <= _MOST_MAPPED_COMPONENTS:
                terms[COVARIANCE + name] = field @ (change.reshape(len(change), groups, -1) * shares).transpose(1, 2, 0)
        return terms
