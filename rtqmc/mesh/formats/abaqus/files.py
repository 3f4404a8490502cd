"""The cards of an input file and of the files that it includes, as one list."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rtqmc.base.errors import InputError, located
from rtqmc.base.memory import require_memory
from rtqmc.base.text import printable, read_bytes
from rtqmc.mesh.formats.abaqus.cards import PARAMETERS, Card, split_cards
from rtqmc.mesh.formats.abaqus.data import MEMORY_PER_BYTE, refuse_substitution
from rtqmc.mesh.formats.text import decoded, narrowed, require_last_line_end
from rtqmc.mesh.limits import LARGEST_FILE

_MOST_INCLUDES = 10_000
_DEEPEST_INCLUDE = 20


def read_cards(text: str, folder: Path, notes: list[str]) -> list[Card]:
    """Included text stands in place of its *INCLUDE line, so it may carry on the data of the card before."""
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
        """The cards of `text`, which is that of the last of the included files `parents`."""
        for card in split_cards(re.sub(r"\r\n?", "\n", text).rstrip("\x1a")):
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
        require_memory("reading the included files", MEMORY_PER_BYTE * self._bytes, "Use a coarser mesh.")
        contents = narrowed(read_bytes(path, LARGEST_FILE))
        if b"\0" in contents[:4096]:
            raise InputError(f"{path.name} is not a text file. Unpack it, or correct the path.")
        return decoded(contents)


def _found(name: str, folders: list[Path]) -> Path | None:
    """The named file. A model made on Windows may have backslashes, and the wrong case in a file's name."""
    for folder in folders:
        path = folder / name.replace("\\", "/")
        with suppress(OSError, ValueError):
            if path.is_file():
                return path.resolve()
            twins = [other for other in path.parent.iterdir() if other.name.casefold() == path.name.casefold()]
            if len(twins) == 1 and twins[0].is_file():
                return twins[0].resolve()
    return None
