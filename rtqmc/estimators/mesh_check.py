"""The mesh's error in a run's means and quantiles: whether it can be afforded and trusted, and what to say of it."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from rtqmc.base.errors import quietly, warn
from rtqmc.base.threads import one_thread
from rtqmc.estimators.integrand import MEAN, ModelIntegrand
from rtqmc.estimators.refined_samples import FEWEST_SAMPLES, RefinedSamples
from rtqmc.mesh.points import cells_at
from rtqmc.model.plan import field_seconds
from rtqmc.outputs.field import Field
from rtqmc.outputs.integrals import Energy, Square
from rtqmc.outputs.output import Output
from rtqmc.outputs.point import Point
from rtqmc.outputs.region import cells_in
from rtqmc.problem import Problem
from rtqmc.qmc.sampling import Tolerance
from rtqmc.results.estimate import Estimate, FieldEstimate
from rtqmc.results.result import Result
from rtqmc.results.summary import relative_error
from rtqmc.results.tables import rounded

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
        a_sample = (finer + seconds) * (_WITH_FIELDS if integrand.fields else 1) + refinements * on_any_mesh
        samples = (allowed - setup) / a_sample
        if samples >= (fewest if is_random else 1):
            return refinements, min(2 * int(samples / 2), _MOST_SAMPLES) if is_random else 1
    return None


def _obstacle(output: Output, problem: Problem) -> str | None:
    """Near a point well, the flow has no limit that two meshes could show."""
    mesh = problem.mesh
    wells = [well for name, well in problem.wells.items() if name in output.due_to_wells or not output.due_to_wells]
    cells = [cell for well in wells if well.at is not None and well.pumping != 0 for cell in well.cells]
    if not cells or mesh.dim == 1:
        return None
    if isinstance(output, Point) and any(np.isin(cells_at(mesh, at), cells).any() for at in np.atleast_2d(output.at)):
        return "it lies in the cell of a well, so the mesh decides its value. Refine the mesh there"
    is_of_flow = isinstance(output, Energy) or (isinstance(output, Square | Field) and output.of != "u")
    if is_of_flow and np.isin(cells_in(mesh, getattr(output, "region", None), may_be_small=True), cells).any():
        return "at a well it grows without limit as the mesh is refined"
    return None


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
