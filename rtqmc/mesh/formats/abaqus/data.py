"""The numbers on data lines."""

import re

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.formats.abaqus.cards import Card
from rtqmc.mesh.raw import damaged

MEMORY_PER_BYTE = 15
_LARGEST_LABEL = 2**53  # beyond this, floats do not hold every whole number
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d))")  # as in 1.5D-3 and 1.5-3
_SUBSTITUTION = re.compile(r"<\w{1,40}>")


def reals(words: list[str]) -> Floats:
    """The numbers, which may be written as Fortran does."""
    try:
        return np.array(words, dtype=float)
    except ValueError:
        return np.array([_fortran_real(word) for word in words])


def labels(words: list[str]) -> Ints:
    """The numbers of nodes or elements."""
    return whole(reals(words))


def whole(values: Floats) -> Ints:
    """The values as integers, which they must be."""
    wrong = values[~(np.abs(values) < _LARGEST_LABEL) | (values != np.rint(values))]
    if wrong.size:
        raise damaged(f"{wrong[0]:g} cannot be the number of a node or an element")
    return values.astype(int)


def data_lines(data: str) -> list[str]:
    """The lines that hold an entry."""
    return [line for line in data.split("\n") if line.replace(",", "").strip()]


def real_table(lines: list[str], width: int) -> Floats:
    """The first `width` entries of each line, shape (lines, width). Abaqus reads an omitted entry as zero."""
    padding = "," * width
    words = [word.strip() or "0" for line in lines for word in (line + padding).split(",")[:width]]
    return reals(words).reshape(-1, width)


def refuse_substitution(card: Card) -> None:
    """*PARAMETER defines its values by Python statements, and an input file must not run code."""
    unquoted = [value for value in card.parameters.values() if not value.startswith('"')]
    for text in (*unquoted, card.data):
        if match := _SUBSTITUTION.search(text):
            raise InputError(
                f"{match[0]} stands for a *PARAMETER, which is not supported in the mesh. "
                "Write its value in its place, or give the .pes file in which Abaqus has done so, renamed to .inp."
            )


def _fortran_real(word: str) -> float:
    try:
        return float(_FORTRAN_EXPONENT.sub("e", word))
    except ValueError:
        raise damaged(f"{word[:20]!r} is not a number") from None
