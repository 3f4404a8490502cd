"""Gives each answer of a run its `mesh_error` and its `overall_interval`, with notes and a warning."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from rtqmc.base.arrays import Bools, Floats
from rtqmc.base.errors import quietly, warn
from rtqmc.base.threads import one_thread
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.estimators.mesh_error.extrapolation import answer_count
from rtqmc.estimators.mesh_error.primal_dual import notes_on_bounds
from rtqmc.estimators.mesh_error.refinements import Refinements
from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.bound import MEAN
from rtqmc.qmc.sampling import Tolerance
from rtqmc.results.distribution import Interval, Probability, Quantile
from rtqmc.results.estimate import Estimate, FieldEstimate
from rtqmc.results.result import Result
from rtqmc.results.summary import is_lower_limit
from rtqmc.results.tables import rounded

# An error draws a warning if it is over so many half-widths, and also over this share of the value or of its spread.
_HALF_WIDTHS, _OF_THE_VALUE, _OF_THE_SPREAD = 3.0, 0.02, 0.2
_OF_THE_RANGE = 0.01  # of a series: an error that is slight, even before a change has crossed a cell
_LEVELS, _FAR = 129, 4.0  # of a fitted curve, and the normal score from which on it is beyond all values
_BOUND_MARGINS = 2.0  # half-widths of the 95% interval, for sampling
_TAIL = 7  # the points of a distribution's curve that give the slope of each tail: its last 5%
_REMEDY = "Refine the mesh, or let rtqmc adapt do so where it matters."
_EARLY_REMEDY = "Values before that can be far out. Use smaller cells where the change starts, or later times."


class MeshCheck:
    """The mesh's error in a `result`, whose samples are those of `own`. A multilevel run names its `coarser` level.

    `seconds` may be spent beyond a share of the run's time. `refinements` asks for just so many uniform ones.
    """

    def __init__(
        self,
        result: Result,
        own: ModelIntegrand,
        coarser: SolutionMap | None = None,
        seconds: float = 0.0,
        refinements: int | None = None,
    ) -> None:
        self._run, self._failure = result, ""
        solves = result.solves if coarser is None else result.shifts * result.levels[-1].points
        solves = max(solves, result.posterior.factorizations // 2 if result.posterior else 0)
        with one_thread(), quietly(), np.errstate(all="ignore"):
            self._found = found = Refinements(own, result, solves, seconds)
            try:
                found.start()
                if coarser is not None:
                    found.follow(coarser, result.levels)
                elif refinements != 0:
                    found.refine(refinements)
            except Exception as error:  # of a user's function too. It must not cost them the run
                self._failure = f"A finer mesh failed: {error}"
            self.errors = found.finish()

    @cached_property
    def result(self) -> Result:
        """The result with the errors, and the notes on them."""
        outputs = {name: _as_one(self._run[name], each) for name, each in self._by_time.items()}
        return replace(self._run, outputs=outputs, mesh_notes=tuple(self._notes()))

    def intervals_of_gaps(self, are_bounds: bool) -> dict[str, Interval]:
        """Where the exact means lie by the gaps on the run's own mesh: those that are bounds, or else the others."""
        found, margins = {}, _BOUND_MARGINS if are_bounds else 1.0
        for name, gap in self._found.first_gaps.items():
            if gap.are_bounds == are_bounds and self._found.convergence[name].ends:
                estimate, ends = self._run[name], self._found.convergence[name].interval_of_gap(0, margins)
                low, high = _overall(estimate, ends[0][0], ends[1][0], margins)
                found[name] = Interval(np.array(low).tolist(), np.array(high).tolist())
        return found

    @property
    def notes_on_bounds(self) -> list[str]:
        """Those of the gaps on the run's own mesh."""
        return notes_on_bounds(self._found.first_gaps)

    def error_from_time(self, name: str) -> float:
        """The most that it may be in an output's mean, in the norm over all its times; or infinity, if not known."""
        each, estimates = self._found.convergence[name], self._by_time[name]
        sizes = np.broadcast_to(each.from_time, each.known.value.shape)[:, : np.size(estimates[0].headline)]
        sizes = np.sqrt(sizes) if isinstance(estimates[0], FieldEstimate) else sizes
        return np.inf if self.errors[name] is None else float(np.linalg.norm(sizes))

    def warn_if_large(self, tolerances: Mapping[str, Tolerance]) -> None:
        """One sentence on the outputs whose error is over their tolerance, or matters beside their interval."""
        findings: dict[str, list[str]] = {}
        for name, estimate in self.result.outputs.items():
            if (error := self.errors[name]) is None:
                continue
            found = _findings(estimate, self._by_time[name], error.certainty, tolerances.get(MEAN + name))
            for finding, index, part in islice(found, 1):
                about = "at least" if is_lower_limit(part) else "about"
                when = "" if estimate.times is None else f" at time {estimate.times[index]:.4g}"
                doubt = "" if self._found.convergence[name].has_set_in[index] else ", and convergence has not set in"
                size = rounded(part.mesh_error, 2)
                findings.setdefault(finding, []).append(f"{name!r} ({about} {size}{when}{doubt})")
        if clauses := [f"{finding} {', '.join(findings[finding])}" for finding in sorted(findings, reverse=True)]:
            warn(f"the mesh's error {', and '.join(clauses)}. {_REMEDY}")
        if early := list(self._too_early()):
            warn(f"the cells are too large for {'; and for '.join(early)}. {_EARLY_REMEDY}")

    @cached_property
    def _by_time(self) -> dict[str, list[Estimate]]:
        return {
            name: [self._estimate(name, *each) for each in enumerate(own)] for name, own in self._found.by_time.items()
        }

    def _estimate(self, name: str, index: int, estimate: Estimate) -> Estimate:
        """That of one time, with its errors."""
        flips, error = self._found.flips[name], self.errors[name]
        unknown = np.outer([np.nan, -np.inf, np.inf], np.ones(answer_count(estimate)))
        rows = unknown if error is None else np.array([error.size[index], error.low[index], error.high[index]])
        if isinstance(estimate, FieldEstimate):  # its rows are squares, and its norm may move either way
            rows = np.sqrt(rows[[0, 2, 2]].clip(0)) * [[1], [-1], [1]]
        elif flips:  # a mean over the finite samples gains and loses those that flip
            rows[:, 0] += flips * np.sqrt(estimate.variance or 0.0) * np.array([1, -2, 2])
        rows[1:] = np.minimum(rows[1], 0.0), np.maximum(rows[2], 0.0)  # so that the plain interval lies within
        count, curve = np.size(estimate.headline), estimate.distribution
        size = _known(np.linalg.norm(rows[0, :count]))
        bias = estimate.bias if estimate.bias is None or size is None else size
        estimate = replace(estimate, mesh_error=size, bias=bias, overall_interval=_overall(estimate, *rows[1:]))
        if isinstance(estimate, FieldEstimate):
            return estimate
        answers = iter(rows.T[count:])
        own = None if curve is None else _Curve(np.array(curve.values), np.array(curve.levels))
        if self._run[name].times is not None and error is not None and (estimate.quantiles or estimate.probabilities):
            own = _Curve.fitted(estimate, self._found.own_values[name][index])
        quantiles = tuple(_quantile(part, own, next(answers), flips) for part in estimate.quantiles)
        probabilities = tuple(_probability(part, own, next(answers), flips) for part in estimate.probabilities)
        return replace(estimate, quantiles=quantiles, probabilities=probabilities)

    def _too_early(self) -> Iterator[str]:
        """The outputs that are read before a change has crossed a cell, unless their error is known to be slight."""
        for name, (lags, crossings) in self._found.crossings.items():
            values, estimates = np.reshape(self._run[name].headline, (len(lags), -1)), self._by_time[name]
            scale = np.linalg.norm(np.ptp(values, axis=0) if len(lags) > 1 else values)
            sizes = np.array([np.inf if each.mesh_error is None else each.mesh_error for each in estimates])
            is_early = (lags < crossings) & ((sizes > _OF_THE_RANGE * scale) | [*map(is_lower_limit, estimates)])
            if is_early.any():
                yield (
                    f"{name!r}{self._when(name, is_early)}, where a change of the data takes about "
                    f"{rounded(crossings[is_early].max(), 1)} to cross one"
                )

    def _when(self, name: str, holds: Bools) -> str:
        """Those of a series' times at which something holds."""
        if (times := self._run[name].times) is None:
            return ""
        first, *later = (f"{time:.4g}" for time in np.compress(holds.ravel(), times))
        return f" at {1 + len(later):,} times from {first} to {later[-1]}" if later else f" at time {first}"

    def _notes(self) -> Iterator[str]:
        found, lacking = self._found, []
        for name, error in self.errors.items():
            each, about = found.convergence[name], f"The mesh's error in {name} is"
            if name in found.reasons:
                yield f"{about} not given: {found.reasons[name]}."
            elif error is None or not (each.steps or each.bias is not None):
                lacking.append(name)
            elif why := found.why_no_limit(name):
                yield f"{about} at least the figure given: {why}."
            elif error.is_from_gap:
                cause = "convergence has not set in" if each.is_tested else "convergence could not be confirmed"
                yield f"{about} taken from {'its bounds' if each.are_bounds else 'the primal-dual gap'}, since {cause}."
            elif not each.has_set_in.all():
                when = self._when(name, ~each.has_set_in)
                yield f"{about} at least the figure given{when}: it does not settle, since convergence has not set in."
        yield from (f"The cells are too large for {early}." for early in self._too_early())
        if from_gap := [name for name in lacking if self.errors[name] is not None]:
            yield f"The mesh's error in {', '.join(from_gap)} is from the primal-dual gap alone, which is generous."
        if found.is_misshapen:
            yield "All levels keep the shapes that the first mesh gave its names. Choose cells that fit, or use refine."
        if self._failure:
            yield self._failure
        elif lacking:
            yield f"A finer mesh, for the error in {', '.join(lacking)}, {found.costs.why_not()}"


