"""Checks on users' arguments, each with a message that gives the mend."""

import difflib
import math
import numbers
from collections.abc import Collection

from rtqmc.base.errors import InputError

_MOST_NAMES_LISTED = 20


def unknown(what: str, name: object, known: Collection[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest matches."""
    names = list(known)
    if not names:
        return InputError(f"unknown {what} {name!r}: there are none to choose from.")
    folded = {known_name.casefold(): known_name for known_name in names}
    nearest = [folded[match] for match in difflib.get_close_matches(str(name).casefold(), folded, n=3)]
    guess = f" Did you mean {' or '.join(map(repr, nearest))}?" if nearest else ""
    listed = ", ".join(map(repr, names[:_MOST_NAMES_LISTED]))
    rest = f" and {len(names) - _MOST_NAMES_LISTED} more" if len(names) > _MOST_NAMES_LISTED else ""
    return InputError(f"unknown {what} {name!r}.{guess} Choose from {listed}{rest}.")


def one_of(what: str, name: object, known: Collection[str]) -> str:
    """`name`, if it is among `known`."""
    if not isinstance(name, str) or name not in known:
        raise unknown(what, name, known)
    return name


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
