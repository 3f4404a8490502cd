import socket
import sys

import dask
import numpy as np
import pytest
from clusters import local_cluster
from distributed import Client
from support import assert_same_bits, flow_model
from travellers import Cargo, Traveller

import rtqmc
from rtqmc.parallel.workers import open_workers


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_a_cluster_gives_the_bits_of_a_local_run(client, study, command):
    model, outputs = flow_model(), {"flux": rtqmc.Field("flux", variance=True), "own": lambda s: s.u[:, 0]}
    for options in ({"points": 256}, {"levels": 2, "tolerance": 1e-3}):
        assert_same_bits(
            rtqmc.estimate(model, outputs, workers=client, **options),
            rtqmc.estimate(model, outputs, workers=1, **options),
        )
    remote = command("run", study, "--scheduler", client.scheduler.address, "--json", "--out", "remote").json
    assert remote["outputs"] == command("run", study, "--json").json["outputs"]


@pytest.mark.slow
def test_the_job_reaches_each_worker_once(client, tmp_path):
    traveller = Traveller(tmp_path)
    rtqmc.integrate(traveller, 2, points=2**14, workers=client)
    assert len(traveller.arrivals()) == len(set(traveller.arrivals())) == 2


@pytest.mark.slow
def test_a_job_is_not_copied_again_after_dask_drops_its_spare_copies():
    def large_transfers(dask_worker):
        return sum(transfer["total"] > 10**7 for transfer in dask_worker.transfer_incoming_log)

    cargo, samples = Cargo(20), [np.zeros((1, 2))] * 2
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        local_cluster(2) as cluster,
        Client(cluster) as client,
        open_workers(client) as workers,
    ):
        for _ in range(3):
            assert np.ravel(list(workers.map(cargo, samples, 0.0, 0.0))).tolist() == [1.0, 1.0]
            client.amm.run_once()
        assert sum(client.run(large_transfers).values()) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("workers", [2, 1], ids=["one of two", "the only holder of the job"])
def test_a_worker_is_lost_midway(workers, tmp_path):
    with local_cluster(workers) as cluster:
        result = rtqmc.integrate(Traveller(tmp_path, deaths=1), 2, points=2**14, workers=cluster.scheduler_address)
    assert (tmp_path / "death-0").exists()
    assert result.to_dict() == rtqmc.integrate(Traveller(tmp_path), 2, points=2**14, workers=1).to_dict()


@pytest.mark.slow
def test_an_unreachable_scheduler_is_named(study, command):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        done = command("run", study, "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert done.status == 2
    assert "no Dask scheduler answers" in done.err


def test_a_missing_extra_is_named(study, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = command("run", study, "--scheduler", "tcp://127.0.0.1:1")
    assert done.status == 2
    assert ".[cluster]" in done.err
