"""The labels that a study gives to its units of length and time. Nothing is converted."""

from rtqmc.base.checks import checked_table, one_of
from rtqmc.base.dates import unit_named
from rtqmc.base.errors import InputError, located
from rtqmc.mesh import Mesh
from rtqmc.results.site import Units


def checked_units(table: object, mesh: Mesh | None) -> Units:
    """Those of a table such as `{"length": "m", "time": "d"}`. A coordinate system has its own unit of length."""
    with located("units"):
        keys = checked_table(table, Units._fields)
        for key, label in keys.items():
            if not isinstance(label, str) or not label.strip():
                raise InputError(f'{key} is {label!r}. Give a label in quotes, such as "m" or "d".')
        if "view" in keys:
            one_of("view", keys["view"], ("plan", "section"))
            if mesh is not None and mesh.dim != 2:
                raise InputError(f"view is for a 2D mesh, and this one is {mesh.dim}D. Leave it out.")
        elif mesh is not None and mesh.dim == 2 and (mesh.crs or mesh.frame.axes != (0, 1)):
            keys["view"] = "plan" if mesh.frame.axes == (0, 1) else "section"
        if mesh is not None and mesh.crs is not None:
            from rtqmc.mesh.gis.systems import length_unit

            if keys.setdefault("length", own := length_unit(mesh.crs)) != own:
                raise InputError(f"length is {keys['length']!r}, but the mesh's crs has {own!r}. Leave length out.")
    return Units(**keys)


def with_unit(time: object, units: Units) -> object:
    """The section `[time]`, with the unit that the label of time plainly names, if it gives none itself."""
    if not isinstance(time, dict) or (named := unit_named(units.time)) is None:
        return time
    if unit_named(time.get("unit")) not in (None, named):
        raise InputError(f"time.unit is {time['unit']!r}, and units.time is {units.time!r}. Keep the right one.")
    return {"unit": named} | time
