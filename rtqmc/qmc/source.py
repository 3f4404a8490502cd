"""From a choice of rule to its points."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from rtqmc.base.errors import InputError
from rtqmc.qmc.acceleration.transform import Transform
from rtqmc.qmc.lattice import Lattice, default_lattice, read_lattice
from rtqmc.qmc.rules import MonteCarlo, Rule, ShiftedLattice, Sobol
from rtqmc.qmc.sampling import DEFAULT_MOST_POINTS, DEFAULT_POINTS, TAILORED, Sampling

Tailor = Callable[[int], Lattice]
"""Gives a vector for at least this many points. Its smaller rules are the same whatever is asked for."""


class PointSource:
    """The rules of one run. `most_points` is the number a shift to use, or with a tolerance not to pass.

    With no parameters, one sample says all: there is one shift of one point, whatever the rule.
    """

    def __init__(
        self, sampling: Sampling, dimension: int, distribution: str, has_tolerance: bool, tailor: Tailor | None
    ) -> None:
        if not dimension:
            sampling, tailor = replace(sampling, rule="monte-carlo", points=1, accelerate=False), None
        self.sampling, self.dimension, self._tailor = sampling, dimension, tailor
        self.distribution = distribution
        self.transform: Transform | None = None  # one that another run has chosen
        self.shifts = sampling.shifts if dimension else 1
        self.most_points = sampling.points or (DEFAULT_MOST_POINTS if has_tolerance else DEFAULT_POINTS)
        self._rules: dict[int, tuple[Lattice | None, Rule]] = {}
        self._lattice: Lattice | None = None
        if sampling.rule != "lattice" or tailor is not None:
            return
        if sampling.lattice in TAILORED:
            raise InputError(
                f"lattice = {sampling.lattice!r} needs a coefficient with modes. "
                "Build a vector with build_lattice, and pass that."
            )
        self._lattice = lattice = _stored_lattice(sampling.lattice)
        remedy = (
            'Use rule = "sobol", or build a larger vector with rtqmc lattice or build_lattice and give that as the '
            "lattice."
        )
        if dimension > lattice.dimension:
            raise InputError(
                f"there are {dimension:,} parameters, and the generating vector has only "
                f"{lattice.dimension:,} dimensions. {remedy}"
            )
        if sampling.points is None and has_tolerance:
            self.most_points = min(self.most_points, lattice.usable_points)
        if self.most_points > lattice.usable_points:
            raise InputError(
                f"points is {self.most_points:,}, and the generating vector is built for at most "
                f"{lattice.usable_points:,}. {remedy}"
            )

    def rule(self, level: int, points: int) -> Rule:
        """The rule of a level, good for `points`. It is the same object for as long as it can be."""
        sampling, lattice = self.sampling, self._lattice_for(points)
        if level not in self._rules or self._rules[level][0] is not lattice:
            rule: Rule
            if lattice is not None:
                vector = lattice.vector[: self.dimension]
                rule = ShiftedLattice(vector, sampling.shifts, sampling.seed, level, sampling.tent)
            else:
                rule = (Sobol if sampling.rule == "sobol" else MonteCarlo)(self.dimension, sampling.seed, level)
            self._rules[level] = lattice, rule
        return self._rules[level][1]

    @property
    def accelerates(self) -> bool:
        """Whether a new run has a pilot."""
        return any(self.sampling.acceleration(self.distribution).values())

    def fixed_at(self, points: int, transform: Transform | None) -> "PointSource":
        """The same samples as a run's: this many a shift, under its transform. A tailored vector is not built again."""
        lattice = self._lattice_for(points) or self.sampling.lattice
        fixed = replace(self.sampling, lattice=lattice, points=points, tolerance=None, relative_tolerance=None)
        if transform is None:
            fixed = replace(fixed, accelerate=False)
        source = PointSource(fixed, self.dimension, self.distribution, False, None)
        source.transform = transform and replace(transform, pilot_solves=0)
        return source

    def describe(self) -> Mapping[str, Any]:
        """What determines the points, but for their number."""
        sampling = self.sampling
        if sampling.rule == "sparse-grid" or not self.dimension:
            return {"rule": sampling.rule if self.dimension else "none"}
        keys: dict[str, Any] = {"rule": sampling.rule, "shifts": sampling.shifts, "seed": sampling.seed}
        if (lattice := self._lattice_for(1) if self._tailor is None else self._tailor(1)) is not None:
            vector = lattice.vector[: self.dimension].astype("<i8")
            keys |= {"tent": sampling.tent, "lattice": hashlib.sha256(vector.tobytes()).hexdigest()}
        return keys | sampling.acceleration(self.distribution)

    def _lattice_for(self, points: int) -> Lattice | None:
        if self._tailor is not None and (self._lattice is None or self._lattice.usable_points < points):
            self._lattice = self._tailor(points)
        return self._lattice


def _stored_lattice(choice: Any) -> Lattice:
    if isinstance(choice, Lattice):
        return choice
    return default_lattice() if choice == "default" else read_lattice(choice)
