"""Covariances as users give them: by name, or as a function."""

from __future__ import annotations

import dataclasses
import itertools
import math
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import finite_number, number_above, whole_number
from rtqmc.base.errors import InputError, warn
from rtqmc.fields.anisotropy import rotation_of
from rtqmc.fields.covariances.covariance import (
    NOT_A_COVARIANCE,
    Covariance,
    Kernel,
    kronecker_points,
    matern_correlation,
    of_lags,
    quick_matern_correlation,
    spherical_correlation,
)
from rtqmc.fields.covariances.karhunen_loeve import MOST_EIGENMODES, conditioned_modes, expand
from rtqmc.fields.covariances.kriging import Kriging
from rtqmc.fields.covariances.untruncated import UntruncatedField
from rtqmc.fields.data import describe, evaluate
from rtqmc.fields.modes import ModeSet
from rtqmc.mesh import Mesh

_GIVE_NUGGET = "Give a function that has no jump at lag 0, and the nugget as a keyword, such as nugget=model.nugget."


class CovarianceModes(ABC):
    """The first `count` Karhunen-Loève modes of a covariance, or with no count the untruncated field."""

    count: int | None
    grid_nodes: int | None
    nugget: float

    @abstractmethod
    def covariance_on(self, mesh: Mesh) -> Covariance:
        """The covariance in the coordinates of `mesh`."""

    @abstractmethod
    def _expanded(self, count: int, mesh: Mesh) -> ModeSet:
        """The modes, if there are no measurements."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The keys of a study file."""

    def on(self, mesh: Mesh, kriging: Kriging | None = None) -> Any:
        """The `ModeSet` or the `UntruncatedField` on the domain that `mesh` covers."""
        if self.count is None:
            covariance = self.covariance_on(mesh) if kriging is None else kriging.covariance
            return UntruncatedField(covariance, mesh.bounds, kriging, self.grid_nodes)
        return self._expanded(self.count, mesh) if kriging is None else conditioned_modes(kriging, self.count, mesh)

    def _check_shared_keys(self) -> None:
        vars(self)["nugget"] = finite_number("nugget", self.nugget)
        if self.nugget < 0:
            raise InputError(f"nugget is {self.nugget:g}, and it is a variance. Give 0 or more.")
        if self.count is not None:
            vars(self)["count"] = whole_number("count", self.count, 1, MOST_EIGENMODES)
        if self.grid_nodes is not None:
            vars(self)["grid_nodes"] = whole_number("grid_nodes", self.grid_nodes, 256, 2**32)
            if self.count is not None:
                raise InputError("grid_nodes is for an untruncated field, which has no count. Keep one of them.")

    def _described_shared_keys(self) -> dict[str, Any]:
        return {"count": self.count} | {key: value for key in ("grid_nodes", "nugget") if (value := getattr(self, key))}


