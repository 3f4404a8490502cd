"""Evaluates a random coefficient at fixed points, for one batch of parameters after another."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import softmax

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, SampleError
from rtqmc.fields.coefficient import Affine, Coefficient, CustomCoefficient, Lognormal
from rtqmc.fields.covariances.untruncated import FieldAtPoints, UntruncatedField
from rtqmc.fields.inputs import InputValues, Linear, RandomInputs, Varying, varying_by_region
from rtqmc.fields.modes import ModeSet
from rtqmc.fields.pieces import FieldPiece, RandomBase
from rtqmc.fields.tensors import CustomTensor
from rtqmc.linalg.sparse import Sparse, sparse_map
from rtqmc.mesh import Mesh
from rtqmc.mesh.frame import point_text

# --- The sum Σ ξ(y_j) ψ_j over all of a coefficient's fields, at fixed points.

_BLOCK_NUMBERS = 2**19  # of a table, while it is filled
_CACHE_NUMBERS = 2**16  # of a batch of values, between the product and what is done with it


class ModeSum:
    """Evaluates the sum of the modes at the points x (dim, n, Q) of `cells`, with one row for each point.

    If quadrature weights are given as `shares` (n, Q), each row is the mean over one cell. `offset` is added to every
    sample. `columns` lists the parameters of the modes that are held in `table`.
    """

    def __init__(
        self,
        pieces: Sequence[FieldPiece],
        mesh: Mesh,
        cells: Ints,
        x: Floats,
        offset: Any,
        shares: Floats | None = None,
    ) -> None:
        self._x, self._shares, self._offset = x, shares, offset
        self._per_cell = x.shape[2] if shares is None else 1
        self.rows = len(cells) * self._per_cell
        self._pieces = [(piece, np.flatnonzero(piece.holds(mesh, cells))) for piece in pieces]
        finite = [piece.parameters for piece in pieces if isinstance(piece.field, ModeSet)]
        self.columns = np.concatenate([np.zeros(0, dtype=int), *(np.r_[parameters] for parameters in finite)])

    def __getstate__(self) -> dict[str, Any]:
        """Workers fill their own tables: receiving them would need twice their memory."""
        tables = "table", "_untruncated_fields", "_to_boreholes"
        return {name: value for name, value in vars(self).items() if name not in tables}

    @cached_property
    def table(self) -> Floats:
        """The modes, and in a last column the offset with the shifts and kriged means: shape (rows, columns + 1)."""
        table = np.zeros((self.rows, len(self.columns) + 1))
        table[:, -1] = self._offset
        for piece, members in self._pieces:
            table[self._rows_of(members), -1] += piece.shift
        for rows, parameters, values, mean in self.mode_blocks():
            first = int(np.searchsorted(self.columns, parameters.start))
            table[rows, first : first + values.shape[1]] = values
            table[rows, -1] += mean
        return table

    def mode_blocks(self) -> Iterator[tuple[Ints, slice, Floats, Any]]:
        """Evaluate the modes block by block. Yield the rows, their field's parameters, its modes and its mean."""
        for piece, members in self._pieces:
            if not isinstance(field := piece.field, ModeSet):
                continue
            step = max(1, _BLOCK_NUMBERS // (field.count * self._x.shape[2]))
            for start in range(0, len(members), step):
                block = members[start : start + step]
                x, means = self._x[:, block].reshape(len(self._x), -1), self._means(block)
                values, mean = field(x), np.zeros(x.shape[1]) if field.mean is None else field.mean(x)
                if means is not None:
                    values, mean = means @ values, means @ mean
                yield self._rows_of(block), piece.parameters, values, mean

    @cached_property
    def _untruncated_fields(self) -> list[tuple[Ints, slice, slice, FieldAtPoints]]:
        """Their rows, their parameters, the place of their noise in a long y, and the fields."""
        members_of = dict(self._pieces)
        return [
            (self._rows_of(own), piece.parameters, noise, FieldAtPoints(field, self._x[:, own], self._means(own)))
            for piece, field, noise in noise_places(list(members_of))
            if len(own := members_of[piece])
        ]

    @cached_property
    def _to_boreholes(self) -> list[tuple[Ints, Floats, RandomBase]]:
        """For the fields whose kriged mean moves with the base: their rows, and those rows' covariances with wells."""
        found = []
        for piece, members in self._pieces:
            if piece.random_base is not None and len(members):
                kriging, x = piece.random_base.kriging, self._x[:, members].reshape(len(self._x), -1)
                table = kriging.covariance.between(kriging.covariance.scaled(x), kriging.points)
                means = self._means(members)
                found.append((self._rows_of(members), table if means is None else means @ table, piece.random_base))
        return found

    def _rows_of(self, members: Ints) -> Ints:
        return (members[:, None] * self._per_cell + np.arange(self._per_cell)).ravel()

    def _means(self, members: Ints) -> Sparse | None:
        if self._shares is None:
            return None
        points = np.arange(self._shares[members].size).reshape(len(members), -1)
        return sparse_map(np.arange(len(members))[:, None], points, self._shares[members], (len(members), points.size))

    def blocks(
        self, amplitudes: Floats, untruncated: Floats | None, inputs: InputValues, sign: float, out: Floats
    ) -> Iterator[tuple[slice, Floats]]:
        """Fill `out` (rows, B) with `sign` times the sum, for the amplitudes ξ(y) (B, s) and the `untruncated` part.

        Each block of rows is yielded as soon as it is filled, so that the caller finds it in the processor's cache.
        """
        factors = sign * np.vstack([amplitudes[:, self.columns].T, np.ones(len(amplitudes))])
        if self._to_boreholes:
            untruncated = np.zeros_like(out) if untruncated is None else untruncated.copy()
            for own, covariances, base in self._to_boreholes:
                untruncated[own] += covariances @ base.weights(inputs)
        step = max(1, _CACHE_NUMBERS // len(amplitudes))
        for start in range(0, self.rows, step):
            rows = slice(start, start + step)
            block = np.matmul(self.table[rows], factors, out=out[rows])
            if untruncated is not None:
                (np.add if sign > 0 else np.subtract)(block, untruncated[rows], out=block)
            yield rows, block

    def untruncated(self, y: Floats) -> Floats | None:
        """The part (rows, B) that comes from untruncated fields, for the coefficient's own y, short or long."""
        if not self._untruncated_fields:
            return None
        parts = [
            (rows, field(y[:, parameters], y[:, noise] if y.shape[1] > noise.start else None))
            for rows, parameters, noise, field in self._untruncated_fields
        ]
        if len(parts[0][0]) == self.rows:
            return parts[0][1]
        values = np.zeros((self.rows, len(y)))
        for rows, part in parts:
            values[rows] = part
        return values

    def add_transposed(self, weights: Floats, y: Floats) -> None:
        """Add weights on the `untruncated` part (rows, B) to those on the coefficient's own long y."""
        for rows, parameters, noise, field in self._untruncated_fields:
            field.add_transposed(weights[rows], y[:, parameters], y[:, noise])


def noise_places(pieces: Sequence[FieldPiece]) -> list[tuple[FieldPiece, UntruncatedField, slice]]:
    """Each untruncated field, and where its noise lies in the coefficient's long y: after the short one, in turn."""
    places, start = [], max((piece.parameters.stop for piece in pieces), default=0)
    for piece in pieces:
        if isinstance(field := piece.field, UntruncatedField):
            places.append((piece, field, slice(start, start := start + field.noise_count)))
    return places


# --- A random coefficient at fixed points, ready for batches of parameters.


class CoefficientTable:
    """The conductivity or the resistivity, as `wanted`, at the points x (dim, n, Q) of `cells` (n,).

    `base` holds the base with the random inputs at their medians, and is 1 for a custom coefficient. A `thickness`
    (n or 1, Q or 1) multiplies the conductivity.
    """

    thickness: Varying | None = None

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
        self.inverts, self.inputs, self.cells = wanted != coefficient.quantity, inputs, cells
        self.power = 1 if wanted == "conductivity" else -1  # which turns the values into conductivities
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

    @property
    def uses_inputs(self) -> bool:
        """Whether the base or the thickness is random."""
        return self.random_base is not None or not (self.thickness is None or self.thickness.is_constant)

    def typical(self) -> Floats:
        """The values (points,) of the base, or of a custom coefficient at y = 0, with the inputs at their medians."""
        if isinstance(self.coefficient, CustomCoefficient):
            return self(np.zeros((1, self.inputs.count + self.coefficient.dimension)))[0].ravel()
        values = (1 / self.base if self.inverts else self.base).reshape(*self.shape, 1)
        return (
            values if self.thickness is None else values * self.thickness(self.inputs.medians) ** self.power
        ).ravel()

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

    def untruncated(self, y: Floats) -> Floats | None:
        """The part of the sum of the modes that comes from untruncated fields, if there are any."""
        return self.mode_sum.untruncated(y[:, self.inputs.count :])

    def __call__(
        self, y: Floats, untruncated: Floats | None = None, sizes: Floats | None = None
    ) -> tuple[Floats, float]:
        """The values (n, Q, samples) for y (samples, s), and the ratio of the largest to the smallest.

        If the `untruncated` part is given, the parameters of those fields are not used. Giving the `sizes` of a
        custom tensor saves a second call of its function.
        """
        with np.errstate(all="ignore"):
            if sizes is None:
                values, least, most = self._values(y, self.untruncated(y) if untruncated is None else untruncated)
            else:
                values, least, most = self._as_wanted(sizes)
            if not (least > 0 and most < np.inf and 1 / least < np.inf):
                raise self._unusable(values)
            values, contrast = values.reshape(*self.shape, len(y)), float(most / least)
        if self.thickness is not None:
            values *= (thickness := self.thickness(self.inputs.at(y))) ** self.power
            contrast *= float(thickness.max() / thickness.min())
        return values, contrast

    def onto_modes(self, y: Floats, untruncated: Floats | None) -> tuple[ModeSum, Linear]:
        """For a series: its sum of modes, and the map from weights on the values' logarithms to weights on that sum."""
        slopes: Any = -1.0 if self.inverts else 1.0
        if isinstance(self.coefficient, Affine):
            slopes = slopes * self._values(y, untruncated)[0].reshape(*self.shape, -1) ** -slopes
        return self.mode_sum, lambda weights: (slopes * weights).reshape(-1, len(y))

    def _values(self, y: Floats, untruncated: Floats | None) -> tuple[Floats, Any, Any]:
        """The values (points, samples), and the least and the largest of them."""
        if isinstance(self.coefficient, CustomCoefficient):
            return self._as_wanted(self._custom_values(self.coefficient, y))
        series = self.coefficient
        amplitudes, is_affine = series.amplitudes(y[:, self.inputs.count :]), isinstance(series, Affine)
        values, extremes = np.empty((len(self.base), len(y))), []
        base = None if self.random_base is None else self.base_for(y)
        with_base: np.ufunc
        if is_affine:
            sign, with_base = 1.0, np.add
        elif self.inverts:
            sign, with_base = -1.0, np.divide
        else:
            sign, with_base = 1.0, np.multiply
        for rows, block in self.mode_sum.blocks(amplitudes, untruncated, self.inputs.at(y), sign, values):
            if not is_affine:
                np.exp(block, out=block)
            if base is not None:
                with_base(block, base[rows], out=block)
            if is_affine and self.inverts:
                np.reciprocal(block, out=block)
            extremes += [block.min(), block.max()]
        return values, np.min(extremes), np.max(extremes)

    def _custom_values(self, custom: CustomCoefficient, y: Floats) -> Any:
        if custom.tensor:
            return CustomTensor(custom, self.inputs, self.x[:, :, None], custom.quantity).at(y).sizes
        return custom.values(self.x, y[:, self.inputs.count :]).T

    def _as_wanted(self, given: Floats) -> tuple[Floats, Any, Any]:
        values = np.array(1 / given if self.inverts else given, dtype=float, order="C")
        return values, values.min(), values.max()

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


# --- The power mean of the random factor on each cell.
#
# A mixed scheme sees a cell's mean resistivity and a primal one its mean conductivity, so roughness below the mesh
# biases them in opposite directions. The power mean of the conductivity with the exponent 1 − 2/dim is the effective
# value of an isotropic lognormal field: exactly in 1D and 2D, and to second order in 3D. `base` stays as it is, point
# by point.

AVERAGINGS = ("power", "none")


class AveragedTable(CoefficientTable):
    """A table in which the random factor is replaced by its power mean over each cell.

    `rule` holds the quadrature points (dim, n, R) and weights (n, R) with which the mean is taken.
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
        rule: tuple[Floats, Floats],
    ) -> None:
        super().__init__(coefficient, (), inputs, mesh, cells, x, wanted)
        points, self._shares = rule[0], rule[1] / rule[1].sum(axis=1, keepdims=True)
        self._exponent = (1 - 2 / mesh.dim) * (1 if coefficient.quantity == "conductivity" else -1)
        self._pointwise = CoefficientTable(coefficient, pieces, inputs, mesh, cells, points, coefficient.quantity)
        # A geometric mean is linear in the modes, so they are averaged once and not in every sample.
        self.mode_sum = ModeSum(pieces, mesh, cells, points, 0.0, None if self._exponent else self._shares)

    def onto_modes(self, y: Floats, untruncated: Floats | None) -> tuple[ModeSum, Linear]:
        """A point counts by its share in the power mean."""
        shares: Any = self._shares[:, :, None]
        if self._exponent:
            shares = softmax(np.log(shares) + self._exponent * self._logarithms(y, untruncated), axis=1)
        mode_sum = self.mode_sum
        if isinstance(self.coefficient, Affine):
            mode_sum, shares = self._pointwise.mode_sum, shares / self._pointwise(y)[0]
        elif not self._exponent:
            shares = 1.0  # the modes are averaged already
        slopes = -shares if self.inverts else shares
        return mode_sum, lambda weights: (slopes * weights.sum(axis=1, keepdims=True)).reshape(-1, len(y))

    def _values(self, y: Floats, untruncated: Floats | None) -> tuple[Floats, Any, Any]:
        logarithms = self._logarithms(y, untruncated)
        if self._exponent:
            logarithms *= self._exponent
            logarithms = np.log(self._shares[:, None] @ np.exp(logarithms, out=logarithms)) / self._exponent
        elif logarithms.shape[1] > 1:
            logarithms = self._shares[:, None] @ logarithms
        base = self.base_for(y).reshape(*self.shape, -1)
        factors = np.exp(-logarithms if self.inverts else logarithms)
        values = (factors * (1 / base if self.inverts else base)).reshape(-1, len(y))
        return values, values.min(), values.max()

    def _logarithms(self, y: Floats, untruncated: Floats | None) -> Floats:
        """Return the logarithm of the coefficient over its base, at the rule's points or as means over the cells."""
        if not isinstance(self.coefficient, Lognormal):
            values = self._pointwise(y)[0]
            return np.log(values / self._pointwise.base_for(y).reshape(*values.shape[:2], -1))
        logarithms = np.empty((self.mode_sum.rows, len(y)))
        amplitudes = self.coefficient.amplitudes(y[:, self.inputs.count :])
        for _ in self.mode_sum.blocks(amplitudes, untruncated, self.inputs.at(y), 1.0, logarithms):
            pass  # each block is written into `logarithms`
        return logarithms.reshape(len(self._shares), -1, len(y))
