"""Where one more head would help most: the share of each output's variance that a head on each cell would remove.

With f the output, u the cell's mean head and ε the new head's error, that is `Cov(f, u)² / (Var f (Var u + ε²))`.
In time, the head is read at the run's last time, and a series counts by its last value.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import stdtrit

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import warn
from rtqmc.base.threads import one_thread
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.estimators.posterior.conditioning import Conditioning
from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.average import Average
from rtqmc.outputs.drawdown import Drawdown
from rtqmc.outputs.output import Output
from rtqmc.outputs.point import Point
from rtqmc.problem import Problem
from rtqmc.qmc.integrand import Integrand
from rtqmc.qmc.moments import Moments
from rtqmc.qmc.posterior.sampler import sample_posterior
from rtqmc.qmc.rules import fixed_samples
from rtqmc.qmc.run import Execution, Outcome, open_run
from rtqmc.qmc.running_sums import RunningSums, scatter
from rtqmc.qmc.sampling import Sampling, student_factor
from rtqmc.qmc.source import PointSource
from rtqmc.results.sensitivity import NextHead, Peak
from rtqmc.solvers.batch import Batch
from rtqmc.solvers.transient.history import History, Reading

# These name the sums in checkpoints, so they are part of that format.
_HEADS, _OUTPUT, _PRODUCT = "heads", "output:", "product:"

MOST_MAPPED_COMPONENTS = 8
FEWEST_POINTS = 64  # squares have long tails, so fewer can meet a tolerance by chance
FOR_SKEWNESS = 1.2  # Student's interval alone covered 86 to 94% for lognormal outputs, whose squares are very skewed
_FALSE_PEAKS = 1e-3  # the chance that noise passes for a correlation on one cell. Heads are smooth, so few cells differ
_ASSUMED_ERROR = 0.1  # of the heads' standard deviation


class HeadProducts:
    """An integrand of the cells' mean heads, the outputs that can be mapped, and their products.

    Each is taken less its value in one fixed sample, so that a high datum costs no digits.
    """

    @one_thread()
    def __init__(self, integrand: ModelIntegrand) -> None:
        self.integrand, self.workload, model = integrand, integrand.workload, integrand.model
        self._datum, values = self._solved(fixed_samples(1, model.dimension, model.distribution))
        self.centres = {
            name: np.nan_to_num(x, posinf=0.0) for name, x in values.items() if len(x) <= MOST_MAPPED_COMPONENTS
        }

    def __call__(
        self, y: Floats, groups: int, weights: Floats | None = None, for_differences: bool = False
    ) -> dict[str, Moments]:
        """The products have the shape (groups, cells, components)."""
        heads, values = self._solved(y)
        heads -= self._datum
        shares = (np.ones(len(y)) if weights is None else weights).reshape(groups, -1)
        shares = shares / shares.sum(axis=1, keepdims=True)
        by_group = heads.reshape(len(heads), groups, -1).swapaxes(0, 1)
        moments = {_HEADS: Moments.of(heads, groups, weights, watches_values=False)}
        for name, centre in self.centres.items():
            is_infinite = values[name] == np.inf
            centred = np.where(is_infinite, 0.0, values[name] - centre)
            moments[_OUTPUT + name] = Moments.of(centred, groups, weights, watches_values=False)
            weighted = centred.reshape(len(centred), groups, -1) * shares
            moments[_PRODUCT + name] = Moments(by_group @ weighted.transpose(1, 2, 0))
            if key := self.integrand.bound[name].finite_key:
                moments[key] = Moments(1 - is_infinite.reshape(groups, -1).mean(axis=1))
        return moments

    def _solved(self, y: Floats) -> tuple[Floats, dict[str, Floats]]:
        """The heads (cells, B), and each output (components, B)."""
        flow, bound = self.integrand.model.solve(y), self.integrand.bound
        if isinstance(flow, History):
            last = Reading(_mean_heads, flow.time.times[-1:], is_linear=True)
            heads = np.array(flow.read([last, *(each for output in bound.values() for each in output.readings)])[0][0])
        else:
            heads = _mean_heads(flow)
        found = self.integrand.values(flow).items()
        return heads, {name: (x[-1] if bound[name].times else x).reshape(-1, len(y)) for name, x in found}


def _mean_heads(batch: Batch) -> Floats:
    rule = batch.discretization.cells.weights
    return ((rule / rule.sum(axis=1, keepdims=True))[:, None] @ batch.values("u")[:, 0])[:, 0]


def next_head(
    model: SolutionMap,
    outputs: Mapping[str, Output],
    options: Sampling,
    tolerance: float,
    error: float | None,
    execution: Execution,
) -> NextHead | None:
    """The maps, if any output can have one. A `tolerance` above 0 bounds the half-width of each best share."""
    outputs = {name: output for name, output in outputs.items() if output.is_users_own or not output.bound_as.is_field}
    if not outputs or not (products := HeadProducts(integrand := ModelIntegrand(model, outputs))).centres:
        return None
    source = PointSource(replace(options, accelerate=False), model.dimension, model.distribution, tolerance > 0, None)
    identity = integrand.identity(sampling=source.describe(), estimator="next head")
    if execution.checkpoint is not None:
        path = Path(execution.checkpoint)
        execution = replace(execution, checkpoint=path.with_name(f"{path.stem}-heads{path.suffix}"))
    maps = _Maps(products, integrand.magnitudes(), error)
    goals = [partial(maps.are_within, tolerance)] if tolerance else []
    conditioning = Conditioning.of(model) if model.problem.has_posterior else None
    with open_run(source, (), execution, identity) as run:

        def summed(sampler: Integrand) -> Outcome:
            sums = run.single_level(sampler, goals, FEWEST_POINTS)
            return Outcome.of(run, {_OUTPUT + name: sums.statistics(_OUTPUT + name) for name in products.centres})

        if conditioning is None:
            summed(products)
        else:
            for doubt in sample_posterior(run, products, conditioning.likelihood, conditioning.mode, summed)[1].doubts:
                warn(doubt)
    with one_thread():
        return maps.result(run.sums_by_level[0], tolerance)


class _Maps:
    """Reads the maps from the sums. A change below rounding of an output's `magnitudes` is no variance."""

    def __init__(self, products: HeadProducts, magnitudes: Mapping[str, float], error: float | None) -> None:
        self.products, self.magnitudes, self.given_error = products, magnitudes, error
        self.problem = products.integrand.model.problem

    def result(self, sums: RunningSums, tolerance: float) -> NextHead:
        """A map is left out unless it can be told from noise."""
        (error, origin), maps, peaks = self._error(sums), {}, {}
        notes = [f"The new head is taken to have an error of {error:.3g}{origin}."]
        if (time := self.problem.time) is not None:
            notes.append(f"It is read once, at the time {time.times[-1]:g}, and a series counts by its last value.")
        for name in self.products.centres:
            if obstacle := self._obstacle(sums, name):
                notes.append(obstacle)
                continue
            shares, peak, is_clear = self._map(sums, name, error)
            if is_clear:
                maps[name], peaks[name] = shares, peak
            else:
                notes.append(
                    f"No head stands out from the sampling noise for {name!r}, so it has no map. The best may remove "
                    f"anything from none to {max(peak.interval[1], 0.01):.0%} of its variance. More points may tell."
                )
        is_converged = not tolerance or self.are_within(tolerance, sums)
        return NextHead(maps, peaks, error, sums.points, is_converged, tuple(notes))

    def are_within(self, tolerance: float, sums: RunningSums) -> bool:
        """Whether no best share has a larger half-width."""
        error, names = self._error(sums)[0], self.products.centres
        peaks = (self._map(sums, name, error)[1] for name in names if not self._obstacle(sums, name))
        return all(max(share - low, high - share) <= tolerance for _, share, (low, high) in peaks)

    def _error(self, sums: RunningSums) -> tuple[float, str]:
        """That of the new head, and words on where it comes from."""
        if self.given_error is not None:
            return self.given_error, ""
        if len(errors := _errors_of_heads(self.problem)):
            return float(np.median(errors)), ", the median of the observed heads' errors"
        variances = np.mean(np.asarray(sums.shift_variances(_HEADS)), axis=0)
        deviation = float(np.sqrt(np.average(variances, weights=self.problem.mesh.cell_measures)))
        words = ", a tenth of the heads' typical standard deviation, since none is observed. --head-error sets another"
        return _ASSUMED_ERROR * deviation, words

    def _obstacle(self, sums: RunningSums, name: str) -> str | None:
        output = self.products.integrand.bound[name]
        if output.finite_key and (sums.moments[output.finite_key].mean != 1).any():
            return f"In some samples of {name!r} {output.infinite_when}, so it has no map. {output.infinite_remedy}"
        size = max(self.magnitudes[name], float(np.linalg.norm(self.products.centres[name])))
        if np.sum(np.asarray(sums.shift_variances(_OUTPUT + name))) <= sums.shifts * (1e-10 * size) ** 2:
            return f"The output {name!r} does not vary in these samples, so it has no map."
        return None

    def _map(self, sums: RunningSums, name: str, error: float) -> tuple[Floats, Peak, bool]:
        """The shares, the best of them, and whether they are more than noise."""
        correlations = _correlations(sums, name, error)
        squares, noise = np.sum(correlations.mean(axis=0) ** 2, axis=1), np.sum(scatter(correlations), axis=1)
        shares = np.clip(squares - noise, 0, 1)  # noise adds its variance to a square
        best = int(np.argmax(shares))
        size, deviation = np.sqrt(squares[best]), FOR_SKEWNESS * np.sqrt(noise[best])
        low, high = np.clip(size + student_factor(sums.shifts) * deviation * np.array([-1, 1]), 0, 1) ** 2
        at = tuple(self.problem.mesh.centres[:, best].tolist())
        is_clear = size > stdtrit(sums.shifts - 1, 1 - _FALSE_PEAKS / 2) * deviation and shares[best] > 1e-12
        return shares, Peak(at, float(shares[best]), (float(low), float(high))), bool(is_clear)


def _correlations(sums: RunningSums, name: str, error: float) -> Floats:
    """Each shift's estimate, to first order, of the output's correlation with a measured head: (shifts, cells, ·)."""
    heads, values = sums.replicates(_HEADS)[:, :, None], sums.replicates(_OUTPUT + name)[:, None]
    head, value = heads.mean(axis=0), values.mean(axis=0)
    covariances = sums.replicates(_PRODUCT + name) - heads * value - head * (values - value)
    measured = np.asarray(sums.shift_variances(_HEADS))[:, :, None] + max(error**2, 1e-200)
    variances = np.sum(np.asarray(sums.shift_variances(_OUTPUT + name)), axis=1)[:, None, None]
    excess = (measured / measured.mean(axis=0) + variances / variances.mean()) / 2 - 1
    return (covariances - excess * covariances.mean(axis=0)) / np.sqrt(measured.mean(axis=0)) / variances.mean() ** 0.5


def _errors_of_heads(problem: Problem) -> Floats:
    kinds = Point, Average, Drawdown
    heads = (o for o in problem.observations.values() if isinstance(o.output, kinds) and o.output.of == "u")
    return np.concatenate([np.zeros(0), *(observation.errors for observation in heads)])
