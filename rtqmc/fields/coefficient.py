"""Random coefficients: the paper's four models, and any function of x and y."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import number_above, one_of, spelled_as, whole_number
from rtqmc.base.errors import InputError
from rtqmc.fields.anisotropy import RegionAnisotropy, check_anisotropy, each_of
from rtqmc.fields.data import Data, RegionData, check_data, describe, tied_to
from rtqmc.fields.modes import MOST_MODES, Modes, as_modes
from rtqmc.mesh import Mesh


def _checked_quantity(quantity: object) -> str:
    # No nearest match is offered: the wrong guess would invert the field.
    if (known := spelled_as(quantity, ("conductivity", "resistivity"))) is None:
        raise InputError(
            f'quantity is {quantity!r}. Give "conductivity" for K in q = −K ∇u, as for a transmissivity or a '
            'diffusivity, or "resistivity" for 1/K.'
        )
    return known


@dataclass(frozen=True, init=False)
class Series:
    """A coefficient that depends on y through Σ ξ(y_j) ψ_j(x)."""

    modes: Modes | None
    quantity: str
    base: RegionData
    gevrey: float | None
    anisotropy: RegionAnisotropy | None
    kind: ClassVar[str]
    distribution: ClassVar[str]
    _flat_offset: ClassVar[float]  # a Gevrey ξ is flat at minus this

    def __init__(
        self,
        modes: Modes | Sequence[Data] | None = None,
        *,
        quantity: str,
        base: Any = 1.0,
        gevrey: float | None = None,
        anisotropy: Any = None,
    ) -> None:
        vars(self).update(
            modes=None if modes is None else as_modes(modes),
            quantity=_checked_quantity(quantity),
            base=check_data("base", base, by_name=True),
            gevrey=None if gevrey is None else number_above("gevrey", gevrey, 1.0),
            anisotropy=check_anisotropy(anisotropy),
        )

    @property
    def dimension(self) -> int:
        """s, the number of parameters."""
        return 0 if self.modes is None else self.modes.count

    def on(self, mesh: Mesh) -> "Series":
        """The coefficient with its cell values tied to `mesh`."""
        return _with(self, base=tied_to(mesh, "base", self.base), anisotropy=_tied_anisotropy(self, mesh))

    def amplitudes(self, y: Floats) -> Floats:
        """ξ(y), entry by entry."""
        if self.gevrey is None:
            return y
        t = y + self._flat_offset
        with np.errstate(divide="ignore", over="ignore"):
            return np.sign(t) * np.exp(-(np.abs(t) ** (-1 / (self.gevrey - 1))))

    @property
    def neutral(self) -> float:
        """The y_j that switches a mode off."""
        return -self._flat_offset if self.gevrey else 0.0

    def slopes(self, y: Floats) -> Floats:
        """ξ'(y), entry by entry."""
        if self.gevrey is None:
            return np.ones_like(y)
        return _flat_slope(np.abs(y + self._flat_offset), 1 / (self.gevrey - 1))

    @property
    def largest_slope(self) -> float:
        """The supremum of |ξ'|."""
        if self.gevrey is None:
            return 1.0
        omega = 1 / (self.gevrey - 1)
        return float(_flat_slope(np.array(omega / (omega + 1)) ** (1 / omega), omega))

    def describe(self) -> dict[str, Any]:
        """The coefficient as a study file gives it."""
        keys = {"kind": self.kind, "quantity": self.quantity, "base": describe(self.base)}
        keys["modes"] = None if self.modes is None else self.modes.describe()
        return keys | ({"gevrey": self.gevrey} if self.gevrey else {}) | _described_anisotropy(self)


def _with(coefficient: Any, **changes: Any) -> Any:
    changed = copy(coefficient)
    vars(changed).update(changes)
    return changed


def _tied_anisotropy(coefficient: Any, mesh: Mesh) -> RegionAnisotropy | None:
    return None if coefficient.anisotropy is None else each_of(coefficient.anisotropy, "on", mesh)


def _described_anisotropy(coefficient: Any) -> dict[str, Any]:
    return {} if coefficient.anisotropy is None else {"anisotropy": each_of(coefficient.anisotropy, "describe")}


def _flat_slope(t: Floats, omega: float) -> Floats:
    """The derivative of exp(−t^−ω) for t ≥ 0."""
    logarithm = np.log(np.maximum(t, 1e-300))
    with np.errstate(over="ignore"):
        return omega * np.exp(-np.exp(-omega * logarithm) - (omega + 1) * logarithm)


class Affine(Series):
    """`base + Σ ξ(y_j) ψ_j` with y_j uniform on [−½, ½].

    `quantity` says whether this is the "conductivity" 1/a or the "resistivity" a. ξ(t) = t, or with a
    Gevrey order σ > 1, ξ(t) = exp(−(t + ½)^−ω) and ω = 1/(σ − 1). With no modes it is just `base`.
    An `Anisotropy`, or a table of them by region, makes it a tensor.
    """

    kind = "affine"
    distribution = "uniform"
    _flat_offset = 0.5

    def least_sum(self, modes: Floats) -> Floats:
        """The least value over all y of Σ ξ(y_j) ψ_j, from the modes' values (points, s)."""
        low, high = self.amplitudes(np.array([-0.5, 0.5]))
        return np.minimum(low * modes, high * modes).sum(axis=1)


class Lognormal(Series):
    """`base · exp(Σ ξ(y_j) ψ_j)` with y_j standard normal.

    `quantity` says whether this is the "conductivity" 1/a or the "resistivity" a. ξ(t) = t, or with a
    Gevrey order σ > 1, ξ(t) = sign(t) exp(−|t|^−ω) and ω = 1/(σ − 1). With no modes it is just `base`.
    An `Anisotropy`, or a table of them by region, makes it a tensor.
    """

    kind = "lognormal"
    distribution = "normal"
    _flat_offset = 0.0


@dataclass(frozen=True)
class CustomCoefficient:
    """Any vectorised `function(x, y)`: x is (dim, points), y is (samples, dimension), the result (samples, points).

    The y_j are independent, and `distribution` is "uniform" on [−½, ½] or standard "normal".
    """

    function: Callable[[Floats, Floats], ArrayLike]
    _: KW_ONLY
    dimension: int
    distribution: str
    quantity: str
    anisotropy: Any = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"the coefficient's function is {self.function!r}. Give a function of x and y.")
        object.__setattr__(self, "dimension", whole_number("dimension", self.dimension, 1, MOST_MODES))
        object.__setattr__(self, "distribution", one_of("distribution", self.distribution, ("uniform", "normal")))
        object.__setattr__(self, "quantity", _checked_quantity(self.quantity))
        object.__setattr__(self, "anisotropy", check_anisotropy(self.anisotropy))

    def on(self, mesh: Mesh) -> "CustomCoefficient":
        """The coefficient with its cell values tied to `mesh`."""
        return _with(self, anisotropy=_tied_anisotropy(self, mesh))

    def describe(self) -> dict[str, Any]:
        """What can be said of the coefficient in JSON."""
        keys = {key: getattr(self, key) for key in ("dimension", "distribution", "quantity")}
        return {"function": "<function>"} | keys | {"kind": "custom"} | _described_anisotropy(self)


Coefficient = Series | CustomCoefficient
