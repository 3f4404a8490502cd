import multiprocessing.connection
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import numpy as np
import psutil
import pytest
import threadpoolctl
from support import assert_same_bits, flow_model
from travellers import Traveller

import rtqmc
from rtqmc.base.threads import one_thread
from rtqmc.parallel.backend import PickledJob
from rtqmc.parallel.pool import Pool, interrupts_held

OUTPUTS = {
    "discharge": rtqmc.Outflow("outlet"),
    "flux": rtqmc.Field("flux", variance=True),
    "own": lambda s: s.u.max(axis=1),
}


@pytest.fixture
def eager_pool(monkeypatch):
    monkeypatch.setattr("rtqmc.parallel.workers._SECONDS_WORTH_A_POOL", -1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"levels": 2}, {"rule": "sparse-grid"}])
def test_the_bits_do_not_depend_on_the_workers(eager_pool, options):
    model = flow_model("ldg-h:1")
    serial = rtqmc.estimate(model, OUTPUTS, points=256, workers=1, **options)
    with ThreadPoolExecutor(3) as threads:
        for workers in (2, threads):
            assert_same_bits(rtqmc.estimate(model, OUTPUTS, points=256, workers=workers, **options), serial)


@pytest.mark.slow
def test_any_executor_serves(tmp_path):
    model = flow_model()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        for seed in (0, 1):
            serial = rtqmc.estimate(model, OUTPUTS, points=256, seed=seed, workers=1)
            assert_same_bits(rtqmc.estimate(model, OUTPUTS, points=256, seed=seed, workers=executor), serial)


@pytest.mark.slow
def test_each_worker_gets_the_job_once_and_uses_one_thread(eager_pool, tmp_path):
    traveller, before = Traveller(tmp_path), set(psutil.Process().children())

    def function(y):
        threads = max(library["num_threads"] for library in threadpoolctl.threadpool_info())
        return np.column_stack([traveller(y), np.full(len(y), threads)])

    assert rtqmc.integrate(function, 2, points=2**13, workers=2).mean[1] == 1
    assert len(traveller.arrivals()) == len(set(traveller.arrivals())) == 2
    assert not any(psutil.pid_exists(pid) for pid in traveller.arrivals())
    assert all("tracker" in " ".join(child.cmdline()) for child in set(psutil.Process().children()) - before)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_worker_that_grows_large_is_not_restarted(eager_pool, tmp_path):
    traveller, held = Traveller(tmp_path), []

    def function(y):
        if traveller.calls == 4:
            held.append(np.ones(50_000_000))
        time.sleep(0.1)
        return traveller(y)

    rtqmc.integrate(function, 2, points=2**12, workers=2)
    assert len(traveller.arrivals()) == 2


def test_a_short_run_starts_no_pool():
    assert rtqmc.integrate(lambda y: y[:, 0] + os.getpid(), 1, workers=2).mean == pytest.approx(os.getpid(), abs=0.1)


@pytest.mark.slow
def test_a_killed_workers_chunk_is_redone(eager_pool, tmp_path):
    traveller = Traveller(tmp_path, deaths=1)
    result = rtqmc.integrate(traveller, 2, points=2**13, workers=2)
    assert len(traveller.arrivals()) == 3
    assert result.to_dict() == rtqmc.integrate(Traveller(tmp_path), 2, points=2**13, workers=1).to_dict()


@pytest.mark.slow
def test_a_chunk_that_always_kills_its_worker_ends_the_run(eager_pool):
    with pytest.raises(rtqmc.RtqmcError, match="lost with its worker"):
        rtqmc.integrate(lambda y: os._exit(1), 2, workers=2)


@pytest.mark.slow
def test_a_worker_that_dies_halfway_through_sending_its_result_is_lost_and_not_waited_for():
    def dies_while_sending(_):
        def send_half(connection, message):
            connection._send(len(message).to_bytes(4, "big") + bytes(message[:1]))
            os._exit(1)

        multiprocessing.connection.Connection._send_bytes = send_half

    pool, job = Pool(2), PickledJob("job", cloudpickle.dumps(dies_while_sending))
    try:
        with pytest.raises(pool.lost):
            pool.submit(job, frozenset([job.key]), None, again=False).result(timeout=30)
    finally:
        pool.close()


def test_errors_come_back_from_workers(eager_pool):
    with pytest.raises(rtqmc.SampleError, match=r"point \d+ of shift \d+"):
        rtqmc.integrate(lambda y: np.where(y[:, 0] > 0.49, np.nan, 1), 1, workers=2)
    lock = threading.Lock()
    with pytest.raises(rtqmc.InputError, match="workers=1"):
        rtqmc.integrate(lambda y: y[:, 0] + lock.locked(), 1, workers=2)


@pytest.mark.slow
def test_a_run_leaves_no_thread_that_has_semaphores_to_free(eager_pool, monkeypatch):
    """If Python exited while one did, they would be reported as leaked. Here it is late, as on a busy machine."""
    from loky.backend.queues import Queue

    feed, before = Queue._feed, set(threading.enumerate())
    monkeypatch.setattr(Queue, "_feed", staticmethod(lambda *arguments: (feed(*arguments), time.sleep(1))))
    rtqmc.integrate(lambda y: y[:, 0], 1, workers=2)
    assert set(threading.enumerate()) <= before


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, numpy as np, rtqmc, rtqmc.parallel.workers as workers\n"
        "workers._SECONDS_WORTH_A_POOL = -1\n"
        "print('started')\n"
        "parent = os.getpid()\n"
        "print(round(rtqmc.integrate(lambda y: y[:, 0] + (os.getpid() != parent), 1, workers=2).mean, 3))\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("started\n1.0\n", "")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_that_another_thread_receives_waits_until_a_worker_has_started():
    """The system hands a signal to any thread that does not block it, and Python then interrupts the main one."""
    is_starting, steps = threading.Event(), []
    other = threading.Thread(target=lambda: is_starting.wait() and signal.raise_signal(signal.SIGINT))
    other.start()

    def start():
        with interrupts_held():
            is_starting.set()
            other.join()
            steps.append("started")

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            start()
    finally:
        signal.signal(signal.SIGINT, before)
    assert steps == ["started"]


def test_any_thread_can_limit_blas_and_any_other_lift_the_limit():
    def threads():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    before, block = threads(), one_thread()
    with one_thread():
        pass
    with ThreadPoolExecutor(1) as other:
        other.submit(block.__enter__).result()
        during = threads()
        block.__exit__(None, None, None)
        assert (during, threads()) == ({1}, before)
