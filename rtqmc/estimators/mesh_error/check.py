"""Gives each answer of a run its `mesh_error` and its `overall_interval`, with notes and a warning."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import quietly, warn
from rtqmc.base.threads import one_thread
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.estimators.mesh_error.extrapolation import answer_count
from rtqmc.estimators.mesh_error.primal_dual import notes_on_bounds
from rtqmc.estimators.mesh_error.refinements import Refinements
from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.bound import MEAN
from rtqmc.qmc.sampling import Tolerance
from rtqmc.results.distribution import Distribution, Interval, Probability, Quantile
from rtqmc.results.estimate import Estimate, FieldEstimate
from rtqmc.results.result import Result
from rtqmc.results.summary import is_lower_limit
from rtqmc.results.tables import rounded

# An error draws a warning if it is over so many half-widths, and also over this share of the value or of its spread.
_HALF_WIDTHS, _OF_THE_VALUE, _OF_THE_SPREAD = 3.0, 0.02, 0.2
_BOUND_MARGINS = 2.0  # half-widths of the 95% interval, for sampling
_TAIL = 7  # the points of a distribution's curve that give the slope of each tail: its last 5%
_REMEDY = "Refine the mesh, or let rtqmc adapt do so where it matters."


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
        outputs = {name: self._estimate(name) for name in self.errors}
        return replace(self._run, outputs=outputs, mesh_notes=tuple(self._notes()))

    def intervals_of_gaps(self, are_bounds: bool) -> dict[str, Interval]:
        """Where the exact means lie by the gaps on the run's own mesh: those that are bounds, or else the others."""
        found, margins = {}, _BOUND_MARGINS if are_bounds else 1.0
        for name, gap in self._found.first_gaps.items():
            if gap.are_bounds == are_bounds and self._found.convergence[name].ends:
                estimate, ends = self._run[name], self._found.convergence[name].interval_of_gap(0, margins)
                low, high = _overall(estimate, *ends, margins)
                found[name] = Interval(np.array(low).tolist(), np.array(high).tolist())
        return found

    @property
    def notes_on_bounds(self) -> list[str]:
        """Those of the gaps on the run's own mesh."""
        return notes_on_bounds(self._found.first_gaps)

    def warn_if_large(self, tolerances: Mapping[str, Tolerance]) -> None:
        """One sentence on the outputs whose error is over their tolerance, or matters beside their interval."""
        findings: dict[str, list[str]] = {}
        for name, estimate in self.result.outputs.items():
            if (error := self.errors[name]) is None:
                continue
            for finding, part in islice(_findings(estimate, error.certainty, tolerances.get(MEAN + name)), 1):
                about = "at least" if is_lower_limit(part) else "about"
                doubt = "" if self._found.convergence[name].has_set_in else ", and convergence has not set in"
                findings.setdefault(finding, []).append(f"{name!r} ({about} {rounded(part.mesh_error, 2)}{doubt})")
        if clauses := [f"{finding} {', '.join(findings[finding])}" for finding in sorted(findings, reverse=True)]:
            warn(f"the mesh's error {', and '.join(clauses)}. {_REMEDY}")

    def _estimate(self, name: str) -> Estimate:
        estimate, flips = self._run[name], self._found.flips[name]
        unknown = np.outer([np.nan, -np.inf, np.inf], np.ones(answer_count(estimate)))
        rows = unknown if (error := self.errors[name]) is None else np.array([error.size, error.low, error.high])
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
        quantiles = tuple(_quantile(part, curve, next(answers), flips) for part in estimate.quantiles)
        probabilities = tuple(_probability(part, curve, next(answers), flips) for part in estimate.probabilities)
        return replace(estimate, quantiles=quantiles, probabilities=probabilities)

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
            elif not each.has_set_in:
                yield f"{about} at least the figure given: it does not settle, since convergence has not set in."
        if from_gap := [name for name in lacking if self.errors[name] is not None]:
            yield f"The mesh's error in {', '.join(from_gap)} is from the primal-dual gap alone, which is generous."
        if found.is_misshapen:
            yield "All levels keep the shapes that the first mesh gave its names. Choose cells that fit, or use refine."
        if self._failure:
            yield self._failure
        elif lacking:
            yield f"A finer mesh, for the error in {', '.join(lacking)}, {found.costs.why_not()}"


def _findings(
    estimate: Estimate, certainty: Floats, tolerance: Tolerance | None
) -> Iterator[tuple[str, Estimate | Quantile]]:
    """A field is only a picture, unless it has a tolerance."""
    deviation = float(np.sqrt(0.0 if estimate.variance is None else np.sum(estimate.variance))) or np.inf
    parts: list[tuple[Any, Any]] = [(estimate, estimate.headline), *((each, each.value) for each in estimate.quantiles)]
    count = np.size(estimate.headline)
    for (part, value), share in zip(parts, [certainty[:count].max(), *certainty[count:]], strict=False):
        size, half_width = part.mesh_error or 0.0, part.half_width or estimate.error
        matters = max(_HALF_WIDTHS * half_width, min(_OF_THE_VALUE * np.linalg.norm(value), _OF_THE_SPREAD * deviation))
        if tolerance is not None and size > tolerance.allowed(np.asarray(value)):
            yield "exceeds the tolerance for", part
        elif (share * size > matters or is_lower_limit(part)) and not isinstance(part, FieldEstimate):
            yield "dwarfs the interval of" if size > matters else "has no known limit for", part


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


def _quantile(part: Quantile, curve: Distribution | None, error: Floats, flips: float) -> Quantile:
    """The samples that are finite on just one of two meshes, whose share is `flips`, may move its level too."""
    if curve is None or np.isinf(part.value):
        return replace(part, overall_interval=Interval())
    size, low, high = error
    below, at, above = np.interp(part.level + flips * np.array([-1, 0, 1]), curve.levels, curve.values, right=np.inf)
    down, up = (at - below, above - at) if flips and at < np.inf else (0.0, 0.0)
    overall = Interval.of(part.interval[0] + low - down, part.interval[1] + high + up)
    return replace(part, mesh_error=_known(size + (max(down, up) if up < np.inf else down)), overall_interval=overall)


def _probability(part: Probability, curve: Distribution | None, error: Floats, flips: float) -> Probability:
    """Its `error` is that of the values near its threshold."""
    size, low, high = error
    if curve is None or np.isnan(size):
        return replace(part, overall_interval=Interval(0.0, 1.0))
    low, high = (low, high) if part.side == "above" else (-high, -low)
    least, most = (_chance_after(part, curve, *pair) for pair in zip(part.interval, (low, high), strict=True))
    moved = (_chance_after(part, curve, part.value, move) for move in np.clip([-size, size], low, high))
    size = min(max(abs(chance - part.value) for chance in moved) + flips, 1.0)
    return replace(part, mesh_error=size, overall_interval=Interval(max(least - flips, 0.0), min(most + flips, 1.0)))


def _chance_after(part: Probability, curve: Distribution, chance: float, move: float) -> float:
    """What becomes of a `chance` of an event if all values `move` so far into it, or its threshold so far back.

    The curve is taken on normal probability paper, where it can be continued in a straight line to rare events.
    """
    sign, values, scores = 1 if part.side == "above" else -1, np.array(curve.values[1:-1]), ndtri(curve.levels[1:-1])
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

    start = ndtri(chance) if 0 < chance < 1 else -sign * score(threshold)
    moved = float(ndtr(start - sign * (score(place) - score(threshold))))
    return max(moved, chance) if move > 0 else min(moved, chance)
