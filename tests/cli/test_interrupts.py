"""Ctrl-C at the moments when Python loses it."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

# Stands in for a command. Each case presses Ctrl-C at its own moment; work that goes on afterwards prints "lost".
SCRIPT = """
import _imp, importlib.machinery, signal, sys, time, types
from rtqmc.cli.main import main

def press():
    signal.raise_signal(signal.SIGINT)

def swallowed():
    try:
        press()
    except BaseException:
        pass

def converted():
    try:
        press()
    except BaseException:
        raise ImportError("initialization failed")

def in_a_finalizer():
    type("Doomed", (), {"__del__": lambda self: press()})()

def in_exec():
    exec("press()")

def in_an_import():
    import library

def in_a_compiled_module():
    _imp.exec_dynamic = lambda module: (press(), time.sleep(0.2), print("loaded"))
    importlib.machinery.ExtensionFileLoader("compiled", "compiled.so").exec_module(None)

def run(options):
    try:
        globals()[sys.argv[1]]()
        time.sleep(20)
        print("lost")
    finally:
        time.sleep(0.2)
        print("saved")

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.modules["rtqmc.cli.run"] = types.SimpleNamespace(run=run)
sys.exit(main(["run", "study.toml"]))
"""
LIBRARY = "import signal\nsignal.raise_signal(signal.SIGINT)\nprint('waited')\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    "moment", ["swallowed", "converted", "in_a_finalizer", "in_exec", "in_an_import", "in_a_compiled_module"]
)
def test_ctrl_c_always_ends_a_command_and_lets_it_save(moment, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "library.py").write_text(LIBRARY)
    done = subprocess.run([sys.executable, "-m", "script", moment], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (130, "loaded\n" * (moment == "in_a_compiled_module") + "saved\n")
    assert done.stderr.startswith("rtqmc: interrupted.")
    assert len(done.stderr.splitlines()) == 1


def test_a_command_leaves_the_handler_as_it_was(command):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    command("mesh", "interval")
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
