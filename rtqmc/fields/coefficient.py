"""Random coefficients: the paper's four models, and any function of x and y."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import number_above, one_of, spelled_as, whole_number
from rtqmc.base.errors import InputError, located
from rtqmc.fields.anisotropy import RegionAnisotropy, check_anisotropy, each_of
from rtqmc.fields.covariances.families import CovarianceModes
from rtqmc.fields.covariances.untruncated import PARAMETERS
from rtqmc.fields.data import Data, RegionData, check_data, describe, tied_to
from rtqmc.fields.measurements import Measurements, check_measurements
from rtqmc.fields.modes import MOST_MODES, Modes, as_modes
from rtqmc.mesh import Mesh


def _checked_quantity(quantity: object) -> str:
    # No nearest match is offered: the wrong guess would invert the field.
    if (known := spelled_as(quantity, ("conductivity", "resistivity"))) is None:
        raise InputError(
            f'quantity is {quantity!r}. Give "conductivity" for K in q = −K ∇u, as for a diffusivity, or a '
            'transmissivity where no [aquifer] gives the thickness. Or give "resistivity" for 1/K.'
        )
    return known


@dataclass(frozen=True, init=False)
class Series:
    """A coefficient that depends on y through Σ ξ(y_j) ψ_j(x)."""

    modes: Modes | Mapping[str, Modes] | None
    quantity: str
    base: RegionData
    gevrey: float | None
    anisotropy: RegionAnisotropy | None
    measurements: Measurements | None
    tensor: ClassVar[bool] = False  # as for a `CustomCoefficient`
    kind: ClassVar[str]
    distribution: ClassVar[str]
    _flat_offset: ClassVar[float]  # a Gevrey ξ is flat at minus this

    def __init__(
        self,
        modes: Modes | Sequence[Data] | Mapping[str, Any] | None = None,
        *,
        quantity: str,
        base: Any = 1.0,
        gevrey: float | None = None,
        anisotropy: Any = None,
        measurements: Any = None,
    ) -> None:
        vars(self).update(
            modes=_checked_modes(modes),
            quantity=_checked_quantity(quantity),
            base=check_data("base", base, by_name=True),
            gevrey=None if gevrey is None else number_above("gevrey", gevrey, 1.0),
            anisotropy=check_anisotropy(anisotropy),
            measurements=check_measurements(measurements),
        )
        self._check_gaussian()

    def _check_gaussian(self) -> None:
        """Untruncated fields and kriging need the sum to be a Gaussian field."""
        if (self.has_whole_field or self.measurements) and (self.kind != "lognormal" or self.gevrey):
            needs = "measurements need" if self.measurements else "an untruncated field, which has no count, needs"
            remedy = "" if self.measurements else ", or give a count"
            raise InputError(f"{needs} a lognormal coefficient without gevrey. Use that{remedy}.")
        if self.has_nugget and self.kind != "lognormal":
            raise InputError("a nugget is a variance of ln K. Use a lognormal coefficient, or leave the nugget out.")
        if self.measurements is None:
            return
        if not any(isinstance(family, CovarianceModes) for family in self.families.values()):
            raise InputError(
                'measurements need a covariance. Give modes such as { kind = "exponential", length = 300 }.'
            )

    @property
    def families(self) -> dict[str | None, Modes]:
        """The modes by region, where None stands for the whole mesh."""
        if isinstance(self.modes, Mapping):
            return dict(self.modes.items())
        return {} if self.modes is None else {None: self.modes}

    @property
    def has_whole_field(self) -> bool:
        """Whether any of its fields is untruncated, and so has no finite series."""
        return any(family.count is None for family in self.families.values())

    @property
    def has_nugget(self) -> bool:
        """Whether any of its covariances has one."""
        return any(isinstance(family, CovarianceModes) and family.nugget for family in self.families.values())

    @property
    def dimension(self) -> int:
        """s, the number of parameters."""
        return sum(family.count or PARAMETERS for family in self.families.values())

    def on(self, mesh: Mesh) -> Series:
        """The coefficient with its cell values and measurements tied to `mesh`."""
        base = tied_to(mesh, "base", self.base)
        measurements = self.measurements and self.measurements.on(mesh, self.has_nugget)
        return _with(self, base=base, anisotropy=each_of(self.anisotropy, "on", mesh), measurements=measurements)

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
        # The order of the regions decides which parameters each one takes.
        by_region = [{"region": name, "modes": family.describe()} for name, family in self.families.items()]
        keys["modes"] = by_region if isinstance(self.modes, Mapping) else self.modes and self.modes.describe()
        if self.measurements:
            keys["measurements"] = self.measurements.describe()
        if self.gevrey:
            keys["gevrey"] = self.gevrey
        return keys | _described_anisotropy(self)


def _checked_modes(modes: Any) -> Modes | dict[str, Modes] | None:
    if not isinstance(modes, Mapping):
        return None if modes is None else as_modes(modes)
    if not modes or not all(isinstance(name, str) for name in modes):
        raise InputError("a table of modes needs the names of one or more regions as its keys.")
    table = {}
    for name, family in modes.items():
        with located(f"modes.{name}"):
            table[name] = as_modes(family)
    return table


def _with(coefficient: Any, **changes: Any) -> Any:
    changed = copy(coefficient)
    vars(changed).update(changes)
    return changed


def _described_anisotropy(coefficient: Any) -> dict[str, Any]:
    return {} if coefficient.anisotropy is None else {"anisotropy": each_of(coefficient.anisotropy, "describe")}


def _flat_slope(t: Floats, omega: float) -> Floats:
    """The derivative of exp(−t^−ω) for t ≥ 0."""
    logarithm = np.log(np.maximum(t, 1e-300))
    with np.errstate(over="ignore"):
        return omega * np.exp(-np.exp(-omega * logarithm) - (omega + 1) * logarithm)


class Affine(Series):
    """The coefficient `base + Σ ξ(y_j) ψ_j`, with y_j uniform on [−½, ½].

    Args:
        modes: The ψ_j: a family such as `Sine`, or a list of data. With none, the coefficient is just `base`.
        quantity: Whether this is the "conductivity" 1/a or the "resistivity" a.
        base: Data, or a table of data by region.
        gevrey: With an order σ > 1, ξ(t) = exp(−(t + ½)^−ω) and ω = 1/(σ − 1). By default ξ(t) = t.
        anisotropy: An `Anisotropy`, or a table of them by region, which makes it a tensor.
        measurements: Refused: only a `Lognormal` field can be conditioned.

    >>> import rtqmc
    >>> field = Affine([1.0], quantity="conductivity", base=2.0)  # uniform from 1.5 to 2.5
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> round(rtqmc.Outflow("outlet")(rtqmc.discretize(problem).solve([0.25])), 9)
    2.25
    """

    kind = "affine"
    distribution = "uniform"
    _flat_offset = 0.5

    def least_sum(self, modes: Floats) -> Floats:
        """The least value over all y of Σ ξ(y_j) ψ_j, from the modes' values (points, s)."""
        low, high = self.amplitudes(np.array([-0.5, 0.5]))
        return np.minimum(low * modes, high * modes).sum(axis=1)


