"""A table whose columns are found by their headings."""

import re
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from rtqmc.base import sheet
from rtqmc.base.arrays import Bools, Floats
from rtqmc.base.checks import spelled_as, unknown
from rtqmc.base.errors import InputError
from rtqmc.base.numerals import check_decimal, is_number, numbers
from rtqmc.base.sheet import Row

_MOST_TITLE_LINES = 50
_COMMENT = re.compile(r"#(?!\d|N/A$|[A-Z/0]+[!?]$)")  # #3 is a name, and #REF! is a spreadsheet's error
_FIGURE = re.compile(r"""(?<![^\s,;|"])[-+<>~A-Z]?\d+(?:\.\d+)?(?![\d.:/-])""")  # with a unit or not, but no date
_ANY_SEPARATOR = re.compile(r"[,;|\t]|(?<=\d) +(?=-?\d)")
_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum(me)?|gesamt|(geo\w* ?)?mean|average|avg|median|mittel(wert)?|moyenne|count|"
    r"(?P<never_a_name>std?\.? ?dev\w*)|(?P<may_be_a_name>min|max|std|sd))( of .*|[.:])?",
    re.IGNORECASE,
)


class TableData(NamedTuple):
    """The rows of data with their values (columns, rows), and the lines of rows with numbers that were left out."""

    rows: list[Row]
    values: Floats
    blank: list[int]
    comments_and_summaries: list[int]


class NamedColumns:
    """The table under the row that has all the `known` headings. `decimal` is its decimal mark, if that is known."""

    def __init__(self, text: str, known: Sequence[str], decimal: str | None = None) -> None:
        check_decimal(decimal)
        self._text, self._decimal = sheet.plain_text(text), decimal
        top = "\n".join(re.sub(r"(?m)^#", "", self._text[: 2**18]).split("\n")[: 2 * _MOST_TITLE_LINES])
        candidates = [
            (row, mark) for mark in sheet.SEPARATORS for row in islice(sheet.rows(top, mark), _MOST_TITLE_LINES)
        ]
        if not candidates:
            raise InputError("it is empty. Give a row of headings, and the rows of data under it.")

        def merit(candidate: tuple[Row, str]) -> tuple[int, bool, int]:
            """A title may have those words too, but the headings have numbers under them, in as many columns."""
            heading, separator = candidate
            places = [place for name in known for place in _places(name, heading.fields)[:1]]
            below = [row.fields for row, mark in candidates if mark == separator and row.line > heading.line][:3]
            has_numbers = any(1 < sum(map(is_number, row)) <= len(heading.fields) for row in below)
            is_heading = has_numbers and sum(map(is_number, heading.fields)) * 2 < len(heading.fields)
            return len(places), is_heading and not any(_places(name, below[0]) for name in known), -heading.line

        self._heading, self._separator = max(candidates, key=merit)
        for name in known:
            index_of(name, self._heading)

    def has(self, heading: str) -> bool:
        """Whether there is such a column."""
        return bool(_places(heading, self._heading.fields))

    def read(self, headings: Sequence[str], may_be_blank: str | None, most: int) -> TableData:
        """These columns of at most `most` rows. A row is left out if it has nothing under `may_be_blank`."""
        indices = [index_of(heading, self._heading) for heading in headings]
        if len(set(indices)) < len(indices):
            raise InputError(f"one column is named twice among {list(headings)}. Name another for one of them.")
        optional = None if may_be_blank is None else index_of(may_be_blank, self._heading)
        rows, blank, aside = self._rows(indices, optional, most)
        labelled: list[Row] = []
        while rows and _SUMMARY.fullmatch(_label(rows[-1])):
            labelled.insert(0, rows.pop())
        complete = [row for row in labelled if all(is_number(row.field(index)) for index in indices)]
        aside += [row.line for row in labelled if row not in complete]
        for row in rows:
            if (word := _SUMMARY.fullmatch(row.fields[0])) and not word["may_be_a_name"]:
                raise _may_be_summary(row)
        count, rows = len(rows), rows + complete
        sheet.require_headings(rows, self._separator, self._heading)
        sheet.refuse_split_numbers(rows, self._separator, max(indices) + 1)
        fields = [[row.field(index) for row in rows] for index in indices]
        usual = "," if self._separator == ";" else "."
        values = np.array(numbers(fields, lambda _, row: f"line {rows[row].line}", self._decimal, usual))
        kept = list(range(min(count, len(rows) - 1)))  # the last row may also be a summary without a label
        for place in range(len(kept), len(rows)):
            if _is_summary(rows[place], values[:, place], values[:, kept], rows[:place]):
                aside.append(rows[place].line)
            else:
                kept.append(place)
        return TableData([rows[place] for place in kept], values[:, kept], blank, sorted(aside))

    def _rows(self, indices: list[int], optional: int | None, most: int) -> tuple[list[Row], list[int], list[int]]:
        """The rows from the first to the last that could be data, and the lines of the blank ones and of comments."""
        rows: list[Row] = []
        words: list[Row] = []  # a footer, unless more data follow
        blank, comments = [], []
        for row in sheet.rows(self._text, self._separator):
            has_numbers = [is_number(row.field(index)) for index in indices]
            is_comment = bool(_COMMENT.match(row.fields[0]))
            if row.line <= self._heading.line:
                if all(has_numbers) and not is_comment:
                    raise InputError(f"line {row.line} is above the headings. Move it below them, or start it with #.")
            elif is_comment:
                comments += [row.line] * any(has_numbers)
            elif not any(has_numbers) and _count_figures(row.text) >= len(indices):
                raise InputError(
                    f"line {row.line} has numbers, but not under the headings. Write it as the other rows are, with "
                    f"{self._separator!r} between plain numbers, or start it with #."
                )
            elif optional is not None and row.field(optional).lower() in sheet.BLANKS:
                blank += [row.line] * any(map(is_number, row.fields))
            elif any(has_numbers):
                rows += [*words, row]
                words = []
            elif rows and any(row.field(index) != self._heading.field(index) for index in indices):
                words.append(row)
            if len(rows) > most + _MOST_TITLE_LINES:  # the last few may be summaries
                raise InputError(f"it has more than {most:,} rows of data. Give at most that many.")
        return rows, blank, comments


