"""A study file as nested tables: reading, overriding, and finding the files that it names."""

import re
import tomllib
from pathlib import Path
from typing import Any

from rtqmc.base.errors import InputError
from rtqmc.base.text import StrPath
from rtqmc.fields.data import is_gridded_table
from rtqmc.fields.schedule import is_schedule_file
from rtqmc.mesh.shapes import is_gis_file

_TYPOGRAPHY = {"“": '"', "”": '"', "‘": "'", "’": "'", "−": "-", "–": "-"}
_STRING_OR_COMMENT = re.compile(
    r"""("{3}(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*)""", re.DOTALL
)
_BARE_VALUE = re.compile(r"=[ \t]*[+-]?(true|false|inf)\b", re.IGNORECASE)


def parse_document(text: str, path: StrPath) -> dict[str, Any]:
    """The tables in the text of a TOML file."""
    if text.startswith("$MeshFormat"):
        raise InputError(f"{path}: this is a mesh, not a study. Name it in a study; rtqmc init writes one.")
    try:
        return _parse(text)
    except (ValueError, RecursionError) as error:
        cause = "the values are nested too deeply" if isinstance(error, RecursionError) else str(error)
        place = re.search(r"line (\d+)", cause)
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        raise InputError(f"{path}: this is not valid TOML: {cause}. {_mend_for(line)}") from None


def _parse(text: str) -> dict[str, Any]:
    """TOML as people type it: with any kind of space, and with `true`, `false` and `inf` in any letter case."""
    pieces = _STRING_OR_COMMENT.split(text)
    for index in range(0, len(pieces), 2):
        spaced = re.sub(r"[^\S\n]|[\u200b\ufeff]", " ", pieces[index])
        pieces[index] = _BARE_VALUE.sub(lambda value: value[0].lower(), spaced)
    return tomllib.loads("".join(pieces))


def _mend_for(line: str) -> str:
    for typeset, plain in _TYPOGRAPHY.items():
        if typeset in line:
            return f"Type {plain!r} in place of {typeset!r}."
    if "\\" in line:
        return "Write a path with / or in 'single quotes'."
    if re.search(r"=\s*-?\d+,\d", line):
        return "Write numbers with a decimal point."
    return 'Put text and expressions in "quotes", numbers as 0.5 or 1e-3, and each key once.'


def parse_override(text: str) -> tuple[str, Any]:
    """`section.key=TOML_VALUE` as the key and the value. A single bare word counts as text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    try:
        (parsed,) = _parse(f"value = {value}").values()
    except (ValueError, RecursionError):
        if not (equals and re.fullmatch(r"[A-Za-z][\w./:-]*", value)):
            raise InputError(
                f"--set {text!r} is not section.key=TOML_VALUE. Write, for instance, sampling.seed=3 "
                "or 'problem.source=\"x * y\"'."
            ) from None
        parsed = value
    return key, parsed


def override(document: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key, or with None remove it."""
    try:
        nested, parts = tomllib.loads(f"{key} = 0"), []
        while isinstance(nested, dict):
            ((part, nested),) = nested.items()
            parts.append(part)
    except (ValueError, RecursionError):
        raise InputError(f"{key!r} is not a key. Write it as section.key.") from None
    table = document
    for depth, part in enumerate(parts[:-1], 1):
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(f"cannot set {key}: {'.'.join(parts[:depth])} is not a table. Set it as a whole.")
    table.pop(parts[-1], None)
    if value is not None:
        table[parts[-1]] = value


def beside(folder: Path, key: str, name: object) -> Path:
    """The path that a study in `folder` gives under `key`."""
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"{key} is {name!r}. Give a path in quotes.")
    return folder / name if (folder / name).exists() else folder / name.replace("\\", "/")


def shape_beside(folder: Path, shape: Any) -> Any:
    """A shape or a table of wells, with the file that it names looked for from the study's `folder`."""
    if isinstance(shape, dict) and isinstance(shape.get("file"), str):
        return shape | {"file": beside(folder, "file", shape["file"])}
    return beside(folder, "file", shape) if is_gis_file(shape) else shape


def with_files_beside(folder: Path, value: Any) -> Any:
    """`value`, with the files of any gridded data and schedules in it looked for from the study's `folder`."""
    if isinstance(value, list):
        return [with_files_beside(folder, entry) for entry in value]
    if not isinstance(value, dict):
        return value
    table = {key: with_files_beside(folder, entry) for key, entry in value.items()}
    if (is_gridded_table(value) or is_schedule_file(value)) and "file" in value:
        table["file"] = beside(folder, "file", value["file"])
    return table
