"""What all figures share: their style, their layout and their fonts."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import matplotlib as mpl
from matplotlib import font_manager, ticker
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from rtqmc.base.errors import warn
from rtqmc.base.files import replacing
from rtqmc.base.text import StrPath, printable
from rtqmc.results.tables import rounded

# --- What all figures share. They are drawn without pyplot, so they need no screen and leave no state.

Target = StrPath | BinaryIO

MOST_PANELS = 12
_LONGEST_LABEL, _DPI = 40, 130
_MARKERS, _LINE_STYLES = "osD^v<>Ph*", ("-", "--", "-.")
_STYLE: Any = {"font.size": 9, "axes.titlesize": 10, "legend.fontsize": 8, "text.usetex": False}
_STYLE |= {"figure.autolayout": False, "figure.constrained_layout.use": False}


@contextmanager
def figure(target: Target, width: float, height: float, layout: Any = "constrained") -> Iterator[Any]:
    """A figure of this size in inches, which is then saved as PNG."""
    with mpl.rc_context(_STYLE), _without_font_notices():
        canvas = Figure((width, height), dpi=_DPI, layout=layout)
        FigureCanvasAgg(canvas)
        yield canvas
        _add_fallback_fonts(canvas)
        # Laid out here, since saving would first draw everything a second time for that.
        if (engine := canvas.get_layout_engine()) is not None:
            engine.execute(canvas)
        canvas.set_layout_engine(None)
        with replacing(target) if isinstance(target, str | PathLike) else nullcontext(target) as file:
            canvas.savefig(file, format="png", dpi=_DPI, pil_kwargs={"compress_level": 4})


def grid_shape(panels: int, widest: int = 3) -> tuple[int, int]:
    """The rows and columns for this many panels."""
    rows = math.ceil(panels / widest)
    return rows, math.ceil(panels / rows)


def add_panels(canvas: Any, panels: int, widest: int = 3) -> list[Any]:
    """Axes in a grid."""
    return [canvas.add_subplot(*grid_shape(panels, widest), index + 1) for index in range(panels)]


def curve_style(index: int, count: int) -> dict[str, Any]:
    """Hollow markers that shrink from curve to curve, and lines that differ, so that coinciding curves all show."""
    size = 4.0 + 1.6 * (count - 1 - index) * min(1.0, 5 / count)
    return {
        "marker": _MARKERS[index % len(_MARKERS)],
        "ms": size,
        "mfc": "none",
        "lw": 1.2,
        "ls": _LINE_STYLES[index % 3],
    }


def legend_below(axes: Any, columns: int = 3) -> None:
    """A legend under the axes' label, where it can cover nothing."""
    handles, labels = axes.get_legend_handles_labels()
    axes.legend(handles, labels, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=columns, frameon=False)


def label_log_axis(axis: Any) -> None:
    """A few plain labels. Matplotlib's own overprint within a decade, and are slow to typeset."""
    low, high = sorted(axis.get_view_interval())
    decades = ticker.LogLocator(subs=(1,) if high > 300 * low else (1, 3), numticks=7)
    axis.set_major_locator(decades if high > 10 * low else ticker.MaxNLocator(4))
    axis.set_major_formatter(
        ticker.FuncFormatter(lambda value, _: rounded(value, 3) if value >= 100 else f"{value:.3g}")
    )
    axis.set_minor_locator(ticker.NullLocator())


def literal(name: str) -> str:
    """A user's name as Matplotlib will show it letter for letter, in a legend too."""
    text = printable(name)
    text = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def with_unit(name: str, unit: str) -> str:
    """An axis' label."""
    return literal(name) + f" ({literal(unit)})" * bool(unit)


# --- Fonts for names in scripts that Matplotlib's own font lacks, such as Chinese.

_MISSING = (
    "no installed font has some characters of the names or units, so the pictures show boxes in their place. Install "
    "a font for that script, such as Noto Sans CJK for Chinese, Japanese and Korean, and run again."
)


@contextmanager
def _without_font_notices() -> Iterator[None]:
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


def _add_fallback_fonts(canvas: Any) -> None:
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