def index_of(heading: str, headings: Row) -> int:
    """The one column that has this heading."""
    places = _places(heading, headings.fields)
    if not places:
        raise unknown("column", heading, [name for name in headings.fields if name])
    if len(places) > 1:
        raise InputError(f"{len(places)} columns have the heading {heading!r}. Rename all but one.")
    return places[0]


def _places(name: str, headings: Sequence[str]) -> list[int]:
    """Those spelled exactly so, or else apart from letter case and accents."""
    name = " ".join(sheet.plain_text(name).split())
    exact = [index for index, heading in enumerate(headings) if heading == name]
    return exact or [index for index, heading in enumerate(headings) if spelled_as(heading, [name])]


def _count_figures(line: str) -> int:
    """How many fields would hold a number, with whichever separator. A sentence is one field."""
    return sum(bool(_FIGURE.search(field)) for field in _ANY_SEPARATOR.split(line))


def _label(row: Row) -> str:
    return next((field for field in row.fields if field and not is_number(field)), "")


def _is_summary(row: Row, values: Floats, above: Floats, rows_above: list[Row]) -> bool:
    """Whether one of the last rows is a summary: it has no name of its own, and holds statistics of those `above`."""
    word, labels = _SUMMARY.fullmatch(_label(row)), {_label(each) for each in rows_above}
    is_nameless = not _label(row) and (any(labels) or sum(map(bool, row.fields)) == len(values))
    if not (above.size and word) and not (above.shape[1] > 2 and is_nameless):
        return False

    def is_any_of(*statistics: Floats) -> Bools:
        rounded = np.array([np.round(statistics, digits) for digits in range(16)])
        return np.asarray(np.isclose(rounded, values, rtol=1e-9, atol=0).any(axis=(0, 1)))

    varies, count = np.ptp(above, axis=1) > 0, np.full(len(values), above.shape[1])
    with np.errstate(all="ignore"):
        sums, means, spread = above.sum(axis=1), above.mean(axis=1), above.std(axis=1)
        if not word:
            if not is_any_of(sums, means).all():
                return False
            if "" not in labels and len(labels) == len(rows_above):  # every other row has a name of its own
                return True
        elif word["may_be_a_name"]:
            agrees = is_any_of(above.min(axis=1), above.max(axis=1), spread, spread / np.sqrt(1 - 1 / count))
            if agrees.all() or not (agrees & varies).any():
                return bool(agrees.all())
        else:
            agrees = is_any_of(sums, means, np.median(above, axis=1), np.exp(np.log(above).mean(axis=1)), count)
            if word["never_a_name"] or agrees.all() or (agrees & varies).any():
                return True
    raise _may_be_summary(row)


def _may_be_summary(row: Row) -> InputError:
    return InputError(
        f"line {row.line} may be data or a summary of other rows. Give it a name of its own, or start it with #."
    )
