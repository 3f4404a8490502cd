"""Real processes, and what is done to them."""

import json
import os
import random
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")]
ENDLESS = ("--points", "1048576", "--shifts", "16")
STARTED = []


@pytest.fixture(autouse=True)
def _interruptible_and_tidy():
    """A shell's background job ignores Ctrl-C, and its children would too. And a failure must leave no endless run."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
    while STARTED:
        STARTED.pop().kill()


def start(study, *arguments, **keywords):
    command = [sys.executable, "-m", "rtqmc", "run", study, "--json", "--workers", "2", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    STARTED.append(subprocess.Popen(command, **pipes, text=True, start_new_session=True, **keywords))
    return STARTED[-1]


def finish(process):
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return json.loads(out)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def workers_of(process):
    everyone = psutil.process_iter(["ppid", "cmdline"])  # which skips those that end meanwhile
    return [p for p in everyone if p.info["ppid"] == process.pid and "popen_loky" in " ".join(p.info["cmdline"] or [])]


def assert_resumes_to_the_bits_of_an_unbroken_run(study):
    with np.load(study.parent / "out" / "checkpoint.npz") as arrays:
        reached = json.loads(arrays["header"].tobytes())["levels"][0]["points"]
    flags = "--points", str(max(1, 2 * reached)), "--shifts", "16"
    resumed, unbroken = (finish(start(study, *flags, "--out", folder)) for folder in ("out", "unbroken"))
    assert resumed["resumed_solves"] > 0
    assert (resumed["outputs"], resumed["mass_defect"]) == (unbroken["outputs"], unbroken["mass_defect"])


def assert_no_orphans(children):
    def is_gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(is_gone, children)))


def test_sigkill_at_random_moments_loses_no_bit(study):
    checkpoint, moments = study.parent / "out" / "checkpoint.npz", random.Random(0)
    for attempt in range(4):
        saved = checkpoint.stat().st_mtime_ns if checkpoint.exists() else 0
        process = start(study, *ENDLESS, "--out", "out")
        if attempt % 2:
            wait_for(lambda saved=saved: checkpoint.exists() and checkpoint.stat().st_mtime_ns > saved)
        time.sleep(moments.uniform(0, 2.5))
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        process.communicate(timeout=60)
        assert_no_orphans(children)
    assert_resumes_to_the_bits_of_an_unbroken_run(study)


@pytest.mark.parametrize("moment", ["while the workers start", "midway"])
def test_ctrl_c_is_short_and_leaves_no_orphans(study, moment):
    process = start(study, "--points", "1048576", "--out", "out")
    wait_for(lambda: workers_of(process))
    if moment == "midway":
        wait_for((study.parent / "out" / "checkpoint.npz").exists)
    children = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, signal.SIGINT)
    out, err = process.communicate(timeout=60)
    assert (process.returncode, out) == (130, "")
    assert "interrupted" in err
    assert len(err.splitlines()) <= 3, err
    assert_no_orphans(children)


def test_a_killed_worker_and_a_second_run_on_the_folder(study):
    process, checkpoint = start(study, *ENDLESS, "--out", "out"), study.parent / "out" / "checkpoint.npz"
    wait_for(lambda: checkpoint.exists() and len(workers_of(process)) == 2)
    victim = workers_of(process)[0]
    victim.kill()
    second = start(study, *ENDLESS, "--out", "out", "--overwrite")
    assert "in use by another run" in second.communicate(timeout=120)[1]
    assert second.returncode == 2
    wait_for(lambda: len(set(workers_of(process)) - {victim}) == 2)
    saved = checkpoint.stat().st_mtime_ns
    wait_for(lambda: checkpoint.stat().st_mtime_ns > saved)
    process.send_signal(signal.SIGINT)
    process.communicate(timeout=60)
    assert process.returncode == 130
    assert_resumes_to_the_bits_of_an_unbroken_run(study)


def test_a_failed_write_leaves_the_earlier_checkpoint(study):
    import resource

    first, checkpoint = finish(start(study, "--out", "out")), study.parent / "out" / "checkpoint.npz"
    before = checkpoint.read_bytes()
    limit = len(before) // 2
    process = start(
        study,
        "--out",
        "out",
        "--points",
        "64",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    out, err = process.communicate(timeout=120)
    assert "checkpoint.npz: cannot be written" in err
    assert "Traceback" not in err
    assert json.loads(out)["points"] == 64
    assert checkpoint.read_bytes() == before
    assert not list(checkpoint.parent.glob(".partial*"))
    assert finish(start(study, "--out", "out", "--points", "64"))["resumed_solves"] == first["solves"]
