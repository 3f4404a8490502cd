"""A user's own points: from SciPy, from QMCPy or from a function.

An interval needs independent randomizations, each of which is unbiased. Nothing promises that here, so it is tested.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.qmc.rules import generator_for

PointFunction = Callable[[int, int, np.random.Generator], Any]
"""Takes the number of points, the dimension and a generator, and gives an array (points, dimension) in [0, 1]."""

OWN = "own: "  # what the name of such a rule starts with, in a result
MOST_NUMBERS = 2**27  # in one randomization, which is drawn whole: a gigabyte
_KEPT_NUMBERS = 2**23
_TRIED_SIZES = (2, 16, 128, 1024)
_FEWEST_DRAWN, _TRIALS = 128, 16
_STANDARD_ERRORS, _LEAST_BIAS = 10, 1e-3  # Student's t with 15 degrees of freedom exceeds 10 once in 20 million


class OwnPoints:
    """What `rule=` was given, as a `PointFunction` with a `name`."""

    def __init__(self, choice: Any) -> None:
        from scipy.stats import qmc

        self._function: PointFunction = choice
        name = getattr(choice, "__name__", type(choice).__name__)
        if isinstance(choice, type) and issubclass(choice, qmc.QMCEngine):
            if issubclass(choice, qmc.PoissonDisk):
                raise InputError("PoissonDisk's points are not uniform, so means would be biased. Use Sobol or Halton.")
            self._function, name = partial(_from_scipy, choice), f"SciPy's {name}"
        elif getattr(choice, "mimics", None) == "StdUniform":
            if not choice.no_replications or not np.array_equal(choice.dvec, np.arange(choice.d)):
                raise InputError(
                    "this QMCPy point set has replications, or a list of dimensions. Leave those out: the run sets "
                    "the dimension, and shifts is the number of replications."
                )
            self._function, name = partial(_from_qmcpy, choice), f"QMCPy's {name}"
        elif isinstance(choice, type) or not callable(choice):
            raise InputError(
                f"rule is {'the class' if isinstance(choice, type) else 'of the type'} {name}. Give a name such as "
                '"sobol", a SciPy engine\'s class such as qmc.Halton, a QMCPy point set such as qmcpy.Lattice(1), or a '
                "function of (points, dimension, generator)."
            )
        self.name = OWN + name

    def __str__(self) -> str:
        return self.name

    def draw(self, count: int, dimension: int, generator: np.random.Generator) -> Floats:
        """One randomization, checked for its shape and its range."""
        try:
            points = np.array(self._function(count, dimension, generator), dtype=float)
        except Exception as error:
            raise self.refusal(
                f"failed for {count:,} points in {dimension:,} dimensions ({type(error).__name__}: {error}). It is "
                "called with (points, dimension, generator), and must give an array."
            ) from error
        if points.shape != (count, dimension):
            raise self.refusal(f"gave the shape {points.shape}. Give (points, dimension), here {count, dimension}.")
        if not (inside := (points >= 0) & (points <= 1)).all():
            raise self.refusal(f"gave the value {points[~inside][0]:g}. Give points in the unit cube.")
        return points

    def is_extensible(self, dimension: int) -> bool:
        """Whether a larger set starts with the smaller one. A set that exists in some sizes only does not."""
        sets = (self.draw(count, dimension, generator_for(0, 0, 0)) for count in _TRIED_SIZES)
        try:
            return all(np.array_equal(small, large[: len(small)]) for small, large in pairwise(sets))
        except InputError:
            return False

    def require_randomized(self, dimension: int, set_size: int | None) -> None:
        """Refuse points whose interval would be false. The trials have a seed of their own, so all runs agree."""
        count, moments, ordered = set_size or _FEWEST_DRAWN, [], list[Floats]()
        for trial in range(_TRIALS):
            points = self.draw(count, dimension, generator_for(0, 0, trial))
            if not trial and not np.array_equal(points, self.draw(count, dimension, generator_for(0, 0, trial))):
                raise self.refusal(
                    "gave different points for the same generator, so workers and checkpoints could not share them. "
                    "Take all its randomness from the generator."
                )
            ordered += [np.sort(points, axis=0)] if trial < 3 else []
            moments.append([points.mean() - 1 / 2, np.mean((points - 0.5) ** 2) - 1 / 12])
        # Sorting also shows a set that is only permuted. Three trials, since two may share a value by chance.
        if ((ordered[0] == ordered[1]) & (ordered[1] == ordered[2])).any():
            raise self.refusal(
                "is not randomized, or only in part: some coordinates take the same values in every shift, so the "
                "interval would miss their error. Scramble it, or add generator.random(dimension) modulo 1."
            )
        errors = np.std(moments, axis=0, ddof=1) / _TRIALS**0.5
        if (np.abs(np.mean(moments, axis=0)) > np.maximum(_STANDARD_ERRORS * errors, _LEAST_BIAS)).any():
            raise self.refusal(
                "is not uniform on the unit cube, so means would be biased. Give uniform points, which the run then "
                "maps to the parameters."
            )

    def refusal(self, cause: str) -> InputError:
        """An error that names the rule."""
        return InputError(f"the rule ({self.name.removeprefix(OWN)}) {cause}")


def _from_scipy(kind: Any, count: int, dimension: int, generator: np.random.Generator) -> Any:
    keyword = "rng" if "rng" in inspect.signature(kind).parameters else "seed"  # SciPy 1.15 renamed it
    engine = kind(dimension, **{keyword: generator})
    # Sobol' points are multiples of 2^−bits, and so can be 0. Take the middle of each step.
    return engine.random(count) + (2.0 ** -(engine.bits + 1) if hasattr(engine, "bits") else 0.0)


def _from_qmcpy(points: Any, count: int, dimension: int, generator: np.random.Generator) -> Any:
    # The public `spawn` takes no seed, and gives other points at each call. This is the method that it calls.
    spawned = points._spawn(np.random.SeedSequence(generator.integers(2**63, size=2).tolist()), dimension)  # noqa: SLF001
    return spawned.gen_samples(count, warn=False)


class OwnRule:
    """The `Rule` of such points. Those that are not extensible have one `set_size`."""

    def __init__(
        self, own: OwnPoints, dimension: int, distribution: str, seed: int, level: int, set_size: int | None
    ) -> None:
        self.own, self.dimension, self.distribution = own, dimension, distribution
        self.seed, self.level, self.set_size = seed, level, set_size
        self._kept: dict[int, Floats] = {}

    def points(self, shift: int, start: int, stop: int) -> Floats:
        """As for any `Rule`."""
        whole = self._kept.get(shift)
        if whole is None or len(whole) < stop:
            whole = self._drawn(shift, self.set_size or max(_FEWEST_DRAWN, 2 ** (stop - 1).bit_length()))
            self._kept = (self._kept if whole.size * len(self._kept) < _KEPT_NUMBERS else {}) | {shift: whole}
        points = whole[start:stop]
        if self.distribution == "normal" and ((points == 0) | (points == 1)).any():
            raise self.own.refusal(
                "gave a point on a face of the cube, where a normal parameter is infinite. Keep every coordinate "
                "strictly between 0 and 1; if they are multiples of a step, add half of it."
            )
        return points

    @property
    def first_points(self) -> Floats:
        """Enough to tell this rule from another. Lattices, for one, all share their first two."""
        return self.points(0, 0, self.set_size or _TRIED_SIZES[-1])

    def _drawn(self, shift: int, count: int) -> Floats:
        generator = partial(generator_for, self.seed, self.level, shift)
        points = self.own.draw(count, self.dimension, generator())
        if self.set_size:  # in a random order, any part of the set is unbiased too
            return np.random.Generator(generator().bit_generator.jumped()).permutation(points)  # type: ignore[attr-defined]
        if not shift and not np.array_equal(
            points[: count // 2], self.own.draw(count // 2, self.dimension, generator())
        ):
            raise self.own.refusal(
                f"seemed extensible, but its {count:,} points do not start with its {count // 2:,}. Use fewer points."
            )
        return points

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}