class Lognormal(Series):
    """The coefficient `base · exp(Σ ξ(y_j) ψ_j)`, with y_j standard normal.

    Args:
        modes: The ψ_j: a covariance such as `Matern`, a family such as `Sine`, or a list of data. A table of them by
            region gives independent fields. With none, the coefficient is just `base`.
        quantity: Whether this is the "conductivity" 1/a or the "resistivity" a.
        base: The median: data, or a table of data by region.
        gevrey: With an order σ > 1, ξ(t) = sign(t) exp(−|t|^−ω) and ω = 1/(σ − 1). By default ξ(t) = t.
        anisotropy: An `Anisotropy`, or a table of them by region, which makes it a tensor.
        measurements: `Measurements`, which condition the fields that have a covariance.

    >>> import rtqmc
    >>> field = Lognormal(rtqmc.Matern(count=20, length=0.3), quantity="conductivity", base=5.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> round(rtqmc.Outflow("outlet")(rtqmc.discretize(problem).solve()), 9)  # in the median field
    5.0
    """

    kind = "lognormal"
    distribution = "normal"
    _flat_offset = 0.0


@dataclass(frozen=True)
class CustomCoefficient:
    """A coefficient from any vectorised function of the place x and the random parameters y.

    Args:
        function: Takes x (dim, points) and y (samples, dimension), and gives values (samples, points).
        dimension: The number of parameters y_j, which are independent.
        distribution: Theirs: "uniform" on [−½, ½], or standard "normal".
        quantity: Whether this is the "conductivity" 1/a or the "resistivity" a.
        anisotropy: An `Anisotropy`, or a table of them by region, which makes it a tensor.
        tensor: Whether the function itself gives a tensor, of shape (dim, dim, samples, points). That must be
            symmetric and positive definite.

    >>> import rtqmc
    >>> def uniform_ground(x, y):
    ...     return 1 + y**2 + 0 * x[0]
    >>> field = CustomCoefficient(uniform_ground, dimension=1, distribution="normal", quantity="conductivity")
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> round(rtqmc.Outflow("outlet")(rtqmc.discretize(problem).solve([2.0])), 9)
    5.0
    """

    function: Callable[[Floats, Floats], ArrayLike]
    _: KW_ONLY
    dimension: int
    distribution: str
    quantity: str
    anisotropy: Any = None
    tensor: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"the coefficient's function is {self.function!r}. Give a function of x and y.")
        object.__setattr__(self, "dimension", whole_number("dimension", self.dimension, 1, MOST_MODES))
        object.__setattr__(self, "distribution", one_of("distribution", self.distribution, ("uniform", "normal")))
        object.__setattr__(self, "quantity", _checked_quantity(self.quantity))
        object.__setattr__(self, "anisotropy", check_anisotropy(self.anisotropy))
        if not isinstance(self.tensor, bool):
            raise InputError(f"tensor is {self.tensor!r}. Give True or False.")
        if self.tensor and self.anisotropy is not None:
            raise InputError("the function gives a tensor already. Put the anisotropy into that, or leave tensor out.")

    def values(self, x: Floats, y: Floats) -> Floats:
        """What the function gives for x (dim, points) and y (samples, dimension), if that has the right shape."""
        given, axes = self.function(x.copy(), y.copy()), (len(x), len(x))
        shape = (*axes * self.tensor, len(y), x.shape[1])
        try:
            values = np.asarray(given)
        except ValueError:
            raise InputError(
                f"the coefficient's function returned entries of different shapes. Give each the shape {shape[-2:]}, "
                "as np.broadcast_arrays does."
            ) from None
        if values.shape != shape or values.dtype.kind not in "iuf":
            raise InputError(
                f"the coefficient's function returned {values.dtype} of shape {values.shape} for x of shape "
                f"{x.shape} and y of shape {y.shape}. Return real values of shape {shape}."
                + " For a tensor, say tensor=True."
                * (values.shape == axes + shape)
            )
        return values

    def on(self, mesh: Mesh) -> CustomCoefficient:
        """The coefficient with its cell values tied to `mesh`."""
        return _with(self, anisotropy=each_of(self.anisotropy, "on", mesh))

    def describe(self) -> dict[str, Any]:
        """What can be said of the coefficient in JSON."""
        keys = {key: getattr(self, key) for key in ("dimension", "distribution", "quantity")}
        keys |= {"tensor": True} if self.tensor else {}
        return {"function": "<function>"} | keys | {"kind": "custom"} | _described_anisotropy(self)


Coefficient = Series | CustomCoefficient
