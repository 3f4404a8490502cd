"""Generating vectors of rank-1 lattice rules, and their files."""

from __future__ import annotations

import re
import statistics
from dataclasses import dataclass, field
from functools import cache
from importlib import resources
from pathlib import Path

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.base.checks import power_of_two
from rtqmc.base.errors import InputError, located, warn
from rtqmc.base.files import replacing
from rtqmc.base.text import StrPath, read_rows, read_text

# --- A generating vector, and the sizes it serves.

MOST_POINTS = 2**31  # so that a point's index times a component fits in 64 bits


@dataclass(frozen=True, eq=False)
class Lattice:
    """The rank-1 lattice rules {k z / n}, k = 0 … n−1, for n a power of two.

    `vector` is z, of shape (s,), with odd components. `points` is the largest n it was built for, or
    None if that is not known. `origin` says how it was built, and takes no part in comparisons.

    >>> Lattice([1, 27], points=64).dimension
    2
    """

    vector: Ints
    points: int | None = None
    origin: str = field(default="", repr=False)

    def __post_init__(self) -> None:
        if self.points is not None:
            points = power_of_two("the number of points", self.points, most=MOST_POINTS)
            object.__setattr__(self, "points", points)
        given = np.asarray(self.vector)
        if given.ndim != 1 or given.size == 0 or given.dtype.kind not in "iu":
            raise InputError("a generating vector is a flat list of whole numbers. Give at least one.")
        for position, component in enumerate(given.tolist(), 1):
            _check_component(position, component, self.points)
        vector = given.astype(np.int64)
        vector.setflags(write=False)
        object.__setattr__(self, "vector", vector)

    @property
    def dimension(self) -> int:
        """The number of components."""
        return len(self.vector)

    @property
    def usable_points(self) -> int:
        """`points` if known, else the first power of two above every component.

        A search for n points gives components below n, so the vector was built for at least that many.
        """
        if self.points is not None:
            return self.points
        return MOST_POINTS if self.dimension == 1 else 1 << int(self.vector.max()).bit_length()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Lattice):
            return NotImplemented
        return self.points == other.points and np.array_equal(self.vector, other.vector)

    def __hash__(self) -> int:
        return hash((self.points, self.vector.tobytes()))

    def __reduce__(self) -> tuple[type[Lattice], tuple[Ints, int | None, str]]:
        return Lattice, (self.vector, self.points, self.origin)  # keeps a copy's vector read-only

    def save(self, path: StrPath) -> None:
        """Write the LDData format. The file appears whole or not at all."""
        lines = [
            "# lattice",
            *(f"# {line}" for line in self.origin.splitlines()),
            f"{self.dimension} # dimensions",
            f"{self.usable_points} # points",
            *map(str, self.vector.tolist()),
        ]
        with replacing(path) as temporary:
            temporary.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")


def _check_component(position: int, component: int, points: int | None) -> None:
    """Refuse a component that cannot belong to a base-2 rule of that many points."""
    limit = max(points or MOST_POINTS, 2)
    if not 0 < component < limit:
        raise InputError(f"component {position} is {component}. Give an odd number from 1 to {limit - 1}.")
    if component % 2 == 0:
        raise InputError(
            f"component {position} is {component}, which is even, so its coordinate would repeat values. "
            "Use a vector built for a power of two."
        )


# --- Generating vectors from files: Kuo's two columns, the LDData format, or a plain list.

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
            _check_component(position, component, points)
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
