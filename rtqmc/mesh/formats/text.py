"""Text in mesh files."""

import codecs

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
