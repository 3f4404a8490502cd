"""A study's `[coefficient]`."""

from pathlib import Path
from typing import Any

from rtqmc.base.checks import build, spelled_as
from rtqmc.base.errors import InputError, located
from rtqmc.fields.coefficient import Affine, Coefficient, Lognormal
from rtqmc.fields.covariances.families import Exponential, Gaussian, Matern, Spherical
from rtqmc.fields.modes import Sine
from rtqmc.study.document import beside, with_files_beside

_COEFFICIENTS = {"lognormal": Lognormal, "affine": Affine}
_MODES: dict[str, Any] = {"sine": Sine} | {family.kind: family for family in (Matern, Exponential, Gaussian, Spherical)}


def coefficient_of(section: Any, folder: Path) -> Coefficient:
    """The coefficient of a study in `folder`."""
    if not isinstance(section, dict):
        return build(_COEFFICIENTS, section)
    keys = with_files_beside(folder, section)
    if "measurements" in section:
        with located("measurements"):
            table = given if isinstance(given := section["measurements"], dict) else {"file": given}
            keys["measurements"] = table | ({"file": beside(folder, "file", table["file"])} if "file" in table else {})
    if "modes" not in keys:
        keys.setdefault("kind", "lognormal")  # with no modes the kinds do not differ
    elif _is_by_region(modes := keys["modes"]):
        keys["modes"] = {region: _modes(f"modes.{region}", entry) for region, entry in modes.items()}
    else:
        keys["modes"] = _modes("modes", modes)
    return build(_COEFFICIENTS, keys)


def _modes(key: str, modes: Any) -> Any:
    if isinstance(modes, list):
        return modes
    if not isinstance(modes, dict):
        raise InputError('modes must be a table, such as { kind = "sine", count = 10 }, or a list of expressions.')
    with located(key):
        if spelled_as(modes.get("smoothness"), ["inf"]):
            modes = modes | {"smoothness": float("inf")}
        return build(_MODES, modes)


def _is_by_region(modes: Any) -> bool:
    return isinstance(modes, dict) and bool(modes) and all(isinstance(entry, dict | list) for entry in modes.values())
