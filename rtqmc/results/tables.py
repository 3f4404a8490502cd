"""Tables for a terminal and a notebook. Every cell is plain text, whatever users have named things."""

import html
import io
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtqmc.base.text import printable

_MOST_COMPONENTS_SHOWN = 6


@dataclass(frozen=True)
class Table:
    """A title, a row of headings, rows of cells, and notes below."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        from rich import box, console, table, text

        grid = table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for index, heading in enumerate(self.headings):
            grid.add_column(text.Text(printable(heading)), justify="right" if index else "left")
        for row in self.rows:
            grid.add_row(*(text.Text(printable(cell)) for cell in row))
        buffer = io.StringIO()
        console.Console(file=buffer, width=10_000, color_system=None, force_jupyter=False).print(grid)
        lines = [line.rstrip() for line in buffer.getvalue().splitlines()] if self.rows else []
        return "\n".join([printable(self.title), *lines, *map(printable, self.notes)])

    def to_html(self) -> str:
        """The same, as HTML."""

        def row(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = row("th", self.headings) + "".join(row("td", cells) for cells in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<p><b>{html.escape(self.title)}</b></p><table>{body}</table>{notes}"


class Tabulated(ABC):
    """Prints as its tables."""

    @abstractmethod
    def _tables(self) -> list[Table]: ...

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(table.to_html() for table in self._tables())


def as_vector(parts: Sequence[str]) -> str:
    """The first few components, in brackets."""
    return "(" + ", ".join(parts[:_MOST_COMPONENTS_SHOWN]) + (", ...)" if len(parts) > _MOST_COMPONENTS_SHOWN else ")")


def with_error(value: Any, error: Any) -> str:
    """A number or vector, with the digits that its error, or each component's, leaves and one more."""
    if np.ndim(value):
        pairs = np.column_stack([part.ravel() for part in np.broadcast_arrays(value, error)])
        return as_vector([with_error(*pair) for pair in pairs[: _MOST_COMPONENTS_SHOWN + 1]])
    if math.isinf(value):
        return f"{value:g}"
    known = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) if value and error else 10
    return f"{value:#.{min(max(known + 2, 2), 12)}g}".rstrip(".") if value else "0"


def with_interval(value: Any, error: float, half_width: float | None) -> str:
    """A value with the half-width of its interval, or else with its error indicator."""
    margin = f"(indicator {error:.1e})" if half_width is None else f"± {half_width:.1e}"
    return f"{with_error(value, error)} {margin}"


def number(value: float | None, form: str = ".1e") -> str:
    """A formatted number, or a dash for none."""
    return "-" if value is None else format(value, form)


def percent(share: float) -> str:
    """A share as a percentage with two significant digits."""
    if 0.99 < share < 1:  # which must not read as all
        return f"{min(100 * share, 99.9):.1f}%"
    value = float(f"{100 * share:.2g}")
    return f"{value:,.0f}%" if value >= 10 else f"{value:#.2g}%"


def repair_notes(repairs: Sequence[str]) -> list[str]:
    """A mesh's repairs, as notes below a table."""
    return [f"Mesh: {repair}" for repair in repairs]
