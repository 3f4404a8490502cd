"""Tables for a terminal and a notebook. Every cell is plain text, whatever users have named things."""

from __future__ import annotations

import io
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtqmc.base import notebook
from rtqmc.base.text import printable

_MOST_COMPONENTS_SHOWN = 6
_WIDTH = 100  # of a terminal
_WIDEST_NAME, _WIDEST_CELL, _GAP = 28, 44, 2


@dataclass(frozen=True)
class Table:
    """A title, a row of headings, rows of cells, and notes below."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        from rich import box, console, table, text

        terminal = console.Console(file=(buffer := io.StringIO()), width=_WIDTH, color_system=None, force_jupyter=False)
        cells = [[text.Text(printable(cell)) for cell in row] for row in (self.headings, *self.rows)]
        widths = [max(row[index].cell_len for row in cells if index < len(row)) for index in range(len(cells[0]))]
        if sum(widths) + _GAP * (len(widths) - 1) > _WIDTH:
            widths = [min(width, _WIDEST_CELL if index else _WIDEST_NAME) for index, width in enumerate(widths)]
        terminal.print(text.Text(printable(self.title)))
        for number, block in enumerate(_blocks(widths) if self.rows else ()):
            grid = table.Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, _GAP - 1, 0, 0), pad_edge=False)
            for index in block:
                side: Any = "right" if index else "left"
                grid.add_column(cells[0][index], justify=side, max_width=widths[index], overflow="fold")
            for row in cells[1:]:
                grid.add_row(*(row[index] for index in block if index < len(row)))
            terminal.line(number > 0)
            terminal.print(grid)
        for note in self.notes:
            terminal.print(text.Text(printable(note)))
        return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def _blocks(widths: Sequence[int]) -> Iterator[list[int]]:
    """The columns, in groups that fit the terminal. Each repeats the first."""
    block = [0]
    for index in range(1, len(widths)):
        if sum(widths[column] + _GAP for column in block) + widths[index] > _WIDTH:
            yield block
            block = [0]
        block.append(index)
    yield block


class Tabulated(ABC):
    """Prints as its tables. A notebook shows its pictures too."""

    @abstractmethod
    def _tables(self) -> list[Table]: ...

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self._tables()))

    def _repr_html_(self) -> str:
        return notebook.to_html(self)


def tables_of(outcome: Tabulated) -> list[Table]:
    """What it prints as."""
    return outcome._tables()  # noqa: SLF001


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
    return rounded(value, min(max(known + 2, 2), 12))


def rounded(value: Any, digits: int) -> str:
    """A number or vector to so many significant digits, with an exponent only where it is very large or small."""
    if np.ndim(value):
        return as_vector([rounded(part, digits) for part in np.ravel(value)[: _MOST_COMPONENTS_SHOWN + 1]])
    text = f"{value:#.{digits}g}".replace(".e", "e").rstrip(".") if value else "0"
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e7 else text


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


def listed(parts: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def repair_notes(repairs: Sequence[str]) -> list[str]:
    """A mesh's repairs, as notes below a table."""
    return [f"Mesh: {repair}" for repair in repairs]
