"""`rtqmc lattice`."""

import math
from argparse import Namespace
from pathlib import Path

import numpy as np

from rtqmc import lattices
from rtqmc.base.checks import number_above, whole_number
from rtqmc.base.errors import InputError
from rtqmc.base.files import require_writable
from rtqmc.base.progress import progress_bar
from rtqmc.cli import common
from rtqmc.model.model import solution_map_of
from rtqmc.qmc.lattice import UNIFORM, Kernel, Weights
from rtqmc.theory.tailoring import weights_for

_MOST_DIMENSIONS = 100_000


def run(options: Namespace) -> int:
    """Build a vector, write it, and print its worst-case error."""
    out = Path(options.out)
    if out.exists() and out.stat().st_size and not options.overwrite:
        try:
            lattices.read_lattice(out)
        except InputError:
            raise InputError(
                f"{out} exists, and is not a generating vector. Choose another --out, or pass --overwrite."
            ) from None
    weights, kernel = _named_weights(options) if options.study is None else _study_weights(options)
    require_writable(out, len(f"{options.points}\n") * weights.dimension)  # a line for each component
    with progress_bar("search", unit="") as report:
        lattice = lattices.build_lattice(
            weights, options.points, embedded_from=options.embedded_from, kernel=kernel, progress=report
        )
    lattice.save(out)
    error = lattices.worst_case_error(lattice, weights, options.points, kernel)
    document = {
        "format": 1,
        "dimension": lattice.dimension,
        "points": options.points,
        "worst_case_error": error if math.isfinite(error) else None,
        "vector": lattice.vector.tolist(),
    }
    text = f"Wrote {out}: {lattice.dimension:,} dimensions, {options.points:,} points, worst-case error {error:.6e}"
    common.show(options, document, text)
    return common.DONE


def _named_weights(options: Namespace) -> tuple[Weights, Kernel]:
    if options.dimension is None:
        raise InputError("--weights needs the number of components. Add --dimension S.")
    dimension = whole_number("--dimension", options.dimension, 1, _MOST_DIMENSIONS)
    gamma = np.arange(1.0, dimension + 1) ** -number_above("--decay", options.decay)
    kernel = UNIFORM if options.alpha is None else lattices.NormalKernel(np.full(dimension, options.alpha))
    if options.weights == "product":
        return lattices.ProductWeights(gamma), kernel
    if options.weights == "order-2":
        return lattices.OrderWeights.order_two(dimension), kernel
    orders = lattices.log_factorials(2 * dimension, number_above("--order-power", options.order_power))
    if options.weights == "pod":
        return lattices.PODWeights(gamma, orders), kernel
    return lattices.SPODWeights(np.column_stack([gamma, gamma**2]), orders), kernel


def _study_weights(options: Namespace) -> tuple[Weights, Kernel]:
    study = common.load_study(Namespace(**vars(options) | {"points": None}), needs_outputs=False)
    if not (count := study.problem.dimension):
        raise InputError(f"{study.path}: nothing in this study is random, so it needs no lattice.")
    if options.dimension not in (None, count):
        raise InputError(f"--dimension is {options.dimension}, and the study has {count} parameters. Leave it out.")
    kind = "cbc-theory" if study.sampling.get("lattice") == "cbc-theory" else "cbc"
    return weights_for(solution_map_of(study.discretize()), study.outputs, kind)
