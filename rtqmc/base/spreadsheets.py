"""Reads tables of numbers as people and spreadsheets save them, and refuses whatever could be read in two ways."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from statistics import mode
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats
from rtqmc.base.checks import spelled_as, unknown
from rtqmc.base.dates import Time, is_date, parse_dates
from rtqmc.base.errors import InputError
from rtqmc.base.text import printable

# --- Numbers as people write them: with a decimal point or comma, and perhaps with marks for thousands.

_NUMBER = re.compile(r"[-+]?(?:(?:\d[\d.,' ]*|[.,]\d+)(?:[ed][-+]?\d+)?|nan|inf)", re.IGNORECASE)
# The patterns below run over a whole column at once, which has one number a line.
_AMBIGUOUS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_DECIMAL = {mark: rf"[-+]?\d*[{mark}]\d*(?:e[-+]?\d+)?$" for mark in ".,"}
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{other}]\d*)?$" for mark, other in (".,", ",.")}


def is_number(text: str) -> bool:
    """Whether a field looks like a number, in any convention."""
    return bool(_NUMBER.fullmatch(text))


def check_decimal(decimal: object) -> None:
    """Refuse a value of the key `decimal` that is no decimal mark."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is {decimal!r}. Give "." or ",".')


def parse_numbers(
    columns: Sequence[Sequence[str]], place: Callable[[int, int], str], decimal: str | None, usual: str = "."
) -> list[Floats]:
    """The values of some columns of one file. `place` names a field by its column and row.

    Unless the `decimal` mark is given, 1.234 or 1,234 means what the other numbers of its column show, or else those of
    the file. If none show anything, the `usual` mark is a decimal one. What remains in doubt is refused.
    """
    texts = [re.sub(r"[ '](?<=\d.)(?=\d{3}(?!\d))", "", "\n".join(column).lower()) for column in columns]
    texts = [text.replace("d", "e").replace("_", "?") for text in texts]
    shown = [_uses(text) for text in texts]
    in_file = set().union(*shown) or {(usual, "decimal")}
    values = []
    for index, (column, text, own) in enumerate(zip(columns, texts, shown, strict=True)):
        for mark in (mark for mark in ".," if mark in text):
            uses = {use for each, use in own if each == mark} or {use for each, use in in_file if each == mark}
            if decimal:
                uses = {"decimal" if mark == decimal else "thousands"}
            elif match := _in_doubt(text, mark, uses, bool(own)):
                row = text.count("\n", 0, match.start())
                raise InputError(
                    f"{place(index, row)}: the {mark!r} in {column[row]!r} may be a decimal mark or set off thousands. "
                    'Say which the decimal mark is, with decimal = "." or decimal = ",".'
                )
            if uses != {"decimal"}:
                text = re.sub(f"(?m)^{_GROUPED[mark]}", lambda match, mark=mark: match[0].replace(mark, ""), text)  # type: ignore[misc]
            if decimal not in (None, mark):
                text = text.replace(mark, "?")
        fields = text.replace(",", ".").split("\n") if column else []
        try:
            values.append(np.array(fields, dtype=float))
        except ValueError:
            row = next(row for row, field in enumerate(fields) if not _is_float(field))
            cause = f"{column[row][:30]!r} is not a number" if column[row] else "a value is missing"
            cause += f' with decimal = "{decimal}"' if decimal and is_number(column[row]) else ""
            raise InputError(f"{place(index, row)}: {cause}. Give a number.") from None
    return values


def _uses(text: str) -> set[tuple[str, str]]:
    """Find how a column uses points and commas, as pairs (mark, use), from the numbers that have only one reading."""
    uses = set()
    for mark, other in (".,", ",."):
        for use, pattern in (("decimal", _DECIMAL[mark]), ("thousands", _GROUPED[mark])):
            if mark in text and re.search(f"(?m)^(?!{_AMBIGUOUS}){pattern}", text):
                uses.add((mark, use))
        if other in text and re.search(rf"[{other}]\d{{3}}[{mark}]", text):  # as the point in 1,234.5
            uses.add((mark, "decimal"))
    return uses


