"""Read VTK's XML unstructured grids (.vtu).

meshio can swap raw appended arrays without an error, and keeps only the cells of the last of several pieces. It fails
on LZ4 compression, pixel cells and arrays of strings.
"""

import base64
import binascii
import lzma
import re
import zlib
from xml.etree.ElementTree import Element

import numpy as np

from rtqmc.base.memory import require_memory
from rtqmc.mesh.formats.containers import import_optional
from rtqmc.mesh.formats.labels import is_bookkeeping, may_hold_labels
from rtqmc.mesh.formats.text import as_float32, as_integers, count_of, decoded, numbers, xml_root
from rtqmc.mesh.formats.vtk_cells import GHOST_LEVELS, GHOSTS, VtkGrid, raw_from_grid
from rtqmc.mesh.raw import NOT_FACETS, RawMesh, damaged, ignored, unreadable

_FORMAT = "VTK XML"
_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_?")
_TYPES = {
    **{f"{name}{8 * size}": f"{code}{size}" for name, code in (("Int", "i"), ("UInt", "u")) for size in (1, 2, 4, 8)},
    "Float32": "f4",
    "Float64": "f8",
    "String": "u1",
    "Bit": "u1",
}
_MEMORY_PER_BYTE = 4


class _VtuFile:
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
        self.root = xml_root(contents, _FORMAT)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._size_type = np.dtype(self._order + ("u8" if self.root.get("header_type") == "UInt64" else "u4"))
        appended = [element for element in self.root.iter() if element.get("format") == "appended"]
        self._offsets = np.unique([len(self._appended), *(count_of(each, "offset", _FORMAT) for each in appended)])

    def read(self, array: Element, count: int) -> np.ndarray:
        """Read the first `count` values of an array."""
        values = self._values(array) if count else np.zeros(0, dtype=int)
        if len(values) < count:
            raise damaged(f"the array {array.get('Name', 'Points')!r} has {len(values)} of its {count} values")
        return values[:count]

    def _values(self, array: Element) -> np.ndarray:
        type_name = array.get("type", "")
        if type_name not in _TYPES:
            raise unreadable(_FORMAT, f"arrays of type {type_name!r} are not known")
        dtype = np.dtype(self._order + _TYPES[type_name])
        is_text = array.get("format", "ascii") == "ascii"
        if is_text:
            values: np.ndarray = numbers(_inline(array).split(), _FORMAT)
            if type_name != "Float64":
                values = as_float32(values) if type_name == "Float32" else as_integers(values, _FORMAT)
        else:
            data = self._unpacked(self._stored(array))
            values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
        if type_name == "String":  # each ends with a zero byte
            return np.array(decoded(values.astype(np.uint8).tobytes()).split("\0")[:-1], dtype=str)
        return np.unpackbits(values) if type_name == "Bit" and not is_text else values

    def _stored(self, array: Element) -> memoryview:
        """Return an array's header and data, perhaps with later bytes after them."""
        if array.get("format") != "appended":
            return _from_base64(_inline(array))
        offset = count_of(array, "offset", _FORMAT)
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
    """Decode base64 text. Writers may encode the header and the data apart, which puts padding in the middle."""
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
        raise unreadable(_FORMAT, f"the compressor {compressor!r} is not known", "Save it with zlib compression.")
    lz4 = import_optional("lz4.block", "a .vtu file with LZ4 compression")
    try:
        return lz4.decompress(block, uncompressed_size=most)
    except (lz4.LZ4BlockError, OverflowError):
        raise damaged("a compressed array cannot be unpacked") from None


def parse_vtu(contents: bytes) -> RawMesh:
    """Read the cells of all pieces, named by their cell arrays."""
    file = _VtuFile(contents)
    if file.root.find("UnstructuredGrid") is None:
        raise unreadable(_FORMAT, "it holds no <UnstructuredGrid>")
    pieces = [piece for piece in file.root.findall("UnstructuredGrid/Piece") if _count(piece, "NumberOfCells")]
    if not pieces:
        return RawMesh(np.zeros((3, 0)), [])
    grids = [_grid(piece, file) for piece in pieces]
    notes = ignored("the point arrays", _point_labels(pieces[0]), NOT_FACETS)
    if file.root.find(".//CellData/*[@TimeStep]") is not None:
        notes.append("Read the first of several time steps.")
    joined = _joined(grids)
    partial = [name for grid in grids for name in grid.cell_arrays if name not in joined.cell_arrays]
    notes += ignored("the cell arrays", partial, "not every piece has them")
    return raw_from_grid(joined, notes)


