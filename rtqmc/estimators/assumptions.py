"""When `rt` and `conforming` bracket an output in every sample. Each function gives the reason against, or None."""

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.discrete.boundary import DirichletData
from rtqmc.estimators.gaps import SchemePair
from rtqmc.fields.data import Data, inputs_of
from rtqmc.fields.inputs import InputValues, varying_on_facets
from rtqmc.outputs.facets import facets_of
from rtqmc.outputs.integrals import Energy
from rtqmc.outputs.outflow import Outflow
from rtqmc.outputs.output import Output
from rtqmc.problem.conditions import Condition
from rtqmc.qmc.rules import fixed_samples

_ROUNDING = 1e-9
_TRIED_INPUTS = 64


def may_have_bounds(output: Output) -> bool:
    """Whether it is of a kind that can."""
    return isinstance(output, Energy | Outflow) and not output.is_users_own


def obstacle(output: Output, pair: SchemePair) -> str | None:
    """For an energy or an outflow."""
    problem = pair.problem
    inputs = problem.random.at(fixed_samples(_TRIED_INPUTS, problem.dimension, problem.coefficient.distribution))
    own = (
        _against_discharge(output, pair, inputs)
        if isinstance(output, Outflow)
        else _against_energy(output, pair, inputs)
    )
    return own or _against_heads(pair, inputs)


def _against_heads(pair: SchemePair, inputs: InputValues) -> str | None:
    data = DirichletData(pair.problem, pair.primal.trace, pair.primal.facet_quadrature)
    heads = data.heads(inputs)
    missed = data.points.functions @ data.projected(data.heads)(inputs) - heads
    if heads.size and np.abs(missed).max() > _ROUNDING * np.ptp(heads, axis=0).max() + 1e-14 * np.abs(heads).max():
        return "the given heads jump, or are not linear on each facet, so conforming cannot take them exactly"
    return None


def _against_energy(output: Output, pair: SchemePair, inputs: InputValues) -> str | None:
    problem, mesh = pair.problem, pair.problem.mesh
    if getattr(output, "region", None) is not None:
        return "it is the energy of a region, not of the whole domain"
    if pair.mixed.links.count:
        return "rivers, leakage or leaky walls take a part of the energy"
    if any(well.at is not None for well in problem.wells.values()):
        return "a well is a point" + ", where the energy is infinite" * (mesh.dim > 1)
    if not all(_is_constant_on_facets(pair, c, c.data, inputs) for c in problem.of_kind("neumann")):
        return "a given flux varies along a facet"
    if (pair.mixed.loads.source.any() or not pair.mixed.load_table.is_constant) and not mesh.is_affine:
        return "rt cannot balance a source exactly in cells that are not parallelograms"
    is_simple = problem.coefficient.anisotropy is None and not inputs_of(problem.source)
    if not (is_simple or pair.mixed.load_table.has_even_source(inputs)):
        return "the source varies within cells, and is random or meets anisotropy"
    return None


def _against_discharge(output: Outflow, pair: SchemePair, inputs: InputValues) -> str | None:
    problem, loads = pair.problem, pair.mixed.load_table.at(inputs)
    if output.due_to_wells or loads.source.any() or loads.pumping.any() or loads.neumann.any() or problem.leaks:
        return "sources, wells, leakage or given fluxes drive the flow too"
    if not all(_is_constant_on_facets(pair, c, c.conductance, inputs) for c in problem.of_kind("robin", "barriers")):
        return "a conductance varies along a facet"
    conditions, named = problem.of_kind("dirichlet", "robin"), facets_of(problem.mesh, output.boundary)
    heads = np.concatenate([_on_facets(pair, condition, condition.data, inputs) for condition in conditions])
    is_named = np.isin(problem.facets_of("dirichlet", "robin"), named)
    is_two = all(len(part) and not np.ptp(part, axis=(0, 1)).any() for part in (heads[is_named], heads[~is_named]))
    if output.direction is not None or output.leaving is not None or not is_two:
        return "it is not all that flows to one of just two fixed heads"
    return None


def _on_facets(pair: SchemePair, condition: Condition, data: Data, inputs: InputValues) -> Floats:
    """The values (facets, points, B) at a few points inside each of a condition's facets."""
    mesh, medians, facets = pair.problem.mesh, pair.problem.random.medians, condition.facets
    corners = mesh.vertices[:, mesh.fem.facets[:, facets]]
    points = (0.87 * corners + 0.13 * corners.mean(axis=1, keepdims=True)).swapaxes(0, 1)
    values = [
        varying_on_facets(condition.label, data, mesh, x, facets, medians)(inputs)
        for x in (*points, corners.mean(axis=1))
    ]
    return np.stack([np.broadcast_to(part, (len(facets), _TRIED_INPUTS)) for part in values], axis=1)


def _is_constant_on_facets(pair: SchemePair, condition: Condition, data: Data, inputs: InputValues) -> bool:
    values = _on_facets(pair, condition, data, inputs)
    return bool(np.ptp(values, axis=1).max() <= _ROUNDING * np.abs(values).max())
