"""A card is a keyword line with its data lines. This file holds the rules for writing the keyword line."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

from rtqmc.base.errors import InputError
from rtqmc.base.text import printable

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
        """The parameter's value without quotes, or nothing."""
        return self.parameters.get(parameter, "").replace('"', "")

    def choice(self, parameter: str, default: str = "") -> str:
        """The value of a parameter that selects among fixed words."""
        return squeezed(self.value(parameter)) or default

    def required(self, parameter: str) -> str:
        """The value, with any quotes, of a parameter that the card must have."""
        if not self.value(parameter):
            raise InputError(f"the parameter {parameter} is missing. Add {parameter}=... to the keyword line.")
        return self.parameters[parameter]


def split_cards(text: str) -> Iterator[Card]:
    """The cards of a text with plain line ends. The first has no keyword, and holds any data that comes before one."""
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
    """The entries between commas and line ends, without the empty ones. A comma in quotes does not separate."""
    return [entry for piece in _FIELD.findall(text) if (entry := piece.strip())]


def squeezed(word: str) -> str:
    """The word in capitals and without blanks, which is how Abaqus compares it."""
    return "".join(word.split()).upper()


def spelled_out(word: str, choices: Iterable[str]) -> str:
    """The one choice that starts with the squeezed `word`, or else the word itself."""
    matches = [choice for choice in choices if choice.replace(" ", "").startswith(word)]
    return matches[0] if word and len(matches) == 1 else word


@lru_cache(maxsize=1024)
def _keyword(word: str) -> str:
    return spelled_out(word, _KEYWORDS) if len(word) >= _SHORTEST_WORD else word or "?"


def _holds_parameters(line: str, known: tuple[str, ...]) -> bool:
    """Some writers end a keyword line with a comma although data follows, so the comma alone is no proof."""
    if "=" in line:
        return True
    words = [squeezed(word) for word in fields(line)]
    flags = set(known) & {"GENERATE", "INTERNAL", "UNSORTED"}
    return bool(words) and all(len(word) >= _SHORTEST_WORD and spelled_out(word, flags) in flags for word in words)


def _is_ended(text: str) -> bool:
    return not text.rpartition("\n")[2].strip()
