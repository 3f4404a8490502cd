"""Where worker processes cannot be had, a run goes on in its own."""

import errno
import itertools
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import loky
import numpy as np
import pytest
from travellers import Traveller

import rtqmc

pytestmark = pytest.mark.filterwarnings("error::rtqmc.RtqmcWarning")

IN_A_POOL = """
import multiprocessing, warnings
import rtqmc, rtqmc.parallel.workers

def run(workers):
    rtqmc.parallel.workers._SECONDS_WORTH_A_POOL = -1
    rtqmc.parallel.workers.usable_cores = lambda: 2
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rtqmc.RtqmcWarning)
        mean = rtqmc.integrate(lambda y: y[:, 0] ** 2, 1, workers=workers).mean
    return mean, [str(warning.message) for warning in caught]

if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        serial, default, explicit = pool.map(run, [1, None, 2])
    assert default == serial == (explicit[0], [])
    print(*explicit[1], sep="\\n")
"""


@pytest.fixture(autouse=True)
def eager_pool(monkeypatch):
    monkeypatch.setattr("rtqmc.parallel.workers._SECONDS_WORTH_A_POOL", -1)
    monkeypatch.setattr("rtqmc.parallel.workers.usable_cores", lambda: 2)


def integrate(workers, function=lambda y: np.exp(y.prod(axis=1)), points=2**13):
    return rtqmc.integrate(function, 2, points=points, workers=workers).to_dict()


def fail_after(monkeypatch, owner, name, successes, error):
    original, calls = getattr(owner, name), itertools.count()

    def fail(*arguments, **keywords):
        if next(calls) >= successes:
            raise error
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, fail)


@pytest.mark.slow
def test_inside_a_multiprocessing_pool(tmp_path):
    (tmp_path / "script.py").write_text(IN_A_POOL)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=180)
    assert (done.returncode, done.stderr) == (0, "")
    (warning,) = done.stdout.splitlines()
    assert "daemonic" in warning
    assert "workers=1" in warning


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (loky.backend.context.LokyContext, "Lock", OSError(errno.ENOSYS, "Function not implemented")),
        (loky.backend.context.LokyContext, "Lock", ImportError("no functioning sem_open")),
        (loky.process_executor, "_check_system_limits", NotImplementedError("too few semaphores")),
        (loky.backend.process.LokyProcess, "start", BlockingIOError(errno.EAGAIN, "Resource unavailable")),
        (loky.process_executor._ExecutorManagerThread, "start", RuntimeError("can't start new thread")),
        (threading.Thread, "start", RuntimeError("can't start new thread")),
    ],
)
def test_no_process_can_start(owner, name, error, monkeypatch):
    serial = integrate(1, points=2**10)
    fail_after(monkeypatch, owner, name, 0, error)
    assert integrate(None, points=2**10) == serial
    with pytest.warns(rtqmc.RtqmcWarning, match="no process can be started") as caught:
        assert integrate(2, points=2**10) == serial
    assert len(caught) == 1


@pytest.mark.slow
def test_only_some_processes_can_start(monkeypatch, tmp_path):
    fail_after(monkeypatch, loky.backend.process.LokyProcess, "start", 1, BlockingIOError(errno.EAGAIN, "no more"))
    traveller = Traveller(tmp_path)
    assert integrate(3, traveller) == integrate(1)
    assert len(traveller.arrivals()) == 1


@pytest.mark.slow
def test_the_last_worker_dies_and_cannot_be_replaced(monkeypatch, tmp_path):
    fail_after(monkeypatch, loky.backend.process.LokyProcess, "start", 1, BlockingIOError(errno.EAGAIN, "no more"))
    assert integrate(None, Traveller(tmp_path, deaths=1)) == integrate(1)
    assert (tmp_path / "death-0").exists()


def test_workers_share_a_cgroups_memory(monkeypatch):
    from rtqmc.parallel.workers import open_workers

    monkeypatch.setattr("rtqmc.base.memory.cgroup_limit", lambda: 10**9)
    for memory, processes in ((0.4e9, 0), (0.3e9, 2)):
        with open_workers(8) as workers:
            pids = set(workers.map(lambda _: os.getpid(), range(24), 10.0, memory))
        assert len(pids - {os.getpid()}) == processes


def test_an_executor_that_is_shut_down():
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    with pytest.raises(rtqmc.RtqmcError, match="Make a new one"):
        integrate(executor)
