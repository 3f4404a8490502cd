"""Samples a posterior by weights if they are sound, and else by Markov chains."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rtqmc.qmc.integrand import Integrand
from rtqmc.qmc.moments import FACTORIZATIONS, UNSOLVED
from rtqmc.qmc.posterior.chains import Chains
from rtqmc.qmc.posterior.likelihood import Likelihood
from rtqmc.qmc.posterior.mode import Mode
from rtqmc.qmc.posterior.weighted import Weighted, WeightsCollapsed
from rtqmc.qmc.run import Outcome, Run
from rtqmc.qmc.running_sums import RunningSums, Statistics, scatter

_HANDFUL, _FEW = 32, 128  # effective samples


@dataclass(frozen=True)
class Sampled:
    """How a posterior was sampled, all the `factorizations` that this took, and any `doubts` to warn of."""

    method: str
    effective_samples: float
    factorizations: int
    doubts: tuple[str, ...]


def sample_posterior(
    run: Run, integrand: Integrand, likelihood: Likelihood, mode: Mode, sample: Callable[[Integrand], Outcome]
) -> tuple[Outcome, Sampled]:
    """`sample` runs the first level to its goals. It is called again, from the start, if the weights collapse."""
    weighted, spent = Weighted(integrand, likelihood, mode), 0
    is_sound = not run.sums_by_level or run.sums_by_level[0].state is None
    if is_sound and integrand.workload.dimension:
        run.integrands.append(weighted)  # a resumed run repeats the pilot, and so counts the same work
        is_sound, spent = weighted.pilot(partial(run.spread, 0))
        run.integrands.clear()
        is_sound |= bool(run.sums_by_level)
    if is_sound:
        with suppress(WeightsCollapsed):
            run.check = weighted.check
            return _finished(run, sample(weighted), weighted, spent)
        spent += _total(run.sums_by_level[0], FACTORIZATIONS)
        run.start_over()
    run.check = lambda sums: None
    chains = Chains(integrand, likelihood, mode, run.source.shifts, run.source.sampling.seed, weighted.has_other_modes)
    chains.spent = spent
    return _finished(run, sample(chains), chains, 0)


def _finished(run: Run, outcome: Outcome, sampler: Weighted | Chains, spent: int) -> tuple[Outcome, Sampled]:
    sums, doubts, statistics = run.sums_by_level[0], [], outcome.statistics
    effective = sums.samples / sums.unevenness
    if isinstance(sampler, Chains):
        effective = min([effective, *filter(None, map(_worth, statistics.values()))])
        if effective < 2 * sampler.count <= sums.samples / 4:
            doubts.append(
                "the Markov chains have hardly moved from where they began, so the intervals may be too narrow. "
                "Use more points, or check that the observations' errors are not too small."
            )
    elif effective < _FEW:
        statistics = {key: _floored(each, 1 / effective - 1 / sums.samples) for key, each in statistics.items()}
    if effective < min(_HANDFUL, 0.9 * sums.samples):
        doubts.append(f"the posterior rests on only {effective:.0f} effective samples. Use more points.")
    if UNSOLVED in sums.moments and (unsolved := _total(sums, UNSOLVED)):
        doubts.append(
            f"{unsolved:,} of {unsolved + _total(sums, FACTORIZATIONS):,} trial samples had no steady state, or did "
            "not converge, and the posterior leaves all such out. Run with --prior to see one, or narrow the prior."
        )
    entry = {**(outcome.sampler or {}), "posterior": sampler.method}
    outcome = replace(outcome, statistics=statistics, sampler=entry, unevenness=sums.samples / effective)
    return outcome, Sampled(sampler.method, effective, spent + _total(sums, FACTORIZATIONS), tuple(doubts))


def _worth(statistics: Statistics) -> float | None:
    """The number of independent samples whose mean would scatter as the groups' means do, if the quantity varies."""
    if statistics.variance is None or statistics.replicates is None or statistics.distinct is not None:
        return None
    variance, of_mean = np.sum(statistics.variance), np.sum(scatter(statistics.replicates))
    return float(variance / of_mean) if variance > 1e-20 * np.sum(statistics.mean**2) and of_mean else None


def _floored(statistics: Statistics, share: float) -> Statistics:
    """A few uneven weights can make the shifts agree by chance. So the error is at least what such weights add."""
    if statistics.variance is None or statistics.squared_errors is None:
        return statistics
    squares = np.maximum(statistics.squared_errors, share * statistics.variance)
    last = statistics.history[-1][0], float(np.sqrt(np.sum(squares)))
    return replace(statistics, squared_errors=squares, history=(*statistics.history[:-1], last))


def _total(sums: RunningSums, key: str) -> int:
    return round(sums.samples * float(sums.moments[key].mean.mean()))
