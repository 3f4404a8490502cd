"""The report's tables of a study's inputs, with their units, and of its boreholes."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rtqmc.base.frozen import thawed
from rtqmc.mesh import locate
from rtqmc.report.units import Keys, conductivity_name, system_of, unit_of_key
from rtqmc.results.result import Result
from rtqmc.results.site import Site
from rtqmc.results.tables import Table, rounded

UnitOf = Callable[[Keys], str]

_TITLES = {
    "mesh": "The mesh",
    "mesh.layers": "Its layers",
    "mesh.regions": "Its regions",
    "mesh.lines": "Its lines",
    "mesh.boundaries": "Its boundaries",
    "coefficient": "The ground",
    "coefficient.base": "Its base value",
    "coefficient.modes": "Its random variation",
    "coefficient.anisotropy": "Its anisotropy",
    "coefficient.measurements": "Its boreholes",
    "aquifer": "The aquifer",
    "time": "Time",
    "time.initial": "The head at the start",
    "problem": "The flow",
    "problem.storage": "Storage",
    "problem.specific_yield": "Specific yield",
    "problem.source": "Recharge and other sources",
    "problem.dirichlet": "Fixed heads",
    "problem.neumann": "Given outflows",
    "problem.robin": "Rivers and leaky edges",
    "problem.leakage": "Leakage",
    "problem.barriers": "Conductances of walls",
    "problem.wells": "Wells",
    "random": "Random inputs",
    "observations": "Observations",
    "outputs": "The questions",
    "scheme": "The finite elements",
    "sampling": "The sampling",
}
_MOST_COLUMNS, _MOST_IN_A_CELL, _MOST_LISTED, _MOST_BOREHOLES = 7, 4, 8, 200


def with_sources(described: Any, typed: Any) -> Any:
    """A study's keys as a result describes them, with what was `typed` for each thing that they know by its digest."""
    described, typed = _by_name(thawed(described)), thawed(typed)
    if not (isinstance(described, dict) and isinstance(typed, dict)):
        return described
    keys = {key: with_sources(part, typed.get(key)) for key, part in described.items()}
    if "digest" not in keys:
        return keys
    return {key: part for key, part in (typed | keys).items() if key != "digest" or "file" not in typed}


def input_tables(study: Mapping[str, Any], site: Site) -> list[Table]:
    """Tables of all the keys that a result's `study` holds."""
    keys, mesh = thawed(study), site.mesh
    site = replace(site, has_aquifer="aquifer" in keys)  # a loaded result has no site of its own
    unit_of = partial(unit_of_key, site, keys.get("coefficient", {}).get("quantity"))
    if mesh is not None and "mesh" in keys:
        extent = " × ".join(f"{size:.6g}" for size in np.ptp(mesh.bounds, axis=0))
        keys["mesh"] |= {"extent": extent, "coordinate system": system_of(mesh) or "none is given"}
    if site.has_aquifer or (mesh is not None and mesh.dim == 3):
        for output in keys.get("outputs", {}).values():
            output.pop("thickness", None)  # checkpoints hold its default, which then has no meaning
    if len(times := keys.get("time", {}).get("times", ())) > _MOST_LISTED:
        keys["time"]["times"] = f"{len(times):,} times from {_text(times[0])} to {_text(times[-1])}"
    if keys.get("time", {}).get("initial") == "steady":  # which has no unit
        keys["time"]["starts from"] = f"the {keys['time'].pop('initial')} state"
    return list(_tables((), keys, unit_of))


def _tables(path: Keys, table: dict[str, Any], unit_of: UnitOf) -> Iterator[Table]:
    """Entries that are alike share a table, with a column for each key. Else a table's own keys have a row each."""
    given = {key: _by_name(part) for key, part in table.items() if part not in (None, {}, [])}
    inner = {key: part for key, part in given.items() if _is_table((*path, key), part, unit_of)}
    title = f"{_TITLES[name]} [{name}]" if (name := ".".join(path)) in _TITLES else f"[{name}]"
    columns = list(dict.fromkeys(key for part in inner.values() for key in part))
    are_alike = any(all(key in part for part in inner.values()) for key in columns)
    are_alike &= all(len({unit_of((*path, name, key)) for name in inner}) == 1 for key in columns)
    if path and len(inner) == len(given) and are_alike and len(columns) <= _MOST_COLUMNS:
        headings = [_heading(key, unit_of((*path, next(iter(inner)), key))) for key in columns]
        rows = [[name, *(_text(part.get(key, "")) for key in columns)] for name, part in inner.items()]
        yield Table(title, ["" if "name" in columns else "name", *headings], rows)
        return
    if rows := [[key, _text(part), unit_of((*path, key))] for key, part in given.items() if key not in inner]:
        width = 3 if any(row[2] for row in rows) else 2
        yield Table(title, ["key", "value", "unit"][:width], [row[:width] for row in rows])
    for key, part in inner.items():
        yield from _tables((*path, key), part, unit_of)


