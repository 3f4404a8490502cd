"""Tables of numbers as people and spreadsheets save them: any separator, quotes, and decimal points or commas."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError

SEPARATORS = (";", "\t", "|", ",", " ")  # a file that has one of the first three may have commas within its numbers

_QUOTED = re.compile(r'"[^"]*"')
_RECORD = re.compile(r'(?:(?<![^\n,;\t|])"(?:[^"]|""){0,2000}"(?![^\n,;\t|])|[^\n])*+\n?')
_NUMBER = re.compile(r"[-+]?(?:(?:\d[\d.,' ]*|[.,]\d+)(?:[ed][-+]?\d+)?|nan|inf)")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '](?=\d{3}(?!\d))")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_OTHER_MARK = {".": ",", ",": "."}


class Cell(NamedTuple):
    """A field of a table, and the number of its line."""

    line: int
    text: str


def records(text: str) -> dict[int, str]:
    """The lines that are not blank, by number. A quoted field that runs over several counts to its first."""
    lines, number = {}, 1
    for match in _RECORD.finditer(text):
        if match[0].strip():
            lines[number] = match[0].replace("\n", " ")
        number += match[0].count("\n")
    return lines


def separator_of(lines: Sequence[str]) -> str:
    """The first of `SEPARATORS` that at least half of the lines have outside quotes."""
    bare = [_QUOTED.sub("", line).strip(" ") for line in lines[:200]]
    return next(mark for mark in SEPARATORS if mark == " " or 2 * sum(mark in line for line in bare) >= len(bare))


def split(line: str, separator: str, keeps_ends: bool = False) -> list[str]:
    """A line's fields, without quotes and outer spaces. Empty ones keep their places, and at the end are dropped."""
    line = re.sub(r"[^\S\t]|[\u200b\ufeff]", " ", line).replace("−", "-").replace("’", "'")
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        fields = [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        fields = [line]
    while fields and not (fields[-1] or keeps_ends):
        fields.pop()
    return fields


def is_number(text: str) -> bool:
    """Whether a field looks like a number, in any convention."""
    return bool(_NUMBER.fullmatch(text.lower()))


def numbers(cells: Sequence[Cell], separator: str) -> Floats:
    """The cells' values. Whether 1,234 is above a thousand follows from the other cells, or else it is refused."""
    texts = [_SPACED_THOUSANDS.sub("", cell.text.lower()).replace("d", "e") for cell in cells]
    plain = [text for text in texts if not _THOUSANDS.fullmatch(text)]
    decimal = {max(".,", key=text.rfind) for text in plain if "." in text or "," in text}
    grouping = {min(".,", key=text.rfind) for text in plain if "." in text and "," in text}
    grouping |= {match[1] for text in texts if (match := _THOUSANDS.fullmatch(text)) and match[2]}
    if not decimal:
        used = {mark for mark in ".," if any(mark in text for text in texts)} - grouping
        decimal = used if used == {"," if separator == ";" else "."} else set()
    return np.array([_number(cell, text, decimal, grouping) for cell, text in zip(cells, texts, strict=True)])


def _number(cell: Cell, text: str, decimal: set[str], grouping: set[str]) -> float:
    """`decimal` and `grouping` hold the marks that the file is known to use so."""
    if match := _THOUSANDS.fullmatch(text):
        mark = match[1]
        if match[2] or (mark in grouping and mark not in decimal):
            return float(text.replace(mark, ""))
        if mark not in decimal or mark in grouping:
            raise InputError(
                f"line {cell.line}: the {mark!r} in {cell.text!r} may be a decimal mark or set off thousands. "
                "Write decimal points, and no marks for thousands."
            )
    mark = max(".,", key=text.rfind)
    whole, _, rest = text.rpartition(mark) if mark in text else (text, "", "")
    if _THOUSANDS.fullmatch(whole) and mark not in whole:
        whole = whole.replace(_OTHER_MARK[mark], "")
    try:
        if is_number(text):
            return float(f"{whole}.{rest}" if mark in text else text)
    except ValueError:
        pass
    cause = f"{cell.text[:30]!r} is not a number" if cell.text else "a value is missing"
    raise InputError(f"line {cell.line}: {cause}. Give a number, and start comments with #.")
