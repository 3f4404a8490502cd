"""A posterior's measured and simulated values, by observation and as a file for spreadsheets."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.files import replacing
from rtqmc.base.spreadsheets import as_text
from rtqmc.base.text import StrPath
from rtqmc.results.posterior import Fit


class Fitted(NamedTuple):
    """One observation's `fits`, and if it is of points, those of each (fits, dim)."""

    fits: Sequence[Fit]
    points: Floats | None = None

    @property
    def is_series(self) -> bool:
        """Whether they are of more than one time."""
        return len({fit.time for fit in self.fits}) > 1

    @property
    def series(self) -> dict[str, list[Fit]]:
        """Those of each place in the order of their times, by the label that comes before the time in their names."""
        groups: dict[str, list[Fit]] = {}
        for fit in self.fits:
            groups.setdefault(fit.name.rpartition(" at ")[0], []).append(fit)
        return {label: sorted(fits, key=lambda fit: fit.time or 0.0) for label, fits in groups.items()}


def by_observation(fits: Sequence[Fit], study: Mapping[str, Any]) -> dict[str, Fitted]:
    """The fits, shared out among the observations that a result's `study` describes."""
    groups, start = {}, 0
    for name, keys in study.get("observations", {}).items():
        own, points = fits[start : (start := start + keys["values"])], None
        if "at" in keys and own[0].time is not None:
            points = np.array([fit.at for fit in own])
        elif "at" in keys:
            points = np.repeat(at := np.atleast_2d(keys["at"]), len(own) // len(at), axis=0)
        groups[name] = Fitted(own, points)
    return groups


def write_fit(path: StrPath, observations: Mapping[str, Fitted], axes: Sequence[str]) -> None:
    """A CSV row for each observed value, with its coordinates on these `axes` and its time, if it has any."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    has_times = any(each.fits[0].time is not None for each in observations.values())
    where = [*axes, *["time"] * has_times]
    writer.writerow(
        ["observation", "name", *where, "measured", "error", "simulated", "std", "residual", "score", "unit"]
    )
    for name, (fits, points) in observations.items():
        for index, fit in enumerate(fits):
            at: list[Any] = [""] * len(axes) if points is None else points[index].tolist()
            at += [fit.time] * has_times
            numbers = fit.value, fit.error, fit.mean, fit.std, fit.mean - fit.value, fit.score
            writer.writerow([as_text(name), as_text(fit.name), *at, *map(float, numbers), as_text(fit.unit)])
    with replacing(path) as temporary:  # spreadsheets take a file for UTF-8 only if it has the mark
        temporary.write_text(text.getvalue(), encoding="utf-8" if text.getvalue().isascii() else "utf-8-sig")
