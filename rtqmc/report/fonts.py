"""Fonts for names in scripts that Matplotlib's own font lacks, such as Chinese."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.text import Text

from rtqmc.base.errors import warn

_MISSING = (
    "no installed font has some characters of the names or units, so the pictures show boxes in their place. Install "
    "a font for that script, such as Noto Sans CJK for Chinese, Japanese and Korean, and run again."
)


@contextmanager
def without_font_notices() -> Iterator[None]:
    """Matplotlib warns of every missing character, and logs every font whose weight is not quite the one asked for."""
    logger = logging.getLogger(font_manager.__name__)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            yield
    finally:
        logger.setLevel(level)


def add_fallback_fonts(canvas: Any) -> None:
    """Give a figure's texts installed fonts for the characters that their own lacks, or warn that there are none."""
    texts = canvas.findobj(Text)
    characters = {character for text in texts for character in text.get_text() if character.isprintable()}
    missing = _lacking(font_manager.findfont(font_manager.FontProperties()), characters)
    families = []
    for family, file in _installed_fonts() if missing else ():
        if (left := _lacking(file, missing)) != missing:
            families.append(family)
            if not (missing := left):
                break
    for text in texts if families else ():
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if missing:
        warn(_MISSING)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """For a block that draws several pictures, which would all miss the same font."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in {str(entry.message): entry for entry in caught}.values():
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


def _lacking(file: str, characters: set[str]) -> set[str]:
    font = font_manager.get_font(file)
    return {character for character in characters if not font.get_char_index(ord(character))}


def _installed_fonts() -> Iterator[tuple[str, str]]:
    """Each family, with the file that Matplotlib takes for it. The sans-serif ones go first, to match the rest."""
    manager = font_manager.fontManager
    for file in _system_files() - {entry.fname for entry in manager.ttflist}:  # its list may be older than the font
        with suppress(OSError, RuntimeError, ValueError):  # damaged, or of bitmaps
            manager.addfont(file)
    # Matplotlib's other fonts are for mathematics, or draw a box for every character.
    families = {
        entry.name
        for entry in manager.ttflist
        if not Path(entry.fname).is_relative_to(mpl.get_data_path()) and Path(entry.fname).is_file()
    }
    for family in sorted(families, key=lambda name: ("Sans" not in name, name)):
        yield family, manager.findfont(font_manager.FontProperties(family=[family]))


@cache
def _system_files() -> set[str]:
    return set(font_manager.findSystemFonts())