def _in_doubt(text: str, mark: str, uses: set[str], shows_its_own: bool) -> re.Match[str] | None:
    """The first number of a column in which `mark` could have either use."""
    matches = re.finditer(f"(?m)^(?={_AMBIGUOUS}){_DECIMAL[mark]}", text)
    if len(uses) != 1:
        return next(matches, None)
    if shows_its_own or uses == {"thousands"}:
        return None
    # Among whole numbers, decimals would be neither padded with zeros nor far smaller than the rest.
    largest = max(map(float, re.findall(r"(?m)^[-+]?(\d+)$", text)), default=0)
    odd = (match for match in matches if match[0][-1] == "0" or 10 * abs(float(match[0].replace(",", "."))) < largest)
    return next(odd, None) if largest else None


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


# --- The rows and fields of a table, as people and spreadsheets save it: with any separator, and with quotes.

SEPARATORS = (";", "\t", "|", ",", " ")  # a file that has one of the first three may have commas within its numbers
_BLANKS = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none")
_SPLIT_NUMBER = re.compile(r"[-+]?(?:[1-9]\d{0,2}[ ,]\d{3}(?:\.\d*)?|(?:\d+,\d\d?|0,\d+)(?:[eE][-+]?\d+)?)")


class Row(NamedTuple):
    """The number of a row's first line, its text, and its fields without quotes and outer spaces."""

    line: int
    text: str
    fields: list[str]

    def field(self, index: int) -> str:
        """A field, which is empty if the row ends before it."""
        return self.fields[index] if index < len(self.fields) else ""


