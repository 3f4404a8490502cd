"""The leave-one-out check of measurements, as results hold it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from rtqmc.results.storage import Stored
from rtqmc.results.tables import Table, Tabulated


@dataclass(frozen=True)
class Borehole(Stored):
    """A measured `value` with the `error` of its logarithm, beside the field's medians there.

    `kriged` is the median given all the wells, and `predicted` that given the others.
    """

    name: str
    at: tuple[float, ...]
    value: float
    error: float
    kriged: float
    predicted: float
    score: float


@dataclass(frozen=True, repr=False)
class CrossValidation(Tabulated, Stored):
    """How well each of a field's `wells` is predicted from the others. `region` is None for the whole mesh.

    A *miss* is the logarithm of a measurement less its prediction, and a *score* is a miss over its predicted standard
    deviation. If the model is right the scores have a mean near 0 and a root mean square near 1.

    Attributes:
        rms_miss: The root mean square of the misses.
        mean_score, rms_score: The mean and the root mean square of the scores.
        within_95: How many of the wells lie within their 95% ranges.
        worst, worst_score: The name and the score of the well that is predicted worst.
        file, rows_read: The table that the measurements come from, if any, and how many rows of data were read from it.
        boreholes: For each well its `name`, `at`, `value`, `error` and `score`, and the field's median there given all
            the wells, `kriged`, and given the others, `predicted`.

    >>> import rtqmc
    >>> wells = rtqmc.Measurements.from_arrays([[0.2, 0.5, 0.9]], [2.0, 1.0, 0.5])
    >>> field = rtqmc.Lognormal(rtqmc.Exponential(length=0.3), quantity="conductivity", measurements=wells)
    >>> (check,) = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field).cross_validation
    >>> check.wells, check.rms_score < 2
    (3, True)
    """

    region: str | None
    wells: int
    rms_miss: float
    mean_score: float
    rms_score: float
    within_95: float
    worst: str
    worst_score: float
    file: str | None = None
    rows_read: int | None = None
    boreholes: tuple[Borehole, ...] = ()
    _added_later = ("file", "rows_read", "boreholes")

    def _tables(self) -> list[Table]:
        return cross_validation_tables([self])


def cross_validation_tables(checks: Sequence[CrossValidation]) -> list[Table]:
    """One table with a row for each check, or none if there are none."""
    headings = "region", "wells", "rms miss in ln", "mean score (0)", "rms score (1)", "in 95% band"
    rows = [
        (
            check.region or "all",
            f"{check.wells:,}",
            f"{check.rms_miss:.3g}",
            f"{check.mean_score:.2f}",
            f"{check.rms_score:.2f}",
            f"{check.within_95:.0%}",
        )
        for check in checks
    ]
    notes = [f"Rows read from {check.file}: {check.rows_read:,}." for check in checks[:1] if check.file]
    notes += [f"The worst score is {check.worst_score:.1f} ({check.worst})." for check in checks]
    return [Table("Leave-one-out check of the measurements", headings, rows, notes)] if rows else []
