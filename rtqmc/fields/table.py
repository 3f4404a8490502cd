"""A random coefficient at fixed points, ready for batches of parameters."""

from functools import cached_property
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, SampleError
from rtqmc.fields.coefficient import Affine, Coefficient, CustomCoefficient, Series
from rtqmc.fields.inputs import RandomInputs
from rtqmc.fields.modes import ModeSet
from rtqmc.fields.varying import varying_by_region
from rtqmc.mesh import Mesh
from rtqmc.mesh.frame import point_text

_BLOCK_NUMBERS = 2**19  # of a table, while it is filled
_CACHE_NUMBERS = 2**16  # of a batch of values, between the product and the exponential


class CoefficientTable:
    """The conductivity or the resistivity, as `wanted`, at the points x (dim, n, Q) of `cells` (n,).

    `base` holds the base with the random inputs at their medians.
    """

    def __init__(
        self,
        coefficient: Coefficient,
        modes: ModeSet | None,
        inputs: RandomInputs,
        mesh: Mesh,
        cells: Ints,
        x: Floats,
        wanted: str,
    ) -> None:
        self.coefficient, self.modes, self.shape = coefficient, modes, x.shape[1:]
        self.x = x.reshape(len(x), -1)
        self.inverts = wanted != coefficient.quantity
        self.inputs, self.random_base = inputs, None
        if isinstance(coefficient, Series):
            base = varying_by_region("base", coefficient.base, mesh, x, cells, inputs.medians)
            self.base, self.random_base = base(inputs.medians).ravel(), None if base.is_constant else base
            if (self.base <= 0).any():
                worst = int(np.argmin(self.base))
                raise InputError(
                    f"base is {self.base[worst]:g} at the point {point_text(self.x[:, worst])}. "
                    f"Give a positive {coefficient.quantity}, not its logarithm."
                )

    def __getstate__(self) -> dict[str, Any]:
        """Workers fill their own table: receiving it would need twice its memory."""
        return {name: value for name, value in vars(self).items() if name != "table"}

    @cached_property
    def table(self) -> Floats:
        """The modes, and in a last column the base or its logarithm, unless that is random: shape (points, s + 1)."""
        table = np.empty((self.x.shape[1], self.coefficient.dimension + 1))
        for block, values in self._mode_blocks():
            table[block, :-1] = values
        if self.random_base is None:
            table[:, -1] = self.base if isinstance(self.coefficient, Affine) else np.log(self.base)
        else:
            table[:, -1] = 0.0
        return table

    def _mode_blocks(self) -> Any:
        if self.modes is not None:
            step = max(1, _BLOCK_NUMBERS // self.modes.count)
            for start in range(0, self.x.shape[1], step):
                yield slice(start, start + step), self.modes(self.x[:, start : start + step])

    def require_positive(self) -> None:
        """Refuse an affine field that some y takes to zero at one of the points."""
        if not isinstance(self.coefficient, Affine):
            return
        least = self.base.copy()
        for block, values in self._mode_blocks():
            least[block] += self.coefficient.least_sum(values)
        if (least <= 0).any():
            worst = int(np.argmin(least))
            raise InputError(
                f"the affine {self.coefficient.quantity} can fall to {least[worst]:.3g} at the point "
                f"{point_text(self.x[:, worst])}. Raise base there above {self.base[worst] - least[worst]:.6g}, "
                "scale the modes down, or use a lognormal coefficient."
            )

    def __call__(self, y: Floats) -> tuple[Floats, float]:
        """The values (n, Q, samples) for y (samples, s), and the ratio of the largest to the smallest."""
        with np.errstate(all="ignore"):
            if isinstance(self.coefficient, CustomCoefficient):
                values = self._custom_values(self.coefficient, y[:, self.inputs.count :])
                least, most = values.min(), values.max()
            else:
                values, least, most = self._series_values(self.coefficient, y)
            if not (least > 0 and most < np.inf and 1 / least < np.inf):
                raise self._unusable(values)
            return values.reshape(*self.shape, len(y)), float(most / least)

    def _series_values(self, series: Series, y: Floats) -> tuple[Floats, Any, Any]:
        amplitudes = np.vstack([series.amplitudes(y[:, self.inputs.count :]).T, np.ones(len(y))])
        is_affine = isinstance(series, Affine)
        if self.inverts and not is_affine:
            amplitudes = -amplitudes
        values, extremes = np.empty((len(self.table), len(y))), []
        step = max(1, _CACHE_NUMBERS // len(y))
        base = None if self.random_base is None else self.random_base(self.inputs.at(y)).reshape(values.shape)
        with_base = np.add if is_affine else np.divide if self.inverts else np.multiply
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            block = np.matmul(self.table[rows], amplitudes, out=values[rows])
            if not is_affine:
                np.exp(block, out=block)
            if base is not None:
                with_base(block, base[rows], out=block)
            if is_affine and self.inverts:
                np.reciprocal(block, out=block)
            extremes += [block.min(), block.max()]
        return values, np.min(extremes), np.max(extremes)

    def _custom_values(self, custom: CustomCoefficient, y: Floats) -> Floats:
        values, shape = np.asarray(custom.function(self.x.copy(), y.copy())), (len(y), self.x.shape[1])
        if values.shape != shape or values.dtype.kind not in "iuf":
            raise InputError(
                f"the coefficient's function returned {values.dtype} of shape {values.shape} for x of shape "
                f"{self.x.shape} and y of shape {y.shape}. Return real values of shape {shape}."
            )
        return np.array(1 / values.T if self.inverts else values.T, dtype=float, order="C")

    def _unusable(self, values: Floats) -> SampleError:
        usable = (values > 0) & (values < np.inf) & (1 / values < np.inf)
        sample = int(np.argmin(usable.all(axis=0)))
        point = int(np.argmin(usable[:, sample]))
        value = 1 / values[point, sample] if self.inverts else values[point, sample]
        return SampleError(
            f"the {self.coefficient.quantity} is {value:g} at the point {point_text(self.x[:, point])}. "
            "It must be finite and positive: check the size of the modes, and of any random input in base.",
            sample,
        )
