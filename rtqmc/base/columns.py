"""A table whose columns are found by their headings."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from rtqmc.base import sheet
from rtqmc.base.arrays import Floats
from rtqmc.base.checks import spelled_as, unknown
from rtqmc.base.errors import InputError

_MOST_TITLE_LINES = 50
_SUMMARY = re.compile(
    r"((grand )?totals?|sum(me)?|gesamt|(geo\w* ?)?mean|average|avg|median|mittel(wert)?|moyenne|min|max|count|"
    r"std?\.? ?dev\w*|std|sd)[.:]?",
    re.IGNORECASE,
)
_BLANKS = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none")


class NamedColumns:
    """The rows below the first one that has all the `known` headings. Titles and footers are skipped.

    So are comments and summaries. `set_aside` has the lines of those that hold numbers.
    """

    def __init__(self, text: str, known: Sequence[str]) -> None:
        lines = sheet.records(text)
        first_lines = list(lines.items())[:_MOST_TITLE_LINES]
        candidates = [
            (number, separator, [_spaced(field) for field in sheet.split(line.lstrip("\ufeff#"), separator)])
            for number, line in first_lines
            for separator in sheet.SEPARATORS
        ]
        if not any(fields for _, _, fields in candidates):
            raise InputError("it is empty. Give a row of headings, and a row for each well.")

        def merit(candidate: tuple[int, str, list[str]]) -> tuple[int, int, int]:
            """A title may have those words too, but the headings are followed by numbers, in as many columns."""
            number, separator, headings = candidate
            below = [sheet.split(line, separator) for later, line in first_lines if later > number][:3]
            numbers = [sum(map(sheet.is_number, row)) for row in below if len(row) <= len(headings)]
            is_heading = max(numbers, default=0) > max(1, 2 * sum(map(sheet.is_number, headings)))
            is_heading &= not any(_places(name, row) for row in below[:1] for name in known)
            return sum(bool(_places(name, headings)) for name in known), is_heading, -number

        start, self._separator, self._headings = max(candidates, key=merit)
        for name in known:
            self._index(name)
        rows = {number: sheet.split(line, self._separator) for number, line in lines.items() if number > start}
        self._widths = {number: len(sheet.split(line, self._separator, True)) for number, line in lines.items()}
        self._usual_width = max(
            self._widths[start], Counter(self._widths[n] for n in rows).most_common(1)[0][0] if rows else 0
        )
        with_numbers = [number for number, row in rows.items() if any(map(sheet.is_number, row))]
        # Words alone above the numbers are units, and below them a footer.
        self._rows = {
            number: row
            for number, row in rows.items()
            if row and with_numbers and with_numbers[0] <= number <= with_numbers[-1]
            if [_spaced(field) for field in row] != self._headings
        }
        self.set_aside = [number for number, row in self._rows.items() if _is_comment(row)]
        for number in reversed(self._rows):
            if not any(_SUMMARY.fullmatch(field) for field in self._rows[number]):
                break
            self.set_aside.append(number)
        self._rows = {number: row for number, row in self._rows.items() if number not in self.set_aside}
        self.set_aside = sorted(set(self.set_aside) & set(with_numbers))

    def has(self, heading: str) -> bool:
        """Whether there is such a column."""
        return bool(_places(heading, self._headings))

    def lines_without(self, heading: str) -> list[int]:
        """The lines on which this column is blank."""
        index = self._index(heading)
        return [number for number, row in self._rows.items() if "".join(row[index : index + 1]).lower() in _BLANKS]

    def numbers(self, headings: Sequence[str], leaving_out: Collection[int] = ()) -> tuple[list[int], Floats]:
        """The lines, and the values (headings, lines) of these columns."""
        rows = {number: row for number, row in self._rows.items() if number not in leaving_out}
        for number, row in rows.items():
            is_short = self._separator == " " and len(row) < len(self._headings)
            if len(row) > len(self._headings) or self._widths[number] > self._usual_width or is_short:
                raise InputError(
                    f"line {number} has {self._widths[number]} fields under {len(self._headings)} headings. Give every "
                    "column a heading, and put quotes around text or numbers that hold the separator."
                )
        indices = [self._index(heading) for heading in headings]
        if len(set(indices)) < len(indices):
            raise InputError(f"one column is named twice among {list(headings)}. Name another for one of them.")
        cells = [sheet.Cell(number, "".join(row[i : i + 1])) for i in indices for number, row in rows.items()]
        return list(rows), np.reshape(sheet.numbers(cells, self._separator), (len(indices), len(rows)))

    def _index(self, heading: str) -> int:
        places = _places(heading, self._headings)
        if not places:
            raise unknown("column", heading, [name for name in self._headings if name])
        if len(places) > 1:
            raise InputError(f"{len(places)} columns have the heading {heading!r}. Rename all but one.")
        return places[0]


def _spaced(heading: str) -> str:
    return " ".join(heading.split())


def _places(name: str, headings: Sequence[str]) -> list[int]:
    """Those spelled exactly so, or else apart from letter case and accents."""
    exact = [index for index, heading in enumerate(headings) if heading == _spaced(name)]
    return exact or [index for index, heading in enumerate(headings) if spelled_as(heading, [_spaced(name)])]


def _is_comment(row: list[str]) -> bool:
    """A well may be called #3, and a spreadsheet's errors start with # too."""
    return row[0].startswith("#") and not (
        row[0][1:2].isdigit() or row[0].upper() in ("#N/A", "#DIV/0!", "#VALUE!", "#REF!")
    )