class _Curve(NamedTuple):
    """An output is at most each of the `values` with the probability of one of the `levels`."""

    values: Floats
    levels: Floats
    is_fitted: bool = False

    @classmethod
    def fitted(cls, estimate: Estimate, samples: Floats) -> "_Curve":
        """A series keeps no distributions. This has its mean and variance: lognormal if the samples have one sign."""
        levels, mean, variance = np.linspace(0, 1, _LEVELS), estimate.mean, estimate.variance or 0.0
        scores = ndtri(levels.clip(0.5 / _LEVELS, 1 - 0.5 / _LEVELS))
        if not (samples * mean > 0).all():
            return cls(mean + np.sqrt(variance) * scores, levels, True)
        spread = np.sqrt(np.log1p(variance / mean**2))
        return cls(np.sort(mean * np.exp(spread * scores - spread**2 / 2)), levels, True)


def _as_one(whole: Estimate, by_time: Sequence[Estimate]) -> Estimate:
    """An estimate, with the errors that it has at each time."""

    def with_errors(answer: Any, parts: Sequence[Any], **more: Any) -> Any:
        sizes = [part.mesh_error for part in parts]
        if parts[0].overall_interval is None:  # as for a field's maps
            return answer
        ends = (np.array([part.overall_interval[end] for part in parts]) for end in (0, 1))
        return replace(
            answer, mesh_error=None if None in sizes else np.array(sizes), overall_interval=Interval(*ends), **more
        )

    if whole.times is None:
        return by_time[0]
    answers = {
        key: tuple(map(with_errors, getattr(whole, key), zip(*(getattr(each, key) for each in by_time), strict=True)))
        for key in ("quantiles", "probabilities")
    }
    whole = with_errors(whole, by_time, **answers)
    is_kept = whole.bias is None or whole.mesh_error is None
    return whole if is_kept else replace(whole, bias=float(np.linalg.norm(whole.mesh_error)))


