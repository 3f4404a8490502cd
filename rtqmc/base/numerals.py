"""Numbers as people write them: with a decimal point or comma, and perhaps with marks for thousands."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError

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


def numbers(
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
    """The marks of a column with their uses, as its numbers that have only one reading show them."""
    return {
        (mark, use)
        for use, patterns in (("decimal", _DECIMAL), ("thousands", _GROUPED))
        for mark in ".,"
        if mark in text and re.search(f"(?m)^(?!{_AMBIGUOUS}){patterns[mark]}", text)
    } | {
        (mark, "decimal")
        for mark, other in (".,", ",.")
        if other in text and re.search(rf"[{other}]\d{{3}}[{mark}]", text)
    }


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
