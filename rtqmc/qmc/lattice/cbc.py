"""Fast component-by-component construction of base-2 lattice rules, and their worst-case error."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import power_of_two
from rtqmc.base.errors import InputError
from rtqmc.qmc.lattice.circulant import class_count
from rtqmc.qmc.lattice.kernels import UNIFORM, Kernel, check_kernel
from rtqmc.qmc.lattice.search import Search
from rtqmc.qmc.lattice.sums import check_weights
from rtqmc.qmc.lattice.vector import MOST_POINTS, Lattice
from rtqmc.qmc.lattice.weights import Weights


def build_lattice(
    weights: Weights,
    points: int,
    *,
    embedded_from: int | None = None,
    kernel: Kernel = UNIFORM,
    progress: Callable[[int, int], object] | None = None,
) -> Lattice:
    """A vector for `points` points, or for every power of two from `embedded_from` up to it.

    Each component minimises the worst-case error given those before it. An embedded vector minimises
    the largest ratio of that error to the error of the vector built for each size alone. No component
    equals ± an earlier one, modulo any size in the range that still has an unused component.
    `progress(done, total)` is called as the work advances. The cost is O(s n (log n + orders)).

    Args:
        weights: How much each set of coordinates matters, such as `ProductWeights`.
        points: A power of two.
        embedded_from: The fewest points to serve.
        kernel: `UniformKernel()` for uniform parameters, or a `NormalKernel`.
        progress: A function to call.

    >>> from rtqmc.lattices import ProductWeights
    >>> lattice = build_lattice(ProductWeights([1, 0.5, 0.25]), 64)
    >>> lattice.dimension, lattice.points
    (3, 64)
    """
    top = _checked_level(weights, points, kernel)
    first = points if embedded_from is None else power_of_two("embedded_from", embedded_from, most=points)
    levels = range(min(max(int(first).bit_length() - 1, 3), top), top + 1)  # no choice below 8 points
    alone = levels if len(levels) > 1 else range(0)
    total, done = weights.dimension * (2**top + sum(2**m for m in alone)), 0

    def construct(levels: range, log_references: Floats | None) -> tuple[Ints, Floats]:
        nonlocal done
        level = levels[-1]
        search = Search(weights, kernel, level)
        vector, log_squares = np.empty(weights.dimension, dtype=np.int64), np.empty(weights.dimension)
        for j in range(weights.dimension):
            coarsest_with_room = next((m for m in levels if class_count(m) > j), level)
            references = None if log_references is None else log_references[j]
            turn = search.best(search.least_used(coarsest_with_room), levels, references)
            search.append(turn)
            vector[j], log_squares[j] = search.rings.components[turn], search.log_squares[level]
            done += 2**level
            if progress is not None:
                progress(done, total)
        return vector, log_squares

    # Largest first, so that a search too large for the memory is refused at once.
    references = [construct(range(m, m + 1), None)[1] for m in reversed(alone)]
    vector, _ = construct(levels, _finite(np.transpose(references[::-1])) if references else None)
    sizes = f"{points}" if first == points else f"{first} to {points}"
    origin = f"Built by rtqmc, component by component, for {sizes} points,\nwith {kernel} and {weights}"
    return Lattice(vector, points, origin)


def extend_lattice(lattice: Lattice, weights: Weights, points: int, kernel: Kernel = UNIFORM) -> Lattice:
    """The first `weights.dimension` components, lifted to serve `points` points.

    Each doubling from n to 2n chooses between z_j and z_j + n, component by component. So all smaller
    rules stay as they are, and the result does not depend on the steps in which it is reached.
    A lattice that already serves `points` is returned as it is, with all its components.

    Args:
        lattice: The vector to lift.
        weights: How much each set of coordinates matters, such as `ProductWeights`.
        points: A power of two.
        kernel: `UniformKernel()` for uniform parameters, or a `NormalKernel`.

    >>> from rtqmc.lattices import ProductWeights
    >>> weights = ProductWeights([1, 0.5])
    >>> extend_lattice(build_lattice(weights, 64), weights, 256).points
    256
    """
    top = _checked_level(weights, points, kernel)
    vector, start = _leading(lattice, weights).copy(), lattice.usable_points
    if points <= start:
        return lattice
    Search(weights, kernel, top)  # refuses a size too large for the memory before the smaller ones run
    for level in range(max(start.bit_length(), 3), top + 1):
        search = Search(weights, kernel, level)
        choices = vector[:, None] + [0, 2 ** (level - 1)]
        for j, turns in enumerate(search.rings.turns(choices)):
            turn = search.best(search.least_used(level, turns), [level])
            search.append(turn)
            vector[j] = choices[j, turns.tolist().index(turn)]
    note = f"Extended by rtqmc from {start} to {points} points, with {kernel} and {weights}"
    return Lattice(vector, points, f"{lattice.origin}\n{note}".strip())


def worst_case_error(lattice: Lattice, weights: Weights, points: int, kernel: Kernel = UNIFORM) -> float:
    """The shift-averaged worst-case error e of the first `weights.dimension` components.

    e² = (1/n) Σ_k Σ_{u≠∅} γ_u Π_{j∈u} θ_j({k z_j / n}). It is inf if it exceeds the largest float.

    Args:
        lattice: The vector z.
        weights: How much each set of coordinates matters, such as `ProductWeights`.
        points: n.
        kernel: `UniformKernel()` for uniform parameters, or a `NormalKernel`.

    >>> from rtqmc.lattices import ProductWeights
    >>> round(worst_case_error(Lattice([1], 64), ProductWeights([1.0]), 64) * 64 * 6**0.5, 9)
    1.0
    """
    level = _checked_level(weights, points, kernel)
    vector = _leading(lattice, weights)
    search = Search(weights, kernel, level)
    for turn in search.rings.turns(vector).tolist():
        search.append(turn)
    with np.errstate(over="ignore"):
        return float(np.exp(search.log_squares[level] / 2))


def _checked_level(weights: Weights, points: int, kernel: Kernel) -> int:
    check_weights(weights)
    check_kernel(kernel, weights.dimension)
    return power_of_two("the number of points", points, most=MOST_POINTS).bit_length() - 1


def _leading(lattice: Lattice, weights: Weights) -> Ints:
    if lattice.dimension < weights.dimension:
        raise InputError(
            f"the lattice has {lattice.dimension} components, and the weights have {weights.dimension}. "
            "Use a longer vector or fewer weights."
        )
    return lattice.vector[: weights.dimension]


def _finite(log_squares: Floats) -> Floats:
    """An error of zero, as before the first order with any weight, gives no ratio: leave it out."""
    return np.where(np.isfinite(log_squares), log_squares, np.inf)
