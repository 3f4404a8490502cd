"""The syntax of Abaqus input files: keyword lines, included files, numbers and names.

A card is a keyword line with its data lines.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, located
from rtqmc.base.text import printable, read_bytes
from rtqmc.mesh.formats.text import as_utf8, decoded, require_last_line_end
from rtqmc.mesh.limits import LARGEST_FILE, require_memory_to_parse
from rtqmc.mesh.raw import damaged

# The keywords that define the mesh or its names, each with its parameters.
PARAMETERS = {
    "NODE": ("INPUT", "NSET", "SYSTEM"),
    "ELEMENT": ("ELSET", "FILE", "INPUT", "OFFSET", "TYPE"),
    "ELSET": ("ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"),
    "NSET": ("ELSET", "GENERATE", "INSTANCE", "INTERNAL", "NSET", "UNSORTED"),
    "SURFACE": ("COMBINE", "CROP", "INTERNAL", "NAME", "TYPE"),
    "SYSTEM": (),
    "PART": ("NAME",),
    "ASSEMBLY": ("NAME",),
    "INSTANCE": ("INSTANCE", "LIBRARY", "NAME", "PART"),
    "INCLUDE": ("INPUT", "PASSWORD"),
}
GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "SYMMETRIC MODEL GENERATION")
_ENDS = ("END PART", "END INSTANCE", "END ASSEMBLY", "END STEP")
_OTHERS = ("HEADING", "STEP", "TIE", "IMPERFECTION", "MODEL CHANGE", "PARAMETER")
_KEYWORDS = (*PARAMETERS, *GENERATORS, *_ENDS, *_OTHERS)
_SHORTEST_WORD = 3  # with fewer letters, an abbreviation fits keywords that are not listed here
_FIELD = re.compile(r'(?:"[^"\n]*"|[^,\n])+')
_NEXT_LINE = re.compile(r"\s*(.*)\n?")

_MOST_INCLUDES = 10_000
_DEEPEST_INCLUDE = 20

_LARGEST_LABEL = 2**53  # beyond this, floats do not hold every whole number
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d))")  # as in 1.5D-3 and 1.5-3
_SUBSTITUTION = re.compile(r"<\w{1,40}>")

_Value = TypeVar("_Value")


@dataclass
class Card:
    """`keyword` and the keys of `parameters` are spelled out in capitals. The values keep their quotes."""

    keyword: str
    parameters: dict[str, str] = field(default_factory=dict)
    data: str = ""
    ended: bool = True  # whether a line end follows its last line

    def __str__(self) -> str:
        words = (f"{key}={value}" if value else key for key, value in self.parameters.items())
        return printable(", ".join([f"*{self.keyword}", *words])[:80])

    def value(self, parameter: str) -> str:
        """Return the parameter's value without quotes, or nothing."""
        return self.parameters.get(parameter, "").replace('"', "")

    def choice(self, parameter: str, default: str = "") -> str:
        """Return the value of a parameter that selects among fixed words."""
        return squeezed(self.value(parameter)) or default

    def required(self, parameter: str) -> str:
        """Return the value, with any quotes, of a parameter that the card must have."""
        if not self.value(parameter):
            raise InputError(f"the parameter {parameter} is missing. Add {parameter}=... to the keyword line.")
        return self.parameters[parameter]


def _split_cards(text: str) -> Iterator[Card]:
    """Yield the cards of a text with plain line ends.

    The first has no keyword, and holds any data that comes before one.
    """
    text = re.sub(r"(?m)^[^\S\n]*\*\*.*\n?", "", text)
    loose, *pieces = re.split(r"(?m)^[^\S\n]*\*", text)
    yield Card("", data=loose, ended=_is_ended(loose))
    for piece in pieces:
        line, _, data = piece.partition("\n")
        keyword = _keyword(squeezed(line.partition(",")[0]))
        known = PARAMETERS.get(keyword, ())
        while known and line.rstrip().endswith(","):
            following = _NEXT_LINE.match(data)
            if not following or not _holds_parameters(following[1], known):
                break
            line += following[1]
            data = data[following.end() :]
        pairs = (word.partition("=") for word in fields(line.partition(",")[2]))
        parameters = {spelled_out(squeezed(key), known): value.strip() for key, _, value in pairs}
        yield Card(keyword, parameters, data, ended=keyword.startswith("END") or _is_ended(piece))


