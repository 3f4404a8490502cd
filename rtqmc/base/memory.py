"""How much memory this process may use."""

from pathlib import Path

import psutil

from rtqmc.base.errors import InputError


def machine_memory() -> int:
    """Bytes of memory on this machine, or the container's limit if that is lower."""
    total = int(psutil.virtual_memory().total)
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(what: str, needed_bytes: float, mend: str) -> None:
    """Refuse work that cannot fit in this machine's memory, before it starts."""
    total = machine_memory()
    if needed_bytes > total:
        raise InputError(
            f"{what} needs about {needed_bytes / 1e9:,.1f} GB of memory, "
            f"and this machine has {total / 1e9:,.1f} GB. {mend}"
        )
