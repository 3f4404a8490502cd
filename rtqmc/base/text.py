"""Text files as people save them: any byte order mark, any line ends, comments."""

import codecs
import re
from os import PathLike
from pathlib import Path

from rtqmc.base.errors import InputError

StrPath = str | PathLike[str]

_MARKS = (  # UTF-32 comes first because its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?)\s*$")
_LARGEST_TEXT_FILE = 64 * 2**20


def read_bytes(path: StrPath, most: int | None = None, count: int = -1) -> bytes:
    """The contents of a regular file of at most `most` bytes, or only the first `count` of them."""
    file = Path(path)
    try:
        if not file.is_file():
            cause = "this is not a file" if file.exists() else "no such file"
            raise InputError(f"{file}: {cause}. Check the path.")
        if most is not None and file.stat().st_size > most:
            raise InputError(f"{file}: the file is larger than {most // 2**20} MB. Check the path.")
        with file.open("rb") as stream:
            return stream.read(count)
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror}). Check the path.") from None


def encoding_of(raw: bytes) -> str:
    """The Unicode encoding that the first bytes of a text show."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw[:2].count(0) == 1:  # UTF-16 without a mark: an ASCII character has one zero byte
        return "utf-16-le" if raw[0] else "utf-16-be"
    return "utf-8-sig"


def read_text(path: StrPath, most: int = _LARGEST_TEXT_FILE) -> str:
    """The text of a file, with plain newlines. Lines that are not Unicode are read in the Western code page."""
    raw = read_bytes(path, most)
    encoding = encoding_of(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig" or b"\0" in raw:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: this is not Unicode text. Save the file as UTF-8.") from None
        text = "".join(map(_decoded_line, raw.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))
    return re.sub(r"\r\n?", "\n", text).rstrip("\x1a")


def _decoded_line(line: bytes) -> str:
    # Code pages agree on ASCII, so a wrong guess can garble a comment or a name, but never a number.
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def read_rows(path: StrPath) -> list[tuple[int, list[str]]]:
    """The line number and the words of each line, without blank lines and `#` comments."""
    lines = read_text(path).replace("−", "-").split("\n")
    for number, line in enumerate(lines, 1):
        if _SPREADSHEET_ERROR.match(line):
            raise InputError(f"{path}, line {number}: {line.strip()[:20]} is a spreadsheet's error. Give a number.")
    rows = ((number, line.partition("#")[0].split()) for number, line in enumerate(lines, 1))
    return [(number, words) for number, words in rows if words]


def printable(text: str) -> str:
    """`text` with control characters written out, so that a name cannot steer a terminal or break XML."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