def fields(text: str) -> list[str]:
    """Return the entries between commas and line ends, without the empty ones. A comma in quotes does not separate."""
    return [entry for piece in _FIELD.findall(text) if (entry := piece.strip())]


def squeezed(word: str) -> str:
    """Return the word in capitals and without blanks, which is how Abaqus compares it."""
    return "".join(word.split()).upper()


def spelled_out(word: str, choices: Iterable[str]) -> str:
    """Return the one choice that starts with the squeezed `word`, or else the word itself."""
    matches = [choice for choice in choices if choice.replace(" ", "").startswith(word)]
    return matches[0] if word and len(matches) == 1 else word


@lru_cache(maxsize=1024)
def _keyword(word: str) -> str:
    return spelled_out(word, _KEYWORDS) if len(word) >= _SHORTEST_WORD else word or "?"


def _holds_parameters(line: str, known: tuple[str, ...]) -> bool:
    """Return whether a line continues the keyword line before it.

    Some writers end a keyword line with a comma although data follows, so the comma alone is no proof.
    """
    if "=" in line:
        return True
    words = [squeezed(word) for word in fields(line)]
    flags = set(known) & {"GENERATE", "INTERNAL", "UNSORTED"}
    return bool(words) and all(len(word) >= _SHORTEST_WORD and spelled_out(word, flags) in flags for word in words)


def _is_ended(text: str) -> bool:
    return not text.rpartition("\n")[2].strip()


def read_cards(text: str, folder: Path, notes: list[str]) -> list[Card]:
    """Return the cards of a file and of those that it includes.

    Included text stands in place of its *INCLUDE line, so it may carry on the data of the card before.
    """
    cards: list[Card] = []
    pieces: list[list[str]] = []
    for card in _Includes(folder, notes).expanded(text, ()):
        if card.keyword:
            cards.append(card)
            pieces.append([card.data])
        elif cards and card.data.strip():
            pieces[-1].append(card.data)
    for card, data in zip(cards, pieces, strict=True):
        card.data = "\n".join(data)
    return cards


