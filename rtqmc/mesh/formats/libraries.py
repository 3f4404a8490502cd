"""The libraries that only some formats need."""

import importlib
from typing import Any

from rtqmc.base.errors import InputError


def library(module: str, what: str) -> Any:
    """The module that is needed to read `what`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise missing_library(module, what) from None


def missing_library(module: str, what: str) -> InputError:
    """The error that names the extra to install."""
    package = module.partition(".")[0]
    return InputError(f'reading {what} needs {package}. In a checkout of rtqmc run: pip install ".[formats]"')
