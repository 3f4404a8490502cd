"""Finds one of a run's samples again. A posterior's depend on the model, so its result keeps a check of them."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import whole_number
from rtqmc.base.errors import InputError
from rtqmc.base.frozen import thawed
from rtqmc.base.threads import one_thread
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.estimators.posterior.conditioning import Conditioning
from rtqmc.model.model import Model, solution_map_of
from rtqmc.qmc.checkpoint import differences, fingerprint, is_same_fingerprint
from rtqmc.qmc.posterior.chains import Chains, State
from rtqmc.qmc.posterior.weighted import Weighted
from rtqmc.qmc.run import Run
from rtqmc.qmc.source import point_of
from rtqmc.results.result import Result


@one_thread()
def sample_parameters(result: Result, sample: int, *, model: Model | None = None) -> Floats:
    """The parameters y of one of a run's samples, for `Model.solve`. A posterior's are in their long form.

    Args:
        result: Of a single-level run. It may have been loaded from a file.
        sample: A number from the file of samples, or from an output's `distribution`.
        model: The run's own, which only a posterior needs. After tempering, up to half of the chains are run again.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal(rtqmc.Sine(count=4), quantity="conductivity")
    >>> model = rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("square"), field, source=1))
    >>> result = rtqmc.estimate(model, {"energy": rtqmc.Energy()}, points=16)
    >>> worst = result["energy"].distribution.highest
    >>> round(rtqmc.Energy()(model.solve(sample_parameters(result, worst.sample))) / worst.value, 9)
    1.0
    """
    if not isinstance(result, Result):
        raise InputError(f"the result is a {type(result).__name__}. Give what estimate or load_result returns.")
    if (entry := result.sampler) is None:
        raise InputError(
            "this result does not say what its samples were: it is multilevel, from a sparse grid, or from an "
            "earlier release. Run the study on one level, with a lattice."
        )
    point, shift = divmod(whole_number("sample", sample, 0, result.points * result.shifts - 1), result.shifts)
    if "posterior" not in entry:
        return point_of(entry, result.points, result.shifts, shift, point)
    conditioning = _conditioning_of(result, entry, model)
    likelihood = conditioning.likelihood
    if entry["posterior"] == Weighted.method:
        normal = point_of({**entry, "distribution": "normal"}, result.points, result.shifts, shift, point)
        v, weights = conditioning.transport(normal[None])
        if not weights[0]:
            raise InputError(f"sample {sample} has the weight 0, and so is not of the posterior. Choose another.")
    else:
        v = _of_chains(result, entry, conditioning, shift, point)[None]
    return likelihood.parameters(v)[0]


def describe_replay(run: Run, integrand: ModelIntegrand, conditioning: Conditioning) -> dict[str, Any]:
    """What a posterior's `sampler` gains. The cost of a sample decides how many chains there are."""
    entry: dict[str, Any] = {"mode": _fingerprint_of(conditioning)}
    if state := run.sums_by_level[0].state:
        entry |= {"cost": integrand.workload.seconds, "ends": [fingerprint(group) for group in state["v"]]}
        entry["from_prior"] = bool(state["from_prior"][0])
    return entry


def _fingerprint_of(conditioning: Conditioning) -> list[float]:
    """It shows a change in a Python function, as a description cannot."""
    mode, problem = conditioning.mode, conditioning.likelihood.model.problem
    return fingerprint(np.vstack([mode.z, mode.residuals, np.log1p(mode.strengths)]), problem.has_whole_field)


def _conditioning_of(result: Result, entry: Mapping[str, Any], model: Model | None) -> Conditioning:
    if model is None:
        raise InputError("a posterior's samples depend on the model. Give the run's own, as model=model.")
    solution_map = solution_map_of(model)
    ran = {key: value for key, value in thawed(result.study).items() if key not in ("outputs", "sampling")}
    changed = list(differences(ran, json.loads(json.dumps(model.describe()))))
    if not changed and is_same_fingerprint(entry["mode"], _fingerprint_of(found := Conditioning.of(solution_map))):
        return found
    raise InputError(
        f"a posterior's samples depend on the model, and this is not the run's: {(changed or ['its best fit'])[0]} "
        "differs. Use the same problem, observations, mesh and scheme as in the run."
    )


def _of_chains(result: Result, entry: Mapping[str, Any], conditioning: Conditioning, shift: int, point: int) -> Floats:
    """Chains magnify rounding. So they are run on to their end, which must be the run's."""
    likelihood, state = conditioning.likelihood, State()
    integrand = ModelIntegrand(likelihood.model, {})
    integrand.workload = replace(integrand.workload, seconds=entry["cost"])
    chains = Chains(integrand, likelihood, conditioning.mode, result.shifts, entry["seed"], entry["from_prior"])
    team = next(team for team in chains.teams if shift in team)
    for first in range(0, result.points, chains.chains):
        state = chains.next_state(chains.likelihood, team, first, state)
        if first <= point:
            v: Floats = state["v"][shift - team.start, point % chains.chains].copy()
    if not is_same_fingerprint(entry["ends"][shift], fingerprint(state["v"][shift - team.start])):
        raise InputError(
            "the run's Markov chains took another course when they were run again, so this sample cannot be found. "
            "Use the run's solver, memory budget, machine and versions, or repeat the run here from its start."
        )
    return v
