"""Checks that need both the problem and its scheme."""

import numpy as np

from rtqmc.base.errors import warn
from rtqmc.fields.coefficient import Affine, Series
from rtqmc.schemes.discretization import Discretization


def check_scheme(discretization: Discretization) -> None:
    """Refuse a coefficient that can vanish, and warn where the scheme is known to lose accuracy."""
    problem, scheme, mesh = discretization.problem, discretization.scheme, discretization.mesh
    if isinstance(problem.coefficient, Affine):
        discretization.weight.require_positive()
        corners = mesh.vertices[:, mesh.fem.t.T]
        problem.tabulate(np.arange(mesh.cell_count), corners).require_positive()

    if scheme.name in ("rt", "rt-h") and scheme.cell_type == "hexahedron" and not mesh.is_affine:
        warn(
            "some hexahedra are not parallelepipeds. Raviart-Thomas fluxes on them cannot represent a uniform "
            "flow, and need not converge unless refinement straightens the cells. Use ldg-h:1 or tetrahedra."
        )
    if scheme.tau and isinstance(problem.coefficient, Series):
        base = discretization.weight.base
        conductivity = 1 / base if problem.coefficient.quantity == "resistivity" else base
        least = conductivity.reshape(mesh.cell_count, -1).min(axis=1)
        # Degree 0 adds a conductivity of about τ h; degree 1 only locks, and much later.
        excess = (scheme.tau * mesh.cell_measures ** (1 / mesh.dim) / least).max()
        if scheme.degree == 0 and excess > 10:
            suited = least.min() / np.ptp(mesh.bounds, axis=0).max()
            warn(
                f"tau times the cell size is up to {excess:.2g} times the conductivity, so ldg-h of degree 0 "
                f"lets far too much flow. tau is a conductivity over a length: try {suited:.1g}, or use rt."
            )
