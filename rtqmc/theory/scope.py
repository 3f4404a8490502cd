"""Which studies and outputs the paper's theorems cover."""

import numpy as np

from rtqmc.fields.coefficient import Series
from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.average import Average
from rtqmc.outputs.field import Field
from rtqmc.outputs.output import Output
from rtqmc.outputs.square import Square
from rtqmc.problem import Problem
from rtqmc.qmc.lattice import guaranteed_rate
from rtqmc.schemes import HybridizedScheme


def departures(model: SolutionMap) -> list[str]:
    """The ways in which a model is outside the theory, each a sentence. None means that it is inside."""
    coefficient, modes = model.problem.coefficient, model.problem.modes
    reasons = []
    if model.discretization.loads.has_boundary_data:
        reasons.append("The boundary data are not zero, and the paper has u = 0 on the boundary.")
    elif not np.isin(model.mesh.fem.boundary_facets(), model.problem.facets_of("dirichlet", "robin")).all():
        reasons.append("Part of the boundary is no-flow, and the paper has u = 0 on all of it.")
    reasons += _site_features(model.problem)
    if isinstance(model.scheme, HybridizedScheme) and not model.scheme.is_stabilized and not model.mesh.is_affine:
        reasons.append("Some cells are not parallelograms or parallelepipeds, and the paper's mixed methods have none.")
    if model.scheme.averaging != "none":
        reasons.append("The coefficient is averaged on each cell.")
    if not coefficient.dimension:
        reasons.append("The coefficient has no modes.")
    elif not isinstance(coefficient, Series) or modes is None or modes.summability is None:
        reasons.append("How fast the coefficient's modes decay is not known.")
    elif (product := (coefficient.gevrey or 1.0) * modes.summability) >= 1:
        reasons.append(f"The modes decay too slowly: the theorems need σ p < 1, and here σ p is {product:.3g}.")
    return reasons


def _site_features(problem: Problem) -> list[str]:
    features = {
        "flow that changes in time": problem.time is not None,
        "Robin conditions": problem.of_kind("robin"),
        "leakage": problem.of_kind("leakage"),
        "a thickness or a flow that depends on the head": not problem.is_linear,
        "barriers": problem.of_kind("barriers"),
        "fixed heads inside the domain": (problem.mesh.fem.f2t[1, problem.facets_of("dirichlet")] >= 0).any(),
        "an aquifer's thickness": problem.aquifer is not None and problem.is_linear,
        "wells": problem.wells,
        "anisotropy": problem.has_tensor,
        "random inputs": problem.random.count,
    }
    return [f"The problem has {feature}, and the paper has none." for feature, is_there in features.items() if is_there]


def power_of(output: Output) -> int | None:
    """The power r with which the flux's L² norm bounds an output: 1 if linear, 2 if quadratic, else None."""
    if isinstance(output, Average | Field | Square) and output.of == "flux" and not output.is_users_own:
        return 2 if isinstance(output, Square) else 1
    return None


def predicted_rate(model: SolutionMap) -> float | None:
    """min(1/p − ½, 1), which a tailored lattice reaches less any ε; None outside the theory."""
    if departures(model) or model.problem.modes is None:
        return None
    return guaranteed_rate(max(model.problem.modes.summability or 0.0, 0.5))


def guaranteed_rate_for(model: SolutionMap, output: Output) -> float | None:
    """The predicted rate, if the theorems cover this output: they speak of functionals of the flux."""
    return None if power_of(output) is None else predicted_rate(model)
