"""What pictures, sentences and files share for a series: words for its times and components, and its CSV table."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.dates import Calendar, time_text
from rtqmc.base.files import replacing
from rtqmc.base.spreadsheets import as_text
from rtqmc.base.text import StrPath
from rtqmc.outputs.output import point_in_words
from rtqmc.results.estimate import Estimate
from rtqmc.results.result import Result

BY_TIME = ".time-"  # after a stem, in the name of each file that is of one time


@dataclass(frozen=True)
class Clock:
    """A run's calendar, and the label of its unit of time, which may be empty."""

    calendar: Calendar
    unit: str

    @classmethod
    def of(cls, result: Result) -> "Clock":
        """From the keys that a result keeps."""
        keys = result.study.get("time", {})
        calendar = Calendar.of(keys.get("start"), keys.get("unit"))
        return cls(calendar, (result.site and result.site.units.time) or calendar.unit or "")

    def words(self, time: float) -> str:
        """Such as "on 2020-03-01", "after 30 d" or "at time 30"."""
        if self.calendar.start is not None:
            return f"on {time_text(self.calendar.date(time))}"
        return f"after {time:.6g} {self.unit}" if self.unit and time else f"at time {time:.6g}"


def stem_at(stem: str, index: int, count: int) -> str:
    """That of the files for one of `count` times. They are numbered from 1, and sort by name."""
    return f"{stem}{BY_TIME}{index + 1:0{len(str(count))}}"


def component_labels(shape: Sequence[int], keys: Mapping[str, Any]) -> list[str]:
    """One for each value that an output with these `keys` has at one time. A number's is empty."""
    axes = [[f"[{index}]" for index in range(size)] for size in shape]
    if shape and np.ndim(points := keys.get("at", ())) == 2 and len(points) == shape[0]:
        axes[0] = list(map(point_in_words, points))
    return [" ".join(axis[place] for axis, place in zip(axes, index, strict=True)) for index in np.ndindex(*shape)]


def columns_of(estimate: Estimate) -> dict[str, Any]:
    """What a run knows of a series, by heading."""
    columns = {"mean": estimate.mean}
    columns |= {} if estimate.variance is None else {"std": np.sqrt(estimate.variance)}
    ends = {"mean": estimate.interval, "mean overall": estimate.overall_interval}
    for quantile in estimate.quantiles:
        columns[heading := f"quantile {quantile.level:.15g}"], ends[heading] = quantile.value, quantile.interval
    for part in estimate.probabilities:
        columns[heading := f"chance {part.label}"], ends[heading] = part.value, part.interval
    for heading, interval in ends.items():
        columns |= {} if interval is None else {f"{heading} low": interval[0], f"{heading} high": interval[1]}
    return columns


def write_series(
    path: StrPath, times: Sequence[float], calendar: Calendar, columns: Mapping[str, Floats], keys: Mapping[str, Any]
) -> None:
    """A CSV row for each time. Each of the `columns` has a first axis of times, and gives one for each component."""
    listed: list[tuple[str, Any]] = [("time", times)]
    if calendar.start is not None:
        listed.append(("date", [calendar.date(time).isoformat(" ") for time in times]))
    for heading, values in columns.items():
        labels = component_labels(np.shape(values)[1:], keys)
        by_component = np.reshape(values, (len(times), -1)).T.tolist()
        listed += zip((as_text(f"{heading} {label}".strip()) for label in labels), by_component, strict=True)
    rows = zip(*([heading, *values] for heading, values in listed), strict=True)
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    with replacing(path) as temporary:
        temporary.write_text(text.getvalue(), encoding="utf-8")
