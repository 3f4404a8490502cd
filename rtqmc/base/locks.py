"""Keeping two runs from writing to one place."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rtqmc.base.errors import InputError
from rtqmc.base.files import writing
from rtqmc.base.leases import lease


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
