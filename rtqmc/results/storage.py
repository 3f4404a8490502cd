"""Results as JSON, and back. What this writes is format 1, which every later release must read."""

import dataclasses
import math
import types
from collections.abc import Mapping
from typing import Any, ClassVar, Self, get_args, get_origin, get_type_hints

import numpy as np

FORMAT = 1


class Stored:
    """A dataclass that JSON holds as a table of its attributes.

    By default those are all its fields. `_stored` lists them otherwise, and may name properties, which are not read
    back. Those in `_stored_if_set` are left out when empty. Only those, and the ones in `_added_later`, may be
    missing from a file.
    """

    _stored: ClassVar[tuple[str, ...]] = ()
    _stored_if_set: ClassVar[tuple[str, ...]] = ()
    _added_later: ClassVar[tuple[str, ...]] = ()

    def to_dict(self) -> dict[str, Any]:
        """As `result.json` holds it."""
        keys = [*(self._stored or _field_names(self)), *self._stored_if_set]
        values = {key: to_json(getattr(self, key)) for key in keys}
        return {
            key: value for key, value in values.items() if key not in self._stored_if_set or value not in (None, "", [])
        }

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any], **given: Any) -> Self:
        """The inverse of `to_dict`. Fields that are kept elsewhere are `given`."""
        hints, optional = get_type_hints(cls), (*cls._stored_if_set, *cls._added_later)
        required = [key for key in cls._stored or _field_names(cls) if key not in optional]
        names = [name for name in _field_names(cls) if (name in required or name in entry) and name not in given]
        return cls(**{name: from_json(hints[name], entry[name]) for name in names}, **given)


class Document(Stored):
    """What a command writes as its `result.json`, which starts with the number of its format."""

    def to_dict(self) -> dict[str, Any]:
        """As `result.json` holds it."""
        return {"format": FORMAT} | super().to_dict()


def _field_names(record: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(record)]


def to_json(value: Any) -> Any:
    """A value made of dicts, lists, text and finite numbers. JSON has no infinity, so that is null."""
    if hasattr(value, "to_list"):
        return value.to_list()
    if isinstance(value, Stored):
        return value.to_dict()
    if hasattr(value, "_asdict"):
        return to_json(value._asdict())
    if isinstance(value, Mapping):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.dtype.kind == "f" and np.isfinite(value).all() else to_json(value.tolist())
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def from_json(hint: Any, value: Any) -> Any:
    """The value of a field with this type hint."""
    origin, arguments = get_origin(hint), get_args(hint)
    if isinstance(hint, types.UnionType) or type(None) in arguments:
        return None if value is None else from_json(arguments[0], value)
    if origin is tuple:
        return tuple(from_json(arguments[0 if ... in arguments else place], item) for place, item in enumerate(value))
    if origin is Mapping and hasattr(arguments[1], "from_dict"):
        return {key: from_json(arguments[1], item) for key, item in value.items()}
    if hasattr(hint, "from_list"):
        return hint.from_list(value)
    if hasattr(hint, "from_dict"):
        return hint.from_dict(value)
    if hasattr(hint, "_fields"):
        return hint(**value)
    return np.array(value) if isinstance(value, list) else value
