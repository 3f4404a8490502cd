"""`rtqmc init`."""

import shlex
from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from rtqmc.base.errors import InputError
from rtqmc.base.files import replacing


def run(options: Namespace) -> int:
    """Write the example study."""
    path = Path(options.name if options.name.endswith(".toml") else f"{options.name}.toml")
    if path.exists():
        raise InputError(f"{path} already exists. Choose another name: rtqmc init NAME.")
    with replacing(path) as temporary:
        temporary.write_bytes((files("rtqmc.study") / "cases" / "template.toml").read_bytes())
    print(f"Wrote {path}. Next: rtqmc run {shlex.quote(str(path))}")
    return 0