def _is_table(path: Keys, value: Any, unit_of: UnitOf) -> bool:
    """Below a section, a file's data are one value if they have a unit or few keys."""
    if not isinstance(value, dict) or _is_schedule(value) or value.keys() >= {"to", "spacing"}:
        return False
    is_file = len(path) > 1 and value.keys() & {"file", "digest"}
    return not (is_file and (unit_of(path) or len(value) <= _MOST_IN_A_CELL))


def _by_name(value: Any) -> Any:
    """Entries whose order matters are described as a list, with their names inside them."""
    if isinstance(value, list) and all(isinstance(entry, dict) and "name" in entry for entry in value):
        return {entry["name"]: {key: part for key, part in entry.items() if key != "name"} for entry in value}
    if isinstance(value, list) and all(
        isinstance(entry, dict) and entry.keys() == {"region", "modes"} for entry in value
    ):
        return {entry["region"]: entry["modes"] for entry in value}
    return value


def _heading(key: str, unit: str) -> str:
    return key + f" ({unit})" * bool(unit)


def _is_schedule(value: dict[str, Any]) -> bool:
    is_long = value.keys() >= {"count", "from", "to"} and "spacing" not in value  # which the short form of times has
    return is_long or (isinstance(value.get("times"), list) and isinstance(value.get("values"), list))


def _schedule_text(keys: dict[str, Any]) -> str:
    if "count" in keys:
        source = f"in {keys['file']}" if "file" in keys else f"with the digest {keys['digest']}"
        parts = [f"{keys['count']:,} values from time {_text(keys['from'])} to {_text(keys['to'])}, {source}"]
    else:
        steps = zip(keys["times"], keys["values"], strict=True)
        parts = [", ".join(f"{_text(value)} from time {_text(time)}" for time, value in steps)]
    parts += [f"{_text(keys['before'])} before that"] if "before" in keys else []
    return "; ".join(parts + ([f"all multiplied by {_text(keys['scale'])}"] if "scale" in keys else []))


def _text(value: Any) -> str:
    if isinstance(value, dict) and _is_schedule(value):
        return _schedule_text(value)
    if isinstance(value, dict):
        return ", ".join(f"{key} " * (key != "kind") + _text(part) for key, part in value.items() if part is not None)
    if isinstance(value, list):
        shown = value if len(value) <= _MOST_LISTED else value[:2]
        parts = [f"({_text(part)})" if isinstance(part, list | dict) else _text(part) for part in shown]
        return ", ".join(parts + [f"… {len(value):,} in all"] * (len(shown) < len(value)))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.12g}"
    return "" if value is None else re.sub(r"^([0-9a-f]{12})[0-9a-f]{52}$", r"\1…", str(value))


def borehole_table(result: Result, site: Site) -> Table:
    """Each borehole's measured value, beside what the model has there."""
    wells, title = [well for check in result.cross_validation for well in check.boreholes], "Boreholes"
    if not wells:
        return Table(title, [], [])
    if len(wells) > _MOST_BOREHOLES:
        title += f": the {_MOST_BOREHOLES} largest scores of {len(wells):,}, which result.json has in full"
        wells = sorted(wells, key=lambda well: -abs(well.score))[:_MOST_BOREHOLES]
    quantity = result.study["coefficient"]["quantity"]
    name = conductivity_name(site) if quantity == "conductivity" else quantity
    unit = unit_of_key(site, quantity, ("coefficient", "base"))
    columns = {
        "name": [well.name for well in wells],
        _heading("position", unit_of_key(site, quantity, ("mesh", "extent"))): [_text(list(well.at)) for well in wells],
        "measured": [_text(well.value) for well in wells],
        "error in ln": [f"{well.error:.3g}" for well in wells],
        "modelled": [rounded(well.kriged, 3) for well in wells],
    }
    notes = [
        f"The values are of the {_heading(name, unit)}. The modelled one is the "
        "median at the borehole given all the boreholes, with any random inputs at their prior medians.",
        "The score says by how many standard deviations the measured value lies above what the other boreholes "
        "predict. About 19 scores out of 20 should lie between −2 and 2.",
    ]
    if site.mesh is not None and result.posterior is not None and (ground := result.posterior.conductivity):
        by_cell = np.full(site.mesh.cell_count + 1, np.nan)  # the last is for the boreholes outside
        by_cell[ground.cells] = ground.sizes ** (1 if quantity == "conductivity" else -1)
        values = by_cell[locate(site.mesh, np.transpose([well.at for well in wells]))]
        columns["posterior"] = ["outside" if np.isnan(value) else rounded(value, 3) for value in values]
        notes[0] += " The posterior one is the geometric mean in the borehole's cell, given all the data."
    columns["from the others"] = [rounded(well.predicted, 3) for well in wells]
    columns["score"] = [f"{well.score:z.1f}" for well in wells]
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)), notes)
