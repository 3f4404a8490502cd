"""A random coefficient at fixed points, ready for batches of parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, SampleError
from rtqmc.fields.coefficient import Affine, Coefficient, CustomCoefficient, Series
from rtqmc.fields.inputs import RandomInputs
from rtqmc.fields.mode_sum import ModeSum
from rtqmc.fields.pieces import FieldPiece
from rtqmc.fields.varying import varying_by_region
from rtqmc.mesh import Mesh
from rtqmc.mesh.frame import point_text


class CoefficientTable:
    """The conductivity or the resistivity, as `wanted`, at the points x (dim, n, Q) of `cells` (n,).

    `base` holds the base with the random inputs at their medians, and is 1 for a custom coefficient.
    """

    def __init__(
        self,
        coefficient: Coefficient,
        pieces: Sequence[FieldPiece],
        inputs: RandomInputs,
        mesh: Mesh,
        cells: Ints,
        x: Floats,
        wanted: str,
    ) -> None:
        self.coefficient, self.shape, self.x = coefficient, x.shape[1:], x.reshape(len(x), -1)
        self.inverts, self.inputs = wanted != coefficient.quantity, inputs
        base = varying_by_region("base", getattr(coefficient, "base", 1.0), mesh, x, cells, inputs.medians)
        self.base, self.random_base = base(inputs.medians).ravel(), None if base.is_constant else base
        if (self.base <= 0).any():
            worst = int(np.argmin(self.base))
            raise InputError(
                f"base is {self.base[worst]:g} at the point {point_text(self.x[:, worst])}. "
                f"Give a positive {coefficient.quantity}, not its logarithm."
            )
        offset = self.base if isinstance(coefficient, Affine) else np.log(self.base)
        self.mode_sum = ModeSum(pieces, mesh, cells, x, offset if base.is_constant else 0.0)

    def base_for(self, y: Floats) -> Floats:
        """The base (points, samples) for y (samples, s), with one column if it is not random."""
        if self.random_base is None:
            return self.base[:, None]
        return self.random_base(self.inputs.at(y)).reshape(len(self.base), -1)

    def require_positive(self) -> None:
        """Refuse an affine field that some y takes to zero at one of the points."""
        if not isinstance(self.coefficient, Affine):
            return
        least = self.base.copy()
        for rows, _, values, _ in self.mode_sum.mode_blocks():
            least[rows] += self.coefficient.least_sum(values)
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
            values, least, most = self._values(y)
            if not (least > 0 and most < np.inf and 1 / least < np.inf):
                raise self._unusable(values)
            return values.reshape(*self.shape, len(y)), float(most / least)

    def _values(self, y: Floats) -> tuple[Floats, Any, Any]:
        """The values (points, samples), and the least and the largest of them."""
        if isinstance(self.coefficient, CustomCoefficient):
            values = self._custom_values(self.coefficient, y[:, self.inputs.count :])
            return values, values.min(), values.max()
        return self._series_values(self.coefficient, y)

    def _series_values(self, series: Series, y: Floats) -> tuple[Floats, Any, Any]:
        amplitudes, is_affine = series.amplitudes(y[:, self.inputs.count :]), isinstance(series, Affine)
        values, extremes = np.empty((len(self.base), len(y))), []
        base = None if self.random_base is None else self.base_for(y)
        with_base = np.add if is_affine else np.divide if self.inverts else np.multiply
        for rows, block in self.mode_sum.blocks(amplitudes, -1.0 if self.inverts and not is_affine else 1.0, values):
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
