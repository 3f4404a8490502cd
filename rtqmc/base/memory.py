"""Finds how much memory this process may use, and refuses work that would not fit.

The limit is that of the machine, of a control group, or of `ulimit`. This module must load without NumPy.
"""

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

from rtqmc.base.errors import InputError

# --- The memory limit of a container or a batch job, which Linux keeps in control groups.
#
# psutil knows nothing of them, and Dask reads only the topmost group, where SLURM and systemd set no limit.

# By the type of the file system: version 1, then version 2. Above `memory.high` a process is slowed to a crawl.
_LIMIT_FILES = {"cgroup": ("memory.limit_in_bytes",), "cgroup2": ("memory.max", "memory.high")}
_USUAL_MOUNTS = (("cgroup", "/", "/sys/fs/cgroup/memory"), ("cgroup2", "/", "/sys/fs/cgroup"))


@cache
def cgroup_limit(root: Path = Path("/")) -> int | None:
    """The lowest limit in bytes on this process's group or any above it. `root` holds `proc` and `sys`."""
    groups = _own_groups(root)
    limits: list[int] = []
    for kind, mounted_group, mount_point in {*_mounts(root), *_USUAL_MOUNTS}:
        group = groups.get(kind, PurePosixPath("/"))
        # A container is shown only its own part of the tree.
        below = group.relative_to(mounted_group) if group.is_relative_to(mounted_group) else PurePosixPath()
        for level in (below, *below.parents):
            limits.extend(_limits_in(root / mount_point.lstrip("/") / level, kind))
    return min(limits, default=None)


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


def _own_groups(root: Path) -> dict[str, PurePosixPath]:
    """From lines such as `4:memory:/slurm/job_7` in version 1, and `0::/slurm/job_7` in version 2."""
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)
    return groups


def _mounts(root: Path) -> Iterator[tuple[str, str, str]]:
    """For each tree that may limit memory: its type, the group at its top, and where it is mounted. See proc(5)."""
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, file_system = line.partition(" - ")
        if re.match(r"cgroup2 |cgroup .*\bmemory\b", file_system):
            mounted_group, mount_point = mount.split()[3:5]
            yield file_system.split()[0], _unescaped(mounted_group), _unescaped(mount_point)


def _unescaped(field: str) -> str:
    """The kernel writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _limits_in(folder: Path, kind: str) -> Iterator[int]:
    for name in _LIMIT_FILES[kind]:
        with suppress(OSError, ValueError):  # no limit is written as "max"
            limit = int((folder / name).read_text())
            if limit > 0:
                yield limit


# --- The limits of `ulimit -v` and `ulimit -d`. They bind each process alone, and count all that it maps, used or not.

_BLAS_BUFFER_BYTES = 80e6  # NumPy and SciPy each have an OpenBLAS, which maps 32 MiB on first use
_LARGEST_LIBRARY_BYTES = 40e6
_M_ARENA_MAX = -8  # from glibc's malloc.h


class Ulimit(NamedTuple):
    """One limit: its name in the shell, its size in bytes, and the bytes that are already mapped."""

    name: str
    limit: int
    mapped: int

    @property
    def free(self) -> int:
        """The bytes that can still be mapped."""
        return max(0, self.limit - self.mapped)


def _tightest_ulimit() -> Ulimit | None:
    """Return the limit that leaves the fewest bytes free, or None if no limit is set."""
    if sys.platform != "linux":  # macOS does not enforce them, and Windows has none
        return None
    import resource

    kinds = (("ulimit -v", resource.RLIMIT_AS, "vms"), ("ulimit -d", resource.RLIMIT_DATA, "data"))
    limits = []
    for name, kind, counted in kinds:
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            limits.append(Ulimit(name, limit, getattr(psutil.Process().memory_info(), counted)))
    return min(limits, key=lambda limit: limit.free, default=None)


def _free_address_space() -> float:
    """Return the bytes that this process can still map, which is infinite if there is no `ulimit`."""
    tightest = _tightest_ulimit()
    return math.inf if tightest is None else tightest.free


def is_near_ulimit() -> bool:
    """Whether so little address space is left that a library may fail to load."""
    return _free_address_space() < _LARGEST_LIBRARY_BYTES


def require_address_space(what: str, needed_bytes: float) -> None:
    """Refuse a step that maps more than the limit leaves."""
    tightest = _tightest_ulimit()
    if tightest is not None and tightest.free < needed_bytes:
        raise InputError(
            f"{what} needs about {needed_bytes / 1e9:.2f} GB of memory, and {tightest.name} leaves "
            f"{tightest.free / 1e9:.2f} GB of its {tightest.limit / 1e9:.2f} GB. Raise that limit."
        )


def prepare_for_ulimit() -> None:
    """Under a limit, see to it that running out of memory raises `MemoryError` and does not hang."""
    if _tightest_ulimit() is not None:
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

    require_address_space("starting BLAS", _BLAS_BUFFER_BYTES)
    np.linalg.cholesky(np.eye(2))
    scipy.linalg.cholesky(np.eye(2))


# --- How much memory this process may use.


def shared_memory() -> int:
    """Return the bytes that this process and its workers share: the machine's, or a container's or batch job's."""
    total = int(psutil.virtual_memory().total)
    return min(total, cgroup_limit() or total)


def machine_memory() -> int:
    """Return the bytes that this process may fill, including those that it already has."""
    return int(min(shared_memory(), _memory_under_ulimit()))


def _memory_under_ulimit() -> float:
    """Less than the limit itself, since libraries and threads map much that they never fill."""
    tightest = _tightest_ulimit()
    if tightest is None:
        return math.inf
    return min(tightest.limit, tightest.free + psutil.Process().memory_info().rss)


def affordable_budget(wanted_bytes: float) -> float:
    """`wanted_bytes`, halved until it is at most half of what this process may use.

    A budget sets the batch size, and so the rounding. Coarse steps keep it the same from run to run.
    """
    prepare_for_ulimit()
    tightest = _tightest_ulimit()
    usable = shared_memory() if tightest is None else min(shared_memory(), _first_free_space(tightest.limit))
    budget = wanted_bytes
    while budget > usable / 2:
        budget /= 2
    return budget


@cache
def _first_free_space(limit: int) -> float:
    """Measured once for a limit, so that a budget does not depend on the workers that have started since."""
    return _free_address_space()


def require_memory(what: str, needed_bytes: float, remedy: str) -> None:
    """Refuse work that cannot fit in the memory that this process may use, before it starts."""
    prepare_for_ulimit()
    total = machine_memory()
    if needed_bytes > total:
        raise InputError(
            f"{what} needs about {_gigabytes(needed_bytes)} of memory, and {_limiter()} {_gigabytes(total)}. {remedy}"
        )


def _limiter() -> str:
    tightest = _tightest_ulimit()
    if tightest is not None and _memory_under_ulimit() < shared_memory():
        return f"{tightest.name} leaves"
    if shared_memory() < psutil.virtual_memory().total:
        return "the limit of this job or container (its cgroup) is"
    return "this machine has"


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:,.{2 if count < 1e10 else 1}f} GB"