def _findings(
    whole: Estimate, by_time: Sequence[Estimate], certainty: Floats, tolerance: Tolerance | None
) -> Iterator[tuple[str, int, Estimate | Quantile]]:
    """Each with its place among the times, the worst first. A series is judged by its largest value and spread.

    A field is only a picture, unless it has a tolerance.
    """
    deviation = max(np.sqrt(0.0 if each.variance is None else np.sum(each.variance)) for each in by_time) or np.inf
    answers = zip(*((each, *each.quantiles) for each in by_time), strict=True)
    count, wholes = np.size(by_time[0].headline), [whole.headline, *(each.value for each in whole.quantiles)]
    shares = [certainty[:, :count].max(axis=1), *certainty[:, count:].T]
    for parts, values, share in zip(answers, wholes, shares, strict=False):
        sizes = np.array([part.mesh_error or 0.0 for part in parts])
        value, order = np.linalg.norm(np.reshape(values, (len(parts), -1)), axis=1).max(), np.argsort(-sizes)
        if tolerance is not None and np.linalg.norm(sizes) > tolerance.allowed(np.asarray(values)):
            yield "exceeds the tolerance for", order[0], parts[order[0]]
        for index in () if isinstance(whole, FieldEstimate) else order:
            half_width, size = parts[index].half_width or by_time[index].error, sizes[index]
            matters = max(_HALF_WIDTHS * half_width, min(_OF_THE_VALUE * value, _OF_THE_SPREAD * deviation))
            if share[index] * size > matters or is_lower_limit(parts[index]):
                yield "dwarfs the interval of" if size > matters else "has no known limit for", index, parts[index]


