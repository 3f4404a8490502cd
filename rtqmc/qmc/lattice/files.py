"""Generating vectors from files: Kuo's two columns, the LDData format, or a plain list."""

from __future__ import annotations

import re
import statistics
from functools import cache
from importlib import resources
from pathlib import Path

import numpy as np

from rtqmc.base.checks import power_of_two
from rtqmc.base.errors import InputError, located, warn
from rtqmc.base.text import StrPath, read_rows, read_text
from rtqmc.qmc.lattice.vector import MOST_POINTS, Lattice, check_component

_KUO_NAME = re.compile(r"lattice-\d+-\d+-(?P<points>\d+)\.(?P<dimension>\d+)(\.txt)?$")
_FETCH_AGAIN = "The file is cut short or was edited: get a whole copy."


@cache
def default_lattice() -> Lattice:
    """The vector shipped with rtqmc: product weights j^-2, 2^6 to 2^20 points, 2,048 dimensions.

    >>> default_lattice().dimension
    2048
    """
    with resources.as_file(resources.files("rtqmc.qmc.lattice") / "default.txt") as path:
        return read_lattice(path)


def read_lattice(path: StrPath) -> Lattice:
    """The vector in a file of `index component` lines, of components alone, or in the LDData format.

    An LDData file gives the dimension and the number of points before the components. Kuo's files
    give both in their names. For other files `points` is None.

    Args:
        path: The file.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     Lattice([1, 27], points=64).save(f"{folder}/z.txt")
    ...     read_lattice(f"{folder}/z.txt").vector.tolist()
    [1, 27]
    """
    lines, table = _read_integers(path)
    text = read_text(path).strip(" \t").lstrip()
    numbers = [row[-1] for row in table]
    points, origin = None, ""
    if len(table[0]) == 2:
        _check_indices(path, lines, [row[0] for row in table])
    if len(table[0]) == 1 and _is_lddata(numbers, text):
        points = _lddata_points(path, lines, numbers)
        comments = [line.strip().lstrip("#").strip() for line in text.split("\n")]
        is_comment = [line.lstrip()[:1] in ("#", "") for line in text.split("\n")]
        origin = "\n".join(c for c in comments[: is_comment.index(False)] if c not in ("", "lattice"))
        lines, numbers = lines[2:], numbers[2:]
    elif name := _KUO_NAME.search(Path(path).name):
        points = power_of_two(f"{path}: the number of points in the name", int(name["points"]))
        if len(numbers) != int(name["dimension"]):
            raise InputError(
                f"{path}: the name promises {name['dimension']} components, and there are {len(numbers)}. "
                "Get a whole copy, or rename the file if you shortened it."
            )
    for position, (line, component) in enumerate(zip(lines, numbers, strict=True), 1):
        with located(f"{path}, line {line}"):
            check_component(position, component, points)
    _check_last_number(path, text, numbers)
    with located(path):
        return Lattice(np.array(numbers), points, origin)


def _read_integers(path: StrPath) -> tuple[list[int], list[list[int]]]:
    rows = read_rows(path)
    if not rows:
        raise InputError(f"{path}: there are no numbers in it. Give a file with one component a line.")
    columns = len(rows[0][1])
    for line, words in rows:
        for word in words:
            if not re.fullmatch(r"[+-]?[0-9]{1,30}", word):
                raise InputError(
                    f"{path}, line {line}: {word[:40]!r} is not a whole number. "
                    "Write digits only, with spaces between columns, and start comments with #."
                )
        if len(words) > 2:
            raise InputError(
                f"{path}, line {line}: there are {len(words)} numbers. "
                "Give one component a line, alone or after its index."
            )
        if len(words) != columns:
            raise InputError(
                f"{path}, line {line}: this line has {len(words)} of the columns, "
                f"and line {rows[0][0]} has {columns}. {_FETCH_AGAIN}"
            )
    return [line for line, _ in rows], [[int(word) for word in words] for _, words in rows]


def _check_indices(path: StrPath, lines: list[int], indices: list[int]) -> None:
    for expected, (line, index) in enumerate(zip(lines, indices, strict=True), 1):
        if index != expected:
            raise InputError(
                f"{path}, line {line}: the index is {index} where {expected} is due. "
                "The first column must count 1, 2, 3, … with no line missing or repeated."
            )


def _is_lddata(numbers: list[int], text: str) -> bool:
    """Whether one column starts with a dimension and a modulus. Comments may have been stripped."""
    first, second, third = [*numbers, 0, 0][:3]
    tagged = re.match(r"#\s*lattice\s*\n", text) is not None
    count_fits = first == len(numbers) - 2
    if first == 1:  # how nearly every plain list starts
        return count_fits and (second % 2 == 0 or third == 1)
    modulus_fits = second == max(numbers) and (third == 1 or second.bit_count() == 1)
    return tagged or count_fits or modulus_fits or (second > 1 and second.bit_count() == 1)


def _lddata_points(path: StrPath, lines: list[int], numbers: list[int]) -> int:
    if len(numbers) != numbers[0] + 2 or len(numbers) < 3:
        raise InputError(
            f"{path}, line {lines[0]}: this reads as an LDData file of dimension {numbers[0]}, "
            f"but {max(len(numbers) - 2, 0)} components follow. {_FETCH_AGAIN}"
        )
    if not 0 < numbers[1] <= MOST_POINTS or numbers[1].bit_count() != 1:
        raise InputError(
            f"{path}, line {lines[1]}: this reads as an LDData file for {numbers[1]} points, which is not "
            f"a power of two up to {MOST_POINTS}. Use a base-2 vector. If these are all components, "
            "put the indices 1, 2, 3, … before them."
        )
    return numbers[1]


def _check_last_number(path: StrPath, text: str, components: list[int]) -> None:
    """A file cut inside its last number still parses, but ends early and without a newline."""
    *earlier, last = text.split("\n")
    if len(components) < 4 or "#" in last or not last[-1:].isdigit():
        return
    widths = {len(line) for line in earlier[1:]}
    padded = all(line.startswith(" ") or "  " in line for line in earlier[1:])
    if padded and len(widths) == 1 and len(last) < min(widths):
        raise InputError(f"{path}: the last line stops inside its number. {_FETCH_AGAIN}")
    if len(str(components[-1])) < statistics.median_low(len(str(z)) for z in components):
        warn(
            f"{path}: the last component, {components[-1]}, is short and no newline follows it, "
            "so the file may be cut. If it is whole, add the newline."
        )
