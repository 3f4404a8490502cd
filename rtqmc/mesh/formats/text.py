"""The encodings of mesh files."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Sequence

from rtqmc.base.errors import InputError
from rtqmc.base.memory import require_memory
from rtqmc.base.text import encoding_of
from rtqmc.mesh.raw import damaged


def narrowed(contents: bytes) -> bytes:
    """The contents without a byte order mark, and in UTF-8 if they were UTF-16 or UTF-32."""
    encoding = encoding_of(contents)
    if encoding == "utf-8-sig":
        return contents.removeprefix(codecs.BOM_UTF8)
    try:
        return contents.decode(encoding).encode()
    except UnicodeDecodeError:
        raise damaged(f"it starts as {encoding.upper()} text but does not go on so") from None


def decoded(contents: bytes) -> str:
    """UTF-8 text, or else the Western code page in which older Windows programs write names."""
    try:
        return contents.decode()
    except UnicodeDecodeError:
        return contents.decode("cp1252", errors="replace")


def unzipped(contents: bytes, memory_per_byte: int) -> bytes:
    """The contents of a gzip file, refused as soon as they are too large to parse."""
    pieces = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(contents)) as stream:
            while pieces.write(stream.read(2**24)):
                require_memory("unpacking it", memory_per_byte * pieces.tell(), "Use a coarser mesh.")
    except (OSError, EOFError, zlib.error):
        raise damaged("it cannot be unpacked") from None
    return pieces.getvalue()


def require_last_line_end(ending: str) -> None:
    """In a format without an end mark, a missing line end is the only sign of a cut inside a number."""
    if not ending.rstrip(" \t\x1a").endswith(("\n", "\r")):
        raise InputError(
            "the file stops within a line, so it may be truncated or incomplete. "
            "Save or copy it again; if it is whole, add a line end after its last line."
        )


def uncommented(contents: bytes, mark: bytes) -> bytes:
    """The contents without the comments, which run from `mark` to the end of a line."""
    return re.sub(re.escape(mark) + rb"[^\r\n]*", b"", contents)


def check_last_number(last: bytes, others: Sequence[bytes]) -> list[str]:
    """Judge a number with which a file stops, by the `others` of its kind. Gives a note unless it refuses.

    Many sound files lack the last line end, so that alone is no evidence of a cut. The number is doubted if it is
    the start of a longer one among the others, or a fraction that occurs nowhere else.
    """
    is_start = any(other != last and other.startswith(last) for other in others)
    is_whole = last.removeprefix(b"-").isdigit()
    if is_start or not (is_whole or last in others):
        require_last_line_end(last.decode("latin-1"))
    return [f"Took the last number, {last.decode('latin-1')}, to be whole, though no line end follows it."]
