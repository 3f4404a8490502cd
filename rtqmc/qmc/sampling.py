"""How to sample, and when to stop."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any, TypedDict

import numpy as np
from scipy.special import stdtrit

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import flag, number_above, one_of, power_of_two, spelled_as, unknown, whole_number
from rtqmc.base.errors import InputError
from rtqmc.qmc.lattice import Lattice
from rtqmc.qmc.own_points import OwnPoints

RULES = ("lattice", "sobol", "monte-carlo", "sparse-grid")
TAILORED = ("cbc", "cbc-theory")
DEFAULT_POINTS, DEFAULT_MOST_POINTS = 2**10, 2**20
MOST_POINTS, MOST_SHIFTS = 2**30, 2**12


class SamplingOptions(TypedDict, total=False):
    """The keywords that `estimate`, `integrate`, `compare` and `budget` share: see `Sampling`."""

    rule: Any
    lattice: str | PathLike[str] | Lattice
    points: int | None
    shifts: int
    seed: int
    tent: bool
    tolerance: float | None
    relative_tolerance: float | None
    accelerate: bool | None
    mesh_check: bool


@dataclass(frozen=True)
class Tolerance:
    """A bound on the half-width of the 95% interval. With both parts given, meeting either is enough.

    A user's function `may_be_rare`: if all its samples so far are equal, that does not show that it is constant.
    """

    absolute: float | None
    relative: float | None
    may_be_rare: bool = False

    def allowed(self, mean: Floats) -> float:
        """The largest half-width that will do, at this mean."""
        return max(self.absolute or 0.0, (self.relative or 0.0) * float(np.linalg.norm(mean)))


@dataclass(frozen=True)
class Sampling:
    """The checked sampling options of a run.

    `points` is for each shift, and with a tolerance it is the most to use. A sparse grid may use points × shifts.
    """

    rule: str | OwnPoints = "lattice"
    lattice: str | PathLike[str] | Lattice = "default"
    points: int | None = None
    shifts: int = 16
    seed: int = 0
    tent: bool = True
    tolerance: float | None = None
    relative_tolerance: float | None = None
    accelerate: bool | None = None
    mesh_check: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.lattice, str | PathLike | Lattice):
            raise InputError(f'lattice is {self.lattice!r}. Give "default", "cbc", a file, or a Lattice.')
        if isinstance(self.shifts, int) and self.shifts < 2:
            raise InputError(f"shifts is {self.shifts}, and an error bar needs at least 2. Use 16, the default.")
        vars(self).update(
            rule=_checked_rule(self.rule),
            lattice=named_lattice(self.lattice) or self.lattice,
            points=None if self.points is None else power_of_two("points", self.points, 1, MOST_POINTS),
            shifts=whole_number("shifts", self.shifts, 2, MOST_SHIFTS),
            seed=whole_number("seed", self.seed, 0),
            tent=flag("tent", self.tent),
            mesh_check=flag("mesh_check", self.mesh_check),
            accelerate=None if self.accelerate is None else flag("accelerate", self.accelerate),
        )
        for name in ("tolerance", "relative_tolerance"):
            if getattr(self, name) is not None:
                vars(self)[name] = number_above(name, getattr(self, name))

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Sampling":
        """As the constructor, but an unknown keyword gets its nearest matches."""
        names = [field.name for field in dataclasses.fields(cls)]
        for name in options:
            if name not in names:
                raise unknown("sampling option", name, names)
        return cls(**options)

    @property
    def _accelerates_by_default(self) -> bool:
        return self.rule == "lattice" and self.tent

    @property
    def samples_rare_events(self) -> bool:
        """Whether rare events get importance sampling of their own. That is a part of `accelerate`."""
        return self._accelerates_by_default if self.accelerate is None else self.accelerate

    def acceleration(self, distribution: str) -> dict[str, bool]:
        """What a study's description says of `accelerate`: nothing where it is off by default, or needs no pilot."""
        is_on_offer = self._accelerates_by_default or self.accelerate
        if distribution != "normal" or self.rule == "sparse-grid" or not is_on_offer:
            return {}
        return {"accelerate": self.accelerate is not False}

    def tolerance_for(self, absolute: float | None, relative: float | None, may_be_rare: bool) -> Tolerance | None:
        """An output's own tolerance if it has one, else the run's, if there is one."""
        if absolute is None and relative is None:
            absolute, relative = self.tolerance, self.relative_tolerance
        return None if absolute is None and relative is None else Tolerance(absolute, relative, may_be_rare)


def _checked_rule(choice: object) -> str | OwnPoints:
    if isinstance(choice, OwnPoints):
        return choice
    is_own = callable(choice) or hasattr(choice, "fast_forward")  # a SciPy engine itself gets a refusal of its own
    return OwnPoints(choice) if is_own else one_of("rule", choice, RULES)


def named_lattice(choice: object) -> str | None:
    """Return "default" or one of `TAILORED` if `choice` spells that, and None for a file or a vector."""
    return spelled_as(choice, ("default", *TAILORED))


def student_factor(shifts: int) -> float:
    """The half-width of the 95% interval over the root-mean-square error."""
    return float(stdtrit(max(shifts - 1, 1), 0.975))
