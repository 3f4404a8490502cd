"""Bounds on the exact mean of the energy and of a discharge, and estimates for the other linear outputs.

Of all conservative fluxes the true one dissipates least, and of all continuous heads the true one has the least
potential energy. So where fixed heads drive the flow, `rt` gives too little and `conforming` too much. Where sources
drive it, they change places. The two flows are orthogonal, so with both the energy is bounded part by part.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.threads import one_thread
from rtqmc.discrete.loads import Loads
from rtqmc.estimators.assumptions import may_have_bounds, obstacle
from rtqmc.estimators.gaps import OutputGaps, SchemePair, cell_energies
from rtqmc.model.solution_map import Factored, SolutionMap
from rtqmc.outputs.adjoints import has_adjoints
from rtqmc.outputs.integrals import Energy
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


class Brackets(NamedTuple):
    """By output: `bounds` that hold, `adjoint_intervals` that are estimates, and `notes` on bounds that are missing."""

    bounds: dict[str, tuple[float, float]]
    adjoint_intervals: dict[str, tuple[Any, Any]]
    notes: list[str]


class _Ends:
    """An integrand: each sample's low and high end of the outputs that are `bounded`, and of the other linear ones."""

    def __init__(self, pair: SchemePair, bounded: Mapping[str, Output], others: Mapping[str, Output]) -> None:
        self.pair, self.bounded = pair, bounded
        self.gaps = OutputGaps(pair, {name: o for name, o in others.items() if has_adjoints(o, pair.problem.mesh.dim)})
        self._discharges = {
            name: [output.with_recovery().bind(part) for part in (pair.mixed, pair.primal)]
            for name, output in bounded.items()
            if not isinstance(output, Energy)
        }
        plans, first = [part.plan for part in pair.maps], pair.maps[0]
        seconds, memory = (2 * sum(getattr(plan, key) for plan in plans) for key in ("seconds", "memory"))
        batch = max(1, min(plan.batch for plan in plans) // 4)
        self.workload = Workload(
            first.dimension, first.distribution, batch, seconds, memory, solves=2, spare_samples=64
        )

    def __call__(
        self, y: Floats, groups: int, weights: Floats | None = None, is_probe: bool = False
    ) -> dict[str, Moments]:
        """The moments of the ends."""
        return {
            prefix + name: Moments.of(values, groups, weights, watches_values=False)
            for name, ends in self.of(y).items()
            for prefix, values in zip((_LOW, _HIGH), ends, strict=True)
        }

    def of(self, y: Floats) -> dict[str, Floats]:
        """Shape (2, B), or for an estimate (2, components, B)."""
        factored, ends = self.pair.factored(y), {}
        for name in self.bounded:
            if name in self._discharges:
                pairs = zip(self._discharges[name], factored, strict=True)
                ends[name] = np.sort([measure(part.due_to(())) for measure, part in pairs], axis=0)
            else:
                ends[name] = self._energy(factored)
        components: dict[str, list[Floats]] = {name: [] for name in self.gaps.linear}
        for name, gap in self.gaps(factored):
            components[name].append(gap.values + np.outer([-0.5, 0.5], np.abs(gap.parts).sum(axis=0)))
        return ends | {name: np.stack(parts, axis=1) for name, parts in components.items()}

    def _energy(self, factored: list[Factored]) -> Floats:
        by_heads, by_sources = [], []
        for part in factored:
            heads = replace(part.loads.zero(), dirichlet=part.loads.dirichlet)
            sources = replace(part.loads, dirichlet=np.zeros_like(heads.dirichlet))
            by_heads.append(_energy_of(part, heads))
            by_sources.append(_energy_of(part, sources))
        most = (np.sqrt(by_sources[0]) + self._oscillation(factored[0].weight)) ** 2
        return np.array([by_heads[0] + by_sources[1], by_heads[1] + most])

    def _oscillation(self, resistivity: Floats) -> Floats | float:
        """The most energy, in root, that the source less its cell means can drive (Payne and Weinberger)."""
        if self.pair.mixed.load_table.has_even_source(self.pair.problem.random.medians):
            return 0.0
        fem, weights, density = self.pair.problem.mesh.fem, self.pair.mixed.cells.weights, self.pair.mixed.source
        rest = density - np.sum(weights * density, axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        diameters = np.linalg.norm(np.ptp(fem.p[:, fem.t], axis=1), axis=0)
        return np.sqrt(((diameters / np.pi) ** 2 * np.sum(weights * rest**2, axis=1)) @ resistivity.max(axis=1))


def _energy_of(factored: Factored, loads: Loads) -> Floats:
    if not (loads.dirichlet.any() or loads.source.any() or loads.neumann.any()):
        return np.zeros(len(factored.y))
    return cell_energies(factored.solve(loads)).sum(axis=0)


def brackets(
    model: SolutionMap, outputs: Mapping[str, Output], options: Sampling, execution: Execution, with_estimates: bool
) -> Brackets:
    """Sample both schemes until the sampling error is small beside their gap, or the points run out."""
    candidates = {name: output for name, output in outputs.items() if may_have_bounds(output)}
    if not (candidates or with_estimates):
        return Brackets({}, {}, [])
    with one_thread():
        pair = SchemePair(model.problem, model.settings, max(_QUADRATURE, model.settings.quadrature or 0))
        reasons = {name: reason for name, output in candidates.items() if (reason := obstacle(output, pair))}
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
    with open_run(source, watched, execution, {}, dict) as run:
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
