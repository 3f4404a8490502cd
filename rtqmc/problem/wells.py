"""Wells that pump at a given rate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.base.checks import checked_table, coordinates, number_above
from rtqmc.base.errors import InputError, located
from rtqmc.expressions import parse
from rtqmc.fields.data import check_data
from rtqmc.mesh import Mesh
from rtqmc.mesh.points import cells_at
from rtqmc.mesh.well_table import is_well_file, read_wells


@dataclass(frozen=True, eq=False)
class Well:
    """A sink of `pumping`: a point, shared alike by the `cells` that meet there, or spread evenly over a region."""

    pumping: float | str
    at: tuple[float, ...] | None
    region: str | None
    cells: Ints
    radius: float | None = None

    def describe(self) -> dict[str, Any]:
        """The well as a study file gives it."""
        place = {"region": self.region} if self.at is None else {"at": list(self.at)}
        return {"pumping": self.pumping, **place} | ({} if self.radius is None else {"radius": self.radius})


def check_wells(table: Any, mesh: Mesh, walls: Ints) -> dict[str, Well]:
    """The wells of a table by name, or of the file that it names. None may lie on the facets that are `walls`."""
    if not isinstance(table, Mapping | None):
        raise InputError(f"wells is {table!r}. Give a table, such as {{ north = {{ at = [29, 16], pumping = 2.0 }} }}.")
    if is_well_file(table):
        table = read_wells(table, mesh.system, [])
    wells = {}
    for name, entry in (table or {}).items():
        with located(f"wells.{name}"):
            keys = checked_table(
                entry, ("at", "region", "pumping", "radius"), ["pumping"], {"rate": "pumping", "q": "pumping"}
            )
            wells[name] = _well(keys, mesh, walls)
    return wells


def _well(keys: Mapping[str, Any], mesh: Mesh, walls: Ints) -> Well:
    pumping = check_data("pumping", keys["pumping"])
    if not (isinstance(pumping, float) or (isinstance(pumping, str) and not parse(pumping, free=True).coordinates)):
        raise InputError(
            "pumping is the well's whole rate. Give a number, or an expression in the random inputs alone."
        )
    if ("at" in keys) == ("region" in keys):
        raise InputError('give exactly one of at = [x, y] and region = "name".')
    radius = number_above("radius", keys["radius"]) if "radius" in keys else None
    if radius and ("region" in keys or mesh.dim != 2):
        raise InputError("radius is for a well at a point of a 2D mesh. Leave it out.")
    if "region" in keys:
        return Well(pumping, None, keys["region"], mesh.region(keys["region"]))
    at = coordinates("at", keys["at"], 1, "[2900, 1600]")
    return Well(pumping, at, None, cells_at(mesh, np.array(at), walls), radius)
