"""`rtqmc init`."""

import json
import re
import shlex
from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from rtqmc.base.checks import one_of
from rtqmc.base.errors import InputError
from rtqmc.base.files import replacing
from rtqmc.base.text import printable

GALLERY = files("rtqmc.study") / "gallery"


def run(options: Namespace) -> int:
    """Write the template, or an example of the gallery with the files that it needs."""
    if options.example is None:
        default, study, others = "study", files("rtqmc.study") / "cases" / "template.toml", []
    else:
        default = one_of("example", options.example, sorted(entry.name for entry in GALLERY.iterdir()))
        study = GALLERY / default / f"{default}.toml"
        others = [entry for entry in (GALLERY / default).iterdir() if entry.is_file() and entry.name != study.name]
    name = default if options.name is None else options.name
    path = Path(name if name.endswith(".toml") else f"{name}.toml")
    if path.exists():
        raise InputError(f"{path} already exists. Choose another name: rtqmc init NAME.")
    # The files name their study: in comments as a shell takes it, and in Python as a string.
    renamed = {f'"{default}.toml"': json.dumps(path.name), f" {default}.toml": f" {shlex.quote(printable(path.name))}"}
    contents = {path: study.read_bytes()} | {path.parent / file.name: file.read_bytes() for file in others}
    for file in contents:
        if file.suffix in (".toml", ".py"):
            text = re.sub("|".join(map(re.escape, renamed)), lambda m: renamed[m[0]], contents[file].decode())
            contents[file] = text.encode()
        if file.exists() and (not file.is_file() or file.read_bytes() != contents[file]):
            raise InputError(f"{file} already exists, and the example needs that name. Write it in another folder.")
    for file, content in contents.items():
        with replacing(file) as temporary:
            temporary.write_bytes(content)
    steps = re.findall(r"^#     ([^\r\n]*)", contents[path].decode(), re.MULTILINE) if path.parent == Path() else []
    print(f"Wrote {', '.join(map(str, contents))}. Next: {' && '.join(steps) or f'rtqmc run {shlex.quote(str(path))}'}")
    return 0
