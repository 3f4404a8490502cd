import errno
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

import rtqmc
from rtqmc.base.locks import locked

fcntl = pytest.importorskip("fcntl")

HOLDER = """
import errno, fcntl, pathlib, socket, sys
from rtqmc.base.locks import locked

def no_flock(*_):
    raise OSError(errno.ENOLCK, "No locks available")

folder, kind = pathlib.Path(sys.argv[1]), sys.argv[2]
if kind != "flock":
    fcntl.flock = no_flock
if kind == "a lease on another machine":
    socket.gethostname = lambda: "another-node"
with locked(folder / ".lock", folder):
    print("held", flush=True)
    sys.stdin.read()
"""


def remove_flock(monkeypatch, code=errno.ENOLCK):
    def no_flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", no_flock)


def is_free(folder):
    try:
        with locked(folder / ".lock", folder):
            return True
    except rtqmc.InputError as error:
        assert "in use by another run" in str(error)
        return False


@contextmanager
def holder(folder, kind):
    command = [sys.executable, "-c", HOLDER, folder, kind]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "held\n"
        yield process


@pytest.mark.slow
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], ids=errno.errorcode.get)
def test_runs_work_without_flock(code, study, command, monkeypatch):
    remove_flock(monkeypatch, code)
    first = command("run", study, "--out", "out", "--json")
    longer = command("run", study, "--out", "out", "--json", "--points", 32)
    assert (first.status, longer.status) == (0, 0)
    assert longer.json["resumed_solves"] == first.json["solves"]
    assert not list((study.parent / "out").glob(".*lock.*"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flock", "a lease here", "a lease on another machine"])
def test_a_living_run_keeps_others_out_and_a_killed_one_does_not(kind, tmp_path, monkeypatch):
    if kind != "flock":
        remove_flock(monkeypatch)
    with holder(tmp_path, kind) as process:
        assert not is_free(tmp_path)
        assert not is_free(tmp_path), "a refused run must leave the holder's lock alone"
        process.kill()
        process.wait()
    monkeypatch.setattr("rtqmc.base.locks._EXPIRY_SECONDS", 0.5)
    assert is_free(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [".lock"]


@pytest.mark.parametrize("has_flock", [True, False])
def test_two_runs_in_one_process(has_flock, tmp_path, monkeypatch):
    if not has_flock:
        remove_flock(monkeypatch)
    with locked(tmp_path / ".lock", tmp_path), locked(tmp_path / ".lock.npz.lock", tmp_path):
        assert not is_free(tmp_path)
    assert is_free(tmp_path)


def test_a_reused_process_id_holds_no_lease(tmp_path, monkeypatch):
    remove_flock(monkeypatch)
    monkeypatch.setattr("rtqmc.base.locks._EXPIRY_SECONDS", 0.5)
    with locked(tmp_path / ".lock", tmp_path):
        (lease,) = tmp_path.glob(".lock.*")
    machine, pid, started, token = lease.name.split("-")
    lease.with_name(f"{machine}-{pid}-{int(started) - 100}-{token}").touch()
    assert is_free(tmp_path)
