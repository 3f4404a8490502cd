"""Checks on users' arguments, each with a message that gives the remedy."""

import contextlib
import difflib
import inspect
import math
import numbers
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from rtqmc.base.errors import InputError

_MOST_NAMES_LISTED = 20
_DASHES = str.maketrans("‐–−", "---")


def unknown(what: str, name: object, known: Collection[str], synonyms: Mapping[str, str] | None = None) -> InputError:
    """The error for a name that is not among `known`, with the nearest matches or the one that `synonyms` gives."""
    plain = {_plain(known_name): known_name for known_name in known}
    nearest = [plain[match] for match in difflib.get_close_matches(_plain(str(name)), plain, n=3)]
    if synonyms and (synonym := spelled_as(name, synonyms)):
        nearest = [synonyms[synonym]]
    guess = f" Did you mean {' or '.join(map(repr, nearest))}?" if nearest else ""
    return InputError(f"unknown {what} {name!r}.{guess} {choices(known)}")


def choices(known: Collection[str]) -> str:
    """A sentence that lists the first of the `known` names."""
    if not known:
        return "There are none to choose from."
    listed = ", ".join(map(repr, list(known)[:_MOST_NAMES_LISTED]))
    rest = f" and {len(known) - _MOST_NAMES_LISTED} more" if len(known) > _MOST_NAMES_LISTED else ""
    return f"Choose from {listed}{rest}."


def spelled_as(name: object, known: Collection[str]) -> str | None:
    """The one of `known` that `name` spells, exactly or else apart from letter case, accents and outer spaces."""
    if not isinstance(name, str):
        return None
    if name in known:
        return name
    matches = [known_name for known_name in known if _plain(known_name) == _plain(name)]
    return matches[0] if len(matches) == 1 else None


def _plain(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.casefold()).translate(_DASHES)
    return "".join(letter for letter in letters if not unicodedata.combining(letter)).strip()


def one_of(what: str, name: object, known: Collection[str], synonyms: Mapping[str, str] | None = None) -> str:
    """The one of `known` that `name` spells. `synonyms` only improve the error."""
    if (match := spelled_as(name, known)) is None:
        raise unknown(what, name, known, synonyms)
    return match


def whole_number(what: str, value: object, least: int, most: int | None = None) -> int:
    """`value` as an int, if it is a whole number in the closed range."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    wanted = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise InputError(f"{what} is {value!r}. Give a whole number {wanted}.")


def number_above(what: str, value: object, bound: float = 0.0) -> float:
    """`value` as a float, if it is finite and above `bound`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and bound < float(value) < math.inf:
        return float(value)
    raise InputError(f"{what} is {value!r}. Give a finite number above {bound:g}.")


def power_of_two(what: str, value: object, least: int = 1, most: int | None = None) -> int:
    """`value` as an int, if it is a power of two in the closed range."""
    number = whole_number(what, value, least, most)
    if number & (number - 1):
        below = 1 << (number.bit_length() - 1)
        raise InputError(f"{what} is {number}, which is not a power of two. Use {below} or {2 * below}.")
    return number


def finite_number(what: str, value: object) -> float:
    """`value` as a float, if it is a finite number."""
    with contextlib.suppress(OverflowError):
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    raise InputError(f"{what} is {value!r}. Give a finite number.")


def flag(what: str, value: object) -> bool:
    """`value`, if it is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} is {value!r}. Give true or false.")
    return bool(value)


def coordinates(what: str, value: object, rank: int, example: str) -> Any:
    """`value` as nested tuples of finite floats, `rank` deep."""
    try:
        array = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim != rank or not np.isfinite(array).all():
        raise InputError(f"{what} is {value!r}. Give finite coordinates, such as {example}.")
    return tuple(array.tolist()) if rank == 1 else tuple(map(tuple, array.tolist()))


def checked_table(
    table: object, known: Collection[str], required: Collection[str] = (), synonyms: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """A copy of `table`, if it is one with only `known` keys and all the `required` ones."""
    if not isinstance(table, Mapping):
        raise InputError(f"this is {table!r}. Give a table with the keys {', '.join(known)}.")
    for key in table:
        if key not in known:
            raise unknown("key", key, known, synonyms)
    for key in required:
        if key not in table:
            hint = ': "conductivity" or "resistivity"' if key == "quantity" else ""
            raise InputError(f"the key {key!r} is missing. Add it{hint}.")
    return dict(table)


def build(kinds: Mapping[str, Callable[..., Any]], table: object, others: Collection[str] = ()) -> Any:
    """The object of a table's `kind`. Its keys, but for the caller's `others`, are arguments of the constructor."""
    if not isinstance(table, Mapping) or "kind" not in table:
        raise InputError(f"this needs a kind. Give a table with kind = {' or '.join(map(repr, kinds))}.")
    constructor = kinds[one_of("kind", table["kind"], kinds)]
    arguments = inspect.signature(constructor).parameters
    required = [name for name, argument in arguments.items() if argument.default is argument.empty]
    keys = checked_table(table, ["kind", *others, *arguments], required)
    return constructor(**{key: value for key, value in keys.items() if key not in ("kind", *others)})
