"""Tools that the readers of text formats share: encodings, words and numbers, XML, and the signs of truncation."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers.expat import errors

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.base.text import encoding_of
from rtqmc.mesh.limits import require_memory_to_parse
from rtqmc.mesh.raw import damaged, unreadable

_WORD = re.compile(rb"\s*([^\s\x1a]*)")  # DOS programs end a file with \x1a
_LINE = re.compile(rb"([^\r\n]*)(?:\r*\n|\r|\Z)")

_ENDS_EARLY = {
    errors.codes[message]
    for message in (errors.XML_ERROR_NO_ELEMENTS, errors.XML_ERROR_UNCLOSED_TOKEN, errors.XML_ERROR_PARTIAL_CHAR)
}


def as_utf8(contents: bytes) -> bytes:
    """Return the contents without a byte order mark, and in UTF-8 if they were UTF-16 or UTF-32."""
    encoding = encoding_of(contents)
    if encoding == "utf-8-sig":
        return contents.removeprefix(codecs.BOM_UTF8)
    try:
        return contents.decode(encoding).encode()
    except UnicodeDecodeError:
        raise damaged(f"it starts as {encoding.upper()} text but does not go on so") from None


def decoded(contents: bytes) -> str:
    """Decode UTF-8, or else the Western code page in which older Windows programs write names."""
    try:
        return contents.decode()
    except UnicodeDecodeError:
        return contents.decode("cp1252", errors="replace")


def unzipped(contents: bytes) -> bytes:
    """Return the contents of a gzip file, refused as soon as they are too large to parse."""
    pieces = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(contents)) as stream:
            while pieces.write(stream.read(2**24)):
                require_memory_to_parse("unpacking it", pieces.tell())
    except (OSError, EOFError, zlib.error):
        raise damaged("it cannot be unpacked") from None
    return pieces.getvalue()


def require_last_line_end(ending: str) -> None:
    """Refuse text that stops within a line.

    In a format without an end mark, a missing line end is the only sign of a cut inside a number.
    """
    if not ending.rstrip(" \t\x1a").endswith(("\n", "\r")):
        raise InputError(
            "the file stops within a line, so it may be truncated or incomplete. "
            "Save or copy it again; if it is whole, add a line end after its last line."
        )


def uncommented(contents: bytes, mark: bytes) -> bytes:
    """Return the contents without the comments, which run from `mark` to the end of a line."""
    return re.sub(re.escape(mark) + rb"[^\r\n]*", b"", contents)


def check_last_number(last: bytes, others: Sequence[bytes]) -> list[str]:
    """Judge a number with which a file stops, by the `others` of its kind. Return a note unless it refuses.

    Many sound files lack the last line end, so that alone is no evidence of a cut. The number is doubted if it is
    the start of a longer one among the others, or a fraction that occurs nowhere else.
    """
    is_start = any(other != last and other.startswith(last) for other in others)
    is_whole = last.removeprefix(b"-").isdigit()
    if is_start or not (is_whole or last in others):
        require_last_line_end(last.decode("latin-1"))
    return [f"Took the last number, {last.decode('latin-1')}, to be whole, though no line end follows it."]


class Cursor:
    """A position in a file's contents. `notes` gathers what the reader has to say."""

    def __init__(self, contents: bytes, file_format: str) -> None:
        self._contents = contents
        self._format = file_format
        self._at = 0
        self.notes: list[str] = []

    def unexpected(self, detail: str) -> InputError:
        """Return the error for the word just read. It is evidence of a cut only if the file stops with it."""
        if self._at >= len(self._contents):
            return damaged("it ends within a line")
        return unreadable(self._format, detail)

    def peek(self) -> str:
        """Return the next word, which stays unread, or "" at the end."""
        return decoded(self._match(_WORD)[1])

    def word(self) -> str:
        match = self._match(_WORD)
        if not match[1]:
            raise damaged("it ends too early")
        self._at = match.end()
        return decoded(match[1])

    def count(self) -> int:
        word = self.word()
        if not re.fullmatch(r"[0-9]{1,18}", word):
            raise self.unexpected(f"{word[:40]!r} stands where a count belongs")
        return int(word)

    def line(self) -> str:
        """Read the rest of this line."""
        if self._at >= len(self._contents):
            raise damaged("it ends too early")
        match = self._match(_LINE)
        self._at = match.end()
        return decoded(match[1])

    def next_width(self) -> int:
        """Return the number of words from the next one to the end of its line."""
        return len(self._match(re.compile(rb"\s*([^\r\n]*)"))[1].split())

    def take(self, size: int) -> bytes:
        """Read the next `size` bytes."""
        if self._at + size > len(self._contents):
            raise damaged("it has fewer entries than it announces")
        self._at += size
        return self._contents[self._at - size : self._at]

    def words(self, count: int) -> list[bytes]:
        words = self._contents[self._at :].split(None, min(count, len(self._contents)))
        if len(words) < count:
            raise damaged("it has fewer entries than it announces")
        rest = words.pop() if len(words) > count else b""
        if count:
            # Stop right after the last word, so that its line end is still to be read.
            self._at = len(self._contents[: len(self._contents) - len(rest)].rstrip())
        return words

    def table(self, rows: int, width: int = 1) -> Floats:
        """Read the next numbers, with shape (rows, width)."""
        words = self.words(rows * width)
        if words and self._at == len(self._contents):
            self.notes += check_last_number(words[-1], words[width - 1 : -1 : width])
        return numbers(words, self._format).reshape(rows, width)

    def _match(self, pattern: re.Pattern[bytes]) -> re.Match[bytes]:
        match = pattern.match(self._contents, self._at)
        assert match is not None  # every pattern matches the empty text
        return match


