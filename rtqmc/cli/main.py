"""The entry point. It imports nothing heavy, so `--help` answers at once."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stderr, redirect_stdout
from importlib import import_module
from typing import Any

from rtqmc.base.errors import InputError, RtqmcError, RtqmcWarning
from rtqmc.base.files import NotWrittenWarning, cannot_write
from rtqmc.base.text import printable
from rtqmc.cli.arguments import build_parser
from rtqmc.cli.interrupts import reliable_interrupts
from rtqmc.cli.streams import GuardedStream

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_LIBRARY_BYTES = 300e6  # of address space, with the BLAS buffers


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    words, output = list(sys.argv[1:] if arguments is None else arguments), GuardedStream(sys.stdout)
    with redirect_stdout(output), redirect_stderr(GuardedStream(sys.stderr)):
        try:
            with reliable_interrupts():
                status = _run_command(words)
            if output.failure is not None:
                raise cannot_write("the standard output", output.failure)
            return status
        except RtqmcError as error:
            _say(f"error: {error}")
            return BAD_INPUT if isinstance(error, InputError) else FAILED
        except KeyboardInterrupt:
            resumes = words and words[0] in ("run", "paper", "compare", "sensitivity")
            _say("interrupted." + (" Run the same command, without --overwrite, to resume." if resumes else ""))
            return INTERRUPTED
        except BrokenPipeError:  # the reader has all it wants
            return FAILED
        except Exception as error:
            if not _is_out_of_memory(error):
                raise
            _say(
                "error: out of memory. Lower --memory or --workers, use fewer cells or modes, or give the run more "
                "memory."
            )
            return BAD_INPUT


def _run_command(words: list[str]) -> int:
    options = build_parser().parse_args(words)
    options.words, options.warnings = words, []  # a report records both
    unwritten = []

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if isinstance(message, NotWrittenWarning):
            unwritten.append(str(message.path))
        if str(message) not in options.warnings:
            options.warnings.append(str(message))
            _say(f"warning: {message}")

    _prepare_for_numpy()
    uses_dask = getattr(options, "scheduler", None) is not None
    with warnings.catch_warnings(), _without_logs() if uses_dask else nullcontext():
        warnings.simplefilter("always", RtqmcWarning)
        warnings.showwarning = show_warning
        status = int(import_module(f"rtqmc.cli.{options.command}").run(options))
    if unwritten:
        raise InputError(f"{unwritten[0]} was not written. Fix the cause above, and run the same command again.")
    return status


def _prepare_for_numpy() -> None:
    """OpenBLAS hangs or aborts as it loads, if a limit denies it a buffer or a thread for each core."""
    if "numpy" in sys.modules:
        return
    from rtqmc.base.memory import require_room

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # rtqmc computes on one thread a process anyway
    require_room("loading NumPy and SciPy", _LIBRARY_BYTES)


@contextmanager
def _without_logs() -> Iterator[None]:
    """Dask logs a traceback for each broken connection. The run reports those that matter in its own words."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(before)


def _is_out_of_memory(error: Exception) -> bool:
    """Under a `ulimit`, a lack of memory also shows as a library that cannot load or a thread that cannot start."""
    from rtqmc.base.memory import is_nearly_reached

    return isinstance(error, MemoryError) or is_nearly_reached()


def _say(message: str) -> None:
    print(f"rtqmc: {printable(message)}", file=sys.stderr)
