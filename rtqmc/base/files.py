"""Writing files so that nothing is lost."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rtqmc.base.errors import InputError
from rtqmc.base.text import StrPath


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{path}: cannot be written ({cause}). Check the folder and its free space.") from None


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """A temporary path to write to, which then replaces `path` whole or not at all."""
    path = Path(path)
    temporary = path.with_name(f".partial-{path.name}")
    try:
        with _writing(path):
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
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


@contextmanager
def locked(lock_file: Path, what: Path) -> Iterator[None]:
    """Hold `what` against other runs. The system lifts the lock if this process is killed."""
    from filelock import FileLock, Timeout

    lock = FileLock(lock_file)
    with _writing(lock_file):
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"{what} is in use by another run. Wait for it, or use another place.") from None
    try:
        yield
    finally:
        lock.release()