class _Named(CovarianceModes):
    """A covariance that has a name in study files. It depends on the distance, in lengths that may differ by axis."""

    kind: ClassVar[str]
    length: Any
    variance: float
    angle: Any
    smoothness: float

    def __post_init__(self) -> None:
        self._check_shared_keys()
        if self.length is None:
            raise InputError("the key 'length' is missing. Add the correlation length, in the mesh's units.")
        vars(self).update(
            length=_each(number_above, "length", self.length),
            variance=number_above("variance", self.variance),
            angle=_each(finite_number, "angle", self.angle),
        )

    def _radial(self, is_exact: bool) -> Callable[[Floats], Floats]:
        formula = matern_correlation if is_exact else quick_matern_correlation
        return partial(formula, smoothness=self.smoothness)

    def covariance_on(self, mesh: Mesh) -> Covariance:
        """The covariance in the coordinates of `mesh`."""
        if np.shape(self.length) not in ((), (mesh.dim,)):
            raise InputError(
                f"length is {self.length}, but the mesh has {mesh.dim} dimension(s). "
                "Give one length, or one for each axis."
            )
        angles = np.atleast_1d(self.angle)
        if (mesh.dim, len(angles)) not in ((2, 1), (3, 1), (3, 3)) and angles.any():
            raise InputError(
                f"angle is {self.angle}, and the mesh is {mesh.dim}D. Give one in 2D, and one or three in 3D."
            )
        to_lengths = rotation_of(angles if np.ptp(self.length) else [], mesh.dim).T / np.reshape(self.length, (-1, 1))
        return Covariance(self.variance, partial(of_lags, self._radial(False)), to_lengths, mesh.origin)

    def _expanded(self, count: int, mesh: Mesh) -> ModeSet:
        covariance, length = self.covariance_on(mesh), np.full(mesh.dim, self.length)
        correlation: Kernel = partial(of_lags, self._radial(True))
        if np.any(self.angle):
            length = covariance.length
            correlation = partial(_transformed, correlation, covariance.to_lengths * length)
        modes = expand(correlation, self.variance, length, count, mesh, is_definite=True)
        # λ_j falls as j^−(1 + 2ν/dim). The φ_j are bounded on an interval; elsewhere Sobolev's embedding only
        # gives sup|φ_j| ≲ j^(1/2 + ε), and a guaranteed rate may rest on no more.
        summability = 2 / (2 * self.smoothness + 1) if mesh.dim == 1 else mesh.dim / self.smoothness
        return dataclasses.replace(modes, summability=summability)

    def describe(self) -> dict[str, Any]:
        """The keys of a study file."""
        keys = {"kind": self.kind} | self._described_shared_keys()
        keys |= {"length": np.asarray(self.length).tolist(), "variance": self.variance}
        return keys | ({"angle": np.asarray(self.angle).tolist()} if np.any(self.angle) else {})


@dataclass(frozen=True)
class Matern(_Named):
    """The covariance variance · 2^(1−ν)/Γ(ν) · t^ν K_ν(t), with t = √(2ν) |lag / length|.

    Args:
        count: The number of Karhunen-Loève modes. Without it the untruncated field is sampled.
        length: The correlation length, which must be given: one number, or one for each principal axis.
        variance: That of the logarithm, for a lognormal coefficient.
        smoothness: ν. 0.5 gives the `Exponential` covariance, and inf the `Gaussian` one.
        angle: Degrees counterclockwise from the x axis to the first principal axis, as for an `Anisotropy`.
        grid_nodes: About how many nodes an untruncated field's FFT has, if the default will not do.
        nugget: A further variance of the logarithm, which is not correlated in space. It adds to the error variance of
            each measurement, and multiplies the conductivity by exp((1/2 − 1/dim) nugget).

    >>> import rtqmc
    >>> field = rtqmc.Lognormal(Matern(length=[0.4, 0.1], angle=30), quantity="conductivity")
    >>> rtqmc.Problem(rtqmc.builtin_mesh("square"), field, source=1).dimension
    256
    """

    count: int | None = None
    length: float | Sequence[float] | None = None
    variance: float = 1.0
    smoothness: float = 1.5
    _: KW_ONLY
    angle: float | Sequence[float] = 0.0
    grid_nodes: int | None = None
    nugget: float = 0.0
    kind = "matern"

    def __post_init__(self) -> None:
        super().__post_init__()
        gaussian = isinstance(self.smoothness, float | np.floating) and self.smoothness == math.inf
        vars(self)["smoothness"] = math.inf if gaussian else number_above("smoothness (unless inf)", self.smoothness)

    def describe(self) -> dict[str, Any]:
        """The keys of a study file. JSON has no infinity, so that smoothness is the text "inf"."""
        return super().describe() | {"smoothness": "inf" if self.smoothness == math.inf else self.smoothness}


@dataclass(frozen=True, kw_only=True)
class _OfFixedSmoothness(_Named):
    length: float | Sequence[float]
    variance: float = 1.0
    angle: float | Sequence[float] = 0.0
    count: int | None = None
    grid_nodes: int | None = None
    nugget: float = 0.0


