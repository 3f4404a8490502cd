"""What all figures share. They are drawn without pyplot, so they need no screen and leave no state."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from os import PathLike
from typing import Any, BinaryIO

import matplotlib as mpl
from matplotlib import ticker
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from rtqmc.base.files import replacing
from rtqmc.base.text import StrPath, printable
from rtqmc.report.fonts import add_fallback_fonts, without_font_notices
from rtqmc.results.tables import rounded

Target = StrPath | BinaryIO

MOST_PANELS = 12
_LONGEST_LABEL, _DPI = 40, 130
_MARKERS, _LINES = "osD^v<>Ph*", ("-", "--", "-.")
_STYLE: Any = {"font.size": 9, "axes.titlesize": 10, "legend.fontsize": 8, "text.usetex": False}
_STYLE |= {"figure.autolayout": False, "figure.constrained_layout.use": False}


@contextmanager
def figure(target: Target, width: float, height: float, layout: Any = "constrained") -> Iterator[Any]:
    """A figure of this size in inches, which is then saved as PNG."""
    with mpl.rc_context(_STYLE), without_font_notices():
        canvas = Figure((width, height), dpi=_DPI, layout=layout)
        FigureCanvasAgg(canvas)
        yield canvas
        add_fallback_fonts(canvas)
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
    return {"marker": _MARKERS[index % len(_MARKERS)], "ms": size, "mfc": "none", "lw": 1.2, "ls": _LINES[index % 3]}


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
