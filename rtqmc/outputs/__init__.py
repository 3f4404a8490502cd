"""Quantities of interest, one kind to a file. `output.py` says what a kind must define."""

import pkgutil
from functools import cache
from importlib import import_module

from rtqmc.outputs.output import Output


@cache
def built_in_outputs() -> dict[str, type[Output]]:
    """Every output class of this folder that names a `kind`, for study files. A bare function has no keys."""
    modules = [import_module(f"{__name__}.{entry.name}") for entry in pkgutil.iter_modules(__path__)]
    classes = [value for module in modules for value in vars(module).values() if isinstance(value, type)]
    return {cls.kind: cls for cls in classes if issubclass(cls, Output) and cls.kind not in ("", "function")}
