"""The memory limit of a container or a batch job, which Linux keeps in control groups.

psutil knows nothing of them, and Dask reads only the topmost group, where SLURM and systemd set no limit.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

# By the type of the file system: version 1, then version 2. Above `memory.high` a process is slowed to a crawl.
_LIMIT_FILES = {"cgroup": ("memory.limit_in_bytes",), "cgroup2": ("memory.max", "memory.high")}
_USUAL_MOUNTS = (("cgroup", "/", "/sys/fs/cgroup/memory"), ("cgroup2", "/", "/sys/fs/cgroup"))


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
