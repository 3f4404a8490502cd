"""How much memory this process may use."""

import math
from functools import cache

import psutil

from rtqmc.base.cgroups import cgroup_limit
from rtqmc.base.errors import InputError
from rtqmc.base.ulimit import prepare_for_ulimit, room, tightest_ulimit


def shared_memory() -> int:
    """Bytes for this process and its workers together: the machine's, or its container's or batch job's."""
    total = int(psutil.virtual_memory().total)
    return min(total, cgroup_limit() or total)


def machine_memory() -> int:
    """Bytes that this process may fill, including those that it already has."""
    return int(min(shared_memory(), _memory_under_ulimit()))


def _memory_under_ulimit() -> float:
    """Less than the limit itself, since libraries and threads map much that they never fill."""
    tightest = tightest_ulimit()
    if tightest is None:
        return math.inf
    return min(tightest.limit, tightest.room + psutil.Process().memory_info().rss)


def affordable_budget(wanted_bytes: float) -> float:
    """`wanted_bytes`, halved until it is at most half of what this process may use.

    A budget sets the batch size, and so the rounding. Coarse steps keep it the same from run to run.
    """
    prepare_for_ulimit()
    tightest = tightest_ulimit()
    usable = shared_memory() if tightest is None else min(shared_memory(), _first_room(tightest.limit))
    budget = wanted_bytes
    while budget > usable / 2:
        budget /= 2
    return budget


@cache
def _first_room(limit: int) -> float:
    """Measured once for a limit, so that a budget does not depend on the workers that have started since."""
    return room()


def require_memory(what: str, needed_bytes: float, remedy: str) -> None:
    """Refuse work that cannot fit in the memory that this process may use, before it starts."""
    prepare_for_ulimit()
    total = machine_memory()
    if needed_bytes > total:
        raise InputError(
            f"{what} needs about {_gigabytes(needed_bytes)} of memory, and {_limiter()} {_gigabytes(total)}. {remedy}"
        )


def _limiter() -> str:
    tightest = tightest_ulimit()
    if tightest is not None and _memory_under_ulimit() < shared_memory():
        return f"{tightest.name} leaves"
    if shared_memory() < psutil.virtual_memory().total:
        return "the limit of this job or container (its cgroup) is"
    return "this machine has"


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:,.{2 if count < 1e10 else 1}f} GB"
