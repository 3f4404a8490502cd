"""Writes files atomically, and explains a failed write."""

import errno
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from rtqmc.base.errors import InputError, RtqmcWarning
from rtqmc.base.text import StrPath

_NOT_PERMITTED = "Check the permissions of the file and its folder, or choose another place."
_FILE_IN_THE_WAY = "A part of the path is a file, not a folder. Choose another place."
_TOO_MANY_FILES = "Close some files, or raise the limit (ulimit -n)."
_REMEDIES = {
    errno.EACCES: _NOT_PERMITTED,
    errno.EPERM: _NOT_PERMITTED,
    errno.EROFS: "Choose a place on a file system that can be written to.",
    errno.ENOSPC: "Free some space on that disk, or choose another place.",
    errno.EDQUOT: "Delete some of your files there, ask for a larger quota, or choose another place.",
    errno.EFBIG: "Raise the limit on a file's size (ulimit -f), or choose another file system.",
    errno.EEXIST: _FILE_IN_THE_WAY,
    errno.ENOTDIR: _FILE_IN_THE_WAY,
    errno.EISDIR: "A folder has that name. Choose another.",
    errno.ENAMETOOLONG: "Choose a shorter name.",
    errno.EMFILE: _TOO_MANY_FILES,
    errno.ENFILE: _TOO_MANY_FILES,
}
_OTHER_REMEDY = "Check that the folder can be reached and written to, or choose another place."
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


class NotWrittenWarning(RtqmcWarning):
    """The work goes on without a file that was asked for. A command then ends with exit status 2."""

    def __init__(self, path: Path, cause: InputError) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause

    def __str__(self) -> str:
        return f"{self.cause} The run goes on without it."


def cannot_write(place: object, error: OSError) -> InputError:
    """The error for a failed write, with its remedy."""
    remedy = _REMEDIES.get(error.errno or 0, _OTHER_REMEDY)
    return InputError(f"{place}: cannot be written ({error.strerror or error}). {remedy}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make the folder of `path`, and turn a failure to write inside the block into an error with its remedy."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise cannot_write(path, error) from None


def require_writable(path: Path, size: int = 1) -> None:
    """Refuse, before the work that would fill it, a place where a file of `size` bytes cannot be written."""
    import tempfile

    with writing(path), tempfile.TemporaryFile(dir=path.parent) as file:
        file.write(bytes(size))


def _sync(path: Path) -> None:
    """Force a file to the disk, if its file system can."""
    with path.open("rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in _CANNOT_SYNC:
                raise


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """A temporary path to write to, which then replaces `path` whole or not at all."""
    path = Path(path)
    temporary = path.with_name(f".partial-{path.name}")
    try:
        with writing(path):
            yield temporary
            _sync(temporary)
            temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def to_json(document: Any) -> str:
    """Strict JSON."""
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def write_json(path: StrPath, document: Any) -> None:
    """Write strict JSON, atomically."""
    with replacing(path) as temporary:
        temporary.write_text(to_json(document), encoding="utf-8")


def write_arrays(file: BinaryIO, arrays: Mapping[str, Any]) -> None:
    """Write an `.npz` file. NumPy 2.0's own writer leaves it open if a write fails, and later prints a traceback."""
    import numpy as np  # not at the top, since the command line loads this module before it needs NumPy

    with zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(values), allow_pickle=False)
