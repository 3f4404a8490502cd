"""Dask clusters that are empty, paused, dying or set up wrongly."""

import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import Future

import pytest
from clusters import local_cluster
from distributed import Client
from travellers import Cargo, Traveller

import rtqmc

pytestmark = pytest.mark.slow
POINTS = 2**13


def start(function, workers, **options):
    """Integrate in a thread, so that a hang fails the test and does not stop the suite."""
    outcome = Future()

    def run():
        try:
            outcome.set_result(rtqmc.integrate(function, 2, workers=workers, **{"points": POINTS} | options).to_dict())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


def integrate(function, workers, **options):
    return start(function, workers, **options).result(timeout=180)


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def set_pause_threshold(client, fraction, workers=None):
    """Dask pauses a worker that uses more than this fraction of its memory limit."""

    def set_threshold(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    client.run(set_threshold, workers=workers)


def pause(client, workers):
    set_pause_threshold(client, 1e-6, workers)
    wait_for(lambda: all(client.cluster.scheduler.workers[worker].status.name == "paused" for worker in workers))


@pytest.fixture
def warned(monkeypatch):
    """Gives the text of the warnings so far, which come sooner than they otherwise would."""
    monkeypatch.setattr("rtqmc.parallel.cluster._PATIENCE_SECONDS", 0.5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rtqmc.RtqmcWarning)
        yield lambda: " ".join(str(warning.message) for warning in caught)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("rtqmc.parallel.cluster._GIVE_UP_SECONDS", 3)


@pytest.mark.parametrize("by_address", [False, True])
def test_an_adaptive_cluster_grows_from_nothing(by_address, tmp_path):
    with local_cluster(0) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=2)
        result = integrate(Traveller(tmp_path), cluster.scheduler_address if by_address else client)
    assert result == integrate(Traveller(tmp_path), 1)


def test_an_adaptive_cluster_grows_past_one_worker(tmp_path):
    traveller = Traveller(tmp_path)

    def slow_while_alone(y):
        if len(set(traveller.arrivals())) < 2:
            time.sleep(0.25)
        return traveller(y)

    with local_cluster(0) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=2)
        integrate(slow_while_alone, client, points=2**15)
    assert len(set(traveller.arrivals())) >= 2


def test_a_late_worker_is_waited_for(warned, tmp_path):
    with local_cluster(0) as cluster:
        run = start(Traveller(tmp_path), cluster.scheduler_address)
        wait_for(lambda: "no workers yet" in warned())
        cluster.scale(1)
        assert run.result(timeout=180) == integrate(Traveller(tmp_path), 1)


@pytest.mark.parametrize("victim", ["receiver", "sender"])
def test_a_worker_dies_while_a_large_model_is_copied(victim, tmp_path):
    death = tmp_path / "death"

    def arm(dask_worker):
        def die_once():
            try:
                death.touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)

        def fatal(method):
            async def call(*arguments, **keywords):
                die_once()
                return await method(*arguments, **keywords)

            return call

        def fatal_with_connection(method):
            async def call(comm, **keywords):
                if keywords.get("who"):  # asked by a worker, not by the scheduler
                    die_once()
                return await method(comm, **keywords)

            return call

        if victim == "sender":
            dask_worker.handlers["get_data"] = fatal_with_connection(dask_worker.handlers["get_data"])
        else:
            dask_worker.handlers["gather"] = fatal(dask_worker.handlers["gather"])
            dask_worker.gather_dep = fatal(dask_worker.gather_dep)

    cargo = Cargo(200)
    with local_cluster(2) as cluster, Client(cluster) as client:
        client.run(arm)
        result = integrate(cargo, client)
    assert death.exists()
    assert result == integrate(cargo, 1)


def test_the_only_worker_is_paused_and_then_resumes(warned, tmp_path):
    with local_cluster(1) as cluster, Client(cluster) as client:
        pause(client, list(client.nthreads()))
        run = start(Traveller(tmp_path), client)
        wait_for(lambda: "paused for lack of memory" in warned())
        assert "Raise the workers' memory limit" in warned()
        set_pause_threshold(client, 0.8)
        assert run.result(timeout=180) == integrate(Traveller(tmp_path), 1)


def test_the_only_worker_stays_paused(warned, impatient, tmp_path):
    with local_cluster(1) as cluster, Client(cluster) as client:
        pause(client, list(client.nthreads()))
        with pytest.raises(rtqmc.RtqmcError, match=r"paused for lack of memory\. Raise"):
            integrate(Traveller(tmp_path), client)


def test_one_of_two_workers_is_paused_midway(warned, tmp_path):
    traveller, gate = Traveller(tmp_path), tmp_path / "gate"

    def gated(y):
        while not gate.exists():
            time.sleep(0.02)
        return traveller(y)

    with local_cluster(2) as cluster, Client(cluster) as client:
        run = start(gated, client)
        wait_for(lambda: (tmp_path / "arrivals").exists() and len(traveller.arrivals()) == 2)
        pause(client, list(client.nthreads())[:1])
        gate.touch()
        assert run.result(timeout=180) == integrate(gated, 1)