def _known(size: Any) -> float | None:
    return float(size) if np.isfinite(size) else None


def _overall(estimate: Estimate, low: Floats, high: Floats, margins: float = 1.0) -> Interval:
    """A mean's interval, made wider by so many `margins`, with its ends moved by the first rows of these."""
    centre = np.asarray(estimate.headline)
    if np.isinf(centre).any():
        return Interval()
    reach = margins * (estimate.error if estimate.interval is None else estimate.interval[1] - centre)
    ends = (centre + sign * reach + end[: centre.size].reshape(centre.shape) for sign, end in ((-1, low), (1, high)))
    least, most = ends
    return Interval.of(np.maximum(least, 0.0) if isinstance(estimate, FieldEstimate) else least, most)


def _quantile(part: Quantile, curve: _Curve | None, error: Floats, flips: float) -> Quantile:
    """The samples that are finite on just one of two meshes, whose share is `flips`, may move its level too."""
    if curve is None or np.isinf(part.value):
        return replace(part, overall_interval=Interval())
    size, low, high = error
    below, at, above = np.interp(part.level + flips * np.array([-1, 0, 1]), curve.levels, curve.values, right=np.inf)
    down, up = (at - below, above - at) if flips and at < np.inf else (0.0, 0.0)
    overall = Interval.of(part.interval[0] + low - down, part.interval[1] + high + up)
    return replace(part, mesh_error=_known(size + (max(down, up) if up < np.inf else down)), overall_interval=overall)


def _probability(part: Probability, curve: _Curve | None, error: Floats, flips: float) -> Probability:
    """Its `error` is that of the values near its threshold."""
    size, low, high = error
    if curve is None or np.isnan(size):
        return replace(part, overall_interval=Interval(0.0, 1.0))
    low, high = (low, high) if part.side == "above" else (-high, -low)
    least, most = (_chance_after(part, curve, *pair) for pair in zip(part.interval, (low, high), strict=True))
    moved = (_chance_after(part, curve, part.value, move) for move in np.clip([-size, size], low, high))
    size = min(max(abs(chance - part.value) for chance in moved) + flips, 1.0)
    return replace(part, mesh_error=size, overall_interval=Interval(max(least - flips, 0.0), min(most + flips, 1.0)))


def _chance_after(part: Probability, curve: _Curve, chance: float, move: float) -> float:
    """What becomes of a `chance` of an event if all values `move` so far into it, or its threshold so far back.

    The curve is taken on normal probability paper, where it can be continued in a straight line to rare events.
    """
    sign, values, scores = 1 if part.side == "above" else -1, curve.values[1:-1], ndtri(curve.levels[1:-1])
    place = part.threshold - sign * move
    if not move or np.isinf(move):
        return chance if not move else float(move > 0)
    if len(values) <= _TAIL or values[0] == values[-1]:  # nothing is random, or nearly nothing is finite
        holds = float(sign * (curve.values[0] - place) > 0)
        return max(holds, chance) if move > 0 else min(holds, chance)
    threshold, side = part.threshold, np.sign(part.threshold)
    if min(side * place, (side * values).min()) > 0:  # a quantity of one sign is nearer to lognormal
        values, threshold, place = (side * np.log(side * each) for each in (values, threshold, place))
    runs = np.maximum(values[[_TAIL, -1]] - values[[0, -1 - _TAIL]], 1e-9 * np.ptp(values))
    slopes = (scores[[_TAIL, -1]] - scores[[0, -1 - _TAIL]]) / runs * [1, curve.levels[-1] == 1]

    def score(at: float) -> float:
        return float(np.interp(at, values, scores) + slopes @ [min(at - values[0], 0.0), max(at - values[-1], 0.0)])

    if curve.is_fitted and abs(score(place)) > _FAR and score(place) * score(threshold) > _FAR**2:
        return chance  # at this time, the threshold stays beyond all values
    start = ndtri(chance) if 0 < chance < 1 else -sign * score(threshold)
    moved = float(ndtr(start - sign * (score(place) - score(threshold))))
    return max(moved, chance) if move > 0 else min(moved, chance)
