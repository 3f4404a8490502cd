"""What is asked of a quantity besides its mean."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats
from rtqmc.base.checks import finite_number
from rtqmc.base.errors import InputError

KEYS = ("quantiles", "above", "below")
_ROUNDING = 1e-11  # of a threshold; the solvers give no more digits


class Event(NamedTuple):
    """That a value is strictly on one `side` of a `threshold`: "above" or "below".

    A value within rounding of the threshold is equal to it, and so on neither side.
    """

    side: str
    threshold: float

    @property
    def edge(self) -> float:
        """The value beyond which it holds."""
        return self.threshold + (1 if self.side == "above" else -1) * _ROUNDING * abs(self.threshold)

    def margin(self, values: Floats) -> Floats:
        """How far the values are into the event; negative outside it."""
        return values - self.edge if self.side == "above" else self.edge - values

    def holds(self, values: Floats) -> Bools:
        """Where it happens."""
        return self.margin(values) > 0


@dataclass(frozen=True)
class Questions:
    """The levels of `quantiles`, and the thresholds that the quantity may be `above` or `below`."""

    quantiles: tuple[float, ...] = ()
    above: tuple[float, ...] = ()
    below: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        vars(self).update({key: _numbers(key, getattr(self, key)) for key in KEYS})
        for level in self.quantiles:
            if not 0 < level < 1:
                remedy = f"{level / 100:g} for {level:g}%" if 1 < level < 100 else "[0.05, 0.95]"
                raise InputError(f"quantiles holds {level:g}. Give levels strictly between 0 and 1, such as {remedy}.")

    def __bool__(self) -> bool:
        return bool(self.quantiles or self.events)

    @property
    def events(self) -> list[Event]:
        """Those `above`, and then those `below`."""
        return [Event(side, threshold) for side in ("above", "below") for threshold in getattr(self, side)]

    def describe(self) -> dict[str, Any]:
        """The keys that are given, as a study file gives them."""
        return {key: list(values) for key, values in asdict(self).items() if values}


def _numbers(key: str, given: Any) -> tuple[float, ...]:
    """One number, or a list of them."""
    given = given.tolist() if isinstance(given, np.ndarray) else () if given is None else given
    if isinstance(given, list | tuple | range):
        return tuple(finite_number(f"an entry of {key}", entry) for entry in given)
    return (finite_number(key, given),)
