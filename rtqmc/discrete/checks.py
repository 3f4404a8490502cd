"""Checks that need both the problem and its scheme."""

import numpy as np

from rtqmc.base.errors import InputError, warn
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.stabilization import leakage_lengths, warn_if_unsuited
from rtqmc.expressions.expression import parse
from rtqmc.fem.integration import Cells
from rtqmc.fields.coefficient import Affine
from rtqmc.fields.data import entries, evaluate_by_region
from rtqmc.mesh.frame import point_text
from rtqmc.schemes import HybridizedScheme

_IDLE_SHARE = 0.1  # of a barrier; in 3D the facets in its corners may have no inner node
_FINER_QUADRATURE, _SOURCE_ACCURACY = 6, 0.02


def check_discretization(discretization: Discretization) -> None:
    """Refuse a coefficient that can vanish, and warn where the scheme is known to lose accuracy."""
    problem, scheme, mesh = discretization.problem, discretization.scheme, discretization.mesh
    if isinstance(problem.coefficient, Affine):
        discretization.weight.require_positive()
        corners = mesh.vertices[:, mesh.fem.t.T]
        problem.tabulate(np.arange(mesh.cell_count), corners).require_positive()

    _require_nodal_head(discretization)
    _require_shared_unknowns(discretization)
    _check_source(discretization)
    _check_leakage(discretization)
    _check_barriers(discretization)
    scheme.check(mesh)
    if isinstance(scheme, HybridizedScheme) and scheme.is_stabilized:
        warn_if_unsuited(problem, scheme)


def _require_nodal_head(discretization: Discretization) -> None:
    """The mass balance and the datum take the constant 1 to have all coefficients 1."""
    if not np.allclose(discretization.head.table[0].sum(axis=-1), 1):
        raise InputError(
            f"the basis functions of u in the scheme {discretization.scheme.name} do not sum to 1. "
            "Use an element whose unknowns are values at points, such as a Lagrange or Crouzeix-Raviart one."
        )


def _require_shared_unknowns(discretization: Discretization) -> None:
    element = discretization.head.element
    if discretization.is_primal and not (element.nodal_dofs or element.edge_dofs or element.facet_dofs):
        raise InputError(
            f"the cells of the primal scheme {discretization.scheme.name} share no unknowns. "
            "Use a continuous or Crouzeix-Raviart element, or make it a HybridizedScheme."
        )


def _check_leakage(discretization: Discretization) -> None:
    """A graded mesh may well be coarse where the head has settled, so the best cell decides."""
    problem, mesh = discretization.problem, discretization.mesh
    for condition in problem.leaks:
        lengths = leakage_lengths(problem, condition)
        ratios = (mesh.cell_measures[condition.members] ** (1 / mesh.dim) / lengths)[lengths < np.inf]
        if len(ratios) and ratios.min() > 1:
            warn(
                f"{condition.label}: every cell is at least {ratios.min():.3g} times as wide as the leakage length "
                "√(K / conductance), so the flows to wells and boundaries are far off. Refine the mesh near them."
            )


def _check_barriers(discretization: Discretization) -> None:
    """A continuous trace can jump only at nodes that are not on a barrier's rim."""
    trace = discretization.trace
    for barrier in discretization.problem.of_kind("barriers"):
        points = trace.points_on(barrier.facets, discretization.facet_quadrature)
        jumps = points.integration() @ abs(points.functions - trace.across(points)).sum(axis=1)
        measures = discretization.mesh.facet_measures[np.unique(barrier.facets)]
        if measures[jumps == 0].sum() > _IDLE_SHARE * measures.sum():
            place = points.x[:, np.argmax(points.facets == np.unique(barrier.facets)[np.argmin(jumps)])]
            warn(
                f"{barrier.label}: near {point_text(place)} it is only one facet wide, where "
                f"{discretization.scheme.name} cannot make the head jump. Refine the mesh, or use rt."
            )


def _check_source(discretization: Discretization) -> None:
    """Mass is conserved for the source that the quadrature sees, which may miss a narrow well."""
    problem, mesh = discretization.problem, discretization.mesh
    parts = entries(problem.source)
    varies = any(
        not isinstance(part, float) and (not isinstance(part, str) or parse(part, True).coordinates) for part in parts
    )
    seen = (discretization.cells.weights * discretization.source).sum()
    mend = "Give a narrow source a region of its own, make it a well, or refine the mesh."
    if varies and discretization.scheme.quadrature < _FINER_QUADRATURE:
        finer = Cells(mesh, _FINER_QUADRATURE)
        every_cell = np.arange(mesh.cell_count)
        density = evaluate_by_region("source", problem.source, mesh, every_cell, finer.points(), problem.random.medians)
        parts_of_total = finer.weights * density
        if abs(parts_of_total.sum() - seen) > _SOURCE_ACCURACY * np.abs(parts_of_total).sum():
            warn(
                f"the mesh does not resolve the source: its total is {seen:.4g} as used, and "
                f"{parts_of_total.sum():.4g} by a finer quadrature. {mend}"
            )
            return
    if discretization.source.any() or not discretization.load_table.is_constant:
        return
    if varies:
        warn(f"the source is zero at every quadrature point. {mend}")
    elif not (discretization.loads.has_boundary_data or discretization.loads.pumping.any()):
        warn("nothing drives a flow, so the solution is zero. Give a source, or boundary data.")
