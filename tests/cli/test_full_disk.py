"""Writes that fail part of the way, as under `ulimit -f`."""

import gzip
import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from support import assert_same_bits, flow_model

import rtqmc

resource = pytest.importorskip("resource")


def limited(size, *arguments, **streams):
    """The command, with files of at most `size` bytes. Python would keep the half of any bytecode that it wrote."""
    return subprocess.run(
        [sys.executable, "-B", "-m", "rtqmc", *map(str, arguments)],
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
    )


@contextmanager
def files_of_at_most(size):
    before, writes_bytecode = resource.getrlimit(resource.RLIMIT_FSIZE), sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        sys.dont_write_bytecode = writes_bytecode


@pytest.mark.parametrize("size", [1000, 8000], ids=["while sampling", "as the CSV is written"])
def test_a_result_outlives_its_file_of_samples(size, tmp_path):
    model, outputs, options = flow_model(), {"q": rtqmc.Outflow("outlet")}, {"points": 64, "shifts": 4, "workers": 1}
    expected = rtqmc.estimate(model, outputs, **options)
    with pytest.warns(rtqmc.RtqmcWarning, match=r"rows\.csv: cannot be written.*ulimit -f"), files_of_at_most(size):
        result = rtqmc.estimate(model, outputs, samples=tmp_path / "rows.csv", **options)
    assert_same_bits(result, expected)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_run_that_cannot_list_its_samples_keeps_the_rest_and_lists_them_later(study, command):
    arguments = "run", study, "--points", 8192, "--samples", "rows.csv", "--out", "out", "--json"
    done = limited(500_000, *arguments)  # enough for the report, and not for the rows
    assert done.returncode == 2
    assert "rows.csv: cannot be written (File too large)" in done.stderr
    assert done.stderr.splitlines()[-1].startswith("rtqmc: error: rows.csv was not written")
    assert rtqmc.load_result("out").solves == json.loads(done.stdout)["solves"]
    again = command(*arguments)
    assert (again.status, again.json["resumed_solves"]) == (0, again.json["solves"])
    assert sorted(np.loadtxt("rows.csv", delimiter=",", skiprows=1)[:, 0]) == list(range(4 * 8192))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run", "solve", "sensitivity", "compare", "verify"])
def test_a_command_prints_its_result_before_a_file_fails(name, study):
    done = limited(4096, name, study, "--json")
    assert (done.returncode, "Traceback" in done.stderr) == (2, False), done.stderr
    assert "cannot be written (File too large)" in done.stderr.splitlines()[-1]
    assert json.loads(done.stdout)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_full_log_costs_a_run_none_of_its_files(stream, study):
    with Path("/dev/full").open("w") as full:
        done = limited(10**7, "run", study, "--out", "out", "--no-report", **{stream: full})
    assert rtqmc.load_result("out").points == 16
    assert done.returncode == (2 if stream == "stdout" else 0)
    if stream == "stdout":
        assert "the standard output: cannot be written (No space left" in done.stderr.splitlines()[-1]


def test_a_vector_that_cannot_be_written_is_refused_before_the_search(study, command, monkeypatch):
    monkeypatch.setattr("rtqmc.lattices.build_lattice", None)
    with files_of_at_most(100):
        done = command("lattice", "--weights", "product", "--dimension", 100, "--points", 64, "--out", "z.txt")
    assert done.status == 2
    assert "z.txt: cannot be written" in done.err


def test_a_mesh_is_not_blamed_for_a_full_temporary_folder(tmp_path):
    rtqmc.builtin_mesh("square").to_meshio().write(plain := tmp_path / "mesh.off")
    (packed := tmp_path / "mesh.off.gz").write_bytes(gzip.compress(plain.read_bytes()))
    with pytest.raises(rtqmc.InputError, match=r"cannot be written.*ulimit -f"), files_of_at_most(100):
        rtqmc.read_mesh(packed)
