"""When a run's outputs are wanted, how it starts, and what stores water on the way."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rtqmc.base.checks import checked_table, number_above, spelled_as
from rtqmc.base.dates import Calendar, time_text
from rtqmc.base.errors import InputError, located, warn
from rtqmc.fields.data import RegionData, check_data, describe, tied_to
from rtqmc.fields.times import model_times, wanted_times
from rtqmc.mesh import Mesh
from rtqmc.problem.aquifer import Aquifer
from rtqmc.problem.misplaced import refuse_misplaced

STORAGE_KEYS = ("storage", "specific_yield")
_TOLERANCE, _TOLERANCES = 1e-3, (1e-8, 0.1)
_SYNONYMS = dict.fromkeys(("dates", "end", "duration", "step", "steps", "dt", "perlen", "nstp"), "times")
_SYNONYMS |= {"head": "initial", "time_units": "unit"}


@dataclass(frozen=True, eq=False)
class Timing:
    """The keys of `[time]`. The `initial` head is None for a start from the steady state."""

    times: tuple[float, ...]
    initial: RegionData | None
    tolerance: float
    calendar: Calendar

    @property
    def table(self) -> dict[str, Any]:
        """As `check_timing` takes it."""
        initial = "steady" if self.initial is None else self.initial
        keys = {"times": list(self.times), "initial": initial, "tolerance": self.tolerance}
        return keys | {"start": self.calendar.start, "unit": self.calendar.unit}

    def describe(self) -> dict[str, Any]:
        """As a study file gives it."""
        keys = {"times": list(self.times), "initial": describe(self.table["initial"]), "tolerance": self.tolerance}
        return keys | self.calendar.describe()

    def text(self, time: float) -> str:
        """One of the model's times for a message, with its date if that is known."""
        return f"time {self.calendar.label(time)}"

    def since(self, time: float | None) -> str:
        """Words for a message on a value that holds from then on, or none for one that holds at the start."""
        return "" if time is None else f" from {self.text(time)} on"


def output_times(times: Any, calendar: Calendar) -> tuple[float, ...]:
    """The model's times for a key `times` that says when something is wanted: numbers, dates or the short form."""
    numbers = model_times(wanted_times(times), calendar)
    if numbers[0] < 0 and calendar.start is not None:
        first, start = time_text(calendar.date(numbers[0])), time_text(calendar.start)
        raise InputError(f"times has {first}, and the run starts on {start}. Give later times, or an earlier start.")
    if numbers[0] < 0:
        raise InputError(f"times has {numbers[0]:g}, and the run starts at 0. Count all times from its start.")
    if calendar.start is not None:
        calendar.date(numbers[-1])  # refuses one that has no date
    return numbers


def check_timing(table: object, mesh: Mesh) -> Timing | None:
    """What a user's table describes, if one is given."""
    if table is None:
        return None
    with located("time"):
        refuse_misplaced(table, "time")
        keys = checked_table(table, ("times", "initial", "tolerance", "start", "unit"), ["times"], _SYNONYMS)
        if "initial" not in keys:
            raise InputError('say how the run starts: with initial = "steady", or with a head, as in initial = 20.0.')
        calendar = Calendar.of(keys.get("start"), keys.get("unit"))
        times = output_times(keys["times"], calendar)
        tolerance = number_above("tolerance", keys.get("tolerance", _TOLERANCE))
        if not times[-1]:
            raise InputError("times has only 0, which is the start. Add a later time.")
        if not _TOLERANCES[0] <= tolerance <= _TOLERANCES[1]:
            raise InputError(f"tolerance is {tolerance:g}. Give one from {_TOLERANCES[0]:g} to {_TOLERANCES[1]:g}.")
    if spelled_as(keys["initial"], ["steady", "steady state", "steady-state", "steady_state"]):
        return Timing(times, None, tolerance, calendar)
    initial = tied_to(mesh, "time.initial", check_data("time.initial", keys["initial"], by_name=True))
    return Timing(times, initial, tolerance, calendar)


def check_storage(given: Mapping[str, Any], mesh: Mesh, time: Timing | None, aquifer: Aquifer | None) -> dict[str, Any]:
    """The data under each of `STORAGE_KEYS`, or None."""
    stores = {
        key: None if data is None else tied_to(mesh, key, check_data(key, data, by_name=True))
        for key, data in given.items()
    }
    has_water_table = aquifer is not None and aquifer.water_table
    if stores["specific_yield"] is not None and not has_water_table:
        raise InputError(
            "specific_yield is for an aquifer with a water table. Give [aquifer] water_table = true, or give the same "
            "number as storage, for a thickness that hardly changes."
        )
    if time is None:
        if unused := [key for key, data in stores.items() if data is not None]:
            warn(f"{unused[0]} has no effect on steady flow. Add [time], or leave it out.")
    elif has_water_table and stores["specific_yield"] is None:
        raise InputError("in time, a water table needs a specific_yield, such as 0.2. storage counts above the top.")
    elif not has_water_table and stores["storage"] is None:
        raise InputError("a problem with [time] needs storage. Give it under [problem], as in storage = 1e-3.")
    elif aquifer is not None and aquifer.top is None and stores["storage"] is not None:
        warn("storage counts only above the aquifer's top, and it has none. Give it a top, or leave storage out.")
    return stores
