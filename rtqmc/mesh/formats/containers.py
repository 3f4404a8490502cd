"""Open netCDF and HDF5 files, in which Exodus, MED and XDMF store their arrays.

Their libraries are optional, and netCDF reads a truncated file without complaint. So each file's length is first
checked against its header.
"""

import importlib
import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rtqmc.base.errors import InputError, located
from rtqmc.base.memory import require_memory
from rtqmc.mesh.formats.text import Cursor, decoded
from rtqmc.mesh.raw import damaged, unreadable

HDF5_MARK = b"\x89HDF\r\n\x1a\n"
NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_NETCDF_TYPE_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_READ_AHEAD = 2**16  # netCDF reads a header in chunks, and fails on one that passes the end of its memory
_SUPERBLOCK = 128
_MEMORY_PER_VALUE = 24


@contextmanager
def netcdf_file(contents: bytes, file_format: str) -> Iterator[Any]:
    """Open a netCDF dataset that gives plain arrays."""
    _require_whole(contents, (HDF5_MARK, *NETCDF_MARKS), file_format, "netCDF")
    netcdf = import_optional("netCDF4", f"{file_format} files")
    with _explained(file_format), netcdf.Dataset("mesh", memory=contents + bytes(_READ_AHEAD)) as dataset:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        yield dataset


@contextmanager
def hdf5_file(contents: bytes, file_format: str) -> Iterator[Any]:
    """Open an HDF5 file."""
    _require_whole(contents, (HDF5_MARK,), file_format, "HDF5")
    h5py = import_optional("h5py", f"{file_format} files")
    with _explained(file_format), h5py.File(io.BytesIO(contents), "r") as file:
        yield file


def hdf5_array(path: Path, name: str, file_format: str) -> np.ndarray:
    """Read one array of a file that may hold far more, and so is not read whole."""
    h5py = import_optional("h5py", f"{file_format} files")
    if not path.is_file():
        raise InputError(f"its arrays are in {path}, which is missing. Copy that file too.")
    with located(path.name), _explained(file_format), path.open("rb") as stream:
        if (start := stream.read(_SUPERBLOCK)).startswith(HDF5_MARK):
            require_whole_hdf5(start, path.stat().st_size)
        with h5py.File(stream, "r") as file:
            return values_of(file[name])


def values_of(variable: Any) -> np.ndarray:
    """Read a stored array, which compression may have made far smaller than it is."""
    require_memory("unpacking it", _MEMORY_PER_VALUE * math.prod(variable.shape), "Use a coarser mesh.")
    return np.asarray(variable[...])


def padded_name(characters: bytes) -> str:
    """Return a name in a field of fixed length."""
    return decoded(characters.partition(b"\0")[0]).strip()


def require_whole_hdf5(contents: bytes, size: int) -> None:
    """Refuse a file of `size` bytes if its superblock, with which `contents` start, announces more."""
    header = Cursor(contents, "HDF5")
    start = header.take(16)
    version = start[8]
    address_size = start[13] if version < 2 else start[9]
    base_at = {0: 24, 1: 28}.get(version, 12)
    header.take(max(base_at + 3 * address_size - 16, 0))
    _require_length(size, int.from_bytes(contents[base_at + 2 * address_size :][:address_size], "little"))


@contextmanager
def _explained(file_format: str) -> Iterator[None]:
    """Name a part that is missing or has an unknown layout, instead of showing a traceback."""
    try:
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise unreadable(file_format, f"a part is missing or has an unknown layout ({str(error)[:100]})") from None


def _require_whole(contents: bytes, marks: tuple[bytes, ...], file_format: str, container: str) -> None:
    if any(mark.startswith(contents) for mark in marks):
        raise damaged("it ends within its header")
    if not contents.startswith(marks):
        raise unreadable(file_format, f"it is not in {container} format")
    if contents.startswith(HDF5_MARK):
        require_whole_hdf5(contents, len(contents))
    else:  # netCDF would give zeros for what is missing
        _require_length(len(contents), _ClassicHeader(contents).file_length())


def _require_length(size: int, length: int) -> None:
    if size < length:
        raise damaged(f"it has {size:,} of the {length:,} bytes that it announces")


class _ClassicHeader(Cursor):
    """The header of a netCDF-3 file: lists of dimensions, attributes and variables."""

    def __init__(self, contents: bytes) -> None:
        super().__init__(contents, "netCDF")
        version = self.take(4)[3]
        self._count_size = 8 if version == 5 else 4
        self._offset_size = 4 if version == 1 else 8

    def file_length(self) -> int:
        """Return where the last variable ends."""
        records = self._number()  # -1 if it was never written
        dimensions = {number: self._number() for number in self._named_items()}
        self._skip_attributes()
        ends, record_variables = [0], []
        for _ in self._named_items():
            shape = [dimensions.get(self._number(), 1) for _ in range(self._number())]
            self._skip_attributes()
            size = self._type_size() * math.prod(length for length in shape if length)
            self._number()  # the size again, which overflows for large variables
            begin = self._number(self._offset_size)
            if 0 in shape:
                record_variables.append((begin, size))
            else:
                ends.append(begin + size)
        if records > 0:  # records hold one slice of each such variable, and are padded unless there is only one
            sizes = [size for _, size in record_variables]
            stride = sizes[0] if len(sizes) == 1 else sum(size + -size % 4 for size in sizes)
            ends += [begin + (records - 1) * stride + size for begin, size in record_variables]
        return max(ends)

    def _number(self, size: int = 0) -> int:
        return int.from_bytes(self.take(size or self._count_size), "big", signed=True)

    def _type_size(self) -> int:
        return _NETCDF_TYPE_SIZES.get(self._number(4), 1)

    def _skip(self, size: int) -> None:
        self.take(abs(size) + -size % 4)

    def _named_items(self) -> Iterator[int]:
        self.take(4)  # the kind of list
        for number in range(self._number()):
            self._skip(self._number())
            yield number

    def _skip_attributes(self) -> None:
        for _ in self._named_items():
            self._skip(self._type_size() * self._number())


def import_optional(module: str, what: str) -> Any:
    """Return the module that is needed to read `what`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise missing_library(module, what) from None


def missing_library(module: str, what: str) -> InputError:
    """Return the error that names the extra to install."""
    package = module.partition(".")[0]
    return InputError(f'reading {what} needs {package}. In a checkout of rtqmc run: pip install ".[formats]"')