def split_rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not empty. A quoted field may run over several lines, but never over what could be a row."""
    ends = re.escape(separator) + (r"\t\n" if separator == " " else r"\n")
    space = r"[^\S\t\n]*" if separator == "\t" else r"[^\S\n]*"
    # A quote that is alone in its field is a ditto mark, and two of those enclose nothing.
    ditto_marks = rf'"{space}[{ends}](?:[^"]*[{ends}])?{space}"(?!")'
    quoted = re.compile(rf'{space}(?!{ditto_marks})"((?:[^"]|""){{0,2000}})"{space}?(?![^{ends}])')
    plain, start, line = re.compile(f"{space}[^{ends}]*"), 0, 1
    while start < len(text):
        stop, fields = start - 1, list[str]()
        while not fields or text[stop : stop + 1] not in ("\n", ""):
            match: Any = quoted.match(text, stop + 1)
            if match and not _holds_rows(match[1], separator):
                field = match[1].replace('""', '"')
            else:
                match = plain.match(text, stop + 1)
                field = match[0]
            fields.append(" ".join(field.split()))
            stop = match.end()
        if any(fields):
            yield Row(line, text[start:stop], fields[:-1] if separator == " " and not fields[-1] else fields)
        start, line = stop + 1, line + 1 + text.count("\n", start, stop)


def _holds_rows(quoted: str, separator: str) -> bool:
    """Whether a quoted text that runs over several lines looks like rows of data."""
    return "\n" in quoted and sum(is_number(part.strip()) for part in re.split(f"[{separator}\n]", quoted)) > 1


def plain_text(text: str) -> str:
    """`text` without invisible characters, and with the minus signs and apostrophes of a keyboard."""
    return re.sub("[\u200b\ufeff]", "", text).replace("−", "-").replace("’", "'")


def as_text(name: str) -> str:
    """A spreadsheet runs a cell that starts with = + - or @, and may read one as a number. An apostrophe stops both.

    In some countries it splits at a semicolon, so what follows one is a cell's start too.
    """
    starts = printable(name).split(";")
    return ";".join(start if start[:1].isalpha() or start[:1] in ("", "_") else f"'{start}" for start in starts)


def require_headings(table: Sequence[Row], separator: str, headings: Row) -> None:
    """Refuse a row that has more fields than headings, or fewer where only spaces separate them."""
    count = max(index for index, heading in enumerate(headings.fields) if heading) + 1
    widest = max(len(headings.fields), mode([len(row.fields) for row in table] or [0]))
    for row in table:
        if any(row.fields[count:]) or len(row.fields) > widest or (separator == " " and len(row.fields) < count):
            raise InputError(
                f"line {row.line} has {len(row.fields)} fields under {count} headings. Give every column a heading, "
                "and put quotes around text or numbers that hold the separator."
            )


def refuse_split_numbers(table: Sequence[Row], separator: str, used: int) -> None:
    """Refuse a row in which the separator may have split a number, as in 1,150, within its first `used` fields.

    That would push a number into a column of words, or into one that other rows lack.
    """
    kinds = Counter(
        (i, is_number(field)) for row in table for i, field in enumerate(row.fields) if field.lower() not in _BLANKS
    )
    narrowest = min((len(row.fields) for row in table), default=0)
    strange = {index for index, _ in kinds if index >= narrowest or kinds[index, True] < kinds[index, False]}
    # Or the part is too short for the last column that is read: by two digits, if the next has other numbers too.
    whole = [row for row in table if not re.match(r"-?\d{3}", row.field(used))]
    digits = [len(re.split("[.,]", row.field(used - 1))[0]) for row in whole if 2 * len(whole) >= len(table)]
    shortest = min(digits, default=0) - any(is_number(row.field(used)) for row in whole)
    for index in range(used):
        for row in table:
            first, second = row.field(index), row.field(index + 1)
            is_pushed = _SPLIT_NUMBER.fullmatch(pair := first + separator + second) and any(
                is_number(row.field(later)) for later in strange if later > index
            )
            is_cut = index == used - 1 and len(first) < shortest and re.fullmatch(r"-?\d\d? \d{3}", f"{first} {second}")
            if (is_pushed or is_cut) and pair in row.text:
                raise InputError(
                    f"line {row.line}: {pair!r} may be one number or two fields. Put quotes around it, or around each."
                )


# --- A table whose columns are found by their headings.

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
    """The rows of data, and their `values` (columns, rows).

    `blank` and `comments_and_summaries` hold the line numbers of the rows that had numbers and were left out.
    """

    rows: list[Row]
    values: Floats
    blank: list[int]
    comments_and_summaries: list[int]


class NamedColumns:
    """The table under the row that has all the `known` headings. `decimal` is its decimal mark, if that is known."""

    def __init__(self, text: str, known: Sequence[str], decimal: str | None = None) -> None:
        check_decimal(decimal)
        self._text, self._decimal = plain_text(text), decimal
        top = "\n".join(re.sub(r"(?m)^#", "", self._text[: 2**18]).split("\n")[: 2 * _MOST_TITLE_LINES])
        candidates = [(row, mark) for mark in SEPARATORS for row in islice(split_rows(top, mark), _MOST_TITLE_LINES)]
        if not candidates:
            raise InputError("it is empty. Give a row of headings, and the rows of data under it.")

        def merit(candidate: tuple[Row, str]) -> tuple[int, bool, int]:
            """A title may have those words too, but the headings have numbers under them, in as many columns."""
            heading, separator = candidate
            places = [place for name in known for place in _places(name, heading.fields)[:1]]
            below = [row.fields for row, mark in candidates if mark == separator and row.line > heading.line][:3]
            has_numbers = any(1 < sum(map(_is_time, row)) <= len(heading.fields) for row in below)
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
        indices = self._indices(headings)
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
        require_headings(rows, self._separator, self._heading)
        refuse_split_numbers(rows, self._separator, max(indices) + 1)
        values = self.numbers(headings, rows)
        kept = list(range(min(count, len(rows) - 1)))  # the last row may also be a summary without a label
        for place in range(len(kept), len(rows)):
            if _is_summary(rows[place], values[:, place], values[:, kept], rows[:place]):
                aside.append(rows[place].line)
            else:
                kept.append(place)
        return TableData([rows[place] for place in kept], values[:, kept], blank, sorted(aside))

    def is_blank(self, heading: str, row: Row) -> bool:
        """Whether a row has nothing in this column."""
        return self.texts(heading, [row])[0].lower() in _BLANKS

    def rows_in_time(self, when: Sequence[str], headings: Sequence[str], most: int) -> tuple[list[Row], list[int]]:
        """The rows with a time in the columns `when` or a number in the others, and the lines that were left out."""
        indices = self._indices([*when, *headings])
        rows, _, aside = self._rows(indices, None, most, indices[: len(when)])
        while rows and _SUMMARY.fullmatch(_label(rows[-1])) and not _is_time(rows[-1].field(indices[0])):
            aside.append(rows.pop().line)
        require_headings(rows, self._separator, self._heading)
        refuse_split_numbers(rows, self._separator, max(indices) + 1)
        return rows, sorted(aside)

    def numbers(self, headings: Sequence[str], rows: Sequence[Row]) -> Floats:
        """What these rows have in columns of numbers, shape (columns, rows)."""
        fields, usual = [self.texts(heading, rows) for heading in headings], "," if self._separator == ";" else "."
        return np.array(parse_numbers(fields, lambda _, row: f"line {rows[row].line}", self._decimal, usual))

    def times(self, when: Sequence[str], rows: Sequence[Row], date_order: str | None) -> list[Time]:
        """The numbers or the dates of these rows. `when` has one heading, or those of a date and of a clock time."""
        texts = [" ".join(parts).strip() for parts in zip(*(self.texts(each, rows) for each in when), strict=True)]
        if len(when) == 1 and not any(map(is_date, texts)) and not any(":" in text for text in texts):
            numbers = self.numbers(when, rows)[0]
            for place in np.flatnonzero(~np.isfinite(numbers)).tolist():
                raise InputError(f"line {rows[place].line}: the time is {texts[place]!r}. Give a finite number.")
            return list(numbers.tolist())
        remedy = 'Give the order of day, month and year, with date_order = "dmy", "mdy" or "ymd".'
        dates = parse_dates(texts, lambda row: f"line {rows[row].line}", date_order, remedy)
        for row, date in zip(rows, dates, strict=True):
            if (date.tzinfo is None) != (dates[0].tzinfo is None):
                raise InputError(f"line {row.line}: only some of the times have a time zone. Give it in every row.")
        return list(dates)

    def texts(self, heading: str, rows: Sequence[Row]) -> list[str]:
        """What these rows have in a column that need not hold numbers."""
        index = index_of(heading, self._heading)
        return [row.field(index) for row in rows]

    def _indices(self, headings: Sequence[str]) -> list[int]:
        indices = [index_of(heading, self._heading) for heading in headings]
        if len(set(indices)) < len(indices):
            raise InputError(f"one column is named twice among {list(headings)}. Name another for one of them.")
        return indices

    def _rows(
        self, indices: list[int], optional: int | None, most: int, dated: Sequence[int] = ()
    ) -> tuple[list[Row], list[int], list[int]]:
        """The rows from the first to the last that could be data, and the lines of the blank ones and of comments."""
        rows: list[Row] = []
        words: list[Row] = []  # a footer, unless more data follow
        blank, comments = [], []
        for row in split_rows(self._text, self._separator):
            has_numbers = [(_is_time if index in dated else is_number)(row.field(index)) for index in indices]
            is_comment = bool(_COMMENT.match(row.fields[0]))
            if row.line <= self._heading.line:
                if all(has_numbers) and not is_comment:
                    raise InputError(f"line {row.line} is above the headings. Move it below them, or start it with #.")
            elif is_comment:
                if any(has_numbers):
                    comments.append(row.line)
            elif not any(has_numbers) and _count_figures(row.text) >= len(indices):
                raise InputError(
                    f"line {row.line} has numbers, but not under the headings. Write it as the other rows are, with "
                    f"{self._separator!r} between plain numbers, or start it with #."
                )
            elif optional is not None and row.field(optional).lower() in _BLANKS:
                if any(map(is_number, row.fields)):
                    blank.append(row.line)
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
    """Find the columns with this heading. Letter case and accents are ignored only if no heading matches exactly."""
    name = " ".join(plain_text(name).split())
    exact = [index for index, heading in enumerate(headings) if heading == name]
    return exact or [index for index, heading in enumerate(headings) if spelled_as(heading, [name])]


def _is_time(field: str) -> bool:
    return is_number(field) or is_date(field)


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
