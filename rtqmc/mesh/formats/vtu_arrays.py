"""The arrays of a VTK XML file: text, base64 or raw bytes, inline or appended, compressed or not."""

import base64
import binascii
import lzma
import re
import zlib
from xml.etree.ElementTree import Element

import numpy as np

from rtqmc.base.memory import require_memory
from rtqmc.mesh.formats.cursor import numbers, single, whole
from rtqmc.mesh.formats.libraries import library
from rtqmc.mesh.formats.text import decoded
from rtqmc.mesh.formats.xml_text import count_of, xml_root
from rtqmc.mesh.raw import damaged, unreadable

FORMAT = "VTK XML"
_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_?")
_TYPES = {
    **{f"{name}{8 * size}": f"{code}{size}" for name, code in (("Int", "i"), ("UInt", "u")) for size in (1, 2, 4, 8)},
    "Float32": "f4",
    "Float64": "f8",
    "String": "u1",
    "Bit": "u1",
}
_MEMORY_PER_BYTE = 4


class Arrays:
    """A file's XML as `root`, and the values of its arrays on request."""

    def __init__(self, contents: bytes) -> None:
        self._appended = memoryview(b"")
        self._is_raw = False
        if opening := _APPENDED.search(contents):  # raw bytes are no XML, so they are set aside first
            end = contents.rfind(b"</VTKFile>")
            if end < opening.end():
                raise damaged("its end mark is missing")
            closing = contents.rfind(b"</AppendedData>", opening.end(), end)
            self._appended = memoryview(contents)[opening.end() : end if closing < 0 else closing]
            self._is_raw = b"raw" in opening[1]
            contents = contents[: opening.start()] + b"</VTKFile>"
        self.root = xml_root(contents, FORMAT)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._size_type = np.dtype(self._order + ("u8" if self.root.get("header_type") == "UInt64" else "u4"))
        appended = [element for element in self.root.iter() if element.get("format") == "appended"]
        self._offsets = np.unique([len(self._appended), *(count_of(each, "offset", FORMAT) for each in appended)])

    def read(self, array: Element, count: int) -> np.ndarray:
        """The first `count` values of an array."""
        values = self._values(array) if count else np.zeros(0, dtype=int)
        if len(values) < count:
            raise damaged(f"the array {array.get('Name', 'Points')!r} has {len(values)} of its {count} values")
        return values[:count]

    def _values(self, array: Element) -> np.ndarray:
        type_name = array.get("type", "")
        if type_name not in _TYPES:
            raise unreadable(FORMAT, f"arrays of type {type_name!r} are not known")
        dtype = np.dtype(self._order + _TYPES[type_name])
        is_text = array.get("format", "ascii") == "ascii"
        if is_text:
            values: np.ndarray = numbers(_inline(array).split(), FORMAT)
            if type_name != "Float64":
                values = single(values) if type_name == "Float32" else whole(values, FORMAT)
        else:
            data = self._unpacked(self._stored(array))
            values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
        if type_name == "String":  # each ends with a zero byte
            return np.array(decoded(values.astype(np.uint8).tobytes()).split("\0")[:-1], dtype=str)
        return np.unpackbits(values) if type_name == "Bit" and not is_text else values

    def _stored(self, array: Element) -> memoryview:
        """An array's header and data, perhaps with later bytes after them."""
        if array.get("format") != "appended":
            return _from_base64(_inline(array))
        offset = count_of(array, "offset", FORMAT)
        if offset >= len(self._appended):
            raise damaged("an array starts after the end of the appended data")
        if self._is_raw:
            return self._appended[offset:]
        end = self._offsets[np.searchsorted(self._offsets, offset, side="right")]
        return _from_base64(bytes(self._appended[offset:end]))

    def _header(self, stored: memoryview, count: int) -> list[int]:
        if len(stored) < count * self._size_type.itemsize:
            raise damaged("an array ends within its header")
        return np.frombuffer(stored, self._size_type, count).tolist()

    def _unpacked(self, stored: memoryview) -> bytes | memoryview:
        compressor = self.root.get("compressor")
        (first,) = self._header(stored, 1)
        if not compressor:  # the header is the number of bytes
            return stored[self._size_type.itemsize :][:first]
        # The header is the number of blocks, their size, the size of the last, and each one's compressed size.
        count, size, _, *packed_sizes = self._header(stored, 3 + first)
        require_memory("unpacking it", _MEMORY_PER_BYTE * count * size, "Use a coarser mesh.")
        at = (3 + count) * self._size_type.itemsize
        blocks = []
        for packed_size in packed_sizes:
            blocks.append(_decompressed(compressor, stored[at : at + packed_size], size))
            at += packed_size
        return b"".join(blocks)


def _inline(array: Element) -> bytes:
    return " ".join([array.text or "", *(child.tail or "" for child in array)]).encode()


def _from_base64(text: bytes) -> memoryview:
    """Writers may encode the header and the data apart, which puts padding in the middle."""
    try:
        return memoryview(b"".join(base64.b64decode(part) for part in re.findall(rb"[^=]+=*", text)))
    except binascii.Error:
        raise damaged("an array's base64 text stops within a value") from None


def _decompressed(compressor: str, block: memoryview, most: int) -> bytes:
    try:
        if compressor == "vtkZLibDataCompressor":
            return zlib.decompressobj().decompress(block, most + 1)  # one more, so that the checksum is reached
        if compressor == "vtkLZMADataCompressor":
            return lzma.LZMADecompressor().decompress(block, most + 1)
    except (zlib.error, lzma.LZMAError):
        raise damaged("a compressed array cannot be unpacked") from None
    if compressor != "vtkLZ4DataCompressor":
        raise unreadable(FORMAT, f"the compressor {compressor!r} is not known", "Save it with zlib compression.")
    lz4 = library("lz4.block", "a .vtu file with LZ4 compression")
    try:
        return lz4.decompress(block, uncompressed_size=most)
    except (lz4.LZ4BlockError, OverflowError):
        raise damaged("a compressed array cannot be unpacked") from None