class Exponential(_OfFixedSmoothness):
    """The covariance `variance · exp(−r)`, with `r = |lag / length|`. Its fields are rough.

    Args:
        length: The correlation length: one number, or one for each principal axis.
        variance: That of the logarithm, for a lognormal coefficient.
        angle, count, grid_nodes, nugget: As for `Matern`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal(Exponential(length=0.3, variance=2.0), quantity="conductivity")
    >>> rtqmc.Problem(rtqmc.builtin_mesh("interval"), field).has_whole_field
    True
    """

    kind, smoothness = "exponential", 0.5


class Gaussian(_OfFixedSmoothness):
    """The covariance `variance · exp(−r² / 2)`, with `r = |lag / length|`. Its fields are very smooth.

    Args:
        length: The correlation length: one number, or one for each principal axis.
        variance: That of the logarithm, for a lognormal coefficient.
        angle, count, grid_nodes, nugget: As for `Matern`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal(Gaussian(length=0.3, variance=2.0), quantity="conductivity")
    >>> rtqmc.Problem(rtqmc.builtin_mesh("interval"), field).has_whole_field
    True
    """

    kind, smoothness = "gaussian", math.inf


class Spherical(_OfFixedSmoothness):
    """The covariance `variance · (1 − 1.5 r + 0.5 r³)` up to `r = |lag / length| = 1`, and 0 beyond.

    Args:
        length: The range: one number, or one for each principal axis.
        variance: That of the logarithm, for a lognormal coefficient.
        angle, count, grid_nodes, nugget: As for `Matern`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal(Spherical(length=0.3, variance=2.0), quantity="conductivity")
    >>> rtqmc.Problem(rtqmc.builtin_mesh("interval"), field).has_whole_field
    True
    """

    kind, smoothness = "spherical", 0.5

    def _radial(self, is_exact: bool) -> Callable[[Floats], Floats]:
        return spherical_correlation


@dataclass(frozen=True)
class KarhunenLoeve(CovarianceModes):
    """The Karhunen-Loève modes of any stationary covariance, or with no count the untruncated field.

    The modes are ψ_j = √λ_j φ_j, where ∫_D C(x − x′) φ_j(x′) dx′ = λ_j φ_j(x) and ∫_D φ_j² = 1.

    `covariance` is C. It takes lags (dim, n) to values (n,), as `cov_spatial` of a GSTools model does. Its length is
    taken to be the lag at which it is halved.

    Args:
        covariance: The function C.
        count: The number of modes.
        grid_nodes: About how many nodes an untruncated field's FFT has, if the default will not do.
        nugget: As for `Matern`. With no count, it is by default that of the GSTools model.

    >>> import rtqmc
    >>> modes = KarhunenLoeve(lambda lag: np.exp(-(lag**2).sum(axis=0) / 0.01))
    >>> field = rtqmc.Lognormal(modes, quantity="conductivity")
    >>> rtqmc.Problem(rtqmc.builtin_mesh("interval"), field).has_whole_field
    True
    """

    covariance: Callable[[Floats], ArrayLike]
    count: int | None = None
    _: KW_ONLY
    grid_nodes: int | None = None
    nugget: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.covariance):
            raise InputError(
                f"covariance is {reprlib.repr(self.covariance)}. Give a function of lags of shape (dim, n), "
                "such as model.cov_spatial for a GSTools model."
            )
        self._check_shared_keys()
        if self.nugget and self._models_nugget not in (0.0, self.nugget):
            raise InputError(
                f"nugget is {self.nugget:g}, and the GSTools model's is {self._models_nugget:g}. Make them the same."
            )
        if self.count is None:  # a series has always left it out, with a warning, and must keep its samples
            vars(self)["nugget"] = self.nugget or self._models_nugget

    @property
    def _models_nugget(self) -> float:
        """GSTools keeps it as an attribute, and leaves it out of `cov_spatial`."""
        return float(getattr(getattr(self.covariance, "__self__", None), "nugget", 0.0) or 0.0)

    def covariance_on(self, mesh: Mesh) -> Covariance:
        """The covariance in the coordinates of `mesh`."""
        variance, length, correlation = self._scaled(mesh)
        if self._has_nugget(correlation, np.ptp(mesh.bounds, axis=0) / length):
            raise InputError(f"the covariance has a nugget of its own. {_GIVE_NUGGET}")
        lags = kronecker_points(mesh.dim, 8) - 0.5
        if np.abs(correlation(lags) - correlation(-lags)).max() > 1e-9:
            raise InputError(f"the covariance is not even. {NOT_A_COVARIANCE}")
        shear = _rounding_shear(correlation, mesh.dim)
        correlation = partial(_transformed, correlation, np.linalg.inv(shear))
        return Covariance(variance, correlation, shear / length, mesh.origin)

    def _has_nugget(self, correlation: Kernel, sides: Floats) -> bool:
        """Whether it has one that `nugget` lacks. It shows as a drop near lag 0 that is far larger than the next."""
        drops = -np.diff(correlation(np.outer(sides, [0.0, *2.0 ** np.arange(-100, -17)])))
        return self._models_nugget > self.nugget or bool(((drops[:-1] > 0.005) & (drops[1:] < drops[:-1] / 100)).any())

    def _scaled(self, mesh: Mesh) -> tuple[float, Floats, Kernel]:
        """The variance, the lengths, and the correlation of lags in those."""
        covariance = partial(evaluate, "the covariance", self.covariance, mesh)
        variance = float(covariance(np.zeros((mesh.dim, 1)))[0])
        if variance <= 0:
            raise InputError(f"the covariance is {variance:g} at lag 0. Give a covariance, not a variogram.")
        sides = np.diag(mesh.bounds[1] - mesh.bounds[0])
        length = np.array([side.sum() * _halving(covariance, side, variance) for side in sides])
        return variance, length, partial(_normalized, covariance, length, variance)

    def _expanded(self, count: int, mesh: Mesh) -> ModeSet:
        variance, length, correlation = self._scaled(mesh)
        if self._has_nugget(correlation, np.ptp(mesh.bounds, axis=0) / length):
            warn(f"the covariance has a nugget, which no mode can carry, so it is left out. {_GIVE_NUGGET}")
        return expand(correlation, variance, length, count, mesh)

    def describe(self) -> dict[str, Any]:
        """The parameters, in the manner of a study file."""
        return {"kind": "karhunen-loeve"} | self._described_shared_keys() | {"covariance": describe(self.covariance)}


