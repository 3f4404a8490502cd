"""Generating vectors built for one model."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.energy import Energy
from rtqmc.outputs.output import Output
from rtqmc.outputs.square import Square
from rtqmc.qmc.lattice import (
    UNIFORM,
    Kernel,
    Lattice,
    ProductWeights,
    Weights,
    build_lattice,
    extend_lattice,
    tailored_space,
)
from rtqmc.qmc.sampling import TAILORED, Sampling
from rtqmc.qmc.source import Tailor
from rtqmc.theory.regularity import regularity, series_of

# Every run gets this vector, lifted if it needs more points, so a run can be extended without changing its points.
FEWEST_POINTS, BUILT_POINTS = 2**6, 2**14


def weights_for(model: SolutionMap, outputs: Mapping[str, Output], kind: str) -> tuple[Weights, Kernel]:
    """The weights and kernel behind `lattice = "cbc-theory"` or `"cbc"`."""
    series_of(model, f"lattice = {kind!r}")
    constants = regularity(model)
    b = np.maximum(constants.b, 1e-30)
    b[: model.problem.random.count] = b.max() if model.problem.coefficient.dimension else 1.0  # as the first mode
    if kind == "cbc-theory":
        is_quadratic = any(isinstance(output, Square | Energy) for output in outputs.values())
        p = 1.0 if constants.p is None else min(max(constants.p, 0.5), 1.0)
        space = tailored_space(b, constants.sigma, p, constants.c_g, model.distribution, is_quadratic)
        return space.weights, space.kernel
    # Of the powers 1, 1.5 and 2 of b, scaled or not, this did best overall on the paper's cases and a Matérn field.
    return ProductWeights((b / max(1.0, b.max())) ** 1.5), UNIFORM


def tailor_for(model: SolutionMap, outputs: Mapping[str, Output], sampling: Sampling) -> Tailor | None:
    """What builds the run's vector, if it asks for one of its own."""
    if sampling.rule != "lattice" or sampling.lattice not in TAILORED or not model.dimension:
        return None
    weights, kernel = weights_for(model, outputs, str(sampling.lattice))

    @cache
    def tailor(points: int) -> Lattice:
        if points > BUILT_POINTS:
            return extend_lattice(tailor(points // 2), weights, points, kernel)
        if points < BUILT_POINTS:
            return tailor(BUILT_POINTS)
        return build_lattice(weights, points, embedded_from=FEWEST_POINTS, kernel=kernel)

    return tailor
