import gc
import json
import os
from types import SimpleNamespace

import pytest
from hypothesis import settings

from rtqmc.cli.main import main

# OpenBLAS's idle threads spin for a tenth of a second after each call, unless it finds this when it is loaded.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

pytest.register_assert_rewrite("support")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SMALL_STUDY = """
[mesh]
builtin = "flow-cell"

[coefficient]
kind = "lognormal"
quantity = "conductivity"
base = 1.0
modes = { kind = "sine", count = 4, decay = 1.3 }

[problem]
source = "x"
dirichlet = { inlet = 1.0, outlet = 0.0 }

[sampling]
points = 16
shifts = 4

[outputs]
discharge = { kind = "outflow", boundary = "outlet" }
"""


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported lives to the end, so the garbage collector need not walk through it again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A small study file in an empty working folder."""
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "small.toml"
    path.write_text(SMALL_STUDY)
    return path


@pytest.fixture
def blank_pictures(monkeypatch):
    """Figures are put together and get their files, but are not laid out or rendered, which is slow."""
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    save = Figure.savefig
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)
    monkeypatch.setattr(Figure, "savefig", lambda _, *arguments, **keys: save(Figure((1, 1)), *arguments, **keys))


@pytest.fixture
def trusted_data(monkeypatch):
    """Leaves out the warning that the mesh misses data, which takes 2¹⁵ values of each for every new model."""
    monkeypatch.setattr("rtqmc.discrete.checks._warn_if_unresolved", lambda *_: False)


@pytest.fixture
def command(capsys):
    """Runs `rtqmc` in this process."""

    def refuse(constant):
        raise AssertionError(f"{constant} in the JSON")

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        document = json.loads(out, parse_constant=refuse) if "--json" in arguments and out else None
        return SimpleNamespace(status=status, out=out, err=err, json=document)

    return run