def _each(check: Callable[[str, object], float], what: str, value: object) -> Any:
    """One checked number, or a tuple of up to three."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return check(what, value)
    whole_number(f"the number of {what}s", len(value), 1, 3)
    return tuple(check(what, entry) for entry in value)


def _transformed(kernel: Kernel, matrix: Floats, lags: Floats) -> Floats:
    return kernel(matrix @ lags)


def _normalized(covariance: Kernel, length: Floats, variance: float, lags: Floats) -> Floats:
    return covariance(lags * length[:, None]) / variance


def _rounding_shear(correlation: Kernel, dim: int) -> Floats:
    """The map that makes a turned ellipse of correlation ½ a circle, given that it crosses each axis at 1."""
    form, axes = np.eye(dim), np.eye(dim)
    for i, j in itertools.combinations(range(dim), 2):
        rising, falling = (_halving(correlation, axes[i] + sign * axes[j], 1.0) ** -2 for sign in (1, -1))
        form[i, j] = form[j, i] = round((rising - falling) / 4, 9)
    return np.linalg.cholesky(form).T if np.linalg.eigvalsh(form)[0] > 1e-9 else axes


def _halving(covariance: Kernel, side: Floats, variance: float) -> float:
    """The first multiple of the lag `side` at which the covariance is half the variance; 1 if none is."""
    multiples = np.concatenate([[0], 2.0 ** np.arange(-40, 21)])
    for _ in range(12):  # each round narrows the bracket 64-fold, down to rounding
        beyond = int(np.argmax(covariance(np.outer(side, multiples)) < variance / 2))
        if beyond == 0:
            break
        multiples = np.linspace(multiples[beyond - 1], multiples[beyond], 65)
    return float(multiples[-1]) if 2.0**-40 < multiples[-1] < 2.0**20 else 1.0