class _Includes:
    """Follows *INCLUDE and INPUT=, and keeps count so that files which include each other come to an end."""

    def __init__(self, folder: Path, notes: list[str]) -> None:
        self._folder = folder
        self._notes = notes
        self._keyword = ""
        self._in_step = False
        self._files = 0
        self._bytes = 0

    def expanded(self, text: str, parents: tuple[Path, ...]) -> Iterator[Card]:
        """Yield the cards of `text`, which is that of the last of the included files `parents`."""
        for card in _split_cards(re.sub(r"\r\n?", "\n", text).rstrip("\x1a")):
            if card.keyword == "INCLUDE":
                yield from self._included(card, parents)
                card = Card("", data=card.data, ended=card.ended or not card.data)
            self._keyword = card.keyword or self._keyword
            self._in_step = card.keyword == "STEP" or (self._in_step and card.keyword != "END STEP")
            has_input = card.keyword in PARAMETERS and "INPUT" in card.parameters
            if self._keyword in PARAMETERS and not card.ended and not has_input:
                require_last_line_end(card.data)
            yield card
            if has_input:
                card.ended = True
                yield from self._included(card, parents)

    def _included(self, card: Card, parents: tuple[Path, ...]) -> Iterator[Card]:
        with located(card):
            refuse_substitution(Card(card.keyword, card.parameters))
            card.required("INPUT")
            if "PASSWORD" in card.parameters:
                raise InputError("encrypted files are not supported. Include the plain text.")
            # Abaqus looks in the job's folder. Some writers count from the file that holds the card.
            path = _found(card.value("INPUT"), [self._folder, *(parent.parent for parent in parents[-1:])])
            if path is None:
                self._report_missing(printable(card.value("INPUT")[:200]))
                return
            yield from self.expanded(self._text(path, parents), (*parents, path))

    def _report_missing(self, name: str) -> None:
        if not self._in_step:
            raise InputError(
                f"the file {name} is missing, and may hold some of the mesh. "
                f"Put it in {self._folder.absolute()}, or correct or remove the line."
            )
        self._notes.append(f"Skipped the missing file {name}: a step includes it, so it holds no nodes or elements.")

    def _text(self, path: Path, parents: tuple[Path, ...]) -> str:
        if path in parents:
            raise InputError(f"{path.name} includes itself. Remove the *INCLUDE that closes the circle.")
        self._files += 1
        if self._files > _MOST_INCLUDES or len(parents) >= _DEEPEST_INCLUDE:
            raise InputError(
                f"the limit is {_MOST_INCLUDES:,} included files, nested {_DEEPEST_INCLUDE} deep. Join some of them."
            )
        self._bytes += path.stat().st_size
        require_memory_to_parse("reading the included files", self._bytes)
        contents = as_utf8(read_bytes(path, LARGEST_FILE))
        if b"\0" in contents[:4096]:
            raise InputError(f"{path.name} is not a text file. Unpack it, or correct the path.")
        return decoded(contents)


def _found(name: str, folders: list[Path]) -> Path | None:
    """Return the named file. A model made on Windows may have backslashes, and the wrong case in a file's name."""
    for folder in folders:
        path = folder / name.replace("\\", "/")
        with suppress(OSError, ValueError):
            if path.is_file():
                return path.resolve()
            twins = [other for other in path.parent.iterdir() if other.name.casefold() == path.name.casefold()]
            if len(twins) == 1 and twins[0].is_file():
                return twins[0].resolve()
    return None


def _reals(words: list[str]) -> Floats:
    """Return the numbers, which may be written as Fortran does."""
    try:
        return np.array(words, dtype=float)
    except ValueError:
        return np.array([_fortran_real(word) for word in words])


def labels(words: list[str]) -> Ints:
    """Return the numbers of nodes or elements."""
    return whole_numbers(_reals(words))


def whole_numbers(values: Floats) -> Ints:
    """Return the values as integers, which they must be."""
    wrong = values[~(np.abs(values) < _LARGEST_LABEL) | (values != np.rint(values))]
    if wrong.size:
        raise damaged(f"{wrong[0]:g} cannot be the number of a node or an element")
    return values.astype(int)


def data_lines(data: str) -> list[str]:
    """Return the lines that hold an entry."""
    return [line for line in data.split("\n") if line.replace(",", "").strip()]


def real_table(lines: list[str], width: int) -> Floats:
    """Return the first `width` entries of each line, shape (lines, width). Abaqus reads an omitted entry as zero."""
    padding = "," * width
    words = [word.strip() or "0" for line in lines for word in (line + padding).split(",")[:width]]
    return _reals(words).reshape(-1, width)


def refuse_substitution(card: Card) -> None:
    """Refuse a card that uses a <parameter>.

    *PARAMETER defines its values by Python statements, and an input file must not run code.
    """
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


def key_of(name: str) -> str:
    """Return the key by which Abaqus compares a name: case never counts, and blanks count only in quotes."""
    return (name.replace('"', "") if '"' in name else "".join(name.split())).casefold()


def look_up(name: str, table: Mapping[str, _Value]) -> _Value | None:
    """Return the entry for a name whose quotes are gone, in a table by `key_of`."""
    return table.get(name.casefold(), table.get(key_of(name)))