def _count(element: Element, attribute: str, default: str = "") -> int:
    return count_of(element, attribute, _FORMAT, default)


def _named(piece: Element, section: str) -> dict[str, Element]:
    """Return the arrays of a section. Of several time steps with one name, the first is taken."""
    found: dict[str, Element] = {}
    for array in piece.findall(f"{section}/*[@type]"):
        found.setdefault(array.get("Name", ""), array)
    return found


def _scalars(piece: Element, section: str) -> dict[str, Element]:
    return {
        name: array
        for name, array in _named(piece, section).items()
        if _count(array, "NumberOfComponents", "1") == 1 and not is_bookkeeping(name)
    }


def _point_labels(piece: Element) -> list[str]:
    arrays = _scalars(piece, "PointData").items()
    return [name for name, array in arrays if may_hold_labels(name, is_real=array.get("type", "").startswith("Float"))]


def _grid(piece: Element, file: _VtuFile) -> VtkGrid:
    point_count, cell_count = _count(piece, "NumberOfPoints"), _count(piece, "NumberOfCells")
    coordinates = piece.find("Points/DataArray")
    cells = _named(piece, "Cells")
    if coordinates is None or not cells.keys() >= {"connectivity", "offsets", "types"}:
        raise unreadable(_FORMAT, "a piece lacks its points, or the connectivity, offsets or types of its cells")
    dim = _count(coordinates, "NumberOfComponents", "3")
    points = file.read(coordinates, point_count * dim).reshape(point_count, dim)
    ends = as_integers(file.read(cells["offsets"], cell_count), _FORMAT)
    connectivity = as_integers(file.read(cells["connectivity"], max(int(ends[-1]), 0)), _FORMAT)
    if ((connectivity < 0) | (connectivity >= point_count)).any():
        raise damaged(f"a cell uses a node outside the {point_count} of its piece")
    types = as_integers(file.read(cells["types"], cell_count), _FORMAT)
    sizes = np.diff(ends, prepend=0)

    ghosts = {name: array for name, array in _named(piece, "CellData").items() if name in (GHOSTS, GHOST_LEVELS)}
    cell_arrays = {name: file.read(array, cell_count) for name, array in (_scalars(piece, "CellData") | ghosts).items()}
    for name in (GHOSTS, GHOST_LEVELS):  # a piece without ghosts need not say so
        cell_arrays.setdefault(name, np.zeros(cell_count, dtype=np.uint8))
    blanking = _named(piece, "PointData").get(GHOSTS)
    point_ghosts = np.zeros(point_count, dtype=np.uint8) if blanking is None else file.read(blanking, point_count)
    return VtkGrid(points, connectivity, ends - sizes, sizes, types, cell_arrays, point_ghosts)


def _joined(grids: list[VtkGrid]) -> VtkGrid:
    """Return the pieces as one grid. The nodes that they share are merged later, with all other coincident nodes."""
    if len({grid.points.shape[1] for grid in grids}) > 1:
        raise unreadable(_FORMAT, "the points of its pieces differ in dimension")
    first_points = np.cumsum([0] + [len(grid.points) for grid in grids[:-1]])
    first_entries = np.cumsum([0] + [len(grid.connectivity) for grid in grids[:-1]])
    shared = [name for name in grids[0].cell_arrays if all(name in grid.cell_arrays for grid in grids)]
    return VtkGrid(
        np.vstack([grid.points for grid in grids]),
        np.concatenate([grid.connectivity + first for grid, first in zip(grids, first_points, strict=True)]),
        np.concatenate([grid.starts + first for grid, first in zip(grids, first_entries, strict=True)]),
        np.concatenate([grid.sizes for grid in grids]),
        np.concatenate([grid.types for grid in grids]),
        {name: np.concatenate([grid.cell_arrays[name] for grid in grids]) for name in shared},
        np.concatenate([grid.point_ghosts for grid in grids if grid.point_ghosts is not None]),
    )
