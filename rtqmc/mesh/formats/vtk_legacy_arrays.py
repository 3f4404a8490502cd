"""The arrays of a legacy VTK file, in text or in big-endian binary."""

from collections.abc import Iterator
from urllib.parse import unquote

import numpy as np

from rtqmc.mesh.formats.cursor import Cursor, single, whole
from rtqmc.mesh.formats.labels import is_bookkeeping, may_hold_labels
from rtqmc.mesh.formats.text import decoded
from rtqmc.mesh.formats.vtk_cells import GHOST_LEVELS, GHOSTS

FORMAT = "legacy VTK"
_TYPES = {
    **{f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)},
    **{name: f"i{size}" for name, size in (("char", 1), ("short", 2), ("int", 4), ("long", 8))},
    **{f"unsigned_{name}": f"u{size}" for name, size in (("char", 1), ("short", 2), ("int", 4), ("long", 8))},
    "signed_char": "i1",
    "vtkidtype": "i4",
    "bit": "u1",
    "float": "f4",
    "double": "f8",
}
_TEXT_TYPES = ("string", "utf8_string", "variant")
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}
_Labels = Iterator[tuple[str, np.ndarray]]


class LegacyFile(Cursor):
    """A cursor that starts after the file's header."""

    def __init__(self, contents: bytes) -> None:
        super().__init__(contents.lstrip(), FORMAT)
        if not self.line().lower().startswith("# vtk datafile"):
            raise self.unexpected("it does not start with '# vtk DataFile Version'")
        self.line()  # the title
        encoding = self.word().upper()
        if encoding not in ("ASCII", "BINARY"):
            raise self.unexpected("its third line is neither ASCII nor BINARY")
        self._is_binary = encoding == "BINARY"

    def array(self, length: int, type_name: str, width: int = 1) -> np.ndarray:
        """The values that follow the header line of an array, in one row."""
        count = length * width
        type_name = type_name.lower()
        if type_name in _TEXT_TYPES:
            self.line()
            is_counted = self._is_binary and type_name != "variant"
            values = np.array([self._counted_text() if is_counted else unquote(self.line()) for _ in range(count)])
        elif type_name not in _TYPES:
            raise self.unexpected(f"arrays of type {type_name[:40]!r} are not known")
        elif self._is_binary:
            values = self._binary(count, type_name)
        else:
            values = self.table(count)[:, 0]
            if type_name != "double":
                values = single(values) if type_name == "float" else whole(values, FORMAT)
        self._skip_metadata(width)
        return values

    def attribute(self, keyword: str, count: int) -> _Labels:
        """Read the data that `keyword` opens, on `count` points or cells. Gives the arrays that may hold labels."""
        if keyword not in (*_WIDTHS, "FIELD", "SCALARS", "TEXTURE_COORDINATES", "COLOR_SCALARS", "LOOKUP_TABLE"):
            raise self.unexpected(f"the keyword {keyword[:40]!r} is not known")
        name = self.word()
        if keyword == "FIELD":
            yield from self._field(count)
        elif keyword == "SCALARS":
            type_name = self.word()
            rest = self.line().split() or ["1"]
            if not rest[0].isdecimal():
                raise self.unexpected(f"{rest[0][:40]!r} stands where a count belongs")
            if self.word().upper() != "LOOKUP_TABLE":
                raise self.unexpected(f"no LOOKUP_TABLE line follows SCALARS {name}")
            self.word()
            yield from self._labels(name, int(rest[0]), count, type_name)
        elif keyword in _WIDTHS:
            self._skip(_WIDTHS[keyword], count, self.word())
        elif keyword == "TEXTURE_COORDINATES":
            self._skip(self.count(), count, self.word())
        elif keyword == "COLOR_SCALARS":
            width = self.count()
            if width == 1 and may_hold_labels(name, is_real=False):
                yield name, self._grey_levels(count)
            else:
                self._skip(width, count, "unsigned_char")
        else:
            self._skip(4, self.count(), "unsigned_char")

    def _grey_levels(self, count: int) -> np.ndarray:
        """VTK writes active scalars of one byte as colours, which in text run from 0 to 1."""
        if self._is_binary:
            return self.array(count, "unsigned_char")
        return whole(np.rint(255 * self.array(count, "double")), FORMAT)

    def _field(self, count: int) -> _Labels:
        for _ in range(self.count()):
            name = self.word()
            if name == "NULL_ARRAY":
                continue
            width, length, type_name = self.count(), self.count(), self.word()
            if length == count:
                yield from self._labels(name, width, length, type_name)
            else:
                self._skip(width, length, type_name)

    def _labels(self, name: str, width: int, count: int, type_name: str) -> _Labels:
        if width == 1 and (name in (GHOSTS, GHOST_LEVELS) or not is_bookkeeping(name)):
            yield name, self.array(count, type_name)
        else:
            self._skip(width, count, type_name)

    def _skip(self, width: int, count: int, type_name: str) -> None:
        if self._is_binary or type_name.lower() not in _TYPES:
            self.array(count, type_name, width)
        else:
            self.words(width * count)
            self._skip_metadata(width)

    def _binary(self, count: int, type_name: str) -> np.ndarray:
        self.line()
        if type_name == "bit":
            return np.unpackbits(np.frombuffer(self.take((count + 7) // 8), np.uint8))[:count]
        dtype = np.dtype(">" + _TYPES[type_name])
        return np.frombuffer(self.take(count * dtype.itemsize), dtype)

    def _counted_text(self) -> str:
        """The top two bits say whether the length takes 8, 4, 2 or 1 bytes."""
        (first,) = self.take(1)
        length = bytes([first & 0x3F]) + self.take((8 >> (first >> 6)) - 1)
        return decoded(self.take(int.from_bytes(length, "big")))

    def _skip_metadata(self, width: int) -> None:
        """Metadata runs to a blank line. A component without a name has a blank line too."""
        if self.peek().upper() != "METADATA":
            return
        self.word()
        self.line()
        while self.peek() and (line := self.line().strip()):
            for _ in range(width if line.upper() == "COMPONENT_NAMES" else 0):
                self.line()
