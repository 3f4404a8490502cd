"""Turns a choice of rule into its points, for a run or for solving one of a run's samples again."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.qmc.acceleration.transform import Transform
from rtqmc.qmc.lattice import Lattice, default_lattice, read_lattice
from rtqmc.qmc.own_points import MOST_NUMBERS, OWN, OwnPoints, OwnRule
from rtqmc.qmc.rules import MonteCarlo, Rule, ShiftedLattice, Sobol, parameters
from rtqmc.qmc.sampling import DEFAULT_MOST_POINTS, DEFAULT_POINTS, TAILORED, Sampling

Tailor = Callable[[int], Lattice]
"""Gives a vector for at least this many points. Its smaller rules are the same whatever is asked for."""


class PointSource:
    """Makes the rules of one run. Each shift takes `most_points` points, or with a tolerance at most that many.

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
        self.set_size: int | None = None  # of a user's points that are not extensible
        if isinstance(sampling.rule, OwnPoints):
            self._try_out(sampling.rule, has_tolerance)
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

    def _try_out(self, own: OwnPoints, has_tolerance: bool) -> None:
        most = 2 ** ((MOST_NUMBERS // self.dimension).bit_length() - 1)
        if self.sampling.points is None:
            self.most_points = min(self.most_points, most)
        if self.most_points > most:
            raise own.refusal(f"is drawn whole, which allows {most:,} points here. Use more shifts of fewer points.")
        self.set_size = None if own.is_extensible(self.dimension) else self.most_points
        own.require_randomized(self.dimension, None if has_tolerance else self.set_size)
        if has_tolerance:
            self.require_extensible("a tolerance")

    def require_extensible(self, what: str) -> None:
        """Refuse `what`, which adds points as it goes, if the rule cannot."""
        if isinstance(own := self.sampling.rule, OwnPoints) and self.set_size:
            raise own.refusal(
                f"is not extensible: a larger set does not start with the smaller one, which {what} needs. "
                "Give a number of points on one level with no tolerance, or use a sequence such as Sobol'."
            )

    def first_points(self) -> Floats:
        """Those by which a checkpoint knows the rule."""
        rule = self.rule(0, 2)
        return rule.first_points if isinstance(rule, OwnRule) else rule.points(0, 0, 2)

    def rule(self, level: int, points: int) -> Rule:
        """The rule of a level, good for `points`. It is the same object for as long as it can be."""
        sampling, lattice = self.sampling, self._lattice_for(points)
        if level not in self._rules or self._rules[level][0] is not lattice:
            rule: Rule
            if lattice is not None:
                vector = lattice.vector[: self.dimension]
                rule = ShiftedLattice(vector, sampling.shifts, sampling.seed, level, sampling.tent)
            elif isinstance(sampling.rule, OwnPoints):
                rule = OwnRule(sampling.rule, self.dimension, self.distribution, sampling.seed, level, self.set_size)
            else:
                rule = (Sobol if sampling.rule == "sobol" else MonteCarlo)(self.dimension, sampling.seed, level)
            self._rules[level] = lattice, rule
        return self._rules[level][1]

    @property
    def accelerates(self) -> bool:
        """Whether a new run has a pilot."""
        return any(self.sampling.acceleration(self.distribution).values())

    def fixed_at(self, points: int, transform: Transform | None) -> PointSource:
        """Return a source that repeats a run's samples: so many `points` for each shift, under its `transform`.

        A tailored vector is not built again.
        """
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
        keys: dict[str, Any] = {"rule": str(sampling.rule), "shifts": sampling.shifts, "seed": sampling.seed}
        keys |= {"set_size": self.set_size} if self.set_size else {}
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


# --- A run's samples by number, so that any of them can be solved again.


def describe_sampler(source: PointSource, points: int, transform: Transform | None) -> dict[str, Any]:
    """All that fixes the samples, for JSON. Arrays are packed, to keep them exact and on one line."""
    entry: dict[str, Any] = {
        "rule": str(source.sampling.rule),
        "seed": source.sampling.seed,
        "tent": source.sampling.tent,
    }
    entry |= {"dimension": source.dimension, "distribution": source.distribution}
    arrays: dict[str, Any] = {}
    if isinstance(rule := source.rule(0, points), ShiftedLattice):
        arrays["vector"] = rule.vector
    if transform is not None and len(transform.places):
        entry["offset"] = transform.offset
        arrays |= {"places": transform.places, "widths": transform.widths}
        arrays |= {} if transform.rotation is None else {"rotation": transform.rotation}
    return entry | {name: base64.b64encode(array.astype("<f8").tobytes()).decode() for name, array in arrays.items()}


def point_of(entry: Mapping[str, Any], points: int, shifts: int, shift: int, point: int) -> Floats:
    """One y of a run of so many `points` and `shifts`, whose `entry` is from `describe_sampler`."""
    if entry["rule"].startswith(OWN):
        raise InputError(
            "this run had points of your own, which a result does not hold. To keep each sample's y, make it an "
            "output, such as lambda solutions: solutions.y[:, 0], and write a file of samples."
        )
    lattice = Lattice(_unpacked(entry, "vector").astype(int), 2**30) if "vector" in entry else "default"
    sampling = Sampling(entry["rule"], lattice, points, max(2, shifts), entry["seed"], entry["tent"])
    rule = PointSource(sampling, entry["dimension"], entry["distribution"], False, None).rule(0, points)
    y = parameters(rule.points(shift, point, point + 1), entry["distribution"])
    if "places" not in entry:
        return y[0]
    places = _unpacked(entry, "places").astype(int)
    rotation = _unpacked(entry, "rotation").reshape(len(places), -1) if "rotation" in entry else None
    return Transform(places, _unpacked(entry, "widths"), rotation, entry["offset"])(y, 1).y[0]


def _unpacked(entry: Mapping[str, Any], name: str) -> Floats:
    return np.frombuffer(base64.b64decode(entry[name]), "<f8")
