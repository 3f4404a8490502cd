"""The unit of each of a study's keys, and the name of its coordinate system."""

from typing import Any

from rtqmc.mesh import Mesh
from rtqmc.results.site import Site, Units

Keys = tuple[str, ...]

# A dimension has the powers of length, of time, and of an aquifer's thickness, which a plan view takes into its values.
Dimension = tuple[int, int, int]
_LENGTH, _TIME, _CONDUCTIVITY, _RATE, _LEAKANCE = (1, 0, 0), (0, 1, 0), (1, -1, 1), (0, -1, 1), (-1, -1, 1)
_POWERS = {1: "", 2: "²", 3: "³"}


def _dimensions(site: Site, quantity: Any, name: str) -> dict[str, Dimension | None]:
    """By key, with * for a name and | between choices. Each also holds for a table of values by name below it.

    `name` is that of the entry in question, since a drain on a line has other units than one on a region.
    """
    dim, thickness = 0 if site.mesh is None else site.mesh.dim, int(not site.has_aquifer)
    is_on_facets = site.mesh is not None and site.mesh.has_boundary(name)
    return {
        "mesh.extent|box|size|size_at_wells|size_at_lines|tolerance|top": _LENGTH,
        "mesh.layers.*.bottom": _LENGTH,
        "coefficient.base": {"conductivity": (1, -1, thickness), "resistivity": (-1, 1, -thickness)}.get(quantity),
        "coefficient.modes.length": _LENGTH,
        "coefficient.modes.*.length": _LENGTH,
        "problem.source|barriers": _RATE,
        "problem.dirichlet": _LENGTH,
        "problem.neumann": _CONDUCTIVITY,
        "problem.robin.*.conductance": _RATE,
        "problem.leakage|drains.conductance": _LEAKANCE,
        "problem.leakage.*.conductance": _LEAKANCE,
        "problem.drains.*.conductance": _RATE if is_on_facets else _LEAKANCE,
        "problem.evaporation.rate": _RATE,
        "problem.evaporation.*.rate": _CONDUCTIVITY if is_on_facets else _RATE,
        "problem.leakage|drains|evaporation.head|bottom|level|surface|depth": _LENGTH,
        "problem.robin|leakage|drains|evaporation.*.head|bottom|level|surface|depth": _LENGTH,
        "aquifer.top|bottom": _LENGTH,
        "problem.storage": None if site.has_aquifer or site.units.view == "plan" else (-1, 0, 1),
        "time.times": _TIME,
        "time.initial": _LENGTH,
        "problem.wells.*.pumping": (dim, -1, 1),
        "problem.wells.*.at|radius|screen": _LENGTH,
        "outputs|observations.*.at|start|starts|thickness": _LENGTH,
        "outputs.*.within|max_time": _TIME,
    }


def unit_of_key(site: Site, quantity: str | None, keys: Keys) -> str:
    """In L and T where the study names no units. It is empty for a pure number, and if it is not known."""
    for pattern, dimension in _dimensions(site, quantity, "".join(keys[2:3])).items():
        parts = [part.split("|") for part in pattern.split(".")]
        is_match = all(key in part or part == ["*"] for key, part in zip(keys, parts, strict=False))
        if dimension and is_match and 0 <= len(keys) - len(parts) <= 1:
            return _unit(dimension, site)
    return ""


def conductivity_name(site: Site) -> str:
    """In a plan it holds the thickness, unless an aquifer gives that."""
    return "transmissivity" if site.units.view == "plan" and not site.has_aquifer else "conductivity"


def conductivity_unit(site: Site) -> str:
    """For a map: nothing, unless the study names both its units."""
    return unit_of_key(site, "conductivity", ("coefficient", "base")) if site.units.length and site.units.time else ""


def _unit(dimension: Dimension, site: Site) -> str:
    (length, time, thickness), mesh, units = dimension, site.mesh, site.units
    if not thickness or (mesh is not None and mesh.dim == 3):
        return _symbol(length, time, units)
    if mesh is None or mesh.dim == 1:  # a line may stand for a pipe, a strip or a column
        return ""
    views = {"plan": _symbol(length + thickness, time, units), "section": _symbol(length, time, units)}
    return views.get(units.view) or ", ".join(f"{symbol} in a {view}" for view, symbol in views.items())


def _symbol(length: int, time: int, units: Units) -> str:
    powers = (units.length or "L", length), (units.time or "T", time)
    above, below = ([name + _POWERS[abs(power)] for name, power in powers if sign * power > 0] for sign in (1, -1))
    divisor = f"({' '.join(below)})" if len(below) > 1 else "".join(below)
    return (" ".join(above) or "1") + f"/{divisor}" * bool(below)


def system_of(mesh: Mesh) -> str:
    """The name of the mesh's coordinate system, or nothing."""
    if mesh.crs is None:
        return ""
    from rtqmc.mesh.gis.systems import in_words

    return in_words(mesh.crs)
