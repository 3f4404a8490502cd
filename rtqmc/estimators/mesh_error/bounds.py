"""Bounds on the exact mean of the outputs that have them, and estimates for the other linear ones."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.threads import one_thread
from rtqmc.discrete.boundary import DirichletData
from rtqmc.estimators.mesh_error.primal_dual import OutputGaps, SchemePair, adjoint_loads
from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.output import Output
from rtqmc.qmc.integrand import Workload
from rtqmc.qmc.lattice import default_lattice
from rtqmc.qmc.moments import Moments
from rtqmc.qmc.rules import fixed_samples
from rtqmc.qmc.run import Execution, open_run
from rtqmc.qmc.running_sums import RunningSums
from rtqmc.qmc.sampling import Sampling, student_factor
from rtqmc.qmc.source import PointSource
from rtqmc.schemes.catalogue import MOST_QUADRATURE

_LOW, _HIGH = "low:", "high:"
_QUADRATURE, _FINER_BY, _TRIAL_SAMPLES = 4, 3, 8
_MOST_DRIFT = 0.25  # of the gap, under a finer quadrature
_MARGIN = 2.0  # half-widths of the 95% interval, for sampling
_SHARP = 0.1  # of the gap: a margin that is not worth more samples
_MOST_POINTS, _SECONDS = 1024, 15.0  # the second by the cost model
_ROUNDING = 1e-10
_TRIED_INPUTS = 64


class Brackets(NamedTuple):
    """By output: `bounds` that hold, `adjoint_intervals` that are estimates, and `notes` on bounds that are missing."""

    bounds: dict[str, tuple[float, float]]
    adjoint_intervals: dict[str, tuple[Any, Any]]
    notes: list[str]


class _Ends:
    """An integrand: each sample's low and high end of the outputs that are `bounded`, and of the other linear ones."""

    def __init__(self, pair: SchemePair, bounded: Mapping[str, Output], others: Mapping[str, Output]) -> None:
        self.pair = pair
        self.gaps = OutputGaps(pair, {name: each for name, each in others.items() if adjoint_loads(each, pair.mixed)})
        self._bounds = {name: output.bounds_from(pair.mixed, pair.primal) for name, output in bounded.items()}
        plans, first = [part.plan for part in pair.maps], pair.maps[0]
        seconds, memory = (2 * sum(getattr(plan, key) for plan in plans) for key in ("seconds", "memory"))
        batch = max(1, min(plan.batch for plan in plans) // 4)
        self.workload = Workload(
            first.dimension, first.distribution, batch, seconds, memory, solves=2, spare_samples=64
        )

    def __call__(
        self, y: Floats, groups: int, weights: Floats | None = None, for_differences: bool = False
    ) -> dict[str, Moments]:
        """The moments of the ends."""
        return {
            prefix + name: Moments.of(values, groups, weights, watches_values=False)
            for name, ends in self.of(y).items()
            for prefix, values in zip((_LOW, _HIGH), ends, strict=True)
        }

    def of(self, y: Floats) -> dict[str, Floats]:
        """Shape (2, B), or for an estimate (2, components, B)."""
        batches = self.pair.solve(y)
        ends = {name: bounds(*batches) for name, bounds in self._bounds.items()}
        components: dict[str, list[Floats]] = {name: [] for name in self.gaps.linear}
        for name, gap in self.gaps(batches):
            components[name].append(gap.values + np.outer([-0.5, 0.5], np.abs(gap.parts).sum(axis=0)))
        return ends | {name: np.stack(parts, axis=1) for name, parts in components.items()}


def brackets(
    model: SolutionMap, outputs: Mapping[str, Output], options: Sampling, execution: Execution, with_estimates: bool
) -> Brackets:
    """Sample both schemes until the sampling error is small beside their gap, or the points run out."""
    candidates = {
        name: output for name, output in outputs.items() if output.may_have_bounds and not output.is_users_own
    }
    if not (candidates or with_estimates):
        return Brackets({}, {}, [])
    with one_thread():
        pair = SchemePair(model.problem, model.settings, max(_QUADRATURE, model.settings.quadrature or 0))
        reasons = {name: reason for name, output in candidates.items() if (reason := _why_no_bounds(output, pair))}
        drifts = _drifts(model, pair, {name: output for name, output in candidates.items() if name not in reasons})
        reasons |= {name: "the quadrature does not resolve the data" for name, drift in drifts.items() if drift is None}
        bounded = {name: output for name, output in candidates.items() if name not in reasons}
        ends = _Ends(pair, bounded, {n: o for n, o in outputs.items() if with_estimates and n not in bounded})
    notes = [f"There are no bounds on {name}: {reason}." for name, reason in reasons.items()]
    if not (bounded or ends.gaps.linear):
        return Brackets({}, {}, notes)

    rule = "lattice" if model.dimension <= default_lattice().dimension else "sobol"
    affordable = 2 ** int(np.log2(1 + _SECONDS / (Sampling.shifts * ends.workload.seconds)))
    sampling = Sampling(
        rule, points=max(min(options.points or _MOST_POINTS, affordable, _MOST_POINTS), 16), seed=options.seed
    )
    source = PointSource(sampling, model.dimension, model.distribution, True, None)
    watched = [prefix + name for name in bounded or ends.gaps.linear for prefix in (_LOW, _HIGH)]
    with open_run(source, watched, execution) as run:
        sums = run.single_level(ends, [lambda sums: all(_is_sharp(sums, name) for name in bounded)])
    bounds = {}
    for name in bounded:
        (low, high), margins = _means(sums, name), _margins(sums, name)
        slack = 2 * (drifts[name] or 0.0) * (high - low) + _ROUNDING * max(abs(low), abs(high))
        bounds[name] = float(low - margins[0] - slack), float(high + margins[1] + slack)
    intervals = {}
    for name in ends.gaps.linear:
        (low, high), margins = _means(sums, name), _margins(sums, name) / _MARGIN
        intervals[name] = np.squeeze(low - margins[0]).tolist(), np.squeeze(high + margins[1]).tolist()
    return Brackets(bounds, intervals, notes)


def _why_no_bounds(output: Output, pair: SchemePair) -> str | None:
    """Besides the output's own assumptions, `conforming` must take the given heads exactly."""
    problem = pair.problem
    inputs = problem.random.at(fixed_samples(_TRIED_INPUTS, problem.dimension, problem.coefficient.distribution))
    if reason := output.why_no_bounds(pair.mixed, inputs):
        return reason
    data = DirichletData(problem, pair.primal.trace, pair.primal.facet_quadrature)
    heads = data.heads(inputs)
    missed = data.points.functions @ data.projected(data.heads)(inputs) - heads
    if heads.size and np.abs(missed).max() > 1e-9 * np.ptp(heads, axis=0).max() + 1e-14 * np.abs(heads).max():
        return "the given heads jump, or are not linear on each facet, so conforming cannot take them exactly"
    return None


def _drifts(model: SolutionMap, pair: SchemePair, outputs: Mapping[str, Output]) -> dict[str, float | None]:
    """How far a finer quadrature moves the ends in a few samples, over their gap; or None, if that is too far."""
    if not outputs:
        return {}
    y = fixed_samples(_TRIAL_SAMPLES if model.dimension else 1, model.dimension, model.distribution)
    finer = SchemePair(model.problem, model.settings, min(pair.mixed.scheme.quadrature + _FINER_BY, MOST_QUADRATURE))
    used, better = ([ends.of(row[None]) for row in y] for ends in (_Ends(part, outputs, {}) for part in (pair, finer)))
    drifts: dict[str, float | None] = {}
    for name in outputs:
        ends, others = (np.hstack([sample[name] for sample in run]) for run in (used, better))
        moved = np.maximum(np.abs(ends - others).max(axis=0) - _ROUNDING * np.abs(ends).max(axis=0), 0.0).sum()
        gap = np.sum(ends[1] - ends[0])
        drifts[name] = 0.0 if not moved else float(moved / gap) if moved <= _MOST_DRIFT * gap else None
    return drifts


def _means(sums: RunningSums, name: str) -> Floats:
    return np.array([sums.mean(prefix + name) for prefix in (_LOW, _HIGH)])


def _margins(sums: RunningSums, name: str) -> Floats:
    squares = np.array([sums.statistics(prefix + name).squared_errors for prefix in (_LOW, _HIGH)])
    return _MARGIN * student_factor(sums.shifts) * np.sqrt(squares)


def _is_sharp(sums: RunningSums, name: str) -> bool:
    low, high = _means(sums, name)
    return bool(_margins(sums, name).sum() <= _SHARP * (high - low) + _ROUNDING * abs(high))
