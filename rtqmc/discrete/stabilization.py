"""The stabilization τ of the hybridized schemes. It has units, so no one value suits every problem.

In LDG-H, too large a τ adds a false conductivity of about τ h at degree 0, and locks the trace above that. Too
small a one lets a source lift a cell's head off its trace, by about f h / τ.
"""

from contextlib import suppress

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import SampleError, warn
from rtqmc.fields.data import entries
from rtqmc.fields.tensors import RandomTensor
from rtqmc.mesh import Mesh
from rtqmc.problem import Problem
from rtqmc.problem.conditions import Condition
from rtqmc.qmc.rules import fixed_samples
from rtqmc.schemes import HybridizedScheme

# τ = 1 suits a problem if it is this close to the automatic τ of most of the domain, and to that of every cell.
_NEAR, _WITHIN_REACH = 8.0, 50.0
_FAR = 100.0
_MOST_FALSE_CONDUCTIVITY = 10.0  # over the true one
_MOST_ACROSS_LAYERS = 0.1  # the same along the weak axis of a tensor
_TRIED_TENSORS = 8
_FLATTEST = 20.0  # a typical cell's aspect ratio


def tau_by_cell(problem: Problem, scheme: HybridizedScheme) -> Floats:
    """The scheme's τ on each cell, shape (cells,)."""
    if isinstance(scheme.tau, str):
        return _automatic_tau(problem, scheme)
    return np.full(problem.mesh.cell_count, scheme.tau)


def default_tau(problem: Problem, scheme: HybridizedScheme) -> float | str:
    """The paper's τ = 1 where that suits the problem, and else "auto"."""
    logs = np.log(_automatic_tau(problem, scheme))
    typical = np.average(logs, weights=problem.mesh.cell_measures)
    is_suited = abs(typical) <= np.log(_NEAR) and np.abs(logs).max() <= np.log(_WITHIN_REACH)
    return 1.0 if is_suited else "auto"


def warn_if_unsuited(problem: Problem, scheme: HybridizedScheme) -> None:
    """Warn if a stated τ costs accuracy, or if anisotropy or flat cells leave no good one."""
    if scheme.degree == 0 and scheme.is_tau_per_length:
        _warn_if_anisotropic(problem, scheme)
        _warn_if_flat(problem.mesh, scheme)
    if isinstance(scheme.tau, str):
        return
    ratios, excess = scheme.tau / _automatic_tau(problem, scheme), _false_conductivity(problem, scheme).max()
    remedy = f'tau is a conductivity{" over a length" * scheme.is_tau_per_length}: use tau = "auto".'
    if scheme.is_tau_per_length and scheme.degree == 0 and excess > _MOST_FALSE_CONDUCTIVITY:
        warn(
            f"tau times the cell size is up to {excess:.2g} times the conductivity, so {scheme.name} of degree 0 "
            f"lets far too much flow. {remedy}"
        )
    elif ratios.min() > _FAR or ratios.max() < 1 / _FAR:
        warn(f"tau is {np.median(ratios):.2g} times what suits this problem, which costs accuracy. {remedy}")


def _warn_if_anisotropic(problem: Problem, scheme: HybridizedScheme) -> None:
    """The false conductivity of degree 0 is the same in all directions, so it swamps the weak one."""
    if not problem.has_tensor:
        return
    places = np.arange(problem.mesh.cell_count), problem.mesh.centres[:, :, None]
    factors = np.ones((1, 1, 1)) if (axes := problem.median_axes(*places)) is None else axes[0]
    typical = np.exp(np.log(factors[:, 0]).mean(axis=1))
    if isinstance(tensor := problem.tensor_at(*places, "conductivity"), RandomTensor):
        with suppress(SampleError):  # the run will name a sample of its own
            y = fixed_samples(_TRIED_TENSORS, problem.dimension, problem.coefficient.distribution)
            factors = np.linalg.eigvalsh(tensor.at(y).matrices[:, :, :, 0].transpose(2, 3, 0, 1))
    weakness = np.broadcast_to(typical / factors.min(axis=(1, 2)), problem.mesh.cell_count)
    false = _false_conductivity(problem, scheme)
    if (excess := (false * weakness)[weakness > 2].max(initial=0.0)) > _MOST_ACROSS_LAYERS:
        warn(
            f"{scheme.name} of degree 0 adds a false conductivity of about {excess:.2g} times the true one along the "
            "weak axis of the anisotropy. Use rt, hho, or degree 1."
        )


