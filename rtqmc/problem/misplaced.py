"""Names the keys of a problem in time that stand in the wrong section, or that another program would call so."""

from collections.abc import Mapping

from rtqmc.base.checks import spelled_as
from rtqmc.base.errors import InputError

_SPECIFIC = (
    " That is a specific storage only in 3D and on a section. In a plan it is the storativity, with or without "
    "[aquifer], so multiply by the thickness."
)
_HOMES = {  # for each word its section, its key there, and any caution
    **dict.fromkeys(("storage", "storativity", "storage_coefficient"), ("problem", "storage", "")),
    **dict.fromkeys(("ss", "specific_storage"), ("problem", "storage", _SPECIFIC)),
    **dict.fromkeys(("specific_yield", "sy"), ("problem", "specific_yield", "")),
    **dict.fromkeys(("initial", "initial_head", "strt"), ("time", "initial", "")),
    **dict.fromkeys(("times", "time"), ("time", "times", "")),
    **dict.fromkeys(("start", "start_date", "start_date_time"), ("time", "start", "")),
}


def refuse_misplaced(table: object, section: str) -> None:
    """Refuse such a key in the table of this section."""
    for key in table if isinstance(table, Mapping) else ():
        if word := spelled_as(key, _HOMES):
            home, own, caution = _HOMES[word]
            if (home, own) != (section, key):
                raise InputError(f"there is no key {key!r} here. Give {own} under [{home}].{caution}")