def numbers(words: list[bytes], file_format: str) -> Floats:
    """Return the words as numbers, which may have Fortran's exponent, as in 1.5D+00."""
    try:
        return np.array(words, dtype=float)
    except ValueError:
        pass
    try:
        return np.array([word.lower().replace(b"d", b"e") for word in words], dtype=float)
    except ValueError:
        stray = next((word for word in words if not re.fullmatch(rb"[-+]?\d*\.?\d+([eEdD][-+]?\d+)?", word)), b"")
        raise unreadable(file_format, f"{decoded(stray)[:40]!r} stands where a number belongs") from None


def as_integers(values: np.ndarray, file_format: str) -> Ints:
    """Return the values as integers, if that is what they are."""
    if values.dtype.kind == "f" and not ((values == np.rint(values)) & (np.abs(values) < 2.0**63)).all():
        raise unreadable(file_format, "a fraction stands where a whole number belongs")
    return values.astype(np.int64)


def as_float32(values: Floats) -> np.ndarray:
    """Return the values in single precision, for text that is declared to be so."""
    with np.errstate(over="ignore"):  # an infinite coordinate is refused later
        return values.astype(np.float32)


def record_starts(lengths: Ints, count: int | None = None) -> Ints:
    """Return where records begin, and the last one ends, if one that begins at i has `lengths[i]` entries.

    There are `count` records, or else as many as fill the list.
    """
    end = len(lengths)
    jumps = np.arange(end) + np.clip(lengths, 1, end + 1)
    jumps = np.minimum(np.append(jumps, [end + 1, end + 1]), end + 1)
    starts = np.zeros(1, dtype=np.int64)
    while starts[-1] < end:  # each pass doubles the records found, and the records that a jump skips
        starts = np.concatenate([starts, jumps[starts]])
        jumps = jumps[jumps]
    starts = starts[starts <= end]
    is_short = starts[-1] < end if count is None else len(starts) <= count
    if is_short:
        raise damaged("it has fewer entries than it announces")
    return starts if count is None else starts[: count + 1]


def runs(*keys: np.ndarray) -> list[slice]:
    """Return the stretches in which no key changes."""
    if not len(keys[0]):
        return []
    changes = np.flatnonzero(np.any([key[1:] != key[:-1] for key in keys], axis=0)) + 1
    return [slice(start, end) for start, end in zip([0, *changes], [*changes, len(keys[0])], strict=True)]


def xml_root(contents: bytes, file_format: str) -> Element:
    """Return the outermost element."""
    try:
        return ElementTree.fromstring(decoded(contents).strip("\0 \t\r\n"))
    except ElementTree.ParseError as error:
        if error.code in _ENDS_EARLY:
            raise damaged("its XML ends too early") from None
        raise unreadable(file_format, f"its XML has a fault ({error})") from None


def count_of(element: Element, attribute: str, file_format: str, default: str = "") -> int:
    """Return an attribute that is a whole number."""
    text = element.get(attribute, default).strip() or default
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise unreadable(file_format, f"a <{element.tag}> has no whole number as its {attribute}")
    return int(text)
