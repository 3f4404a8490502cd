"""The stabilization τ of the hybridized schemes. It is a conductivity over a length, so no one value suits all units.

Too large a τ adds a false conductivity of about τ h at degree 0, and locks the trace at degree 1. Too small a one
lets a source lift a cell's head off its trace, by about f h / τ.
"""

from collections.abc import Mapping

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import number_above, one_of
from rtqmc.base.errors import warn
from rtqmc.fields.coefficient import Series
from rtqmc.problem import Problem

# τ = 1 suits a problem if it is this close to the automatic τ of most of the domain, and to that of every cell.
_NEAR, _WITHIN_REACH = 8.0, 50.0
_FAR = 100.0
_MOST_FALSE_CONDUCTIVITY = 10.0  # over the true one


def check_tau(tau: object) -> float | str | None:
    """`tau` as a positive number, "auto", or None if it is not stated."""
    if isinstance(tau, str):
        return one_of("tau (unless a number)", tau, ["auto"])
    return None if tau is None else number_above("tau", tau)


def automatic_tau(problem: Problem) -> Floats:
    """Each cell's base conductivity over the size of the domain, shape (cells,)."""
    return _base_conductivity(problem) / _domain_size(problem)


def default_tau(problem: Problem) -> float | str:
    """The paper's τ = 1 where that suits the problem, and else "auto"."""
    logs = np.log(automatic_tau(problem))
    typical = np.average(logs, weights=problem.mesh.cell_measures)
    is_suited = abs(typical) <= np.log(_NEAR) and np.abs(logs).max() <= np.log(_WITHIN_REACH)
    return 1.0 if is_suited else "auto"


def warn_if_unsuited(problem: Problem, tau: float, degree: int) -> None:
    """Warn if a stated τ costs accuracy."""
    mesh, conductivity = problem.mesh, _base_conductivity(problem)
    excess = (tau * mesh.cell_measures ** (1 / mesh.dim) / conductivity).max()
    ratios = tau * _domain_size(problem) / conductivity
    mend = 'tau is a conductivity over a length: use tau = "auto".'
    if degree == 0 and excess > _MOST_FALSE_CONDUCTIVITY:
        warn(
            f"tau times the cell size is up to {excess:.2g} times the conductivity, so a scheme of degree 0 "
            f"lets far too much flow. {mend}"
        )
    elif ratios.min() > _FAR or ratios.max() < 1 / _FAR:
        warn(f"tau is {np.median(ratios):.2g} times what suits this problem, which costs accuracy. {mend}")


def _base_conductivity(problem: Problem) -> Floats:
    """At the cells' centres: the coefficient's base, or for a custom one its value at y = 0."""
    mesh, coefficient = problem.mesh, problem.coefficient
    table = problem.tabulate(np.arange(mesh.cell_count), mesh.centres[:, :, None], "conductivity")
    if isinstance(coefficient, Series):
        return table.base if coefficient.quantity == "conductivity" else 1 / table.base
    return table(np.zeros((1, coefficient.dimension)))[0].ravel()


def _domain_size(problem: Problem) -> float:
    """The longest side of the bounding box. With a source, the width that it drains across, if that is less."""
    from scipy.spatial import KDTree

    mesh = problem.mesh
    longest = float(np.ptp(mesh.bounds, axis=0).max())
    sources = problem.source.values() if isinstance(problem.source, Mapping) else [problem.source]
    if all(source == 0 for source in sources):
        return longest
    drains = np.concatenate([condition.facets for condition in problem.conditions if condition.is_dirichlet])
    midpoints = mesh.vertices[:, mesh.fem.facets[:, drains]].mean(axis=1)
    width = 2 * KDTree(midpoints.T).query(mesh.centres.T)[0].max()
    # Whole halvings keep the size the same on every refinement of a mesh.
    return longest / 2 ** max(0, round(np.log2(longest / width)))
