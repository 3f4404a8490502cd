"""The rows and fields of a table, as people and spreadsheets save it: with any separator, and with quotes."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import mode
from typing import Any, NamedTuple

from rtqmc.base.errors import InputError
from rtqmc.base.numerals import is_number

SEPARATORS = (";", "\t", "|", ",", " ")  # a file that has one of the first three may have commas within its numbers
BLANKS = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none")
_SPLIT_NUMBER = re.compile(r"[-+]?(?:[1-9]\d{0,2}[ ,]\d{3}(?:\.\d*)?|(?:\d+,\d\d?|0,\d+)(?:[eE][-+]?\d+)?)")


class Row(NamedTuple):
    """The number of a row's first line, its text, and its fields without quotes and outer spaces."""

    line: int
    text: str
    fields: list[str]

    def field(self, index: int) -> str:
        """A field, which is empty if the row ends before it."""
        return self.fields[index] if index < len(self.fields) else ""


def rows(text: str, separator: str) -> Iterator[Row]:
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
    return "\n" in quoted and sum(is_number(part.strip()) for part in re.split(f"[{separator}\n]", quoted)) > 1


def plain_text(text: str) -> str:
    """`text` without invisible characters, and with the minus signs and apostrophes of a keyboard."""
    return re.sub("[\u200b\ufeff]", "", text).replace("−", "-").replace("’", "'")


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
        (i, is_number(field)) for row in table for i, field in enumerate(row.fields) if field.lower() not in BLANKS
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