def aspect_ratios(mesh: Mesh) -> Floats:
    """Each cell's length over its thickness, up to a factor that depends on its kind. Shape (cells,)."""
    diameters = np.linalg.norm(np.ptp(mesh.fem.p[:, mesh.fem.t], axis=1), axis=0)
    return diameters * mesh.facet_measures[mesh.fem.t2f].max(axis=0) / mesh.cell_measures


def _warn_if_flat(mesh: Mesh, scheme: HybridizedScheme) -> None:
    """A constant flux cannot turn within a cell. Water that enters a layer from above must pass through 1 / τ."""
    if (ratio := np.median(aspect_ratios(mesh))) > _FLATTEST:
        warn(
            f"most cells are about {ratio:.0f} or more times as wide as they are thick, and on such cells "
            f"{scheme.name} of degree 0 can be far off. Use rt, hho, or degree 1."
        )


def _false_conductivity(problem: Problem, scheme: HybridizedScheme) -> Floats:
    """τ h on each cell, over its base conductivity."""
    mesh = problem.mesh
    return tau_by_cell(problem, scheme) * mesh.cell_measures ** (1 / mesh.dim) / base_conductivity(problem)


def _automatic_tau(problem: Problem, scheme: HybridizedScheme) -> Floats:
    """Each cell's base conductivity, over the size of the domain if the scheme's τ is per length."""
    conductivity = base_conductivity(problem)
    return conductivity / _lengths(problem) if scheme.is_tau_per_length else conductivity


def base_conductivity(problem: Problem) -> Floats:
    """At the cells' centres: the coefficient's base, or a custom one's value at y = 0, times any thickness.

    A tensor counts by the geometric mean of its principal values, at the inputs' medians.
    """
    mesh = problem.mesh
    cells, centres = np.arange(mesh.cell_count), mesh.centres[:, :, None]
    scalar = problem.tabulate(cells, centres, "conductivity").typical()
    if (axes := problem.median_axes(cells, centres)) is None:
        return scalar
    return scalar * np.exp(np.log(axes[0][:, 0]).mean(axis=1))


def leakage_lengths(problem: Problem, leakage: Condition) -> Floats:
    """√(K / conductance) on each of its cells: how far a disturbance of the head reaches."""
    with np.errstate(divide="ignore"):
        return np.sqrt(base_conductivity(problem)[leakage.members] / np.abs(problem.median_conductance(leakage)))


def _lengths(problem: Problem) -> Floats:
    """The size of the domain; or the leakage length where that is less, but at least a cell."""
    mesh = problem.mesh
    lengths = np.full(mesh.cell_count, _domain_size(problem))
    for condition in (leak for leak in problem.leaks if not leak.is_sink):
        cells, reach = condition.members, leakage_lengths(problem, condition)
        lengths[cells] = np.minimum(lengths[cells], np.maximum(reach, mesh.cell_measures[cells] ** (1 / mesh.dim)))
    return lengths


def _domain_size(problem: Problem) -> float:
    """The longest side of the bounding box. With a source, the width that it drains across, if that is less."""
    from scipy.spatial import KDTree

    mesh, drains = problem.mesh, problem.facets_of("dirichlet", "robin")
    longest = float(np.ptp(mesh.bounds, axis=0).max())
    if all(source == 0 for source in entries(problem.source)) or not len(drains):
        return longest
    midpoints = mesh.vertices[:, mesh.fem.facets[:, drains]].mean(axis=1)
    width = 2 * KDTree(midpoints.T).query(mesh.centres.T)[0].max()
    # Whole halvings keep the size the same on every refinement of a mesh.
    return longest / 2 ** max(0, round(np.log2(longest / width)))
