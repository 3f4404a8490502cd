"""The mesh's error in a run's means and quantiles, from a few samples on the mesh and on its refinements."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import quietly, warn
from rtqmc.base.threads import one_thread
from rtqmc.estimators.difference import LevelDifference
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.estimators.mesh_error.extrapolation import Size, field_error, mean_error, quantile_error, sample_errors
from rtqmc.outputs.bound import MEAN
from rtqmc.outputs.output import Output
from rtqmc.problem import Problem
from rtqmc.qmc.rules import antithetic_samples
from rtqmc.qmc.sampling import Tolerance
from rtqmc.results.estimate import Estimate, FieldEstimate
from rtqmc.results.result import Result
from rtqmc.results.summary import relative_error
from rtqmc.results.tables import rounded
from rtqmc.solvers.batch import Batch, Means
from rtqmc.solvers.plan import field_seconds

# Costs come from the model of `Plan`, never from a clock. The check takes one core, while a run is taken to have two.
_FREE_SECONDS, _SHARE_OF_A_RUN = 0.8, 0.07
_SETUP_IN_SAMPLES = 70
_SETUP_SLOWDOWN, _SLOWDOWN = 1.4, {1: 1.0, 2: 1.3, 3: 2.5}  # for a cell of a refined mesh; of a sample by dimension
_WITH_FIELDS = 1.5  # times the cost of a sample
_FEWEST_FOR_TWO, _MOST_SAMPLES = 48, 512
_TRUSTED = 0.3  # a standard error, over the size
_DWARFS = 3.0  # half-widths
_NOT_ESTIMATED = "The mesh's error was not estimated, since"
_REMEDY = "Refine the mesh, or let rtqmc adapt do so where it matters."

FEWEST_SAMPLES = 8
_SHARP = 0.08  # a standard error, over the size
_ERRATIC = 0.25  # of the last change


def with_mesh_errors(result: Result, integrand: ModelIntegrand, tolerances: Mapping[str, Tolerance]) -> Result:
    """A result with each output's `mesh_error`, or a note on why it has none. It warns where one is large."""
    if result.levels:
        outputs = {name: dataclasses.replace(part, mesh_error=part.bias) for name, part in result.outputs.items()}
        notes: list[str] = []
    else:
        outputs, notes = _checked(result, integrand)
    if sentence := _verdict(outputs, tolerances):
        warn(sentence)
    return dataclasses.replace(result, outputs=outputs, mesh_notes=tuple(notes))


def _checked(result: Result, integrand: ModelIntegrand) -> tuple[dict[str, Estimate], list[str]]:
    outputs, model = dict(result.outputs), integrand.model
    if not (plan := _affordable(integrand, result.solves)):
        return outputs, [f"{_NOT_ESTIMATED} that would slow this run down. rtqmc budget does it."]
    refinements, samples = plan
    reasons = {name: why for name, output in integrand.outputs.items() if (why := _obstacle(output, model.problem))}
    try:
        with one_thread(), quietly(), np.errstate(all="ignore"):
            wanted = [name for name in outputs if name not in reasons]
            sizes = RefinedSamples(integrand, refinements).sample(result, samples, wanted)
    except Exception as error:  # of a user's function too. It must not cost them the run
        return outputs, [f"{_NOT_ESTIMATED} a finer mesh failed: {error}"]
    for name, found in sizes.items():
        if isinstance(found, str):
            reasons[name] = found
            continue
        trusted = [part.value if part.noise <= _TRUSTED * part.value else None for part in found]
        pairs = zip(outputs[name].quantiles, trusted[1:], strict=True)
        quantiles = tuple(dataclasses.replace(quantile, mesh_error=size) for quantile, size in pairs)
        outputs[name] = dataclasses.replace(outputs[name], mesh_error=trusted[0], quantiles=quantiles)
        labels = [name, *(f"the {quantile.level:g} quantile of {name}" for quantile in quantiles)]
        for label, part, size in zip(labels, found, trusted, strict=True):
            if size is None and np.isfinite(most := part.value + 2 * part.noise):
                reasons[label] = f"a few solves cannot tell its size, though it seems to be below {most:.1e}"
    return outputs, [f"The mesh's error in {name} is not given: {reason}." for name, reason in reasons.items()]


def _affordable(integrand: ModelIntegrand, solves: int) -> tuple[int, int] | None:
    """How many refinements and samples."""
    dim, seconds, is_random = integrand.model.mesh.dim, integrand.workload.seconds, integrand.model.dimension > 0
    allowed = max(_FREE_SECONDS, _SHARE_OF_A_RUN * solves * seconds)
    on_any_mesh = field_seconds(integrand.model.problem)
    for refinements, fewest in ((2, _FEWEST_FOR_TWO), (1, FEWEST_SAMPLES)):
        levels = np.arange(1, refinements + 1)
        setup = _SETUP_IN_SAMPLES * (seconds - on_any_mesh) * np.sum((2**dim * _SETUP_SLOWDOWN) ** levels)
        finer = (seconds - on_any_mesh) * np.sum((2**dim * _SLOWDOWN[dim]) ** levels)
        a_sample = (finer + seconds) * (_WITH_FIELDS if integrand.has_fields else 1) + refinements * on_any_mesh
        samples = (allowed - setup) / a_sample
        if samples >= (fewest if is_random else 1):
            return refinements, min(2 * int(samples / 2), _MOST_SAMPLES) if is_random else 1
    return None


