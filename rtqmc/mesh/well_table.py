"""Wells from a table or from the points of a GIS file, as the entries that a study would type."""

from collections import Counter
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import checked_table, coordinates, finite_number
from rtqmc.base.errors import InputError, located, quietly, warn
from rtqmc.base.spreadsheets import NamedColumns
from rtqmc.base.text import read_text
from rtqmc.mesh.shapes import is_gis_file

_MOST_WELLS = 10_000
_COMMON = ("file", "name", "z", "pumping", "scale", "radius", "screen")
SYNONYMS = {"rate": "pumping", "q": "pumping"}
_Columns = tuple[list[str], Floats, dict[str, Floats]]  # names, positions (n, 2), and numbers by heading


def is_well_file(table: object) -> bool:
    """Return whether `wells` names a file. A well that is called "file" has a table of its own."""
    return isinstance(table, Mapping) and isinstance(table.get("file"), str | PathLike)


def is_scheduled(value: object) -> bool:
    """Return whether a file's `pumping` or `scale` is meant as a schedule, which the problem reads."""
    return isinstance(value, Mapping) or hasattr(value, "times")


def warn_if_all_inject(rates: Floats, source: str) -> None:
    """Warn of rates that seem to have the other sign."""
    if rates.min() < 0 and rates.max() <= 0:
        warn(
            f"no rate in {source} is positive, so its wells inject. If they pump, as in MODFLOW's convention, "
            "give scale = -1. If they do inject, give scale = 1."
        )


def check_screen(screen: object) -> tuple[float, float]:
    """Return the elevations of a screen's bottom and top."""
    if len(ends := coordinates("screen", screen, 1, "[-30, -18]")) != 2 or ends[0] >= ends[1]:
        raise InputError(
            f"screen is {screen!r}. Give [bottom, top], with the top higher. They are elevations, and not depths."
        )
    return ends[0], ends[1]


def well_positions(table: Any, crs: str | None, notes: list[str]) -> dict[str, Floats]:
    """Return x and y of each well that is a point."""
    if not isinstance(table, Mapping | None):
        raise InputError(f"wells is {table!r}. Give a table, such as {{ north = {{ at = [29, 16] }} }}.")
    with quietly():  # the problem reads the file again, and warns then
        wells = read_wells(table, crs, notes) if is_well_file(table) else table or {}
    positions = {}
    for name, entry in wells.items():
        if isinstance(entry, Mapping) and "at" in entry:
            if len(at := coordinates(f"wells.{name}: at", entry["at"], 1, "[2900, 1600]")) < 2:
                raise InputError(f"wells.{name}: at is {entry['at']!r}. Give x and y.")
            positions[name] = np.array(at[:2])
    return positions


def read_wells(table: Any, crs: str | None, notes: list[str]) -> dict[str, dict[str, Any]]:
    """Return the wells of a file by name. Points of a GIS file are taken to the mesh's system `crs`.

    A schedule counts as 1 here.
    """
    with located("wells"):
        is_gis = is_gis_file(table["file"])
        own = ("where", "layer") if is_gis else ("x", "y", "decimal")
        keys = checked_table(table, (*_COMMON, *own), ["pumping"], SYNONYMS)
        keys |= {key: 1.0 for key in ("pumping", "scale") if is_scheduled(keys.get(key))}
        for key in {"name", "x", "y"} & set(keys):
            if not isinstance(keys[key], str):
                raise InputError(f"{key} is {keys[key]!r}. Give a column's heading in quotes.")
        given: dict[str, Any] = {key: keys[key] for key in ("z", "pumping", "radius") if key in keys}
        if "screen" in keys:
            if not isinstance(keys["screen"], list | tuple) or len(keys["screen"]) != 2 or "z" in keys:
                raise InputError('give screen as two columns or numbers, such as ["Bottom", "Top"], and no z with it.')
            given["screen's bottom"], given["screen's top"] = keys["screen"]
        headings = [value for value in given.values() if isinstance(value, str)]
        names, positions, columns = _points(keys, headings, crs, notes) if is_gis else _rows(keys, headings)
        values = {
            key: columns[value] if isinstance(value, str) else np.full(len(names), finite_number(key, value))
            for key, value in given.items()
        }
        file = Path(keys["file"]).name
        for name, count in Counter(names).items():
            if count > 1 or not name:
                raise InputError(f"{count} well(s) of {file} have the name {name!r}. Give each a name of its own.")
        rates = values["pumping"] * finite_number("scale", keys.get("scale", 1))
        if "scale" not in keys:
            warn_if_all_inject(rates, file)
        places = np.column_stack([positions, values["z"]]) if "z" in values else positions
        entries = {"at": places, "pumping": rates} | ({"radius": values["radius"]} if "radius" in keys else {})
        if "screen" in keys:
            entries["screen"] = np.column_stack([values["screen's bottom"], values["screen's top"]])
        return {name: {key: each[row].tolist() for key, each in entries.items()} for row, name in enumerate(names)}


def _rows(keys: Mapping[str, Any], headings: list[str]) -> _Columns:
    path, headings = Path(keys["file"]), [keys.get("x", "x"), keys.get("y", "y"), *headings]
    text = read_text(path)
    with located(path.name):
        table = NamedColumns(text, headings, keys.get("decimal"))
        rows, values, _, aside = table.read(headings, None, _MOST_WELLS)
        if not rows:
            raise InputError("it has no rows of data. Give a row for each well.")
        if aside:
            warn(f"{path.name}: line(s) {', '.join(map(str, aside))} were left out, as comments or summaries.")
        names = table.texts(keys["name"], rows) if "name" in keys else _numbered(len(rows))
    return names, values[:2].T, dict(zip(headings, values, strict=True))


def _points(keys: Mapping[str, Any], headings: list[str], crs: str | None, notes: list[str]) -> _Columns:
    from rtqmc.mesh.gis.features import attribute_text, read_features

    features = read_features({key: keys[key] for key in ("file", "where", "layer") if key in keys})
    positions = []
    columns: dict[str, Floats] = {heading: np.zeros(len(features.numbers)) for heading in headings}
    for row, geometry in enumerate(features.in_system(crs, notes)):
        with located(features.label(row)):
            point, *others = getattr(geometry, "geoms", [geometry])
            if others or point.geom_type != "Point":
                raise InputError(f"it is a {geometry.geom_type}. Give one point for each well.")
            positions.append([point.x, point.y])
            for heading in headings:
                columns[heading][row] = finite_number(heading, features.column(heading)[row])
    names = list(map(attribute_text, features.column(keys["name"]))) if "name" in keys else _numbered(len(positions))
    return names, np.array(positions), columns


def _numbered(count: int) -> list[str]:
    return [f"well-{number + 1}" for number in range(count)]
