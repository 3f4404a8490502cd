"""Checks that need both the problem and its scheme."""

from collections.abc import Mapping

import numpy as np

from rtqmc.base.errors import warn
from rtqmc.fields.coefficient import Affine
from rtqmc.fields.data import evaluate_by_region
from rtqmc.fields.expression import parse
from rtqmc.schemes.discretization import Discretization
from rtqmc.schemes.geometry import Cells
from rtqmc.schemes.stabilization import warn_if_unsuited

_FINER_QUADRATURE, _SOURCE_ACCURACY = 6, 0.02


def check_scheme(discretization: Discretization) -> None:
    """Refuse a coefficient that can vanish, and warn where the scheme is known to lose accuracy."""
    problem, scheme, mesh = discretization.problem, discretization.scheme, discretization.mesh
    if isinstance(problem.coefficient, Affine):
        discretization.weight.require_positive()
        corners = mesh.vertices[:, mesh.fem.t.T]
        problem.tabulate(np.arange(mesh.cell_count), corners).require_positive()

    _check_source(discretization)
    if scheme.name in ("rt", "rt-h") and scheme.cell_type == "hexahedron" and not mesh.is_affine:
        warn(
            "some hexahedra are not parallelepipeds. Raviart-Thomas fluxes on them cannot represent a uniform "
            "flow, and need not converge unless refinement straightens the cells. Use ldg-h:1 or tetrahedra."
        )
    if scheme.tau and scheme.tau != "auto":
        warn_if_unsuited(problem, float(scheme.tau), scheme.degree)


def _check_source(discretization: Discretization) -> None:
    """Mass is conserved for the source that the quadrature sees, which may miss a narrow well."""
    problem, mesh, trace = discretization.problem, discretization.mesh, discretization.trace
    parts = problem.source.values() if isinstance(problem.source, Mapping) else [problem.source]
    varies = any(callable(part) or (isinstance(part, str) and parse(part).coordinates) for part in parts)
    seen, mend = discretization.balance.sources.sum(), "Give a narrow source a region of its own, or refine the mesh."
    if varies and discretization.scheme.quadrature < _FINER_QUADRATURE:
        finer = Cells(mesh, _FINER_QUADRATURE)
        every_cell = np.arange(mesh.cell_count)
        parts_of_total = finer.weights * evaluate_by_region("source", problem.source, mesh, every_cell, finer.points())
        if abs(parts_of_total.sum() - seen) > _SOURCE_ACCURACY * np.abs(parts_of_total).sum():
            warn(
                f"the mesh does not resolve the source: its total is {seen:.4g} as used, and "
                f"{parts_of_total.sum():.4g} by a finer quadrature. {mend}"
            )
            return
    if discretization.source.any():
        return
    if varies:
        warn(f"the source is zero at every quadrature point. {mend}")
    elif not (trace.values.any() or trace.outflow.any() or trace.datum.any()):
        warn("nothing drives a flow, so the solution is zero. Give a source, or boundary data.")
