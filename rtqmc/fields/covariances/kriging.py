"""Conditions a field on measurements by simple kriging, and checks that they agree with the model and the mesh."""

import numpy as np
from scipy import linalg
from scipy.special import chdtr, ndtri

from rtqmc.base.arrays import Bools, Floats
from rtqmc.base.errors import InputError, warn
from rtqmc.base.memory import require_memory
from rtqmc.fields.covariances.covariance import Covariance
from rtqmc.fields.measurements import Boreholes
from rtqmc.mesh import Mesh
from rtqmc.mesh.frame import point_text
from rtqmc.results.cross_validation import Borehole, CrossValidation

# --- Simple kriging of the random part of ln K, whose mean is zero before the measurements.

_LEAST_PIVOT = 1e-12  # of the variance
_MOST_OVERSHOOT = 4.0  # standard deviations of the field or of the measurements, beyond the largest of them
_CHECKED_WELLS, _CHECKED_RADII = 8, 2.0 ** np.arange(-4, 2)
_BLOCK = 512
_TOO_CLOSE = (
    "Keep one of them, give the measurements an error such as error = 0.05, or use a nugget or a rougher covariance."
)


class Kriging:
    """The kriging system for `boreholes`, whose values are those of the random part of the logarithm.

    `points` are the wells in scaled coordinates. K is the covariance matrix of their values, including their errors,
    and `weights` is K⁻¹ times the values.
    """

    def __init__(self, covariance: Covariance, boreholes: Boreholes) -> None:
        self.covariance, self.boreholes, self.points = covariance, boreholes, covariance.scaled(boreholes.x)
        count = len(boreholes.values)
        require_memory(f"kriging {count:,} measurements", 4.0 * count**2, "Average those that are close together.")
        # K = L Lᵀ. L is kept as blocks of rows that end at the diagonal, which takes half the memory of a square array.
        self._blocks: list[tuple[slice, Floats, Floats]] = []  # the rows, their part left of the diagonal, and on it
        for start in range(0, count, _BLOCK):
            rows = slice(start, start + _BLOCK)
            points = self.points[:, rows]
            left = self._forward(covariance.between(self.points[:, :start], points)).T
            rest = covariance.between(points, points) + np.diag(boreholes.errors[rows] ** 2) - left @ left.T
            diagonal, failed = linalg.lapack.dpotrf(rest, lower=True, clean=True)
            pivots = np.diag(diagonal) ** 2
            if failed or pivots.min() < _LEAST_PIVOT * covariance.variance:
                raise self.too_close(start + (failed - 1 if failed else int(np.argmin(pivots))))
            self._blocks.append((rows, left, diagonal))
        self.weights = self.solve(boreholes.values)
        self._refuse_overshoot()

    def _refuse_overshoot(self) -> None:
        """Refuse a kriged mean that goes far beyond the data, as a smooth field does around two close wells.

        Such wells have the largest weights, so the mean is checked around those.
        """
        values = self.boreholes.values
        bound = np.abs(values).max() + _MOST_OVERSHOOT * np.sqrt(max(self.covariance.variance, values.var()))
        axes = np.eye(len(self.points))
        steps = np.kron(np.hstack([axes, -axes]), _CHECKED_RADII)
        for well in np.argsort(-np.abs(self.weights))[:_CHECKED_WELLS]:
            means = self.covariance.between(self.points[:, [well]] + steps, self.points) @ self.weights
            if np.abs(means).max() > bound:
                raise self.too_close(int(well))

    def neighbour(self, well: int) -> tuple[int, str]:
        """The well that is nearest to this one, in correlation lengths, and words that name the two."""
        distances = np.linalg.norm(self.points - self.points[:, [well]], axis=0)
        distances[well] = np.inf
        other, x, names = int(np.argmin(distances)), self.boreholes.x, self.boreholes.names
        first, second = sorted((well, other))
        return other, f"{names[first]} and {names[second]} are {np.linalg.norm(x[:, well] - x[:, other]):.3g} apart"

    def too_close(self, well: int) -> InputError:
        """The error for a well at which kriging is unstable."""
        return InputError(f"{self.neighbour(well)[1]}, which is too close for so smooth a covariance. {_TOO_CLOSE}")

    def _forward(self, values: Floats, first: int = 0) -> Floats:
        """L⁻¹ times values (wells, ...), in place. They must be 0 before the row `first`, at which a block starts."""
        for rows, left, diagonal in self._blocks[first // _BLOCK :]:
            rest = values[rows] - left[:, first:] @ values[first : rows.start]
            values[rows] = linalg.solve_triangular(diagonal, rest, lower=True, check_finite=False)
        return values

    def decorrelated(self, values: Floats) -> Floats:
        """L⁻¹ times values (wells, ...)."""
        return self._forward(np.array(values, order="C"))

    def solve(self, values: Floats) -> Floats:
        """K⁻¹ times values (wells, ...)."""
        values = self.decorrelated(values)
        for rows, left, diagonal in reversed(self._blocks):
            values[rows] = linalg.solve_triangular(diagonal, values[rows], trans="T", lower=True, check_finite=False)
            values[: rows.start] -= left.T @ values[rows]
        return values

    def precisions(self) -> Floats:
        """The diagonal of K⁻¹."""
        parts = []
        for rows, _, diagonal in self._blocks:
            unit_vectors = np.eye(len(self.weights), len(diagonal), -rows.start)
            parts.append((self._forward(unit_vectors, rows.start) ** 2).sum(axis=0))
        return np.concatenate(parts)

    def whitened(self, points: Floats) -> Floats:
        """Return A (wells, n) for scaled points (dim, n), such that kriging lowers their covariance by AᵀA."""
        return self._forward(self.covariance.between(self.points, points))

    def variance(self, points: Floats) -> Floats:
        """Return the kriging variance at scaled points (dim, n)."""
        return np.maximum(self.covariance.variance - (self.whitened(points) ** 2).sum(axis=0), 0.0)

    def mean(self, x: Floats) -> Floats:
        """Return the kriged mean at points (dim, n) in the mesh's coordinates."""
        blocks = self.covariance.blocks(self.covariance.scaled(x), self.points)
        return np.concatenate([np.zeros(0), *(block @ self.weights for _, block in blocks)])


# --- Whether the measurements bear out the covariance and the median.

_FALSE_ALARMS = 1e-3  # the chance of each warning, if the model is right
_CLOSE = 0.99  # a correlation
_HARMLESS_RATIO = 1.5  # of variances; no real covariance is known better than this


def cross_validate(kriging: Kriging, region: str | None, measured: Boreholes) -> CrossValidation:
    """Predict each well from all the others, and warn where that contradicts the model.

    `measured` has the same wells with their values and errors as they were given.
    """
    boreholes, count = kriging.boreholes, len(kriging.weights)
    precisions, total_precision = kriging.precisions(), kriging.solve(np.ones(count)).sum()
    misses = kriging.weights / precisions
    scores = misses * np.sqrt(precisions)
    worst = int(np.argmax(np.abs(scores)))
    of = "" if region is None else f" in {region!r}"

    # The generalized least-squares mean, and the scatter about it, have known laws.
    shift, doubt = kriging.weights.sum() / total_precision, total_precision**-0.5
    scatter = max(float(boreholes.values @ kriging.weights - (shift / doubt) ** 2), 0.0)
    if abs(shift) > -ndtri(_FALSE_ALARMS / 2) * doubt:
        warn(
            f"the measurements{of} contradict the median: they suggest {np.exp(shift):.3g} times base, which is "
            f"{abs(shift) / doubt:.1f} standard errors away. Check base, the quantity, and the units."
        )
    ratio = scatter / (count - 1) if count > 1 else 1.0
    is_improbable = count > 1 and abs(chdtr(count - 1, scatter) - 0.5) > 0.5 - _FALSE_ALARMS / 2
    outlier = -ndtri(_FALSE_ALARMS / 2 / count)
    other, pair = kriging.neighbour(worst)
    if count > 1 and _disagree(kriging, [worst, other], outlier):
        warn(f"{pair}, and differ by more than the covariance allows at that distance. {_TOO_CLOSE}")
    elif is_improbable and not 1 / _HARMLESS_RATIO < ratio < _HARMLESS_RATIO:
        more = "Raise the variance, shorten the length, or give an error or a nugget"
        remedy = more if ratio > 1 else "Lower the variance"
        warn(
            f"the measurements{of} contradict the covariance: they vary {ratio:.3g} times as much as it says. {remedy}."
        )
    elif abs(scores[worst]) > outlier and count > 1:
        warn(
            f"{boreholes.names[worst]}: this measurement is {abs(scores[worst]):.1f} standard deviations from what "
            "the others predict. Check it, or give it an error."
        )
    kriged = measured.values * np.exp(-(boreholes.errors**2) * kriging.weights)
    numbers = np.transpose([measured.values, measured.errors, kriged, measured.values * np.exp(-misses), scores])
    rows = zip(measured.labels, measured.names, measured.x.T.tolist(), numbers.tolist(), strict=True)
    return CrossValidation(
        region,
        count,
        rms_miss=float(np.sqrt(np.mean(misses**2))),
        mean_score=float(scores.mean()),
        rms_score=float(np.sqrt(np.mean(scores**2))),
        within_95=float(np.mean(np.abs(scores) <= ndtri(0.975))),
        worst=boreholes.names[worst],
        worst_score=float(scores[worst]),
        file=boreholes.file,
        rows_read=boreholes.rows_read,
        boreholes=tuple(Borehole(label or name, tuple(at), *row) for label, name, at, row in rows),
    )


def _disagree(kriging: Kriging, pair: list[int], deviations: float) -> bool:
    """Whether two wells are at nearly one place, and yet differ by over so many standard `deviations`."""
    variance, covariance = kriging.covariance.between(kriging.points[:, pair], kriging.points[:, pair])[0]
    allowed = 2 * (variance - covariance) + (kriging.boreholes.errors[pair] ** 2).sum()
    return bool(
        covariance > _CLOSE * variance and np.ptp(kriging.boreholes.values[pair]) ** 2 > deviations**2 * allowed
    )


# --- Whether the wells' coordinates are plainly not the mesh's.

_UNITS = {"kilometres, and the mesh in metres": 1000.0, "metres, and the mesh in kilometres": 0.001}
_FEET = {"feet, and the mesh in metres": 0.3048, "metres, and the mesh in feet": 1 / 0.3048}
_LEAST_CORRELATION = 0.01  # a correlation
_MOST, _FEWEST_FOR_A_PATTERN = 0.9, 3
_SPREAD, _HUDDLED = 0.1, 0.003  # of the mesh's size


def check_placement(x: Floats, mesh: Mesh, covariance: Covariance) -> None:
    """Refuse or warn of wells whose coordinates seem to be swapped, or in other units than the mesh's.

    Wells outside the mesh are otherwise allowed.
    """
    box, reach = covariance.box_around(mesh.bounds), covariance.reach(_LEAST_CORRELATION)
    size = np.ptp(mesh.bounds, axis=0).max()
    is_correlated = _inside(covariance.scaled(x), np.array([box[0] - reach, box[1] + reach]))
    spread, share_inside = np.ptp(x, axis=1).max() / size, _inside(x, mesh.bounds).mean()
    has_pattern = x.shape[1] >= _FEWEST_FOR_A_PATTERN
    is_huddled = has_pattern and spread < _HUDDLED
    where = f"the wells lie from {point_text(x.min(axis=1))} to {point_text(x.max(axis=1))}, and the mesh from "
    where += f"{point_text(mesh.bounds[0])} to {point_text(mesh.bounds[1])}"

    def fit(points: Floats) -> bool:
        return bool(_inside(points, mesh.bounds).mean() >= _MOST)

    swapped = x[[1, 0, *range(2, len(x))]] if len(x) > 1 else x
    if fit(swapped) and (is_correlated.mean() < 0.5 or (has_pattern and share_inside == 0)):
        raise InputError(f"{where}, so x and y seem to be swapped. Swap the keys x and y.")
    for units, factor in (_UNITS | ({} if is_correlated.any() else _FEET)).items():
        is_misplaced = is_correlated.mean() < 0.5 or is_huddled
        if is_misplaced and fit(factor * x) and (factor * spread > _SPREAD or not is_correlated.any()):
            raise InputError(f"{where}, so they seem to be in other units: {units}. Convert them.")
    if not is_correlated.any() and len(x) > 1 and np.abs(x[:2]).max() <= 180 and np.abs(mesh.bounds).max() > 1000:
        raise InputError(f"{where}, so they seem to be in other units, such as degrees. Project them as the mesh is.")

    if not is_correlated.any():
        warn(f"no measurement is near enough to inform the field: {where}. Check their coordinates and units.")
    elif is_huddled:
        warn(f"the measurements are all at nearly one place: {where}. Check their units.")
    elif has_pattern and share_inside < 0.8 and _inside(swapped, mesh.bounds).all():
        warn(f"{where}. All would lie inside with x and y swapped. Check those columns.")


def _inside(x: Floats, box: Floats) -> Bools:
    return ((box[0] <= x.T) & (box[1] >= x.T)).all(axis=1)