def _obstacle(output: Output, problem: Problem) -> str | None:
    """Near a point well, the flow has no limit that two meshes could show."""
    mesh = problem.mesh
    wells = [well for name, well in problem.wells.items() if name in output.due_to_wells or not output.due_to_wells]
    cells = [cell for well in wells if well.at is not None and well.pumping != 0 for cell in well.cells]
    return output.why_no_limit(mesh, np.array(cells)) if cells and mesh.dim > 1 else None


def _verdict(outputs: Mapping[str, Estimate], tolerances: Mapping[str, Tolerance]) -> str | None:
    """One sentence on the outputs whose mesh error is over their tolerance, or else dwarfs their interval."""
    over, dwarfing = dict[str, str](), dict[str, str]()
    for name, estimate in outputs.items():
        parts = [(estimate.mesh_error, estimate.headline, estimate.half_width or estimate.error)]
        parts += [(quantile.mesh_error, quantile.value, quantile.half_width) for quantile in estimate.quantiles]
        for size, value, half_width in parts:
            about = (
                f"{relative_error(estimate, size)} of its size"
                if isinstance(estimate, FieldEstimate)
                else rounded(size or 0, 2)
            )
            if size and MEAN + name in tolerances and size > tolerances[MEAN + name].allowed(np.asarray(value)):
                over.setdefault(name, f"{name!r} (about {about})")
            elif size and half_width and size > _DWARFS * half_width:
                times = f"{size / half_width:,.0f}" if size < 1e6 * half_width else "over a million"
                dwarfing.setdefault(name, f"{name!r} (about {about}, or {times} half-widths)")
    findings = {
        "exceeds the tolerance for": over,
        "dwarfs the interval of": {n: t for n, t in dwarfing.items() if n not in over},
    }
    clauses = [f"{finding} {', '.join(texts.values())}" for finding, texts in findings.items() if texts]
    return f"the mesh's error {', and '.join(clauses)}. {_REMEDY}" if clauses else None


class RefinedSamples:
    """The changes are those of the `recovered` outputs, which converge more evenly."""

    def __init__(self, own: ModelIntegrand, refinements: int) -> None:
        recovered = {name: output.with_recovery() for name, output in own.outputs.items()}
        is_same = all(recovered[name] is output for name, output in own.outputs.items())
        self.own, self.steps = own, [LevelDifference(own if is_same else ModelIntegrand(own.model, recovered))]
        if refinements > 1:
            numbers = {name: output for name, output in recovered.items() if not own.bound[name].is_field}
            self.steps += [LevelDifference(ModelIntegrand(self.steps[0].fine.model, numbers))] if numbers else []
        self._numbers: list[list[dict[str, Floats]]] = []  # by batch and mesh
        self._fields: dict[str, list[Any]] = {name: [0.0, 0.0, 0] for name, each in own.bound.items() if each.is_field}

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
        batch = self.own.model.solve(y)
        on_coarse, coarse_fields = _recovered(first.coarse, batch, pairs)
        numbers = [on_coarse if first.coarse is self.own else self.own.values(batch, with_fields=False), on_coarse]
        del batch  # and with it the factor, before the finer ones are made
        for step in self.steps:
            on_fine, fields = _recovered(step.fine, step.fine.model.solve(y), pairs)
            numbers.append(on_fine)
            for name, fine in fields.items():
                changes = fine - step.fine.bound[name].from_coarse(coarse_fields[name])
                total, squares, count = self._fields[name]
                self._fields[name] = [total + changes.sum(axis=-1), squares + np.sum(changes**2), count + pairs]
        self._numbers.append(numbers)

    def _sizes(self, name: str, estimate: Estimate, rounding: float) -> list[Size] | str:
        if name in self._fields:
            return [field_error(*self._fields[name]).above(rounding)]
        output = self.own.outputs[name]
        values = [np.concatenate([part[name] for part in parts], axis=-1) for parts in zip(*self._numbers, strict=True)]
        if self.own.bound[name].finite_key:
            is_finite = estimate.distribution is not None and estimate.distribution.levels[-1] == 1
            if not (is_finite and np.isfinite(values).all()):
                return "it is infinite in some samples"
        if len({part.shape for part in values}) > 1:
            return "its shape depends on the mesh"
        has_few_values = np.unique(values[0], axis=-1).shape[-1] < values[0].shape[-1] / 2
        if output.is_users_own and has_few_values and all(np.array_equal(values[0], part) for part in values):
            return "it takes few values, and none of the few samples changed"
        values = [part.reshape(-1, part.shape[-1]) for part in values]
        is_erratic = not output.converges_evenly
        if (errors := sample_errors(values, is_erratic, rounding)) is None:
            return "it does not settle as the mesh is refined, so it may be large. Refine the mesh"
        sizes = [mean_error(values[0], errors, np.ravel(estimate.mean))]
        if is_erratic:  # what is left on the finest mesh may have either sign
            left = _ERRATIC * float(np.linalg.norm(np.mean(values[-1] - values[-2], axis=1)))
            sizes = [Size(sizes[0].value, float(np.hypot(sizes[0].noise, left)))]
        sizes += [quantile_error(values[0][0], errors[0], quantile.value) for quantile in estimate.quantiles]
        return [size.above(rounding) for size in sizes]


def _recovered(integrand: ModelIntegrand, batch: Batch, pairs: int) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """The numbers of each sample, and the fields' means over each antithetic pair."""
    numbers, fields = dict[str, Floats](), dict[str, Floats]()
    for part, outputs in integrand.by_wells(batch):
        numbers |= {each.name: each.values(part) for each in outputs if not each.is_field}
        if wanted := [each for each in outputs if each.is_field]:
            averaged = Means(part, pairs)
            fields |= {each.name: each.values(averaged) for each in wanted}
    return numbers, fields
