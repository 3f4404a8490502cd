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


def by_observation(fits: Sequence[Fit], study: Mapping[str, Any]) -> dict[str, Fitted]:
    """The fits, shared out among the observations that a result's `study` describes."""
    groups, start = {}, 0
    for name, keys in study.get("observations", {}).items():
        points = np.atleast_2d(keys["at"]) if "at" in keys else None
        points = None if points is None else np.repeat(points, keys["values"] // len(points), axis=0)
        groups[name] = Fitted(fits[start : (start := start + keys["values"])], points)
    return groups


def write_fit(path: StrPath, observations: Mapping[str, Fitted], axes: Sequence[str]) -> None:
    """A CSV row for each observed value, with its coordinates on these `axes` if it has any."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(
        ["observation", "name", *axes, "measured", "error", "simulated", "std", "residual", "score", "unit"]
    )
    for name, (fits, points) in observations.items():
        for index, fit in enumerate(fits):
            at = [""] * len(axes) if points is None else points[index].tolist()
            numbers = fit.value, fit.error, fit.mean, fit.std, fit.mean - fit.value, fit.score
            writer.writerow([as_text(name), as_text(fit.name), *at, *map(float, numbers), as_text(fit.unit)])
    with replacing(path) as temporary:  # spreadsheets take a file for UTF-8 only if it has the mark
        temporary.write_text(text.getvalue(), encoding="utf-8" if text.getvalue().isascii() else "utf-8-sig")
