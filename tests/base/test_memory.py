import subprocess
import sys

import pytest

from rtqmc import InputError
from rtqmc.base import memory
from rtqmc.base.memory import cgroup_limit

GB = 10**9
UNLIMITED_V1 = 9223372036854771712
V1 = "36 32 0:33 {top} {at} rw,relatime shared:9 - cgroup cgroup rw,memory"
V2 = "42 32 0:39 {top} {at} rw - cgroup2 cgroup2 rw,nsdelegate"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")

LAYOUTS = {
    "v2 in a container": ("0::/", V2.format(top="/", at="/sys/fs/cgroup"), {"sys/fs/cgroup/memory.max": GB}),
    "v2 under SLURM": (
        "0::/slurm/job_7/step_0/task_0",
        V2.format(top="/", at="/sys/fs/cgroup"),
        {
            "sys/fs/cgroup/slurm/memory.max": 3 * GB,
            "sys/fs/cgroup/slurm/job_7/memory.max": GB,
            "sys/fs/cgroup/slurm/job_7/step_0/task_0/memory.max": "max",
            "sys/fs/cgroup/slurm/job_8/memory.max": GB // 2,
        },
    ),
    "v2 throttled": ("0::/a:b", "", {"sys/fs/cgroup/a:b/memory.max": "max", "sys/fs/cgroup/a:b/memory.high": GB}),
    "v2 mounted elsewhere": ("0::/job", V2.format(top="/", at=r"/my\040groups"), {"my groups/job/memory.max": GB}),
    "v1 under SLURM": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
        V1.format(top="/", at="/sys/fs/cgroup/memory"),
        {
            "sys/fs/cgroup/memory/memory.limit_in_bytes": UNLIMITED_V1,
            "sys/fs/cgroup/memory/other/memory.limit_in_bytes": GB // 2,
            "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": GB,
            "sys/fs/cgroup/memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED_V1,
        },
    ),
    "v1 nested in a container": (
        "4:memory:/docker/abc/inner",
        V1.format(top="/docker/abc", at="/sys/fs/cgroup/memory"),
        {"sys/fs/cgroup/memory/memory.limit_in_bytes": 2 * GB, "sys/fs/cgroup/memory/inner/memory.limit_in_bytes": GB},
    ),
    "damaged tables": ("nonsense", "nonsense", {"sys/fs/cgroup/memory/memory.limit_in_bytes": GB}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_cgroups_limit_is_found(layout, tmp_path, monkeypatch):
    groups, mounts, limits = LAYOUTS[layout]
    for name, text in {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "cgroup_limit", lambda: cgroup_limit(tmp_path))
    assert memory.machine_memory() == GB
    with pytest.raises(InputError, match=r"its cgroup\) is 1\.00 GB\. Use less"):
        memory.require_memory("it", 1.1 * GB, "Use less.")


def test_a_system_without_cgroups(tmp_path):
    assert cgroup_limit(tmp_path) is None


@pytest.mark.parametrize(("limit", "budget"), [(2.0, 1.0), (1.9, 0.5), (1.1, 0.5), (0.6, 0.25)])
def test_a_budget_shrinks_in_coarse_steps(limit, budget, monkeypatch):
    monkeypatch.setattr(memory, "cgroup_limit", lambda: int(limit * GB))
    assert memory.affordable_budget(GB) == budget * GB


UNDER_A_LIMIT = """
import mmap, resource, sys
import numpy as np, psutil, scipy.linalg
from rtqmc import InputError
from rtqmc.base.memory import affordable_budget, machine_memory, require_memory, shared_memory

kind, counted = {"-v": (resource.RLIMIT_AS, "vms"), "-d": (resource.RLIMIT_DATA, "data")}[sys.argv[1]]
unused = mmap.mmap(-1, 10**9, flags=mmap.MAP_PRIVATE)
shared = shared_memory()
limit = getattr(psutil.Process().memory_info(), counted) + 400_000_000
resource.setrlimit(kind, (limit, limit))
assert 0.3e9 < machine_memory() < 0.7e9
assert shared_memory() == shared
assert affordable_budget(1e9) == 0.125e9
try:
    require_memory("it", 1e9, "Use less.")
except InputError as error:
    print(error)

# With all room taken, BLAS must still work, and the budget must not move.
matrix, ballast = np.eye(64), []
try:
    while True:
        ballast.append(np.empty(10**6))
except MemoryError:
    ballast.pop()
assert np.linalg.cholesky(matrix).trace() == scipy.linalg.cholesky(matrix).trace() == 64
assert affordable_budget(1e9) == 0.125e9
"""


@on_linux
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_a_ulimit_counts_what_is_already_mapped(flag):
    done = subprocess.run([sys.executable, "-c", UNDER_A_LIMIT, flag], capture_output=True, text=True, timeout=180)
    assert (done.returncode, done.stderr) == (0, "")
    assert f"ulimit {flag} leaves" in done.stdout


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_the_command_fits_a_ulimit_or_is_refused(flag, study):
    statuses = []
    for megabytes in (100, 250, 325, 350, 400, 450, 1000):
        limited = ["bash", "-c", f'ulimit {flag} {megabytes}000; exec "$@"', "bash"]
        arguments = [sys.executable, "-m", "rtqmc", "run", study, "--out", str(megabytes)]
        done = subprocess.run([*limited, *arguments], capture_output=True, text=True, timeout=180)
        assert "Traceback" not in done.stderr
        assert done.returncode == 0 or (done.returncode == 2 and "memory" in done.stderr), done.stderr
        statuses.append(done.returncode)
    assert (statuses[0], statuses[-1]) == (2, 0)
