"""Uncertain inputs: independent random numbers that expressions use by name."""

import keyword
import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import checked_table, finite_number, number_above, one_of
from rtqmc.base.errors import InputError, located
from rtqmc.expressions import RESERVED
from rtqmc.qmc.rules import parameters

_KEYS = {"normal": ("mean", "std"), "lognormal": ("median", "sigma"), "uniform": ("low", "high")}

InputValues = Mapping[str, Floats]
"""Each input's values (B,), under its name as expressions spell it: in lower case."""


@dataclass(frozen=True)
class RandomInput:
    """One input: a `distribution`, and the two numbers that `_KEYS` names for it."""

    distribution: str
    first: float
    second: float

    @classmethod
    def of(cls, table: Any) -> "RandomInput":
        """From a table such as `{"distribution": "normal", "mean": 50.0, "std": 0.4}`."""
        if not isinstance(table, Mapping) or "distribution" not in table:
            raise InputError('give a table such as { distribution = "normal", mean = 50.0, std = 0.4 }.')
        distribution = one_of("distribution", table["distribution"], _KEYS)
        first, second = _KEYS[distribution]
        keys = checked_table(table, ("distribution", first, second), (first, second))
        centre = (number_above if distribution == "lognormal" else finite_number)(first, keys[first])
        return cls(distribution, centre, number_above(second, keys[second], centre if distribution == "uniform" else 0))

    def values(self, y: Floats, source: str) -> Floats:
        """The values for parameters y whose distribution, the `source`, is "normal" or "uniform" on [−½, ½]."""
        if self.distribution == "uniform":
            return self.first + (self.second - self.first) * (ndtr(y) if source == "normal" else y + 0.5)
        normal = y if source == "normal" else parameters(y + 0.5, "normal")
        if self.distribution == "normal":
            return self.first + self.second * normal
        return np.exp(math.log(self.first) + self.second * normal)

    def describe(self) -> dict[str, Any]:
        """The input as a study file gives it."""
        first, second = _KEYS[self.distribution]
        return {"distribution": self.distribution, first: self.first, second: self.second}


class RandomInputs:
    """A problem's inputs. They take the first parameters of y, in their own order, where a lattice is at its best."""

    def __init__(self, tables: Any, source: str) -> None:
        if not isinstance(tables, Mapping):
            raise InputError(f"random is {tables!r}. Give a table from names to distributions.")
        self.source, self.by_name = source, dict[str, RandomInput]()
        for name, table in tables.items():
            with located(f"random.{name}"):
                self._require_usable(name)
                self.by_name[name] = RandomInput.of(table)
        self.count = len(self.by_name)
        self.medians = self.at(np.zeros((1, self.count)))

    def at(self, y: Floats) -> InputValues:
        """The inputs for parameters y (B, s)."""
        with np.errstate(over="ignore"):
            return {
                _spelled(name): variable.values(y[:, column], self.source)
                for column, (name, variable) in enumerate(self.by_name.items())
            }

    def describe(self) -> dict[str, Any]:
        """The inputs as a study file gives them."""
        return {name: variable.describe() for name, variable in self.by_name.items()}

    def _require_usable(self, name: object) -> None:
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(_spelled(name)):
            raise InputError("an expression cannot use this name. Use letters, digits and _, starting with a letter.")
        if _spelled(name) in (*RESERVED, *map(_spelled, self.by_name)):
            raise InputError("this name has a meaning already, and letter case does not count. Choose another.")


def _spelled(name: str) -> str:
    return unicodedata.normalize("NFKC", name.lower())