def test_a_new_worker_takes_over_from_one_that_left(warned, tmp_path):
    traveller, gate = Traveller(tmp_path), tmp_path / "gate"

    def stalls_midway(y):
        while traveller.calls > 10 and not gate.exists():
            (tmp_path / "stalled").touch()
            time.sleep(0.02)
        return traveller(y)

    with local_cluster(1) as cluster:
        run = start(stalls_midway, cluster.scheduler_address)
        wait_for((tmp_path / "stalled").exists)
        cluster.scale(0)
        wait_for(lambda: "lost all its workers" in warned() and not cluster.workers)
        gate.touch()
        cluster.scale(1)
        assert run.result(timeout=180) == integrate(stalls_midway, 1)


def test_all_workers_go_for_good(warned, impatient, tmp_path):
    traveller, checkpoint = Traveller(tmp_path), tmp_path / "sums.npz"
    with local_cluster(1) as cluster:
        run = start(traveller, cluster.scheduler_address, points=2**20, checkpoint=checkpoint)
        wait_for(checkpoint.exists)
        cluster.scale(0)
        with pytest.raises(rtqmc.RtqmcError, match=r"lost all its workers\. Start new ones"):
            run.result(timeout=180)
    assert "lost all its workers. The run waits" in warned()


def test_a_client_is_closed_midway_or_before(tmp_path):
    traveller, checkpoint = Traveller(tmp_path), tmp_path / "sums.npz"
    with local_cluster(1) as cluster:
        client = Client(cluster)
        run = start(traveller, client, points=2**20, checkpoint=checkpoint)
        wait_for(checkpoint.exists)
        client.close()
        with pytest.raises(rtqmc.RtqmcError, match="connection to the Dask scheduler was lost"):
            run.result(timeout=180)
        with pytest.raises(rtqmc.InputError, match="client is closed"):
            integrate(traveller, client)


SERVE = """
import sys
from distributed import LocalCluster
options = {"dashboard_address": "127.0.0.1:0"}
with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1",
                  dashboard_address=None, scheduler_kwargs=options) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("end", ["closes", "is killed"])
def test_the_scheduler_ends_midway(end, study, command):
    pipes = {"stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVE], stdin=subprocess.PIPE, **pipes) as server:
        address = server.stdout.readline().strip()
        arguments = ["run", study, "--out", "out", "--scheduler", address, "--points", "1048576"]
        with subprocess.Popen([sys.executable, "-m", "rtqmc", *arguments], stderr=subprocess.PIPE, **pipes) as run:
            try:
                wait_for((study.parent / "out" / "checkpoint.npz").exists)
                if end == "closes":
                    server.stdin.close()
                else:
                    server.kill()
                _, err = run.communicate(timeout=180)
            finally:
                run.kill()
                server.kill()
    assert run.returncode == 1
    assert all(line.startswith(("rtqmc: ", study.stem)) for line in err.splitlines()), err  # or the progress
    assert "connection to the Dask scheduler was lost" in err
    resumed = command("run", study, "--out", "out", "--points", 2**20, "--tolerance", 1, "--workers", 1, "--json")
    assert resumed.json["resumed_solves"] > 0


def test_workers_without_the_same_code(tmp_path, monkeypatch):
    def change_version():
        import rtqmc

        rtqmc.__version__ = "0.0.1"

    def remove_rtqmc():
        for name in [name for name in sys.modules if name.startswith("rtqmc")]:
            del sys.modules[name]
        sys.modules["rtqmc"] = None

    (tmp_path / "only_here.py").write_text("def function(y):\n    return y[:, 0]\n")
    with local_cluster(1) as cluster, Client(cluster) as client:
        monkeypatch.syspath_prepend(tmp_path)
        with pytest.raises(rtqmc.RtqmcError, match=r"cannot load the study .*only_here"):
            integrate(__import__("only_here").function, client)
        client.run(change_version)
        with pytest.raises(rtqmc.RtqmcError, match=r"has rtqmc 0\.0\.1.*Install the same"):
            integrate(Traveller(tmp_path), client)
        client.run(remove_rtqmc)
        with pytest.raises(rtqmc.RtqmcError, match=r"cannot import rtqmc.*Install the same"):
            integrate(Traveller(tmp_path), client)


@pytest.mark.parametrize("error", [TimeoutError, OSError])
def test_a_functions_own_error_is_not_taken_for_the_clusters(error):
    def function(y):
        raise error("my own")

    with local_cluster(1, processes=False, protocol="tcp") as cluster, Client(cluster) as client:
        with pytest.raises(error, match="my own"):
            integrate(function, client)
        wait_for(lambda: not cluster.scheduler.tasks)
