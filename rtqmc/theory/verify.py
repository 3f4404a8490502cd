"""The paper's six assumptions, checked numerically for a model. No constant comes from the ratio that it bounds."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import whole_number
from rtqmc.base.threads import one_thread
from rtqmc.fields.coefficient import Affine
from rtqmc.model.model import Model, solution_map_of
from rtqmc.model.solution_map import SolutionMap
from rtqmc.outputs.average import Average
from rtqmc.outputs.descriptions import notes_on_prior
from rtqmc.outputs.functional import Outputs, as_outputs
from rtqmc.outputs.output import Output
from rtqmc.outputs.region import cells_in
from rtqmc.outputs.square import Square
from rtqmc.qmc.rules import fixed_samples
from rtqmc.theory.derivatives import MOST_ORDER, Derivatives, Index, splits
from rtqmc.theory.norms import Norms, stability_constant
from rtqmc.theory.regularity import Regularity, regularity, series_of
from rtqmc.theory.scope import departures, power_of, predicted_rate
from rtqmc.theory.verification import Assumption, Decay, Verification

_ROUNDING = 1e-8  # some assumptions are sharp
_UNDERFLOW = 1e-120  # a Gevrey coefficient has derivatives whose squares vanish
_MOST_FIRST_ORDER, _RANDOM_SETS = 100, 12
_BATCH_NUMBERS = 2**20


@one_thread()
def verify(
    model: Model, outputs: Outputs | None = None, *, samples: int = 8, order: int = 3, seed: int = 0
) -> Verification:
    """Check the assumptions at `samples` random y, for derivatives up to `order`.

    The theory covers outputs that are functionals of the flux alone: its `Average`, `Square` and `Field`. The y are the
    prior's, whatever observations the problem has.

    Args:
        model: One whose coefficient is a finite series.
        outputs: As for `estimate`.
        samples: How many y to try.
        order: That of the highest derivative.
        seed: Fixes the y.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal(rtqmc.Sine(count=3), quantity="resistivity")
    >>> model = rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("square"), field, source=1))
    >>> round(verify(model, samples=2, order=2).predicted_rate, 1)
    0.8
    """
    solution_map, named = solution_map_of(model).prior, as_outputs(outputs) if outputs else {}
    series_of(solution_map, "verify")
    model.problem.require_fixed_tensor("verify", "Give the anisotropy numbers, or leave it out.")
    constants = regularity(solution_map)
    samples, seed = whole_number("samples", samples, 1, 10_000), whole_number("seed", seed, 0)
    of_modes = _sampled_indices(model.problem.coefficient.dimension, whole_number("order", order, 1, MOST_ORDER), seed)
    indices = [tuple(model.problem.random.count + j for j in index) for index in of_modes]
    y = fixed_samples(samples, model.dimension, model.distribution, seed)
    covered = {name: output for name, output in named.items() if power_of(output)}
    survey = _Survey(solution_map, covered or {"mean flux": Average("flux")}, constants)
    step = max(1, _BATCH_NUMBERS // solution_map.discretization.cells.weights.size)
    for start in range(0, samples, step):
        survey.add(y[start : start + step], indices)

    left_out = ", ".join(repr(name) for name in named if name not in covered)
    note = f"the theory covers the flux's average, square and field, so not {left_out}." if left_out else ""
    note += "" if covered else " Checked for the average flux instead."
    assumptions = survey.assumptions(note.strip())
    failed = [f"The {a.name} assumption fails." for a in assumptions if a.holds is False]
    outside = departures(solution_map) or failed
    rate, notes = None if outside else predicted_rate(solution_map), notes_on_prior(model.problem, "These checks are")
    return Verification(assumptions, rate, tuple(outside), survey.decay(), samples, notes)


def _sampled_indices(dimension: int, order: int, seed: int) -> list[Index]:
    """Single parameters across the whole range, all sets among the first four, and some random sets."""
    singles = np.unique(np.linspace(0, dimension - 1, min(dimension, _MOST_FIRST_ORDER)).round().astype(int))
    indices: list[Index] = [(int(j),) for j in singles]
    generator, odds = np.random.default_rng(seed), 1 / np.arange(1, dimension + 1)
    for size in range(2, min(order, dimension) + 1):
        indices += combinations(range(min(dimension, max(4, size))), size)
        for _ in range(_RANDOM_SETS):
            indices.append(tuple(sorted(generator.choice(dimension, size, False, odds / odds.sum()).tolist())))
    return list(dict.fromkeys(indices))


class _Survey:
    """The worst ratios so far."""

    def __init__(self, model: SolutionMap, outputs: Mapping[str, Output], constants: Regularity) -> None:
        self.model, self.constants = model, constants
        self.functionals = {name: FluxFunctional(model, output) for name, output in outputs.items()}
        self.power = max(functional.power for functional in self.functionals.values())
        self.c_q = (constants.bounds[1] / constants.bounds[0]) ** self.power
        self.worst: dict[object, float] = defaultdict(float)
        self.flux_norms: list[Floats] = []
        self.largest_a: list[Floats] = []

    def _note(self, key: object, left: Floats, right: Floats | float) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            self.worst[key] = max(self.worst[key], float(np.where(left > _UNDERFLOW, left / right, 0.0).max()))

    def add(self, y: Floats, indices: list[Index]) -> None:
        derivatives, constants = Derivatives(self.model, y), self.constants
        norms, a = Norms(derivatives), derivatives.resistivity
        self.flux_norms.append(norms.scheme(derivatives[()]))
        self.largest_a.append(a.max(axis=(0, 1)))
        self._note("norm", norms.energy(derivatives[()]), self.flux_norms[-1])
        # Assumption 5 stays true with r b in place of b, and an output of power r needs that here.
        growth = 0.0 if isinstance(derivatives.series, Affine) else 2 * self.power * np.abs(y) @ constants.b
        self._note("ratio", (self.largest_a[-1] / a.min(axis=(0, 1))) ** self.power * np.exp(-growth), self.c_q)

        for index in [(), *indices]:
            for functional in self.functionals.values():
                self._note("output", *functional.sides(derivatives, norms, index))
            if index:
                self._add_derivative(derivatives, norms, index)
            for part, _ in splits(index):
                derivatives.forget(part)

    def _add_derivative(self, derivatives: Derivatives, norms: Norms, index: Index) -> None:
        derivative = derivatives[index]
        size = norms.scheme(derivative)
        # The scheme's norm by a second route: testing the differentiated equations with their own solution.
        work = -norms.inner(derivative.force, derivative.flux)
        largest = {part: np.abs(derivatives.relative(part)).max(axis=(0, 1)) for part, _ in splits(index)}
        bound = np.sum([largest[part] * norms.scheme(derivatives[rest]) for part, rest in splits(index)], axis=0)
        is_above_rounding = size > 1e-6 * bound
        self._note("norm", norms.energy(derivative) * is_above_rounding, np.sqrt(np.abs(work)))
        scale = self.flux_norms[-1] * self._gevrey_bound(index)
        self._note("recursion", size * (size > 1e-12 * scale), bound)
        self._note("gevrey", largest[index], self.constants.c_g * self._gevrey_bound(index))
        self._note(index, size, self.flux_norms[-1])

    def _gevrey_bound(self, index: Index) -> float:
        return math.factorial(len(index)) ** self.constants.sigma * float(self.constants.b[list(index)].prod())

    def decay(self) -> tuple[Decay, ...]:
        return tuple(
            Decay(index, size, (self.constants.c_g + 1) ** len(index) * self._gevrey_bound(index))
            for index, size in self.worst.items()
            if isinstance(index, tuple)
        )

    def assumptions(self, output_note: str) -> tuple[Assumption, ...]:
        discretization, constants = self.model.discretization, self.constants
        largest_a = np.concatenate(self.largest_a)
        c_s = stability_constant(discretization, float(largest_a.min()))
        source = math.sqrt((discretization.cells.weights * discretization.source**2).sum())
        self._note("stability", np.concatenate(self.flux_norms), c_s * np.sqrt(largest_a) * source)

        def checked(name: str, text: str, note: str = "", also: bool | None = True) -> Assumption:
            ratio = self.worst[name]
            return Assumption(name, ratio <= 1 + _ROUNDING and also, ratio if ratio < math.inf else None, text, note)

        is_summable = None if constants.p is None else constants.p < 1
        summability = {True: "", False: "Σ b_j^p diverges for every p < 1.", None: "the decay of b_j is not known."}
        p = "" if constants.p is None else f", p > {constants.p:.3g}"
        bounded = series_of(self.model).distribution == "uniform"
        return (
            checked("norm", "C_E = 1"),
            checked(
                "stability",
                f"C_S = {c_s:.4g}",
                "" if source else "it bounds the flux by the source alone, which is zero.",
            ),
            checked("recursion", "C_R = 1"),
            checked("output", "; ".join(f"{name}: {f}" for name, f in self.functionals.items()), output_note),
            checked(
                "gevrey", f"C_G = {constants.c_g:g}, σ = {constants.sigma:g}{p}", summability[is_summable], is_summable
            ),
            checked("ratio", f"C_Q = {self.c_q:.4g}, r = {self.power}" + (", b = 0" if bounded else "")),
        )


class FluxFunctional:
    """The `Average`, `Square` or `Field` of the flux. A box counts by whole cells. C_J is by Cauchy-Schwarz."""

    def __init__(self, model: SolutionMap, output: Any) -> None:
        output.check(model.mesh)
        self.output, self.power = output, 2 if isinstance(output, Square) else 1
        self.cells = cells_in(model.mesh, output.region)
        self.weights = model.discretization.cells.weights[self.cells]
        self.constant = self.weights.sum() ** -0.5 if isinstance(output, Average) else 1.0

    def __str__(self) -> str:
        return f"C_J = {self.constant:.3g}, r = {self.power}"

    def sides(self, derivatives: Derivatives, norms: Norms, index: Index) -> tuple[Floats, Floats]:
        """The left and the right side, each of shape (B,)."""
        pairs = [((), index), *splits(index)]

        def product(first: Index, second: Index) -> Floats:
            fluxes = derivatives[first].flux[self.cells], derivatives[second].flux[self.cells]
            return np.einsum("cq,ckqb,ckqb->b", self.weights, *fluxes)

        if isinstance(self.output, Square):
            left = np.abs(np.sum([product(*pair) for pair in pairs], axis=0))
        elif isinstance(self.output, Average):
            integral = np.einsum("cq,ckqb->kb", self.weights, derivatives[index].flux[self.cells])
            left = np.linalg.norm(integral, axis=0) / self.weights.sum()
        else:
            left = np.sqrt(product(index, index))
        return left, np.sum([(self.constant * norms.plain(derivatives[m])) ** self.power for m, _ in pairs], axis=0)
