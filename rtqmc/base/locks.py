"""Keeps two runs from writing to one place, by a lock of the file system or else by a lease file."""

import errno
import hashlib
import os
import re
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from uuid import uuid4

import psutil

from rtqmc.base.errors import InputError
from rtqmc.base.files import writing


@contextmanager
def locked(lock_file: Path, what: Path) -> Iterator[None]:
    """Hold `what` against other runs. A run that is killed leaves nothing that blocks the next."""
    with ExitStack() as stack:
        with writing(lock_file):
            is_held = _acquire(lock_file, stack)
        if not is_held:
            raise InputError(f"{what} is in use by another run. Wait for it, or use another place.")
        yield


if sys.platform == "win32":

    def _acquire(lock_file: Path, stack: ExitStack) -> bool:
        """Take the lock until `stack` closes. False if another run has it."""
        from filelock import FileLock, Timeout

        try:
            stack.enter_context(FileLock(lock_file, timeout=0))
        except Timeout:
            return False
        return True

else:
    import fcntl

    def _acquire(lock_file: Path, stack: ExitStack) -> bool:
        """Take the lock until `stack` closes. False if another run has it."""
        # Not through filelock: some of its versions report a file system without locks as a lock that is taken.
        descriptor = os.open(lock_file, os.O_RDWR | os.O_CREAT, 0o666)
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EWOULDBLOCK, errno.EACCES):
                return False
            return stack.enter_context(lease(lock_file))  # Lustre, NFS and FUSE mounts may have no flock
        stack.callback(_unlock, descriptor)
        return True

    def _unlock(descriptor: int) -> None:
        """Closing is not enough, since a forked child may hold a copy of the descriptor."""
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_UN)


# --- A lock made of plain files, for a file system that has no locks of its own.
#
# Each run writes a lease file that names its process, and only then looks for others. So of two runs that start
# together, at least one sees the other. A run keeps rewriting its lease, which shows other machines that it is alive.

_RENEWAL_SECONDS = 0.5
_EXPIRY_SECONDS = 10.0
_OWNER = r"\.(?P<machine>[0-9a-f]{12})-(?P<pid>\d+)-(?P<started>\d+)-[0-9a-f]{8}"


@contextmanager
def lease(lock_file: Path) -> Iterator[bool]:
    """Try to hold `lock_file` for the block. Gives False if another run does."""
    owner = f"{_machine()}-{os.getpid()}-{_start_time(psutil.Process())}-{uuid4().hex[:8]}"
    own = lock_file.with_name(f"{lock_file.name}.{owner}")
    try:
        _renew(own)
        with _renewing(own):
            yield not _has_live_rival(lock_file, own)
    finally:
        _remove(own)


def _machine() -> str:
    """Equal for processes that can see each other's ids. Containers may share a host name and yet cannot."""
    name = socket.gethostname()
    with suppress(OSError):
        name += str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(name.encode()).hexdigest()[:12]


def _start_time(process: psutil.Process) -> int:
    return int(process.create_time())


def _renew(path: Path) -> None:
    path.write_text(uuid4().hex)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@contextmanager
def _renewing(path: Path) -> Iterator[None]:
    is_over = threading.Event()

    def keep_renewing() -> None:
        while not is_over.wait(_RENEWAL_SECONDS):
            with suppress(OSError):
                _renew(path)

    thread = threading.Thread(target=keep_renewing, daemon=True)
    with suppress(RuntimeError):  # with no thread to spare, the lease still holds on this machine
        thread.start()
    try:
        yield
    finally:
        is_over.set()
        if thread.is_alive():
            thread.join()


def _has_live_rival(lock_file: Path, own: Path) -> bool:
    """Whether another lease belongs to a living run. Those of dead runs are removed."""
    for path in lock_file.parent.iterdir():
        owner = re.fullmatch(re.escape(lock_file.name) + _OWNER, path.name)
        if owner is None or path == own:
            continue
        if _is_alive(path, owner):
            return True
        _remove(path)
    return False


def _is_alive(path: Path, owner: re.Match[str]) -> bool:
    if owner["machine"] == _machine():
        try:
            process = psutil.Process(int(owner["pid"]))
            if process.status() == psutil.STATUS_ZOMBIE:
                return False
            if _start_time(process) == int(owner["started"]):  # ids are reused
                return True
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            pass
    return _is_renewed(path)


def _is_renewed(path: Path) -> bool:
    """Watch a lease for a change. Its age would not tell, since the clocks of two machines may differ."""
    deadline = time.monotonic() + _EXPIRY_SECONDS
    with suppress(FileNotFoundError):
        first = path.read_bytes()
        while time.monotonic() < deadline:
            time.sleep(_RENEWAL_SECONDS / 2)
            if path.read_bytes() != first:
                return True
    return False
