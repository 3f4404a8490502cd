"""The limits of `ulimit -v` and `ulimit -d`. They bind each process alone, and count all that it maps, used or not."""

import ctypes
import math
import sys
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import psutil

from rtqmc.base.errors import InputError

_BLAS_BUFFER_BYTES = 80e6  # NumPy and SciPy each have an OpenBLAS, which maps 32 MiB on first use
_LARGEST_LIBRARY_BYTES = 40e6
_M_ARENA_MAX = -8  # from glibc's malloc.h


class Ulimit(NamedTuple):
    """A limit by its name in the shell, and the bytes that already count against it."""

    name: str
    limit: int
    mapped: int

    @property
    def room(self) -> int:
        """The bytes that can still be mapped."""
        return max(0, self.limit - self.mapped)


def tightest_ulimit() -> Ulimit | None:
    """The limit that leaves the least room, if any is set."""
    if sys.platform != "linux":  # macOS does not enforce them, and Windows has none
        return None
    import resource

    kinds = (("ulimit -v", resource.RLIMIT_AS, "vms"), ("ulimit -d", resource.RLIMIT_DATA, "data"))
    limits = []
    for name, kind, counted in kinds:
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            limits.append(Ulimit(name, limit, getattr(psutil.Process().memory_info(), counted)))
    return min(limits, key=lambda limit: limit.room, default=None)


def room() -> float:
    """The bytes that this process can still map: infinite without a limit."""
    tightest = tightest_ulimit()
    return math.inf if tightest is None else tightest.room


def is_nearly_reached() -> bool:
    """Whether there is so little room that a library may fail to load."""
    return room() < _LARGEST_LIBRARY_BYTES


def require_room(what: str, needed_bytes: float) -> None:
    """Refuse a step that maps more than the limit leaves."""
    tightest = tightest_ulimit()
    if tightest is not None and tightest.room < needed_bytes:
        raise InputError(
            f"{what} needs about {needed_bytes / 1e9:.2f} GB of memory, and {tightest.name} leaves "
            f"{tightest.room / 1e9:.2f} GB of its {tightest.limit / 1e9:.2f} GB. Raise that limit."
        )


def prepare_for_ulimit() -> None:
    """Under a limit, see to it that running out of memory raises `MemoryError` and does not hang."""
    if tightest_ulimit() is not None:
        _share_one_heap()
        _map_blas_buffers()


@cache
def _share_one_heap() -> None:
    """glibc would set aside 64 MiB for each thread, and a pool has two threads here for each worker."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


@cache
def _map_blas_buffers() -> None:
    """OpenBLAS retries for ever if it cannot map its buffer. It keeps the buffer, so have it mapped while it can."""
    import numpy as np
    import scipy.linalg

    require_room("starting BLAS", _BLAS_BUFFER_BYTES)
    np.linalg.cholesky(np.eye(2))
    scipy.linalg.cholesky(np.eye(2))
